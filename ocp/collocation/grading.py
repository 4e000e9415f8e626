"""Reaching full accuracy without knowing the arcs: a fixed mesh, graded towards every change of behaviour.

Controls are constant on the intervals around a change, and polynomials elsewhere. IPOPT keeps all bounds and
constraints, and no time is a variable, so each solve is as robust as a survey. A switch costs the square of its
interval's width, so a few rounds of splitting leave nothing of it.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ocp.collocation.arcs.reading import at_bounds
from ocp.collocation.checked import Checked, check, estimated_flaw
from ocp.collocation.horizon import held, lengthened
from ocp.collocation.job import Job
from ocp.collocation.mesh import Knot, Mesh, Mode, Status, lay_out_modes, serving, split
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
_MOST_PIECES, _HALVING = 8, 16.0
_LEAP = 0.15  # of their sum: neighbours that differ by more may have a pole of the control near them
_MARGIN = 4.0  # within the limits of the checks
_BARRIERS, _TOLERANCE, _ITERATIONS = (1e-8, 1e-3), 1e-11, 120
_PRESSURE, _NEAR, _ALONG = 1e-9, 1e-4, 1e-5  # a multiplier's relative worth; slacks at one point, and at all


def graded(job: Job, survey: Iterate) -> Checked:
    """The most accurate result that grading reaches from a survey."""
    tol, iterate, best, least, stalls = job.settings.tol, survey, survey, math.inf, 0
    ratio, guess = _shortfall(survey, tol), rescaled(survey.trajectory)
    for _ in range(_ROUNDS):
        mesh = _regraded(job, iterate, ratio)
        if (longer := lengthened(iterate, mesh, job.settings.accuracy / 10)) is not None:
            mesh, guess, least = longer, held(guess), math.inf
        if (solved := _solve(job, mesh, guess, iterate.error, best is not survey)) is None:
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


def _solve(job: Job, mesh: Mesh, guess: Trajectory, error: float, may_stop: bool) -> Iterate | None:
    near = float(np.clip(100 * error / len(mesh), *_BARRIERS))
    for barrier in (near, _BARRIERS[1]):
        if job.exhausted or not job.fits(mesh):
            break
        try:
            effort = replace(job.effort(mesh, barrier, job.settings.tol / 100, _ITERATIONS), brisk=barrier == near)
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
    worth = iterate.trajectory.path_multipliers[:, 0] * np.nanmax(samples.terms.path_size, axis=1, initial=0.0)
    worth *= samples.discounting.max() / iterate.magnitude * (mesh.span / samples.widths)[:, None]
    slack = np.abs(excess).min(axis=1)
    binding = (worth > np.maximum(_PRESSURE, slack)) & ~uncrossable_bounds(samples)
    averaged = mesh.status == Status.AVERAGED
    binding &= (slack < _NEAR) | (averaged & (excess.max(axis=1) > 0))
    partly = binding & ~averaged & (np.abs(excess).max(axis=1) > _NEAR)
    return np.hstack([sides, binding]), np.hstack([leaving | ((lower | upper).any(axis=1) & (sides == 0)), partly])


def _regraded(job: Job, iterate: Iterate, ratio: Array) -> Mesh:
    mesh, (behaviour, changing), count = iterate.mesh, _behaviour(iterate), iterate.mesh.modes.shape[1]
    differs, means = (behaviour[1:] != behaviour[:-1]) | changing[1:] | changing[:-1], iterate.trajectory.controls[:, 0]
    differs[:, :count] |= np.abs(np.diff(means, axis=0)) > _LEAP * np.abs(means[1:] + means[:-1])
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
    cuts = np.clip(np.ceil(np.sqrt(3 * ratio)), 2, _MOST_PIECES)
    pieces = np.select([rough & failing, halved, was_smooth], [cuts, 2, pieces], 1).astype(int)

    modes = lay_out_modes(job.scenario, mesh.step, mesh.modes == Mode.HELD)
    curved = (job.scenario.model.sense * iterate.samples.terms.H_uu[:, 1:-1] < 0).all(axis=1)
    resting = (behaviour[:, count:] > 0).any(axis=1, keepdims=True)
    moving = (inside | changing[:, :count] | resting) & (modes >= Mode.FREE) & mesh.divisible[:, None]
    modes = np.where(moving, np.where(curved & inside & smooth[:, None], Mode.FREE, Mode.SINGULAR), modes)
    modes[~moving & (modes == Mode.FREE) & mesh.divisible[:, None]] = Mode.CONSTANT
    steady = (behaviour[:, count:] > 0) & (~unsteady[:, count:] | smooth[:, None])
    status = np.where(mesh.divisible[:, None], Status.THROUGHOUT, np.full(mesh.status.shape, Status.INEQUALITY))
    able = inside & (~unsteady[:, :count] | smooth[:, None])
    for flow, group in iterate.samples.flow_groups():
        k, acting = group.intervals, reach(flow).controls
        held = steady[k, : len(acting)] | equalities(flow)
        for i, row in zip(k[held.any(axis=1)].tolist(), held[held.any(axis=1)]):
            candidates = acting[row] & able[i]
            regular = candidates & curved[i]
            modes[i, serving(np.where(regular.any(axis=1, keepdims=True), regular, candidates))] = Mode.FREE
            status[i, : len(acting)][row & (acting @ (modes[i] == Mode.FREE))] = Status.INEQUALITY
    status[needless_bounds(iterate.samples)] = Status.IGNORED
    degree = np.where(mesh.divisible, job.settings.degree or degree, mesh.degree)
    if walls := wall_count(job.scenario.model):
        modes[:, -walls:] = mesh.modes[:, -walls:]
        mesh = with_crossings(mesh, behaviour[:, count : count + walls] > 0, steps_among_walls(iterate))
    return split(replace(mesh, degree=degree, modes=modes, status=status), pieces)[0]
