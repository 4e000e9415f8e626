"""The residual of the Hamilton-Jacobi-Bellman equation under a rule, by its own differences and trial controls."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ocp.model.compiled import Flow, Point
from ocp.model.corners import find_corners
from ocp.model.noise import correlation_matrix
from ocp.model.scenario import Scenario
from ocp.model.typical import between, typical
from ocp.runtime.arrays import Array, call_rows
from ocp.solution.result import Check
from ocp.solution.rule import FeedbackRule, GridRule

_POINTS, _TRIALS = 400, 40
_STEPS = (3e-3, 1.5e-2, 7e-2)  # relative, for differences
_LIMIT = {1: 1e-3, 2: 1e-2}  # by the number of states
_SHARE = 0.95  # of the points, that count: at a kink of the value, differences mean nothing


def bellman_residual(scenario: Scenario, rule: FeedbackRule | GridRule) -> Check:
    """By how much δV − ∂V/∂t misses the Hamiltonian of the rule's controls, or the best of any others."""
    low, high = rule.ranges.T
    x = low + (high - low) * np.random.default_rng(1).uniform(0.03, 0.97, (_POINTS, len(low)))
    # Short steps magnify the table's errors, and long ones have their own. A true residual shows with all of them.
    lengths = np.where(low >= 0, np.minimum(x, high - low), high - low)
    misses = np.fmin.reduce(
        [_misses(scenario, rule, x, np.minimum(step * lengths, 0.029 * (high - low))) for step in _STEPS]
    )
    worst = int(np.argsort(misses)[int(_SHARE * _POINTS)])
    where = ", ".join(f"{name} = {level:.6g}" for name, level in zip(scenario.model.states, x[worst]))
    return Check(float(np.nan_to_num(misses[worst], nan=math.inf)), _LIMIT[len(low)], f"for instance near {where}")


def steady_gain(scenario: Scenario, rule: FeedbackRule | GridRule, steady: Sequence[Array]) -> Check:
    """How much more than the rule says it is worth to stay at any of these stocks, each followed by its controls."""
    model, ((low, high),), gains = scenario.model, rule.ranges, {0.0: ""}
    size = np.abs(rule.value(np.linspace(low, high, 9))).max() or 1.0
    for stock, *u in steady:
        if low <= stock <= high:
            staying = model.steps[0].flow.at(Point(0.0, stock, u, [], scenario.p)).running[0] / scenario.discount
            gains[float(model.sense * (staying - rule.value(stock)) / size)] = f"it pays to stay at {stock:.6g}"
    return Check(max(gains), float(rule.value_error / size), gains[max(gains)])


def _misses(scenario: Scenario, rule: FeedbackRule | GridRule, x: Array, steps: Array) -> Array:
    model, random = scenario.model, np.random.default_rng(0)
    t, pauses = _times(scenario, rule, random)

    def value(*moves: Array, later: float = 0.0) -> Array:
        return model.sense * np.asarray(rule.value(*(x + sum(moves) * steps).T, t=t + later * pauses))

    here, unit = value(), np.eye(x.shape[1])
    slopes = np.transpose([value(e) - value(-e) for e in unit]) / (2 * steps)
    bends = np.array(
        [
            [value(a / 2, b / 2) - value(a / 2, -b / 2) - value(-a / 2, b / 2) + value(-a / 2, -b / 2) for a in unit]
            for b in unit
        ]
    )
    bends = bends.T / steps[:, None] / steps[:, :, None] * correlation_matrix(model, scenario.p)
    wanted = scenario.discount * here - (value(later=1) - value(later=-1)) / (2 * pauses)
    u = np.reshape([control(*x.T, t=t) for control in rule.controls.values()], (-1, _POINTS)).T
    limits, sizes = scenario.limits, np.maximum(typical(scenario).control_sizes, np.abs(u))
    trials = between(limits.control_lower, limits.control_upper, sizes, random.uniform(-0.2, 1.2, (_TRIALS, *u.shape)))
    trials[::2] = np.where(
        random.random(trials[::2].shape) < 0.7, u * np.exp(random.normal(0, 0.2, trials[::2].shape)), u
    )
    trials = np.concatenate([u[None], trials.clip(limits.control_lower, limits.control_upper)])
    worths, sizes = np.full(trials.shape[:2], -np.inf), np.zeros(_POINTS)
    phases = np.searchsorted(scenario.times(np.zeros(0))[1:-1], t, "right")
    for index in np.unique(phases).tolist():
        k = np.flatnonzero(phases == index)
        points = Point(
            np.tile(t[k], len(trials)),
            np.tile(x[k], (len(trials), 1)),
            trials[:, k].reshape(len(trials) * len(k), -1),
            np.zeros(0),
            scenario.p,
        )
        terms = _terms(scenario, model.steps[index].flow, points, slopes[k], bends[k])
        worths[:, k], sizes[k] = terms.sum(axis=0), np.abs(terms[:, 0]).sum(axis=0)
    sizes += np.abs(wanted)
    return np.maximum(np.abs(worths[0] - wanted), np.fmax.reduce(worths) - wanted) / (sizes + np.median(sizes) + 1e-300)


def _times(scenario: Scenario, rule: FeedbackRule | GridRule, random: np.random.Generator) -> tuple[Array, Array]:
    """Scattered ones, and steps for differences that pass no corner."""
    boundaries = scenario.times(np.zeros(0))
    if not isinstance(rule, GridRule) or len(rule.times) == 1:
        return np.full(_POINTS, boundaries[0]), np.ones(_POINTS)
    start, end = rule.times[[0, -1]]
    corners = np.union1d([start, end], np.append(boundaries.clip(start, end), find_corners(scenario, start, end).times))
    t = random.uniform(start, end, _POINTS)
    k = np.searchsorted(corners, t)
    return t, np.minimum(np.minimum(t - corners[k - 1], corners[k] - t) / 2, 1e-5 * (end - start))


def _terms(scenario: Scenario, flow: Flow, points: Point, slopes: Array, bends: Array) -> Array:
    """[term, trial, point] of the Hamiltonian. It is NaN for any trial but the first that breaks a constraint."""
    count, shape = len(points.t), (-1, len(slopes), slopes.shape[1])
    equations = flow.along(count, points)
    diffusions = (call_rows(flow.noise, count, *points)[0] if flow.noise else 0 * equations.rates).reshape(shape)
    running = scenario.model.sense * equations.running.reshape(shape[:2])
    running[1:][(equations.path > 0).any(axis=1).reshape(shape[:2])[1:]] = np.nan
    drift = (equations.rates.reshape(shape) * slopes).sum(axis=2)
    return np.array([running, drift, np.einsum("cpi,pij,cpj->cp", diffusions, bends, diffusions) / 2])
