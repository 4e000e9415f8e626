"""What a graded mesh need not search for: the plain arcs of linear controls, and the plain switches between them.

Newton's method places a switch in a few steps, where grading takes many rounds and intervals. It is only near singular
arcs that it fails.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp.collocation.arcs.meshing import turned
from ocp.collocation.mesh import Knot, Mesh, Mode, Status, with_breaks
from ocp.collocation.nlp.iterate import Iterate
from ocp.runtime.arrays import Array

HOLDS = 2  # a control's kind of arc is ±1 at its bounds, and HOLDS + j where it holds constraint j
_LONGEST = 3  # intervals that one switch can leave undecided
_STRAIGHT = 0.25  # the least slope of the switching function at a plain switch, over its greatest nearby
_NEAREST = 8  # samples that tell those slopes, at least
_TURN, _DEGREE = 0.25, 5  # of the intervals that decided ones are joined to
_INSIDE = 1e-3  # of its intervals: a switch must keep so far from their ends
_JUMP = 0.02  # of a control's scale


class Switch(NamedTuple):
    control: int
    first: int  # the undecided intervals around it, if any
    stop: int
    time: float
    before: int  # kinds of arcs
    after: int


class Decided(NamedTuple):
    kinds: Array  # [interval, control]; 0 where it is not decided
    switches: list[Switch]

    def switching(self) -> Array:
        """The intervals around the switches."""
        found = np.zeros(len(self.kinds), dtype=bool)
        for switch in self.switches:
            found[switch.first : switch.stop] = True
        return found


def decided(iterate: Iterate, kinds: Array) -> Decided:
    """The arcs and switches to fix. `kinds` [interval, control] is 0 where the optimality conditions confirm none."""
    mesh, switches, undecided = iterate.mesh, [], (kinds == 0) & iterate.samples.free
    for j in range(kinds.shape[1]):
        alone = mesh.divisible & ~np.delete(undecided, j, axis=1).any(axis=1)
        known = np.flatnonzero(kinds[:, j])
        for i in np.flatnonzero((np.diff(kinds[known, j]) != 0) & (np.diff(known) <= _LONGEST + 1)).tolist():
            before, after = known[i : i + 2].tolist()
            switch = Switch(j, before + 1, after, mesh.breaks[after], *kinds[[before, after], j].tolist())
            if alone[before : after + 1].all() and (placed := _placed(iterate, switch)) and _is_plain(iterate, placed):
                switches.append(placed)
            elif after == before + 1 and mesh.knots[after] != Knot.CORNER:
                undecided[[before, after], j] = True
    for switch in switches:
        undecided[switch.first : switch.stop, switch.control] = False
    undecided[1:-1] |= undecided[:-2] | undecided[2:]  # room for the ends of a singular arc to move
    return Decided(kinds * ~undecided, switches)


def _placed(iterate: Iterate, switch: Switch) -> Switch | None:
    """The switch at the time that keeps the control's mean. None if there is no jump, or a fixed break is there."""
    mesh, (j, first, stop, time, *_) = iterate.mesh, switch
    old, new = iterate.samples.controls[[first - 1, stop], [-1, 0], j]
    if abs(new - old) < _JUMP * iterate.trajectory.scales.controls[j] or mesh.step[first - 1] != mesh.step[stop]:
        return None
    if width := mesh.breaks[stop] - mesh.breaks[first]:
        mean = iterate.trajectory.controls[first:stop, 0, j] @ mesh.widths[first:stop] / width
        time -= width * np.clip((mean - old) / (new - old), _INSIDE, 1 - _INSIDE)
    corners = mesh.breaks[first : stop + 1][mesh.knots[first : stop + 1] == Knot.CORNER]
    return switch._replace(time=time) if (np.abs(corners - time) > _INSIDE * width / 2).all() else None


def _is_plain(iterate: Iterate, switch: Switch) -> bool:
    """Whether the switching function runs straight into the switch. Into a singular arc it would run tangentially."""
    j, first, stop, time, before, after = switch
    # On a constraint it is zero, so only the other side tells.
    first, stop = (first - 1 if before < HOLDS else stop), (stop + 1 if after < HOLDS else first)
    if first >= stop:
        return False
    t, side = iterate.samples.t[first:stop, 1:-1].ravel(), after if after < HOLDS else -before
    values, distances = side * iterate.residuals.switching[first:stop, 1:-1, j].ravel(), np.abs(t - time)
    near = distances <= max(2 * distances[np.abs(values).argmin()], np.sort(distances)[:_NEAREST].max())
    slopes = np.diff(values[near]) / np.diff(t[near])
    between = values[(t > iterate.mesh.breaks[switch.first]) & (t < iterate.mesh.breaks[switch.stop])]
    leap = np.ptp(between) / np.ptp(iterate.mesh.breaks[[switch.first, switch.stop]]) if len(between) else 0.0
    return bool(slopes.min() > _STRAIGHT * max(slopes.max(), _STRAIGHT * leap))


def with_decided(mesh: Mesh, iterate: Iterate, found: Decided) -> Mesh:
    """The iterate's next mesh, with those arcs fixed and a junction at each switch."""
    mesh = with_breaks(mesh, np.array([switch.time for switch in found.switches]))
    old = iterate.mesh.interval_at(mesh.middles)
    kinds, knots, status = found.kinds[old] * mesh.divisible[:, None], mesh.knots.copy(), mesh.status.copy()
    for j, first, stop, time, before, after in found.switches:
        if knots[b := int(np.abs(mesh.breaks - time).argmin())] == Knot.INNER:
            low, high = np.searchsorted(old, [first, stop])
            kinds[min(low, b - 1) : b, j], kinds[b : max(high, b + 1), j], knots[b] = before, after, Knot.JUNCTION
    modes = np.select([kinds == -1, kinds == 1, kinds >= HOLDS], [Mode.LOWER, Mode.UPPER, Mode.FREE], mesh.modes)
    fixed = np.asarray(((kinds != 0) | (modes <= Mode.UPPER)).all(axis=1) & kinds.any(axis=1))
    status[fixed] = np.where(status[fixed] == Status.IGNORED, Status.IGNORED, Status.INEQUALITY)
    holding = kinds >= HOLDS
    status[np.nonzero(holding)[0], kinds[holding] - HOLDS] = Status.ACTIVE
    if found.switches:  # a junction stretches its segments, which must not take in what is still being graded
        knots[np.pad(fixed[1:] != fixed[:-1], 1) & (knots == Knot.INNER)] = Knot.PINNED
    return _joined(replace(mesh, modes=modes, knots=knots, status=status), iterate, fixed)


def _joined(mesh: Mesh, iterate: Iterate, fixed: Array) -> Mesh:
    """With the `fixed` intervals only as narrow as the curves need."""
    stretch = np.floor(turned(iterate, mesh.breaks) / _TURN)
    alike = (np.diff(np.hstack([mesh.modes, mesh.status]), axis=0) == 0).all(axis=1)
    needless = fixed[1:] & fixed[:-1] & alike & (stretch[:-2] == stretch[2:])
    kept = ~np.pad(needless, 1) | (mesh.knots != Knot.INNER)
    first = np.flatnonzero(kept[:-1])
    degree = np.maximum.reduceat(np.where(fixed, np.maximum(mesh.degree, _DEGREE), mesh.degree), first)
    return replace(mesh.select(first, mesh.breaks[kept], mesh.knots[kept]), degree=degree)
