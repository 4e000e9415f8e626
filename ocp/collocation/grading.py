"""Reaching full accuracy without knowing the arcs: a fixed mesh, graded towards every change of behaviour.

Controls are constant on the intervals around a change, and polynomials elsewhere. IPOPT keeps all bounds and
constraints, and no time is a variable, so each solve is as robust as a survey. A switch costs the square of its
interval's width, so a few rounds of splitting leave nothing of it.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ocp.collocation.arcs.plan import pressures, rooms
from ocp.collocation.arcs.reading import at_bounds
from ocp.collocation.checked import Checked, check, estimated_flaw
from ocp.collocation.horizon import held, lengthened
from ocp.collocation.job import Job
from ocp.collocation.mesh import Knot, Mesh, Mode, Status, serving, split
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.nlp.scaling import rescaled
from ocp.collocation.refinement import degrees_and_pieces, objective_shortfall
from ocp.collocation.sides import on_a_wrong_side, steps_among_walls, with_crossings
from ocp.errors import OutOfTime
from ocp.evidence.linearity import needless_bounds, uncrossable_bounds
from ocp.evidence.report import lasting, residual_weights
from ocp.model.compiled import equalities, wall_count
from ocp.model.hamiltonian import reach
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current
from ocp.solution.trajectory import Trajectory

_ROUNDS, _PATIENCE, _PROGRESS = 16, 3, 2.0  # in all, and without the shortfall's falling by this factor
_ROUGH, _HIGHEST = 4, 8  # degrees. On the first, a SINGULAR control is a straight line, which cannot overshoot
_FIRST_PIECES, _MOST_PIECES = 3, 8  # of a survey's interval, whose error is mostly that of its degree; and later
_HALVING = 16.0  # the fall of a line's error when its interval is halved
_LEAP = 0.15  # of their sum: neighbours that differ by more may have a pole of the control near them
_MARGIN = 4.0  # within the limits of the checks
_BARRIERS, _TOLERANCE, _ITERATIONS = (1e-8, 1e-3), 1e-11, 120
_LOOSER = 30.0  # than on arcs: with all bounds in play, a smaller last barrier costs many iterations
_PRESSURE, _NEAR, _ALONG = 1e-9, 1e-4, 1e-8  # a multiplier's relative worth; the slacks of a touch, and of a ride


def graded(job: Job, survey: Iterate) -> Checked:
    """The most accurate result that grading reaches from a survey."""
    tol, iterate, best, least, stalls = job.settings.tol, survey, survey, math.inf, 0
    ratio, guess = _shortfall(survey, tol), rescaled(survey.trajectory)
    for _ in range(_ROUNDS):
        mesh = _regraded(job, iterate, ratio)
        if (longer := lengthened(iterate, mesh, job.settings.accuracy / 10)) is not None:
            mesh, guess, least = longer, held(guess), math.inf
        if (solved := _solve(job, mesh, guess, iterate, best is not survey)) is None:
            break
        iterate, guess, ratio = solved, solved.trajectory, _shortfall(solved, tol)
        best = min(best, iterate, key=estimated_flaw)
        if ratio.max() <= 1 and lengthened(iterate, mesh, job.settings.accuracy / 10) is None:
            if (checked := check(job, iterate, False)).accurate or tol < job.settings.tol / 100:
                return checked
            tol, least = tol / 10, math.inf
            ratio = _shortfall(iterate, tol)
        worst = max(iterate.error / tol, ratio.max() ** 0.5)
        least, stalls = (worst, 0) if worst < least / _PROGRESS else (least, stalls + 1)
        if stalls >= _PATIENCE or on_a_wrong_side(iterate):
            break
    return check(job, best, False)


def _solve(job: Job, mesh: Mesh, guess: Trajectory, last: Iterate, may_stop: bool) -> Iterate | None:
    near = float(np.clip(100 * last.error / len(mesh), *_BARRIERS))
    looser = _LOOSER * min(last.magnitude / last.trajectory.scales.objective, 1.0)
    for barrier in (near, _BARRIERS[1]):
        if job.exhausted or not job.fits(mesh):
            break
        try:
            effort = job.effort(mesh, barrier, job.settings.tol / 100, _ITERATIONS)
            effort = replace(effort, complementarity=looser * effort.complementarity, brisk=True)
            if (iterate := job.solve(mesh, guess, effort)).outcome.succeeded:
                return iterate
        except OutOfTime:
            if not may_stop:
                raise
            current().expire()
    return None


def _shortfall(iterate: Iterate, tol: float) -> Array:
    """Beside a switch that is no break the curves cannot be as accurate as on arcs, so the checks set the targets."""
    residuals, weights = iterate.residuals, residual_weights(iterate.samples)
    feasible = np.maximum(residuals.state * weights, residuals.violation) / max(tol, 1e-11) ** 0.75
    optimal = np.maximum(residuals.costate * weights, lasting(iterate.samples, residuals.control * weights)) / tol**0.5
    ratio = np.maximum(_MARGIN * np.maximum(feasible, optimal), objective_shortfall(iterate, tol))
    return np.where(iterate.mesh.divisible, np.nan_to_num(ratio, nan=1e12, posinf=1e12), 0.0)


def _behaviour(iterate: Iterate) -> tuple[Array, Array]:
    """[interval, control and then constraint]: −1 or +1 for a control at a bound, and 1 for a constraint that binds;
    and whether that changes within the interval."""
    samples, excess, mesh = iterate.samples, iterate.residuals.excess, iterate.mesh
    lower, upper = (at & samples.free[:, None] for at in at_bounds(iterate, samples.controls))
    sides = np.asarray(upper.all(axis=1) * 1 - lower.all(axis=1))
    # A control that rests on a bound against its switching function has a switch to come.
    leaving = (sides[:, None] * iterate.residuals.switching < 0).any(axis=1)
    worth = pressures(iterate) * (mesh.span / samples.widths)[:, None]
    slack = np.abs(excess).min(axis=1)
    binding = (worth > np.maximum(_PRESSURE, slack)) & ~uncrossable_bounds(samples)
    averaged = mesh.status == Status.AVERAGED
    binding &= (slack < _NEAR) | (averaged & (excess.max(axis=1) > 0))
    served = (mesh.status == Status.INEQUALITY) & mesh.divisible[:, None]
    allowed = np.where(served, np.clip(10 * excess.max(axis=1), _ALONG, _NEAR), _NEAR)
    partly = binding & ~averaged & (np.abs(excess).max(axis=1) > allowed)
    return np.hstack([sides, binding]), np.hstack([leaving | ((lower | upper).any(axis=1) & (sides == 0)), partly])


def _regraded(job: Job, iterate: Iterate, ratio: Array) -> Mesh:
    mesh, (behaviour, changing), count = iterate.mesh, _behaviour(iterate), iterate.mesh.modes.shape[1]
    differs, means = (behaviour[1:] != behaviour[:-1]) | changing[1:] | changing[:-1], iterate.trajectory.controls[:, 0]
    curved = (job.scenario.model.sense * iterate.samples.terms.H_uu[:, 1:-1] < 0).all(axis=1)
    sums = np.maximum(np.abs(means[1:] + means[:-1]), np.median(np.abs(means), axis=0) / _LEAP)
    differs[:, :count] |= curved[1:] & (np.abs(np.diff(means, axis=0)) > _LEAP * sums)
    differs &= mesh.knots[1:-1, None] == Knot.INNER
    unsteady = changing | np.pad(differs, ((0, 1), (0, 0))) | np.pad(differs, ((1, 0), (0, 0)))
    inside = (behaviour[:, :count] == 0) & iterate.samples.free
    failing, was_smooth = ratio > 1, mesh.degree > _ROUGH
    rough = changing.any(axis=1) | (unsteady.any(axis=1) & inside.any(axis=1) & ~was_smooth)

    degree, pieces = degrees_and_pieces(iterate, mesh, ratio, (_ROUGH + 1, _HIGHEST))
    # A polynomial may ring where the objective is flat, so a line stays one if halving it will do.
    halved = failing & ~rough & (mesh.degree == _ROUGH) & (ratio < _HALVING)
    smooth = mesh.divisible & np.where(failing, ~rough & ~halved, was_smooth)
    degree = np.where(smooth, np.where(was_smooth, degree, _ROUGH + 1), _ROUGH)
    cuts = np.clip(np.ceil(np.sqrt(10 * ratio)), 3, np.where(mesh.degree < _ROUGH, _FIRST_PIECES, _MOST_PIECES))
    pieces = np.select([rough & failing, halved, was_smooth], [cuts, 2, pieces], 1).astype(int)

    # Where a state rests on a constraint its costate is not unique, and constant controls would let it wander.
    pure = _pure(iterate)
    resting = ((behaviour[:, count:] > 0) & pure).any(axis=1, keepdims=True)
    chosen = (mesh.modes != Mode.HELD) & iterate.samples.free & mesh.divisible[:, None]
    # Where it arrives or leaves it has a corner. Under a line it would dip between the points, by the interval's width.
    arriving = (unsteady[:, count:] & pure).any(axis=1, keepdims=True) & ~smooth[:, None]
    modes = np.where((inside | changing[:, :count] | resting) & (curved | ~arriving), Mode.SINGULAR, Mode.CONSTANT)
    modes = np.where(chosen, np.where(curved & inside & smooth[:, None], Mode.FREE, modes), mesh.modes)
    steady = ~unsteady | smooth[:, None]
    status = _served(
        iterate, modes, inside & steady[:, :count], (behaviour[:, count:] > 0) & steady[:, count:], curved, smooth
    )
    degree = np.where(mesh.divisible, job.settings.degree or degree, mesh.degree)
    if walls := wall_count(job.scenario.model):
        mesh = with_crossings(mesh, behaviour[:, count : count + walls] > 0, steps_among_walls(iterate))
    return split(replace(mesh, degree=degree, modes=modes, status=status), pieces)[0]


def _pure(iterate: Iterate) -> Array:
    """[interval, constraint]: whether no control occurs in it."""
    pure = np.zeros(iterate.mesh.status.shape, dtype=bool)
    for flow, group in iterate.samples.flow_groups():
        pure[group.intervals, : len(flow.constraints)] = reach(flow).order > 0
    return pure


def _served(iterate: Iterate, modes: Array, able: Array, binding: Array, curved: Array, smooth: Array) -> Array:
    """Free an `able` control, in place, for each equality or `binding` constraint. Returns their statuses."""
    mesh, room = iterate.mesh, rooms(iterate)
    status = np.where(mesh.divisible[:, None], Status.THROUGHOUT, np.full(mesh.status.shape, Status.INEQUALITY))
    for flow, group in iterate.samples.flow_groups():
        k, acting = group.intervals, reach(flow).controls
        held = (binding[k, : len(acting)] | equalities(flow)) & mesh.divisible[k, None]
        for i, row in zip(k[held.any(axis=1)].tolist(), held[held.any(axis=1)]):
            candidates = acting[row] & able[i]
            if smooth[i]:  # at a vertex, an equality takes a control that is at a bound
                candidates |= (
                    acting[row] & (modes[i] >= Mode.FREE) & (equalities(flow)[row] & ~candidates.any(axis=1))[:, None]
                )
            regular = candidates & curved[i]
            modes[i, serving(np.where(regular.any(axis=1, keepdims=True), regular, candidates), room[i])] = Mode.FREE
            served = acting @ (modes[i] == Mode.FREE)
            status[i, : len(acting)][row & served] = Status.INEQUALITY
            # An equality that nothing serves holds at both ends, so its controls need a value at each.
            lines = (equalities(flow) & ~served) @ acting & (modes[i] == Mode.CONSTANT)
            modes[i, lines] = Mode.SINGULAR
    status[needless_bounds(iterate.samples)] = Status.IGNORED
    return status
