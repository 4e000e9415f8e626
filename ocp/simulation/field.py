"""A model's equations under a policy, for one point or for rows of them. A stock that is at zero stays there."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ocp.model.compiled import Equations, Flow, Observed, Point, Step, cached
from ocp.model.corners import state_switches
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array, pointwise
from ocp.simulation.controllers import Mixture, Regime
from ocp.simulation.past import Past

_RELEASE = 1e-9  # a stock counts as back from zero above this share of its size
_NUDGE = 1e-6  # relative, for a difference quotient


class Values(NamedTuple):
    slopes: Array  # of the states, the objective and the integrals
    controls: Array  # as applied
    outputs: Array
    path: Array


@cached
def callers(flow: Flow) -> tuple[Callable[..., list[Array]], Callable[..., list[Array]]]:
    return pointwise(flow.function), pointwise(flow.observe)


class Field:
    """`t` is a number or an array, and `x` has its shape with one more axis."""

    def __init__(self, scenario: Scenario, variables: Array, sizes: Array) -> None:
        self.scenario, self.variables, self.sizes = scenario, variables.copy(), sizes
        self.stocks = scenario.limits.state_lower == 0
        self.past: Past | None = None  # of a run with delays
        self.held: set[int] = set()  # stocks that are at zero

    def clipped(self, x: Array) -> Array:
        return np.where(self.stocks, np.maximum(x, 0), x)

    def slopes(self, step: Step, regime: Regime, t: float | Array, x: Array) -> Array:
        x = self.clipped(x) if self.held else x
        parts = [weight * self._slopes(*self._equations(step, t, x, u)) for weight, u in regime.controls(t, x)]
        return parts[0] if len(parts) == 1 else parts[0] + parts[1]

    def values(self, step: Step, mixture: Mixture, t: Array, x: Array) -> Values:
        parts = []
        for weight, u in mixture:
            point, equations = self._equations(step, t, x, u)
            observed = Observed(*callers(step.flow)[1](*point))
            parts.append([weight * part for part in (self._slopes(point, equations), *observed, equations.path)])
        return Values(*(np.sum(column, axis=0) for column in zip(*parts)))

    def responses(self, step: Step, mixture: Mixture, t: Array, x: Array) -> Array:
        """How much each of the `values` changes with the states and controls, which sets the size of its rounding."""
        here = np.hstack(self.values(step, mixture, t, x))
        others = [(weight, u * (1 - _NUDGE)) for weight, u in mixture]
        moved = self.values(step, mixture, t, x * (1 + _NUDGE)), self.values(step, others, t, x)
        changes = sum(np.abs(np.hstack(values) - here) for values in moved) / _NUDGE
        return np.nan_to_num(np.median(changes, axis=0), posinf=0.0)

    def guards(self, regime: Regime, t: Array, x: Array) -> Array:
        """[point, guard]: the regime's, then one for each stock, which falls to zero or comes back from it."""
        levels = x.copy()
        levels[:, list(self.held)] = (_RELEASE * self.sizes - x)[:, list(self.held)]
        return np.column_stack([*(guard(t, x) for guard in regime.guards), levels[:, self.stocks]])

    def switches(self, step: Step, regime: Regime, t: Array, x: Array) -> Array:
        """[point, switch]: where one changes sign, the equations or the policy change form."""
        found = [np.zeros((len(t), 0)), *(switch(t, x) for switch in regime.switches)]
        if (function := state_switches(self.scenario.model, step.flow)) is not None:
            found += [function(*self._point(step, t, x, u))[0] for _, u in regime.controls(t, x)]
        return np.hstack(found)

    def _point(self, step: Step, t: float | Array, x: Array, u: Array) -> Point:
        u = u if self.past is None else self.past.filled(t, u)
        return Point(t=t, x=x, u=u, v=self.variables[step.variables], p=self.scenario.p)

    def _slopes(self, point: Point, equations: Equations) -> Array:
        earned = (self.scenario.discounting(point.t) * equations.running.T).T
        return np.concatenate([equations.rates, earned, equations.integrands], axis=-1)

    def _equations(self, step: Step, t: float | Array, x: Array, u: Array) -> tuple[Point, Equations]:
        evaluate, point = callers(step.flow)[0], self._point(step, t, x, u)
        equations = Equations(*evaluate(*point))
        if not np.isfinite(equations.rates).all():  # a trial point just past zero, where a root or a logarithm fails
            point = point._replace(x=np.where(self.stocks, np.maximum(x, 1e-300), x))
            equations = Equations(*evaluate(*point))
        empty = {}
        for i in self.held:
            empty[i] = equations.rates[..., i] < 0
            if empty[i].any():
                eased = self._curtailed(step, point, i, equations.rates[..., i, None].copy())
                point = point._replace(u=np.where(empty[i][..., None], eased, point.u))
                equations = Equations(*evaluate(*point))
        for i in self.held:
            # Under eased controls the rate is zero but for rounding, which must not bring the stock back.
            equations.rates[..., i] = np.where(empty[i], 0.0, equations.rates[..., i])
        return point, equations

    def _curtailed(self, step: Step, point: Point, i: int, rate: Array) -> Array:
        def rate_under(controls: Array) -> Array:
            return Equations(*callers(step.flow)[0](*point._replace(u=controls))).rates[..., i, None]

        return curtailed(self.scenario, rate_under, point.u, rate)


def curtailed(
    scenario: Scenario, rate_under: Callable[[Array], Array], u: Array, rate: Array, wholly: bool = False
) -> Array:
    """What is not there cannot be caught: the controls that drain an empty stock ease off until they no longer do, or
    else `wholly`. The last axis is that of the controls."""
    model, limits, eased = scenario.model, scenario.limits, u
    rest, controls = np.clip(0.0, limits.control_lower, limits.control_upper), np.ones(u.shape[-1], dtype=bool)
    if model.delays is not None:  # a delayed control eases off too, but not a delayed state
        controls[model.delays.slots] = model.delays.sources >= len(model.states)
    for chosen in np.eye(len(rest), dtype=bool)[controls]:
        eased = np.where(chosen & (rate_under(np.where(chosen, rest, u)) > rate), rest, eased)
    best = rate_under(eased)
    return eased if wholly else eased + (u - eased) * np.where(best > 0, best / (best - rate), 0.0)
