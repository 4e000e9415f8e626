"""The update of a policy under path constraints: Newton steps on an augmented Lagrangian with a barrier.

A constraint on every step couples the controls too stiffly for a quasi-Newton method. The barrier rounds off the
corners of the penalty and of the bounds, so that no step has to guess where an arc begins. It is lowered in stages, and
each stage updates the multipliers and stiffens the penalty. Everything is in shares of the objective's worth.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ocp.evidence.spikes import find_spikes
from ocp.runtime.arrays import Array
from ocp.sweep.merit import SIDES, Merit, Stage, Weights, weigh
from ocp.sweep.path_constraints import gathered
from ocp.sweep.position import Position
from ocp.sweep.riccati import Direction, Expansion, steered
from ocp.sweep.shooting import Forward, Shooting

COLD, WARM = 1e-2, 1e-6  # the first barrier, far from the optimum and after another grid
_LOWEST = 1e-12  # barrier: what should be on a bound then ends within its root of it
_MET = 1e-10  # relative miss of the constraints at which no further stage is needed
_STAGES, _ITERATIONS = 20, 40  # at most; the latter in each stage
_SMALL = 12  # states, controls and variables: a step's cost grows with the cube of their number
_KEPT = 5e-3  # of a distance from a bound, or of a multiplier: what no step takes away
_LEAST_DAMPING = 1e-10  # so that a control without effect still has a step
_DEAR = 100.0  # times its share of the objective: the most that a miss of a constraint's whole size may be worth
_LEAP = 0.1  # a relative miss of a constraint
_RUNAWAY = 1e12  # times the objective's worth


def suits_newton(state: Position) -> bool:
    """Whether Newton steps beat the quasi-Newton update where either would do. They stall on a kink, and drive the
    spike of an impulse beyond what RK4 can integrate."""
    model = state.samples.scenario.model
    small = len(model.states) + len(model.controls) + len(model.variables) <= _SMALL
    return small and not model.delays and not state.kink and not find_spikes(state.samples)


def newton_update(
    state: Position, barrier: float, record: Callable[[Forward], bool], sharper: Sequence[Shooting]
) -> tuple[Forward, Array, Array]:
    """The best policy on the position's grid, or where it stood when `record` said stop; its multipliers; and the
    costates after each step, in present value. It goes on through `sharper`, whose kinks are rounded off ever less."""
    newton, missed, later = _Newton(state, barrier), np.inf, list(sharper)
    for _ in range(_STAGES + len(later)):
        if not newton.centre(record):
            break
        miss, barrier = newton.miss(newton.here), newton.stage.barrier
        stuck = not newton.remeasure() and miss > missed / 2
        if later and barrier <= _LOWEST:
            newton.change(later.pop(0))
        elif (stuck or miss < _MET) if barrier <= _LOWEST else (stuck and miss > 1e-2 and barrier < 1e-7):
            break
        newton.tighten()
        missed = miss
    return *newton.result(), newton.aimed[:, : len(state.forward.policy.initial)] / newton.weights.price


class _Newton:
    """A primal-dual iteration: the multipliers that give the curvature take Newton steps of their own."""

    def __init__(self, state: Position, barrier: float) -> None:
        self.shooting, self.damping = state.shooting, 0.0
        self.weights: Weights = weigh(state, cold=barrier >= COLD)
        weights, policy, backward = self.weights, state.forward.policy, state.backward
        self.stage = Stage(weights, barrier, state.multipliers.estimate / weights.worth)
        margin = min(np.sqrt(barrier), 1e-2) * np.minimum(weights.scale, weights.bounds[1] - weights.bounds[0]) / 10
        if state.samples.scenario.model.discrete:  # a start is inside already, and one that is unstable bears no nudge
            room = (SIDES * (policy.flat() - weights.bounds)).min(axis=0)
            margin = np.where(room > 0, np.minimum(margin, room), margin)
        inside = np.where(weights.free, np.clip(policy.flat(), *(weights.bounds + SIDES * margin)), policy.flat())
        self.here = self.stage.merit(self.shooting.forward(policy.like(inside)))
        least = np.minimum(self.here.forces, np.sqrt(barrier) * weights.row_shares / weights.sizes)
        self.multipliers = np.where(weights.inequality, np.maximum(self.stage.estimate, least), self.stage.estimate)
        self.bound_multipliers = barrier * weights.shares / self.here.room
        prices = np.tile(backward.integral_prices, (len(policy.controls), 1))
        self.costates = weights.price * np.hstack([backward.costates[1:], prices])
        self.gains: Array | None = None
        self.aimed = self.costates  # those of the last full step, which a short one only approaches

    def centre(self, record: Callable[[Forward], bool]) -> bool:
        """Minimise the merit as far as this barrier warrants. Returns whether there is reason to go on."""
        weights, barrier = self.weights, self.stage.barrier
        for _ in range(_ITERATIONS):
            here = self.here
            give = np.where(weights.inequality, here.slacks / self.multipliers, 0.0)
            stiffness = 1 / (1 / self.stage.stiffness + give)
            if (direction := self.descent(stiffness)) is None:
                return False
            slope = weights.price * direction.slope + here.forces @ direction.constraints
            slope += here.gradient @ direction.policy
            if length := self.search(direction, slope):
                self.follow(direction, stiffness, here, length)
            if record(self.here.forward) or self.here.value < -_RUNAWAY:
                return False
            if length > 0.2:
                self.damping /= 5
            elif length < 0.05:
                self.damping = max(10 * self.damping, barrier)
            if -slope < barrier * (1 if length in (0, 1) else 0.1):
                break
        return True

    def descent(self, stiffness: Array) -> Direction | None:
        """Newton's step, damped until the model has a minimum."""
        here, weights = self.here, self.weights
        expansion = Expansion(self.shooting, here.forward, weights.free, weights.price, self.multipliers, self.costates)
        walls = (self.bound_multipliers / here.room).sum(axis=0)
        while self.damping < _RUNAWAY:
            diagonal = walls + max(self.damping, _LEAST_DAMPING) * weights.shares / weights.scale**2
            if direction := expansion.step(here.forces, stiffness, here.gradient, diagonal, weights.tilt):
                self.gains, self.aimed = direction.gains, direction.costates
                return direction
            self.damping = max(8 * self.damping, self.stage.barrier, 1e-7)
        return None

    def search(self, direction: Direction, slope: float) -> float:
        """Move as far along the direction as gains. Returns the share of the full step."""
        here, weights, policy = self.here, self.weights, self.here.forward.policy
        values, moving, limits = policy.flat(), _moving(here.forward), self.limits()
        # A horizon that collapsed in one step would leave no gradient to open it again, so variables change by degrees.
        length = 0.4 / np.abs(policy.like(direction.policy / weights.scale).variables).max(initial=0.4)
        # One period's step can leap a pole that lies just beyond a constraint, to where the penalty is no match.
        furthest = max(self.miss(here), _LEAP) if self.shooting.scenario.model.discrete else np.inf
        for _ in range(16):
            planned = policy.like(np.clip(values + length * direction.policy, *limits))
            tried = steered(self.shooting, planned, moving + length * direction.moving, direction.gains, limits)
            there = self.stage.merit(self.shooting.forward(tried))
            if self.miss(there) > furthest:
                there = replace(there, value=np.inf)
            if -np.inf < there.value <= here.value + 1e-4 * length * slope + 1e-14 * (1 + abs(here.value)):
                self.here = there
                return length
            length /= 2
        return 0.0

    def follow(self, direction: Direction, stiffness: Array, before: Merit, length: float) -> None:
        """Update the multipliers after a step."""
        moved = self.multipliers + length * (before.forces + stiffness * direction.constraints - self.multipliers)
        self.multipliers = np.where(self.weights.inequality, np.maximum(moved, _KEPT * self.multipliers), moved)
        push = self.stage.barrier * self.weights.shares - self.bound_multipliers * SIDES * direction.policy
        self.bound_multipliers = np.maximum(push / before.room, _KEPT * self.bound_multipliers)
        self.costates = self.costates + length * (direction.costates - self.costates)

    def miss(self, at: Merit) -> float:
        return float(np.abs((at.forward.constraints + at.slacks) / self.weights.sizes).max(initial=0.0))

    def remeasure(self) -> bool:
        """As a stock is eaten up its price soars, and a miss must be measured by what little is left. Returns whether
        that changes much."""
        sizes, finer = (
            self.weights.sizes,
            _DEAR * self.weights.row_shares / np.maximum(np.abs(self.multipliers), 1e-300),
        )
        if changed := bool(self.shooting.scenario.model.discrete and (finer < sizes / 2).any()):
            self.weights = replace(self.weights, sizes=np.minimum(sizes, finer))
        return changed

    def change(self, shooting: Shooting) -> None:
        """Go over to slightly different equations, steering so as to stay on the path."""
        forward, self.shooting = self.here.forward, shooting
        assert self.gains is not None
        policy = steered(shooting, forward.policy, _moving(forward), self.gains, self.limits())
        self.here = self.stage.merit(shooting.forward(policy))

    def limits(self) -> Array:
        """The lower and upper limits of the flat policy in one step."""
        return np.where(self.weights.bounded, self.weights.bounds + SIDES * _KEPT * self.here.room, -SIDES * np.inf)

    def tighten(self) -> None:
        barrier = self.stage.barrier / (10 if self.stage.barrier > 2e-6 else 100)  # faster once the arcs are found
        self.stage = Stage(self.weights, barrier if barrier > 2 * _LOWEST else _LOWEST, self.multipliers)
        self.here = self.stage.merit(self.here.forward)

    def result(self) -> tuple[Forward, Array]:
        """Without the barrier's traces: what it kept just off a bound goes onto it, and idle multipliers go to zero."""
        here, weights, forward = self.here, self.weights, self.here.forward
        if self.gains is not None:
            resting = here.room < np.sqrt(_LOWEST) * weights.scale
            values = np.select(list(resting), list(weights.bounds), forward.policy.flat())
            limits = np.where(resting.any(axis=0), values, weights.bounds)
            policy = steered(self.shooting, forward.policy.like(values), _moving(forward), self.gains, limits)
            forward = rested if np.isfinite((rested := self.shooting.forward(policy)).objective) else forward
        idle = weights.inequality & (self.multipliers * weights.sizes**2 / weights.row_shares < here.slacks)
        shooting, estimate = self.shooting, np.where(idle, 0.0, self.multipliers) * weights.worth
        masses = gathered(shooting.grid, forward.policy.variables, shooting.on_steps(estimate))
        return forward, np.append(estimate[: len(shooting.ends.equality)], masses[shooting.rows])


def _moving(forward: Forward) -> Array:
    """The states and the integrals at the breaks."""
    return np.hstack([forward.states, np.pad(forward.earned[:, 1:], ((1, 0), (0, 0))).cumsum(axis=0)])
