"""One forward and one backward pass: what a policy is worth, and the gradient of that worth."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.model.compiled import Limits
from ocp.model.corners import find_corners
from ocp.model.scenario import time_slopes
from ocp.runtime.arrays import Array, accumulate, call
from ocp.solution.trajectory import Scales, Trajectory
from ocp.sweep.curves import interpolate
from ocp.sweep.ends import Ends
from ocp.sweep.grid import Grid
from ocp.sweep.passes import single_steps


@dataclass(frozen=True, eq=False)
class Policy:
    """What the sweep chooses. A gradient has the same form."""

    controls: Array  # [interval, its start and its end, control]
    initial: Array
    variables: Array
    tail: Array  # the states and the controls of an endless tail, or nothing


@dataclass(frozen=True, eq=False)
class Forward:
    policy: Policy
    data: Array
    states: Array  # at the breaks
    z: Array  # the argument of `Ends`
    objective: float
    constraints: Array


@dataclass(frozen=True, eq=False)
class Backward:
    gradient: Policy
    costates: Array  # at the breaks, in present value
    integral_prices: Array
    in_edges: Array
    in_times: Array
    in_p: Array


class Shooting:
    def __init__(self, grid: Grid, ends: Ends) -> None:
        self.grid, self.ends, self.scenario = grid, ends, grid.scenario
        self._forward, self._backward = single_steps(self.scenario.model)
        self._p = np.tile(self.scenario.p, (len(grid), 1))

    def forward(self, policy: Policy) -> Forward:
        grid = self.grid
        local = np.append(policy.variables, 0.0)[grid.slots]
        data = np.hstack([grid.edges(policy.variables), policy.controls.reshape(len(grid), -1), local])
        later, earned = accumulate(self._forward, len(grid), policy.initial, data, self._p, grid.law)
        states = np.append(policy.initial, later).reshape(len(grid) + 1, -1)
        totals = earned.reshape(len(grid), -1).sum(axis=0)
        z = np.concatenate([states[0], states[-1], totals[1:], policy.variables, policy.tail])
        terminal, constraints = call(self.ends.value, z, data[-1, 1], self.scenario.p)
        return Forward(policy, data, states, z, float(totals[0] + terminal[0]), constraints)

    def backward(self, forward: Forward, weights: Array) -> Backward:
        """The gradient of objective + weights · constraints."""
        grid, model, policy, count = self.grid, self.scenario.model, forward.policy, len(self.grid)
        nx, nu = len(model.states), len(model.controls)
        in_z, in_p = call(self.ends.adjoint, forward.z, forward.data[-1, 1], self.scenario.p, weights)
        sizes = np.cumsum([nx, nx, len(model.integrals), len(model.variables)])
        in_first, last, prices, in_variables, in_tail = np.split(in_z, sizes)
        arguments = (
            forward.states[-2::-1],
            forward.data[::-1],
            self._p,
            np.tile(np.append(1.0, prices), (count, 1)),
            grid.law[::-1],
        )
        earlier, in_data, in_each_p = accumulate(self._backward, count, last, *arguments)
        costates = np.append(last, earlier).reshape(count + 1, nx)[::-1]
        in_data = in_data.reshape(count, -1)[::-1]

        in_edges, boundaries = in_data[:, :2], len(model.steps) + 1
        in_times = np.bincount(grid.step, (in_edges * (1 - grid.shares)).sum(axis=1), boundaries)
        in_times += np.bincount(grid.step + 1, (in_edges * grid.shares).sum(axis=1), boundaries)
        if self.scenario.endless:
            in_times[-1] = 0.0
        if len(in_variables):
            in_variables += np.bincount(grid.slots.ravel(), in_data[:, 2 + 2 * nu :].ravel(), len(in_variables) + 1)[
                :-1
            ]
        if model.free_times.any():
            boundary, variable, slopes = time_slopes(self.scenario, policy.variables)
            in_variables += np.bincount(variable, slopes * in_times[boundary], len(in_variables))
        gradient = Policy(
            in_data[:, 2 : 2 + 2 * nu].reshape(count, 2, nu), in_first + costates[0], in_variables, in_tail
        )
        return Backward(gradient, costates, prices, in_edges, in_times, in_p + in_each_p.reshape(count, -1).sum(axis=0))

    def trajectory(self, forward: Forward, backward: Backward, weights: Array, scales: Scales) -> Trajectory:
        scenario, policy, nx = self.scenario, forward.policy, forward.states.shape[1]
        model, step, states, controls = scenario.model, self.grid.step, forward.states, policy.controls
        variables = scenario.snapped(policy.variables, 1e-6)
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
        return interpolate(scenario, breaks, step, states, controls, costates, variables, scales, *ends)

    def sensitivities(self, forward: Forward, backward: Backward) -> Array:
        """d objective / d parameter, by the envelope theorem."""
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
        moved = (backward.in_edges[after, 0] + backward.in_edges[after - 1, 1]) @ corners.gradients
        return backward.in_p + moved + scenario.parameter_gradient(weights, backward.in_times, policy.variables)
