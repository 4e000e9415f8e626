"""What active state constraints do to the costates."""

from __future__ import annotations

import numpy as np

from ocp.evidence.samples import Samples
from ocp.model.compiled import equalities, wall_count
from ocp.model.hamiltonian import path_normals, reach
from ocp.runtime.arrays import Array, call_rows

TOUCHING = 1e-6  # relative slack below which a constraint counts as active


def allow_for(samples: Samples, excess: Array, push: Array, kicks: Array, price_sizes: Array) -> tuple[Array, Array]:
    """Remove from the costates' residuals what state constraints account for, in place.

    `push` [interval, point, state] is the adjoint equation's residual and `kicks` [break, state] the costates' jumps,
    both relative to `price_sizes`. A state constraint may move the costates along its normal by any amount, at a rate
    or all at once, but only one way. Returns how far it moves them the other way, [interval, point, constraint]: there
    the path is held on a constraint that it should leave. Also returns, for each interval, how much of that its own
    moves the right way do not make up for.
    """
    scenario, scales = samples.scenario, samples.trajectory.scales
    wrong, net, jumps = np.zeros_like(excess), np.zeros(len(excess)), kicks.copy()
    for flow, group in samples.flow_groups():
        count, pure = len(flow.constraints), reach(flow).order > 0
        near = excess[group.intervals, :, :count]
        # A solver enforces a constraint at its own points, which need not be among the samples.
        pressed = samples.trajectory.path_multipliers[group.intervals, 0, :count] != 0
        active = (near.max(axis=1) > np.where(pressed, -1e-3, -TOUCHING)) & pure
        chosen = np.flatnonzero(active.any(axis=1))
        if len(chosen) == 0:
            continue
        k, used = group.intervals[chosen], np.flatnonzero(active.any(axis=0))
        normals = call_rows(path_normals(flow), len(k) * len(samples.s), *samples.points(group, chosen))[0]
        normals = normals.reshape(len(k), len(samples.s), count, -1)[:, :, used] / price_sizes
        normals = np.nan_to_num(normals * active[chosen][:, None, used, None])
        lengths = np.maximum(np.linalg.norm(normals, axis=3), 1e-300)
        normals /= lengths[..., None]
        dual = np.linalg.pinv(normals, 1e-8)

        amounts = (push[k, :, None] @ dual)[:, :, 0]
        push[k] -= (amounts[:, :, None] @ normals)[:, :, 0]
        forces = samples.multipliers[k][:, :, used] * lengths - scenario.model.sense * amounts
        for point, index in ((0, k), (-1, k + 1)):
            amounts = (kicks[index, None] @ dual[:, point])[:, 0]
            kicks[index] -= (amounts[:, None] @ normals[:, point])[:, 0]
            # The whole jump counts on both sides of a break, or the free side of an exit would hide its sign.
            forces[:, point] = scenario.model.sense * (jumps[index, None] @ dual[:, point])[:, 0, :]
        for i, j in enumerate(used[used < wall_count(flow)].tolist()):  # where it crosses a wall, either way is right
            side = samples.controls[:, 0, j - wall_count(flow)]
            crossed = np.pad(side[1:] != side[:-1], 1)
            forces[crossed[k], 0, i] = forces[crossed[k + 1], -1, i] = 0.0
        # Where the path only touches, the solver's polynomial rings, and its sign means nothing.
        held = (
            (near[chosen][:, :, used] > -TOUCHING).all(axis=1)
            & pressed[chosen][:, used]
            & (samples.widths[k, None] > 0)
        )
        held &= ~equalities(flow)[used] & (reach(flow).order[used] == 1)
        held &= samples.free[k] @ reach(flow).controls[used].T & ~_at_bounds(samples, k)
        wrong[np.ix_(k, np.arange(len(samples.s)), used)] = np.maximum(-forces, 0) * held[:, None]
        net[k] = ((np.maximum(-forces[:, [0, -1]], 0).sum(axis=1) - samples.weights @ forces) * held).max(axis=1)
    at_breaks = np.vstack([samples.states[:1, 0], samples.states[:, -1]])
    limits = scenario.limits
    kicks[np.minimum(at_breaks - limits.state_lower, limits.state_upper - at_breaks) < TOUCHING * scales.states] = 0
    return wrong, np.maximum(net, 0.0)


def _at_bounds(samples: Samples, k: Array) -> Array:
    """[interval, 1]: no control is between its bounds, so the multipliers are not unique."""
    limits, u = samples.scenario.limits, samples.controls[k]
    room = np.minimum(u - limits.control_lower, limits.control_upper - u) / samples.trajectory.scales.controls
    return ~((room > TOUCHING).any(axis=1) & samples.free[k]).any(axis=1)[:, None]
