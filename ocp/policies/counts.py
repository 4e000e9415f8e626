"""`best_count`: choosing how many pulses or seasons to have."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Unpack

from ocp.errors import ModelError, SolveError
from ocp.model.problem import Problem
from ocp.runtime import arguments
from ocp.runtime.calls import current, finishing, public
from ocp.solution.display import Shown
from ocp.solution.result import Solution
from ocp.solution.summary import columns, figure
from ocp.solving.solve import Options, note_doubts, quietly

_PATIENCE = 2


@dataclass(frozen=True, eq=False, repr=False)
class BestCount(Shown):
    count: int
    solution: Solution
    objectives: Mapping[int, float | None]  # by count; None where there was no solution

    @property
    def objective(self) -> float:
        return self.solution.objective

    def _verdict(self) -> str:
        return self.solution._verdict()

    def __repr__(self) -> str:
        return f"<BestCount {self.count}: objective {self.objective:.12g}>"

    def __str__(self) -> str:
        rows = [
            (str(n), "no solution" if value is None else figure(value, 11), "best" * (n == self.count))
            for n, value in self.objectives.items()
        ]
        return "\n".join(["Objective by count", *columns(rows), "", str(self.solution)])


@public
def best_count(
    build: Callable[[int], Problem],
    most: int = 20,
    least: int = 1,
    *,
    time_limit: float | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> BestCount:
    """Solve `build(m)` for m = least, least + 1, … until two more in a row bring no gain, or m reaches `most`.

    This is for pulses that each carry a fixed charge. `time_limit` is in seconds, for all counts together. `options` go
    to `solve`.
    """
    if not callable(build):
        raise ModelError("best_count takes a function that builds the problem for a given number of pulses.")
    arguments.whole("least", least, 0)
    arguments.whole("most", most, least)
    objectives: dict[int, float | None] = {}
    best: BestCount | None = None
    call, failure = current(), SolveError("")
    for count in range(least, most + 1):
        if call.expired or (best is not None and count - best.count > _PATIENCE):
            break
        try:
            solution, shortfall = quietly(build(count), **options)
        except SolveError as error:
            objectives[count], failure = None, error
            continue
        objectives[count] = solution.objective
        call.note(shortfall and f"With {count}: {shortfall}")
        sense = 1 if solution.sense == "maximize" else -1
        if best is None or sense * (solution.objective - best.objective) > solution.tol * abs(best.objective):
            best = BestCount(count, solution, objectives)
    if best is None:
        message = f"No count from {least} to {most} has a solution. For {most}: {failure}"
        raise call.out_of_time() if call.expired else SolveError(message, failure.reason)
    with finishing():
        note_doubts(build(best.count), best.solution.parameters)
    if call.expired:
        call.note_short_search()
    return best
