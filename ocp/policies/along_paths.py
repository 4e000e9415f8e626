"""A feedback rule from optimal paths, for one state without noise or time."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from itertools import pairwise

import casadi as ca
import numpy as np

from ocp.errors import OutOfTime, SolveError
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario
from ocp.model.system import system_of
from ocp.runtime.arrays import Array, call_rows
from ocp.runtime.calls import current
from ocp.solution import sampling
from ocp.solution.result import Solution
from ocp.solution.rule import FeedbackRule
from ocp.solving.solve import quietly

_START = "start of the path"  # a parameter's name
_AT_REST = 1e-7  # relative: this near its target, the stock counts as there
_GAP = 2e-4  # relative: how closely a boundary between basins is bracketed
_SAMPLED = 2e-6  # relative: the error of H/δ, and of interpolating it
_MOST_SOLVES = 60
_GUESS_WORK = 2.5e6  # for a try at a neighbour's basin: a few seconds


@dataclass(frozen=True, eq=False)
class _Path:
    solution: Solution
    rows: Array  # stock, controls, value and shadow price, by rising stock
    target: float


def rule_along_paths(problem: Problem, scenario: Scenario, low: float, high: float) -> FeedbackRule:
    """An optimal path is monotone, so it gives the rule all the way from its start to its target. Further paths fill
    what is left, which also brackets any boundary between basins. The value is H/δ."""
    model, floor, system = scenario.model, scenario.limits.state_lower[0], system_of(problem, scenario.parameters)
    posed = copy.deepcopy(problem)
    states, (name,) = posed._statement.states, model.states
    states[name] = replace(states[name], initial=posed.parameter(_START, low))
    earnings = system.function(ca.vertcat(system.running, system.rates))

    def path_from(start: float, neighbours: tuple[_Path, ...] = ()) -> _Path:
        values, found = {**scenario.parameters, _START: start}, []
        # Near a boundary between basins the path to either side is a local optimum, so each is tried.
        for guess in [
            None,
            *(
                {name: path.target, **{u: curve(np.inf) for u, curve in path.solution.controls.items()}}
                for path in neighbours
            ),
        ]:
            try:
                found.append(quietly(posed, parameters=values, guess=guess, work=_GUESS_WORK if guess else math.inf))
            except OutOfTime:
                raise
            except SolveError as error:
                if not neighbours:
                    raise SolveError(
                        f"From {name} = {start:g}: {error} `between` sets the range of stocks.", error.reason
                    ) from None
                continue
            if found[-1][0].optimality == "global" and not found[-1][1]:  # the grid has compared the basins already
                break
        if current().expired:
            raise current().out_of_time()
        if not found:
            raise SolveError(f"No optimal path was found from {name} = {start:g}.")
        solution, warning = max(found, key=lambda pair: model.sense * _attained(pair[0]))
        current().note(warning and f"From {name} = {start:g}: {warning}")
        x, *u, price = list(
            sampling.sampled({**solution.states, **solution.controls, _START: solution.costates[name]}).values()
        )[1:]
        running, rate = call_rows(earnings, len(x), x, np.transpose(u), scenario.p)[0].T
        rows, target = (
            np.column_stack([x, *u, (running + price * rate) / scenario.discount, price]),
            solution.states[name](np.inf),
        )
        target = floor if abs(target - floor) < 1e-6 * (high - low) else target
        direction, width = np.sign(target - start) or 1.0, _AT_REST * (high - low)
        rows = rows[: np.argmax(np.append(direction * (target - x) <= width, True))]
        rest = np.array(
            [target, *(curve(np.inf) for curve in solution.controls.values()), 0.0, solution.costates[name](np.inf)]
        )
        rest[-2] = call_rows(earnings, 1, target, rest[1:-2], scenario.p)[0][0, 0] / scenario.discount
        # The last of the approach, then a narrow level stretch with the control that holds the stock.
        arrival = np.vstack([rows[-1:], rest, rest])
        arrival[:-1, 0] = target - direction * width
        arrival[:-1, -2:] = rest[-2:] - [direction * width * rest[-1], 0]
        rows = np.vstack([rows, arrival])[:: int(direction)]
        rows[:, 0] = np.maximum.accumulate(rows[:, 0])
        return _Path(solution, rows, target)

    paths = [path_from(low), path_from(high)]
    for _ in range(_MOST_SOLVES):
        paths.sort(key=lambda path: path.rows[0, 0])
        gaps = [(a, b) for a, b in pairwise(paths) if b.rows[0, 0] - a.rows[-1, 0] > _GAP * (high - low)]
        if not gaps:
            break
        new = path_from((gaps[0][0].rows[-1, 0] + gaps[0][1].rows[0, 0]) / 2, gaps[0])
        paths = [new, *(path for path in paths if not _covers(new, path, high - low))]
    table, targets, error = paths[0].rows, [paths[0].target], 0.0
    for path in paths[1:]:
        beyond = path.rows[path.rows[:, 0] >= table[-1, 0]]
        middle = np.vstack([table[-1:], beyond[:1]])
        middle[:, 0] = middle[:, 0].mean()
        error = max(error, np.ptp(middle[:, -2]))
        table = np.vstack([table, middle, beyond])
        targets += [path.target] * bool(abs(path.target - targets[-1]) > _GAP * (high - low))
    controls = dict(zip(model.controls, table[:, 1:-2].T))
    return FeedbackRule(
        model.title,
        name,
        table[:, 0],
        controls,
        table[:, -2],
        table[:, -1],
        tuple(targets),
        dict(model.units),
        scenario.parameters,
        float(error + _SAMPLED * np.abs(table[:, -2]).max()),
    )


def _covers(path: _Path, other: _Path, size: float) -> bool:
    return bool(
        path.rows[0, 0] <= other.rows[0, 0] + 1e-5 * size and path.rows[-1, 0] >= other.rows[-1, 0] - 1e-5 * size
    )


def _attained(solution: Solution) -> float:
    """What a policy is sure of, whether or not its distance to the optimum is known."""
    assert solution.evidence is not None
    error = solution.objective_error
    if math.isinf(error):
        error = abs(solution.objective - solution.evidence.simulated_objective)
    return solution.objective + (-2 if solution.sense == "maximize" else 2) * error
