"""What a solver hands back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ocp.errors import Reason
from ocp.evidence.report import Report
from ocp.evidence.residuals import Residuals
from ocp.evidence.samples import Samples
from ocp.runtime.arrays import Array
from ocp.solution.result import Arc, Iteration, Optimality, Optimum, Restated


@dataclass(frozen=True, eq=False)
class Finding:
    samples: Samples
    residuals: Residuals
    objective: float
    history: tuple[Iteration, ...] = ()
    report: Report | None = None  # None for an iterate that is not a solution
    sensitivities: Array | None = None
    exact: bool = False  # junctions between arcs fall on breaks
    other_optima: tuple[Optimum, ...] = ()
    optimality: Optimality = "local"
    restart: Mapping[str, Any] = field(default_factory=dict)
    obstacle: str = ""  # what kept the solver from doing better, if it knows
    arcs: tuple[dict[str, list[Arc]], dict[str, list[Arc]]] | None = None  # if not to be read from the samples
    restated: Restated | None = None
    caveat: str = ""  # a reason to warn that the checks do not show


class TinyStocks(Exception):
    """Some states fall so low, and still matter so much, that the solve should start again with their logarithms."""

    def __init__(self, states: tuple[int, ...]) -> None:
        super().__init__()
        self.states = states


class Failure(Exception):
    """Becomes a `SolveError` once its last iterate is assembled."""

    def __init__(self, message: str, reason: Reason, last: Finding | None = None) -> None:
        super().__init__(message)
        self.reason, self.last = reason, last
