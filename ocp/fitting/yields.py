"""The maximum sustainable yield as a function of the parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.optimize import minimize

from ocp.errors import ModelError, unknown_name
from ocp.fitting.design import Design
from ocp.model.compiled import Observed, chosen_controls
from ocp.runtime.arrays import Array, call

_CATCHES = ("catch", "yield", "harvest", "landings")
_VAST = 1e4  # times the stocks' and controls' sizes


@dataclass(eq=False)
class Sustained:
    """The largest catch at an equilibrium, whatever the controls' upper bounds."""

    function: ca.Function  # (states and controls, p) → the rates and then the catch; and their slopes in both
    lower: Array
    last: Array  # the latest maximum

    def __call__(self, p: Array) -> tuple[float, Array]:
        """And its gradient, by the envelope theorem. NaN if there is none."""
        sizes, count = np.where(self.last != 0, np.abs(self.last), 1.0), self.function.nnz_out(0)

        def terms(y: Array) -> tuple[Array, Array, Array]:
            values, in_y, in_p = call(self.function, y * sizes, p)
            return values, in_y.reshape(count, -1) * sizes, in_p.reshape(count, -1)

        scales = np.abs(terms(self.last / sizes)[1]).max(axis=1) + 1e-300
        rates = {"fun": lambda y: (terms(y)[0] / scales)[:-1], "jac": lambda y: (terms(y)[1] / scales[:, None])[:-1]}
        y = minimize(
            lambda y: -terms(y)[0][-1] / scales[-1],
            self.last / sizes,
            jac=lambda y: -terms(y)[1][-1] / scales[-1],
            method="SLSQP",
            bounds=[(max(low, -_VAST), _VAST) for low in self.lower / sizes],
            constraints={"type": "eq", **rates},
            options={"ftol": 1e-13, "maxiter": 100},
        ).x
        (values, in_y, in_p), free = terms(y), y > self.lower / sizes + 1e-7
        slopes = in_y[:, free] / scales[:, None]
        weights = np.append(np.linalg.lstsq(np.nan_to_num(slopes[:-1].T), -np.nan_to_num(slopes[-1]), rcond=None)[0], 1)
        sound = np.abs(values / scales)[:-1].max() < 1e-7 and np.abs(weights @ slopes).max(initial=0.0) < 1e-4
        if not (sound and values[-1] > 1e-9 * scales[-1] and np.abs(y).max() < _VAST / 2):
            return math.nan, np.full(len(p), math.nan)
        self.last = np.where(free, y * sizes, self.last)
        return float(values[-1]), (weights * scales[-1] / scales) @ in_p


def sustained_yield(design: Design, name: str | None, p: Array, states: Array) -> Sustained | None:
    """None if there is no catch, or time matters, or no maximum is found. `states` are those of the fitted path."""
    model, limits = design.typed.model, design.typed.limits
    flow, free = model.steps[0].flow, len(chosen_controls(model))
    point = flow.symbols()
    y = ca.vertcat(point.x, point.u[:free, :])
    held = point._replace(
        u=ca.vertcat(point.u[:free, :], *([y[model.delays.sources.tolist()]] if model.delays else []))
    )
    rates, outputs = flow.apply(held).rates, Observed(*flow.observe(*held)).outputs
    named = dict(zip(chosen_controls(model) + model.outputs, ca.vertsplit(ca.vertcat(point.u[:free, :], outputs))))
    if (catch := _catch(design, name, named, rates, point.u[:free, :])) is None:
        return None
    terms = ca.vertcat(rates, catch)
    if not free or ca.depends_on(terms, ca.vertcat(point.t, point.v)):
        return None
    results = [terms, ca.jacobian(terms, y).T, ca.jacobian(terms, point.p).T]
    function = ca.Function("sustained", [y, point.p], [*map(ca.densify, results)])
    lower = np.where(np.append(design.stocks[: len(model.states)], limits.control_lower[:free] >= 0), 0.0, -np.inf)
    found = []
    for x in (states.max(axis=0) / 2, states.mean(axis=0), states.max(axis=0) / 8):
        own = Sustained(function, lower, _balanced(function, x[: len(model.states)], free, p))
        found.append((np.nan_to_num(own(p)[0], nan=-1.0), own))
    value, best = max(found, key=lambda pair: pair[0])
    return best if value > 0 else None


def _catch(design: Design, name: str | None, named: dict[str, ca.SX], rates: ca.SX, u: ca.SX) -> ca.SX | None:
    """By its name or its column's; or else what the controls take from one stock."""
    if name is not None:
        if name not in named:
            raise ModelError("As the catch: " + unknown_name("control or output", name, named))
        return named[name]
    columns = [*design.drivers.values(), *(series.column for series in design.series)]
    titles = {**{own.title.lower(): own.name for own in columns}, **{own.lower(): own for own in named}}
    for title in _CATCHES:
        if titles.get(title) in named:
            return named[titles[title]]
    if rates.numel() > 1 or not u.numel() or not ca.is_linear(rates, u):
        return None
    return ca.substitute(rates, u, ca.SX.zeros(u.shape)) - rates


def _balanced(function: ca.Function, x: Array, free: int, p: Array) -> Array:
    """These states, with the controls that come nearest to holding them."""
    rates, slopes, _ = call(function, np.append(x, np.zeros(free)), p)
    slopes = np.nan_to_num(slopes.reshape(len(rates), -1)[:-1, len(x) :], posinf=0.0, neginf=0.0)
    return np.append(x, np.abs(np.linalg.lstsq(slopes, -np.nan_to_num(rates[:-1]), rcond=None)[0]))
