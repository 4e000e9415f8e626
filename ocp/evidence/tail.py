"""The tail of an infinite horizon, in which a solution holds its last values for ever."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ocp.errors import ModelError
from ocp.evidence.samples import Samples
from ocp.model.compiled import Point
from ocp.model.corners import find_corners, is_autonomous
from ocp.model.scenario import Scenario

_DOUBLINGS, _SAMPLES = 20, 4099  # of a path's length, over which its future is looked at; and the times in each
_CORNERED = 8  # the doublings in which corners are sought too


def tail_drift(samples: Samples) -> float:
    """How much would still change in the tail, relatively: the states' own motion, and the equations' with time."""
    scenario, trajectory = samples.scenario, samples.trajectory
    if not scenario.endless:
        return 0.0
    motion = float(np.abs((samples.states[-1, 0] - samples.states[-2, -1]) / trajectory.scales.states).max())
    step = scenario.model.steps[-1]
    if not is_autonomous(step.flow):
        t = trajectory.breaks[-2] + np.append(0, np.geomspace(1e-3, 10, 24)) / scenario.discount
        x, u, v = samples.states[-1, 0], samples.controls[-1, 0], trajectory.variables[step.variables]
        later = step.flow.along(len(t), Point(t=t, x=x, u=u, v=v, p=scenario.p))
        path = later.path
        sizes = (
            trajectory.scales.states * scenario.discount,
            np.abs(samples.terms.running).max(),
            samples.terms.path_size[-1, 0, : path.shape[1]],
        )
        for values, size in zip((later.rates, later.running, np.where(np.isinf(path), 0, path)), sizes):
            motion = max(motion, float((np.abs(values - values[0]) / np.maximum(size, 1e-300)).max(initial=0.0)))
    return motion


def tail_error(samples: Samples, motion: float) -> float:
    """A bound of the order of what holding the last values gets wrong: the tail's worth, times the motion left."""
    if not motion:
        return 0.0
    recent = samples.t[:, -1] >= samples.t[-1, 0] - 1 / samples.scenario.discount
    worth = np.abs(samples.terms.running[recent]).max() / samples.scenario.discount
    worth += np.abs(samples.costates[-1, 0]) @ samples.trajectory.scales.states
    return float(samples.discounting[-1, 0] * worth * min(motion, 1.0))


def unsettled(samples: Samples, motion: float, accuracy: float) -> str:
    """A warning, if the tail cannot be trusted."""
    if motion <= accuracy:
        return ""
    return (
        f"The path has not settled by t = {samples.t[-1, 0]:.6g} (it still moves by {motion:.1e}, relatively). The "
        "objective's error allows for that, but near and after that time the solution only holds its last values."
    )


def last_disturbance(scenario: Scenario, samples: Samples, k: int, gross: float, tol: float) -> float | None:
    """If the values at the start of interval k were held for ever: the last time near which the equations would still
    change enough to matter, or None. `scenario` is the endless one."""
    step, path, cut = scenario.model.steps[-1], samples.trajectory, samples.t[k, 0]
    if is_autonomous(step.flow):
        return None
    span, nx, nu = cut - path.breaks[0], len(scenario.model.states), len(scenario.model.controls)
    edges, corners = path.breaks[0] + span * 2.0 ** np.arange(_DOUBLINGS), np.zeros(0)
    with suppress(ModelError):  # seasons have too many, and show at other times too
        corners = find_corners(scenario, cut, edges[_CORNERED], False).times
    x, u = samples.states[k, 0], samples.controls[k, 0]
    if scenario.model.discrete and (delays := scenario.model.delays):  # its samples hold the past as further states
        u = np.append(u[: nu - len(delays.slots)], np.append(x[:nx], u)[delays.sources])
    held = Point(t=cut, x=x[:nx], u=u[:nu], v=path.variables[step.variables], p=scenario.p)
    for start, end in zip(edges[-2::-1], edges[:0:-1]):
        near = corners[(corners >= start) & (corners <= end)]
        t = np.concatenate([np.linspace(start, end, _SAMPLES), near - 1e-9 * span, near + 1e-9 * span])
        later = step.flow.along(len(t), held._replace(t=np.round(t) if scenario.model.discrete else t))
        changes = (
            np.ptp(later.running) * span / (tol * gross),
            (np.ptp(later.rates, axis=0) / path.scales.states[:nx]).max() * span / np.sqrt(tol),
            np.max(np.ptp(later.path.clip(0), axis=0) / np.abs(later.path).max(axis=0).clip(1e-300), initial=0)
            / tol**0.5,
        )
        if np.nan_to_num(changes).max() * scenario.discounting(start) / scenario.discounting(path.breaks[0]) > 1:
            return float(end)
    return None
