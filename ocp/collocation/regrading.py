"""The next graded mesh: narrow intervals where a control or constraint changes its behaviour, and polynomials between.

An interval of degree 4 is *rough*: its controls are straight lines, which cannot ring. A higher degree is *smooth*.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp.collocation.arcs.plan import pressures, rooms
from ocp.collocation.arcs.reading import at_bounds
from ocp.collocation.mesh import Knot, Mesh, Mode, Status, serving, split
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.refinement import degrees_and_pieces, merged
from ocp.collocation.sides import steps_among_walls, with_crossings
from ocp.collocation.switches import HOLDS, decided, with_decided
from ocp.evidence.linearity import linear_controls, needless_bounds, uncrossable_bounds
from ocp.model.compiled import equalities, wall_count
from ocp.model.hamiltonian import reach
from ocp.runtime.arrays import Array

_ROUGH, _HIGHEST = 4, 8  # degrees
_FIRST_PIECES, _MOST_PIECES = 3, 8  # of a survey's interval, whose error is mostly that of its degree; and later
_JUMP, _WINDOW = 0.02, 0.08  # of its scale, for a control to count as jumping; and of the interval, left around that
_ON_BOUND = 1e-6  # of a control's scale
_HALVING = 16.0  # the fall of a line's error when its interval is halved
_QUIET = 2e-3  # of the target: two such intervals may be one
_LEAP = 0.15  # of their sum: neighbours that differ by more may have a pole of the control near them
_PRESSURE, _NEAR, _ALONG = 1e-9, 1e-4, 1e-8  # a multiplier's relative worth; the slacks of a touch, and of a ride
_HELD = 1e-6  # how much a constraint may hold a path that should leave it
_ROUNDING = 1e-9  # of a switching function
_INSTANT = 2e-4  # of the horizon
_RINGING = 1e-2  # of the costates
_OVERSHOOT = 2e-7  # a relative violation


class _Behaviour(NamedTuple):
    """Each is indexed [interval, control] or [interval, constraint]."""

    sides: Array  # ±1 where the control is at the bound that its switching function asks for
    inside: Array  # the control is off its bounds
    curved: Array  # H is strictly concave in it
    binding: Array  # the constraint
    changing: Array  # for controls and then constraints: it changes its behaviour within the interval
    unsteady: Array  # or next to it


def regraded(iterate: Iterate, ratio: Array, degree: int | None, deciding: bool) -> Mesh:
    """`ratio` is each interval's shortfall, and `degree` one that the user has fixed. If `deciding`, plain arcs are
    fixed and plain switches become junctions.

    A polynomial may ring where the objective is flat. So a line comes first, and stays if halving it will do.
    """
    mesh, found = iterate.mesh, _behaviour(iterate)
    walls = wall_count(iterate.scenario.model)
    settled = decided(iterate, _plain_arcs(iterate, found) * (deciding and not (walls or degree)))
    placed = (mesh.knots[:-1] == Knot.JUNCTION) | (mesh.knots[1:] == Knot.JUNCTION)
    ratio = np.where(settled.switching() & ~placed, np.minimum(ratio, 1.0), ratio)  # a junction will mend those
    # A mesh of arcs has its junctions at breaks, so all of it is smooth.
    failing, was_smooth = ratio > 1, (mesh.degree > _ROUGH) | mesh.exact
    unsteady = found.unsteady.any(axis=1)
    rough = found.changing.any(axis=1) | (unsteady & found.inside.any(axis=1) & ~was_smooth)
    halved = failing & ~rough & (mesh.degree == _ROUGH) & (ratio < _HALVING)
    leaving = (found.changing[:, : found.inside.shape[1]] & ~found.inside).any(axis=1)
    untried = (mesh.degree < _ROUGH) & (found.inside & ~found.curved).any(axis=1)
    smooth = mesh.divisible & np.where(failing, ~rough & ~halved & ~untried, was_smooth & ~leaving)

    raised, pieces = degrees_and_pieces(iterate, mesh, ratio, (_ROUGH + 1, _HIGHEST))
    degrees = np.where(smooth, np.where(was_smooth, np.maximum(raised, _ROUGH + 1), _ROUGH + 1), _ROUGH)
    cuts = np.clip(np.ceil(np.sqrt(10 * ratio)), 3, np.where(mesh.degree < _ROUGH, _FIRST_PIECES, _MOST_PIECES))
    pieces = np.select([rough & failing, halved, was_smooth], [cuts, 2, pieces], 1).astype(int)

    modes, status = _modes(iterate, found, smooth)
    mesh = with_crossings(mesh, found.binding[:, :walls], steps_among_walls(iterate))
    mesh = replace(
        mesh,
        degree=np.where(mesh.divisible, degree or degrees, mesh.degree),
        modes=modes,
        status=status,
        exact=False,
        enclosed=found.inside,
    )
    jumps = np.where(rough & failing & ~was_smooth, _jumps(iterate, found), np.nan)
    finer, parent = split(mesh, np.where(np.isnan(jumps), pieces, 3))
    finer = _around(finer, parent, mesh, jumps)
    quiet = (ratio < _QUIET) & np.isin(modes, (Mode.SINGULAR, Mode.FREE), invert=True).all(axis=1) & ~unsteady
    finer = _without_slivers(merged(finer, (quiet & (iterate.mesh.degree == _ROUGH))[parent]))
    return with_decided(finer, iterate, settled)


def _plain_arcs(iterate: Iterate, found: _Behaviour) -> Array:
    """[interval, control]: the kind of arc of a linear control, where that is beyond doubt; or else 0."""
    mesh, count = iterate.mesh, iterate.mesh.modes.shape[1]
    holding = found.inside & (found.inside.sum(axis=1, keepdims=True) == 1) & ~found.changing.any(axis=1, keepdims=True)
    holding &= ((found.binding.sum(axis=1) == 1) & (iterate.residuals.holding.max(axis=(1, 2), initial=0.0) < _HELD))[
        :, None
    ]
    ends = np.abs(iterate.residuals.excess[:, [0, -1]]).max(axis=1)
    holding &= ~(found.binding & _pure(iterate) & (ends > _HELD)).any(axis=1, keepdims=True)
    held = found.binding @ np.arange(found.binding.shape[1])
    for flow, group in iterate.samples.flow_groups():
        k = group.intervals[holding[group.intervals].any(axis=1)]
        order, acting = (part[held[k]] for part in reach(flow))
        holding[k] &= acting & ((order <= 1) & ~equalities(flow)[held[k]])[:, None]
    # Near a state's bound the costates are not unique, and only a control that is free to leave keeps them in order.
    near = _pure(iterate) & (iterate.residuals.excess.max(axis=1) > -_NEAR) & ~needless_bounds(iterate.samples)
    trusted = ~(found.binding | found.changing[:, count:] | near).any(axis=1) | holding.any(axis=1)
    kinds = np.where(holding, HOLDS + held[:, None], found.sides)
    return kinds * (linear_controls(iterate.samples) & (trusted & mesh.divisible)[:, None])


def _jumps(iterate: Iterate, found: _Behaviour) -> Array:
    """The share of each interval after which a control would jump from the value before it to that after it, to have
    the same mean. NaN where none does."""
    controls, scales = iterate.samples.controls, iterate.trajectory.scales.controls
    before, after = np.roll(controls[:, -1], 1, axis=0), np.roll(controls[:, 0], -1, axis=0)
    shares = (iterate.trajectory.controls[:, 0] - after) / (before - after)
    sizes = np.where(found.inside & (shares > 0) & (shares < 1) & ~found.curved, np.abs(before - after) / scales, 0.0)
    inner = (iterate.mesh.knots[:-1] == Knot.INNER) & (iterate.mesh.knots[1:] == Knot.INNER)
    inner &= ~(found.unsteady[:, len(scales) :] & _pure(iterate)).any(axis=1)  # there the neighbours make up for it
    largest = np.take_along_axis(shares, sizes.argmax(axis=1)[:, None], axis=1)[:, 0] if scales.size else np.nan
    return np.where(inner & (sizes.max(axis=1, initial=0.0) > _JUMP), largest, np.nan)


def _around(finer: Mesh, parent: Array, mesh: Mesh, jumps: Array) -> Mesh:
    """With the middle one of three pieces made narrow, and put around the jump."""
    k = np.flatnonzero(~np.isnan(jumps) & mesh.divisible)
    middle, breaks = np.searchsorted(parent, k) + 1, finer.breaks.copy()
    centre = np.clip(jumps[k], _WINDOW, 1 - _WINDOW)
    for side in (0, 1):
        breaks[middle + side] = mesh.breaks[k] + mesh.widths[k] * (centre + _WINDOW * (side - 0.5))
    return replace(finer, breaks=breaks)


def _without_slivers(mesh: Mesh) -> Mesh:
    """Without the intervals of arcs that have collapsed. Each gives up one of its breaks, if that is an inner one."""
    inner, slivers = mesh.knots == Knot.INNER, ~mesh.divisible & np.isfinite(mesh.widths)
    dropped = np.zeros(len(inner), dtype=bool)
    for k in np.flatnonzero(slivers).tolist():
        spare = [b for b in (k, k + 1) if inner[b] and not dropped[b]]
        dropped[spare[:1]], slivers[k] = True, bool(spare)
    return mesh.select(np.flatnonzero(~slivers), mesh.breaks[~dropped], mesh.knots[~dropped])


def _behaviour(iterate: Iterate) -> _Behaviour:
    samples, mesh, count = iterate.samples, iterate.mesh, iterate.mesh.modes.shape[1]
    lower, upper = (at & samples.free[:, None] for at in at_bounds(iterate, samples.controls))
    sides = np.asarray(upper.all(axis=1) * 1 - lower.all(axis=1))
    # A control that rests on a bound against its switching function has a switch to come.
    leaving = (sides[:, None] * iterate.residuals.switching < -_ROUNDING).any(axis=1)
    binding, partly = _constraints(iterate)
    touching = (lower | upper).any(axis=1) | _held_back(iterate)
    kinds, changing = (
        np.hstack([sides, binding]),
        np.hstack([leaving | (touching & (sides == 0)), partly]),
    )

    inside, means = (sides == 0) & samples.free, iterate.trajectory.controls[:, 0]
    curved = np.asarray((iterate.scenario.model.sense * samples.terms.H_uu[:, 1:-1] < 0).all(axis=1))
    differs = (kinds[1:] != kinds[:-1]) | changing[1:] | changing[:-1]
    sums = np.maximum(np.abs(means[1:] + means[:-1]), np.median(np.abs(means), axis=0) / _LEAP)
    differs[:, :count] |= curved[1:] & (np.abs(np.diff(means, axis=0)) > _LEAP * sums)
    # At a corner a change may come at once, but a singular control is apt to need brief arcs at its bounds.
    singular, fixed = inside & ~curved, np.isin(mesh.knots[1:-1], (Knot.CORNER, Knot.STEP))
    # Not so one that holds a constraint on both sides, nor any where an endless tail begins.
    held = inside.sum(axis=1) <= binding.sum(axis=1)
    plain = (held[1:] & held[:-1] & ~differs.any(axis=1)) | np.isinf(mesh.widths[1:])
    differs[fixed] = False
    differs[fixed, :count] = ((singular[1:] | singular[:-1]) & ~plain[:, None])[fixed]
    unsteady = changing | np.pad(differs, ((0, 1), (0, 0))) | np.pad(differs, ((1, 0), (0, 0)))
    return _Behaviour(sides * ~leaving, inside, curved, binding, changing, unsteady)


def _held_back(iterate: Iterate) -> Array:
    """[interval, control]: one of its values in the program is on a bound, although the curve need not be."""
    unknowns, limits = iterate.transcription.unknowns, iterate.scenario.limits
    values, j = iterate.outcome.w[unknowns.values], unknowns.value_control
    room = (
        np.minimum(values - limits.control_lower[j], limits.control_upper[j] - values)
        / iterate.trajectory.scales.controls[j]
    )
    held = np.zeros(iterate.mesh.modes.shape, dtype=bool)
    held[unknowns.value_interval[room < _ON_BOUND], j[room < _ON_BOUND]] = True
    return held & iterate.samples.free & (unknowns.counts > 2) & iterate.mesh.enclosed


def _constraints(iterate: Iterate) -> tuple[Array, Array]:
    """[interval, constraint]: whether it binds, and whether only for a part of the interval."""
    samples, excess, mesh = iterate.samples, iterate.residuals.excess, iterate.mesh
    worth = pressures(iterate) * (mesh.span / samples.widths)[:, None]
    nearest, farthest = np.abs(excess).min(axis=1), np.abs(excess).max(axis=1)
    averaged = mesh.status == Status.AVERAGED
    binding = (worth > np.maximum(_PRESSURE, nearest)) & ~uncrossable_bounds(samples)
    binding &= (nearest < _NEAR) | (averaged & (excess.max(axis=1) > 0))
    # Under steps of a control the multiplier comes and goes, although the path keeps as near.
    binding[1:-1] |= binding[:-2] & binding[2:] & (nearest[1:-1] < 3 * np.maximum(farthest[:-2], farthest[2:]))
    served = (mesh.degree > _ROUGH)[:, None]
    allowed = np.where(served, np.clip(10 * excess.max(axis=1), _ALONG, _NEAR), _NEAR)
    # A polynomial that overshoots at either end of a ride has the junction within it.
    inner = np.pad(binding[:-2] & binding[2:], ((1, 1), (0, 0)), "edge") if len(mesh) > 2 else binding
    overshot = served & ~inner & (excess.max(axis=1) > _OVERSHOOT)
    masses = samples.multipliers[:, 1:-1]
    released = (mesh.status == Status.ACTIVE) & ~_pure(iterate) & (masses.min(axis=1) < -_HELD * masses.max(axis=1))
    return binding, binding & ~averaged & ((farthest > allowed) | overshot | released)


def _pure(iterate: Iterate) -> Array:
    """[interval, constraint]: whether no control occurs in it."""
    pure = np.zeros(iterate.mesh.status.shape, dtype=bool)
    for flow, group in iterate.samples.flow_groups():
        pure[group.intervals, : len(flow.constraints)] = reach(flow).order > 0
    return pure


def _touches(iterate: Iterate, found: _Behaviour) -> Array:
    """[interval, constraint]: where a state meets it for an instant, and cannot get far past it between breaks."""
    mesh, excess = iterate.mesh, iterate.residuals.excess
    brief = (mesh.widths < _INSTANT * mesh.span) & mesh.divisible
    brief &= (found.curved | ~iterate.samples.free).all(axis=1)  # a linear control would make use of the gap
    ringing = np.pad(iterate.residuals.holding.max(axis=1) > _RINGING, ((1, 1), (0, 0)))
    touches = ringing[:-2] | ringing[1:-1] | ringing[2:] | (mesh.status == Status.TOUCHED)
    touches &= _pure(iterate) & brief[:, None] & (np.ptp(excess, axis=1) < _HELD)
    touches[:, : wall_count(iterate.scenario.model)] = False
    return touches


def _modes(iterate: Iterate, found: _Behaviour, smooth: Array) -> tuple[Array, Array]:
    """The controls' modes and the constraints' statuses for the next mesh."""
    mesh, pure, count = iterate.mesh, _pure(iterate), iterate.mesh.modes.shape[1]
    steady = ~found.unsteady | smooth[:, None]
    modes = np.where(found.inside | found.changing[:, :count], Mode.SINGULAR, Mode.CONSTANT)
    # Where a state rests on a constraint its costate is not unique, and constant controls would let it wander.
    resting = (found.binding & pure).any(axis=1, keepdims=True) & ~found.inside.any(axis=1, keepdims=True)
    modes = np.where(resting, np.where(steady.all(axis=1, keepdims=True), Mode.FREE, Mode.SINGULAR), modes)
    # Where it arrives or leaves it has a corner. Under a line it would dip between the points.
    modes[(pure & ~steady[:, count:]).any(axis=1, keepdims=True) & ~found.curved] = Mode.CONSTANT
    # A line that has to keep a state on a constraint gets its multiplier in lumps, which make the costates ring.
    near = smooth | (pure & (found.binding | ~steady[:, count:])).any(axis=1)
    modes[found.curved & found.inside & near[:, None]] = Mode.FREE
    chosen = (mesh.modes != Mode.HELD) & iterate.samples.free & mesh.divisible[:, None]
    modes = np.where(chosen, modes, mesh.modes)

    status = np.where(mesh.divisible[:, None], Status.STRAIGHTENED, np.full(mesh.status.shape, Status.INEQUALITY))
    # Where a mixed constraint plainly binds, it is an equality. Under a barrier its control would ring.
    firm = found.binding & ~found.unsteady[:, count:] & ~pure
    firm[:, : wall_count(iterate.scenario.model)] = False
    able, room = found.inside & steady[:, :count], rooms(iterate)
    for flow, group in iterate.samples.flow_groups():
        k, acting, equality = group.intervals, reach(flow).controls, equalities(flow)
        # An equality that no control serves holds at both ends, so its controls need a value at each.
        modes[k] = np.where(
            chosen[k] & (equality @ acting) & (modes[k] == Mode.CONSTANT) & ~smooth[k, None], Mode.SINGULAR, modes[k]
        )
        held = ((found.binding & steady[:, count:])[k, : len(acting)] | equality) & mesh.divisible[k, None]
        for i, row in zip(k[held.any(axis=1)].tolist(), held[held.any(axis=1)]):
            servers = acting[row] & able[i]
            servers |= acting[row] & chosen[i] & (smooth[i] & equality[row] & ~servers.any(axis=1))[:, None]  # a vertex
            regular = servers & found.curved[i]
            served = serving(np.where(regular.any(axis=1, keepdims=True), regular, servers), room[i])
            modes[i, list(served.values())] = Mode.FREE
            status[i, np.flatnonzero(row)[servers.any(axis=1)]] = Status.INEQUALITY
            own = np.flatnonzero(row)[list(served)]
            status[i, own[firm[i, own]]] = Status.ACTIVE
    status[_touches(iterate, found)] = Status.TOUCHED
    status[needless_bounds(iterate.samples)] = Status.IGNORED
    return modes, status
