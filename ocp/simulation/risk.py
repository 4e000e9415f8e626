"""The share of the paths on which a condition ever holds, at the ends of the steps or between them."""

from __future__ import annotations

import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.model.compiled import Point, point_function
from ocp.model.noise import correlation_matrix
from ocp.runtime.arrays import Array, call_entries, column
from ocp.runtime.calls import current
from ocp.simulation.monte_carlo import PILOT, mean_change
from ocp.simulation.stochastic import Paths
from ocp.simulation.trial import Trial

_BIAS, _HALVINGS = 0.05, 3  # of a risk, or of its complement
_LEAST_STEPS, _DEEPEST = 32, 30
_UNBRIDGED = 1 / (math.sqrt(2) - 1)  # a bias that falls with the root of the step, over the change from halving that


class Condition(NamedTuple):
    excesses: list[ca.SX]  # each comparison holds where its excess is at most zero
    chance: Callable[[Array], Array]  # from the chances that they hold within a step, a row for each


def read_condition(condition: ca.SX) -> Condition:
    excesses: list[ca.SX] = []

    def read(node: ca.SX, holds: bool) -> Callable[[Array], Array]:
        if node.is_op(ca.OP_NOT):
            return read(node.dep(0), not holds)
        if node.op() in (ca.OP_EQ, ca.OP_NE):
            a, b = node.dep(0), node.dep(1)
            return read(ca.logic_and(a <= b, b <= a), holds == node.is_op(ca.OP_EQ))
        if node.op() in (ca.OP_AND, ca.OP_OR):
            one, other = read(node.dep(0), holds), read(node.dep(1), holds)
            if node.is_op(ca.OP_AND) == holds:
                return lambda chances: one(chances) * other(chances)
            return lambda chances: 1 - (1 - one(chances)) * (1 - other(chances))
        excess = node.dep(0) - node.dep(1) if node.op() in (ca.OP_LE, ca.OP_LT) else 0.5 - (node != 0)
        # A strict comparison must not hold where the two sides are equal, as they are for x < 0 at extinction.
        excesses.append((excess if holds else -excess) + 1e-300 * (node.is_op(ca.OP_LT) == holds))
        return itemgetter(len(excesses) - 1)

    return Condition(excesses, read(condition, True))


def risk_of(trial: Trial, count: int, depth: int, point: Point, condition: Condition, until: float) -> float:
    """A rare event, or an early one, may need shorter steps than the mean."""
    excesses = column(condition.excesses)
    results = {"excesses": ca.densify(excesses), "slopes": ca.densify(ca.vec(ca.jacobian(excesses, point.x).T))}
    function, steered = point_function("condition", point, results), ca.depends_on(excesses, point.u)
    while depth < _DEEPEST and 0 < until - trial.times[0] < _LEAST_STEPS * trial.step_length(depth):
        depth += 1

    def chances(count: int, depth: int) -> Array:
        return _chances(Paths(trial, count, depth), function, condition, steered, until)

    coarser = chances(PILOT, depth - 1)
    for own in range(depth, depth + _HALVINGS + 1):
        finer = chances(PILOT, own)
        change, doubt = (part * (_UNBRIDGED if steered else 1.0) for part in mean_change(finer, coarser))
        risk, coarser = finer.mean(), finer
        if change - 2 * doubt <= max(_BIAS * min(risk, 1 - risk), finer.std() / math.sqrt(count)):
            break
    else:
        current().note(f"Even with far shorter time steps, this risk is biased by about {change:.2g}.")
    return float((finer if count == PILOT else chances(count, own)).mean())


def _chances(paths: Paths, function: ca.Function, condition: Condition, steered: bool, until: float) -> Array:
    """Each comparison has the chance that a Brownian bridge would have of meeting it between two steps."""
    correlation, safe = correlation_matrix(paths.scenario.model, paths.scenario.p), np.ones(paths.count)
    before: list[Any] = []

    def watch(paths: Paths) -> None:
        here = paths.point(paths.t, paths.x, paths.observed().controls if steered else None)
        excesses, slopes = map(paths.rows, call_entries(function, *here._replace(v=paths.variables)))
        chances = (excesses <= 0) * 1.0
        if len(paths.noisy):
            pushes = slopes.reshape(len(excesses), -1, paths.count) * paths.rows(paths.diffusions(paths.t, paths.x))
            distances = np.maximum(excesses, 0) / np.sqrt(np.abs((pushes * (correlation @ pushes)).sum(axis=1)))
            if before and paths.t > before[0]:
                exponents = 2 * distances * before[1] / (paths.t - before[0])
                chances = np.fmax(chances, np.exp(-np.minimum(exponents, 30)) * (exponents < 30))
            before[:] = paths.t, distances
        safe[:] *= 1 - condition.chance(chances)

    paths.run(watch, until)
    return 1 - safe
