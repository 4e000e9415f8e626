"""The loop that takes a mesh to full accuracy: solve, revise the arcs, lengthen the horizon, check, refine.

docs/methods.md describes it under the same names.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ocp.collocation.arcs.meshing import FIRST_DEGREE, mesh_for, shifted
from ocp.collocation.arcs.plan import Plan, current_plan
from ocp.collocation.arcs.revision import revise
from ocp.collocation.arcs.ties import tied
from ocp.collocation.checked import Checked, check, estimated_flaw, promising
from ocp.collocation.diagnosis import diagnosed
from ocp.collocation.horizon import held, lengthened
from ocp.collocation.job import Job
from ocp.collocation.mesh import MANY_JUNCTIONS, Knot, Mesh, Mode, Status, density_of
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.refinement import DEGREES, refine, shortfall
from ocp.collocation.sides import on_a_wrong_side
from ocp.collocation.warm import solve_warm
from ocp.errors import OutOfTime
from ocp.evidence.insatiable import insatiable_control
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current
from ocp.solution.trajectory import Trajectory

# IPOPT's first barrier parameter: after a change of parameters, on new arcs, and on arcs already solved for.
_MOVED, _FRESH, _SETTLED = 1e-7, 1e-8, 1e-12
# A setback is a round this many times worse than the best, unless its flaw is still harmless.
_SETBACK, _HARMLESS, _MOST_SETBACKS = 10.0, 1e-6, 2
_LOST, _MOST_FAILURES = 0.1, 3  # a state residual, and a number of failed solves, that say that the arcs are wrong
_LEAST_SHIFTS, _MOST_SHIFTS = 2, 8  # Newton steps on pinned junctions; they converge in three or four, or not at all
_PLACED = 1e-6  # of the horizon
_FRUITLESS = 300.0  # times the gain from a shift, for the error that is left
_MOST_STRIDES, _STOPPED = 8, 0.999  # solves that only carry junctions further; and the share of a trust radius
_MOST_REVISIONS, _MOST_REPEATS = 10, 2  # in all, and to any one sequence of arcs: a third time would be a cycle
_ECHO_WORK = 1e5  # a quarter of a second or so
_REVISING_WORK = 4e5  # about a second; after that, a graded mesh is the quicker way to find the arcs
_REVISION_REFINEMENT = 1e3  # the most shortfall that a revision refines for, since wrong arcs exaggerate it
_PROGRESS, _SPECTRAL = 1.5, 8.0  # the fall of the shortfall in a round that counts as progress, and as spectral
_PATIENCE = 3  # rounds without progress
_TIGHTENING, _TIGHTEST = 10.0, 500.0  # of the residuals' targets when the evidence disagrees with them: a step, in all
_GROWN, _LEAST_ORDER = 3.0, 3  # times as many points, after which the error must have fallen at this order
_OUTGROWN = 10  # times as many intervals
_TAIL_MARGIN = 10.0  # the tail must be this much stiller than the curves are accurate


class Strategy(NamedTuple):
    patient: bool  # it tries slower solves and other arcs before it gives up
    rounds: int
    barrier: float  # of the first solve


ON_ARCS = Strategy(patient=True, rounds=30, barrier=_FRESH)
FROM_GRADED = Strategy(patient=False, rounds=10, barrier=_FRESH)  # there is a result already
RESUMING = Strategy(patient=False, rounds=6, barrier=_MOVED)  # a new survey finds other arcs more surely


@dataclass(eq=False)
class _State:
    """What one round hands to the next."""

    mesh: Mesh
    guess: Trajectory
    barrier: float
    tol: float  # asked of the objective's estimate
    accuracy: float  # asked of the curves
    degrees: tuple[int, int]
    began: int  # the work done before
    failures: int  # and the solves that had failed
    best: Iterate | None = None
    good: Iterate | None = None  # the first whose estimate meets `tol`
    least: float = math.inf  # the smallest shortfall on the present arcs
    stalls: int = 0
    setbacks: int = 0
    shifts: int = 0
    shifted_from: float = math.nan  # the objective before the last shift
    refined: tuple[int, float] | None = None  # the points and the flaw when refinement began on the present arcs
    strides: int = 0
    revisions: Counter[object] = field(default_factory=Counter)  # by sequence of arcs


def converge(job: Job, mesh: Mesh, guess: Trajectory, strategy: Strategy) -> Checked | None:
    """Solve and improve the mesh until the evidence is good or progress stops. None means that no solve succeeded."""
    state = _start(job, mesh, guess, strategy)
    for _ in range(strategy.rounds):
        if (iterate := _solve(job, state, strategy)) is None:
            break
        if strategy.patient and _follow_junctions(state, iterate):
            continue
        plan = revise(iterate, state.accuracy, bold=state.stalls > 0)
        if job.pins_junctions and _is_placed(iterate, plan):
            plan = None
        if _shifts_in_vain(state, iterate, plan) or _chases_echoes(job, state, plan):
            break
        if _shift_junctions(job, state, iterate, plan) or _recall(state, iterate, plan, strategy):
            continue
        ratio = shortfall(iterate, state.tol, state.accuracy)
        if plan is None or _mesh_comes_first(state, iterate, plan, ratio):
            plan = None
            if _lengthen(state, iterate, ratio):
                continue
        elif not strategy.patient or _unties(iterate, plan):
            return None
        elif _may_revise(job, state, iterate, plan):
            if (checked := _accept_chattering(job, state, iterate)) is not None:
                return checked
            _change_arcs(job, state, iterate, plan)
            continue
        checked, ratio = _check(job, state, iterate, ratio)
        if checked is not None:
            return checked
        if not _refine(job, state, iterate, ratio, arcs_hold=plan is None):
            break
    return _best(job, state)


def _start(job: Job, mesh: Mesh, guess: Trajectory, strategy: Strategy) -> _State:
    settings = job.settings
    usual = (DEGREES[0], FIRST_DEGREE) if job.has_many_states else DEGREES  # a degree widens the fronts of them all
    degrees = (settings.degree, settings.degree) if settings.degree else usual
    return _State(
        mesh, guess, strategy.barrier, settings.tol, settings.accuracy, degrees, sum(job.work), len(job.failures)
    )


def _best(job: Job, state: _State) -> Checked | None:
    if state.best is None:
        return None
    # With no time left, a mesh that has grown far beyond the first good one could not be checked.
    if job.exhausted and state.good is not None and len(state.best.mesh) > _OUTGROWN * len(state.good.mesh):
        return check(job, state.good)
    return check(job, state.best)


def _solve(job: Job, state: _State, strategy: Strategy) -> Iterate | None:
    """None if the solve fails, or the rounds keep making things much worse."""
    if job.exhausted or len(job.failures) - state.failures > _MOST_FAILURES:
        return None
    moved = strategy is RESUMING and state.best is None
    try:
        iterate = solve_warm(job, state.mesh, state.guess, state.barrier, strategy.patient, moved)
    except OutOfTime:
        if state.good is None:
            raise
        current().expire()
        return None
    if iterate is None or (
        (state.best is not None or len(job.failures) > state.failures) and iterate.residuals.state.max() > _LOST
    ):
        return None
    if not np.isfinite(iterate.error) and (cause := insatiable_control(iterate.samples, iterate.residuals)):
        raise diagnosed(cause, "unbounded", iterate)
    state.guess, state.barrier = iterate.trajectory, _SETTLED
    if state.good is None and estimated_flaw(iterate) < job.settings.tol:
        state.good = iterate
    if state.best is None or _rank(job, iterate) < _rank(job, state.best):
        state.best, state.setbacks = iterate, 0
    elif estimated_flaw(iterate) > max(_SETBACK * estimated_flaw(state.best), _HARMLESS):
        state.setbacks += 1
    return iterate if state.setbacks <= _MOST_SETBACKS else None


def _rank(job: Job, iterate: Iterate) -> tuple[bool, float]:
    return not promising(iterate, job.settings.tol), estimated_flaw(iterate)


def _follow_junctions(state: _State, iterate: Iterate) -> bool:
    """Solve again, if a junction stopped only at its trust radius. A finer mesh would shorten its stride."""
    before, junctions = iterate.transcription.unknowns, iterate.mesh.knots == Knot.JUNCTION
    moves = np.abs(iterate.mesh.breaks[junctions] - before.mesh.breaks[junctions])
    if state.strides >= _MOST_STRIDES or not (moves > _STOPPED * before.trust_radii).any() or current_plan(iterate)[1]:
        return False
    state.strides += 1
    state.mesh = iterate.mesh
    return True


def _shifts_in_vain(state: _State, iterate: Iterate, plan: Plan | None) -> bool:
    """Whether the plan only moves junctions again, although that gains next to nothing beside the error."""
    if plan is None or state.shifts < _LEAST_SHIFTS:
        return False
    gain = abs(iterate.objective - state.shifted_from) / iterate.magnitude
    optimality = iterate.residuals.control.max() > _FRUITLESS * iterate.residuals.costate.max()  # not the mesh's doing
    if not (optimality and iterate.error > _FRUITLESS * max(state.tol, gain)):
        return False
    return plan.outline() == current_plan(iterate)[0].outline()


def _chases_echoes(job: Job, state: _State, plan: Plan | None) -> bool:
    """Under delays a control has corners at each echo, and may touch its bounds there. Grading is quicker at that."""
    revising = job.scenario.model.delays is not None and plan is not None and state.revisions.total() > 0
    return revising and sum(job.work) - state.began > _ECHO_WORK


def _is_placed(iterate: Iterate, plan: Plan | None) -> bool:
    """Whether the plan only moves pinned junctions, and by next to nothing."""
    moved, mesh = None if plan is None else shifted(iterate, plan), iterate.mesh
    return moved is not None and np.abs(moved.middles - mesh.middles).max() < _PLACED * mesh.span


def _shift_junctions(job: Job, state: _State, iterate: Iterate, plan: Plan | None) -> bool:
    """Move the pinned junctions, if that is all that the plan asks."""
    if plan is None or state.shifts >= _MOST_SHIFTS or (moved := shifted(iterate, plan)) is None:
        return False
    state.shifts, state.shifted_from = state.shifts + 1, iterate.objective
    provisional = shortfall(iterate, state.tol, state.accuracy, provisional=True)
    if job.pins_junctions:
        state.mesh = refine(iterate, moved.pinning(moved.gradual), provisional, state.degrees)
    else:
        state.mesh = moved if moved.pinned.any() else refine(iterate, moved, provisional, state.degrees)
    return True


def _recall(state: _State, iterate: Iterate, plan: Plan | None, strategy: Strategy) -> bool:
    """Solve again from the plan's times, if gradual junctions have overshot. The objective is nearly flat in them."""
    if strategy is not RESUMING or plan is None or state.shifts >= _LEAST_SHIFTS:
        return False
    if (moved := shifted(iterate, plan, free_too=True)) is None:
        return False
    state.shifts, state.mesh = state.shifts + 1, replace(moved, knots=iterate.mesh.knots)
    return True


def _mesh_comes_first(state: _State, iterate: Iterate, plan: Plan, ratio: Array) -> bool:
    """Whether the plan only moves a constraint's free junctions. On a good enough mesh the solver places those."""
    if state.stalls or ratio.max() <= 1 or iterate.mesh.pinned.any():
        return False
    present, collapsed = current_plan(iterate)
    return (
        not collapsed
        and plan.constraints != present.constraints
        and plan.layout(iterate.mesh) == present.layout(iterate.mesh)
    )


def _lengthen(state: _State, iterate: Iterate, ratio: Array) -> bool:
    """Move an infinite horizon's tail out, if the path has not settled before it."""
    stillness = state.accuracy / _TAIL_MARGIN
    if lengthened(iterate, iterate.mesh, stillness) is None:
        return False
    state.mesh = lengthened(iterate, refine(iterate, iterate.mesh, ratio, state.degrees), stillness) or state.mesh
    state.guess = held(iterate)
    return True


def _unties(iterate: Iterate, plan: Plan) -> bool:
    """Whether the plan gives a new arc to one of several tied controls. Revisions see one control at a time."""
    present = current_plan(iterate)[0].outline()
    groups = tied(iterate, iterate.mesh.status == Status.ACTIVE)
    return any(plan.outline()[j] != present[j] for group, _ in groups if len(group) > 1 for j in group.tolist())


def _may_revise(job: Job, state: _State, iterate: Iterate, plan: Plan) -> bool:
    # Solves that succeed on arcs are smaller than those on a graded mesh, but singular arcs among many gain too slowly.
    slow = iterate.mesh.junctions.sum() > MANY_JUNCTIONS and (iterate.mesh.modes == Mode.SINGULAR).any()
    if (slow or len(job.failures) > state.failures) and sum(job.work) - state.began > _REVISING_WORK:
        return False
    return state.revisions[plan.layout(iterate.mesh)] < _MOST_REPEATS and state.revisions.total() < _MOST_REVISIONS


def _accept_chattering(job: Job, state: _State, iterate: Iterate) -> Checked | None:
    """The iterate as it is, where revisions only add ever shorter arcs that no longer matter."""
    mesh = iterate.mesh
    endless = state.revisions.total() >= 2 or state.stalls or not mesh.gradual[mesh.pinned].all()
    endless = endless or mesh.junctions.sum() > MANY_JUNCTIONS or job.has_many_states
    if endless and promising(iterate, state.tol) and (checked := check(job, iterate)).accurate:
        return checked
    return None


def _change_arcs(job: Job, state: _State, iterate: Iterate, plan: Plan) -> None:
    # A second revision hints that the mesh was too coarse to show the first right.
    most = _REVISION_REFINEMENT if state.revisions.total() else 1
    ratio = np.minimum(shortfall(iterate, state.tol, state.accuracy, provisional=True), most)
    finer = refine(iterate, iterate.mesh, ratio, state.degrees)
    state.mesh = mesh_for(plan, iterate, density_of(finer), job.settings, finer)
    state.revisions[plan.layout(iterate.mesh)] += 1
    state.least, state.stalls, state.barrier, state.refined = math.inf, 0, _FRESH, None


def _check(job: Job, state: _State, iterate: Iterate, ratio: Array) -> tuple[Checked | None, Array]:
    """Gather the evidence, if the residuals promise success. Returns the final result, or the shortfall to refine."""
    worst = ratio.max()
    slow = worst > state.least / _SPECTRAL  # then the curves will not get there, and the objective's accuracy must do
    state.least, state.stalls = (worst, 0) if worst < state.least / _PROGRESS else (state.least, state.stalls + 1)
    enough = job.has_many_states and promising(iterate, state.tol)  # where another round costs seconds
    if not (worst <= 1 or enough or (slow and estimated_flaw(iterate) < state.tol / 2)):
        return None, ratio
    checked = check(job, iterate)
    if checked.accurate:
        return checked, ratio
    if worst > 1:
        return None, ratio
    state.tol, state.accuracy, state.least = state.tol / _TIGHTENING, state.accuracy / _TIGHTENING, math.inf
    ratio = shortfall(iterate, state.tol, state.accuracy)
    blameless = ratio.max() <= 1 or state.tol < job.settings.tol / _TIGHTEST  # no finer mesh would help
    return checked if blameless else None, ratio


def _refine(job: Job, state: _State, iterate: Iterate, ratio: Array, arcs_hold: bool) -> bool:
    """False once refinement has stopped gaining. On arcs that are known to be wrong it gets no second chance."""
    if state.stalls >= (_PATIENCE if arcs_hold and not on_a_wrong_side(iterate) else 1):
        return False
    state.mesh = refine(iterate, iterate.mesh, ratio, state.degrees)
    # On the right arcs, an error falls much faster than the mesh grows.
    size, error = int(iterate.mesh.degree.sum()), estimated_flaw(iterate)
    state.refined = state.refined or (size, error)
    growth = size / state.refined[0]
    if growth > _GROWN and error > max(state.tol, state.refined[1] / growth**_LEAST_ORDER):
        return False
    if arcs_hold:
        state.mesh = state.mesh.pinning(state.mesh.gradual & job.pins_junctions)
    return True
