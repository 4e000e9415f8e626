"""`Solution` and its parts: frozen, plain data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.runtime.arrays import Array
from ocp.solution.curve import Curve, Cycle
from ocp.solution.display import Shown
from ocp.solution.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

ArcKind = Literal["lower", "upper", "interior", "singular", "fixed", "active"]
Optimality = Literal["global", "searched", "local"]


@dataclass(frozen=True)
class Arc:
    """A stretch of time over which a control is of one kind, or a path constraint is "active"."""

    kind: ArcKind
    start: float
    end: float


@dataclass(frozen=True)
class PhaseSpan:
    name: str
    start: float
    end: float
    closed: bool  # every control is fixed at zero


@dataclass(frozen=True)
class Impulse:
    time: float
    payoff: float  # undiscounted
    before: Mapping[str, float]
    after: Mapping[str, float]
    costates_before: Mapping[str, float]
    costates_after: Mapping[str, float]


@dataclass(frozen=True)
class Check:
    """One piece of evidence: a relative residual, and the largest that passes."""

    value: float
    limit: float
    detail: str = ""

    @property
    def passed(self) -> bool:
        return bool(self.value <= self.limit)


@dataclass(frozen=True)
class Evidence(Shown):
    """Checks of a solution by means that its solver did not use. They are conditions for a local optimum."""

    checks: Mapping[str, Check]
    simulated_objective: float

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks.values())

    def _verdict(self) -> str:
        failed = sum(not check.passed for check in self.checks.values())
        return f"{failed} of {len(self.checks)} checks FAIL." if failed else f"all {len(self.checks)} checks pass."

    def __str__(self) -> str:
        from ocp.solution.summary import checks_table, columns

        return "\n".join(["Evidence (relative residuals)", *columns(checks_table(self))])


@dataclass(frozen=True)
class Iteration:
    """An iteration of the sweep, or one solve on one mesh by collocation."""

    objective: float
    residual: float  # the sweep's relative change of the controls; collocation's relative error estimate
    intervals: int
    iterations: int = 1  # of IPOPT, for collocation


@dataclass(frozen=True)
class Optimum:
    """Another local optimum that a search met."""

    objective: float
    variables: Mapping[str, float]


@dataclass(frozen=True)
class Form:
    """The choices in restating a problem that the problem alone does not settle."""

    logarithms: tuple[int, ...] = ()  # of these states
    relaxed: bool = False  # slacks stand for the controls' kinks in the dynamics too


@dataclass(frozen=True, eq=False)
class Restated:
    """The solution of the problem as it was restated. The conditions of optimality are checked on that.

    For a solution with a cycle, it is the finite problem that stands for the infinite one which was restated.
    """

    form: Form
    trajectory: Trajectory


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Shown):
    """An optimal policy with its states, shadow prices, error and evidence.

    `converged` is false only for the last iterate that rides on a `SolveError`. `objective_error` is infinite where the
    distance to the optimum is not known. `optimality` is "global" where concavity or a grid confirms the optimum,
    "searched" for the best that a finished search met, and otherwise "local".

    With a `cycle`, the curves repeat for ever, and the arcs are listed up to the end of its first turn.
    """

    title: str
    method: str
    sense: Literal["maximize", "minimize"]
    converged: bool
    objective: float
    objective_error: float
    tol: float
    states: Mapping[str, Curve]
    controls: Mapping[str, Curve]
    costates: Mapping[str, Curve]
    outputs: Mapping[str, Curve]
    variables: Mapping[str, float]
    parameters: Mapping[str, float]
    sensitivities: Mapping[str, float]
    units: Mapping[str, str]  # by name; time's is under "t"
    arcs: Mapping[str, list[Arc]]
    constraint_arcs: Mapping[str, list[Arc]]
    phases: tuple[PhaseSpan, ...]
    impulses: tuple[Impulse, ...]
    evidence: Evidence | None  # None only when not converged
    history: tuple[Iteration, ...]
    other_optima: tuple[Optimum, ...]
    libraries: Mapping[str, str]  # the versions that computed it
    _trajectory: Trajectory  # the curves above are views of it
    _restart: Mapping[str, Any] = field(default_factory=dict)  # lists and numbers from which its solver can resume
    optimality: Optimality = "local"
    _restated: Restated | None = None
    cycle: Cycle | None = None
    vectors: Mapping[str, tuple[str, ...]] | None = None  # the names of each one's entries
    discrete: bool = False  # the curves hold each period's value

    @property
    def start(self) -> float:
        return float(self._trajectory.breaks[0])

    @property
    def end(self) -> float:
        return math.inf if self.cycle else float(self._trajectory.breaks[-1])

    @property
    def elasticities(self) -> Mapping[str, float]:
        """By parameter: the objective's change in per cent for one per cent of it. NaN if the objective is zero."""
        objective = self.objective or math.nan
        return {name: slope * self.parameters[name] / objective for name, slope in self.sensitivities.items()}

    def _verdict(self) -> str:
        if not self.converged or self.evidence is None:
            return "not a solution."
        return self.evidence._verdict()

    def __str__(self) -> str:
        from ocp.solution.summary import summarize

        return summarize(self)

    def __repr__(self) -> str:
        state = "Solution" if self.converged else "Unconverged iterate"
        return f"<{state} of {self.title!r} by {self.method}: objective {self.objective:.12g}>"

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the states, controls, shadow prices and outputs. Returns the figure, and writes it if given a path."""
        from ocp.plotting.paths import plot_paths

        return plot_paths(self, path)

    def save(self, path: str | PathLike[str], grid: ArrayLike | None = None) -> None:
        """Write the solution to a file, atomically. The suffix picks the format. `grid` sets the times of a table."""
        from ocp.files.saving import save

        save(self, path, grid)

    def schedule(self, path: str | PathLike[str] | None = None) -> list[dict[str, str | float | None]]:
        """The arcs, phases, impulses and variables as the rows of a table. Writes it as CSV if given a path."""
        from ocp.files.saving import save_table
        from ocp.solution import sampling

        rows = sampling.schedule(self)
        if path is not None:
            save_table(path, list(rows[0] if rows else ()), (list(row.values()) for row in rows))
        return rows

    def policy(self, t: ArrayLike) -> Array:
        """All the controls at t, as an array. Beyond the horizon they keep their end values, as integrators need."""
        inside = np.clip(np.asarray(t, dtype=float), self.start, self.end)
        return np.array([curve(inside) for curve in self.controls.values()])

    def to_casadi(self) -> ca.Function:
        """The policy as a `casadi.Function` of t, with an output for each control."""
        from ocp.solution.interop import as_function

        return as_function(self.controls, self.vectors)

    def to_pandas(self, grid: ArrayLike | None = None) -> DataFrame:
        """The table that `save` writes to a .csv file, as a DataFrame."""
        from ocp.solution import sampling

        return sampling.data_frame(sampling.solution_columns(self, grid))
