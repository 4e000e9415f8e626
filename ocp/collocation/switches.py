"""What a graded mesh need not search for: stretches on which a control is plainly at a bound, and plain switches.

Newton's method places a switch in a few steps, where grading takes many rounds and intervals. It is only near singular
arcs that it fails.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp.collocation.arcs.meshing import turned
from ocp.collocation.mesh import Knot, Mesh, Mode, with_breaks
from ocp.collocation.nlp.iterate import Iterate
from ocp.runtime.arrays import Array

_LONGEST = 3  # intervals that one switch can leave undecided
_STRAIGHT = 0.25  # the least slope of the switching function across a plain switch, over its greatest
_NEAREST = 8  # samples that tell those slopes, at least
_TURN, _DEGREE = 0.25, 5  # of the intervals that fixed ones are joined to
_INSIDE = 1e-3  # of its intervals: a switch must keep so far from their ends


class Switch(NamedTuple):
    control: int
    first: int  # its intervals
    stop: int
    time: float
    side: int  # after it


class Decided(NamedTuple):
    sides: Array  # [interval, control]: ±1 where the control can be fixed at that bound
    switches: list[Switch]

    def switching(self) -> Array:
        """The intervals around the switches."""
        found = np.zeros(len(self.sides), dtype=bool)
        for switch in self.switches:
            found[switch.first : switch.stop] = True
        return found


def decided(iterate: Iterate, sides: Array, constrained: Array) -> Decided:
    """`sides` is ±1 where a linear control is at the bound that its switching function asks for. On `constrained`
    intervals that function is not to be trusted."""
    mesh = iterate.mesh
    usable = mesh.divisible & ~constrained
    sides = sides * usable[:, None]
    switches, undecided = [], (sides == 0) & iterate.samples.free
    for j in range(sides.shape[1]):
        alone = usable & ~np.delete(undecided, j, axis=1).any(axis=1)
        known = np.flatnonzero(sides[:, j])
        for i in np.flatnonzero((np.diff(sides[known, j]) != 0) & (np.diff(known) <= _LONGEST + 1)).tolist():
            before, after = known[i : i + 2].tolist()
            if alone[before : after + 1].all() and (switch := _switch(iterate, j, before, after, sides[after, j])):
                switches.append(switch)
            elif after == before + 1 and mesh.knots[after] != Knot.CORNER:
                undecided[[before, after], j] = True
    for switch in switches:
        undecided[switch.first : switch.stop, switch.control] = False
    undecided[1:-1] |= undecided[:-2] | undecided[2:]  # room for the ends of a singular arc to move
    return Decided(sides * ~undecided, switches)


def _switch(iterate: Iterate, j: int, before: int, after: int, side: int) -> Switch | None:
    """Between two intervals at opposite bounds, if the switching function passes straight through zero."""
    mesh, limits = iterate.mesh, iterate.scenario.limits
    first, stop = (before + 1, after) if after > before + 1 else (before, after + 1)
    start, width = mesh.breaks[first], mesh.breaks[stop] - mesh.breaks[first]
    old, new = (limits.control_lower[j], limits.control_upper[j])[::side]
    mean = iterate.trajectory.controls[first:stop, 0, j] @ mesh.widths[first:stop] / width
    time = start + width * np.clip((new - mean) / (new - old), _INSIDE, 1 - _INSIDE)

    t = iterate.samples.t[before : after + 1, 1:-1].ravel()
    values = side * iterate.residuals.switching[before : after + 1, 1:-1, j].ravel()
    distances = np.abs(t - time)
    near = distances <= max(2 * distances[np.abs(values).argmin()], np.sort(distances)[:_NEAREST].max())
    slopes, rise = np.diff(values[near]) / np.diff(t[near]), np.ptp(values[(t > start) & (t < start + width)])
    straight = slopes.min() > _STRAIGHT * max(slopes.max(), _STRAIGHT * rise / width)
    fixed = mesh.breaks[first:stop][np.isin(mesh.knots[first:stop], (Knot.CORNER, Knot.STEP))]
    movable = mesh.step[first] == mesh.step[stop - 1] and (np.abs(fixed - time) > _INSIDE * width / 2).all()
    return Switch(j, first, stop, time, side) if straight and movable else None


def with_decided(mesh: Mesh, iterate: Iterate, found: Decided) -> Mesh:
    """The iterate's next mesh, with those controls fixed and a junction at each switch."""
    mesh = with_breaks(mesh, np.array([switch.time for switch in found.switches]))
    old = np.clip(np.searchsorted(iterate.mesh.breaks, mesh.middles) - 1, 0, len(iterate.mesh) - 1)
    sides, knots = found.sides[old] * mesh.divisible[:, None], mesh.knots.copy()
    for j, first, stop, time, side in found.switches:
        if knots[b := int(np.abs(mesh.breaks - time).argmin())] == Knot.INNER:
            low, high = np.searchsorted(old, [first, stop])
            sides[min(low, b - 1) : b, j], sides[b : max(high, b + 1), j], knots[b] = -side, side, Knot.JUNCTION
    modes = np.select([sides < 0, sides > 0], [Mode.LOWER, Mode.UPPER], mesh.modes)
    fixed = np.asarray((modes <= Mode.UPPER).all(axis=1) & sides.any(axis=1))
    if found.switches:  # a junction stretches its segments, which must not take in what is still being graded
        knots[np.pad(fixed[1:] != fixed[:-1], 1) & (knots == Knot.INNER)] = Knot.PINNED
    return _joined(replace(mesh, modes=modes, knots=knots), iterate, fixed)


def _joined(mesh: Mesh, iterate: Iterate, fixed: Array) -> Mesh:
    """With the `fixed` intervals only as narrow as the curves need."""
    stretch = np.floor(turned(iterate, mesh.breaks) / _TURN)
    needless = fixed[1:] & fixed[:-1] & (mesh.modes[1:] == mesh.modes[:-1]).all(axis=1) & (stretch[:-2] == stretch[2:])
    kept = ~np.pad(needless, 1) | (mesh.knots != Knot.INNER)
    first = np.flatnonzero(kept[:-1])
    degree = np.maximum.reduceat(np.where(fixed, np.maximum(mesh.degree, _DEGREE), mesh.degree), first)
    return replace(mesh.select(first, mesh.breaks[kept], mesh.knots[kept]), degree=degree)
