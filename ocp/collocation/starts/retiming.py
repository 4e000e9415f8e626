"""Better timing for the pulses of an optimum in discrete time. No gradient moves one by a whole period."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.starts.optima import SAME
from ocp.model.compiled import Point, equalities
from ocp.runtime.arrays import Array, call_rows
from ocp.solution import polynomials
from ocp.solution.trajectory import Trajectory

_ROUNDS, _MOST_VALUES = 30, 2e6  # and of the states, in all the runs of a round
_SLACK = 1e-6  # of a constraint's size


def retimed(iterate: Iterate) -> Trajectory | None:
    """The best that comes of moving stretches of its controls by a period, one at a time; None if nothing gains."""
    path, sense = iterate.trajectory, iterate.scenario.model.sense
    u, worth, best = path.controls[:-1, 0], sense * iterate.objective, None
    orders = _orders(len(u), int(_MOST_VALUES // path.states[:, 0].size))
    for _ in range(_ROUNDS if len(u) > 1 else 0):
        worths, x = _run(iterate, u[orders])
        if not (gains := np.nan_to_num(sense * worths - worth, nan=-np.inf)).max() > SAME * iterate.magnitude:
            break
        u, worth, best = u[orders[i := gains.argmax()]], worth + gains.max(), x[i]
    if best is None:
        return None
    controls, x = np.zeros_like(path.controls), np.vstack([best, best[-1]])
    controls[:-1, 0] = u
    return replace(path, states=polynomials.lines(x), controls=controls)


def _orders(count: int, most: int) -> Array:
    """[move, period]: from which period it takes the controls. The last of a stretch comes first, or the first last."""
    periods, orders = np.arange(count), []
    for first in range(count - 1):
        for stop in {min(first + length, count) for length in (2, 3, 5, 8, 13, 21, count)}:
            for shift in (-1, 1):
                orders.append(np.r_[periods[:first], np.roll(periods[first:stop], shift), periods[stop:]])
    return np.array(orders[: max(most, 1)], dtype=int).reshape(-1, count)


def _run(iterate: Iterate, controls: Array) -> tuple[Array, Array]:
    """From controls [run, period, control]: each run's objective, or NaN if it breaks a constraint; and its states."""
    scenario, path, runs = iterate.scenario, iterate.trajectory, len(controls)
    model, limits, sizes = scenario.model, scenario.limits, iterate.samples.terms.path_size.max(axis=(0, 1))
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
