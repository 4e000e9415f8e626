"""One policy for many scenarios, and what it earns in each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ocp.runtime.arrays import Array
from ocp.solution.curve import Curve
from ocp.solution.display import Shown
from ocp.solution.result import Solution
from ocp.solution.summary import OPTIMALITY, abridged, arcs_text, checks_table, columns, figure, listed, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def measured(objectives: Array, sense: int, share: float) -> float:
    """The mean of the worst share of them; at 0, the worst."""
    ranked, count = sense * np.sort(sense * objectives), max(share * len(objectives), 1e-9)
    return float(ranked @ np.clip(count - np.arange(len(ranked)), 0, 1) / count)


@dataclass(frozen=True, eq=False, repr=False)
class Robust(Shown):
    """`solution` is that of the problem which holds all the scenarios. It has the arcs and the evidence."""

    objective: float  # the mean of the worst `share` of the scenarios' objectives
    objective_error: float
    share: float  # 1 for the mean, and 0 for the worst
    scenarios: tuple[Mapping[str, float], ...]
    labels: tuple[str, ...]
    objectives: Array  # of the policy, in each scenario
    optima: Array  # of each scenario, if it were known
    variables: Mapping[str, float]
    states: Mapping[str, Any]  # by name, a function of time that gives a value for each scenario
    solution: Solution

    @property
    def controls(self) -> Mapping[str, Curve]:
        return self.solution.controls

    @property
    def _sense(self) -> int:
        return 1 if self.solution.sense == "maximize" else -1

    @property
    def informed(self) -> float:
        """The same measure of the `optima`: what could be had by knowing the truth beforehand."""
        return measured(self.optima, self._sense, self.share)

    @property
    def loss(self) -> float:
        """What is lost against knowing the truth."""
        return max(self._sense * (self.informed - self.objective), 0.0)

    @property
    def measure(self) -> str:
        return {1.0: "mean", 0.0: "worst case"}.get(self.share, f"mean of the worst {100 * self.share:.4g}%")

    def _verdict(self) -> str:
        return self.solution._verdict()

    def __repr__(self) -> str:
        subject = f"{len(self.scenarios):,} scenarios of {self.solution.title!r}"
        return f"<Policy for {subject}: {self.measure} {self.objective:.12g}>"

    def __str__(self) -> str:
        s, share = self.solution, f" ({self.loss / abs(self.informed):.3%})" if self.informed else ""
        lines = [
            f"{s.title} (one policy for {len(self.scenarios):,} scenarios)",
            f"Best {self.measure}: {with_error(self.objective, self.objective_error)}",
            f"Knowing the truth: {figure(self.informed, 7)}; loss {figure(self.loss, 4)}{share}",
            OPTIMALITY[s.optimality],
        ]
        rows = [
            (
                self.labels[k] or listed(self.scenarios[k], digits=5),
                figure(self.objectives[k], 7),
                figure(self.optima[k], 7),
            )
            for k in np.argsort(self._sense * self.objectives, kind="stable").tolist()
        ]
        sections: dict[str, Any] = {
            "Arcs": [(name, arcs_text(arcs)) for name, arcs in s.arcs.items()],
            "Variables": [(name, figure(value)) for name, value in self.variables.items()],
            "Scenarios, the worst first": [("", "objective", "if known"), *rows],
            "Checks (relative residuals)": checks_table(s.evidence) if s.evidence else [],
        }
        for title, table in sections.items():
            lines += ["", title, *abridged(columns(table))] if table else []
        return "\n".join(lines)

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the controls, and the states in every scenario. Returns the figure, and writes it if given a path."""
        from ocp.plotting.fans import plot_scenarios

        return plot_scenarios(self, path)

    def save(self, path: str | PathLike[str], grid: ArrayLike | None = None) -> None:
        """Write the `solution`, in any of its formats."""
        self.solution.save(path, grid)
