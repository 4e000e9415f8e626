"""The mesh: intervals, their degrees, and what each control and constraint does on them."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from ocp.evidence.samples import group_intervals
from ocp.model.compiled import Flow, equalities, is_jump, path_width
from ocp.model.corners import find_corners
from ocp.model.hamiltonian import acting_controls, reach
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array, ragged

COLLAPSED = 1e-10  # of the horizon: an interval this short is a phase or an arc that has shrunk away
MANY_JUNCTIONS = 10  # among more, some are wrong in nearly every solve
_COINCIDENT = 1e-11  # relative to the times themselves: breaks this close differ only by rounding
_NEAR = 0.3  # of its interval
_ROUND_DOWN = 0.25  # a segment that wants no more than this share of another interval does without it


# These are plain integers because NumPy takes ten times as long to compare an array with a member of an enum.
class Knot:
    """What decides where a break is. A segment runs between breaks that are not INNER."""

    INNER = 0  # it keeps its proportional place in its segment
    JUNCTION = 1  # between arcs: a variable of the NLP
    CORNER = 2  # a fixed time at which the equations change form, or the endless tail begins
    STEP = 3  # a phase's boundary or an impulse
    PINNED = 4  # a junction that is held still until it is near enough its place for Newton's method


class Mode:
    """What a control does on an interval of n points."""

    HELD = 0  # it is fixed by the phase or has no effect
    LOWER = 1
    UPPER = 2
    FREE = 3  # n values
    SINGULAR = 4  # n − 2 values: with n, the optimiser would exploit the quadrature's error
    CONSTANT = 5  # one value: robust where the arcs are not yet known


class Status:
    """How a path constraint is imposed on an interval."""

    INEQUALITY = 0
    ACTIVE = 1
    IGNORED = 2  # the dynamics keep it by themselves
    RESTING = 3  # the state rests on it with no control to spare, so only the stretch's last point needs it
    AVERAGED = 4  # an inequality; one that a CONSTANT control must keep holds on average, or only one point would bind
    STRAIGHTENED = 5  # likewise, one that a straight line must keep holds at both ends of its own best straight line
    TOUCHED = 6  # an inequality at the end alone, where the costates can jump without ringing


@dataclass(frozen=True, eq=False)
class Mesh:
    breaks: Array
    knots: Array  # for each break
    step: Array  # this and the rest are for each interval
    degree: Array
    modes: Array  # [interval, control]
    continuous: Array  # [interval, control]: H is strictly concave in it, so it meets its bounds without a jump
    status: Array  # [interval, constraint]
    enclosed: Array  # [interval, control]: it keeps its bounds between its values too
    exact: bool = False  # it was laid out for a plan of arcs, so their junctions are breaks

    def __len__(self) -> int:
        return len(self.step)

    @property
    def widths(self) -> Array:
        return np.diff(self.breaks)

    @property
    def middles(self) -> Array:
        """The middle of each interval. For an endless tail, its start."""
        return np.where(np.isfinite(self.breaks[1:]), (self.breaks[:-1] + self.breaks[1:]) / 2, self.breaks[:-1])

    @property
    def span(self) -> float:
        return float(self.breaks[np.isfinite(self.breaks)][-1] - self.breaks[0])

    @property
    def divisible(self) -> Array:
        """The intervals that are neither an impulse, nor a collapsed phase, nor the endless tail."""
        return (self.widths > COLLAPSED * self.span) & np.isfinite(self.widths)

    @property
    def junctions(self) -> Array:
        return (self.knots == Knot.JUNCTION) | (self.knots == Knot.PINNED)

    @property
    def pinned(self) -> Array:
        return self.knots == Knot.PINNED

    @property
    def switches(self) -> Array:
        """For each break but the first and last, whether a control jumps there from one arc to another."""
        return ((self.modes[1:] != self.modes[:-1]) & ~(self.continuous[1:] & self.continuous[:-1])).any(axis=1)

    @property
    def gradual(self) -> Array:
        """For each break, whether it is a junction across which every control is continuous."""
        active, free = self.status == Status.ACTIVE, self.continuous & (self.modes == Mode.FREE)
        # A control that goes from holding one constraint to holding another has no choice but to jump.
        spare = (self.modes >= Mode.FREE).sum(axis=1) > active.sum(axis=1)
        same = (active[1:] == active[:-1]).all(axis=1)
        held = same | ((free[1:] & free[:-1]).any(axis=1) & (spare[1:] | spare[:-1]))
        return self.junctions & np.pad(~self.switches & held, 1)

    def interval_at(self, t: Array) -> Array:
        """The interval that holds each time, or the nearest. A break counts with the interval before it."""
        return np.clip(np.searchsorted(self.breaks, t) - 1, 0, len(self) - 1)

    def pinning(self, chosen: Array) -> Mesh:
        """With the chosen junctions pinned and the others free."""
        return replace(self, knots=np.where(self.junctions, np.where(chosen, Knot.PINNED, Knot.JUNCTION), self.knots))

    def select(self, intervals: Array, breaks: Array, knots: Array) -> Mesh:
        """A mesh on new breaks, each of whose intervals takes after one of these."""
        inherited = {f.name: getattr(self, f.name)[intervals] for f in fields(self)[2:-1]}
        return replace(self, breaks=breaks, knots=knots, **inherited)


@dataclass(frozen=True, eq=False)
class Density:
    """Where intervals are wanted: `counts[k]` of them, not necessarily whole, between breaks k and k + 1."""

    breaks: Array
    counts: Array
    least: int = 1  # in any segment


def uniform(start: float, end: float, count: int) -> Density:
    return Density(np.array([start, end]), np.array([float(count)]))


def lay_out(scenario: Scenario, times: Array, density: Density, degree: int, junctions: Array | None = None) -> Mesh:
    """A mesh that breaks at the steps' boundaries `times`, at the model's corners and at the junctions.

    Every control that can be chosen is CONSTANT. On an infinite horizon the tail begins where the density ends.
    """
    model = scenario.model
    times = np.maximum.accumulate(times)
    last = float(density.breaks[-1]) if np.isinf(times[-1]) else float(times[-1])
    close = _COINCIDENT * max(abs(times[0]), abs(last))
    corners = _away_from(find_corners(scenario, times[0], last).times, times, close)
    if np.isinf(times[-1]):
        corners = np.append(corners, last)
    junctions = np.unique(np.zeros(0) if junctions is None else junctions)
    junctions = _away_from(junctions[np.diff(junctions, prepend=-np.inf) > close], np.append(times, corners), close)

    cuts = np.concatenate([times, corners, junctions])
    kinds = np.repeat([Knot.STEP, Knot.CORNER, Knot.JUNCTION], [len(times), len(corners), len(junctions)])
    order = np.argsort(cuts, kind="stable")
    cuts, kinds = cuts[order], kinds[order]
    step = np.cumsum(kinds == Knot.STEP)[:-1] - 1
    plain = (np.diff(cuts) <= close) | np.isinf(cuts[1:])

    total = np.append(0.0, np.cumsum(density.counts + 1e-9))
    reached = np.interp(cuts, density.breaks, total)
    counts = np.where(plain, 1, np.maximum(np.ceil(np.diff(reached) - _ROUND_DOWN), density.least)).astype(int)
    segment, position = ragged(counts)
    fraction = position / counts[segment]
    inner = np.interp(reached[segment] + fraction * np.diff(reached)[segment], total, density.breaks)
    outside = ((cuts[:-1] < density.breaks[0] - close) | (cuts[1:] > density.breaks[-1] + close))[segment] & (
        position > 0
    )
    inner[outside] = cuts[segment][outside] + fraction[outside] * np.diff(cuts)[segment][outside]
    breaks = np.append(np.where(position == 0, cuts[segment], inner), cuts[-1])
    knots = np.append(np.where(position == 0, kinds[segment], Knot.INNER), Knot.STEP)

    step = step[segment]
    pinned = model.instant[step] | (~(model.free_times[step] | model.free_times[step + 1]) & (np.diff(breaks) <= close))
    degrees = np.where(is_jump(model)[step] | pinned | np.isinf(breaks[1:]), 1, degree)
    modes = _first_modes(scenario, step, pinned)
    status = np.full((len(step), path_width(model)), Status.INEQUALITY)
    return Mesh(
        breaks,
        knots,
        step,
        degrees,
        modes,
        np.zeros(modes.shape, dtype=bool),
        status,
        np.zeros(modes.shape, dtype=bool),
    )


def _first_modes(scenario: Scenario, step: Array, held: Array) -> Array:
    """CONSTANT for each control that can be chosen, but FREE for one that serves an equality."""
    model = scenario.model
    modes = np.full((len(step), len(model.controls)), Mode.HELD)
    for group in group_intervals(model, step):
        if isinstance(group.law, Flow):
            modes[group.intervals] = np.where(acting_controls(group.law), Mode.CONSTANT, Mode.HELD)
            for control in serving(reach(group.law).controls[equalities(group.law)]).values():
                modes[group.intervals, control] = Mode.FREE
    modes[held] = Mode.HELD
    modes[(modes != Mode.HELD) & (scenario.limits.control_lower == scenario.limits.control_upper)] = Mode.LOWER
    return modes


def serving(candidates: Array, room: Array | None = None) -> dict[int, int]:
    """Give each constraint (a row) a control of its own (a column), where one is left: that with the most `room` to
    its bounds, or the last. It needs a value at every point. Of rows with as many candidates, the first wins."""
    order = range(candidates.shape[1]) if room is None else np.argsort(room, kind="stable").tolist()
    taken: dict[int, int] = {}
    for row in np.argsort(candidates.sum(axis=1), kind="stable").tolist():
        if left := [j for j in order if candidates[row, j] and j not in taken.values()]:
            taken[row] = left[-1]
    return taken


def _away_from(times: Array, others: Array, distance: float) -> Array:
    others = np.sort(others)
    right = np.clip(np.searchsorted(others, times), 1, len(others) - 1)
    return times[(times - others[right - 1] > distance) & (others[right] - times > distance)]


def split(mesh: Mesh, pieces: Array) -> tuple[Mesh, Array]:
    """Cut each interval into equal pieces. Returns the new mesh and, for each of its intervals, the old one."""
    pieces = np.where(mesh.divisible, pieces, 1)
    parent, position = ragged(pieces)
    widths = np.where(mesh.divisible, mesh.widths, 0.0)
    breaks = np.append(mesh.breaks[parent] + widths[parent] * position / pieces[parent], mesh.breaks[-1])
    knots = np.append(np.where(position == 0, mesh.knots[parent], Knot.INNER), mesh.knots[-1])
    return mesh.select(parent, breaks, knots), parent


def with_breaks(mesh: Mesh, times: Array) -> Mesh:
    """With breaks at these times. An inner break that is near one moves there."""
    breaks, loose, added = mesh.breaks.copy(), mesh.knots == Knot.INNER, []
    for time in np.unique(times).tolist():
        k = int(np.clip(np.searchsorted(mesh.breaks, time, "right") - 1, 0, len(mesh) - 1))
        b = k + int(mesh.breaks[k + 1] - time < time - mesh.breaks[k])
        distance = abs(mesh.breaks[b] - time) / mesh.widths[k] if mesh.divisible[k] else 0.0
        if loose[b] and distance < _NEAR:
            breaks[b], loose[b] = time, False
        elif min(distance, abs(breaks[b] - time) / mesh.span) > COLLAPSED:
            added.append(time)
    at = np.searchsorted(breaks, added)
    parent = np.insert(np.arange(len(mesh)), at, at - 1)
    return mesh.select(parent, np.insert(breaks, at, added), np.insert(mesh.knots, at, Knot.INNER))


def step_times(breaks: Array, step: Array) -> Array:
    """The steps' boundaries."""
    return np.append(breaks[:-1][np.diff(step, prepend=-1) != 0], breaks[-1])


def density_of(mesh: Mesh, counts: Array | float = 1.0) -> Density:
    """The density that gives each of a mesh's intervals so many new ones."""
    keep = mesh.divisible
    if not keep.any():
        return uniform(mesh.breaks[0], mesh.breaks[0] + 1, 1)
    # An arc that is one interval long says nothing about the resolution needed there, should it disappear.
    alone = (
        (mesh.junctions[:-1] | mesh.junctions[1:]) & (mesh.knots[:-1] != Knot.INNER) & (mesh.knots[1:] != Knot.INNER)
    )
    shares = np.where(alone, np.minimum(mesh.widths / np.median(mesh.widths[keep]), 1.0), 1.0) * counts
    return Density(np.append(mesh.breaks[0], mesh.breaks[1:][keep]), shares[keep])
