"""The default sweep: safeguarded iterations on ever finer grids, until two grids agree."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp.evidence import causes
from ocp.evidence.escape import escaping_state
from ocp.evidence.finding import Failure, Finding
from ocp.evidence.report import Report, examine, magnitude
from ocp.evidence.samples import sample
from ocp.evidence.spikes import impulse_words
from ocp.evidence.tail import tail_error, unsettled
from ocp.model.compiled import flows
from ocp.model.scenario import Scenario
from ocp.model.typical import LONGEST, random_variables, typical
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current, finishing
from ocp.runtime.settings import MAX_UNKNOWNS, Settings
from ocp.solution.guess import Guess
from ocp.solution.result import Iteration
from ocp.solution.trajectory import Scales
from ocp.sweep.ends import make_ends
from ocp.sweep.grid import Grid, aligned, finer_within, make_grid
from ocp.sweep.junctions import junctions
from ocp.sweep.newton import COLD, WARM, newton_update, suits_newton
from ocp.sweep.path_constraints import Imposed, none_imposed, to_impose
from ocp.sweep.position import Position, constraint_sizes, importance
from ocp.sweep.refinement import carried_estimate, carried_policy, switch_windows
from ocp.sweep.shooting import Backward, Forward, Shooting
from ocp.sweep.starts import FRACTIONS, best_constant, is_resolved
from ocp.sweep.symptoms import lasting_spikes, runaway
from ocp.sweep.update import Coordinates, Multipliers, improve, restore

_FIRST_STEPS = 100
_MOST_STEPS = 13_000
_MOST_ITERATIONS = 6000
_ROUND = 300  # iterations between updates of the metric and the multipliers
_REALIGNMENTS = 3  # on one grid; each takes about nine tenths off the ringing
_ALIGNED = 2e-3  # of a control's scale: ringing that no plot shows
_NARROWED = (
    10.0  # a spike that has kept its mass on steps so many times shorter is an impulse, as far as a grid can tell
)
_OFF_OPTIMUM, _RESTING = 0.03, 0.05  # a control's residual, and the share of the horizon over which it is that large
_NOTHING = 1e-12  # of the first policy's worth: an objective that has fallen to zero


class _Binding(Exception):
    """A sweep that left the path constraints out has broken one."""


def solve_by_sweep(scenario: Scenario, settings: Settings, guess: Guess | None) -> Finding:
    # Most path constraints never bind, like zero under a stock, and then the cheaper update does.
    if not any(constraint.equality for flow in flows(scenario.model) for constraint in flow.constraints):
        with suppress(_Binding):
            return _without_path_constraints(scenario, settings, guess)
    try:
        return _Sweep(scenario, settings, constrained=True).run(guess)
    except Failure as failure:
        # What is infeasible from one start may not be from another, as behind an obstacle or a threshold.
        for fraction in (min(FRACTIONS), max(FRACTIONS)) * (failure.reason == "infeasible"):
            with suppress(Failure):
                return _Sweep(scenario, settings, constrained=True, fractions=(fraction,)).run(None)
        raise


def _without_path_constraints(scenario: Scenario, settings: Settings, guess: Guess | None) -> Finding:
    try:
        return _Sweep(scenario, settings).run(guess)
    except Failure as failure:
        if failure.reason != "infeasible":
            raise
    # A mild penalty can let the first sweeps run into a corner, such as a horizon of no length, with no way back.
    return _Sweep(scenario, settings, strictness=1e3).run(guess)


class _Sweep:
    def __init__(
        self,
        scenario: Scenario,
        settings: Settings,
        strictness: float = 10.0,
        constrained: bool = False,
        fractions: tuple[float, ...] = FRACTIONS,
    ) -> None:
        self.scenario, self.settings, self.ends, self.call = scenario, settings, make_ends(scenario), current()
        self.constrained, self.fractions = constrained, fractions
        self.imposed: Imposed | None = None  # once it is set, the update is Newton's
        self.history: list[Iteration] = []
        self.previous: Array | None = None
        self.windows: list[Array] = []  # from each grid, stretches of time in which the steps are shorter
        self.realigning = True  # until that proves futile
        self.strictness = strictness  # of the penalty on the end constraints
        self.first_worth, self.stalled = 0.0, False
        self.narrowing = 1.0  # of the steps under a spike, over the grids on which it has lasted

    @property
    def exhausted(self) -> bool:
        return len(self.history) >= (self.settings.max_iterations or _MOST_ITERATIONS) or self.call.expired

    def run(self, guess: Guess | None) -> Finding:
        settings = self.settings
        state, length, least = self.coarsest(guess, None)
        start, farthest = self.usual.times[0], LONGEST / (self.scenario.discount or 1.0)
        while (
            state.residuals.tail_drift > np.sqrt(settings.tol) / 3
            and np.ptp(self.usual.times) < 0.99 * farthest
            and not self.exhausted
        ):
            state, length, least = self.coarsest(guess, start + min(2 * np.ptp(self.usual.times), farthest))
        while True:
            length, least, coarser = length / 2, least * (1 if settings.step else 2), state
            state = self.refined(coarser, length, least)
            self.refuse_impulse(coarser, state)
            allowed = settings.tol * magnitude(state.objective, state.samples, state.residuals) / 2
            change, gap = abs(state.objective - coarser.objective), float(state.switching_gaps.sum())
            distance = max(max(change, gap) / allowed, state.shortfall(settings.tol))
            # Shorter steps do nothing for a control that rests on a kink.
            self.stalled = self.rests_on_kink(coarser) and self.rests_on_kink(state)
            last = settings.step is not None or self.exhausted or self.stalled
            last = last or not self.room_to_double(len(state.shooting.grid))
            if last or distance <= 1:
                report = self.checked(state, max(change, gap))
                if last or report.meets(settings.tol):
                    return self.finding(state, report)

    def rests_on_kink(self, state: Position) -> bool:
        """Then the Hamiltonian has no slope of zero to find. A path that only crosses a kink fails it for an instant."""
        if not state.kink:
            return False
        failing = state.residuals.control > _OFF_OPTIMUM
        return bool(state.samples.widths @ failing > _RESTING * state.samples.trajectory.span)

    def checked(self, state: Position, change: float) -> Report:
        """`change` is what a finer grid could still do to the objective."""
        tol, drift = self.settings.tol, state.residuals.tail_drift
        report = examine(state.samples, state.residuals, state.objective, tol)
        if not report.evidence.passed:
            return report
        integration = abs(report.evidence.simulated_objective - state.objective)
        # The tail's rule is exact for linear dynamics, so a small motion there costs only its square.
        tail = tail_error(state.samples, drift) * min(1.0, 10 * drift)
        return replace(report, error=min(report.error, integration + change + tail + tol * report.magnitude / 5))

    def finding(self, state: Position, report: Report) -> Finding:
        self.require_feasible(state, 1e-4)
        with finishing():
            sensitivities = state.shooting.sensitivities(state.forward, state.backward)
        return Finding(
            state.samples,
            state.residuals,
            state.objective,
            tuple(self.history),
            report=report,
            sensitivities=sensitivities,
            obstacle="" if report.meets(self.settings.tol) else self.obstacle(state),
            caveat=unsettled(state.samples, state.residuals.tail_drift, np.sqrt(self.settings.tol)),
        )

    def coarsest(self, guess: Guess | None, cut: float | None) -> tuple[Position, float, int]:
        """The result on the first grid, with its step and its least number of steps in a phase."""
        model, step = self.scenario.model, self.settings.step
        self.usual = typical(self.scenario, guess.variables if guess else None, cut)
        # With a given step, a grid twice as coarse provides the error estimate.
        length, least = (2 * step, 1) if step else (np.ptp(self.usual.times) / _FIRST_STEPS, min(len(model.steps), 2))
        state, length = self.first_state(length, least, guess)
        if self.constrained and self.imposed is None:
            self.imposed = to_impose(state.samples)
            self.ends = make_ends(self.scenario, self.imposed.kept[-1])
            state, length = self.first_state(length, least, guess)
        searching = len(model.steps) > 1 and model.declared_variables and guess is None
        return self.best_of_several(state) if searching else self.converge(state), length, least

    def best_of_several(self, first: Position) -> Position:
        """Free times and pulse sizes make for many local optima, so the coarsest grid gets a few seeded starts."""
        random, shooting, strictness = np.random.default_rng(self.settings.seed), first.shooting, self.strictness
        found = [self.converge(first)]
        for _ in range(min(8, 200 // len(self.scenario.model.steps))):
            if not self.call.may_search():
                break
            policy = replace(first.forward.policy, variables=random_variables(self.scenario, self.usual, random))
            self.strictness, spent = strictness, len(self.history)
            with suppress(Failure):
                found.append(self.converge(self.state(shooting, shooting.forward(policy), None)))
            if spent > _MOST_ITERATIONS / 3:
                break
        if self.call.expired:
            self.call.note_short_search()
        return max(found, key=lambda state: np.nan_to_num(self.scenario.model.sense * state.objective, nan=-np.inf))

    def room_to_double(self, steps: int) -> bool:
        model = self.scenario.model
        return (
            2 * steps <= max(_MOST_STEPS, 16 * len(model.steps))
            and 2 * steps * (len(model.states) + len(model.controls)) <= MAX_UNKNOWNS
        )

    def obstacle(self, state: Position) -> str:
        if self.call.expired:
            return f"{self.call.limit_text} was reached."
        if self.stalled:
            return f"Shorter steps gain nothing. {state.kink}"
        if self.exhausted:
            limit = f"The sweep reached its limit of time or iterations, after {len(self.history)}."
        else:
            limit = "The step was used as given." if self.settings.step else "The sweep reached its finest grid."
        with finishing():
            cause = causes.crossed_pole(state.samples) or causes.tempting_pole(state.samples)
        return f"{limit} {cause}".strip()

    def refuse_impulse(self, coarser: Position, state: Position) -> None:
        spikes, narrowing = lasting_spikes(coarser.samples, state.samples)
        self.narrowing = self.narrowing * narrowing if spikes else 1.0
        if self.narrowing > _NARROWED:
            raise self.failure(state, impulse_words(state.samples, spikes), "unbounded")

    def first_state(self, length: float, least: int, guess: Guess | None) -> tuple[Position, float]:
        """The best of a few constant policies, on a grid that is fine enough for RK4 to be stable under it."""
        while True:
            shooting = Shooting(make_grid(self.scenario, self.usual.times, length, least), self.ends, self.imposed)
            forward = best_constant(shooting, self.usual, guess, self.fractions)
            state = self.state(shooting, forward, None)
            if np.isfinite(forward.objective) and is_resolved(state):
                return state, length
            if self.settings.step or not self.room_to_double(2 * len(shooting.grid)):
                if np.isfinite(forward.objective) and np.isfinite(forward.states).all():
                    return state, length
                message = (
                    "The sweep cannot start: under every constant control that it tried, the states blow up or the"
                )
                advice = escaping_state(self.scenario, self.usual) or "Give a guess, or use collocation."
                raise Failure(f"{message} equations are undefined. {advice}", "unconverged")
            length /= 2

    def state(
        self, shooting: Shooting, forward: Forward, multipliers: Multipliers | None, backward: Backward | None = None
    ) -> Position:
        usual, policy, sense = self.usual, forward.policy, self.scenario.model.sense
        weights = np.zeros(len(shooting.equality)) if multipliers is None else -sense * multipliers.estimate
        backward = backward or shooting.backward(forward, weights)
        states = np.maximum(np.abs(forward.states).max(axis=0), usual.state_sizes)
        controls = np.abs(policy.controls).max(axis=(0, 1))
        controls = np.where(controls > 1e-6 * usual.control_sizes, controls, usual.control_sizes)
        variables = np.maximum(np.abs(policy.variables), usual.variable_sizes)
        scales = Scales(states, controls, variables, 1.0)
        samples = sample(self.scenario, shooting.trajectory(forward, backward, weights, scales))
        sensitivity = samples.terms.H_u_size * controls + np.abs(samples.terms.H_uu) * controls**2 / 2
        spread = samples.integral(np.nan_to_num(sensitivity, posinf=0.0).sum(axis=2)).sum()
        worth = (
            float(
                abs(forward.objective)
                + (spread if multipliers is None else min(spread, 10 * abs(forward.objective)) or spread)
            )
            or 1.0
        )
        self.first_worth = self.first_worth or (worth if np.isfinite(worth) else 0.0)
        if worth < _NOTHING * self.first_worth:  # an optimum of zero is no scale for its own errors
            worth = self.first_worth
            if (np.abs(samples.costates) * states).max() < np.sqrt(_NOTHING) * worth:  # and its prices are noise
                samples = sample(self.scenario, replace(samples.trajectory, costates=0 * samples.trajectory.costates))
        samples = replace(samples, trajectory=replace(samples.trajectory, scales=replace(scales, objective=worth)))
        sizes = constraint_sizes(shooting, forward, samples)
        stiffness = self.strictness * worth * importance(samples) / sizes**2
        multipliers = Multipliers(weights if multipliers is None else multipliers.estimate, stiffness)
        return Position(shooting, forward, backward, multipliers, samples, sizes)

    def refined(self, state: Position, length: float, least: int) -> Position:
        """The optimum on a finer grid, which has its breaks at the junctions unless the step is given."""
        variables, worth = state.forward.policy.variables, state.objective
        times = np.maximum.accumulate(np.minimum(self.scenario.times(variables), state.shooting.grid.cut))
        grid = make_grid(self.scenario, times, length * (times[-1] - times[0]) / np.ptp(self.usual.times), least)
        # Once the multipliers are about right, a milder penalty lets the sweeps resolve them more finely.
        self.strictness = max(self.strictness / 8, 3.0)
        if self.settings.step:
            return self.moved(state, grid)
        self.windows.append(switch_windows(state, self.settings.tol))
        for windows in self.windows:
            grid = finer_within(grid, variables, windows, 8)
        # The quasi-Newton update is too slow to take the ringing out of a singular control.
        if self.imposed is None and state.singular.any() and suits_newton(state):
            self.imposed = none_imposed(self.scenario.model)
        state = self.moved(state, aligned(grid, variables, junctions(state.samples, state.shooting.grid)[0]))
        # Where a control chatters, that never ends. It then waits for a grid that looks like the last.
        settled = abs(state.objective - worth) < self.settings.tol * abs(worth)
        return self.realigned(state, grid) if self.realigning or settled else state

    def realigned(self, state: Position, grid: Grid) -> Position:
        """With the grid's breaks moved to the junctions, for as long as that lessens the ringing."""
        before = np.inf
        for _ in range(_REALIGNMENTS * (self.imposed is not None)):
            times, misfit = junctions(state.samples, state.shooting.grid)
            self.realigning = misfit < before / 2
            if misfit < _ALIGNED or not self.realigning or self.exhausted:
                break
            moved = self.moved(state, aligned(grid, state.forward.policy.variables, times))
            if self.exhausted:  # before it had converged
                break
            before, state = misfit, moved
        return state

    def moved(self, state: Position, grid: Grid) -> Position:
        shooting = Shooting(grid, self.ends, self.imposed)
        multipliers = replace(state.multipliers, estimate=carried_estimate(state, shooting))
        return self.converge(self.state(shooting, shooting.forward(carried_policy(state, grid)), multipliers), WARM)

    def converge(self, state: Position, barrier: float = COLD) -> Position:
        """The optimum on the position's grid."""
        self.previous = state.forward.policy.controls
        if self.imposed is None:
            state = self.alternate(state)
        else:
            forward, estimate = newton_update(state, barrier, self.record)
            state = self.state(state.shooting, forward, replace(state.multipliers, estimate=estimate))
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
            raise _Binding

    def alternate(self, state: Position) -> Position:
        """Alternate sweeps with updates of the metric and the multipliers, until neither changes the result."""
        tol, missed = self.settings.tol, state.misses
        for done in range(40):
            before, began, worth = state, len(self.history), state.samples.trajectory.scales.objective
            coordinates = Coordinates(state.samples, state.forward.policy, worth)
            arguments = (state.shooting, coordinates, state.forward.policy, state.multipliers, worth)
            resolution = 1e-4 * tol * importance(state.samples) ** 0.5 * np.clip(abs(state.objective) / worth, 1e-3, 1)
            forward, backward, estimate = improve(*arguments, resolution, _ROUND, self.record)
            state = self.state(state.shooting, forward, replace(state.multipliers, estimate=estimate), backward)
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
            if done >= 2 and misses.max(initial=0.0) < 1e-3 and self.rests_on_kink(state):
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
        binding = self.ends.equality | (estimate > 0)
        if not np.abs(estimate * forward.constraints)[binding].sum() > self.settings.tol * abs(state.objective) / 20:
            return state
        coordinates = Coordinates(state.samples, forward.policy, scales.objective)
        return self.state(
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
