"""What a scan returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from textwrap import shorten
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.files.saving import save_table
from ocp.runtime.arrays import Array
from ocp.solution import sampling
from ocp.solution.display import Shown
from ocp.solution.summary import abridged, columns, figure, listed, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True)
class Row:
    """One scenario. `status` is "ok", "inaccurate" (it came with an `AccuracyWarning`) or "failed"."""

    parameters: Mapping[str, float]  # those that the scan sets
    status: str
    objective: float = float("nan")
    objective_error: float = float("nan")
    message: str = ""
    arcs: Mapping[str, str] = field(default_factory=dict)  # by control: the kinds, in order
    variables: Mapping[str, float] = field(default_factory=dict)
    final: Mapping[str, float] = field(default_factory=dict)  # the states at the end
    costates: Mapping[str, float] = field(default_factory=dict)  # at the start
    label: str = ""
    optimality: str = "local"


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Sequence[Row], Shown):
    """The rows, in the order in which the scenarios were given."""

    title: str
    rows: tuple[Row, ...]
    defaults: Mapping[str, float]  # the problem's own values of the parameters that the scan sets
    units: Mapping[str, str]
    resumed: int = 0  # how many rows came from an earlier run

    def __getitem__(self, index: Any) -> Any:
        return self.rows[index]

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    @property
    def objectives(self) -> Array:
        """NaN where a scenario failed."""
        return np.array([row.objective for row in self.rows])

    def table(self) -> dict[str, list[str | float | None]]:
        """Columns by name."""
        records: list[dict[str, Any]] = []
        labelled = any(row.label for row in self.rows)
        for row in self.rows:
            record: dict[str, Any] = {"label": row.label} if labelled else {}
            results = {"objective": row.objective, "objective_error": row.objective_error, "status": row.status}
            for group, prefix in (
                (row.arcs, "arcs_"),
                (row.variables, ""),
                (row.final, "final_"),
                (row.costates, "lambda_"),
            ):
                results |= {prefix + name + "_" * (prefix + name in results): value for name, value in group.items()}
            last = {"optimality": None if row.status == "failed" else row.optimality, "message": row.message}
            record |= {**self.defaults, **row.parameters}
            records.append(record | {name + "_" * (name in record): value for name, value in (results | last).items()})
        names = sorted(dict.fromkeys(name for record in records for name in record), key=lambda name: name == "message")
        return {name: [record.get(name) for record in records] for name in names}

    def to_pandas(self) -> DataFrame:
        return sampling.data_frame(self.table())

    def save(self, path: str | PathLike[str]) -> None:
        """Write the table as CSV."""
        table = self.table()
        save_table(path, list(table), zip(*table.values()))

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the objective against the parameters. Returns the figure, and writes it if given a path."""
        from ocp.plotting.scans import plot_scan

        return plot_scan(self, path)

    def __repr__(self) -> str:
        def cells(row: Row) -> tuple[str, ...]:
            values = (figure(row.parameters.get(name, default), 6) for name, default in self.defaults.items())
            worth = "failed" if row.status == "failed" else with_error(row.objective, row.objective_error)
            arcs = [f"{name}: " * (len(row.arcs) > 1) + kinds for name, kinds in row.arcs.items()]
            policy = "; ".join(filter(None, [*arcs, listed(row.variables, digits=4)]))
            return (*values, worth, shorten(row.message, 240) or shorten(policy, 80), row.label)

        counts = ", ".join(
            f"{n} {status}"
            for status in ("ok", "inaccurate", "failed")
            if (n := sum(row.status == status for row in self.rows))
        )
        earlier = f"; {self.resumed} from an earlier run" * bool(self.resumed)
        return "\n".join(
            [
                f"{self.title}: {len(self)} scenario{'s' * (len(self) != 1)} ({counts}{earlier})",
                *abridged(columns([(*self.defaults, "objective", "policy"), *map(cells, self.rows)]), 40),
            ]
        )
