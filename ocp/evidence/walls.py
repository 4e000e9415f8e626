"""The conditions at walls: the kinks and steps for which a restated model chooses a side at each time.

On its own side a wall is an ordinary constraint. What remains to check is that a path which slides along one would not
do better beyond it, and that a path which crosses one does so at the best time.
"""

from __future__ import annotations

import numpy as np

from ocp.evidence.samples import Group, Samples, term_weights
from ocp.evidence.state_constraints import TOUCHING
from ocp.model.compiled import Flow, Point, wall_count
from ocp.model.corners import find_corners
from ocp.model.hamiltonian import hamiltonian_terms, path_normals, reach
from ocp.runtime.arrays import Array, call_rows

_LEVEL = 1e-5  # of H's size: a smaller difference across a wall comes from not being quite on it


def sides(samples: Samples) -> Array:
    """[interval, wall]: ±1, or 0 where it is rounded off."""
    return np.round(samples.controls[:, 0, samples.controls.shape[2] - wall_count(samples.scenario.model) :])


def guards(samples: Samples) -> Array:
    """[interval, point, wall]: positive on the side +1, and NaN where there is no such wall."""
    values = np.full((*samples.t.shape, wall_count(samples.scenario.model)), np.nan)
    for flow, group in samples.flow_groups():
        if flow.walls is not None:
            points = samples.points(group)
            values[group.intervals] = call_rows(flow.walls.guards, len(points.t), *points)[0].reshape(
                -1, *values.shape[1:]
            )
    return values


def near_walls(samples: Samples, widths: float) -> Array:
    """The intervals that cross a rounded wall or come within so many of its widths, and those beside a crossing."""
    if not (count := wall_count(samples.scenario.model)):
        return np.zeros(len(samples.widths), dtype=bool)
    values = guards(samples) / samples.scenario.p[-count:]
    above = values > 0
    differs = (above[1:, 0] != above[:-1, -1]).any(axis=1)
    near = ((np.abs(values) < widths) | (above != above[:, :1])).any(axis=(1, 2))
    return near | np.append(differs, False) | np.append(False, differs)


def on_their_sides(flow: Flow, points: Point, movable: Array) -> Point:
    """With the sides of the `movable` walls set to those on which the points lie. Sides of 0 stay."""
    u, count = points.u.copy(), len(movable)
    for j in np.flatnonzero(movable) if flow.walls else ():  # one by one, as a guard may contain earlier kinks
        assert flow.walls is not None
        guard = call_rows(flow.walls.guards, len(u), *points._replace(u=u))[0][:, j]
        u[:, j - count] = np.where(guard > 0, 1.0, -1.0) * np.abs(np.round(u[:, j - count]))
    return points._replace(u=u)


def slides_on_a_step(samples: Samples, excess: Array) -> bool:
    """Whether the path slides along a step that depends on a state. The typed equations then flicker with rounding."""
    for flow, group in samples.flow_groups():
        if flow.walls is not None:
            count, k = len(flow.walls.jumps), group.intervals
            of_a_state = np.isin(np.arange(count), flow.sparsity("path", "x").row())
            sliding = (excess[k, :, :count] > -TOUCHING).all(axis=1) & (samples.widths[k, None] > 0)
            if (sliding & flow.walls.jumps & of_a_state).any():
                return True
    return False


def beyond_walls(samples: Samples, excess: Array, price_sizes: Array) -> tuple[Array, Array]:
    """For each interval, how far the other side of a wall would be better, relatively; and what H could gain there."""
    residual, gain = np.zeros(len(samples.widths)), np.zeros(samples.t.shape)
    for flow, group in samples.flow_groups():
        for j in range(wall_count(samples.scenario.model)):
            touching = (excess[group.intervals, :, j].max(axis=1) > -TOUCHING) & (samples.widths[group.intervals] > 0)
            if (chosen := np.flatnonzero(touching & (sides(samples)[group.intervals, j] != 0))).size:
                k = group.intervals[chosen]
                wrong, better = _beyond(samples, flow, group, chosen, j, excess[k, :, j] > -TOUCHING, price_sizes)
                residual[k], gain[k] = np.maximum(residual[k], wrong), gain[k] + better
    return residual, gain


def _beyond(
    samples: Samples, flow: Flow, group: Group, chosen: Array, j: int, touching: Array, price_sizes: Array
) -> tuple[Array, Array]:
    scenario, scales, k = samples.scenario, samples.trajectory.scales, group.intervals[chosen]
    sense, count, shape = scenario.model.sense, len(flow.constraints), touching.shape
    points, weights = samples.points(group, chosen), term_weights(samples, flow, k)
    weights[:, j - count], other = 0.0, points.u.copy()
    other[:, j - wall_count(scenario.model)] *= -1
    here, there = (hamiltonian_terms(flow, len(other), at, weights) for at in (points, points._replace(u=other)))

    # Going beyond by one unit of the guard gains the wall's multiplier, and the change of H's slope across the wall.
    normal = np.hstack(
        [call_rows(path_normals(flow, of), len(other), *points)[0].reshape(len(other), count, -1)[:, j] for of in "xu"]
    )
    unit = np.append(scales.states, scales.controls)
    normal, bend = np.nan_to_num(normal), np.hstack([there.H_x - here.H_x, there.H_u - here.H_u])
    change = (
        sense
        * (np.nan_to_num(bend) * normal * unit**2).sum(axis=1)
        / np.maximum(((normal * unit) ** 2).sum(axis=1), 1e-300)
    )
    advantage = samples.densities[k, :, j] + change.reshape(shape)

    mixed, limits, nx = reach(flow).order[j] == 0, scenario.limits, len(scales.states)
    z = np.hstack([points.x, points.u])
    lower, upper = (
        np.append(limits.state_lower, limits.control_lower),
        np.append(limits.state_upper, limits.control_upper),
    )
    depth = np.abs(normal) * np.minimum(np.where(normal > 0, upper - z, z - lower), unit)
    depth = depth[:, nx:].sum(axis=1) if mixed else depth.sum(axis=1)
    sliding = touching.all(axis=1, keepdims=True) & (depth.reshape(shape) > TOUCHING * samples.terms.path_size[k, :, j])

    size = _size_of_h(samples)
    step = sense * (there.H - here.H).reshape(shape) * flow.walls.jumps[j]  # type: ignore[union-attr]
    level, gain = np.abs(step) <= _LEVEL * size, np.where(sliding & (step > _LEVEL * size), step, 0.0)
    if mixed:
        gain += (
            np.where(touching & level, np.maximum(advantage, 0.0), 0.0) * depth.reshape(shape) * (samples.weights > 0)
        )
        return gain.max(axis=1) / size, gain
    # A state's wall has a multiplier with spikes, so it is judged by how far its surplus would move the costates.
    lasting = (
        np.where(level.all(axis=1, where=touching, keepdims=True), advantage, 0.0)
        * samples.weights
        * samples.widths[k, None]
    )
    moved = np.append(0.0, np.cumsum(lasting * (np.abs(normal[:, :nx]) / price_sizes).max(axis=1).reshape(shape)))
    rise = (moved - np.minimum.accumulate(moved))[1:].reshape(shape).max(axis=1)
    return np.maximum(rise, gain.max(axis=1) / size), gain + size * np.minimum(rise, 1.0)[:, None] ** 2


def _size_of_h(samples: Samples) -> float:
    parts = np.abs(samples.terms.running[:, :, 0]) + np.abs(samples.costates * samples.terms.rates).sum(axis=2)
    return float(np.nanmax(parts)) or 1.0


def at_crossings(samples: Samples, excess: Array, jumps: Array, kicks: Array, price_sizes: Array) -> Array:
    """For each break, how far H jumps where the path crosses a wall, relatively, beyond what the wall's own motion
    explains. There the costates may jump along its normal, which is taken from the `kicks`, in place. `jumps` are the
    kicks as they were before any constraint accounted for them."""
    side, trajectory, misses = sides(samples), samples.trajectory, np.zeros(len(kicks))
    crossed = (side[1:] * side[:-1] < 0) & (trajectory.step[1:] == trajectory.step[:-1])[:, None]
    if not crossed.any():
        return misses
    start, span, count = trajectory.breaks[0], trajectory.span, side.shape[1]
    fixed = np.append(find_corners(samples.scenario, start, start + span).times, start + span)
    for b in (np.flatnonzero(crossed.any(axis=1)) + 1).tolist():
        if np.abs(fixed - trajectory.breaks[b]).min() < 1e-9 * span:  # a crossing that cannot move may not be bought
            kicks[b] = jumps[b]
            continue
        step, motion = samples.scenario.model.steps[trajectory.step[b]], 0.0
        at = Point(
            samples.t[b, 0],
            samples.states[b, 0],
            samples.controls[b, 0],
            trajectory.variables[step.variables],
            samples.scenario.p,
        )
        on = np.flatnonzero(crossed[b - 1] & (excess[b, 0, :count] > -TOUCHING))
        if len(on):
            normals, in_time = (
                call_rows(path_normals(step.flow, of), 1, *at)[0].reshape(len(step.flow.constraints), -1)[on]
                for of in "xt"
            )
            amounts = np.linalg.lstsq((normals / price_sizes).T, jumps[b], rcond=None)[0]
            kicks[b], motion = jumps[b] - amounts @ normals / price_sizes, float(amounts @ in_time[:, 0])
        misses[b] = abs(samples.terms.H[b, 0, 0] - samples.terms.H[b - 1, -1, 0] + motion) / _size_of_h(samples)
    return misses
