"""What a simulation returns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from ocp.files.saving import suffix_of, write_columns
from ocp.model.vectors import grouped
from ocp.solution import sampling
from ocp.solution.curve import Curve, Cycle
from ocp.solution.display import Shown
from ocp.solution.result import Impulse, PhaseSpan
from ocp.solution.summary import abridged, columns, figure, vector_course, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True)
class Violation:
    """A constraint that a policy breaks, by how much at worst, and when."""

    constraint: str
    amount: float
    time: float


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Shown):
    title: str
    objective: float
    start: float
    end: float  # finite: an infinite horizon is run until discounting leaves nothing of it, or its `cycle` is reached
    states: Mapping[str, Curve]
    controls: Mapping[str, Curve]  # as applied
    outputs: Mapping[str, Curve]
    variables: Mapping[str, float]
    units: Mapping[str, str]
    extinctions: Mapping[str, float]  # when each stock that reached zero did so
    violations: tuple[Violation, ...]
    phases: tuple[PhaseSpan, ...]
    impulses: tuple[Impulse, ...]
    optimum: float | None = None  # this and the loss against it are there on request
    loss: float | None = None
    objective_error: float = math.inf  # absolute: the difference from a run on other steps
    cycle: Cycle | None = None  # the run's last turn, which the objective counts for ever
    vectors: Mapping[str, tuple[str, ...]] | None = None  # the names of each one's entries
    discrete: bool = False  # the curves hold each period's value

    def __repr__(self) -> str:
        return f"<Simulation of {self.title!r}: objective {self.objective:.12g}>"

    def __str__(self) -> str:
        lines = [
            f"{self.title} (simulation from {figure(self.start)} to {figure(self.end)})",
            f"Objective: {with_error(self.objective, self.objective_error)}",
        ]
        if self.cycle:
            lines.append(f"From t = {figure(self.cycle.start)} it repeats every {figure(self.cycle.period)}, for ever.")
        if self.optimum is not None and self.loss is not None:
            share = f" ({round(self.loss / abs(self.optimum), 5) + 0.0:.3%})" if self.optimum else ""
            lines.append(f"Optimum: {figure(self.optimum, 11)}; loss {figure(self.loss, 6)}{share}")
        sections: dict[str, list[tuple[str, ...]]] = {
            "States": [
                (name, vector_course(self, name) if entries else self._course(name), self.units[name])
                for name, entries in grouped(self.states, self.vectors).items()
            ],
            "Phases": [(p.name, f"{figure(p.start, 8)} to {figure(p.end, 8)}") for p in self.phases],
            "Extinctions": [(name, f"reaches zero at t = {figure(t, 8)}") for name, t in self.extinctions.items()],
            "Constraints broken": [
                (v.constraint, f"by {figure(v.amount, 4)} at t = {figure(v.time, 6)}") for v in self.violations
            ],
        }
        for title, rows in sections.items():
            lines += ["", title, *abridged(columns(rows))] if rows else []
        return "\n".join(lines if self.violations else [*lines, "", "No constraint is broken."])

    def _course(self, name: str) -> str:
        x = self.states[name]
        return f"{figure(x(self.start, 'left'), 7)} to {figure(x(self.end), 7)}"

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the states, controls and outputs. Returns the figure, and writes it if given a path."""
        from ocp.plotting.paths import plot_paths

        return plot_paths(self, path)

    def save(self, path: str | PathLike[str], grid: ArrayLike | None = None) -> None:
        """Write the paths as CSV, on a grid of times if one is given."""
        suffix_of(path, (".csv",))
        write_columns(path, sampling.columns_of(self, grid))

    def to_pandas(self, grid: ArrayLike | None = None) -> DataFrame:
        """The same table as a DataFrame."""
        return sampling.data_frame(sampling.columns_of(self, grid))
