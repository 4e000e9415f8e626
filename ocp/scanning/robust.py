"""`robust`: one policy for parameters that are not known."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ocp.errors import ModelError, OutOfTime, SolveError
from ocp.model import stacking
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array
from ocp.runtime.calls import calling, current, public
from ocp.scanning.scenarios import Grid, Values, scenarios_from
from ocp.solution.curve import ByName
from ocp.solution.result import Solution
from ocp.solution.robust import Robust, measured
from ocp.solution.summary import listed
from ocp.solving.solve import DEFAULT_TIME_LIMIT, checked_settings, note_doubts, quietly, solvable

_KNOWN_TOL = 1e-6  # of each scenario's own optimum, which only serves for comparison
_FORGOTTEN = 20.0  # δt at which an infinite horizon is cut, to learn how much each scenario weighs
_MOST_STATES = 2000


@public
def robust(
    problem: Problem,
    scenarios: Grid,
    risk: str | float = "mean",
    *,
    parameters: Mapping[str, float] | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Robust:
    """The best policy that is fixed in advance, and keeps the constraints in every scenario.

    scenarios:   as for `scan`. All are equally likely.
    risk:        "mean", "worst", or a share α for the mean of the worst α of the scenarios.
    parameters:  values that replace the problem's in all of them.
    """
    share, settings = _share(risk), checked_settings(tol=tol)
    base = solvable(problem, parameters)
    given, labels = scenarios_from(scenarios, list(base.model.parameters))
    if len(given) * len(base.model.states) > _MOST_STATES:
        raise ModelError(f"{len(given):,} scenarios have more than {_MOST_STATES:,} states in all. Use fewer of them.")
    cases = [solvable(problem, base.parameters | values) for values in given]
    note_doubts(problem, cases[0].parameters)
    with calling(DEFAULT_TIME_LIMIT if math.isinf(current().time_limit) else None):
        equal = stacking.weighted(problem, [case.parameters for case in cases], np.full(len(cases), 1 / len(cases)))
        known = _each_alone(problem, cases, given)
        if share == 1:
            solution, objectives = _weighted(equal, tol=settings.tol)
            error = solution.objective_error
        else:
            solution, objectives, error = _worst(problem, cases, known, share, settings.tol)
        optima = _no_worse(problem, cases, known, objectives)
    objective = measured(objectives, base.model.sense, share)
    return Robust(
        objective=objective,
        objective_error=error,
        share=share,
        scenarios=tuple(given),
        labels=tuple(labels),
        objectives=objectives,
        optima=optima,
        variables=ByName("variable", {name: solution.variables[name] for name in problem._statement.variables}),
        states=ByName("state", {name: solution.states[name] for name in base.model.states}),
        solution=solution,
    )


def _share(risk: Any) -> float:
    if isinstance(risk, str) and risk in ("mean", "worst"):
        return float(risk == "mean")
    if isinstance(risk, Real) and not isinstance(risk, bool) and 0 < float(risk) <= 1:
        return float(risk)
    raise ModelError(f"risk is 'mean', 'worst', or a share above 0 and up to 1, such as 0.1; but got {risk!r}.")


def _each_alone(problem: Problem, cases: Sequence[Scenario], given: Sequence[Values]) -> list[Solution]:
    """Each scenario's own optimum, starting from that of the nearest one already solved."""
    table = np.array([case.p for case in cases])
    table = np.nan_to_num(table / np.ptp(table, axis=0), posinf=0.0, neginf=0.0)
    found: dict[int, Solution] = {}
    for k in np.argsort(np.abs(table - np.median(table, axis=0)).sum(axis=1), kind="stable").tolist():
        nearest = list(found)[int(np.abs(table[list(found)] - table[k]).sum(axis=1).argmin())] if found else None
        try:
            found[k] = _alone(problem, cases[k], None if nearest is None else found[nearest])
        except OutOfTime:
            raise
        except SolveError as error:
            raise SolveError(
                f"Even alone, scenario {k} ({listed(given[k])}) has no solution. {error}", error.reason
            ) from None
    return [found[k] for k in range(len(cases))]


def _alone(problem: Problem, case: Scenario, guess: Solution | None) -> Solution:
    current().show("Solving each scenario alone")
    try:
        solution, shortfall = quietly(problem, tol=_KNOWN_TOL, parameters=case.parameters, guess=guess)
    except SolveError as error:
        if guess is None or isinstance(error, OutOfTime):
            raise
        return _alone(problem, case, None)
    if shortfall and not solution.objective_error <= 100 * _KNOWN_TOL * abs(solution.objective):
        current().note(
            "The optimum of a scenario alone falls short of its tolerance, so `optima` and `loss` may be off."
        )
    return solution


def _no_worse(problem: Problem, cases: Sequence[Scenario], known: Sequence[Solution], objectives: Array) -> Array:
    """A scenario's own optimum that the common policy beats was only a local one."""
    sense, optima = cases[0].model.sense, np.array([solution.objective for solution in known])
    for k in np.flatnonzero(sense * (objectives - optima) > 10 * _KNOWN_TOL * np.abs(optima)).tolist():
        optima[k] = _alone(problem, cases[k], None).objective
    return sense * np.maximum(sense * optima, sense * objectives)


def _solved(whole: Problem, final: bool = True, **options: Any) -> Solution:
    try:
        solution, shortfall = quietly(whole, **options)
    except SolveError as error:
        if error.reason != "infeasible":
            raise
        raise SolveError(
            f"No one policy suits all the scenarios, although each has its own. {error}", error.reason
        ) from None
    current().note(shortfall if final else "")
    return solution


def _weighted(whole: Problem, **options: Any) -> tuple[Solution, Array]:
    """By the envelope theorem, the slope in a scenario's weight is what the policy earns there."""
    solution = _solved(whole, **options)
    return solution, np.array(list(solution.sensitivities.values()))


def _worst(
    problem: Problem, cases: Sequence[Scenario], known: Sequence[Solution], share: float, tol: float
) -> tuple[Solution, Array, float]:
    """An infinite horizon has no final earnings to constrain. A long finite one shows the weights of the scenarios at
    the optimum, and the policy is the best for those."""
    values, sense = [case.parameters for case in cases], cases[0].model.sense
    guesses, until = np.array([solution.objective for solution in known]), math.inf
    hardest = known[int(np.argsort(sense * guesses)[int(share * len(cases) / 2)])]
    if cases[0].endless:
        if not (discount := min(case.discount for case in cases)) > 0:
            raise ModelError("On an infinite horizon, any risk but 'mean' needs a positive discount rate.")
        until = cases[0].times(cases[0].some_variables)[-2] + math.ceil(_FORGOTTEN / discount)
    whole = stacking.worst(problem, values, guesses, share, until)
    solution = _solved(whole, until == math.inf, tol=tol, guess={**hardest.controls, **hardest.variables}, search=True)
    weights, objectives = np.split(np.array(list(solution.sensitivities.values())), 2)
    if until == math.inf:
        return solution, objectives, solution.objective_error
    weights = np.maximum(weights, 0)
    endless, objectives = _weighted(stacking.weighted(problem, values, weights / weights.sum()), tol=tol)
    # No policy does better than the weighted optimum, and this one attains its measure.
    gap = abs(endless.objective - measured(objectives, sense, share))
    if gap > 100 * tol * np.abs(objectives).max():
        current().note(f"The policy may fall short of the best by {gap:.2g}. A finite horizon would close that gap.")
    return endless, objectives, endless.objective_error + gap
