"""What the Newton steps minimise: an augmented Lagrangian with a barrier, in shares of the objective's worth."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.evidence.linearity import linear_controls
from ocp.runtime.arrays import Array
from ocp.sweep.path_constraints import quadrature
from ocp.sweep.position import Position, importance
from ocp.sweep.shooting import Forward, Policy

SIDES = np.array([[1.0], [-1.0]])  # the way in from a lower and from an upper bound

_STIFFEST = 1e8  # penalty for a unit of the horizon: beyond it, rounding in a constraint shows in its multiplier
_ATOM = 1e-2  # of the horizon: what one point of a state constraint may stand for, as its multiplier can gather there
_SHORTEST = 0.1  # of the mean step: a shorter one counts as that long, or it would have next to no barrier
# The price of a slope in a linear control, times the step's share of the horizon. It would tilt to exploit RK4's error,
# so it pays enough to stay level, unless a constraint may need the slope.
_LEVEL, _SLOPING = 10.0, 1e-2


@dataclass(frozen=True, eq=False)
class Weights:
    """How much each term counts. That is its discounted share of the horizon, so that all times converge alike."""

    worth: float
    price: float  # of the objective
    tilt: Array  # [interval, control]
    # For each constraint:
    inequality: Array
    sizes: Array
    row_shares: Array
    stiffest: Array
    # For each entry of the flat policy:
    free: Array
    scale: Array
    shares: Array
    bounds: Array  # [lower and upper, entry]

    @cached_property
    def bounded(self) -> Array:
        return np.isfinite(self.bounds) & self.free


@dataclass(frozen=True, eq=False)
class Merit:
    """The merit's value at a policy, and the parts of its gradient."""

    forward: Forward
    value: float
    forces: Array  # on each constraint
    slacks: Array
    room: Array  # [lower and upper, entry of the policy]: the distance from the bound
    gradient: Array  # of the terms in the policy itself


@dataclass(frozen=True, eq=False)
class Stage:
    weights: Weights
    barrier: float
    estimate: Array  # of the multipliers

    @cached_property
    def stiffness(self) -> Array:
        return np.minimum(self.weights.row_shares / self.barrier, self.weights.stiffest) / self.weights.sizes**2

    def merit(self, forward: Forward) -> Merit:
        weights, stiffness, inequality = self.weights, self.stiffness, self.weights.inequality
        # Each inequality has a slack, whose best value solves a quadratic equation.
        barrier, pushed = self.barrier * weights.row_shares, self.estimate + stiffness * forward.constraints
        larger = (np.abs(pushed) + np.sqrt(pushed**2 + 4 * stiffness * barrier)) / 2
        forces = np.where(inequality, np.where(pushed > 0, larger, stiffness * barrier / larger), pushed)
        slacks = np.where(inequality, barrier / forces, 0.0)
        value = (forces - self.estimate) @ ((forces + self.estimate) / stiffness) / 2
        value += weights.price * forward.objective
        value -= barrier[inequality] @ np.log((slacks / weights.sizes)[inequality])

        policy, bounded, barrier = forward.policy, weights.bounded, self.barrier * weights.shares
        room = np.where(bounded, SIDES * (policy.flat() - weights.bounds), np.inf)
        # The linear term keeps a barrier on one side from pushing an idle control away for ever.
        relative, lone = np.where(bounded, room / weights.scale, 1.0), 0.1 * (bounded & ~bounded[::-1])
        value += (barrier * (lone * relative - np.log(relative))).sum()
        gradient = (SIDES * barrier * (lone / weights.scale - 1 / room)).sum(axis=0)

        rise = policy.controls[:, 1] - policy.controls[:, 0]
        gradient[: policy.controls.size] -= (SIDES * (weights.tilt * rise)[:, None]).ravel()
        return Merit(forward, float(value + (weights.tilt * rise**2).sum() / 2), forces, slacks, room, gradient)


def weigh(state: Position, cold: bool) -> Weights:
    """`cold` says that the position's multipliers do not yet show where the constraints bind."""
    shooting, samples, policy = state.shooting, state.samples, state.forward.policy
    scales, count, late = samples.trajectory.scales, len(shooting.grid), importance(samples)
    assert shooting.imposed is not None
    lengths = samples.widths[:count] / (samples.trajectory.span or 1.0)
    discounting = samples.discounting[:count].mean(axis=1)
    discounting /= discounting @ np.maximum(lengths, _SHORTEST / count)
    shares = (discounting * np.maximum(lengths, _SHORTEST / count))[:, None, None]

    on_path, at_ends = shares * quadrature(shooting.grid, shooting.imposed), np.full(len(shooting.ends.equality), late)
    smooth = shooting.imposed.mixed[shooting.grid.step, None] & (lengths > 0)[:, None, None]
    most = np.where(smooth, on_path, _ATOM * discounting[:, None, None])
    pressed = shooting.on_steps(state.multipliers.estimate).any(axis=(1, 2)) | cold
    tilt = (np.where(pressed, _SLOPING, _LEVEL) * lengths**2 * discounting)[:, None] / scales.controls**2
    bounds = _bounds(state)
    return Weights(
        worth=scales.objective,
        price=-shooting.scenario.model.sense / scales.objective,
        tilt=tilt * (linear_controls(samples) & samples.free)[:count],
        inequality=~shooting.equality,
        sizes=state.sizes,
        row_shares=np.append(at_ends, on_path[shooting.rows]),
        stiffest=_STIFFEST * np.append(at_ends, most[shooting.rows]),
        free=(bounds[0] < bounds[1]) & (_flat(policy, samples.free[:count, None], 1, 1, 1, samples.free[-1]) > 0),
        scale=_flat(policy, scales.controls, scales.states, scales.variables, scales.states, scales.controls),
        shares=_flat(policy, shares / 2, 1.0, 1 / max(len(policy.variables), 1), late, late),
        bounds=bounds,
    )


def _flat(policy: Policy, *parts: Array | float) -> Array:
    """A value for each entry of a policy, from those of its controls, initial values, variables, and the tail's states
    and controls."""
    nx, nu = len(policy.initial), policy.controls.shape[2]
    shapes: list[tuple[int, ...]] = [policy.controls.shape, (nx,), (len(policy.variables),), (nx,), (nu,)]
    return np.concatenate([np.full(shape, part).ravel() for part, shape in zip(parts, shapes)])[: len(policy.flat())]


def _bounds(state: Position) -> Array:
    """The policy's bounds. Those of the tail's states are left to constraints, which get all the multiplier."""
    scenario, policy = state.shooting.scenario, state.forward.policy
    limits, sides = scenario.limits, []
    in_tail = [scenario.model.steps[-1].flow.constraints[j] for j in state.shooting.ends.in_tail]
    for side, control, bound, variable in (
        (-1, limits.control_lower, limits.state_lower, limits.variable_lower),
        (+1, limits.control_upper, limits.state_upper, limits.variable_upper),
    ):
        tail = bound.copy()
        tail[[c.state for c in in_tail if c.state is not None and c.side == side]] = side * np.inf
        start = np.where(np.isnan(limits.initial), bound, limits.initial)
        sides.append(_flat(policy, control, start, variable, tail, control))
    return np.array(sides)
