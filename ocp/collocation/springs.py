"""Placing free times and junctions under delays, by repeated solves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from ocp.collocation.echoes import SURVEY_DEGREE, with_echoes
from ocp.collocation.mesh import Knot, Mesh, Mode
from ocp.collocation.nlp.delayed import SPRING, stiffness
from ocp.collocation.nlp.ipopt import Effort
from ocp.collocation.nlp.iterate import Iterate
from ocp.model.delays import has_moving_jumps
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array
from ocp.solution.trajectory import Trajectory

_SMOOTH = 4  # the degree from which a control's highest coefficient is negligible
_PASSES, _EAGER = 15, 2  # steps: at most, and those that follow even a slight spike
_PUSHED = 10.0  # the growth of a force in one step, beyond which it is a constraint's
_FIRST, _RADIUS = 3e-3, {True: 0.5, False: 0.03}  # of the horizon: the first step; the longest, in a survey and after
_ROUNDING, _STILL, _ROUGHLY = 1e-13, 1e-8, 2e-3  # of the horizon: no move; one that needs no solve; and in a survey
_PRICELESS = 1e-3  # of the objective
_WARM = 1e-8  # IPOPT's first barrier parameter

Solve = Callable[[Mesh, Trajectory, Effort, bool], Iterate]


def solve_with_delays(scenario: Scenario, mesh: Mesh, guess: Trajectory, effort: Effort, solve: Solve) -> Iterate:
    """The program follows its knots only to first order, so springs hold them. The springs' forces are the gradient,
    by which a quasi-Newton method moves the knots between solves."""
    rough, knots = mesh.degree.max() <= SURVEY_DEGREE, _knots(mesh)
    stretch = rough and not has_moving_jumps(scenario.model)
    warm = replace(effort, barrier=1e-4 if rough else min(effort.barrier or _WARM, _WARM), brisk=rough)

    def solved(times: Array, path: Trajectory, effort: Effort) -> Iterate:
        trial = replace(mesh, breaks=_warped(scenario, mesh.breaks, mesh.breaks[knots], times))
        trial.breaks[knots] = times
        iterate = solve(trial := with_echoes(scenario, trial), path, effort, stretch)
        if not (stretch or iterate.outcome.succeeded) and scenario.model.free_times.any() and effort is warm:
            return solve(trial, path, effort, True)  # a constraint may need the room to put a time back
        if stretch or not iterate.outcome.succeeded or not _moves(iterate, times).any():
            return iterate
        # The forces are only as good as the guess from which they were derived.
        again = solve(trial, replace(iterate.trajectory, breaks=trial.breaks), warm, stretch)
        return again if again.outcome.succeeded else iterate

    times, walk = mesh.breaks[knots], _Walk(_RADIUS[rough])
    iterate = solved(times, guess, effort)
    for _ in range(_PASSES):
        if not iterate.outcome.succeeded or not (step := _steps(walk, iterate, times, rough)).any():
            break
        for share in (1.0, 0.25):
            own, held = share * _in_range(scenario, mesh.knots[knots], times, step), mesh.pinned[knots]
            if scenario.model.free_times.any():  # pinned junctions go along with them
                own[held] = _warped(scenario, times[held], times[~held], (times + own)[~held]) - times[held]
            moved = _in_order(times, own)
            breaks = _warped(scenario, iterate.mesh.breaks, iterate.mesh.breaks[_knots(iterate.mesh)], moved)
            if (attempt := solved(moved, replace(iterate.trajectory, breaks=breaks), warm)).outcome.succeeded:
                break
        else:
            break
        iterate, times = attempt, moved
    return iterate


@dataclass(eq=False)
class _Walk:
    """What the steps so far have shown."""

    radius: float  # of the horizon
    last: tuple[Array, Array] | None = None  # the knots' times and forces
    inverse: Array = field(default_factory=lambda: np.zeros(0))  # of the Hessian
    updates: int = 0
    steps: int = 0
    spikes: tuple[Array, Array] | None = None  # the times, and what `_misplaced` said there


def _knots(mesh: Mesh) -> Array:
    return (mesh.knots != Knot.INNER) & np.isfinite(mesh.breaks)


def _moves(iterate: Iterate, times: Array) -> Array:
    moves = iterate.mesh.breaks[_knots(iterate.mesh)] - times
    return np.where((np.abs(moves) > _ROUNDING * iterate.mesh.span) & np.isnan(_misplaced(iterate)), moves, 0.0)


def _misplaced(iterate: Iterate) -> Array:
    """For each knot between a bang and a singular arc, about how far it should move; NaN for the others.

    The objective is too flat to tell. But the singular control makes up for a wrong time by a spike beside the knot,
    which shows in its highest Legendre coefficient, where a smooth control has next to nothing.
    """
    mesh, u, counts = iterate.mesh, iterate.trajectory.controls, iterate.transcription.unknowns.counts
    moves, bang = np.full(len(mesh.breaks), np.nan), np.isin(mesh.modes, (Mode.LOWER, Mode.UPPER))
    for b in np.flatnonzero((mesh.knots == Knot.JUNCTION) & ~mesh.gradual & ~mesh.pinned).tolist():
        changed = np.flatnonzero(mesh.modes[b - 1] != mesh.modes[b])
        for j, (k, other, side) in product(changed[: len(changed) == 1], ((b, b - 1, -1), (b - 1, b, 1))):
            n, alone = counts[k, j] - 1, mesh.knots[b - side] == Knot.JUNCTION
            if mesh.modes[k, j] == Mode.SINGULAR and bang[other, j] and n >= _SMOOTH and not alone:
                spike = u[k, n, j] * side**n * mesh.widths[k] / (2 * n + 1)
                moves[b] = -side * spike / (u[other, 0, j] - u[k, 0, j])
    return np.where(np.isfinite(moves), moves, np.nan)[_knots(mesh)]


def _steps(walk: _Walk, iterate: Iterate, times: Array, rough: bool) -> Array:
    """The knots' next moves: all zero when they are in place, as far as this mesh can tell."""
    off, factors, span = np.nan_to_num(_misplaced(iterate)), np.ones(len(times)), iterate.mesh.span
    if walk.spikes is not None:  # the secant method
        change = walk.spikes[1] - off
        factors = np.divide(times - walk.spikes[0], change, out=factors, where=change != 0)
        factors = np.where(factors > 0, np.clip(factors, 0.1, 10), 2.0)
    walk.spikes, walk.steps = (times, off), walk.steps + 1
    # After a few steps, what is left beside the mesh's own error is not the knot's doing.
    least = max(_STILL, iterate.residuals.state.max() * (0.01 if walk.steps <= _EAGER else 10)) * span
    own = np.where(np.abs(off) > least, np.clip(factors * off, -_RADIUS[False] * span, _RADIUS[False] * span), 0.0)
    return own if (step := _by_forces(walk, iterate, times, rough)) is None else own + step


def _by_forces(walk: _Walk, iterate: Iterate, times: Array, rough: bool) -> Array | None:
    """The quasi-Newton step for the knots that the springs' forces place; None if they need none."""
    if not (moves := _moves(iterate, times)).any():
        return None
    springs = stiffness(iterate.scenario, iterate.transcription.unknowns.mesh, iterate.transcription.scales, times)
    force, span, last = springs * moves, iterate.mesh.span, walk.last
    if last is None:  # a step for learning the curvature, short enough for a constraint to undo
        walk.inverse = np.diag(np.clip(_FIRST * span / np.abs(moves).max(), 1, SPRING) / springs)
    elif np.abs(force).max() > _PUSHED * np.abs(last[1]).max():  # a constraint has put a knot in its place
        walk.inverse, walk.updates = np.diag(1 / springs), 0
    else:
        walk.inverse = _updated(walk.inverse, taken := times - last[0], last[1] - force, first=not walk.updates)
        walk.radius = min(walk.radius * (0.5 if force @ taken < 0 else 1.5), _RADIUS[True])
        walk.updates += 1
    step, walk.last = (moves != 0) * (walk.inverse @ force), (times, force)
    enough = _ROUGHLY if rough else max(_STILL, (walk.updates > 1) * iterate.residuals.costate.max() / 3)
    if np.abs(step).max() < enough * span / (1 if walk.updates else SPRING):
        if last is None or not _has_slack(iterate):
            return None
        walk.last, walk.updates = None, 0
        return _by_forces(walk, iterate, times, rough)
    return step * min(1.0, max(walk.radius * span, np.abs(moves).max()) / np.abs(step).max())


def _has_slack(iterate: Iterate) -> bool:
    """Whether the states have no prices, as when a target is met with time to spare. Then no arcs can be read."""
    path = iterate.trajectory
    return bool((np.abs(path.costates[:, 0]) * path.scales.states).max() < _PRICELESS * iterate.magnitude)


def _updated(inverse: Array, step: Array, change: Array, first: bool) -> Array:
    """The BFGS update of an inverse Hessian. Where the objective does not curve, longer steps."""
    if (curvature := step @ change) <= 0:
        return inverse * 10
    inverse = inverse * curvature / (change @ inverse @ change) if first else inverse
    factor = np.eye(len(step)) - np.outer(step, change) / curvature
    return factor @ inverse @ factor.T + np.outer(step, step) / curvature


def _in_range(scenario: Scenario, kinds: Array, times: Array, step: Array) -> Array:
    """Free times stay within what their variables' bounds allow."""
    limits, own = scenario.limits, np.flatnonzero(kinds == Knot.STEP)
    ends = [
        scenario.times(np.clip(v, -1e150, 1e150))[: len(own)] for v in (limits.variable_lower, limits.variable_upper)
    ]
    clipped = step.copy()
    clipped[own] = np.clip(times[own] + step[own], np.fmin(*ends), np.fmax(*ends)) - times[own]
    return np.where((np.abs(clipped) < np.abs(step)) & (clipped * step >= 0), clipped, step)


def _in_order(times: Array, step: Array) -> Array:
    """Knots may meet, but not pass each other."""
    closing = np.maximum(step[:-1], 0) - np.minimum(step[1:], 0)
    passing = step[:-1] - step[1:] > np.diff(times)
    shares = np.pad(np.where(passing, np.diff(times) / np.maximum(closing, 1e-300), 1.0), 1, constant_values=1.0)
    return np.maximum.accumulate(times + step * np.minimum(shares[:-1], shares[1:]))


def _warped(scenario: Scenario, breaks: Array, old: Array, new: Array) -> Array:
    """The breaks, when knots move from `old` to `new`. What lies within a lag before a knot moves as far as it."""
    if has_moving_jumps(scenario.model):
        lag = scenario.lags.max()
        roomy = np.flatnonzero((np.minimum(np.diff(old), np.diff(new)) > 1.5 * lag) & (old != new)[1:]) + 1
        old, new = (np.insert(times, roomy, times[roomy] - lag) for times in (old, new))
    return np.where(np.isfinite(breaks), np.interp(breaks, old, new), breaks)
