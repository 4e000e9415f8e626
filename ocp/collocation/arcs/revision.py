"""Checking a plan against the switching functions and the constraints, and adding, moving or dropping arcs."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np

from ocp.collocation.arcs.plan import (
    LABELS,
    Plan,
    best_response,
    closed_breaks,
    current_plan,
    from_intervals,
    from_samples,
    moved,
    pressures,
    servable,
)
from ocp.collocation.arcs.stuck import lifts, missing_rides, soft_corners
from ocp.collocation.mesh import MANY_JUNCTIONS, Knot, Mode, Status
from ocp.collocation.nlp.iterate import Iterate
from ocp.evidence.arcs import OPPOSITE, joined
from ocp.evidence.linearity import uncrossable_bounds, untouchable_bounds
from ocp.evidence.report import residual_weights
from ocp.model.compiled import Point
from ocp.model.hamiltonian import path_derivatives, reach
from ocp.runtime.arrays import Array, call_rows
from ocp.solution import polynomials
from ocp.solution.result import Arc

_STANDS_OUT = 10.0  # times the local residual: a smaller contradiction may be the mesh's doing
_NEGLIGIBLE = 100.0  # an interval whose error is this many times below the target hides no arc that matters
# Relative distances from a bound: a singular control hits it; a continuous one rests on it; or is near enough to.
_HITS, _RESTS, _NEAR = 1e-7, 1e-6, 1e-3
_PRESSES = 1e-5  # how far beyond its bound the best response of a resting control must lie
_RESOLVED = 1e-4  # noise below which a finer mesh would not change the verdict
_SOUND = 0.05  # a control residual below which a collapse has not spoilt the multipliers
_BESIDE_SWITCH = 3  # sample points
_SHORTEST_ARC, _LONGEST_SQUEEZED = 1e-8, 0.2  # of the horizon, and of the interval that hides it
_SIDE_SHARE = 0.3  # of an imitated impulse, that must lie at one end
_TRIM = 0.3  # from either end of a new bang arc
_ON_CONSTRAINT, _ROUNDING = 1e-5, 1e-12  # relative slacks
_BARRIER_ONLY = 1e-8  # a pressure this small is only the barrier's
_CARRIES = 1e-3  # of the mean multiplier
# A multiplier is spread if it has this share of its mean over this much of the interval.
_SPREAD, _SPREAD_OVER = 0.2, 0.75
_LASTING = 0.03  # of the horizon: a stretch that is more than a touch, and a stride that a junction may always take
_TOWARDS_KNOT = 0.45  # of the way, so that two junctions that approach each other cannot cross


def revise(iterate: Iterate, accuracy: float, bold: bool) -> Plan | None:
    """A better plan, if arcs have collapsed or the switching functions or constraints contradict the present one.

    Unless `bold`, it leaves alone what a finer mesh might cure.
    """
    plan, collapsed = current_plan(iterate)
    residuals = iterate.residuals
    # A contradiction counts only if it stands out from the discretisation's own error.
    local = np.maximum(residuals.state, residuals.costate)
    noise = np.maximum(
        _STANDS_OUT * np.maximum(local, np.maximum(np.roll(local, 1), np.roll(local, -1))),
        accuracy / residual_weights(iterate.samples),
    )
    stuck, lifted = lifts(iterate, plan, noise)
    # A collapse can spoil the multipliers. Among many arcs it comes in most rounds, and the others must not wait.
    if collapsed and not (iterate.mesh.junctions.sum() > MANY_JUNCTIONS and residuals.control.max() < _SOUND):
        return plan.moving(stuck, lifted)
    closed, gone = closed_breaks(iterate)
    noise[gone] = np.inf
    rides, stuck_breaks = list(missing_rides(iterate, noise)), np.isin(closed, stuck)
    controls, constraints = list(plan.controls), list(plan.constraints)
    for j, continuous in enumerate(plan.continuous):
        left = _beside(iterate, stuck_breaks, [ride.at for ride in rides if ride.control == j])
        revised = _revise_control(iterate, j, noise[:, None], left, continuous, accuracy / _NEGLIGIBLE, bold)
        controls[j] = revised or controls[j]
    for j in range(len(constraints)):
        left = _beside(iterate, stuck_breaks, [ride.at for ride in rides if ride.constraint == j])
        constraints[j] = _revise_constraint(iterate, j, noise[:, None], left) or constraints[j]
    for _, j, c, start, end in rides:
        controls[j] = _overlaid(controls[j], Arc("interior", start, end))
        constraints[c] = _overlaid(constraints[c], Arc("active", start, end))
    if controls == plan.controls and constraints == plan.constraints and not (collapsed or len(stuck)):
        return None
    plan = Plan(controls, constraints, plan.continuous).moving(iterate.mesh.breaks, closed).moving(stuck, lifted)
    return plan.aligned(iterate.mesh.span)


def _beside(iterate: Iterate, breaks: Array, more: list[int]) -> Array:
    """The samples next to junctions that are about to be moved. What reaches those is left for the move to mend."""
    breaks, points = breaks | np.isin(np.arange(len(breaks)), more), np.zeros(iterate.samples.t.shape, dtype=bool)
    points[breaks[:-1], 0] = points[breaks[1:], -1] = True
    return points


def _reaching(chosen: Array, points: Array) -> Array:
    """The runs of chosen samples that reach one of these points."""
    return _adopt(np.zeros_like(chosen), chosen, points)


def _adopt(labels: Array, wanted: Array, significant: Array) -> Array:
    """Change the labels over each run of disagreement that is significant somewhere."""
    differs = (labels != wanted).ravel()
    run = np.cumsum(np.diff(differs, prepend=False))
    return np.where((np.isin(run, run[differs & significant.ravel()]) & differs).reshape(labels.shape), wanted, labels)


def _revise_control(
    iterate: Iterate, j: int, noise: Array, left: Array, continuous: bool, worth: float, bold: bool
) -> list[Arc] | None:
    mesh, samples, limits = iterate.mesh, iterate.samples, iterate.scenario.limits
    mode, switching = mesh.modes[:, j, None], iterate.residuals.switching[:, :, j]
    values = polynomials.at_nodes(iterate.trajectory.controls, samples.s)[:, :, j]
    beyond = (
        np.maximum(limits.control_lower[j] - values, values - limits.control_upper[j])
        / iterate.trajectory.scales.controls[j]
    )
    chosen, live = (
        (mode == Mode.FREE) | (mode == Mode.SINGULAR),
        (samples.free[:, j] & mesh.divisible)[:, None] & np.isfinite(noise),
    )
    pull = np.select([mode == Mode.LOWER, mode == Mode.UPPER], [switching, -switching], -np.inf)
    labels = np.repeat(LABELS[mode], len(samples.s), axis=1)
    if continuous:
        wanted, margin = best_response(iterate, j)
        differs = live & (wanted != labels)
        resting = (beyond > -_RESTS) @ samples.weights > 0.5
        significant = differs & np.where(
            chosen, ((margin > noise) & (beyond > -_NEAR)) | (resting[:, None] & (margin > _PRESSES)), pull > noise
        )
        # A pinned junction moves to where the best response meets the bound, if both sides agree on the direction.
        i = np.flatnonzero(
            (mesh.knots[1:-1] == Knot.PINNED) & (mode[1:, 0] != mode[:-1, 0]) & (differs[:-1, -1] != differs[1:, 0])
        )
        significant[i, -1], significant[i + 1, 0] = differs[i, -1], differs[i + 1, 0]
        return (
            from_samples(iterate, _adopt(labels, np.where(live, wanted, labels), significant), margin)
            if significant.any()
            else None
        )

    pull = np.where(_reaching(pull > 0, left), 0.0, pull)
    hits, pulled = live & chosen & (beyond > -_HITS), live & (pull > noise)
    squeezed = _squeezed_arcs(iterate, j, (iterate.errors > worth) & live[:, 0] & ~hits.any(axis=1))
    if not (hits.any() or pulled.any() or squeezed):
        return None
    curved = iterate.scenario.model.sense * samples.terms.H_uu[:, :, j] < 0
    opposite = np.where(mode == Mode.LOWER, "upper", "lower")
    wanted = np.where(np.isfinite(limits.control_upper[j] - limits.control_lower[j]) & ~curved, opposite, "singular")
    # A wrong sign in the middle of a bang arc calls for the other bound. One that reaches the arc's free end says that
    # the switch there hides a singular arc, and more switches would only chatter.
    wrong = live & (pull > 0)
    at_switch = np.zeros_like(wrong)
    # Unless another control changes there too, whose junction this one may only have to part from.
    alone = (mesh.modes[1:] != mesh.modes[:-1]).sum(axis=1) == 1
    switch = np.flatnonzero(mesh.junctions[1:-1] & (mode[1:, 0] != mode[:-1, 0]) & alone)
    at_switch[switch, -_BESIDE_SWITCH:] = at_switch[switch + 1, :_BESIDE_SWITCH] = True
    wanted = np.where(_reaching(wrong, at_switch), "singular", wanted)
    changed = _adopt(labels, np.where(wrong, wanted, labels), pulled)
    nearest = np.where(values - limits.control_lower[j] < limits.control_upper[j] - values, "lower", "upper")
    for k in np.flatnonzero(hits.any(axis=1)):
        # A polynomial that imitates a missing bang arc rings, so its hits are taken as one block, from an end if near.
        for side, order in ((0, slice(None)), (1, slice(None, None, -1))):
            points = np.flatnonzero(hits[k, order])
            kind = nearest[k, order][points[0]]
            same = points[(nearest[k, order][points] == kind) & (points < 2 * len(samples.s) // 3)]
            neighbour = (
                changed[k + 1, 0] if side and k + 1 < len(mesh) else changed[k - 1, -1] if k and not side else ""
            )
            if points[0] < len(samples.s) // 3 and (mesh.knots[k + side] != Knot.INNER or neighbour == kind):
                changed[k, order][: max(same[-1] + 1, 2)] = kind
        points = np.flatnonzero(hits[k])
        if (changed[k] == labels[k]).all() and (bold or noise[k, 0] < _RESOLVED or len(points) > len(samples.s) // 3):
            changed[k, points[0] : points[nearest[k, points] == nearest[k, points[0]]][-1] + 1] = nearest[k, points[0]]
    arcs = _narrowed(
        from_samples(iterate, changed, np.where(chosen, beyond, pull)), from_intervals(mesh, LABELS[mode[:, 0]])
    )
    return reduce(_overlaid, squeezed, arcs)


def _squeezed_arcs(iterate: Iterate, j: int, suspect: Array) -> list[Arc]:
    """Bang arcs too short for the survey, at the fixed ends of singular ones, in the `suspect` intervals.

    The singular polynomial imitates such an arc by an impulse, whose Legendre coefficients grow with the degree
    instead of falling. They give its side, its sign and its size.
    """
    mesh, limits = iterate.mesh, iterate.scenario.limits
    fixed = (mesh.knots == Knot.STEP) | (mesh.knots == Knot.CORNER)
    arcs = []
    for k in np.flatnonzero(
        (mesh.modes[:, j] == Mode.SINGULAR) & (fixed[:-1] | fixed[1:]) & (mesh.degree > 6) & mesh.divisible & suspect
    ):
        series, top = iterate.trajectory.controls[k, :, j], mesh.degree[k] - 3
        if abs(series[top]) < max(
            0.5 * abs(series[top - 2]),
            1e-6 * iterate.trajectory.scales.controls[j] / residual_weights(iterate.samples)[k],
        ):
            continue
        even, odd = (series[d] / (2 * d + 1) * mesh.widths[k] for d in sorted((top, top - 1), key=lambda d: d % 2))
        for side, mass in ((0, (even - odd) / 2), (1, (even + odd) / 2)):
            kind, bound = ("upper", limits.control_upper[j]) if mass > 0 else ("lower", limits.control_lower[j])
            length = min(abs(mass / (bound - series[0])), _LONGEST_SQUEEZED * mesh.widths[k])
            if (
                fixed[k + side]
                and length > _SHORTEST_ARC * mesh.span
                and abs(mass) > _SIDE_SHARE * max(abs(even), abs(odd))
            ):
                start = mesh.breaks[k + side] - side * length
                arcs.append(Arc(kind, start, mesh.breaks[k + 1] if side else start + length))  # type: ignore[arg-type]
    return arcs


def _overlaid(arcs: list[Arc], new: Arc) -> list[Arc]:
    before = [replace(arc, end=min(arc.end, new.start)) for arc in arcs]
    return joined([*before, new, *(replace(arc, start=max(arc.start, new.end)) for arc in arcs)])


def _narrowed(arcs: list[Arc], old: list[Arc]) -> list[Arc]:
    """A bang arc put into another changes the switching function, so it starts as only part of the offending
    stretch."""
    edges = {arc.start for arc in old} | {old[-1].end}
    arcs = list(arcs)
    for i, arc in enumerate(arcs):
        if arc.kind not in OPPOSITE or not any(
            a.kind == OPPOSITE[arc.kind] and a.start <= arc.start and arc.end <= a.end for a in old
        ):
            continue
        trim = _TRIM * (arc.end - arc.start)
        if arc.start not in edges:
            arcs[i - 1], arcs[i] = replace(arcs[i - 1], end=arc.start + trim), replace(arcs[i], start=arc.start + trim)
        if arc.end not in edges:
            arcs[i], arcs[i + 1] = replace(arcs[i], end=arc.end - trim), replace(arcs[i + 1], start=arc.end - trim)
    return arcs


def _revise_constraint(iterate: Iterate, j: int, noise: Array, left: Array) -> list[Arc] | None:
    """Release a constraint where its multiplier has the wrong sign, and hold it where it presses at several points."""
    mesh, samples = iterate.mesh, iterate.samples
    active, excess = mesh.status[:, j] == Status.ACTIVE, iterate.residuals.excess[:, :, j]
    masses = iterate.trajectory.path_multipliers[:, 0, j]
    pins, places, sure = _pinned_junctions(iterate, j)
    if not (masses.any() or len(pins)):
        return None
    total, inequality = np.abs(masses).sum(), np.ones(len(mesh), dtype=bool)
    # A mixed constraint's multiplier is a smooth density. A state constraint's has spikes, so only its mean is trusted.
    density = samples.multipliers[:, :, j].copy()
    for flow, group in samples.flow_groups():
        if j < len(flow.constraints) and reach(flow).order[j]:
            density[group.intervals] = masses[group.intervals, None]
        inequality[group.intervals] = j < len(flow.constraints) and not flow.constraints[j].equality
    holding = iterate.residuals.holding[:, :, j].copy()
    holding[:, [1, -2]] = np.maximum(holding[:, [1, -2]], holding[:, [0, -1]])  # so that an instant has some length
    negative = active[:, None] & ((density < 0) | (holding > 0))
    significant = (density < -np.maximum(_RESOLVED, noise) * total / max(active.sum(), 1)) | (
        holding > np.maximum(_RESOLVED, noise)
    )
    released = _reaching(negative, significant)
    near = (
        (excess > -_ON_CONSTRAINT)
        & (mesh.status[:, j, None] == Status.INEQUALITY)
        & (masses > _CARRIES * total / len(mesh))[:, None]
        & (pressures(iterate)[:, j, None] > _BARRIER_ONLY)
    )
    usable = servable(iterate, (mesh.modes == Mode.FREE) | (mesh.modes == Mode.SINGULAR))[:, j] & mesh.divisible
    beside = np.append(active[1:], False) | np.append(False, active[:-1])
    # On a short interval everything is near, so the multiplier must be spread over it too, as it is not at a touch.
    spread = (samples.multipliers[:, 1:-1, j] > _SPREAD * masses[:, None]) @ samples.weights[1:-1] > _SPREAD_OVER
    added = near & (~beside & spread)[:, None]
    # A second-order constraint can be active with no multiplier at all between its ends.
    level = (excess > -_ON_CONSTRAINT).all(axis=1) & (mesh.status[:, j] == Status.INEQUALITY) & ~beside
    added[level] |= mesh.widths[level].sum() > _LASTING * mesh.span
    added &= (usable & inequality & ~(uncrossable_bounds(samples) | untouchable_bounds(samples))[:, j])[:, None]
    # What reaches a pinned junction is for its Newton step to mend.
    unsure, at_pins = np.zeros_like(left), left.copy()
    unsure[pins[~sure] - 1, -2] = unsure[pins[~sure], 1] = True
    at_pins[pins[sure] - 1] = at_pins[pins[sure]] = True
    changes = released | added | _reaching(~active[:, None] & (excess > -_ROUNDING), unsure)
    changes &= ~_reaching(changes, at_pins)
    if not (changes.any() or len(pins)):
        return None
    labels = np.where(active[:, None] ^ changes, "active", "interior")
    return moved(from_samples(iterate, labels, np.zeros(labels.shape)), mesh.breaks[pins], places)


def _pinned_junctions(iterate: Iterate, j: int) -> tuple[Array, Array, Array]:
    """A constraint's pinned breaks; their times after a step to where the free arc meets it smoothly; and whether that
    step is Newton's own, or had to be turned or cut short."""
    mesh, samples = iterate.mesh, iterate.samples
    active, times = mesh.status[:, j] == Status.ACTIVE, mesh.breaks.copy()
    pinned = np.flatnonzero(mesh.pinned[1:-1] & (active[1:] != active[:-1])) + 1
    passable = soft_corners(iterate)[0] if len(pinned) else pinned
    knots, sure = mesh.breaks[np.setdiff1d(np.flatnonzero(mesh.knots != Knot.INNER), passable)], []
    for b in pinned:
        k, points, outward = (b, [0, 1], 1) if active[b - 1] else (b - 1, [-1, -2], -1)
        step, t = iterate.scenario.model.steps[mesh.step[k]], samples.t[k, points]
        v, order = iterate.trajectory.variables[step.variables], int(reach(step.flow).order[j])
        near = Point(t=t, x=samples.states[k, points], u=samples.controls[k, points], v=v, p=iterate.scenario.p)
        value = call_rows(path_derivatives(step.flow, order), 2, *near)[0][:, j]
        newton = np.nan_to_num(-value[0] * (t[1] - t[0]) / (value[1] - value[0]))
        # The arc on the constraint must grow if the free one overshoots, and else shrink.
        direction = outward ** (order + 1) * np.sign(value[0])
        earlier, _, later = knots[np.searchsorted(knots, times[b]) + np.array([-1, 0, 1])] - times[b]
        stride = max(mesh.widths[k], _LASTING * mesh.span)
        move = direction * (abs(newton) if newton * direction >= 0 else min(abs(newton), mesh.widths[k]))
        move = np.clip(move, max(_TOWARDS_KNOT * earlier, -stride), min(_TOWARDS_KNOT * later, stride))
        times[b] += move
        sure.append(move == newton)
    return pinned, times[pinned], np.array(sure, dtype=bool)
