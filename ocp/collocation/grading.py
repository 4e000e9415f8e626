"""Reaching full accuracy without knowing the arcs: a fixed mesh, graded towards every change of behaviour.

IPOPT keeps all bounds and constraints, and no junction is a variable, so each solve is as robust as a survey. A switch
costs the square of its interval's width, so a few rounds of splitting leave nothing of it.
"""

from __future__ import annotations

import math
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from ocp.collocation.checked import Checked, against_checks, check, estimated_flaw, promising
from ocp.collocation.horizon import held, lengthened
from ocp.collocation.job import Job
from ocp.collocation.mesh import Mesh
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.nlp.scaling import rescaled
from ocp.collocation.refinement import objective_shortfall
from ocp.collocation.regrading import regraded
from ocp.collocation.sides import on_a_wrong_side
from ocp.errors import OutOfTime
from ocp.model.delays import has_moving_jumps
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current, finishing
from ocp.solution.trajectory import Trajectory

_ROUNDS, _PATIENCE, _PROGRESS = 20, 4, 2.0  # in all, and without the shortfall's falling by this factor
_MOST_FAILURES = 2  # of solves with arcs fixed, after which none are fixed again
_SETBACK = 30.0  # times the least error so far: a solve that ends with more has failed too
_SOON_CHECKED = 3000  # intervals, whose check may run past the time limit rather than lose the result
_RESERVE = 2.0  # times the duration of the last solve
_NEARLY = 100.0  # times `tol`: so near the end, what is left is local, and gets twice the patience
_MARGIN = 4.0  # within the limits of the checks
_BARRIERS, _ITERATIONS = (1e-8, 1e-3), 120
_LOOSER = 30.0  # than on arcs: with all bounds in play, a smaller last barrier costs many iterations


def graded(job: Job, survey: Iterate) -> Checked:
    """The most accurate result that grading reaches from a survey, or from arcs that are right but for a few."""
    tol, iterate, best, least, stalls = job.settings.tol, survey, survey, math.inf, 0
    ratio, guess, failed, retrying = _shortfall(survey, tol), rescaled(survey.trajectory), 0, False
    for _ in range(_ROUNDS):
        # After a failure, the same round is tried with nothing fixed and a larger barrier.
        deciding = not retrying and failed < _MOST_FAILURES and not has_moving_jumps(job.scenario.model)
        mesh, start = regraded(iterate, ratio, job.settings.degree, deciding=deciding), guess
        if (longer := lengthened(iterate, mesh, job.settings.accuracy / 10)) is not None:
            mesh, start, least = longer, replace(held(iterate), scales=guess.scales), math.inf
        if (solved := _solve(job, mesh, start, iterate, retrying, best is not survey)) is None:
            if retrying or job.exhausted:
                break
            failed, retrying = failed + 1, True
            continue
        retrying = False
        failed += bool(mesh.junctions.any() and solved.error > _SETBACK * best.error)
        iterate, guess, ratio = solved, solved.trajectory, _shortfall(solved, tol)
        best = min(best, iterate, key=estimated_flaw)
        if promising(iterate, tol) and lengthened(iterate, mesh, job.settings.accuracy / 10) is None:
            if (checked := check(job, iterate)).accurate or tol < job.settings.tol / 100:
                return checked
            if ratio.max() <= 1:
                tol, least = tol / 10, math.inf
                ratio = _shortfall(iterate, tol)
        worst = max(iterate.error / tol, ratio.max() ** 0.5)
        least, stalls = (worst, 0) if worst < least / _PROGRESS else (least, stalls + 1)
        if stalls >= _PATIENCE and failed < _MOST_FAILURES and mesh.junctions.any():
            failed, least, stalls = _MOST_FAILURES, math.inf, 0
        if stalls >= _PATIENCE * (1 + (best.error < _NEARLY * job.settings.tol)) or on_a_wrong_side(iterate):
            break
    return _last_check(job, best, survey)


def _last_check(job: Job, best: Iterate, survey: Iterate) -> Checked:
    with finishing() if best is not survey and len(best.mesh) < _SOON_CHECKED else nullcontext():
        return check(job, best)


def _solve(job: Job, mesh: Mesh, guess: Trajectory, last: Iterate, safely: bool, may_stop: bool) -> Iterate | None:
    if job.exhausted or not job.fits(mesh):
        return None
    barrier = _BARRIERS[1] if safely else float(np.clip(100 * last.error / len(mesh), *_BARRIERS))
    effort = job.effort(mesh, barrier, job.settings.tol / 100, _ITERATIONS)
    looser = _LOOSER * min(last.magnitude / last.trajectory.scales.objective, 1.0)
    had = current().seconds_left
    try:
        iterate = job.solve(mesh, guess, replace(effort, complementarity=looser * effort.complementarity, brisk=True))
    except OutOfTime:
        if not may_stop:
            raise
        current().expire()
        return None
    if len(mesh) >= _SOON_CHECKED and (left := current().seconds_left) < _RESERVE * (had - left):
        current().expire()  # another round would leave no time to check so large a result
    return iterate if iterate.outcome.succeeded else None


def _shortfall(iterate: Iterate, tol: float) -> Array:
    """Beside a switch that is no break the curves cannot be as accurate as on arcs, so the checks set the targets."""
    ratio = np.maximum(_MARGIN * against_checks(iterate, tol), objective_shortfall(iterate, tol))
    return np.where(iterate.mesh.divisible, np.nan_to_num(ratio, nan=1e12, posinf=1e12), 0.0)
