"""What `fit` returns."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

from ocp.errors import AccuracyWarning, ModelError
from ocp.model.continuing import continued, other_clock, start_name
from ocp.model.problem import Problem
from ocp.runtime import arguments
from ocp.runtime.arrays import Array
from ocp.solution.curve import ByName, Curve, through_points
from ocp.solution.display import Shown
from ocp.solution.summary import abridged, columns, figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEPT = 500  # samples in a saved fit
_WHEN = {"start": "at each row's time", "mean": "the mean over each period", "total": "the total over each period"}


@dataclass(frozen=True)
class Estimate:
    value: float
    standard_error: float  # infinite if the data do not determine it, and NaN on a bound
    interval: tuple[float, float]


class Band(NamedTuple):
    values: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Observations:
    """Of one series, for each of the fit's `rows`. Gaps are NaN."""

    name: str  # of the state or output
    observed: str
    errors: str
    values: Array
    fitted: Band
    residuals: Array  # in logarithms, if the errors are lognormal
    deviation: float  # of those


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Shown):
    title: str
    parameters: dict[str, float]  # the estimates, and the values that the call replaced
    estimates: Mapping[str, Estimate]
    derived: Mapping[str, Estimate]  # "MSY" if there is one, and "final x" for each state
    correlations: Mapping[str, Mapping[str, float]]
    level: float  # of the intervals and bands
    log_likelihood: float
    series: Mapping[str, Observations]  # by column
    times: Array
    paths: Mapping[str, Band]  # of the states, at `times`
    rows: Array  # their times, and then the end of the last one's period if it has one
    applied: Mapping[str, Array]
    discrete: bool
    units: Mapping[str, str]
    notes: tuple[str, ...]  # what it warned of
    reading: str  # how the table was read
    _draws: (
        Callable[[int, int], Array] | Array
    )  # (count, seed) → parameters and final states; or, once saved, those for the seed 0

    @property
    def standard_errors(self) -> Mapping[str, float]:
        return ByName("estimated parameter", {name: own.standard_error for name, own in self.estimates.items()})

    @property
    def intervals(self) -> Mapping[str, tuple[float, float]]:
        return ByName("estimated parameter", {name: own.interval for name, own in self.estimates.items()})

    @property
    def start(self) -> float:
        return float(self.rows[0])

    @property
    def end(self) -> float:
        """The end of the last row's period; or the last row's time, if it has no period."""
        return float(self.rows[-1])

    @property
    def final(self) -> Mapping[str, float]:
        """The states at the `end`."""
        return ByName("state", {name: float(band.values[-1]) for name, band in self.paths.items()})

    @property
    def states(self) -> Mapping[str, Curve]:
        return ByName("state", {name: through_points(self.times, band.values) for name, band in self.paths.items()})

    @property
    def aic(self) -> float:
        """Each series' variance counts as a parameter."""
        return 2 * (len(self.estimates) + len(self.series) - self.log_likelihood)

    def samples(self, n: int, *, final: bool = False, seed: int = 0) -> list[dict[str, float]]:
        """Sets of parameters that the data allow, as scenarios for `scan` and `robust`.

        With `final` each also has its own final states, for the problem that `continued` gives.
        """
        arguments.whole("The number of samples", n, 1, 1_000_000)
        arguments.whole("seed", seed, 0)
        if callable(self._draws):
            rows = self._draws(n, seed)
        elif seed or n > len(self._draws):
            raise ModelError(f"A saved fit keeps {len(self._draws)} samples, of the seed 0. Fit again for others.")
        else:
            rows = self._draws[:n]
        names = [*self.estimates, *(map(start_name, self.paths) if final else ())]
        return [{**self.parameters, **dict(zip(names, row))} for row in rows.tolist()]

    def continued(self, problem: Problem) -> Problem:
        """A copy of the problem with the fitted parameters, which starts where the data end.

        Each state's initial value becomes a parameter, such as `x_now`. Under delays the fitted path is the history.
        """
        past = {name: (self.times, band.values) for name, band in self.paths.items()}
        later = continued(problem, self.parameters, past, {name: (self.rows, u) for name, u in self.applied.items()})
        if doubt := other_clock(later, self.end):
            warnings.warn(doubt, AccuracyWarning, stacklevel=2)
        return later

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_draws": self._draws(_KEPT, 0) if callable(self._draws) else self._draws}

    def _verdict(self) -> str:
        return "see the warnings below." if self.notes else "the data determine every estimate."

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {figure(own.value, 5)}" for name, own in self.estimates.items())
        return f"<Fit of {self.title!r}: {values}>"

    def table(self) -> list[tuple[str, ...]]:
        """The estimates and the derived numbers as text, below a header."""
        rows = [
            (
                name,
                figure(own.value, 6),
                figure(own.standard_error, 3),
                " to ".join(figure(end, 4) for end in own.interval),
            )
            for name, own in (*self.estimates.items(), *self.derived.items())
        ]
        return [("", "estimate", "standard error", f"{100 * self.level:g}% interval"), *rows]

    def __str__(self) -> str:
        series = [
            (title, f"{own.errors}, with a deviation of {figure(own.deviation, 3)}", _WHEN[own.observed])
            for title, own in self.series.items()
        ]
        matrix = [(name, *(f"{value:6.3f}" for value in row.values())) for name, row in self.correlations.items()]
        lines = [f"{self.title} (fitted from {self.start:g} to {self.end:g})", *abridged(columns(self.table()), 30)]
        lines += ["", "Correlations", *columns([("", *self.correlations), *matrix])] if 1 < len(matrix) <= 10 else []
        lines += ["", "Observed", *abridged(columns(series))]
        lines += [f"Applied: {', '.join(self.applied)}"] * bool(self.applied)
        lines += [f"Log-likelihood: {self.log_likelihood:.3f}; AIC: {self.aic:.2f}"]
        return "\n".join([*lines, *(f"Warning: {note}" for note in self.notes)])

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the data with the fit and its band, the residuals, the states and what was applied."""
        from ocp.plotting.fits import plot_fit

        return plot_fit(self, path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write it whole as .json, or the data beside the fitted values as .csv."""
        from ocp.files.fits import save_fit

        save_fit(self, path)
