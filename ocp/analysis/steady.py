"""Optimal steady states."""

from __future__ import annotations

from ocp.evidence.steady import SteadyState, optimal_steady_states
from ocp.model.problem import Problem
from ocp.model.system import Values, system_of
from ocp.runtime.calls import public
from ocp.solution.display import Shown


class SteadyStates(list[SteadyState], Shown):
    def __str__(self) -> str:
        lines = [f"  {line}" for point in self for line in str(point).split("\n")]
        return "\n".join(["Optimal steady states", *(lines or ["  none found"])])


@public
def steady_states(problem: Problem, parameters: Values = None, *, time_limit: float | None = None) -> SteadyStates:
    """The steady states that meet the conditions for an optimum, with the best running term first.

    They are found by Newton's method from seeded starts, for each choice of bounds and constraints that might be
    active. Which one an optimal path approaches depends on its start; solve the infinite horizon to see.
    """
    return SteadyStates(optimal_steady_states(system_of(problem, parameters)))
