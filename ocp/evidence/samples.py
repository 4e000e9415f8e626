"""A trajectory and its Hamiltonian, evaluated between the solver's own points."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from ocp.evidence.multipliers import best_multipliers
from ocp.model.compiled import (
    Flow,
    Jump,
    Model,
    Point,
    cached,
    chosen_controls,
    equalities,
    is_jump,
    path_width,
    steps_by_law,
)
from ocp.model.corners import inner_times
from ocp.model.hamiltonian import Terms, acting_controls, hamiltonian_terms, path_normals, reach
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array, call_rows
from ocp.solution import polynomials
from ocp.solution.earlier import delayed_values, shifted
from ocp.solution.result import Solution
from ocp.solution.trajectory import Trajectory

_SLACK = 1e-3  # relative
_AT_BOUND = 1e-4  # of its scale: a control so near a bound is no reason to change a multiplier


@dataclass(frozen=True, eq=False)
class Group:
    """The intervals that share a flow or a jump."""

    law: Flow | Jump
    intervals: Array
    variables: Array  # [interval, slot]: indices of the model's variables that the law takes


@dataclass(frozen=True, eq=False)
class Samples:
    """Arrays are indexed [interval, point, quantity]. The points are each interval's ends and Gauss points between.

    Over an impulse all `terms` are zero, and constraints that a phase does not have are −∞.
    """

    scenario: Scenario
    trajectory: Trajectory
    groups: list[Group]
    s: Array  # local coordinates of the points
    weights: Array  # for the mean over an interval
    widths: Array  # 1/δ for an endless tail
    t: Array
    discounting: Array  # e^(−δt)
    states: Array
    controls: Array
    costates: Array
    multipliers: Array  # the solver's μ, times the width
    densities: Array  # the μ in `terms`; those of mixed constraints suit each point
    offset: Array  # [interval, point, control]: what those of slack constraints take from H_u, in the objective's sense
    terms: Terms
    free: Array  # [interval, control]: the solver chooses it, and it has an effect
    cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)  # a copy starts with none

    def flow_groups(self) -> Iterator[tuple[Flow, Group]]:
        return ((group.law, group) for group in self.groups if isinstance(group.law, Flow))

    def points(self, group: Group, intervals: Array | None = None) -> Point:
        """The flow's inputs at every point of a group, or of a selection from its intervals, one row a point."""
        chosen = slice(None) if intervals is None else intervals
        k = group.intervals[chosen]
        v = np.repeat(self.trajectory.variables[group.variables[chosen]], len(self.s), axis=0)
        return Point(t=self.t[k].ravel(), x=rows(self.states[k]), u=rows(self.controls[k]), v=v, p=self.scenario.p)

    @property
    def room(self) -> tuple[Array, Array]:
        """How far the controls may fall and rise: to their bounds, or by twice their scales."""
        limits, far = self.scenario.limits, 2 * self.trajectory.scales.controls
        below, above = self.controls - limits.control_lower, limits.control_upper - self.controls
        return np.minimum(below, far), np.minimum(above, far)

    def integral(self, density: Array) -> Array:
        """The discounted integral over each interval of values indexed [interval, point]."""
        return (density * self.discounting) @ self.weights * self.widths


def rows(values: Array) -> Array:
    return values.reshape(values.shape[0] * values.shape[1], values.shape[2])


def group_intervals(model: Model, step: Array) -> list[Group]:
    groups = []
    for law, (position, variables) in _law_tables(model).items():
        intervals = np.flatnonzero(position[step] >= 0)
        groups.append(Group(law, intervals, variables[position[step[intervals]]]))
    return groups


@cached
def _law_tables(model: Model) -> dict[Flow | Jump, tuple[Array, Array]]:
    tables = {}
    for law, indices in steps_by_law(model).items():
        position = np.full(len(model.steps), -1)
        position[indices] = np.arange(len(indices))
        tables[law] = position, np.array([model.steps[i].variables for i in indices], dtype=int)
    return tables


def fits(scenario: Scenario, solution: Solution) -> bool:
    """Whether a solution has the shape of the scenario's model."""
    model, old = scenario.model, solution._trajectory
    return (
        (tuple(solution.states), tuple(solution.controls)) == (model.states, chosen_controls(model))
        and (len(old.variables), len(old.integrals)) == (len(model.variables), len(model.integrals))
        and (len(old.end_multipliers), old.path_multipliers.shape[2]) == (len(model.end_constraints), path_width(model))
        and (old.step[-1] + 1, len(solution.impulses)) == (len(model.steps), is_jump(model).sum())
        and np.isinf(solution.end) == scenario.endless
    )


@cache
def sample_points(count: int) -> tuple[Array, Array]:
    nodes, weights = polynomials.gauss(count)
    return np.concatenate([[-1.0], nodes, [1.0]]), np.concatenate([[0.0], weights, [0.0]])


def sample(scenario: Scenario, trajectory: Trajectory) -> Samples:
    model, limits, scales = scenario.model, scenario.limits, trajectory.scales
    s, weights = sample_points(2 * trajectory.states.shape[1])
    if model.discrete:  # all of a period happens at its start
        s, weights = np.full(3, -1.0), sample_points(1)[1]
    t = inner_times(trajectory.breaks[:-1, None], trajectory.breaks[1:, None], (s + 1) / 2)
    widths = trajectory.widths
    if np.isinf(widths[-1]):
        widths[-1] = 1 / scenario.discount
    shape, nx, nu, ng = t.shape, len(model.states), len(model.controls), path_width(model)
    slots = max(law.function.numel_in("v") for law in steps_by_law(model))
    sizes = (nx, 1, len(model.integrals), ng, 1, nx, nu, slots, nu, nu, ng)
    terms = Terms(*(np.zeros((*shape, size)) for size in sizes))
    terms.path[:] = -np.inf
    samples = Samples(
        scenario,
        trajectory,
        group_intervals(model, trajectory.step),
        s,
        weights,
        widths,
        t,
        discounting=scenario.discounting(np.round(t) if model.discrete else t),
        states=np.clip(polynomials.at_nodes(trajectory.states, s), limits.state_lower, limits.state_upper),
        controls=np.clip(polynomials.at_nodes(trajectory.controls, s), limits.control_lower, limits.control_upper),
        costates=polynomials.at_nodes(trajectory.costates, s),
        multipliers=polynomials.at_nodes(trajectory.path_multipliers, s),
        densities=np.zeros(terms.path.shape),
        offset=np.zeros((*shape, nu)),
        terms=terms,
        free=np.zeros((len(t), nu), dtype=bool),
    )
    if model.delays is not None:
        k = np.repeat(np.arange(len(t)), len(s))
        samples.controls[:, :, model.delays.slots] = delayed_values(scenario, trajectory, k, t.ravel()).reshape(
            *shape, -1
        )
    ahead = advanced_terms(samples)
    for flow, group in samples.flow_groups():
        k = group.intervals
        unit = np.concatenate([scales.states, scales.controls, scales.variables[group.variables].max(axis=0)])
        samples.free[k] = acting_controls(flow) & (limits.control_lower < limits.control_upper) & (widths[k, None] > 0)
        results = _terms(samples, flow, group, unit, ahead)
        for target, values in zip(terms, results):
            target[k, :, : values.shape[1]] = values.reshape(len(k), len(s), values.shape[1])
        for j, constraint in enumerate(flow.constraints):
            if constraint.state is not None:  # the equations saw the clipped state, but its bound must not
                bound = (limits.state_upper if constraint.side > 0 else limits.state_lower)[constraint.state]
                unclipped = (
                    trajectory.states[k, :, constraint.state] @ polynomials.basis(s, trajectory.states.shape[1]).T
                )
                terms.path[k, :, j] = constraint.side * (unclipped - bound)
    return samples


def _terms(samples: Samples, flow: Flow, group: Group, unit: Array, ahead: dict[str, Array]) -> Terms:
    """The group's terms. It also fills in its `densities` and `offset`."""
    k, points, count = group.intervals, samples.points(group), len(flow.constraints)
    widths, masses = samples.widths[k, None, None], samples.multipliers[k, :, :count]
    density = np.divide(masses, widths, out=np.zeros_like(masses), where=widths > 0)
    # Where a mixed inequality's multiplier is negative the control should leave it, and H_u must show that.
    equality, mixed = equalities(flow), reach(flow).order == 0
    samples.densities[k, :, :count] = density = np.where(mixed & ~equality, np.maximum(density, 0.0), density)

    def evaluated() -> Terms:
        own = hamiltonian_terms(flow, len(points.t), points, term_weights(samples, flow, k), unit)
        return own._replace(**{name: getattr(own, name) + rows(part[k]) for name, part in ahead.items()})

    terms = evaluated()
    if not mixed.any():
        return terms
    sense, free = samples.scenario.model.sense, np.repeat(samples.free[k], len(samples.s), axis=0)
    normals = call_rows(path_normals(flow, "u"), len(points.t), *points)[0].reshape(len(points.t), count, -1)[:, mixed]
    normals, slope, bend = (np.nan_to_num(a, posinf=0.0, neginf=0.0) for a in (normals, terms.H_u, terms.H_uu))
    slack = np.where(equality, 0.0, np.clip(-terms.path, 0.0, 1e300))[:, mixed]
    room = (
        rows(np.where(side > _AT_BOUND * samples.trajectory.scales.controls, side, 0.0)[k]) for side in samples.room
    )
    parabola = (sense * slope * free, np.maximum(-sense * bend, 0.0), *room)
    best = best_multipliers(rows(density)[:, mixed], equality[mixed], slack, normals * free[:, None], *parabola)
    raised = np.maximum(best - rows(density)[:, mixed], 0.0) * (slack > _SLACK * terms.path_size[:, mixed])
    samples.offset[k] = (raised[:, None] @ normals).reshape(len(k), len(samples.s), -1) * samples.free[k, None]
    density[:, :, mixed] = best.reshape(len(k), len(samples.s), -1)
    samples.densities[k, :, :count] = density
    return evaluated()


def advanced_terms(samples: Samples) -> dict[str, Array]:
    """What delays add to some of the `Terms`. A state or control acts again one lag later, through its delayed value;
    that is worth e^(−δ lag) times H's slope in the value then, and nothing beyond the horizon's end."""
    scenario, nx, names = samples.scenario, samples.states.shape[2], ("H_u", "H_uu", "H_u_size")
    if (delays := scenario.model.delays) is None:
        return {}
    later, widths = np.zeros((*samples.t.shape, len(delays.slots), len(names))), samples.widths[:, None, None]
    np.divide(samples.multipliers, widths, out=samples.densities, where=widths > 0)
    for flow, group in samples.flow_groups():
        k, points = group.intervals, samples.points(group)
        terms = hamiltonian_terms(flow, len(points.t), points, term_weights(samples, flow, k))
        later[k] = np.stack([getattr(terms, name)[:, delays.slots] for name in names], axis=2).reshape(later[k].shape)
    fitting, k = polynomials.fitting(samples.s[1:-1]), np.repeat(np.arange(len(later)), len(samples.s))
    ahead = np.zeros((len(k), nx + samples.controls.shape[2], len(names)))
    for i, (source, lag) in enumerate(zip(delays.sources, scenario.lags)):
        found, s = shifted(samples.trajectory.breaks, k, samples.t.ravel(), lag)
        values = polynomials.at_points(fitting @ later[:, 1:-1, i], found.clip(max=len(later) - 1), s)
        ahead[:, source] += np.where(found[:, None] < len(later), np.exp(-scenario.discount * lag) * values, 0.0)
    ahead = ahead.reshape(*samples.t.shape, *ahead.shape[1:])
    return {"H_x": ahead[:, :, :nx, 0]} | {name: ahead[:, :, nx:, i] for i, name in enumerate(names)}


def term_weights(samples: Samples, flow: Flow, k: Array) -> Array:
    """The weights that `hamiltonian` takes, at every point of the intervals k."""
    density = samples.densities[k, :, : len(flow.constraints)]
    prices = samples.trajectory.integral_prices / samples.discounting[k, :, None]
    ones = np.ones((*density.shape[:2], 1))
    return rows(np.concatenate([samples.costates[k], ones, prices, -samples.scenario.model.sense * density], axis=2))
