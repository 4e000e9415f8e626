"""What delays add to the evidence: the advanced terms, the curves for the method of steps, and sensitivities."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import casadi as ca
import numpy as np

from ocp.evidence.samples import Samples, sample, term_weights
from ocp.model.compiled import Flow, Model, Point, cached
from ocp.model.corners import find_corners, inner_times
from ocp.model.delays import BEFORE, given, is_given
from ocp.model.hamiltonian import hamiltonian_terms
from ocp.runtime.arrays import Array, call
from ocp.solution import polynomials
from ocp.solution.earlier import delayed_values, shifted

_TERMS = 12  # at least, for a history that is no polynomial
_JUMP, _PLAIN = 1e-9, 1e-4  # relative: a jump that counts, and one that is more than the mesh's error
_SAME = 1e-8  # of the horizon


def in_steps(samples: Samples) -> tuple[Samples, Array]:
    """On intervals that also break one lag after each break, so that the delayed values are polynomials on them, and
    are among the controls. Also returns each one's old interval."""
    scenario, old = samples.scenario, samples.trajectory
    assert scenario.model.delays is not None
    end, close = old.breaks[0] + old.span, 1e-11 * old.span
    added = np.sort((old.breaks[:-1, None] + scenario.lags).ravel())
    added = added[(added < end) & (np.diff(added, prepend=-np.inf) > close)]
    at = np.searchsorted(old.breaks, added)
    new = (added - old.breaks[at - 1] > close) & (old.breaks[at] - added > close)
    breaks, parent = (
        np.insert(old.breaks, at[new], added[new]),
        np.insert(np.arange(len(old.step)), at[new], at[new] - 1),
    )

    nodes = polynomials.gauss(max(old.states.shape[1], _TERMS))[0]
    t = inner_times(breaks[:-1, None], breaks[1:, None], (nodes + 1) / 2)
    lasting = ((old.widths > 0) & np.isfinite(old.widths))[parent, None]
    s = np.where(
        lasting, 2 * (t - old.breaks[parent, None]) / np.where(lasting, old.widths[parent, None], 1) - 1, nodes
    )
    names, fitting = ("states", "controls", "costates", "path_multipliers"), polynomials.fitting(nodes)
    values = {name: polynomials.basis(s, old.states.shape[1]) @ getattr(old, name)[parent] for name in names}
    delayed = delayed_values(scenario, old, np.repeat(parent, len(nodes)), t.ravel())
    values["controls"][:, :, scenario.model.delays.slots] = delayed.reshape(*t.shape, -1)
    curves = {name: fitting @ part for name, part in values.items()}
    return sample(scenario, replace(old, breaks=breaks, step=old.step[parent], **curves)), parent


def delay_sensitivities(samples: Samples) -> Array:
    """d objective / d parameter through the lags and the given values that they reach, by the envelope theorem."""
    scenario, delays = samples.scenario, samples.scenario.model.delays
    if delays is None:
        return np.zeros(len(scenario.p))
    fine = in_steps(samples)[0]
    path, in_p, in_lags = fine.trajectory, np.zeros(len(scenario.p)), _across_jumps(fine)
    k, t = np.repeat(np.arange(len(fine.t)), len(fine.s)), fine.t.ravel()
    worth = fine.terms.H_u[:, :, delays.slots] * (fine.discounting * fine.weights * fine.widths[:, None])[..., None]
    worth = np.where(np.repeat(fine.weights[None] > 0, len(fine.t), axis=0)[..., None], worth, 0.0).reshape(len(t), -1)
    in_lags -= (worth * np.nan_to_num(delayed_values(scenario, path, k, t, slopes=True))).sum(axis=0)
    for i, lag in enumerate(scenario.lags):
        steps = np.append(path.step, BEFORE)[shifted(path.breaks, k, t, -lag)[0]]
        known = is_given(scenario.model, i, steps) & (worth[:, i] != 0)
        in_p += worth[known, i] @ given(scenario, i, steps[known], t[known] - lag)[2]
    return in_p + call(_through_lags(scenario.model), scenario.p, in_lags)[0]


@cached
def _through_lags(model: Model) -> ca.Function:
    """(p, a gradient in the lags) → that in p."""
    assert model.delays is not None
    p, slopes = ca.SX.sym("p", len(model.parameters)), ca.SX.sym("slopes", len(model.delays.slots))
    lags = model.delays.lags.call([p[: model.delays.lags.nnz_in(0), :]])[0]
    return ca.Function("through_lags", [p, slopes], [ca.densify(ca.gradient(ca.dot(slopes, lags), p))])


def _across_jumps(samples: Samples) -> Array:
    """For each delay, what a longer lag gains by moving the jumps of the controls and delayed values: H keeps its
    value from before a jump for longer."""
    scenario, path = samples.scenario, samples.trajectory
    lasting = np.flatnonzero(samples.widths > 0)
    before, after = lasting[:-1], lasting[1:]
    jumps = samples.controls[after, 0] - samples.controls[before, -1]
    sizes = np.abs(jumps) / path.scales.controls
    speeds = _speeds(samples, path.breaks[after], path.step[before] != path.step[after], sizes > _PLAIN)
    gains, (nodes, weights) = np.zeros(len(scenario.lags)), polynomials.gauss(8)
    for i in np.flatnonzero(((sizes > _JUMP) & speeds.any(axis=2)).any(axis=1)).tolist():
        # Each has its share of the change in H, along the straight way between the two sides.
        for k, side in ((before[i], -1), (after[i], 0)):
            step = scenario.model.steps[path.step[k]]
            assert isinstance(step.law, Flow)
            u = samples.controls[before[i], -1] + np.outer((nodes + 1) / 2, jumps[i])
            point = Point(samples.t[k, side], samples.states[k, side], u, path.variables[step.variables], scenario.p)
            prices = term_weights(samples, step.law, np.array([k]))[side]
            prices[len(prices) - len(step.law.constraints) :] = 0.0  # they hold on both sides
            slopes = weights @ hamiltonian_terms(step.law, len(nodes), point, prices).H_u
            gains -= samples.discounting[k, side] * np.where(jumps[i] != 0, slopes * jumps[i], 0.0) @ speeds[i] / 2
    return gains


def _speeds(samples: Samples, times: Array, fixed: Array, jumping: Array) -> Array:
    """[break, control or delayed value, delay]: how fast a jump there moves with the lag.

    A delayed value jumps one lag after its source. A control that answers such a jump moves with it. One that jumps a
    lag before a fixed time, because from then on its effect comes too late, stays a lag before that.
    """
    scenario, delays, breaks = samples.scenario, samples.scenario.model.delays, samples.trajectory.breaks
    assert delays is not None
    close, unit, sources = (
        _SAME * samples.trajectory.span,
        np.eye(len(scenario.lags)),
        delays.sources - samples.states.shape[2],
    )
    corners = np.append(
        find_corners(scenario, breaks[0], breaks[0] + samples.trajectory.span, echoed=False).times, breaks[-1]
    )
    times, speeds = np.append(times, breaks[-1]), np.zeros((len(times) + 1, jumping.shape[1], len(unit)))
    placed = np.append(fixed, True) | (np.abs(times[:, None] - corners) < close).any(axis=1)
    own, speeds[:, delays.slots] = slice(delays.slots[0]), unit

    def at(time: float) -> list[int]:
        return np.flatnonzero(np.abs(times - time) < close)[:1].tolist()

    delayed_controls = np.flatnonzero(sources >= 0).tolist()
    for b, i in product(np.flatnonzero(jumping.any(axis=1))[::-1].tolist(), delayed_controls):
        for later in at(times[b] + scenario.lags[i]):
            if jumping[b, sources[i]] and placed[later] and not placed[b]:
                speeds[b, own], placed[b] = speeds[later, 0] - unit[i], True
    for b in np.flatnonzero(jumping.any(axis=1)).tolist():
        for i in delayed_controls:
            for earlier in at(times[b] - scenario.lags[i]):
                speeds[b, delays.slots[i]] += speeds[earlier, sources[i]]
        if not placed[b] and jumping[b, delays.slots].any():
            speeds[b, own] = speeds[b, delays.slots[jumping[b, delays.slots].argmax()]]
    return speeds[:-1]
