"""Plain RK4 multiple shooting with one control value a step, as a practised user scripts it with CasADi and IPOPT."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp.runtime.arrays import Array, accumulate

Bounds = tuple[Sequence[float] | float, Sequence[float] | float]
_INSIDE = 1e-8  # of a step: keeps its two ends on their own side of a jump in the data
_REPLAY_SUBSTEPS = 8


@dataclass(frozen=True)
class Script:
    """A problem to maximise from t = 0, scaled by hand to sizes near 1."""

    # (t, states, controls, the series' value) → rates, running term, what must not be positive
    equations: Callable[[Any, list[Any], list[Any], Any], tuple[list[Any], Any, list[Any]]]
    initial: Sequence[float]  # NaN is free, and starts from 1
    horizon: float
    guess: Sequence[float]  # constant controls; the states' guess is simulated from them
    controls: Bounds = (0, 1)
    states: Bounds = (0, math.inf)
    dated: Sequence[tuple[float, int, float, float]] = ()  # at a time, a state's lower and upper bound
    terminal: Callable[[list[Any]], Any] = lambda x: 0
    discount: float = 0.0
    series: Callable[[Array], Array] = np.ones_like
    worth: float = 1.0  # the original objective over this one
    substeps: int = 1
    # Limits on a step's mean are of second order, but are exceeded within it. Otherwise they hold at both its ends.
    averaged: bool = False


@dataclass(frozen=True)
class Shot:
    status: str  # IPOPT's
    objective: float
    controls: Array  # a row for each step
    prices: Array  # what it would gain to ease each state's bounds, and then each limit, by one unit at all times

    @property
    def solved(self) -> bool:
        return self.status in ("Solve_Succeeded", "Solved_To_Acceptable_Level")


def _step(script: Script, substeps: int) -> ca.Function:
    """(x, u, start, length, the series at each half substep) → next x, payoff, limits."""
    x, u = ca.SX.sym("x", len(script.initial)), ca.SX.sym("u", len(script.guess))
    t, length, data = ca.SX.sym("t"), ca.SX.sym("length"), ca.SX.sym("data", 2 * substeps + 1)
    rates, running, limits = script.equations(t, ca.vertsplit(x), ca.vertsplit(u), data[0])
    slopes = ca.vertcat(*rates, ca.exp(-script.discount * t) * running, *limits)
    f, n, h = ca.Function("f", [t, x, u, data[0]], [slopes]), x.numel(), length / substeps
    y = ca.vertcat(x, ca.SX.zeros(1 + len(limits)))
    for i in range(substeps):
        k1 = f(t + i * h, y[:n], u, data[2 * i])
        k2 = f(t + (i + 0.5) * h, (y + h / 2 * k1)[:n], u, data[2 * i + 1])
        k3 = f(t + (i + 0.5) * h, (y + h / 2 * k2)[:n], u, data[2 * i + 1])
        k4 = f(t + (i + 1) * h, (y + h * k3)[:n], u, data[2 * i + 2])
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    at_ends = ca.vertcat(slopes[n + 1 :, 0], f(t + length, y[:n], u, data[-1])[n + 1 :, 0])
    results = [y[:n], y[n], y[n + 1 :, 0] / length if script.averaged else at_ends]
    return ca.Function("step", [x, u, t, length, data], [ca.densify(part) for part in results], {"cse": True})


def _inputs(script: Script, times: Array, substeps: int) -> tuple[Array, Array, Array]:
    starts, lengths = times[:-1, None], np.diff(times)[:, None]
    return starts, lengths, script.series(starts + lengths * np.linspace(_INSIDE, 1 - _INSIDE, 2 * substeps + 1))


def _state_bounds(script: Script, times: Array) -> tuple[Array, Array]:
    lower, upper = (np.full((len(times), len(script.initial)), side, dtype=float) for side in script.states)
    for time, i, least, most in script.dated:
        k = np.abs(times - time).argmin()
        lower[k, i], upper[k, i] = least, most
    return lower, upper


def _simulate(script: Script, step: ca.Function, controls: Array, inputs: Sequence[Array]) -> list[Array]:
    first = np.nan_to_num(script.initial, nan=1.0).astype(float)
    states, payoffs, limits = accumulate(step, len(controls), first, controls, *inputs)
    return [np.append(first, states).reshape(-1, len(first)), payoffs, limits]


def shoot(script: Script, times: Array, tol: float = 1e-9, **ipopt: Any) -> Shot:
    count, nx, nu = len(times) - 1, len(script.initial), len(script.guess)
    step, inputs = _step(script, script.substeps), _inputs(script, times, script.substeps)
    X, U = ca.MX.sym("X", nx, count + 1), ca.MX.sym("U", nu, count)
    ends, payoffs, limits = step.map(count)(X[:, :-1], U, *(ca.DM(part).T for part in inputs))
    last = math.exp(-script.discount * times[-1]) * script.terminal(ca.vertsplit(X[:, -1]))
    # Times the number of steps, so that the barrier's bias does not grow with it.
    program = {"x": ca.veccat(X, U), "f": -count * (ca.sum2(payoffs) + last), "g": ca.veccat(ends - X[:, 1:], limits)}
    options = {"print_level": 0, "sb": "yes", "tol": tol, "mu_strategy": "adaptive", "bound_relax_factor": 0} | ipopt
    solver = ca.nlpsol("script", "ipopt", program, {"print_time": False, "show_eval_warnings": False, "ipopt": options})

    controls, (lower, upper) = np.tile(script.guess, (count, 1)), _state_bounds(script, times)
    states = np.nan_to_num(_simulate(script, step, controls, inputs)[0], nan=0.5).clip(lower, upper)
    given = ~np.isnan(script.initial)
    lower[0, given] = upper[0, given] = np.array(script.initial)[given]
    found = solver(
        x0=np.append(states, controls),
        lbx=np.append(lower, np.full((count, nu), script.controls[0])),
        ubx=np.append(upper, np.full((count, nu), script.controls[1])),
        lbg=np.append(np.zeros(nx * count), np.full(limits.numel(), -np.inf)),
        ubg=0,
    )
    values, on_bounds, on_limits = (found[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
    on_states = np.abs(on_bounds[nx : X.numel()]).reshape(count, nx)
    prices = np.append(on_states.sum(axis=0), np.abs(on_limits[nx * count :]).reshape(count, -1).sum(axis=0)) / count
    objective = -script.worth * float(found["f"]) / count
    return Shot(solver.stats()["return_status"], objective, values[X.numel() :].reshape(count, nu), prices)


def replay(script: Script, times: Array, controls: Array) -> tuple[float, Array]:
    """What a policy attains on much finer steps, and its worst violations in the order of `Shot.prices`."""
    count, parts = len(controls), _REPLAY_SUBSTEPS * script.substeps
    fine = np.interp(np.arange(count * parts + 1) / parts, np.arange(count + 1), times)
    states, payoffs, limits = _simulate(script, _step(script, 1), controls.repeat(parts, 0), _inputs(script, fine, 1))
    lower, upper = _state_bounds(script, fine)
    excess = np.column_stack([np.maximum(lower - states, states - upper)[1:], limits.reshape(count * parts, -1)])
    last = math.exp(-script.discount * times[-1]) * script.terminal(states[-1].tolist())
    return script.worth * float(payoffs.sum() + last), excess.max(axis=0).clip(0)
