"""From a plan of arcs to a mesh."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.collocation.arcs.plan import (
    NO_EFFECT,
    Plan,
    current_plan,
    effects,
    kinds_on,
    rooms,
    side_modes,
)
from ocp.collocation.mesh import Density, Knot, Mesh, Mode, Status, density_of, lay_out, serving, step_times
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.refinement import DEGREES
from ocp.evidence.linearity import linear_controls, needless_bounds
from ocp.evidence.samples import group_intervals
from ocp.model.compiled import Flow, equalities, wall_count
from ocp.model.hamiltonian import reach
from ocp.runtime.arrays import Array
from ocp.runtime.settings import MAX_DEGREE, Settings

_MODES = {
    "lower": Mode.LOWER,
    "upper": Mode.UPPER,
    "interior": Mode.FREE,
    "singular": Mode.SINGULAR,
    "fixed": Mode.CONSTANT,
}
FIRST_DEGREE = 8  # on new arcs; most smooth problems then need one round of refinement or none
_FACTORIALS = np.cumprod(np.arange(1.0, MAX_DEGREE + 2))
_TURN = 1.5  # the angle that an interval of FIRST_DEGREE follows well
_SPARE = 30.0  # times as accurate as asked, since the estimate of a degree is rough
_LEAST_KEPT = 0.2  # of a segment's length: a shift that leaves less needs a new mesh
_RIDING = 1e-5  # relative slack within which a path runs along a constraint


def mesh_for(plan: Plan, source: Iterate, density: Density, settings: Settings, like: Mesh | None = None) -> Mesh:
    """A mesh with a segment for each stretch over which no arc changes. Where the mesh `like` has a higher
    degree, it takes that."""
    scenario = source.scenario
    junctions = np.array([arc.start for arcs in plan.controls + plan.constraints for arc in arcs[1:]])
    mesh = lay_out(
        scenario, step_times(source.mesh.breaks, source.mesh.step), density, settings.degree or FIRST_DEGREE, junctions
    )
    if like is not None:
        higher = like.degree[like.interval_at(mesh.middles)]
        mesh = replace(mesh, degree=np.where(mesh.divisible, np.maximum(mesh.degree, higher), mesh.degree))

    modes, status, choosing = mesh.modes.copy(), mesh.status.copy(), mesh.divisible
    for j, arcs in enumerate(plan.controls):
        labels = kinds_on(mesh, arcs)
        for label, mode in _MODES.items():
            modes[choosing & (mesh.modes[:, j] >= Mode.FREE) & (labels == label), j] = mode
    walls = wall_count(scenario.model)
    for j in range(len(plan.controls) - walls, len(plan.controls)):
        modes[:, j] = side_modes(mesh, plan.controls[j])
    if scenario.endless:  # the tail chooses its own controls, unless they no longer matter
        kept = (effects(source)[-1] < NO_EFFECT) & np.isin(modes[-2], (Mode.LOWER, Mode.UPPER))
        modes[-1] = np.where(kept & (modes[-1] == Mode.CONSTANT), modes[-2], modes[-1])
    for j, arcs in enumerate(plan.constraints):
        status[choosing & (kinds_on(mesh, arcs) == "active"), j] = Status.ACTIVE
    _serve_constraints(source, mesh, modes, status, plan.continuous)
    if not settings.degree:
        mesh = replace(mesh, degree=np.minimum(mesh.degree, _enough(source, mesh, modes, settings.accuracy)))
    continuous = np.tile(plan.continuous, (len(mesh), 1))
    mesh = _without_idle_junctions(replace(mesh, modes=modes, status=status, continuous=continuous, exact=True), walls)
    return mesh.pinning(mesh.gradual)


def _turns(source: Iterate) -> Array:
    """For each interval, the angle φ by which a wave turns that is as hard to follow as the curves there.

    A polynomial with n terms misses such a wave by about 2 (φ/4)^n / n!, and the residuals say how much that is.
    """
    degree = source.mesh.degree
    residual = np.nan_to_num(np.maximum(source.residuals.state, source.residuals.costate), nan=1.0, posinf=1.0)
    return np.where(source.mesh.divisible, 4 * (residual * _FACTORIALS[degree - 1] / 2) ** (1 / degree), 0.0)


def turned(source: Iterate, times: Array) -> Array:
    """The angles of `_turns`, summed up to each time."""
    finite = np.isfinite(source.mesh.breaks)
    return np.interp(times, source.mesh.breaks[finite], np.append(0, np.cumsum(_turns(source)))[finite])


def density_from(graded: Iterate, least: Density) -> Density:
    """The intervals that the curves need. A graded mesh has many more, which only locate its switches."""
    mesh = graded.mesh
    usual = np.diff(np.interp(mesh.breaks, least.breaks, np.append(0, np.cumsum(least.counts))))
    return density_of(mesh, np.maximum(usual, np.minimum(_turns(graded) / _TURN, 1.0)))


def _enough(source: Iterate, mesh: Mesh, modes: Array, accuracy: float) -> Array:
    """The degree that each segment of one interval needs. A higher one would cost time, and let a singular control
    imitate the arcs beside it so well that nothing fixes their junctions."""
    turn = np.diff(turned(source, mesh.breaks))
    n = np.arange(1, MAX_DEGREE + 2)
    missed = 2 * (turn[:, None] / 4) ** n / _FACTORIALS > accuracy / _SPARE
    needed = 1 + missed.sum(axis=1) + (modes == Mode.SINGULAR).any(axis=1)
    alone = (mesh.knots[:-1] != Knot.INNER) & (mesh.knots[1:] != Knot.INNER) & mesh.divisible
    return np.where(alone, np.maximum(needed, DEGREES[0]), MAX_DEGREE)


def shifted(iterate: Iterate, plan: Plan, free_too: bool = False) -> Mesh | None:
    """The same mesh with its pinned junctions moved as a plan has them; None if the plan changes more than that.

    A junction that moves only a little, beside the spacing of the points there, is freed.
    """
    mesh, (old, collapsed) = iterate.mesh, current_plan(iterate)
    if collapsed or old.outline() != plan.outline():
        return None
    before, after = (np.array([arc.start for arcs in p.controls + p.constraints for arc in arcs]) for p in (old, plan))
    times = mesh.breaks.copy()
    at = np.searchsorted(times, before)
    times[at] = after
    knots = np.flatnonzero((mesh.knots != Knot.INNER) & np.isfinite(times))
    moved = times != mesh.breaks
    if (
        (times[at] != after).any()
        or (moved & (mesh.knots != Knot.PINNED) & ~(mesh.gradual & free_too)).any()
        or (np.diff(times[knots]) < _LEAST_KEPT * np.diff(mesh.breaks[knots])).any()
    ):
        return None
    breaks = np.where(mesh.knots == Knot.INNER, np.interp(mesh.breaks, mesh.breaks[knots], times[knots]), times)
    spacing = np.where((mesh.modes == Mode.FREE).any(axis=1), 0.5 * mesh.widths / mesh.degree**2, np.inf)
    far = np.abs(times - mesh.breaks)[1:-1] > np.minimum(spacing[:-1], spacing[1:])
    return replace(mesh, breaks=breaks).pinning(np.pad(far, 1))


def _serve_constraints(source: Iterate, mesh: Mesh, modes: Array, status: Array, continuous: Array) -> None:
    """Give every active constraint a control to hold it, and leave out the constraints that hold by themselves."""
    needless = needless_bounds(source.samples)
    linear = linear_controls(source.samples)
    old = source.mesh.interval_at((mesh.breaks[:-1] + mesh.breaks[1:]) / 2)
    riding = np.abs(source.residuals.excess[old]).max(axis=1) < _RIDING
    # One control serves all along a segment, so its least room there counts.
    first = np.flatnonzero(mesh.knots[:-1] != Knot.INNER)
    room = np.repeat(np.minimum.reduceat(rooms(source)[old], first), np.diff(first, append=len(mesh)), axis=0)
    for group, before in zip(group_intervals(source.scenario.model, mesh.step), source.samples.groups):
        if not isinstance(flow := group.law, Flow):
            continue
        k, count = group.intervals, len(flow.constraints)
        modes[k] = np.where(linear[before.intervals[0]] & (modes[k] == Mode.FREE), Mode.SINGULAR, modes[k])
        equality, acting = equalities(flow), reach(flow).controls
        inside = modes[k] >= Mode.FREE
        unserved = ~(inside @ acting.T)
        status[k, :count] = np.where(
            unserved & (status[k, :count] == Status.ACTIVE), Status.INEQUALITY, status[k, :count]
        )
        by_priority = np.lexsort((reach(flow).order == 0, ~equality))
        for i in k[((status[k, :count] == Status.ACTIVE) | equality).any(axis=1)]:
            held = by_priority[((status[i, :count] == Status.ACTIVE) | equality)[by_priority]]
            candidates = acting[held] & (modes[i] >= Mode.FREE)
            regular = candidates & continuous
            served = serving(np.where(regular.any(axis=1, keepdims=True), regular, candidates), room[i])
            modes[i, list(served.values())] = Mode.FREE
            if candidates.any(axis=0).sum() < len(held):  # arcs that overlap where one should hand over to the other
                status[i, np.delete(held, list(served))] = Status.INEQUALITY
        resting = unserved & riding[k, :count] & (reach(flow).order > 0) & mesh.divisible[k, None]
        status[k, :count] = np.where(resting, Status.RESTING, status[k, :count])
        if k[0] == 0 and not np.isnan(source.scenario.limits.initial).any():
            # A given start that stays on its bound leaves nothing to choose, and a multiplier there has no limit.
            bound = inside & acting[equality].any(axis=0)
            spare = inside & ~(bound & (bound.sum(axis=1) <= equality.sum())[:, None])
            stays = ~(spare @ acting.T) & riding[k, :count] & (reach(flow).order > 0) & mesh.divisible[k, None]
            status[k, :count] = np.where(np.logical_and.accumulate(stays), Status.IGNORED, status[k, :count])
        status[k, :count] = np.where(needless[before.intervals[0], :count], Status.IGNORED, status[k, :count])


def _without_idle_junctions(mesh: Mesh, walls: int) -> Mesh:
    """A junction at which nothing changes would have nothing to fix its time."""
    active = mesh.status == Status.ACTIVE
    alike = mesh.modes[1:] == mesh.modes[:-1]
    alike[:, alike.shape[1] - walls :] |= active[1:, :walls]  # on a wall, its side is no change
    same = alike.all(axis=1) & (active[1:] == active[:-1]).all(axis=1)
    knots = mesh.knots.copy()
    knots[1:-1][same & (knots[1:-1] == Knot.JUNCTION)] = Knot.INNER
    return replace(mesh, knots=knots)
