"""The likelihood, with each series' variance at its best, and its maximisation as a problem of least squares."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ocp.fitting.tracing import Trace, Tracer
from ocp.fitting.unknowns import Unknowns
from ocp.runtime.arrays import Array

EXACT = 1e-7  # a relative deviation that counts as none. The integration is no better.


class Trial(NamedTuple):
    """All derivatives are in the coordinates."""

    point: Array
    trace: Trace
    misses: Array  # of all the observations, in logarithms where their errors are lognormal
    deviations: Array  # of each series
    cost: float  # minus the log-likelihood and the log-priors, but for a constant
    residuals: Array  # in deviations, and then the priors' surprises
    slopes: Array  # [residual, unknown]

    @property
    def gradient(self) -> Array:
        return self.residuals @ self.slopes


Pull = Callable[[Trial], tuple[Array, Array]]  # further residuals, and their slopes


@dataclass(frozen=True, eq=False)
class Likelihood:
    tracer: Tracer
    unknowns: Unknowns
    shifts: Array | None = None  # of the observations, and then of the priors' surprises

    @cached_property
    def observations(self) -> tuple[Array, Array, Array, Array]:
        """For each: its row, its series, whether its logarithm counts, and its value in those terms."""
        series = self.tracer.equations.design.series
        rows, owners = np.concatenate([own.rows for own in series]), np.repeat(range(len(series)), self.counts)
        logged = np.array([own.errors == "lognormal" for own in series])[owners]
        values = np.concatenate([own.column.values[own.rows] for own in series])
        return rows, owners, logged, np.where(logged, np.log(values), values)

    @cached_property
    def counts(self) -> Array:
        return np.array([len(own.rows) for own in self.tracer.equations.design.series])

    @cached_property
    def floors(self) -> Array:
        """Of the series' deviations."""
        _, owners, logged, values = self.observations
        sizes = np.sqrt(np.bincount(owners, np.where(logged, 1.0, values) ** 2) / self.counts)
        return EXACT * np.where(sizes > 0, sizes, 1.0)

    def __call__(self, point: Array) -> Trial | None:
        """None where a stock crashes."""
        if (trace := self.tracer(self.unknowns.parameters(point))) is None:
            return None
        for jets in (trace.states, trace.fitted):
            jets[..., 1:] *= self.unknowns.slopes(point)
        rows, owners, logged, values = self.observations
        jets, (surprises, rises) = trace.fitted[rows, owners], self.unknowns.surprises(point)
        misses = values - np.where(logged, np.log(jets[:, 0]), jets[:, 0])
        if self.shifts is not None:
            misses, surprises = (
                misses + self.shifts[: len(misses)],
                surprises + self.shifts[len(misses) :] * (rises > 0),
            )
        deviations = np.sqrt(np.bincount(owners, misses**2) / self.counts + self.floors**2)
        slopes = np.vstack(
            [-jets[:, 1:] / (np.where(logged, jets[:, 0], 1.0) * deviations[owners])[:, None], np.diag(rises)]
        )
        cost = float(self.counts @ np.log(deviations) + surprises @ surprises / 2)
        if not (math.isfinite(cost) and (np.abs(slopes) < 1e100).all()):
            return None
        return Trial(point, trace, misses, deviations, cost, np.append(misses / deviations[owners], surprises), slopes)

    def climbed(self, start: Trial, tol: float, most: int = 200, pull: Pull | None = None) -> Trial:
        """The nearest maximum. What is minimised is exp(2 cost / n), which for one series is its sum of squares. The
        residuals are scaled to have that as their own sum, and their slopes to give its gradient."""
        count, tried = int(self.counts.sum()), dict[bytes, tuple[Trial | None, Array, Array]]()

        def scaled(point: Array) -> tuple[Trial | None, Array, Array]:
            if (key := point.tobytes()) not in tried:
                tried[key] = terms(start if np.array_equal(point, start.point) else self(point))
            return tried[key]

        def terms(trial: Trial | None) -> tuple[Trial | None, Array, Array]:
            if trial is None:
                return None, np.full(size, np.inf), np.zeros((size, len(start.point)))
            residuals = np.append(trial.residuals, np.sqrt(self.counts) * self.floors / trial.deviations)
            level = math.exp(min(2 * (trial.cost - start.cost) / count, 200))
            factor = math.sqrt(count * level / (residuals @ residuals))
            more, rises = pull(trial) if pull else (np.zeros(0), trial.slopes[:0])
            slopes = np.vstack([level / factor * trial.slopes, np.zeros((len(self.counts), len(start.point))), rises])
            return trial, np.append(factor * residuals, more), slopes

        size = len(terms(start)[1])
        # From zero, so that the first step is at most of length one. SciPy would move a start that is on a bound off
        # it, and take that tiny move for the length of its steps.
        lower, upper = self.unknowns.box - start.point
        try:
            step = least_squares(
                lambda step: scaled(start.point + step)[1],
                np.zeros(len(lower)),
                lambda step: scaled(start.point + step)[2],
                (np.minimum(lower, -1e-9), np.maximum(upper, 1e-9)),
                ftol=tol,
                xtol=1e-12,
                gtol=None,
                max_nfev=most,
            ).x
        except (ValueError, np.linalg.LinAlgError):  # the pull has no value at the start
            return start
        return scaled(start.point + step)[0] or start
