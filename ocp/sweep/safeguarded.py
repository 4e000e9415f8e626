"""The default sweep: safeguarded iterations on ever finer grids, until two grids agree."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp.evidence import causes
from ocp.evidence.delays import delay_sensitivities
from ocp.evidence.escape import escaping_state
from ocp.evidence.finding import Failure, Finding
from ocp.evidence.report import Report, examine, magnitude
from ocp.evidence.residuals import time_gradients
from ocp.evidence.spikes import impulse_words
from ocp.evidence.tail import unsettled
from ocp.model.compiled import flows
from ocp.model.scenario import Scenario
from ocp.model.typical import LONGEST, random_variables, typical
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current, finishing
from ocp.runtime.settings import MAX_UNKNOWNS, Settings
from ocp.solution.guess import Guess
from ocp.sweep.descent import MOST_ITERATIONS, Binding, Descent
from ocp.sweep.grid import Grid, aligned, finer_within, make_grid
from ocp.sweep.junctions import junctions
from ocp.sweep.newton import suits_newton
from ocp.sweep.path_constraints import none_imposed, to_impose
from ocp.sweep.position import Position
from ocp.sweep.refinement import switch_windows
from ocp.sweep.starts import CANNOT_START, FRACTIONS, best_constant, is_resolved
from ocp.sweep.symptoms import lasting_spikes

_FIRST_STEPS = 100
_MOST_STEPS = 13_000
_REALIGNMENTS = 3  # on one grid; each takes about nine tenths off the ringing
_REALIGNED_STEPS = 2000  # in all of them together: on a finer grid the ringing is too brief to be worth the time
_ALIGNED = 2e-3  # of a control's scale: ringing that no plot shows
_NARROWED = 10.0  # a spike that keeps its mass on steps so many times shorter counts as an impulse


def solve_by_sweep(scenario: Scenario, settings: Settings, guess: Guess | None) -> Finding:
    # Most path constraints never bind, like zero under a stock, and then the cheaper update does.
    if not any(constraint.equality for flow in flows(scenario.model) for constraint in flow.constraints):
        with suppress(Binding):
            return _without_path_constraints(scenario, settings, guess)
    try:
        return _Sweep(Descent(scenario, settings, constrained=True)).run(guess)
    except Failure as failure:
        # What is infeasible from one start may not be from another, as behind an obstacle or a threshold.
        for fraction in (min(FRACTIONS), max(FRACTIONS)) * (failure.reason == "infeasible"):
            with suppress(Failure):
                return _Sweep(Descent(scenario, settings, constrained=True), (fraction,)).run(None)
        raise


def _without_path_constraints(scenario: Scenario, settings: Settings, guess: Guess | None) -> Finding:
    try:
        return _Sweep(Descent(scenario, settings)).run(guess)
    except Failure as failure:
        if failure.reason != "infeasible":
            raise
    # A mild penalty can let the first sweeps run into a corner, such as a horizon of no length, with no way back.
    return _Sweep(Descent(scenario, settings, strictness=1e3)).run(guess)


class _Sweep:
    def __init__(self, descent: Descent, fractions: tuple[float, ...] = FRACTIONS) -> None:
        self.descent, self.scenario, self.settings, self.call = descent, descent.scenario, descent.settings, current()
        self.fractions = fractions  # of the controls' ranges, for the first policy
        self.windows: list[Array] = []  # from each grid, stretches of time in which the steps are shorter
        self.realigning, self.stalled = True, False
        self.narrowing = 1.0  # of the steps under a spike, over the grids on which it has lasted

    def run(self, guess: Guess | None) -> Finding:
        settings = self.settings
        state, length, least = self.coarsest(guess, None)
        start, farthest = self.usual.times[0], LONGEST / (self.scenario.discount or 1.0)
        while (
            not state.has_settled(settings.tol)
            and np.ptp(self.usual.times) < 0.99 * farthest
            and not self.descent.exhausted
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
            self.stalled = coarser.rests_on_kink and state.rests_on_kink
            last = settings.step is not None or self.descent.exhausted or self.stalled
            last = last or not self.room_to_double(len(state.shooting.grid))
            if last or distance <= 1:
                report = self.checked(state, max(change, gap))
                if last or report.meets(settings.tol):
                    return self.finding(state, report)

    def checked(self, state: Position, change: float) -> Report:
        """`change` is what a finer grid could still do to the objective."""
        tol = self.settings.tol
        report = examine(state.samples, state.residuals, state.objective, tol)
        if not report.evidence.passed:
            return report
        integration = abs(report.evidence.simulated_objective - state.objective)
        error = integration + change + state.tail_error + tol * report.magnitude / 5
        return replace(report, error=min(report.error, error))

    def finding(self, state: Position, report: Report) -> Finding:
        self.descent.require_feasible(state, 1e-4)
        with finishing():
            in_times = time_gradients(state.samples) if state.samples.scenario.model.delays else None
            sensitivities = state.shooting.sensitivities(state.forward, state.backward, in_times)
            sensitivities = sensitivities + delay_sensitivities(state.samples)
        return Finding(
            state.samples,
            state.residuals,
            state.objective,
            tuple(self.descent.history),
            report=report,
            sensitivities=sensitivities,
            obstacle="" if report.meets(self.settings.tol) else self.obstacle(state),
            caveat=unsettled(state.samples, state.residuals.tail_drift, np.sqrt(self.settings.tol)),
        )

    def coarsest(self, guess: Guess | None, cut: float | None) -> tuple[Position, float, int]:
        """The result on the first grid, with its step and its least number of steps in a phase."""
        model, step = self.scenario.model, self.settings.step
        self.usual = self.descent.usual = typical(self.scenario, guess.variables if guess else None, cut)
        # With a given step, a grid twice as coarse provides the error estimate.
        length, least = (2 * step, 1) if step else (np.ptp(self.usual.times) / _FIRST_STEPS, min(len(model.steps), 2))
        if model.delays is not None:
            length = self.within_lags(length)
        state, length = self.first_state(length, least, guess)
        if self.descent.constrained and self.descent.imposed is None:
            self.descent.impose(to_impose(state.samples))
            state, length = self.first_state(length, least, guess)
        searching = len(model.steps) > 1 and model.declared_variables and guess is None
        return self.best_of_several(state) if searching else self.descent.converge(state), length, least

    def within_lags(self, length: float) -> float:
        """A step that divides the shortest lag, so that corners come again on breaks."""
        lag, span = self.scenario.lags.min(), np.ptp(self.usual.times)
        if span > lag * _MOST_STEPS / 4 or (self.settings.step and length > lag):
            message = (
                f"The sweep's steps cannot be longer than half the shortest lag, {lag:g}, which takes too many here."
            )
            raise Failure(f"{message} Use collocation.", "unsupported")
        return length if self.settings.step else lag / np.ceil(lag / length)

    def best_of_several(self, first: Position) -> Position:
        """Free times and pulse sizes make for many local optima, so the coarsest grid gets a few seeded starts."""
        random, shooting, strictness = (
            np.random.default_rng(self.settings.seed),
            first.shooting,
            self.descent.strictness,
        )
        found = [self.descent.converge(first)]
        for _ in range(min(8, 200 // len(self.scenario.model.steps))):
            if not self.call.may_search():
                break
            policy = replace(first.forward.policy, variables=random_variables(self.scenario, self.usual, random))
            self.descent.strictness, spent = strictness, len(self.descent.history)
            with suppress(Failure):
                found.append(self.descent.converge(self.descent.position(shooting, shooting.forward(policy), None)))
            if spent > MOST_ITERATIONS / 3:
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
        if self.descent.exhausted:
            limit = f"The sweep reached its limit of time or iterations, after {len(self.descent.history)}."
        else:
            limit = "The step was used as given." if self.settings.step else "The sweep reached its finest grid."
        with finishing():
            cause = causes.crossed_pole(state.samples) or causes.tempting_pole(state.samples)
        return f"{limit} {cause}".strip()

    def refuse_impulse(self, coarser: Position, state: Position) -> None:
        spikes, narrowing = lasting_spikes(coarser.samples, state.samples)
        self.narrowing = self.narrowing * narrowing if spikes else 1.0
        if self.narrowing > _NARROWED:
            raise self.descent.failure(state, impulse_words(state.samples, spikes), "unbounded")

    def first_state(self, length: float, least: int, guess: Guess | None) -> tuple[Position, float]:
        """The best of a few constant policies, on a grid that is fine enough for RK4 to be stable under it."""
        while True:
            shooting = self.descent.shooting(make_grid(self.scenario, self.usual.times, length, least))
            forward = best_constant(shooting, self.usual, guess, self.fractions)
            state = self.descent.position(shooting, forward, None)
            if np.isfinite(forward.objective) and is_resolved(state):
                return state, length
            if self.settings.step or not self.room_to_double(2 * len(shooting.grid)):
                if np.isfinite(forward.objective) and np.isfinite(forward.states).all():
                    return state, length
                advice = escaping_state(self.scenario, self.usual) or "Give a guess, or use collocation."
                raise Failure(f"{CANNOT_START} {advice}", "unconverged")
            length /= 2

    def refined(self, state: Position, length: float, least: int) -> Position:
        """The optimum on a finer grid, which has its breaks at the junctions unless the step is given."""
        variables, worth = state.forward.policy.variables, state.objective
        times = np.maximum.accumulate(np.minimum(self.scenario.times(variables), state.shooting.grid.cut))
        grid = make_grid(self.scenario, times, length * (times[-1] - times[0]) / np.ptp(self.usual.times), least)
        # Once the multipliers are about right, a milder penalty lets the sweeps resolve them more finely.
        self.descent.strictness = max(self.descent.strictness / 8, 3.0)
        if self.settings.step:
            return self.descent.moved(state, grid)
        self.windows.append(switch_windows(state, self.settings.tol))
        for windows in self.windows:
            grid = finer_within(grid, variables, windows, 8)
        # The quasi-Newton update is too slow to take the ringing out of a singular control.
        if self.descent.imposed is None and state.singular.any() and suits_newton(state):
            self.descent.impose(none_imposed(self.scenario.model))
        state = self.descent.moved(state, aligned(grid, variables, junctions(state.samples, state.shooting.grid)[0]))
        # Where a control chatters, realigning proves futile. It then waits for a grid that looks like the last.
        settled = abs(state.objective - worth) < self.settings.tol * abs(worth)
        return self.realigned(state, grid) if self.realigning or settled else state

    def realigned(self, state: Position, grid: Grid) -> Position:
        """With the grid's breaks moved to the junctions, for as long as that lessens the ringing."""
        before = np.inf
        for _ in range(min(_REALIGNMENTS, _REALIGNED_STEPS // len(grid)) * (self.descent.imposed is not None)):
            times, misfit = junctions(state.samples, state.shooting.grid)
            self.realigning = misfit < before / 2
            if misfit < _ALIGNED or not self.realigning or self.descent.exhausted:
                break
            moved = self.descent.moved(state, aligned(grid, state.forward.policy.variables, times))
            if self.descent.exhausted:  # before it had converged
                break
            before, state = misfit, moved
        return state
