"""The tail of an infinite horizon, in which a solution holds its last values for ever."""

from __future__ import annotations

import numpy as np

from ocp.evidence.samples import Samples
from ocp.model.compiled import Point
from ocp.model.corners import is_autonomous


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
