"""What a simulation under noise returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError
from ocp.files.saving import suffix_of, write_columns
from ocp.runtime import arguments
from ocp.runtime.arrays import Array
from ocp.runtime.calls import public
from ocp.simulation.monte_carlo import SHARES
from ocp.solution import sampling
from ocp.solution.curve import ByName, Curve, through_points
from ocp.solution.display import Shown
from ocp.solution.summary import abridged, columns, figure, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_TABULATED = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Shown):
    """A policy's paths under noise. `states`, `controls` and `outputs` are their means."""

    title: str
    objective: float  # the mean
    objective_error: float  # its standard error
    step_bias: float  # about how far the time step moves it
    objectives: Array  # of each path
    seed: int
    step: float
    start: float
    end: float  # finite: an infinite horizon is run until discounting leaves next to nothing of it
    units: Mapping[str, str]
    extinctions: Mapping[str, float]  # by stock: the share of the paths on which it reaches zero
    violations: Mapping[str, float]  # by constraint: the share of the paths that break it
    vectors: Mapping[str, tuple[str, ...]] | None
    _names: Mapping[str, tuple[str, ...]]  # of the states, controls and outputs
    _times: Array
    _means: Array  # [time, name]
    _quantiles: Array  # [time, name, share]
    _risk: Callable[[ca.SX, float], float]
    optimum: float | None = None  # on request: the mean of the best rule on the same paths,
    loss: float | None = None  # how much less this policy gets,
    loss_error: float | None = None  # and the standard error of that

    @property
    def paths(self) -> int:
        return len(self.objectives)

    @cached_property
    def states(self) -> Mapping[str, Curve]:
        return self._curves(self._means, "state")

    @cached_property
    def controls(self) -> Mapping[str, Curve]:
        return self._curves(self._means, "control")

    @cached_property
    def outputs(self) -> Mapping[str, Curve]:
        return self._curves(self._means, "output")

    def _curves(self, values: Array, *kinds: str) -> ByName[Curve]:
        named = zip(((kind, name) for kind, names in self._names.items() for name in names), values.T)
        curves = {name: through_points(self._times, own) for (kind, name), own in named if kind in kinds}
        return ByName(" or ".join(kinds), curves, self.vectors)

    def quantile(self, name: str, share: float) -> Curve:
        """As a function of time, the level of a state, control or output below which this share of the paths lie."""
        if not 0 <= (share := arguments.number(share, "A quantile's share")) <= 1:
            raise ModelError(f"A quantile's share lies between 0 and 1, such as 0.05, but is {share:g}.")
        place = float(np.interp(share, SHARES, np.arange(len(SHARES))))
        below, above = (self._quantiles[:, :, side(place)] for side in (math.floor, math.ceil))
        return self._curves(below + place % 1 * (above - below), *self._names)[name]

    @public
    def risk(self, condition: ca.SX, until: float | None = None, *, time_limit: float | None = None) -> float:
        """The share of the paths on which a condition, such as `x <= 2e5`, holds at some time up to `until` or the end.

        The paths are not kept, so this runs them again.
        """
        until = self.end if until is None else arguments.number(until, "until")
        if not self.start <= until <= self.end:
            raise ModelError(f"until is {until:g}, but the paths run from {self.start:g} to {self.end:g}.")
        return self._risk(condition, until)

    def __repr__(self) -> str:
        return f"<{self.paths:,} paths of {self.title!r}: mean {with_error(self.objective, self.objective_error)}>"

    def __str__(self) -> str:
        lines = [
            f"{self.title} ({self.paths:,} paths from {figure(self.start)} to {figure(self.end, 6)}; seed {self.seed})",
            f"Mean objective: {with_error(self.objective, self.objective_error)} (standard error)",
            f"Time step: {self.step:.2g}, with a bias of about {self.step_bias:.1g}",
        ]
        if self.optimum is not None and self.loss is not None and self.loss_error is not None:
            share = f" ({self.loss / abs(self.optimum):.3%})" if self.optimum else ""
            lines.append(f"Best rule: {figure(self.optimum, 6)}; loss {with_error(self.loss, self.loss_error)}{share}")
        shares = (0.05, 0.5, 0.95)
        rows = [("objective", *(figure(value, 5) for value in (self.objective, *np.quantile(self.objectives, shares))))]
        for name, mean in self.states.items():
            curves = (mean, *(self.quantile(name, share) for share in shares))
            rows.append((f"final {name}", *(figure(curve(self.end), 5) for curve in curves), self.units[name]))
        lines += ["", *abridged(columns([("", "mean", "5%", "median", "95%"), *rows]))]
        for title, found in (("Extinctions", self.extinctions), ("Constraints broken", self.violations)):
            listed = [(name, f"on {share:.2%} of the paths") for name, share in found.items()]
            lines += ["", title, *abridged(columns(listed))] if listed else []
        return "\n".join(lines if self.violations else [*lines, "", "No constraint is broken."])

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw a fan chart of each state, control and output. Returns the figure, and writes it if given a path."""
        from ocp.plotting.fans import plot_fans

        return plot_fans(self, path)

    def _columns(self, grid: ArrayLike | None) -> dict[str, Array]:
        curves: dict[str, Any] = {}
        for name, mean in {**self.states, **self.controls, **self.outputs}.items():
            curves |= {f"{name} mean": mean} | {f"{name} {q:.0%}": self.quantile(name, q) for q in _TABULATED}
        return sampling.sampled(curves, grid)

    def save(self, path: str | PathLike[str], grid: ArrayLike | None = None) -> None:
        """Write the means and some quantiles as CSV, on a grid of times if one is given."""
        suffix_of(path, (".csv",))
        write_columns(path, self._columns(grid))

    def to_pandas(self, grid: ArrayLike | None = None) -> DataFrame:
        """The same table as a DataFrame."""
        return sampling.data_frame(self._columns(grid))
