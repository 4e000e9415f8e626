"""What the grid and the steady states can tell collocation of where to start."""

from __future__ import annotations

from functools import partial

from ocp.errors import ModelError
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario
from ocp.model.system import system_of
from ocp.solution.guess import Guess, Guide

_STARTS, _CASES = 24, 7  # of Newton's method, for each of so many choices of active bounds: enough to suggest starts
_MOST_STATES, _MOST_STEADY = 6, 6


def guide_for(problem: Problem, scenario: Scenario) -> Guide:
    from ocp.bellman.scouting import has_grid, scout

    return Guide(partial(scout, scenario) if has_grid(scenario) else None, partial(_steady_states, problem, scenario))


def _steady_states(problem: Problem, scenario: Scenario) -> list[Guess]:
    from ocp.evidence.steady import optimal_steady_states

    if len(scenario.model.states) > _MOST_STATES or scenario.model.variables:
        return []
    try:
        found = optimal_steady_states(system_of(problem, scenario.parameters), _STARTS, _CASES)
    except ModelError:  # the equations depend on time
        return []
    return [Guess({**point.states, **point.controls}, {}) for point in found[:_MOST_STEADY]]
