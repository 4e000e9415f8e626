"""Dynamic programming on a grid, for one state in discrete time. It weighs every timing of pulses, which no set of
starts can."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from ocp.model.compiled import Point, equalities
from ocp.model.corners import is_autonomous
from ocp.model.scenario import Scenario
from ocp.model.typical import between
from ocp.runtime.arrays import Array, call_rows
from ocp.solution import polynomials
from ocp.solution.trajectory import Trajectory

_NODES, _FEWEST = 300, 40  # of the state, and as many values of the controls
_MOST_EVALUATIONS, _MOST_PAIRS = 3e6, 2e7  # of the equations; and of nodes and controls, over all periods
_MOST_CONTROLS = 2


def programmed(scenario: Scenario, optima: Sequence[Trajectory]) -> Trajectory | None:
    """The best path on the grid, as a start. The known optima give the ranges, and the first of them the variables.
    None if the problem is not of this kind."""
    model, limits, path = scenario.model, scenario.limits, optima[0]
    if len(model.states) > 1 or not 0 < len(model.controls) <= _MOST_CONTROLS or model.integrals:
        return None
    if np.isnan(limits.initial[0]) or not np.isnan(limits.final[0]):
        return None
    steps = [model.steps[index] for index in path.step.tolist()]
    kinds = [step if is_autonomous(step.flow) else k for k, step in enumerate(steps)]
    pairs = min(_MOST_EVALUATIONS / len(set(kinds)), _MOST_PAIRS / len(steps))
    if (count := min(_NODES, int(pairs**0.5))) < _FEWEST:
        return None
    nodes, controls = _lattice(scenario, optima, count)

    def outcomes(k: int, x: Array) -> tuple[Array, Array]:
        """[state, control]: the next state, and the period's gain, which is −∞ where a constraint is broken."""
        x, u, flow = np.repeat(x, len(controls))[:, None], np.tile(controls, (len(x), 1)), steps[k].flow
        point = Point(t=path.breaks[k], x=x, u=u, v=path.variables[steps[k].variables], p=scenario.p)
        rates, running, _, excess = flow.along(len(x), point)
        after = (x + rates)[:, 0]
        kept = (np.where(equalities(flow), np.abs(excess), excess) <= 0).all(axis=1) & np.isfinite(running[:, 0])
        kept &= (after >= limits.state_lower[0]) & (after <= limits.state_upper[0])
        gains = np.where(kept, model.sense * running[:, 0], -np.inf)
        return after.reshape(-1, len(controls)), gains.reshape(-1, len(controls))

    def worths(k: int, after: Array, gains: Array) -> Array:
        total = scenario.discounting(path.breaks[k]) * gains + np.interp(after, nodes, values[k + 1])
        return np.where(np.isnan(total), -np.inf, total)

    values, last = np.zeros((len(steps), count)), len(steps) - 1
    terminal, excess = call_rows(
        model.ends, count, limits.initial, nodes[:, None], np.zeros(0), path.variables, scenario.p
    )
    allowed = (excess <= 0).all(axis=1) & np.isfinite(outcomes(last, nodes)[1][:, 0])
    values[last] = np.where(allowed, model.sense * terminal[:, 0], -np.inf)
    for k in reversed(range(last)):
        if kinds[k] is not kinds[k + 1]:
            table = outcomes(k, nodes)
        values[k] = worths(k, *table).max(axis=1)

    x, u = np.full((last + 2, 1), limits.initial[0]), np.zeros_like(path.controls)
    for k in range(last):
        after, gains = outcomes(k, x[k])
        best = int((total := worths(k, after, gains)[0]).argmax())
        if total[best] == -np.inf:
            return None
        x[k + 1 :], u[k, 0] = after[0, best], controls[best]
    return replace(path, states=polynomials.lines(x), controls=u)


def _lattice(scenario: Scenario, optima: Sequence[Trajectory], count: int) -> tuple[Array, Array]:
    """The state's nodes and the controls' values [choice, control]. Open ranges reach well beyond the known optima."""
    limits, x = scenario.limits, np.concatenate([polynomials.at_starts(path.states) for path in optima])
    margin = np.abs(x).max() / 2 or 1.0
    low, high = np.clip([x.min() - 2 * margin, x.max() + margin], limits.state_lower, limits.state_upper)
    sizes = np.abs(np.concatenate([path.controls[:, 0] for path in optima])).max(axis=0)
    shares = np.linspace(0, 1, round(count ** (1 / len(sizes))))[:, None]
    reach = np.where(np.isfinite(limits.control_lower) | np.isfinite(limits.control_upper), 0.75, 1.5) * sizes
    levels = between(limits.control_lower, limits.control_upper, reach, shares)
    return np.linspace(low, high, count), np.array(list(product(*levels.T)))
