"""A run under noise with its errors: on a few paths, the step is halved until its bias no longer shows."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ocp.errors import SolveError
from ocp.model.compiled import chosen_controls
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current
from ocp.simulation.stochastic import Outcome, Paths
from ocp.simulation.trial import Trial

# The shares at which quantiles are kept. Others are interpolated.
SHARES = (
    np.unique(
        np.r_[0:101, [0.01, 0.05, 0.1, 0.25, 0.5, 1.5, 2.5], 100 - np.array([0.01, 0.05, 0.1, 0.25, 0.5, 1.5, 2.5])]
    )
    / 100
)
_FEWEST, PILOT = 400, 1000  # paths
_FIRST_DEPTH, _MOST_STEPS, _MOST_WORK = 2, 40_000, 1e8  # the last in paths times steps
_BIAS, _FLOOR = 0.5, 1e-5  # the bias allowed: as a share of the standard error, or else of the objective
_LEVEL_BIAS = 1e-2  # the relative bias allowed in a state's mean level and spread
_ROUGHLY = 2500, 1e-3, math.inf  # for a check, in place of _MOST_STEPS, _FLOOR and _LEVEL_BIAS
_MOMENTS, _EARLY = 240, np.geomspace(1e-7, 1e-2, 40)  # at which quantiles are kept; and more, as shares of the run
_KURTOSIS, _FEW = 100.0, 20  # beyond which, and with fewer paths that count, a standard error is not to be trusted
_TAIL = 1e-3  # of the objective


class Resolved(NamedTuple):
    depth: int
    bias: float  # of the objective
    outcome: Outcome  # of the pilot paths
    shortfall: str


def resolve(trial: Trial, paths: int, roughly: bool = False) -> Resolved:
    """The depth of the steps for so many paths. Both runs of a comparison meet the same noise. `roughly` is for a
    check, which needs only the objective."""
    most_steps, floor, drift = _ROUGHLY if roughly else (_MOST_STEPS, _FLOOR, _LEVEL_BIAS)
    count, depth = int(np.clip(paths, _FEWEST, PILOT)) if trial.scenario.model.correlation else 1, _FIRST_DEPTH
    while not trial.least_steps(depth - 1):
        depth += 1
    coarser, most = Paths(trial, count, depth - 1).run(), min(most_steps, max(_MOST_WORK / paths, 4000))
    earlier, sizes = math.inf, np.tile(trial.sizes, 2)
    while True:
        finer = Paths(trial, count, depth).run()
        change, doubt = mean_change(finer.objectives, coarser.objectives)
        # Errors of both signs can cancel at one step, and none falls faster than the step's square.
        change, earlier = max(change, earlier / 4), np.nan_to_num(change, posinf=0.0)
        moved, unsure = mean_change(finer.levels / sizes[:, None], coarser.levels / sizes[:, None])
        allowed = max(_BIAS * finer.objectives.std() / math.sqrt(paths), floor * finer.gross.mean())
        level, spread = np.split((np.abs(finer.levels).mean(axis=1) + finer.levels.std(axis=1)) / sizes, 2)
        scale = np.tile(np.maximum(level + 3 * spread, 1e-3), 2)
        settled = change - doubt <= allowed and doubt <= 4 * allowed
        if settled and (moved - 2 * unsure <= drift * scale).all():
            return Resolved(depth, float(change + doubt), finer, "")
        if len(trial.edges(depth + 1)) > (most if np.isfinite(finer.objectives).all() else most / 4):
            require_finite(finer)
            shortfall = (
                f"Even at a time step of {trial.step_length(depth):.2g}, halving it changes the mean objective by "
                f"{change:.2g} and a state by {moved.max():.1e} of its size. The results are biased by about that."
            )
            return Resolved(depth, float(change + doubt), finer, shortfall)
        coarser, depth = finer, depth + 1


def mean_change(finer: Array, coarser: Array) -> tuple[Any, Any]:
    """The size of the mean difference, and its standard error."""
    differences = finer - coarser
    return np.abs(differences.mean(axis=-1)), differences.std(axis=-1) / math.sqrt(differences.shape[-1])


def require_finite(outcome: Outcome) -> None:
    if (lost := ~(np.isfinite(outcome.objectives) & np.isfinite(outcome.levels).all(axis=0))).any():
        cause = (
            "a stock dies out, and the objective has no finite value there"
            if outcome.extinct[:, lost].any()
            else "the states blow up, or the equations are undefined"
        )
        raise SolveError(f"The simulation broke down on {lost.mean():.1%} of the paths: {cause}.")


def note_tail(trial: Trial, outcome: Outcome) -> None:
    if abs(rest := float(outcome.tail.mean())) > _TAIL * outcome.gross.mean():
        current().note(
            f"At t = {trial.times[-1]:.6g}, where the run of the infinite horizon ends, what follows is still worth "
            f"about {rest:.2g}. The policy's value may not be finite."
        )


def note_outliers(outcome: Outcome) -> None:
    """A mean that rare paths dominate is mostly missed, and its standard error with it."""
    squares = (outcome.objectives - outcome.objectives.mean()) ** 2
    if math.sqrt(squares.sum()) > _FLOOR * outcome.gross.sum():
        counting = 1 / ((squares / squares.sum()) ** 2).sum()
        if counting < min(_FEW, len(squares) / _KURTOSIS):
            current().note(
                f"A few extreme paths dominate the objective: one has {squares.max() / squares.sum():.0%} of its "
                "variance. The mean may be further off than its standard error says. Try more paths, or other seeds."
            )


class Recorder:
    """Keeps the mean and the quantiles of the states, controls and outputs at some times, more of them early on."""

    def __init__(self, trial: Trial) -> None:
        marks = trial.times[0] + np.ptp(trial.times) * np.append(np.linspace(0, 1, _MOMENTS) ** 1.5, _EARLY)
        self.marks = np.union1d(marks, trial.times[:: 1 + len(trial.times) // (4 * _MOMENTS)])
        self.times, self.means, self.quantiles = list[float](), list[Array](), list[Array]()

    def __call__(self, paths: Paths) -> None:
        last = self.times[-1] if self.times else -math.inf
        if paths.t > last and self.marks.searchsorted(last, "right") == self.marks.searchsorted(paths.t, "right"):
            return
        observed = paths.observed()
        values = np.vstack([paths.x, observed.controls[: len(chosen_controls(paths.scenario.model))], observed.outputs])
        values.sort(axis=1)
        places = SHARES * (paths.count - 1)
        below, above = values[:, np.floor(places).astype(int)], values[:, np.ceil(places).astype(int)]
        self.times.append(paths.t)
        self.means.append(values.mean(axis=1))
        self.quantiles.append(below + places % 1 * (above - below))
