"""Reading arcs off a trajectory."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ocp.evidence.linearity import linear_controls, uncrossable_bounds
from ocp.evidence.residuals import Residuals
from ocp.evidence.samples import Samples
from ocp.evidence.state_constraints import TOUCHING
from ocp.model.compiled import chosen_controls
from ocp.model.corners import find_corners
from ocp.model.hamiltonian import reach
from ocp.runtime.arrays import Array
from ocp.solution.result import Arc, ArcKind

OPPOSITE: dict[str, ArcKind] = {"lower": "upper", "upper": "lower"}
_SHORT = 2  # on a fixed grid, a switch leaves up to this many intervals between the bounds
_RESTING = 1e-6  # of its scale: where leaving a bound costs nothing at first, IPOPT stops about this far from it


@dataclass(frozen=True)
class Run:
    """Consecutive intervals, `first` up to but not including `stop`, with one label."""

    label: str
    first: int
    stop: int


def runs(labels: Array, offset: int = 0) -> list[Run]:
    edges = [0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist(), len(labels)]
    return [Run(labels[a].item(), a + offset, b + offset) for a, b in pairwise(edges) if b > a]


def joined(arcs: list[Arc]) -> list[Arc]:
    """Without arcs of no length, and with neighbours of a kind made one."""
    result: list[Arc] = []
    for arc in (arc for arc in arcs if arc.end > arc.start):
        if result and result[-1].kind == arc.kind and result[-1].end == arc.start:
            result[-1] = Arc(arc.kind, result[-1].start, arc.end)
        else:
            result.append(arc)
    return result


def active_constraints(samples: Samples, residuals: Residuals) -> Array:
    """[interval, constraint]: whether the constraint holds with equality throughout."""
    touching = (residuals.excess > -TOUCHING).all(axis=1) & (samples.widths > 0)[:, None]
    return touching & ~uncrossable_bounds(samples) if touching.any() else touching


def control_labels(samples: Samples, at_lower: Array, at_upper: Array, active: Array) -> Array:
    """[interval, control]: the kind of arc, given where the controls are at a bound and constraints are active."""
    labels = np.where(linear_controls(samples), "singular", "interior")
    for flow, group in samples.flow_groups():
        k = group.intervals
        if active[k].any():
            # With more controls to spare than constraints to hold, those that are linear are still singular.
            binding, acting = active[k, : len(flow.constraints)], reach(flow).controls
            held = binding @ acting
            spare = (held & ~(at_lower | at_upper)[k]).sum(axis=1) > binding.sum(axis=1)
            held &= ~(spare & (labels[k] == "singular").all(axis=1, where=held))[:, None]
            labels[k] = np.where(held, "interior", labels[k])
    labels[at_upper], labels[at_lower] = "upper", "lower"
    limits = samples.scenario.limits
    labels[~samples.free & (limits.control_lower < limits.control_upper)] = "fixed"
    for flow, group in samples.flow_groups():
        labels[np.ix_(group.intervals, np.flatnonzero(flow.fixed))] = "fixed"
    return labels


def find_arcs(
    samples: Samples, residuals: Residuals, exact: bool, tol: float
) -> tuple[dict[str, list[Arc]], dict[str, list[Arc]]]:
    """The arcs of each control and of each path constraint. `exact` says that junctions fall on breaks."""
    model, limits, trajectory = samples.scenario.model, samples.scenario.limits, samples.trajectory
    breaks = trajectory.breaks.tolist()
    # A damped sweep only approaches a bound, and stops a few tolerances short of it.
    near = (
        _RESTING / 10 if model.discrete else 1e-9 if exact else np.clip(5 * tol, 1e-4, 2e-2)
    ) * trajectory.scales.controls
    at_lower = (samples.controls <= limits.control_lower + near).all(axis=1)
    at_upper = (samples.controls >= limits.control_upper - near).all(axis=1)
    active = active_constraints(samples, residuals)
    if not exact:  # a control that is linear over a step follows a curved constraint only as closely as is checked
        close = (residuals.excess > -(tol**0.75)).all(axis=1) & (samples.widths > 0)[:, None]
        active |= close & (trajectory.path_multipliers[:, 0] != 0)
    labels = control_labels(samples, at_lower, at_upper, active)

    constraints: dict[str, list[Arc]] = {}
    for flow, group in samples.flow_groups():
        for j, constraint in enumerate(flow.constraints):
            k = group.intervals[active[group.intervals, j]]
            if len(k):
                constraints.setdefault(constraint.label, []).extend(Arc("active", breaks[i], breaks[i + 1]) for i in k)
            if constraint.control is not None and not flow.fixed[constraint.control]:
                labels[k, constraint.control] = "upper" if constraint.side > 0 else "lower"

    controls = {}
    lasting = np.flatnonzero(samples.widths > 0)
    for j, name in enumerate(chosen_controls(model)):
        if exact:
            arcs = [Arc(labels[k, j].item(), breaks[k], breaks[k + 1]) for k in lasting]
        else:
            arcs = sharpen(samples, j, labels[:, j])
        controls[name] = joined([_borne_out(samples, j, labels[:, j], arc) for arc in joined(arcs)])
    return controls, {label: joined(sorted(arcs, key=lambda arc: arc.start)) for label, arcs in constraints.items()}


def _borne_out(samples: Samples, control: int, labels: Array, arc: Arc) -> Arc:
    """The arc, under another label if the control contradicts its own.

    `sharpen` infers brief arcs at a bound that the control on the grid never reaches.
    """
    breaks, limits = samples.trajectory.breaks, samples.scenario.limits
    k = slice(breaks.searchsorted(arc.start, "right") - 1, breaks.searchsorted(arc.end))
    u, near = samples.controls[k, :, control], _RESTING * samples.trajectory.scales.controls[control]
    bounds: dict[ArcKind, float] = {"lower": limits.control_lower[control], "upper": limits.control_upper[control]}
    if arc.kind in ("singular", "interior"):
        resting = [kind for kind, bound in bounds.items() if (np.abs(u - bound) <= near).all()]
        return Arc(resting[0], arc.start, arc.end) if resting else arc
    if arc.kind in bounds and arc.kind not in labels[k]:
        return Arc("singular" if "singular" in labels[k] else "interior", arc.start, arc.end)
    return arc


def sharpen(samples: Samples, control: int, labels: Array) -> list[Arc]:
    """Arcs from the labels of a fixed grid's intervals."""
    breaks, span = samples.trajectory.breaks, samples.trajectory.span
    corners = np.zeros(len(breaks), dtype=bool)
    corners[
        np.searchsorted(breaks, find_corners(samples.scenario, breaks[0], breaks[0] + span).times - 1e-10 * span)
    ] = True
    return joined(
        [
            arc
            for step in runs(samples.trajectory.step)
            for arc in _sharpen(samples, control, labels, corners, step.first, step.stop)
        ]
    )


def _sharpen(samples: Samples, control: int, labels: Array, corners: Array, first: int, stop: int) -> list[Arc]:
    """A linear control between its bounds for an interval or two is really switching
    there, and a singular arc begins part of the way through an interval. Both keep the control's integral."""
    limits, breaks = samples.scenario.limits, samples.trajectory.breaks
    bound = {"lower": limits.control_lower[control], "upper": limits.control_upper[control]}
    mean, widths = samples.trajectory.controls[:, 0, control], samples.widths
    at_corner = corners[first : stop + 1]
    stretches = runs(
        np.where(at_corner[1:] | at_corner[:-1], labels[first:stop], without_ringing(labels[first:stop])), first
    )
    arcs: list[Arc] = []
    for i, run in enumerate(stretches):
        start, end = float(breaks[run.first]), float(breaks[run.stop])
        before = stretches[i - 1].label if i else None
        after = stretches[i + 1].label if i + 1 < len(stretches) else None
        inside = np.arange(run.first, run.stop)
        if run.label != "singular":
            arcs.append(Arc(run.label, start, end))  # type: ignore[arg-type]
        elif len(inside) > _SHORT or before == after is None or end == np.inf:
            opening, lead = _bang_share(mean[inside], widths[inside], bound, before)
            closing, trail = _bang_share(
                mean[inside[::-1]], widths[inside[::-1]], bound, after if end < np.inf else "singular"
            )
            middle = Arc("singular", start + lead, end - trail)
            arcs += [Arc(opening, start, middle.start), middle, Arc(closing, middle.end, end)]
        else:
            arcs += _switches(float(mean[inside] @ widths[inside] / (end - start)), bound, before, after, start, end)
    return joined(arcs)


def without_ringing(labels: Array) -> Array:
    """A singular control on a fixed grid rings near its junctions, and may touch a bound for one interval."""
    labels, stretches = labels.copy(), runs(labels)
    for left, run, right in zip(stretches, stretches[1:], stretches[2:]):
        if run.label in OPPOSITE and run.stop - run.first == 1 and left.label == right.label == "singular":
            labels[run.first] = "singular"
    return labels


def _bang_share(mean: Array, widths: Array, bound: dict[str, float], neighbour: str | None) -> tuple[ArcKind, float]:
    """The bound at which a singular run's first intervals really begin, and for how long."""
    if len(mean) < 5 or (neighbour is not None and neighbour not in OPPOSITE):
        return "singular", 0.0
    # The singular control, carried back over the first two intervals along the trend of the next.
    middles, beyond = np.cumsum(widths[:6]) - widths[:6] / 2, slice(2, min(len(mean) - 1, 6))
    trend = np.polyval(np.polyfit(middles[beyond] / middles[2], mean[beyond], 1), middles[:2] / middles[2])
    level, surplus = trend[0], float((mean[:2] - trend) @ widths[:2])
    kind: ArcKind = "upper" if surplus > 0 else "lower"
    if neighbour is None and abs(mean[0] - level) < 5 * abs(mean[4] - mean[3]) + 1e-4 * abs(level):
        return "singular", 0.0
    if neighbour not in (None, kind) or not np.isfinite(bound[kind]) or bound[kind] == level:
        return "singular", 0.0
    if neighbour is None and surplus / (bound[kind] - level) < 0.02 * widths[0]:
        return "singular", 0.0
    return kind, min(surplus / (bound[kind] - level), 1.5 * float(widths[0]), float(widths.sum()) / 3)


def _switches(
    mean: float, bound: dict[str, float], before: str | None, after: str | None, start: float, end: float
) -> list[Arc]:
    """Bang-bang arcs with a given mean, between two neighbours."""
    left, right = OPPOSITE.get(OPPOSITE.get(before or "", "")), OPPOSITE.get(OPPOSITE.get(after or "", ""))
    if "interior" in (before, after):  # the control is on its way to or from an active constraint
        return [Arc(left or right or "interior", start, end)]
    if not (left or right) or not np.isfinite(bound["upper"] - bound["lower"]):
        return [Arc("singular", start, end)]
    left = left or OPPOSITE[right or ""]
    right = right or OPPOSITE[left]
    away = abs(mean - bound[left]) / (bound["upper"] - bound["lower"]) * (end - start)
    if left != right:
        return [Arc(left, start, end - away), Arc(right, end - away, end)]
    a, b = (start + end - away) / 2, (start + end + away) / 2
    return [Arc(left, start, a), Arc(OPPOSITE[left], a, b), Arc(right, b, end)]
