"""Under delays, a jump has echoes. Moving a lag or a fixed time moves them too, and that changes the objective."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from ocp.evidence.samples import Samples, term_weights
from ocp.model.compiled import Flow, Point
from ocp.model.corners import Corners, find_corners
from ocp.model.hamiltonian import hamiltonian_terms
from ocp.runtime.arrays import Array
from ocp.solution import polynomials

_JUMP, _PLAIN = 1e-9, 1e-4  # relative: a jump that counts, and one that is more than the mesh's error
_SAME = 1e-7  # of the horizon


class Gains(NamedTuple):
    """The objective's gradient by way of the echoes alone."""

    lags: Array
    boundaries: Array  # of the steps
    corners: Array  # the model's own


def own_corners(samples: Samples) -> Corners:
    path = samples.trajectory
    return find_corners(samples.scenario, path.breaks[0], path.breaks[0] + path.span, echoed=False)


def across_jumps(samples: Samples) -> Gains:
    """Where a jump comes later, H keeps its value from before it for longer. `samples` break at every echo."""
    scenario, path = samples.scenario, samples.trajectory
    lasting, count = np.flatnonzero(samples.widths > 0), len(scenario.lags)
    before, after = lasting[:-1], lasting[1:]
    jumps = samples.controls[after, 0] - samples.controls[before, -1]
    sizes, boundaries = (
        np.abs(jumps) / path.scales.controls,
        path.breaks[np.searchsorted(path.step, np.arange(path.step[-1] + 2))],
    )
    speeds = _speeds(samples, path.breaks[after], np.append(boundaries, own_corners(samples).times), sizes > _PLAIN)
    gains, (nodes, weights) = np.zeros(speeds.shape[2]), polynomials.gauss(8)
    for i in np.flatnonzero(((sizes > _JUMP) & speeds.any(axis=2)).any(axis=1)).tolist():
        # Each control and delayed value has its share of the change in H, along the straight way between the sides.
        for k, side in ((before[i], -1), (after[i], 0)):
            step = scenario.model.steps[path.step[k]]
            assert isinstance(step.law, Flow)
            u = samples.controls[before[i], -1] + np.outer((nodes + 1) / 2, jumps[i])
            point = Point(samples.t[k, side], samples.states[k, side], u, path.variables[step.variables], scenario.p)
            prices = term_weights(samples, step.law, np.array([k]))[side]
            prices[len(prices) - len(step.law.constraints) :] = 0.0  # they hold on both sides
            slopes = weights @ hamiltonian_terms(step.law, len(nodes), point, prices).H_u
            gains -= samples.discounting[k, side] * np.where(jumps[i] != 0, slopes * jumps[i], 0.0) @ speeds[i] / 2
    return Gains(*np.split(gains, [count, count + len(boundaries)]))


def _speeds(samples: Samples, times: Array, causes: Array, jumping: Array) -> Array:
    """[break, control or delayed value, lag or cause]: how fast a jump there moves with each lag, and with each of the
    times that cause jumps.

    A delayed value jumps one lag after its source. A control that answers such a jump moves with it. One that jumps a
    lag before a cause, because from then on its effect comes too late, stays a lag before that.
    """
    scenario, delays, path = samples.scenario, samples.scenario.model.delays, samples.trajectory
    assert delays is not None
    lags, close, sources = scenario.lags, _SAME * path.span, delays.sources - samples.states.shape[2]
    times, jumping = np.r_[path.breaks[0], times, path.breaks[-1]], np.pad(jumping, ((1, 1), (0, 0)))
    unit, own = np.eye(len(lags), len(lags) + len(causes)), np.zeros((len(times), len(lags) + len(causes)))

    def at(time: float) -> list[int]:
        return np.flatnonzero(np.abs(times - time) < close)[:1].tolist()

    for c in np.flatnonzero(np.isfinite(causes))[::-1].tolist():  # of several at one time, the first stands for all
        own[at(causes[c])] = np.arange(own.shape[1]) == len(lags) + c
    caused = own.copy()
    for b, i in product(np.flatnonzero(jumping.any(axis=1))[::-1].tolist(), np.flatnonzero(sources >= 0).tolist()):
        for later in at(times[b] + lags[i]):
            if jumping[b, sources[i]] and own[later].any() and not own[b].any():
                own[b] = own[later] - unit[i]
    delayed = np.tile(unit, (len(times), 1, 1))
    for b in np.flatnonzero((echoing := jumping[:, delays.slots]).any(axis=1)).tolist():
        for i in np.flatnonzero(echoing[b]).tolist():
            delayed[b, i] += own[at(times[b] - lags[i])].sum(axis=0)
        own[b] = own[b] if own[b].any() else delayed[b, echoing[b].argmax()]
    speeds = np.repeat(own[:, None], jumping.shape[1], axis=1)
    speeds[:, delays.slots] = delayed
    return (speeds - caused[:, None])[1:-1]  # a cause's own jump is no echo
