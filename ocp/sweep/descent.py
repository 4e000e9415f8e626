"""The optimum on one grid, by either update, and the record of all the iterations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ocp.evidence.finding import Failure, Finding
from ocp.evidence.samples import sample
from ocp.model.scenario import Scenario
from ocp.model.typical import Typical, as_their_sources
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current
from ocp.runtime.settings import Settings
from ocp.solution.result import Iteration
from ocp.solution.trajectory import Scales
from ocp.sweep.delayed import DelayedShooting
from ocp.sweep.ends import make_ends
from ocp.sweep.grid import Grid
from ocp.sweep.newton import COLD, WARM, newton_update
from ocp.sweep.path_constraints import Imposed, to_impose
from ocp.sweep.position import Position, constraint_sizes, importance, row_shares
from ocp.sweep.refinement import carried_estimate, carried_policy
from ocp.sweep.shooting import Backward, Forward, Shooting
from ocp.sweep.symptoms import runaway
from ocp.sweep.update import Coordinates, Multipliers, improve, restore

MOST_ITERATIONS = 6000
_ROUND = 300  # iterations between updates of the metric and the multipliers
_NOTHING = 1e-12  # of the first policy's worth: an objective that has fallen to zero


class Binding(Exception):
    """A sweep that left the path constraints out has broken one."""


class Descent:
    usual: Typical  # set for each length of the horizon

    def __init__(
        self, scenario: Scenario, settings: Settings, strictness: float = 10.0, constrained: bool = False
    ) -> None:
        self.scenario, self.settings, self.ends, self.call = scenario, settings, make_ends(scenario), current()
        self.constrained = constrained  # otherwise, breaking a path constraint raises `Binding`
        self.imposed: Imposed | None = None
        self.history: list[Iteration] = []
        self.previous: Array | None = None
        self.strictness = strictness  # of the quasi-Newton update's penalty on the end constraints
        self.first_worth = 0.0

    @property
    def exhausted(self) -> bool:
        return len(self.history) >= (self.settings.max_iterations or MOST_ITERATIONS) or self.call.expired

    def impose(self, imposed: Imposed) -> None:
        """From now on, keep these path constraints, and take Newton steps."""
        self.imposed, self.ends = imposed, make_ends(self.scenario, imposed.kept[-1])

    def shooting(self, grid: Grid) -> Shooting:
        return (DelayedShooting if self.scenario.model.delays else Shooting)(grid, self.ends, self.imposed)

    def position(
        self, shooting: Shooting, forward: Forward, multipliers: Multipliers | None, backward: Backward | None = None
    ) -> Position:
        usual, policy, sense = self.usual, forward.policy, self.scenario.model.sense
        weights = np.zeros(len(shooting.equality)) if multipliers is None else -sense * multipliers.estimate
        cold = multipliers is None and backward is None
        backward = backward or shooting.backward(forward, weights)
        states = np.maximum(np.abs(forward.states).max(axis=0), usual.state_sizes)
        controls = np.abs(policy.controls).max(axis=(0, 1))
        controls = np.where(controls > 1e-6 * usual.control_sizes, controls, usual.control_sizes)
        variables = np.maximum(np.abs(policy.variables), usual.variable_sizes)
        as_their_sources(self.scenario.model, states, controls)
        scales = Scales(states, controls, variables, 1.0)
        samples = sample(self.scenario, shooting.trajectory(forward, backward, weights, scales))
        sensitivity = samples.terms.H_u_size * controls + np.abs(samples.terms.H_uu) * controls**2 / 2
        spread = samples.integral(np.nan_to_num(sensitivity, posinf=0.0).sum(axis=2)).sum()
        worth = (
            float(abs(forward.objective) + (spread if cold else min(spread, 10 * abs(forward.objective)) or spread))
            or 1.0
        )
        self.first_worth = self.first_worth or (worth if np.isfinite(worth) else 0.0)
        # An optimum of zero is no scale for its own errors. But in discrete time the first policy may have blown up.
        if worth < _NOTHING * self.first_worth and not self.scenario.model.discrete:
            worth = self.first_worth
            if (np.abs(samples.costates) * states).max() < np.sqrt(_NOTHING) * worth:  # and its prices are noise
                samples = sample(self.scenario, replace(samples.trajectory, costates=0 * samples.trajectory.costates))
        samples = replace(samples, trajectory=replace(samples.trajectory, scales=replace(scales, objective=worth)))
        sizes = constraint_sizes(shooting, forward, samples)
        stiffness = self.strictness * worth * row_shares(shooting, samples) / sizes**2
        multipliers = Multipliers(weights if multipliers is None else multipliers.estimate, stiffness)
        return Position(shooting, forward, backward, multipliers, samples, sizes)

    def moved(self, state: Position, grid: Grid) -> Position:
        """The optimum on another grid, from that on one."""
        shooting = self.shooting(grid)
        multipliers = replace(state.multipliers, estimate=carried_estimate(state, shooting))
        return self.converge(self.position(shooting, shooting.forward(carried_policy(state, grid)), multipliers), WARM)

    def converge(self, state: Position, barrier: float = COLD, sharper: Sequence[Shooting] = ()) -> Position:
        """The optimum on the position's grid. `sharper` is as for `newton_update`."""
        self.previous = state.forward.policy.controls
        if self.imposed is None or self.scenario.model.delays:  # the Riccati recursion cannot look back
            state = self.alternate(state)
        else:
            forward, estimate, costates = newton_update(state, barrier, self.record, sharper)
            shooting, backward = (state.shooting, *sharper)[-1], None
            if self.scenario.model.discrete:  # where a fixed harvest is unstable, so is the backward pass
                backward = shooting.backward(forward, -self.scenario.model.sense * estimate, costates)
            state = self.position(shooting, forward, replace(state.multipliers, estimate=estimate), backward)
            self.refuse_runaway(state)
            self.require_feasible(state, 1e-3)
        self.require_idle(state, self.settings.tol**0.75)
        return state

    def require_idle(self, state: Position, limit: float) -> None:
        """Leave the sweep if it breaks a path constraint that it does not impose."""
        if self.constrained or not state.samples.terms.path.size:
            return
        broken = state.residuals.excess.max(axis=1) > limit
        if broken.any() and (broken & to_impose(state.samples).kept[state.samples.trajectory.step]).any():
            raise Binding

    def alternate(self, state: Position) -> Position:
        """Alternate sweeps with updates of the metric and the multipliers, until neither changes the result."""
        tol, missed = self.settings.tol, state.misses
        for done in range(40):
            before, began, worth = state, len(self.history), state.samples.trajectory.scales.objective
            coordinates = Coordinates(state.samples, state.forward.policy, worth)
            arguments = (state.shooting, coordinates, state.forward.policy, state.multipliers, worth)
            resolution = 1e-4 * tol * importance(state.samples) ** 0.5 * np.clip(abs(state.objective) / worth, 1e-3, 1)
            forward, backward, estimate = improve(*arguments, resolution, _ROUND, self.record)
            state = self.position(state.shooting, forward, replace(state.multipliers, estimate=estimate), backward)
            self.refuse_runaway(state)
            misses = state.misses
            self.require_idle(state, 1e-2 + 10 * misses.max(initial=0.0))
            feasible = misses.max(initial=0.0) < tol**0.75 / 10
            if not self.history:  # nothing was left to choose, but the pass still counts
                self.record(forward)
            if self.exhausted or (
                feasible
                and abs(state.objective - before.objective) < 0.03 * tol * max(abs(state.objective), 1e-3 * worth)
            ):
                break
            if done >= 2 and misses.max(initial=0.0) < 1e-3 and state.rests_on_kink:
                break  # further rounds only creep
            # A stiffer penalty speeds the multipliers but slows the sweeps, so it waits until these have converged.
            if not feasible and misses.max() > missed.max() / 4 and len(self.history) - began < _ROUND:
                self.strictness *= 4
            missed = misses
        self.require_feasible(state, 1e-3)
        return self.restored(state)

    def restored(self, state: Position) -> Position:
        """With the end constraints met, if what they miss by is worth a noticeable share of the tolerance."""
        forward, estimate, scales = state.forward, state.multipliers.estimate, state.samples.trajectory.scales
        if self.imposed is not None:  # a pass for each of so many constraints would cost too much
            return state
        binding = self.ends.equality | (estimate > 0)
        if not np.abs(estimate * forward.constraints)[binding].sum() > self.settings.tol * abs(state.objective) / 20:
            return state
        coordinates = Coordinates(state.samples, forward.policy, scales.objective)
        return self.position(
            state.shooting, restore(state.shooting, coordinates, forward, binding, state.sizes), state.multipliers
        )

    def record(self, forward: Forward) -> bool:
        controls = forward.policy.controls
        change = np.abs(controls - self.previous).sum(axis=(0, 1)) / np.maximum(
            np.abs(controls).sum(axis=(0, 1)), 1e-300
        )
        self.history.append(Iteration(forward.objective, float(change.max(initial=0.0)), len(controls)))
        self.previous = controls
        self.call.show(f"Sweep {len(self.history)}, on {len(controls)} steps")
        return self.exhausted

    def failure(self, state: Position, message: str, reason: str) -> Failure:
        self.require_idle(state, 1e-3)
        finding = Finding(state.samples, state.residuals, state.forward.objective, tuple(self.history))
        return Failure(message, reason, finding)  # type: ignore[arg-type]

    def refuse_runaway(self, state: Position) -> None:
        if message := runaway(state.samples, self.usual):
            raise self.failure(state, message, "unbounded")

    def require_feasible(self, state: Position, limit: float) -> None:
        if not state.misses.max(initial=0.0) <= limit:
            what = state.shooting.describe(state.forward, int(state.misses.argmax()))
            if self.exhausted:
                raise self.failure(
                    state, f"The sweep did not converge in {len(self.history)} iterations: {what}.", "unconverged"
                )
            raise self.failure(
                state,
                f"The problem looks infeasible to the sweep: at any price, {what}. Collocation can confirm it.",
                "infeasible",
            )
