"""Optimal steady states."""

from __future__ import annotations

from ocp.evidence.steady import SteadyState, optimal_steady_states
from ocp.model.problem import Problem
from ocp.model.system import Values, system_of
from ocp.runtime.calls import public


@public
def steady_states(problem: Problem, parameters: Values = None, *, time_limit: float | None = None) -> list[SteadyState]:
    """The steady states that meet the conditions for an optimum, with the best running term first.

    They are found by Newton's method from seeded starts, for each choice of bounds and constraints that might be
    active. Which one an optimal path approaches depends on its start; solve the infinite horizon to see.
    """
    return optimal_steady_states(system_of(problem, parameters))
