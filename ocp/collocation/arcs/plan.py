"""A plan of arcs, and ways to derive one from an iterate's intervals or samples."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp.collocation.mesh import COLLAPSED, Knot, Mesh, Mode, Status
from ocp.collocation.nlp.iterate import Iterate
from ocp.evidence.arcs import joined, runs
from ocp.model.hamiltonian import reach
from ocp.runtime.arrays import Array
from ocp.solution.result import Arc

LABELS = np.array(["fixed", "lower", "upper", "interior", "singular", "interior"])  # by Mode
# An arc has collapsed if one solve shrinks it to this share, within these shares of the horizon.
_SHRUNK, _ALWAYS_GONE, _NEVER_GONE = 0.03, 1e-9, 2e-5
_STOPPED = 1.2  # times the least length that the solve allowed
_TOGETHER = 3e-6  # of the horizon
_PINNED_GONE = 1e-6  # no solve shrinks an arc with a pinned end

NO_EFFECT = 1e-5  # of a control's greatest effect: less is too little for a solver to choose it by


@dataclass(frozen=True, eq=False)
class Plan:
    """Arcs that cover the horizon: for each control, and ("active" or "interior") for each path constraint."""

    controls: list[list[Arc]]
    constraints: list[list[Arc]]
    continuous: Array  # for each control

    def outline(self) -> tuple[tuple[str, ...], ...]:
        return tuple(tuple(arc.kind for arc in arcs) for arcs in self.controls + self.constraints)

    def layout(self, mesh: Mesh) -> tuple[object, ...]:
        """The outline, and the places of the junctions among the corners. One solve can change neither."""
        corners = mesh.breaks[mesh.knots == Knot.CORNER]
        starts = [arc.start for arcs in self.controls + self.constraints for arc in arcs]
        return self.outline(), *(corners.searchsorted(starts) + corners.searchsorted(starts, "right")).tolist()

    def moving(self, before: Array, after: Array) -> Plan:
        controls, constraints = (
            [moved(arcs, before, after) for arcs in part] for part in (self.controls, self.constraints)
        )
        return Plan(controls, constraints, self.continuous)

    def aligned(self, span: float) -> Plan:
        """With the junctions of continuous controls made one where they all but coincide, as symmetry makes them."""
        times = np.unique([arc.start for j in np.flatnonzero(self.continuous) for arc in self.controls[j][1:]])
        new = np.diff(times, prepend=-np.inf) > _TOGETHER * span
        return self if new.all() else self.moving(times, times[new][np.cumsum(new) - 1])


def moved(arcs: list[Arc], before: Array, after: Array) -> list[Arc]:
    """With the junctions at the times `before` moved to those `after`."""
    if not (len(before) and arcs):
        return arcs
    moves = dict(zip(before.tolist(), after.tolist()))
    edges = np.maximum.accumulate([moves.get(arc.start, arc.start) for arc in arcs] + [arcs[-1].end]).tolist()
    return joined([Arc(arc.kind, start, end) for arc, start, end in zip(arcs, edges, edges[1:])])


def closed_breaks(iterate: Iterate) -> tuple[Array, Array]:
    """The breaks once the segments that have shrunk to nothing are closed; and which intervals lie in those."""
    mesh, before = iterate.mesh, iterate.transcription.unknowns.mesh
    knots = np.flatnonzero(mesh.knots != Knot.INNER)
    lengths, loose, pinned = np.diff(mesh.breaks[knots]), mesh.junctions[knots], mesh.pinned[knots]
    # The objective is flat in the length of a needless arc beside a singular one, so the barrier keeps it open a
    # little.
    least = np.where(pinned[:-1] | pinned[1:], _PINNED_GONE, _ALWAYS_GONE) * mesh.span
    gone = (loose[:-1] | loose[1:]) & (
        lengths < np.clip(_SHRUNK * np.diff(before.breaks[knots]), least, _NEVER_GONE * mesh.span)
    )
    unknowns = iterate.transcription.unknowns
    ends = unknowns.knot_breaks
    stopped = np.diff(mesh.breaks[ends]) < _STOPPED * unknowns.least_shares * np.diff(before.breaks[ends])
    gone |= np.isin(knots[:-1], ends[:-1][stopped]) & np.isin(knots[1:], ends[1:][stopped])
    breaks = mesh.breaks.copy()
    for i in np.flatnonzero(gone):
        first, last = knots[i], knots[i + 1]
        fixed = last if loose[i] and not loose[i + 1] else first
        breaks[np.flatnonzero(breaks == breaks[first])[0] if fixed == last else first : last + 1] = breaks[fixed]
    return breaks, np.repeat(gone, np.diff(knots))


def current_plan(iterate: Iterate) -> tuple[Plan, bool]:
    """A solved mesh's arcs without those that have shrunk to nothing, and whether there were any."""
    mesh, (breaks, gone) = iterate.mesh, closed_breaks(iterate)
    shrunk = replace(mesh, breaks=breaks)
    controls = [from_intervals(shrunk, LABELS[column]) for column in mesh.modes.T]
    constraints = [
        from_intervals(shrunk, np.where(column == Status.ACTIVE, "active", "interior")) for column in mesh.status.T
    ]
    return Plan(controls, constraints, np.asarray(mesh.continuous.any(axis=0))), bool(gone.any())


def from_intervals(mesh: Mesh, labels: Array) -> list[Arc]:
    return joined([Arc(run.label, mesh.breaks[run.first], mesh.breaks[run.stop]) for run in runs(labels)])  # type: ignore[arg-type]


def kinds_on(mesh: Mesh, arcs: list[Arc]) -> Array:
    """The kind of arc on each interval."""
    found = np.searchsorted([arc.start for arc in arcs], mesh.middles, "right") - 1
    return np.array([arc.kind for arc in arcs] or ["interior"])[np.maximum(found, 0)]


def side_modes(mesh: Mesh, arcs: list[Arc]) -> Array:
    """The modes of the control that says on which side of a wall the path is."""
    kinds = kinds_on(mesh, arcs)
    return np.select([kinds == "lower", kinds == "upper"], [Mode.LOWER, Mode.UPPER], Mode.HELD)


def from_samples(iterate: Iterate, labels: Array, margin: Array) -> list[Arc]:
    """Arcs from labels at the sample points. They meet where `margin` changes sign, or else half-way."""
    mesh = iterate.mesh
    lasting = mesh.widths > COLLAPSED * mesh.span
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


def newton_step(iterate: Iterate, j: int) -> Array:
    terms, sense = iterate.samples.terms, iterate.scenario.model.sense
    slope, bend = sense * terms.H_u[:, :, j], -sense * terms.H_uu[:, :, j]
    step = np.divide(slope, bend, out=np.sign(slope) * iterate.trajectory.scales.controls[j], where=bend > 0)
    return np.nan_to_num(step, posinf=0.0, neginf=0.0)


def best_response(iterate: Iterate, j: int) -> tuple[Array, Array]:
    """Where one Newton step on H would take a control, as labels and as the relative distance beyond its bounds."""
    limits, scale = iterate.scenario.limits, iterate.trajectory.scales.controls[j]
    best = iterate.samples.controls[:, :, j] + newton_step(iterate, j)
    below, above = (limits.control_lower[j] - best) / scale, (best - limits.control_upper[j]) / scale
    labels = np.select([below > 0, above > 0], ["lower", "upper"], "interior")
    return labels, np.maximum(below, above)


def effects(iterate: Iterate) -> Array:
    """[interval, control]: the size of a control's terms in H, as a share of their greatest."""
    sizes = np.nan_to_num(iterate.samples.terms.H_u_size[:, 1:-1]).max(axis=1)
    return sizes / np.maximum(sizes.max(axis=0), 1e-300)


def rooms(iterate: Iterate) -> Array:
    """[interval, control]: its least distance from a bound, over its scale."""
    return np.minimum(*iterate.samples.room).min(axis=1) / iterate.trajectory.scales.controls


def pressures(iterate: Iterate) -> Array:
    """[interval, constraint]: what its multiplier makes a constraint's own size worth, relative to the objective."""
    samples = iterate.samples
    size = np.nanmax(samples.terms.path_size, axis=1, initial=0.0)
    return iterate.trajectory.path_multipliers[:, 0] * size * samples.discounting.max() / iterate.magnitude


def servable(iterate: Iterate, inside: Array) -> Array:
    """[interval, constraint]: whether a control that is off its bounds can hold the constraint."""
    able = np.zeros(iterate.mesh.status.shape, dtype=bool)
    for flow, group in iterate.samples.flow_groups():
        able[group.intervals, : len(flow.constraints)] = inside[group.intervals] @ reach(flow).controls.T
    return able
