"""Newton's step for a whole policy, by a backward pass of second order: the Riccati recursion.

The recursion carries what moves, the states and the integrals, and what stands: the free initial values, the variables,
the tail and a constant 1. With that 1 a quadratic function is one matrix, whose last row is its gradient.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import casadi as ca
import numpy as np

from ocp.evidence.finding import Failure
from ocp.model.compiled import Flow, Jump, Model, cached, steps_by_law
from ocp.model.scenario import time_slopes
from ocp.runtime.arrays import Array, accumulate, call, call_rows
from ocp.sweep.passes import advance, single_steps
from ocp.sweep.shooting import Forward, Policy, Shooting

_MOST_ENTRIES = 4e7  # in the matrices of all steps together, of which a few copies must fit in memory
_EXPANDED = 16  # the size up to which scalar operations beat matrix products


@dataclass(frozen=True, eq=False)
class Direction:
    """What a full step changes, to first order."""

    policy: Array  # flat
    moving: Array  # [break, state or integral]
    constraints: Array
    slope: float  # of the objective
    costates: Array  # [interval, state or integral]: the new ones after it, not their change
    gains: Array  # [interval, state or integral, control at either end]: how the controls answer a departure


class Expansion:
    """The passes to second order around one policy, to minimise `price` × objective + `multipliers` · constraints.

    `free` marks the entries of the flat policy that may change, and `costates` weigh the dynamics' curvature.
    """

    def __init__(
        self, shooting: Shooting, forward: Forward, free: Array, price: float, multipliers: Array, costates: Array
    ) -> None:
        self.shooting, self.forward, self.price = shooting, forward, price
        scenario, grid, policy = shooting.scenario, shooting.grid, forward.policy
        count, nx, self.m, self.nu = len(grid), len(policy.initial), costates.shape[1], policy.controls[0].size
        self.chosen, self.standing = free[: count * self.nu].reshape(count, self.nu), free[count * self.nu :]
        self.size = self.nu + self.m + int(self.standing.sum()) + 1
        if count * self.size**2 > _MOST_ENTRIES:
            message = f"The sweep cannot impose path constraints with {self.size} unknowns on each of {count} steps."
            raise Failure(f"{message} Use collocation.", "unsupported")
        # Each standing quantity, and each argument of the ends, in terms of what the recursion carries.
        carried = np.eye(self.size - self.nu)
        standing = np.zeros((len(self.standing), len(carried)))
        standing[self.standing] = carried[self.m : -1]
        self.start = np.vstack([standing[:nx], np.zeros((self.m - nx, len(carried)))])[:, self.m :]
        to_ends = np.vstack([standing[:nx], carried[: self.m], standing[nx:]])

        weights = np.append(price, multipliers[: len(shooting.ends.equality)])
        jacobian, hessian = call(shooting.ends.curvature, forward.z, forward.data[-1, 1], scenario.p, weights)
        self.end_jacobian = jacobian.reshape(len(weights), -1) @ to_ends
        self.end_hessian = to_ends.T @ hessian.reshape(len(to_ends), -1) @ to_ends

        on_steps = shooting.on_steps(multipliers).reshape(count, -1)
        weights = np.hstack([costates[:, :nx], np.full((count, 1), price), costates[:, nx:], on_steps])
        to_step = self._to_step(standing[nx : nx + len(policy.variables)])
        local = len(to_step[0])
        jacobian, hessian = np.zeros((count, len(weights[0]), local)), np.zeros((count, local, local))
        for position, law in enumerate(steps_by_law(scenario.model)):
            k = np.flatnonzero(grid.law == position)
            arguments = (forward.states[k], forward.data[k], scenario.p, weights[k])
            for target, values in zip((jacobian, hessian), call_rows(_bend(scenario.model, law), len(k), *arguments)):
                target[k] = values.reshape(target[k].shape)
        # An infinite slope, as of √x at zero, says nothing about a step of any length.
        jacobian, hessian = (np.where(np.isfinite(a), a, 0.0) @ to_step for a in (jacobian, hessian))
        self.hessian = to_step.transpose(0, 2, 1) @ hessian
        self.motion = np.delete(jacobian[:, : self.m + 1], nx, axis=1)
        self.motion[:, nx:, self.nu + nx : self.nu + self.m] += np.eye(self.m - nx)
        self.earning, self.path = jacobian[:, nx], jacobian[:, self.m + 1 :]

    def _to_step(self, variables: Array) -> Array:
        """[interval, x and data, the controls and what is carried]: the slopes of a step's arguments."""
        grid, scenario, nu = self.shooting.grid, self.shooting.scenario, self.nu
        nx, data = len(scenario.model.states), self.forward.data
        slopes = np.zeros((len(grid), nx + data.shape[1], self.size))
        slopes[:, :nx, nu : nu + nx] = np.eye(nx)
        slopes[:, nx + 2 : nx + 2 + nu, :nu] = np.eye(nu) * self.chosen[:, None]
        slopes[:, nx + 2 + nu :, nu:] = np.vstack([variables, np.zeros(self.size - nu)])[grid.slots]
        if scenario.model.free_times.any():
            boundary, variable, slope = time_slopes(scenario, self.forward.policy.variables)
            times = np.zeros((len(scenario.model.steps) + 1, self.size - nu))
            np.add.at(times, boundary, slope[:, None] * variables[variable])
            shares = grid.shares[:, :, None]
            slopes[:, nx : nx + 2, nu:] = times[grid.step, None] * (1 - shares) + times[grid.step + 1, None] * shares
        return slopes

    def step(self, forces: Array, stiffness: Array, gradient: Array, diagonal: Array, tilt: Array) -> Direction | None:
        """The minimum of the model, or None if it has none.

        Each constraint adds `forces` × its change + `stiffness` × its change² / 2, and each entry of the policy the
        same with `gradient` and `diagonal`. `tilt` [interval, control] is the curvature in a control's rise.
        """
        shooting, nu, m, count = self.shooting, self.nu, self.m, len(self.hessian)
        at_ends, ends = self.end_jacobian[1:], len(self.end_jacobian) - 1
        last = self.end_hessian + at_ends.T * stiffness[:ends] @ at_ends
        last[-1] = last[:, -1] = np.append(self.price, forces[:ends]) @ self.end_jacobian
        pull, spring = (shooting.on_steps(values).reshape(count, 1, -1) for values in (forces, stiffness))
        stages = self.hessian + self.path.transpose(0, 2, 1) * spring @ self.path
        slopes = self.price * self.earning + (pull @ self.path)[:, 0]
        slopes[:, :nu] += gradient[: count * nu].reshape(count, nu) * self.chosen
        stages[:, -1] = stages[:, :, -1] = slopes
        i, other = np.arange(nu), np.roll(np.arange(nu), nu // 2)
        stages[:, i, i] += np.where(self.chosen, diagonal[: count * nu].reshape(count, nu) + np.tile(tilt, 2), 1.0)
        stages[:, i, other] -= np.tile(tilt, 2) * self.chosen

        back, ahead = _recursions(nu, m, self.size)
        values, gains, pivots = accumulate(back, count, last.ravel(), stages[::-1], self.motion[::-1])
        values = np.append(last, values).reshape(count + 1, *last.shape)[::-1]
        gains = gains.reshape(count, len(last), nu)[::-1]
        entry = np.vstack([self.start, np.eye(len(last) - m)])
        first = entry.T @ values[0] @ entry
        curvature = first[:-1, :-1] + np.diag(diagonal[count * nu :][self.standing])
        if not ((pivots > 0).all() and np.isfinite(first).all() and _is_positive(curvature)):
            return None
        standing = -np.linalg.solve(curvature, first[-1, :-1] + gradient[count * nu :][self.standing])
        carried = entry @ np.append(standing, 1.0)
        later, controls = accumulate(ahead, count, carried, gains, self.motion)
        carried = np.append(carried, later).reshape(count + 1, -1)
        change = np.hstack([controls.reshape(count, nu), carried[:-1]])
        policy = np.append(controls, np.zeros(len(self.standing)))
        policy[count * nu :][self.standing] = standing
        at_end, path = self.end_jacobian @ carried[-1], (self.path @ change[:, :, None]).ravel()
        return Direction(
            policy,
            carried[:, :m],
            np.append(at_end[1:], path[shooting.rows.ravel()]),
            float(at_end[0] + (self.earning * change).sum()),
            (values[1:, :m] @ carried[1:, :, None])[:, :, 0],
            gains[:, :m],
        )


def _is_positive(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def steered(shooting: Shooting, policy: Policy, expected: Array, gains: Array, limits: Array) -> Policy:
    """The policy, with its controls answering each departure from the `expected` states and integrals, within flat
    limits. Without that, a step's errors of second order would grow along the path and break the constraints."""
    grid, size = shooting.grid, policy.controls.size
    bounds = (bound[:size].reshape(len(grid), -1) for bound in limits)
    p = np.tile(shooting.scenario.p, (len(grid), 1))
    start = np.append(policy.initial, expected[0, len(policy.initial) :])
    arguments = (expected[:-1], gains, *bounds, shooting.data(policy), p, grid.law)
    controls = accumulate(_steering(shooting.scenario.model), len(grid), start, *arguments)[1]
    return replace(policy, controls=controls.reshape(policy.controls.shape))


@cached
def _steering(model: Model) -> ca.Function:
    step = single_steps(model, True)[0]
    nx, nu, m = len(model.states), 2 * len(model.controls), len(model.states) + len(model.integrals)
    _, data, p, law = step.mx_in()
    moving, expected, gains = ca.MX.sym("moving", m), ca.MX.sym("expected", m), ca.MX.sym("gains", nu, m)
    lower, upper = ca.MX.sym("lower", nu), ca.MX.sym("upper", nu)
    times, planned, local = ca.vertsplit(data, [0, 2, 2 + nu, data.numel()])
    controls = ca.fmin(ca.fmax(planned + ca.mtimes(gains, moving - expected), lower), upper)
    x, integrals = ca.vertsplit(moving, [0, nx, m])
    after, earned, _ = step(x, ca.vertcat(times, controls, local), p, law)
    results = [ca.vertcat(after, integrals + ca.vertsplit(earned, [0, 1, earned.numel()])[1]), controls]
    function = ca.Function("steering", [moving, expected, gains, lower, upper, data, p, law], results)
    return function.expand() if len(steps_by_law(model)) == 1 else function


@cached
def _bend(model: Model, law: Flow | Jump) -> ca.Function:
    """(x, data, p, weights) → the Jacobian of a step's results in x and data, by rows, and their weighted Hessian."""
    step = advance(model, law, True)
    x, data, p = step.sx_in()
    results = ca.vertcat(*step(x, data, p))
    times = data[:2] if model.free_times.any() else ca.SX.sym("still", 2)  # fixed times need no derivatives
    weights, unknowns = ca.SX.sym("weights", results.numel()), ca.vertcat(x, times, *ca.vertsplit(data)[2:])
    slopes = [ca.jacobian(results, unknowns).T, ca.hessian(ca.dot(weights, results), unknowns)[0]]
    return ca.Function("bend", [x, data, p, weights], [ca.densify(slope) for slope in slopes])


@lru_cache(maxsize=8)
def _recursions(nu: int, m: int, size: int) -> tuple[ca.Function, ca.Function]:
    """Backwards: (the value after a step, its own cost, its motion) → the value before, the gains, and the pivots.
    Forwards: (what is carried, the gains, the motion) → the same after the step, and the controls."""
    n, kind = size - nu, ca.SX if size <= _EXPANDED else ca.MX
    value, cost, motion = kind.sym("value", n, n), kind.sym("cost", size, size), kind.sym("motion", size, m)
    transition = ca.vertcat(motion.T, ca.horzcat(kind(n - m, nu + m), kind.eye(n - m)))
    total = cost + ca.mtimes(transition.T, ca.mtimes(value, transition))
    gains, pivots = kind(0, n), kind(0, 1)
    if nu:
        square, right = ca.SX.sym("square", nu, nu), ca.SX.sym("right", nu, n)
        factors = ca.ldl(ca.triu2symm(ca.triu(square)), False)
        solve = ca.Function("solve", [square, right], [-ca.ldl_solve(right, *factors), factors[0]])
        gains, pivots = solve(total[:nu, :nu], total[:nu, nu:])
    before = total[nu:, nu:] + ca.mtimes(total[nu:, :nu], gains)
    back = ca.Function("back", [value, cost, motion], [ca.densify((before + before.T) / 2), gains, pivots])
    carried, gains = kind.sym("carried", n), kind.sym("gains", nu, n)
    controls = ca.mtimes(gains, carried)
    after = ca.mtimes(transition, ca.vertcat(controls, carried))
    return back, ca.Function("ahead", [carried, gains, motion], [after, controls])
