"""A run under noise with its errors: the step is halved on a few paths until its bias is small beside the sampling error."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.errors import SolveError
from ocp.model.compiled import Point, chosen_controls, point_function
from ocp.model.noise import correlation_matrix
from ocp.runtime.arrays import Array, call_entries
from ocp.runtime.calls import current
from ocp.simulation.stochastic import Outcome, Paths, Trial

# The shares at which quantiles are kept. Others are interpolated.
SHARES = (
    np.unique(
        np.r_[0:101, [0.01, 0.05, 0.1, 0.25, 0.5, 1.5, 2.5], 100 - np.array([0.01, 0.05, 0.1, 0.25, 0.5, 1.5, 2.5])]
    )
    / 100
)
_FEWEST, PILOT = 400, 1000  # paths
_FIRST_DEPTH, _MOST_STEPS, _MOST_WORK = 2, 40_000, 1e8  # the last in paths times steps
_BIAS, _FLOOR = 0.5, 1e-5  # that is allowed: of the standard error, or else of the objective
_LEVEL_BIAS = 1e-2  # and of a state's mean level
_ROUGHLY = 2500, 1e-3, math.inf  # in place of the most steps, the floor and that
_MOMENTS = 240  # at which quantiles are kept
_RISK_BIAS, _RISK_HALVINGS = 0.05, 3  # of a risk, or of its complement
_TAIL = 1e-3  # of the objective


class Resolved(NamedTuple):
    depth: int
    bias: float  # of the objective
    outcome: Outcome  # of the pilot paths
    shortfall: str


def resolve(trial: Trial, paths: int, roughly: bool = False) -> Resolved:
    """The depth of the steps for so many paths. Both runs of a comparison meet the same noise. `roughly` is for a check,
    which needs only the objective."""
    most_steps, floor, drift = _ROUGHLY if roughly else (_MOST_STEPS, _FLOOR, _LEVEL_BIAS)
    count, depth = int(np.clip(paths, _FEWEST, PILOT)) if trial.scenario.model.correlation else 1, _FIRST_DEPTH
    coarser, most = Paths(trial, count, depth - 1).run(), min(most_steps, max(_MOST_WORK / paths, 4000))
    earlier = math.inf
    while True:
        finer = Paths(trial, count, depth).run()
        change, doubt = _change(finer.objectives, coarser.objectives)
        # Errors of both signs can cancel at one step, and none falls faster than the step's square.
        change, earlier = max(change, earlier / 4), np.nan_to_num(change, posinf=0.0)
        moved, unsure = _change(finer.levels / trial.sizes[:, None], coarser.levels / trial.sizes[:, None])
        allowed = max(_BIAS * finer.objectives.std() / math.sqrt(paths), floor * finer.gross.mean())
        spread = np.abs(finer.levels).mean(axis=1) / trial.sizes + finer.levels.std(axis=1) / trial.sizes
        settled = change - doubt <= allowed and doubt <= 4 * allowed
        if settled and (moved - 2 * unsure <= drift * np.maximum(spread, 1e-3)).all():
            return Resolved(depth, float(change + doubt), finer, "")
        if len(trial.edges(depth + 1)) > (most if np.isfinite(finer.objectives).all() else most / 4):
            require_finite(finer)
            shortfall = (
                f"Even at a time step of {trial.step_length(depth):.2g}, halving it changes the mean objective by "
                f"{change:.2g} and a state's mean by {moved.max():.1e} of its size. The results are biased by about that."
            )
            return Resolved(depth, float(change + doubt), finer, shortfall)
        coarser, depth = finer, depth + 1


def _change(finer: Array, coarser: Array) -> tuple[Any, Any]:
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


class Recorder:
    """Keeps the mean and the quantiles of the states, controls and outputs at some times, more of them early on."""

    def __init__(self, trial: Trial) -> None:
        marks = trial.times[0] + np.ptp(trial.times) * np.linspace(0, 1, _MOMENTS) ** 1.5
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


def risk_of(trial: Trial, count: int, depth: int, point: Point, excess: ca.SX, smooth: bool, until: float) -> float:
    """The share of the paths on which `excess` ≤ 0 at some time. A rare event may need shorter steps than the mean."""
    results = {"excess": ca.densify(excess), "slopes": ca.densify(ca.gradient(excess, point.x))}
    function, steered = point_function("condition", point, results), ca.depends_on(excess, point.u)

    def chances(count: int, depth: int) -> Array:
        return _chances(Paths(trial, count, depth), function, steered, smooth, until)

    coarser = chances(PILOT, depth - 1)
    for own in range(depth, depth + _RISK_HALVINGS + 1):
        finer = chances(PILOT, own)
        (change, doubt), risk, coarser = _change(finer, coarser), finer.mean(), finer
        if change - 2 * doubt <= max(_RISK_BIAS * min(risk, 1 - risk), finer.std() / math.sqrt(count)):
            break
    else:
        current().note(f"Halving the time step still changes the risk by {change:.2g}. It is biased by about that.")
    return float((finer if count == PILOT else chances(count, own)).mean())


def _chances(paths: Paths, function: ca.Function, steered: bool, smooth: bool, until: float) -> Array:
    """If the condition is `smooth` in the states, each path has the chance that a Brownian bridge would have of meeting
    it between two steps."""
    correlation, safe = correlation_matrix(paths.scenario.model, paths.scenario.p), np.ones(paths.count)
    before: list[Any] = []

    def watch(paths: Paths) -> None:
        here = paths.point(paths.t, paths.x, paths.observed().controls if steered else None)
        (value,), slopes = call_entries(function, *here._replace(v=paths.variables))
        chance = value <= 0
        if smooth and not steered and len(paths.noisy):
            pushes = paths.rows([a * b for a, b in zip(slopes, paths.diffusions(paths.t, paths.x))])
            distance = np.maximum(value, 0) / np.sqrt(np.abs((pushes * (correlation @ pushes)).sum(axis=0)))
            if before and paths.t > before[0]:
                exponent = 2 * distance * before[1] / (paths.t - before[0])
                chance = np.fmax(chance, np.exp(-np.minimum(exponent, 30)) * (exponent < 30))
            before[:] = paths.t, distance
        safe[:] *= 1 - chance

    paths.run(watch, until)
    return 1 - safe
