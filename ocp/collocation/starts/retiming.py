"""Better timing for the pulses of an optimum in discrete time. No gradient moves one by a whole period."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ocp.evidence.samples import sample
from ocp.model.compiled import Point, equalities
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array, call_rows
from ocp.solution import polynomials
from ocp.solution.trajectory import Trajectory

_ROUNDS = 30
_MOST_VALUES = 2e6  # of the states, in all the runs of a round
_RESPACINGS, _FIRST_PULSES = 3, 6  # rounds; and the pulses from which they may begin
_GAIN = 1e-9  # of the objective
_SLACK = 1e-6  # of a constraint's size


def retimed(scenario: Scenario, path: Trajectory) -> Trajectory | None:
    """The best that comes of respacing its pulses, and of moving stretches of its controls by a period, one at a time;
    None if nothing gains."""
    u, sense, best = path.controls[:-1, 0], scenario.model.sense, None
    sizes = sample(scenario, path).terms.path_size.max(axis=(0, 1))
    most = max(int(_MOST_VALUES // path.states[:, 0].size), 1)
    shifts, worth = (
        _orders(len(u), most),
        np.nan_to_num(sense * _run(scenario, path, sizes, u[None])[0][0], nan=-np.inf),
    )
    for done in range(_ROUNDS if len(u) > 1 else 0):
        orders = np.vstack([_respaced(u)[: most * (done < _RESPACINGS)], shifts])
        worths, x = _run(scenario, path, sizes, u[orders])
        worths = np.nan_to_num(sense * worths, nan=-np.inf)
        if not worths.max() > worth + _GAIN * path.scales.objective:
            break
        u, worth, best = u[orders[i := worths.argmax()]], worths.max(), x[i]
    if best is None:
        return None
    controls, x = np.zeros_like(path.controls), np.vstack([best, best[-1]])
    controls[:-1, 0] = u
    return replace(path, states=polynomials.lines(x), controls=controls)


def onsets(u: Array) -> Array:
    """When the control that pulses most often leaps from its lowest third to its highest. `u` is [period, control]."""
    low, high = u.min(axis=0), u.max(axis=0)
    levels = np.sign(3 * u - 2 * low - high) + np.sign(3 * u - low - 2 * high)
    leaps = (levels[:-1] == -2) & (levels[1:] == 2)
    return np.flatnonzero(leaps[:, leaps.sum(axis=0).argmax()]) + 1 if u.shape[1] else np.zeros(0, dtype=int)


def _respaced(u: Array) -> Array:
    """[move, period] as for `_orders`: from one of the first pulses on, that pulse comes at a regular interval."""
    starts, periods, orders = onsets(u), np.arange(len(u)), []
    for start, following in pairwise(starts[: _FIRST_PULSES + 1]):
        for interval in range(2, 2 * (following - start) + 1):
            turns = np.minimum(start + (periods - start) % interval, following - 1)
            orders.append(np.where(periods < start, periods, turns))
    return np.array(orders, dtype=int).reshape(-1, len(u))


def _orders(count: int, most: int) -> Array:
    """[move, period]: from which period it takes the controls. The last of a stretch comes first, or the first last."""
    periods, orders = np.arange(count), []
    for first in range(count - 1):
        for stop in {min(first + length, count) for length in (2, 3, 5, 8, 13, 21, count)}:
            for shift in (-1, 1):
                orders.append(np.r_[periods[:first], np.roll(periods[first:stop], shift), periods[stop:]])
    return np.array(orders[:most], dtype=int).reshape(-1, count)


def _run(scenario: Scenario, path: Trajectory, sizes: Array, controls: Array) -> tuple[Array, Array]:
    """From controls [run, period, control]: each run's objective, or NaN if it breaks a constraint; and its states."""
    model, limits, runs = scenario.model, scenario.limits, len(controls)
    x = np.tile(polynomials.at_starts(path.states[:1]), (runs, len(path.step), 1))
    worth, integrals = np.zeros(runs), np.zeros((runs, len(model.integrals)))
    for k, index in enumerate(path.step.tolist()):
        step, t, last = model.steps[index], path.breaks[k], min(k, controls.shape[1] - 1)
        point = Point(t=t, x=x[:, k], u=controls[:, last], v=path.variables[step.variables], p=scenario.p)
        rates, running, integrands, excess = step.flow.along(runs, point)
        excess = np.where(equalities(step.flow), np.abs(excess), excess)
        worth += np.where(
            (excess > _SLACK * sizes[: excess.shape[1]]).any(axis=1), np.nan, scenario.discounting(t) * running[:, 0]
        )
        integrals += integrands
        x[:, k + 1 : k + 2] = (x[:, k] + rates)[:, None]
    terminal, excess = call_rows(model.ends, runs, x[:, 0], x[:, -1], integrals, path.variables, scenario.p)
    excess = np.where([c.equality for c in model.end_constraints], np.abs(excess), excess)
    missed = (excess > 0).any(axis=1) | (np.abs(x[:, -1] - limits.final) > _SLACK * path.scales.states).any(axis=1)
    return np.where(missed, np.nan, worth + terminal[:, 0]), x
