"""Where a linear control jumps, read from its means over the steps.

A jump inside a step puts a corner into the states where the grid has none. The next steps make up for it, so that a
singular control overshoots and rings. They do keep the control's integral, and that tells when the jump was due.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ocp.evidence.linearity import linear_controls
from ocp.evidence.samples import Samples
from ocp.runtime.arrays import Array
from ocp.sweep.grid import Grid

_LEAST = 0.01  # of the control's scale: a smaller jump rings too little to matter
_DECAY = np.sqrt(3) - 2  # of the ringing from step to step, as in any least-squares fit by a broken line
_RINGING = 3  # steps, after which it is as good as gone
_ABRUPT = 3.0  # a jump is so many times what the arcs beside it change in a step


def junctions(samples: Samples, grid: Grid) -> tuple[Array, float]:
    """The times, in order; and the ringing that they cause, as a share of the control's scale."""
    trajectory, limits = samples.trajectory, samples.scenario.limits
    linear, found = linear_controls(samples) & samples.free, []
    for first, stop in pairwise(np.flatnonzero(grid.pinned(trajectory.variables))):
        breaks = trajectory.breaks[first : stop + 1]
        if stop - first > 2 and (np.diff(breaks) > 0).all():
            for j in np.flatnonzero(linear[first]):
                scale = trajectory.scales.controls[j]
                bounds = np.array([limits.control_lower[j], limits.control_upper[j]])
                switching = samples.terms.H_u[first:stop, :, j][:, [0, -1]]
                found += _jumps(breaks, trajectory.controls[first:stop, 0, j] / scale, bounds / scale, switching)
    if not found:
        return np.zeros(0), 0.0
    times, widths, misfits = np.array(sorted(found)).T
    # Controls that a constraint ties together jump at once.
    junction = np.cumsum(np.diff(times, prepend=-np.inf) > widths / 8) - 1
    return np.bincount(junction, times) / np.bincount(junction), float(misfits.max())


def _root_near(breaks: Array, switching: Array, t: float) -> float:
    """A switch from bound to bound clings to a break from up to half a step away, where H_u has its zero."""
    nearest = int(np.abs(breaks - t).argmin())
    for k in range(max(nearest - 1, 0), min(nearest + 1, len(switching))):
        if switching[k].prod() < 0:
            return float(
                breaks[k] + (breaks[k + 1] - breaks[k]) * switching[k, 0] / (switching[k, 0] - switching[k, 1])
            )
    return t


def _jumps(breaks: Array, means: Array, bounds: Array, switching: Array) -> list[tuple[float, float, float]]:
    """Each jump's time, step and ringing, within one smooth stretch of the equations. The largest come first, and
    claim the steps that they disturb. `switching` is H_u at both ends of each step."""
    widths, middles = np.diff(breaks), (breaks[1:] + breaks[:-1]) / 2
    resting = (np.abs(means[:, None] - bounds) < 1e-9).any(axis=1)
    changes = np.diff(means, prepend=means[0], append=means[-1])
    rises = np.abs(changes)
    # The step that holds a jump is the one that differs from both its neighbours.
    sizes = np.maximum(rises[:-1], rises[1:]) + 0.5 * np.minimum(rises[:-1], rises[1:]) + 1e-6 * ~resting
    # On a steep arc, the steps before and after go on in the same direction.
    across, padded = changes[:-1] + changes[1:], np.pad(changes, 1)
    onward = np.maximum(np.sign(across) * padded[:-3], np.sign(across) * padded[3:])
    abrupt = np.flatnonzero(np.abs(across) > np.maximum(_LEAST, _ABRUPT * onward))
    claimed, times = np.zeros(len(means), dtype=bool), []

    def arc(k: int, side: int) -> tuple[int, float, float]:
        """The last step on one side of step k that its jump disturbs, and the value and slope of the arc beyond."""
        steps = np.arange(k + side, -1 if side < 0 else len(means), side)[: _RINGING + 2]
        if len(steps) == 0:  # an arc at a bound, shorter than the step
            return k, bounds[int(means[k] > means[k - side])], 0.0
        if resting[steps[:2]].all() and means[steps[0]] == means[steps[:2][-1]]:
            return k, means[steps[0]], 0.0
        # Ringing dies down, so a rise that grows belongs to the next junction.
        change = np.abs(np.diff(means[steps]))
        ended = change > np.append(sizes[k] / 2, 1.5 * change[:-1] + _LEAST / 2)[: len(change)]
        steps = steps[: int(np.append(ended, True).argmax()) + 1]
        # As much of a level, the ringing and a slope as so many steps can tell.
        shapes = np.array(
            [np.ones(len(steps)), _DECAY ** np.arange(len(steps)), (middles[steps] - middles[k]) / widths[k]]
        )
        fit = np.append(np.linalg.lstsq(shapes[: len(steps)].T, means[steps], rcond=None)[0], [0.0, 0.0])
        return steps[:_RINGING][-1], fit[0], fit[2] / widths[k]

    for k in abrupt[np.argsort(-sizes[abrupt])].tolist():
        if claimed[k]:
            continue
        (first, before, rate_before), (last, after, rate_after) = arc(k, -1), arc(k, +1)
        jump, near = before - after, np.arange(first, last + 1)
        if not max(_LEAST, _ABRUPT * widths[k] * max(abs(rate_before), abs(rate_after))) < abs(jump) < np.inf:
            continue
        lag = middles[near] - middles[k]
        expected = np.where(near < k, before + rate_before * lag, after + rate_after * lag)
        offset = (means[near] - expected) @ widths[near] / jump
        offset -= (rate_before - rate_after) * offset * (offset - widths[k]) / 2 / jump
        if abs(offset / widths[k] - 0.5) < 1.5:
            t = float(breaks[k] + offset)
            if first == last and resting[k]:
                t = _root_near(breaks, switching, t)
            rings = first < k or last > k  # between two bounds there is nothing to ring
            times.append((t, float(widths[k]), rings * float(abs(jump) * np.abs(breaks - t).min() / widths[k])))
            claimed[max(min(first, k - 1), 0) : max(last, k + 1) + 1] = True
    return times
