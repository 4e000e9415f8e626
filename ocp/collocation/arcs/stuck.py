"""Junctions that no solve can move: those on a corner, and those that share their time with another."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ocp.collocation.arcs.plan import Plan
from ocp.collocation.mesh import Knot, Mode, Status
from ocp.collocation.nlp.iterate import Iterate
from ocp.model.compiled import Point, wall_count
from ocp.model.hamiltonian import reach
from ocp.runtime.arrays import Array

_CONTINUOUS = 1e-9  # a relative jump of the equations that is only rounding
_LASTING = 2e-5  # of the horizon: a shorter interval has collapsed, and its samples say nothing
_TOUCHED = 1e-8  # a relative slack
_JUMP = 1e-3  # of a control's scale
_LIFT = 0.15  # of the interval that the junction moves into


def soft_corners(iterate: Iterate) -> tuple[Array, Array, Array]:
    """The breaks at which the equations have a kink but no jump, as a table of lines has. With each, the nearest
    lasting intervals before and after it."""
    mesh, samples = iterate.mesh, iterate.samples
    lasting = np.flatnonzero(mesh.divisible & (mesh.widths > _LASTING * mesh.span))
    breaks = np.flatnonzero(mesh.knots == Knot.CORNER)
    place = np.searchsorted(lasting, breaks)
    inner = (place > 0) & (place < len(lasting))
    breaks, before, after = breaks[inner], lasting[place[inner] - 1], lasting[place[inner]]
    soft = np.zeros(len(breaks), dtype=bool)
    for index in np.unique(mesh.step[before]).tolist():
        step = iterate.scenario.model.steps[index]
        i = np.flatnonzero((mesh.step[before] == index) & (mesh.step[after] == index))
        u = (samples.controls[before[i], -1] + samples.controls[after[i], 0]) / 2
        x, v = samples.states[after[i], 0], iterate.trajectory.variables[step.variables]
        left, right = (
            np.hstack(step.flow.along(len(i), Point(t=t, x=x, u=u, v=v, p=iterate.scenario.p)))
            for t in (samples.t[breaks[i] - 1, -1], samples.t[breaks[i], 0])
        )
        soft[i] = ~(np.abs(left - right) > _CONTINUOUS * np.abs(left).max(axis=0, initial=0.0)).any(axis=1)
    return breaks[soft], before[soft], after[soft]


def lifts(iterate: Iterate, plan: Plan, noise: Array | None = None) -> tuple[Array, Array]:
    """The plan's junctions that rest on soft corners, and a time for each a little to the side on which it gains.

    The objective's slope in a junction's time is the jump of H there. It must stand out from each interval's `noise`.
    """
    mesh, terms = iterate.mesh, iterate.samples.terms
    starts = [arc.start for arcs in plan.controls + plan.constraints for arc in arcs[1:]]
    if wall_count(iterate.scenario.model) or not np.isin(mesh.breaks[mesh.knots == Knot.CORNER], starts).any():
        return np.zeros(0), np.zeros(0)
    breaks, before, after = soft_corners(iterate)
    slope = iterate.scenario.model.sense * (terms.H[before, -1, 0] - terms.H[after, 0, 0])
    least = 0.0 if noise is None else np.maximum(noise[before], noise[after]) * np.nanmax(np.abs(terms.running))
    stuck = np.isin(mesh.breaks[breaks], starts) & (np.abs(slope) > least)
    moves = _LIFT * np.where(slope > 0, mesh.widths[after], -mesh.widths[before])
    return mesh.breaks[breaks[stuck]], (mesh.breaks[breaks] + moves)[stuck]


class Ride(NamedTuple):
    """A stretch beside a break on which a linear control should hold a constraint, and does not."""

    at: int
    control: int
    constraint: int
    start: float
    end: float


def missing_rides(iterate: Iterate, noise: Array) -> Iterator[Ride]:
    """Where such a control jumps between a bound and a constraint that it holds or only touches, against its switching
    function. The other bound would break the constraint, so the path must stay on that for longer."""
    mesh, samples, scales = iterate.mesh, iterate.samples, iterate.trajectory.scales.controls
    active, bound = mesh.status == Status.ACTIVE, (mesh.modes == Mode.LOWER) * 1 - (mesh.modes == Mode.UPPER)
    jumps = np.abs(samples.controls[1:, 0] - samples.controls[:-1, -1]) > _JUMP * scales
    jumps &= (mesh.divisible[1:] & mesh.divisible[:-1] & (mesh.knots[1:-1] != Knot.STEP))[:, None]
    excess = iterate.residuals.excess
    touched = (np.minimum(excess[1:, 0], excess[:-1, -1]) > -_TOUCHED) & ~(active[1:] | active[:-1])
    for k, c in np.argwhere(((active[1:] != active[:-1]) | touched) & jumps.any(axis=1)[:, None]).tolist():
        order, acting = (part[c] for part in reach(iterate.scenario.model.steps[mesh.step[k]].flow))
        for on, off, outward in ((k, k + 1, 1), (k + 1, k, -1)):
            turning = touched[k, c] & (order == 1) & acting & (bound[on] * bound[off] < 0)
            holding = active[on, c] & (mesh.modes[on] == Mode.FREE) & ~mesh.continuous[on]
            pull = (bound[off] * iterate.residuals.switching[off])[::outward]
            for j in np.flatnonzero((holding | turning) & jumps[k] & (pull[0] > noise[off])).tolist():
                wrong = max(float(np.logical_and.accumulate(pull[:, j] > 0) @ samples.weights), _LIFT)
                ends = mesh.breaks[k + 1] + np.array([0, outward * wrong * mesh.widths[off] / 2])
                yield Ride(k + 1, j, c, ends.min(), ends.max())
