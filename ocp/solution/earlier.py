"""Looking back along a trajectory: delayed values at any time, and how intervals overlap when shifted by a lag."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp.model.delays import BEFORE, given, is_given
from ocp.model.scenario import Scenario
from ocp.model.typical import as_their_sources
from ocp.runtime.arrays import Array
from ocp.solution import polynomials
from ocp.solution.trajectory import Trajectory

_NUDGE = 1e-9  # of the horizon: an echo is known no better than its junction
_SLIVER = 1e-11  # of an interval


def shifted(breaks: Array, k: Array, t: Array, shift: float) -> tuple[Array, Array]:
    """The interval and local coordinate of t + shift, for times in the intervals k. A break is seen from the side of
    their middles. The interval is −1 before the start, and one past the last beyond the end."""
    finite = breaks[np.isfinite(breaks)]
    middles = np.where(np.isfinite(breaks[k + 1]), (breaks[k] + breaks[k + 1]) / 2, np.inf)
    seen = t + shift + np.clip(middles - t, *(_NUDGE * np.ptp(finite) * np.array([-1, 1])))
    seen = np.where(np.isinf(middles), finite[-1], seen)  # an endless tail sees only itself
    found = np.searchsorted(breaks, seen, "right") - 1
    inside = found.clip(0, len(breaks) - 2)
    start, width = breaks[inside], np.diff(breaks)[inside]
    return found, np.clip(np.divide(2 * (t + shift - start), width, out=np.ones(t.shape), where=width > 0) - 1, -1, 1)


def delayed_values(scenario: Scenario, trajectory: Trajectory, k: Array, t: Array, slopes: bool = False) -> Array:
    """[point, delay]: at the times t in the intervals k; or else their `slopes` in time."""
    model, limits = scenario.model, scenario.limits
    assert model.delays is not None
    curves = np.concatenate([trajectory.states, trajectory.controls], axis=2)[:, :, model.delays.sources]
    lower, upper = (np.append(*side) for side in zip(limits[:2], limits[4:6]))
    if slopes:
        widths = np.where(trajectory.widths > 0, trajectory.widths, np.inf)
        curves = polynomials.derivative(curves) * 2 / widths[:, None, None]
    values = np.empty((len(t), len(scenario.lags)))
    for i, (lag, source) in enumerate(zip(scenario.lags, model.delays.sources)):
        found, s = shifted(trajectory.breaks, k, t, -lag)
        own = polynomials.at_points(curves[:, :, [i]], found.clip(0), s)[:, 0]
        values[:, i] = own if slopes else np.clip(own, lower[source], upper[source])
        steps = np.append(trajectory.step, BEFORE)[found]
        if (known := is_given(model, i, steps)).any():
            values[known, i] = given(scenario, i, steps[known], _within(trajectory, k, t)[known] - lag)[int(slopes)]
    return values


def _within(trajectory: Trajectory, k: Array, t: Array) -> Array:
    """Clear of the intervals' ends, where a history may have a step."""
    margin = np.minimum(1e-12 * (np.abs(t) + trajectory.span), trajectory.widths[k] / 4)
    return np.clip(t, trajectory.breaks[k] + margin, trajectory.breaks[k + 1] - margin)


class Overlaps(NamedTuple):
    """The pieces in which intervals, moved back by a lag, meet others. The last four are [piece, Gauss point]."""

    target: Array
    source: Array  # −1 before the start
    t: Array  # in the source
    s: Array  # local coordinates in the target
    r: Array  # and in the source
    weights: Array  # for the mean over the target

    def moments(self, size: int) -> Array:
        """[piece, degree, point]: what values at the points add to the target's Legendre coefficients."""
        return (polynomials.basis(self.s, size) * self.weights[:, :, None] * (2 * np.arange(size) + 1)).swapaxes(1, 2)


def overlaps(breaks: Array, lag: float, points: int) -> Overlaps:
    """An interval of no length has the value at its time, and an endless tail its own."""
    endless, (nodes, weights) = np.isinf(breaks[-1]), polynomials.gauss(points)
    edges = breaks[:-1] if endless else breaks
    cuts, widths = np.union1d(edges, np.minimum(edges + lag, edges[-1])), np.diff(edges)
    first, last = cuts[:-1], cuts[1:]
    target = np.searchsorted(edges, (first + last) / 2, "right").clip(1, len(widths)) - 1
    kept = last - first > _SLIVER * widths[target] + 1e-15 * (np.abs(last) + lag)
    instants = np.setdiff1d(np.arange(len(widths)), target[kept])
    target = np.append(target[kept], instants)
    first, last = (np.append(side[kept], edges[instants]) for side in (first, last))
    t = first[:, None] + (last - first)[:, None] * (nodes + 1) / 2
    source = np.searchsorted(edges, (first + last) / 2 - lag, "right") - 1
    lasting = (np.arange(len(target)) < kept.sum())[:, None]
    width = np.where(lasting, widths[target, None], 1.0)
    s = np.where(lasting, 2 * (t - edges[target, None]) / width - 1, nodes)
    shares = np.where(lasting, (last - first)[:, None] / width, 1.0) * weights
    r = 2 * (t - lag - edges[source, None]) / np.maximum(widths[source, None], 1e-300) - 1
    found = Overlaps(target, source, t - lag, s, r.clip(-1, 1), shares)
    if not endless:
        return found
    own = ([len(widths)], [len(widths)], [edges[-1] + 0 * nodes], [nodes], [1 + 0 * nodes], [weights])
    return Overlaps(*(np.concatenate([part, np.array(more)]) for part, more in zip(found, own)))


def with_slots(scenario: Scenario, trajectory: Trajectory) -> Trajectory:
    """A solution's trajectory, with room for the delayed values among its controls."""
    scales, count = trajectory.scales, len(scenario.lags)
    sizes = np.pad(scales.controls, (0, count))
    as_their_sources(scenario.model, scales.states, sizes)
    controls = np.pad(trajectory.controls, ((0, 0), (0, 0), (0, count)))
    return replace(trajectory, controls=controls, scales=replace(scales, controls=sizes))
