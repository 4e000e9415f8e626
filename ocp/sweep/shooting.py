"""One forward and one backward pass: what a policy is worth, and the gradient of that worth."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.model.compiled import Limits
from ocp.model.corners import find_corners
from ocp.model.scenario import time_slopes
from ocp.runtime.arrays import Array, accumulate, call, call_rows
from ocp.solution.trajectory import Scales, Trajectory
from ocp.sweep.curves import by_period, interpolate
from ocp.sweep.ends import Ends
from ocp.sweep.grid import SNAPPED, Grid
from ocp.sweep.passes import single_steps
from ocp.sweep.path_constraints import Imposed, adjoin, rows_on


@dataclass(frozen=True, eq=False)
class Policy:
    """What the sweep chooses. A gradient has the same form."""

    controls: Array  # [interval, its start and its end, control]
    initial: Array
    variables: Array
    tail: Array  # the states and the controls of an endless tail, or nothing

    def flat(self) -> Array:
        return np.concatenate([self.controls.ravel(), self.initial, self.variables, self.tail])

    def like(self, values: Array) -> Policy:
        """The policy of this shape whose `flat` is `values`."""
        controls, *rest = np.split(values, np.cumsum([self.controls.size, len(self.initial), len(self.variables)]))
        return Policy(controls.reshape(self.controls.shape), *rest)


@dataclass(frozen=True, eq=False)
class Forward:
    policy: Policy
    data: Array
    states: Array  # at the breaks
    z: Array  # the argument of `Ends`
    objective: float
    constraints: Array  # those of `Ends`, and then the path constraints that are imposed
    earned: Array  # [interval, the objective and each integral]
    records: Array  # of the delays' sources


@dataclass(frozen=True, eq=False)
class Backward:
    gradient: Policy
    costates: Array  # at the breaks, in present value
    integral_prices: Array
    in_data: Array
    in_times: Array
    in_p: Array


class Shooting:
    def __init__(self, grid: Grid, ends: Ends, imposed: Imposed | None = None) -> None:
        self.grid, self.ends, self.scenario, self.imposed = grid, ends, grid.scenario, imposed
        self.rows, equalities = rows_on(grid, imposed)  # [interval, point, constraint]
        self.equality = np.append(ends.equality, equalities[self.rows])
        self._forward, self._backward = single_steps(self.scenario.model, imposed is not None)
        self._p = np.tile(self.scenario.p, (len(grid), 1))

    def on_steps(self, values: Array) -> Array:
        """From a value for each constraint to those of the path, [interval, point, constraint]."""
        spread = np.zeros(self.rows.shape)
        spread[self.rows] = values[len(self.ends.equality) :]
        return spread

    def data(self, policy: Policy) -> Array:
        """What each step of a pass takes."""
        local = np.append(policy.variables, 0.0)[self.grid.slots]
        return np.hstack([self.grid.edges(policy.variables), policy.controls.reshape(len(self.grid), -1), local])

    def forward(self, policy: Policy) -> Forward:
        grid, data = self.grid, self.data(policy)
        later, earned, path, records = self._run(policy.initial, data)
        states = np.append(policy.initial, later).reshape(len(grid) + 1, -1)
        earned = earned.reshape(len(grid), -1)
        totals = earned.sum(axis=0)
        z = np.concatenate([states[0], states[-1], totals[1:], policy.variables, policy.tail])
        terminal, constraints = call(self.ends.value, z, data[-1, 1], self.scenario.p)
        constraints = np.append(constraints, path[self.rows.ravel()])
        return Forward(policy, data, states, z, float(totals[0] + terminal[0]), constraints, earned, records)

    def _run(self, initial: Array, data: Array) -> tuple[Array, Array, Array, Array]:
        later, earned, path = accumulate(self._forward, len(data), initial, data, self._p, self.grid.law)
        return later, earned, path, np.zeros(0)

    def _retreat(self, forward: Forward, last: Array, prices: Array, known: Array | None) -> list[Array]:
        """The results of the backward steps, the last step's first."""
        arguments = (forward.states[-2::-1], forward.data[::-1], self._p, prices[::-1], self.grid.law[::-1])
        if known is None:
            return accumulate(self._backward, len(prices), last, *arguments)
        results = call_rows(self._backward, len(prices), known[::-1], *arguments)
        results[0][:-1] = known[-2::-1]
        return results

    def backward(self, forward: Forward, weights: Array, known: Array | None = None) -> Backward:
        """The gradient of objective + weights · constraints. `known` may give the costates after each step."""
        grid, model, policy, count = self.grid, self.scenario.model, forward.policy, len(self.grid)
        nx, nu = len(model.states), len(model.controls)
        at_ends, on_steps = weights[: len(self.ends.equality)], self.on_steps(weights).reshape(count, -1)
        in_z, in_p = call(self.ends.adjoint, forward.z, forward.data[-1, 1], self.scenario.p, at_ends)
        sizes = np.cumsum([nx, nx, len(model.integrals), len(model.variables)])
        in_first, last, prices, in_variables, in_tail = np.split(in_z, sizes)
        on_results = np.hstack([np.tile(np.append(1.0, prices), (count, 1)), on_steps])
        earlier, in_data, in_each_p = self._retreat(forward, last, on_results, known)
        costates = np.append(last, earlier).reshape(count + 1, nx)[::-1]
        in_data = in_data.reshape(count, -1)[::-1]

        in_edges, boundaries = in_data[:, :2], len(model.steps) + 1
        in_times = np.bincount(grid.step, (in_edges * (1 - grid.shares)).sum(axis=1), boundaries)
        in_times += np.bincount(grid.step + 1, (in_edges * grid.shares).sum(axis=1), boundaries)
        if self.scenario.endless:
            in_times[-1] = 0.0
        if len(in_variables):
            in_variables += np.bincount(
                grid.slots.ravel(), in_data[:, 2 + 2 * nu :][:, : grid.slots.shape[1]].ravel(), len(in_variables) + 1
            )[:-1]
        if model.free_times.any():
            boundary, variable, slopes = time_slopes(self.scenario, policy.variables)
            in_variables += np.bincount(variable, slopes * in_times[boundary], len(in_variables))
        gradient = Policy(
            in_data[:, 2 : 2 + 2 * nu].reshape(count, 2, nu), in_first + costates[0], in_variables, in_tail
        )
        return Backward(gradient, costates, prices, in_data, in_times, in_p + in_each_p.reshape(count, -1).sum(axis=0))

    def describe(self, forward: Forward, i: int) -> str:
        """How a constraint is missed, in words."""
        if i < len(self.ends.labels):
            label, t = self.ends.labels[i], forward.data[-1, 1]
        else:
            k, point, j = np.argwhere(self.rows)[i - len(self.ends.labels)]
            label = self.scenario.model.steps[self.grid.step[k]].flow.constraints[j].label
            t = np.interp(point, [0, 2], forward.data[k, :2])
        return f"{label} is missed by {abs(forward.constraints[i]):.4g} at t = {t:.6g}"

    def trajectory(self, forward: Forward, backward: Backward, weights: Array, scales: Scales) -> Trajectory:
        scenario, policy, nx = self.scenario, forward.policy, forward.states.shape[1]
        model, step, states = scenario.model, self.grid.step, forward.states
        # Unlike the policy's, these controls include the delayed values.
        controls = forward.data[:, 2 : 2 + policy.controls[0].size].reshape(policy.controls.shape)
        variables = scenario.snapped(policy.variables, SNAPPED)
        edges = self.grid.edges(variables)
        breaks = np.minimum(np.maximum.accumulate(np.append(edges[:, 0], edges[-1, 1])), edges[-1, 1])
        costates = backward.costates / scenario.discounting(breaks)[:, None]
        if scenario.endless:
            breaks, step = np.append(breaks, np.inf), np.append(step, step[-1])
            states, costates = np.vstack([states, policy.tail[:nx]]), np.vstack([costates, costates[-1]])
            controls = np.concatenate([controls, np.tile(policy.tail[nx:], (1, 2, 1))])
        integrals = forward.z[2 * nx : 2 * nx + len(model.integrals)]
        multipliers = -model.sense * weights[: len(model.end_constraints)]
        ends = (integrals, backward.integral_prices, multipliers)
        if model.discrete:
            masses = self.on_steps(-model.sense * weights).sum(axis=1)
            return by_period(scenario, breaks, step, states, controls, costates, variables, scales, *ends, masses)
        path = None
        if self.imposed is not None:
            masses, count = -model.sense * weights, len(self.ends.equality)
            in_tail = np.zeros(self.rows.shape[2])
            in_tail[self.ends.in_tail] = masses[count - len(self.ends.in_tail) : count]
            path = adjoin(self.grid, self.imposed, breaks, self.on_steps(masses), in_tail)
        return interpolate(scenario, breaks, step, states, controls, costates, variables, scales, *ends, path)

    def sensitivities(self, forward: Forward, backward: Backward, in_times: tuple[Array, Array] | None = None) -> Array:
        """d objective / d parameter, by the envelope theorem. `in_times` replaces the passes' own gradient in the
        steps' boundaries, and that in p by way of the corners."""
        scenario, policy, gradient = self.scenario, forward.policy, backward.gradient
        limits, sense, nx = scenario.limits, scenario.model.sense, len(policy.initial)

        def on_bounds(values: Array, forces: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
            return forces * ((values <= lower) & (sense * forces < 0)), forces * (
                (values >= upper) & (sense * forces > 0)
            )

        given = ~np.isnan(limits.initial)
        states = on_bounds(policy.initial, gradient.initial * ~given, limits.state_lower, limits.state_upper)
        controls = [
            side.sum(axis=(0, 1))
            for side in on_bounds(policy.controls, gradient.controls, limits.control_lower, limits.control_upper)
        ]
        if scenario.endless:
            tail = on_bounds(policy.tail[nx:], gradient.tail[nx:], limits.control_lower, limits.control_upper)
            controls = [a + b for a, b in zip(controls, tail)]
        variables = on_bounds(policy.variables, gradient.variables, limits.variable_lower, limits.variable_upper)
        weights = Limits._make([*states, gradient.initial * given, np.zeros(nx), *controls, *variables, 0.0, 0.0])
        corners = find_corners(scenario, forward.data[0, 0], forward.data[-1, 1])
        after = np.round(np.interp(corners.times, forward.data[:, 0], np.arange(len(self.grid)))).astype(int)
        moved = (backward.in_data[after, 0] + backward.in_data[after - 1, 1]) @ corners.gradients
        on_times, moved = in_times or (backward.in_times, moved)
        return backward.in_p + moved + scenario.parameter_gradient(weights, on_times, policy.variables)
