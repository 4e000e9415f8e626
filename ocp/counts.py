"""`best_count`: choosing how many pulses or seasons to have."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ocp.errors import ModelError, SolveError
from ocp.model import checks
from ocp.model.problem import Problem
from ocp.solution.result import Solution
from ocp.solution.summary import columns, figure
from ocp.solving import solve

_PATIENCE = 2


@dataclass(frozen=True, eq=False, repr=False)
class BestCount:
    count: int
    solution: Solution
    objectives: Mapping[int, float | None]  # by count; None where there was no solution

    @property
    def objective(self) -> float:
        return self.solution.objective

    def __repr__(self) -> str:
        return f"<BestCount {self.count}: objective {self.objective:.12g}>"

    def __str__(self) -> str:
        rows = [
            (str(n), "no solution" if value is None else figure(value, 11), "best" * (n == self.count))
            for n, value in self.objectives.items()
        ]
        return "\n".join(["Objective by count", *columns(rows), "", str(self.solution)])


def best_count(build: Callable[[int], Problem], most: int = 20, least: int = 1, **options: Any) -> BestCount:
    """Solve `build(m)` for m = least, least + 1, … until two more in a row bring no gain, or m reaches `most`.

    This is for pulses that each carry a fixed charge. `options` go to `solve`.
    """
    if not callable(build):
        raise ModelError("best_count takes a function that builds the problem for a given number of pulses.")
    checks.whole("least", least, 0)
    checks.whole("most", most, least)
    objectives: dict[int, float | None] = {}
    best: BestCount | None = None
    for count in range(least, most + 1):
        try:
            solution = solve(build(count), **options)
        except SolveError as error:
            objectives[count] = None
            if best is None and count == most:
                raise SolveError(
                    f"No count from {least} to {most} has a solution. For {most}: {error}", error.reason
                ) from None
        else:
            objectives[count] = solution.objective
            gain = (solution.objective - best.objective) * (1 if solution.sense == "maximize" else -1) if best else 1.0
            if best is None or gain > solution.tol * abs(best.objective):
                best = BestCount(count, solution, objectives)
        if best is not None and count - best.count >= _PATIENCE:
            break
    assert best is not None
    return best
