"""Finding the arcs: reading them from a survey, checking them against the switching functions, and meshing them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp.arrays import Array, call_rows
from ocp.collocation.iterate import Iterate
from ocp.collocation.mesh import Density, Knot, Mesh, Mode, Status, lay_out, serving, step_times
from ocp.evidence.arcs import OPPOSITE, control_labels, joined, runs, sharpen
from ocp.evidence.linearity import linear_controls, uncrossable_bounds
from ocp.evidence.report import felt
from ocp.evidence.samples import group_intervals
from ocp.model.compiled import Flow
from ocp.model.hamiltonian import UNREACHED, path_derivatives, reach
from ocp.solution import polynomials
from ocp.solution.result import Arc

_MODES = {
    "lower": Mode.LOWER,
    "upper": Mode.UPPER,
    "interior": Mode.FREE,
    "singular": Mode.SINGULAR,
    "fixed": Mode.HELD,
}
_LABELS = np.array(["fixed", "lower", "upper", "interior", "singular", "interior"])  # by Mode


@dataclass(frozen=True, eq=False)
class Plan:
    """Arcs that cover the horizon: for each control, and ("active" or "interior") for each path constraint."""

    controls: list[list[Arc]]
    constraints: list[list[Arc]]
    continuous: Array  # for each control

    def outline(self) -> tuple[tuple[str, ...], ...]:
        return tuple(tuple(arc.kind for arc in arcs) for arcs in self.controls + self.constraints)


def read_survey(survey: Iterate) -> Plan:
    """The arcs that a solve with one control value an interval suggests."""
    samples, limits, mesh = survey.samples, survey.scenario.limits, survey.mesh
    active = _pressed(survey)
    # IPOPT stops a little inside a bound. There the distance to it is small beside the force on it.
    mean, scale = survey.trajectory.controls[:, 0], survey.trajectory.scales.controls
    force = np.einsum("kqj,q->kj", survey.residuals.switching, samples.weights)
    at_lower = (mean - limits.control_lower) / scale < np.clip(-force, 1e-7, 1e-3)
    at_upper = (limits.control_upper - mean) / scale < np.clip(force, 1e-7, 1e-3)
    active &= _servable(survey, ~(at_lower | at_upper) & samples.free)
    labels = control_labels(samples, at_lower, at_upper, active)
    concave, convex = _curvature(survey, ~(at_lower | at_upper))
    labels = np.where(convex & (labels == "interior") & ~active.any(axis=1, keepdims=True), "singular", labels)

    controls = []
    for j in range(len(scale)):
        if concave[j]:
            wanted, margin = _best_response(survey, j)
            # The Newton step only places junctions. Away from them it may overshoot, and the survey knows better.
            settled = np.append(labels[1:, j] == labels[:-1, j], True) & np.append(
                True, labels[1:, j] == labels[:-1, j]
            )
            told = active.any(axis=1) | ~samples.free[:, j] | settled
            controls.append(_from_samples(survey, np.where(told[:, None], labels[:, j, None], wanted), margin))
        else:
            controls.append(sharpen(samples, j, labels[:, j]))
    constraints = [_from_intervals(mesh, np.where(column, "active", "interior")) for column in active.T]
    return Plan(controls, constraints, concave)


def _curvature(iterate: Iterate, inside: Array) -> tuple[Array, Array]:
    """For each control: whether H is strictly concave in it wherever it matters, and whether it is nowhere concave."""
    samples = iterate.samples
    bend = -iterate.scenario.model.sense * samples.terms.H_uu[:, 1:-1]
    free = samples.free[:, None, :]
    curved = ((bend > 0) & free).any(axis=(0, 1))
    flat_inside = ((bend <= 0) & free & inside[:, None, :]).any(axis=(0, 1))
    return curved & ~flat_inside & ~((bend < 0) & free).any(axis=(0, 1)), ~curved


def _best_response(iterate: Iterate, j: int) -> tuple[Array, Array]:
    """Where one Newton step on H would take a control, as labels and as the relative distance beyond its bounds."""
    samples, limits, sense = iterate.samples, iterate.scenario.limits, iterate.scenario.model.sense
    scale = iterate.trajectory.scales.controls[j]
    slope, bend = sense * samples.terms.H_u[:, :, j], -sense * samples.terms.H_uu[:, :, j]
    step = np.divide(slope, bend, out=np.sign(slope) * scale, where=bend > 0)
    best = samples.controls[:, :, j] + np.nan_to_num(step, posinf=0.0, neginf=0.0)
    below, above = (limits.control_lower[j] - best) / scale, (best - limits.control_upper[j]) / scale
    labels = np.select([below > 0, above > 0], ["lower", "upper"], "interior")
    return labels, np.maximum(below, above)


def _pressed(iterate: Iterate) -> Array:
    """[interval, constraint]: stretches over which an inequality carries a multiplier, with small gaps closed."""
    samples, residuals = iterate.samples, iterate.residuals
    size = np.nanmax(samples.terms.path_size, axis=1, initial=0.0)
    pressure = iterate.trajectory.path_multipliers[:, 0] * size * samples.discounting.max() / iterate.magnitude
    nearest = -residuals.excess.max(axis=1)
    pressed = (pressure > 1e-7) & (nearest < 1e-4) & (pressure > nearest)
    if not pressed.any():
        return pressed
    pressed &= ~uncrossable_bounds(samples)
    for flow, group in samples.flow_groups():
        usable = np.zeros(pressed.shape[1], dtype=bool)
        usable[: len(flow.constraints)] = (reach(flow).order < UNREACHED) & ~np.array(
            [c.equality for c in flow.constraints], dtype=bool
        )
        pressed[group.intervals] &= usable
    for j in np.flatnonzero(pressed.any(axis=0)):
        for step in runs(iterate.mesh.step):
            stretches = runs(pressed[step.first : step.stop, j], step.first)
            for gap in stretches[1:-1]:
                if not gap.label and (nearest[gap.first : gap.stop, j] < 1e-3).all():
                    pressed[gap.first : gap.stop, j] = True
            for run in runs(pressed[step.first : step.stop, j], step.first):
                # A constraint that is touched only in passing stays an inequality, which refinement then resolves.
                flow = iterate.scenario.model.steps[iterate.mesh.step[run.first]].law
                if (
                    run.label
                    and isinstance(flow, Flow)
                    and run.stop - run.first <= min(reach(flow).order[j], 2)
                    and step.stop - step.first > 2
                ):
                    pressed[run.first : run.stop, j] = False
                elif (
                    run.label
                    and run.stop - run.first > 2
                    and isinstance(flow, Flow)
                    and reach(flow).order[j]
                    and run.first > step.first
                ):
                    pressed[run.first, j] = residuals.excess[run.first, 0, j] > -1e-4  # it may arrive only at the end
    return pressed


def _servable(iterate: Iterate, inside: Array) -> Array:
    """[interval, constraint]: whether a control that is off its bounds can hold the constraint."""
    servable = np.zeros(iterate.mesh.status.shape, dtype=bool)
    for flow, group in iterate.samples.flow_groups():
        servable[group.intervals, : len(flow.constraints)] = inside[group.intervals] @ reach(flow).controls.T
    return servable


def _from_intervals(mesh: Mesh, labels: Array) -> list[Arc]:
    return joined([Arc(run.label, mesh.breaks[run.first], mesh.breaks[run.stop]) for run in runs(labels)])  # type: ignore[arg-type]


def _from_samples(iterate: Iterate, labels: Array, margin: Array) -> list[Arc]:
    """Arcs from labels at the sample points. They meet where `margin` changes sign, or else half-way."""
    mesh = iterate.mesh
    lasting = mesh.widths > 1e-10 * mesh.span
    t, labels, margin = (
        iterate.samples.t[lasting],
        labels[lasting].ravel(),
        np.nan_to_num(margin[lasting].ravel(), posinf=1, neginf=-1),
    )
    t[:, 0] = mesh.breaks[:-1][lasting]
    t[:, -1] = np.where(np.isfinite(mesh.breaks[1:]), mesh.breaks[1:], mesh.breaks[:-1])[lasting]
    t = t.ravel()
    after = np.flatnonzero(labels[1:] != labels[:-1]) + 1
    a, b = margin[after - 1], margin[after]
    share = np.divide(a, a - b, out=np.full(len(after), 0.5), where=a * b < 0)
    edges = [mesh.breaks[0], *(t[after - 1] + share * (t[after] - t[after - 1])).tolist(), mesh.breaks[-1]]
    return joined([Arc(labels[i].item(), start, end) for i, start, end in zip([0, *after], edges, edges[1:])])


def current_plan(iterate: Iterate) -> tuple[Plan, bool]:
    """A solved mesh's arcs without those that have shrunk to nothing, and whether there were any."""
    mesh, before = iterate.mesh, iterate.transcription.unknowns.mesh
    knots = np.flatnonzero(mesh.knots != Knot.INNER)
    lengths, loose = np.diff(mesh.breaks[knots]), mesh.junctions[knots]
    # The objective is flat in the length of a needless arc beside a singular one, so the barrier keeps it open a
    # little.
    gone = (loose[:-1] | loose[1:]) & (
        lengths < np.clip(0.03 * np.diff(before.breaks[knots]), 1e-9 * mesh.span, 2e-5 * mesh.span)
    )
    breaks = mesh.breaks.copy()
    for i in np.flatnonzero(gone):
        first, last = knots[i], knots[i + 1]
        fixed = last if loose[i] and not loose[i + 1] else first
        breaks[np.flatnonzero(breaks == breaks[first])[0] if fixed == last else first : last + 1] = breaks[fixed]
    shrunk = replace(mesh, breaks=breaks)
    controls = [_from_intervals(shrunk, _LABELS[column]) for column in mesh.modes.T]
    constraints = [
        _from_intervals(shrunk, np.where(column == Status.ACTIVE, "active", "interior")) for column in mesh.status.T
    ]
    return Plan(controls, constraints, np.asarray(mesh.continuous.any(axis=0))), bool(gone.any())


def revise(iterate: Iterate, accuracy: float, bold: bool) -> Plan | None:
    """A better plan, if arcs have collapsed or the switching functions or constraints contradict the present one.

    Unless `bold`, it leaves alone what a finer mesh might cure.
    """
    plan, collapsed = current_plan(iterate)
    if collapsed:
        return plan
    residuals = iterate.residuals
    # A contradiction counts only if it stands out from the discretisation's own error.
    local = np.maximum(residuals.state, residuals.costate)
    noise = np.maximum(
        10 * np.maximum(local, np.maximum(np.roll(local, 1), np.roll(local, -1))), accuracy / felt(iterate.samples)
    )[:, None]
    controls, constraints = list(plan.controls), list(plan.constraints)
    for j in range(len(controls)):
        controls[j] = _revise_control(iterate, j, noise, plan.continuous[j], accuracy / 100, bold) or controls[j]
    for j in range(len(constraints)):
        constraints[j] = _revise_constraint(iterate, j, noise) or constraints[j]
    if controls == plan.controls and constraints == plan.constraints:
        return None
    return Plan(controls, constraints, plan.continuous)


def _adopt(labels: Array, wanted: Array, significant: Array) -> Array:
    """Change the labels over each run of disagreement that is significant somewhere."""
    differs = (labels != wanted).ravel()
    run = np.cumsum(np.diff(differs, prepend=False))
    return np.where((np.isin(run, run[differs & significant.ravel()]) & differs).reshape(labels.shape), wanted, labels)


def _revise_control(
    iterate: Iterate, j: int, noise: Array, continuous: bool, worth: float, bold: bool
) -> list[Arc] | None:
    mesh, samples, limits = iterate.mesh, iterate.samples, iterate.scenario.limits
    mode, switching = mesh.modes[:, j, None], iterate.residuals.switching[:, :, j]
    values = polynomials.at_nodes(iterate.trajectory.controls, samples.s)[:, :, j]
    beyond = (
        np.maximum(limits.control_lower[j] - values, values - limits.control_upper[j])
        / iterate.trajectory.scales.controls[j]
    )
    chosen, live = (mode == Mode.FREE) | (mode == Mode.SINGULAR), (samples.free[:, j] & mesh.divisible)[:, None]
    pull = np.select([mode == Mode.LOWER, mode == Mode.UPPER], [switching, -switching], -np.inf)
    labels = np.repeat(_LABELS[mode], len(samples.s), axis=1)
    if continuous:
        wanted, margin = _best_response(iterate, j)
        differs = live & (wanted != labels)
        resting = (beyond > -1e-6) @ samples.weights > 0.5
        significant = differs & np.where(chosen, (margin > noise) | resting[:, None], pull > noise)
        # A pinned junction moves to where the best response meets the bound, if both sides agree on the direction.
        i = np.flatnonzero(
            (mesh.knots[1:-1] == Knot.PINNED) & (mode[1:, 0] != mode[:-1, 0]) & (differs[:-1, -1] != differs[1:, 0])
        )
        significant[i, -1], significant[i + 1, 0] = differs[i, -1], differs[i + 1, 0]
        return (
            _from_samples(iterate, _adopt(labels, np.where(live, wanted, labels), significant), margin)
            if significant.any()
            else None
        )

    if (squeezed := _squeezed_arcs(iterate, j, worth)) is not None:
        return squeezed
    hits, pulled = live & chosen & (beyond > -1e-7), live & (pull > noise)
    if not (hits.any() or pulled.any()):
        return None
    curved = iterate.scenario.model.sense * samples.terms.H_uu[:, :, j] < 0
    wanted = np.where(curved, "interior", np.where(mode == Mode.LOWER, "upper", "lower"))
    wanted = np.where(np.isfinite(limits.control_upper[j] - limits.control_lower[j]) | curved, wanted, "singular")
    changed = _adopt(labels, np.where(live & (pull > 0), wanted, labels), pulled)
    nearest = np.where(values - limits.control_lower[j] < limits.control_upper[j] - values, "lower", "upper")
    for k in np.flatnonzero(hits.any(axis=1)):
        # A polynomial that imitates a missing bang arc rings, so only its hit nearest to the arc's end is believed.
        points = np.flatnonzero(hits[k])
        opens, closes = mesh.knots[k] != Knot.INNER, mesh.knots[k + 1] != Knot.INNER
        if opens and points[0] < len(samples.s) // 3:
            changed[k, : max(points[0] + 1, 2)] = nearest[k, points[0]]
        if closes and points[-1] >= 2 * len(samples.s) // 3:
            changed[k, min(points[-1], len(samples.s) - 2) :] = nearest[k, points[-1]]
        if (changed[k] == labels[k]).all() and (bold or noise[k, 0] < 1e-4 or len(points) > len(samples.s) // 3):
            changed[k, points] = nearest[k, points]
    arcs = _from_samples(iterate, changed, np.where(chosen, beyond, pull))
    return _narrowed(arcs, _from_intervals(mesh, _LABELS[mode[:, 0]]))


def _squeezed_arcs(iterate: Iterate, j: int, worth: float) -> list[Arc] | None:
    """Bang arcs too short for the survey, at the fixed ends of singular ones whose error is above `worth`.

    The singular polynomial imitates such an arc by an impulse, whose Legendre coefficients grow with the degree
    instead of falling. They give its side, its sign and its size.
    """
    mesh, limits = iterate.mesh, iterate.scenario.limits
    fixed = (mesh.knots == Knot.STEP) | (mesh.knots == Knot.CORNER)
    arcs, found = _from_intervals(mesh, _LABELS[mesh.modes[:, j]]), False
    for k in np.flatnonzero(
        (mesh.modes[:, j] == Mode.SINGULAR)
        & (fixed[:-1] | fixed[1:])
        & (mesh.degree > 6)
        & mesh.divisible
        & (iterate.errors > worth)
    ):
        series, top = iterate.trajectory.controls[k, :, j], mesh.degree[k] - 3
        if abs(series[top]) < max(
            0.5 * abs(series[top - 2]), 1e-6 * iterate.trajectory.scales.controls[j] / felt(iterate.samples)[k]
        ):
            continue
        even, odd = (series[d] / (2 * d + 1) * mesh.widths[k] for d in sorted((top, top - 1), key=lambda d: d % 2))
        for side, mass in ((0, (even - odd) / 2), (1, (even + odd) / 2)):
            kind, bound = ("upper", limits.control_upper[j]) if mass > 0 else ("lower", limits.control_lower[j])
            length = min(abs(mass / (bound - series[0])), 0.2 * mesh.widths[k])
            if fixed[k + side] and length > 1e-8 * mesh.span and abs(mass) > 0.3 * max(abs(even), abs(odd)):
                start = mesh.breaks[k + side] - side * length
                arcs, found = _overlaid(arcs, Arc(kind, start, mesh.breaks[k + 1] if side else start + length)), True  # type: ignore[arg-type]
    return arcs if found else None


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
        trim = 0.3 * (arc.end - arc.start)
        if arc.start not in edges:
            arcs[i - 1], arcs[i] = replace(arcs[i - 1], end=arc.start + trim), replace(arcs[i], start=arc.start + trim)
        if arc.end not in edges:
            arcs[i], arcs[i + 1] = replace(arcs[i], end=arc.end - trim), replace(arcs[i + 1], start=arc.end - trim)
    return arcs


def _revise_constraint(iterate: Iterate, j: int, noise: Array) -> list[Arc] | None:
    """Release a constraint where its multiplier has the wrong sign, and hold it where it presses at several points."""
    mesh, samples = iterate.mesh, iterate.samples
    active, excess = mesh.status[:, j] == Status.ACTIVE, iterate.residuals.excess[:, :, j]
    masses = iterate.trajectory.path_multipliers[:, 0, j]
    if (moved := _move_pinned_junctions(iterate, j)) is not None or not masses.any():
        return moved
    total = np.abs(masses).sum()
    # A mixed constraint's multiplier is a smooth density. A state constraint's has spikes, so only its mean is trusted.
    density = samples.multipliers[:, :, j].copy()
    for flow, group in samples.flow_groups():
        if j < len(flow.constraints) and reach(flow).order[j]:
            density[group.intervals] = masses[group.intervals, None]
    holding = iterate.residuals.holding[:, :, j].copy()
    holding[:, [1, -2]] = np.maximum(holding[:, [1, -2]], holding[:, [0, -1]])  # so that an instant has some length
    negative = active[:, None] & ((density < 0) | (holding > 0))
    significant = (density < -np.maximum(1e-4, noise) * total / max(active.sum(), 1)) | (
        holding > np.maximum(1e-4, noise)
    )
    released = _adopt(np.zeros_like(negative), negative, significant)
    near = (
        (excess > -1e-5) & (mesh.status[:, j, None] == Status.INEQUALITY) & (masses > 1e-3 * total / len(mesh))[:, None]
    )
    usable = _servable(iterate, (mesh.modes == Mode.FREE) | (mesh.modes == Mode.SINGULAR))[:, j] & mesh.divisible
    beside = np.append(active[1:], False) | np.append(False, active[:-1])
    # On a short interval everything is near, so the multiplier must be spread over it too, as it is not at a touch.
    spread = (samples.multipliers[:, 1:-1, j] > 0.2 * masses[:, None]) @ samples.weights[1:-1] > 0.75
    added = near & (~beside & spread)[:, None]
    # A second-order constraint can be active with no multiplier at all between its ends.
    level = (excess > -1e-5).all(axis=1) & (mesh.status[:, j] == Status.INEQUALITY) & ~beside
    added[level] |= mesh.widths[level].sum() > 0.03 * mesh.span
    added &= (usable & ~uncrossable_bounds(samples)[:, j])[:, None]
    if not (released.any() or added.any()):
        return None
    labels = np.where((active[:, None] & ~released) | added, "active", "interior")
    return _from_samples(iterate, labels, np.zeros(labels.shape))


def _move_pinned_junctions(iterate: Iterate, j: int) -> list[Arc] | None:
    """A Newton step for each pinned junction of a constraint, towards where the free arc meets it smoothly."""
    mesh, samples = iterate.mesh, iterate.samples
    active = mesh.status[:, j] == Status.ACTIVE
    times, pinned = (
        mesh.breaks.copy(),
        np.flatnonzero((mesh.knots[1:-1] == Knot.PINNED) & (active[1:] != active[:-1])) + 1,
    )
    if len(pinned) == 0:
        return None
    knots = mesh.breaks[mesh.knots != Knot.INNER]
    for b in pinned:
        k, points = (b, [0, 1]) if active[b - 1] else (b - 1, [-1, -2])
        step, t = iterate.scenario.model.steps[mesh.step[k]], samples.t[k, points]
        arguments = (
            t,
            samples.states[k, points],
            samples.controls[k, points],
            iterate.trajectory.variables[step.variables],
        )
        value = call_rows(
            path_derivatives(step.flow, int(reach(step.flow).order[j])), 2, *arguments, iterate.scenario.p
        )[0][:, j]
        move = np.nan_to_num(-value[0] * (t[1] - t[0]) / (value[1] - value[0]))
        earlier, _, later = knots[np.searchsorted(knots, times[b]) + np.array([-1, 0, 1])] - times[b]
        stride = max(mesh.widths[k], 0.03 * mesh.span)
        times[b] += np.clip(move, max(0.45 * earlier, -stride), min(0.45 * later, stride))
    return [
        Arc("active" if run.label else "interior", times[run.first], times[run.stop])
        for run in runs(active)
        if times[run.stop] > times[run.first]
    ]


def mesh_for(plan: Plan, source: Iterate, density: Density, degree: int, like: Mesh | None = None) -> Mesh:
    """A mesh with a segment for each stretch over which no arc changes. Where the mesh `like` has a higher
    degree, it takes that."""
    scenario = source.scenario
    junctions = np.array([arc.start for arcs in plan.controls + plan.constraints for arc in arcs[1:]])
    mesh = lay_out(scenario, step_times(source.mesh.breaks, source.mesh.step), density, degree, junctions)
    middle = np.where(np.isfinite(mesh.breaks[1:]), (mesh.breaks[:-1] + mesh.breaks[1:]) / 2, mesh.breaks[:-1])

    if like is not None:
        higher = like.degree[np.clip(np.searchsorted(like.breaks, middle) - 1, 0, len(like) - 1)]
        mesh = replace(mesh, degree=np.where(mesh.divisible, np.maximum(mesh.degree, higher), mesh.degree))

    def kinds(arcs: list[Arc]) -> Array:
        found = np.searchsorted([arc.start for arc in arcs], middle, "right") - 1
        return np.array([arc.kind for arc in arcs] or ["interior"])[np.maximum(found, 0)]

    modes, status, choosing = mesh.modes.copy(), mesh.status.copy(), mesh.divisible
    for j, arcs in enumerate(plan.controls):
        labels = kinds(arcs)
        for label, mode in _MODES.items():
            modes[choosing & (mesh.modes[:, j] >= Mode.FREE) & (labels == label), j] = mode or Mode.CONSTANT
    for j, arcs in enumerate(plan.constraints):
        status[choosing & (kinds(arcs) == "active"), j] = Status.ACTIVE
    _serve_constraints(source, mesh, modes, status, plan.continuous)
    continuous = np.tile(plan.continuous, (len(mesh), 1))
    mesh = _without_idle_junctions(replace(mesh, modes=modes, status=status, continuous=continuous))
    return mesh.pinning(mesh.gradual)


def shifted(iterate: Iterate, plan: Plan) -> Mesh | None:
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
        or (moved & (mesh.knots != Knot.PINNED)).any()
        or (np.diff(times[knots]) < 0.2 * np.diff(mesh.breaks[knots])).any()
    ):
        return None
    breaks = np.where(mesh.knots == Knot.INNER, np.interp(mesh.breaks, mesh.breaks[knots], times[knots]), times)
    spacing = np.where((mesh.modes == Mode.FREE).any(axis=1), 0.5 * mesh.widths / mesh.degree**2, np.inf)
    far = np.abs(times - mesh.breaks)[1:-1] > np.minimum(spacing[:-1], spacing[1:])
    return replace(mesh, breaks=breaks).pinning(np.pad(far, 1))


def _serve_constraints(source: Iterate, mesh: Mesh, modes: Array, status: Array, continuous: Array) -> None:
    """Give every active constraint a control to hold it, and leave out the constraints that hold by themselves."""
    uncrossable = uncrossable_bounds(source.samples)
    linear = linear_controls(source.samples)
    old = np.clip(
        np.searchsorted(source.mesh.breaks, (mesh.breaks[:-1] + mesh.breaks[1:]) / 2) - 1, 0, len(source.mesh) - 1
    )
    riding = np.abs(source.residuals.excess[old]).max(axis=1) < 1e-5
    for group, before in zip(group_intervals(source.scenario.model, mesh.step), source.samples.groups):
        if not isinstance(flow := group.law, Flow):
            continue
        k, count = group.intervals, len(flow.constraints)
        modes[k] = np.where(linear[before.intervals[0]] & (modes[k] == Mode.FREE), Mode.SINGULAR, modes[k])
        equality, acting = np.array([c.equality for c in flow.constraints], dtype=bool), reach(flow).controls
        inside = modes[k] >= Mode.FREE
        unserved = ~(inside @ acting.T)
        status[k, :count] = np.where(
            unserved & (status[k, :count] == Status.ACTIVE), Status.INEQUALITY, status[k, :count]
        )
        for i in k[((status[k, :count] == Status.ACTIVE) | equality).any(axis=1)]:
            candidates = acting[(status[i, :count] == Status.ACTIVE) | equality] & (modes[i] >= Mode.FREE)
            regular = candidates & continuous
            modes[i, serving(np.where(regular.any(axis=1, keepdims=True), regular, candidates))] = Mode.FREE
        resting = unserved & riding[k, :count] & (reach(flow).order > 0) & mesh.divisible[k, None]
        status[k, :count] = np.where(resting, Status.RESTING, status[k, :count])
        status[k, :count] = np.where(uncrossable[before.intervals[0], :count], Status.IGNORED, status[k, :count])


def _without_idle_junctions(mesh: Mesh) -> Mesh:
    """A junction at which nothing changes would have nothing to fix its time."""
    active = mesh.status == Status.ACTIVE
    same = (mesh.modes[1:] == mesh.modes[:-1]).all(axis=1) & (active[1:] == active[:-1]).all(axis=1)
    knots = mesh.knots.copy()
    knots[1:-1][same & (knots[1:-1] == Knot.JUNCTION)] = Knot.INNER
    return replace(mesh, knots=knots)
