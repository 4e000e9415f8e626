"""The default sweep: safeguarded iterations on ever finer grids, until two grids agree."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp.evidence import causes
from ocp.evidence.escape import escaping_state, missing_bound
from ocp.evidence.finding import Failure, Finding
from ocp.evidence.report import examine, lasting, magnitude, residual_weights, worst_violation
from ocp.evidence.samples import sample
from ocp.evidence.spikes import Spike, find_spikes, followed, impulse_words
from ocp.evidence.tail import tail_error, unsettled
from ocp.model.compiled import flows
from ocp.model.scenario import Scenario
from ocp.model.typical import LONGEST, random_variables, typical
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current, finishing
from ocp.runtime.settings import MAX_UNKNOWNS, Settings
from ocp.solution import polynomials
from ocp.solution.guess import Guess
from ocp.solution.result import Iteration
from ocp.solution.trajectory import Scales
from ocp.sweep.ends import make_ends
from ocp.sweep.grid import finer_within, make_grid
from ocp.sweep.position import Position, constraint_sizes, end_misses, importance
from ocp.sweep.shooting import Backward, Forward, Shooting
from ocp.sweep.starts import best_constant
from ocp.sweep.update import Coordinates, Multipliers, improve, restore

_FIRST_STEPS = 100
_MOST_STEPS = 13_000
_MOST_ITERATIONS = 6000
_ROUND = 300  # iterations between updates of the metric and the multipliers
_RUNAWAY = 1e8
_NARROWED = (
    10.0  # a spike that has kept its mass on steps so many times shorter is an impulse, as far as a grid can tell
)
_NOTHING = 1e-12  # of the first policy's worth: an objective that has fallen to zero


def solve_by_sweep(scenario: Scenario, settings: Settings, guess: Guess | None) -> Finding:
    for flow in flows(scenario.model):
        for constraint in flow.constraints:
            if constraint.equality:
                raise Failure(_refusal(f"the path equality {constraint.label}"), "unsupported")
    try:
        return _Sweep(scenario, settings, strictness=10.0).run(guess)
    except Failure as failure:
        if failure.reason != "infeasible":
            raise
    # A mild penalty can let the first sweeps run into a corner, such as a horizon of no length, with no way back.
    return _Sweep(scenario, settings, strictness=1e3).run(guess)


def _refusal(what: str) -> str:
    return f"The sweep cannot impose {what}: it keeps only the controls' own constant bounds. Use collocation."


class _Sweep:
    def __init__(self, scenario: Scenario, settings: Settings, strictness: float) -> None:
        self.scenario, self.settings, self.ends, self.call = scenario, settings, make_ends(scenario), current()
        self.history: list[Iteration] = []
        self.previous: Array | None = None
        self.windows = np.zeros((0, 2))  # stretches of time around switches, where the steps are shorter
        self.strictness = strictness  # of the penalty on the end constraints
        self.first_worth = 0.0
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
            if not settings.step:
                self.note_switches(state)
            length, least, coarser = length / 2, least * (1 if settings.step else 2), state
            state = self.converge(self.refined(coarser, length, least))
            self.refuse_impulse(coarser, state)
            last = settings.step is not None or self.exhausted or not self.room_to_double(len(state.shooting.grid))
            residuals = state.residuals
            finding = Finding(state.samples, residuals, state.objective, tuple(self.history))
            violation = worst_violation(state.samples, replace(residuals, end_excess=np.zeros(0)), 0.0)
            size, change = (
                magnitude(state.objective, state.samples, residuals),
                abs(state.objective - coarser.objective),
            )
            change = max(change, float(state.switching_gaps.sum()))
            settled = change <= settings.tol * size / 2
            if violation.value > (1e-2, settings.tol**0.75)[settled or last]:
                raise Failure(
                    _refusal(f"an active path constraint (without it, {violation.detail})"), "unsupported", finding
                )
            if not (settled or last):
                continue
            weight = residual_weights(state.samples)
            if not last and max(
                lasting(state.samples, residuals.control * weight).max(), (residuals.costate * weight).max()
            ) > np.sqrt(settings.tol):
                continue  # the checks would fail; save the integration
            checked = examine(state.samples, residuals, state.objective, settings.tol)
            if checked.evidence.passed:
                integration = abs(checked.evidence.simulated_objective - state.objective)
                # The tail's rule is exact for linear dynamics, so a small motion there costs only its square.
                tail = tail_error(state.samples, residuals.tail_drift) * min(1.0, 10 * residuals.tail_drift)
                checked = replace(
                    checked,
                    error=min(
                        checked.error,
                        integration + change + tail + settings.tol * size / 5,
                    ),
                )
            if checked.meets(settings.tol) or last:
                self.require_feasible(state, 1e-4)
                with finishing():
                    sensitivities = state.shooting.sensitivities(state.forward, state.backward)
                return replace(
                    finding,
                    report=checked,
                    sensitivities=sensitivities,
                    obstacle="" if checked.meets(settings.tol) else self.obstacle(state),
                    caveat=unsettled(state.samples, residuals.tail_drift, np.sqrt(settings.tol)),
                )

    def coarsest(self, guess: Guess | None, cut: float | None) -> tuple[Position, float, int]:
        """The result on the first grid, with its step and its least number of steps in a phase."""
        model, step = self.scenario.model, self.settings.step
        self.usual = typical(self.scenario, guess.variables if guess else None, cut)
        # With a given step, a grid twice as coarse provides the error estimate.
        length, least = (2 * step, 1) if step else (np.ptp(self.usual.times) / _FIRST_STEPS, min(len(model.steps), 2))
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

    def note_switches(self, state: Position) -> None:
        residuals, breaks = state.residuals, state.samples.trajectory.breaks
        allowed = self.settings.tol * magnitude(state.objective, state.samples, residuals) / 4
        gaps = state.switching_gaps
        k = np.flatnonzero((gaps > allowed) & (gaps > 20 * gaps.mean()) & np.isfinite(breaks[1:]))
        margin = (breaks[k + 1] - breaks[k]) / 2
        self.windows = np.vstack([self.windows, np.column_stack([breaks[k] - margin, breaks[k + 1] + margin])])

    def room_to_double(self, steps: int) -> bool:
        model = self.scenario.model
        return (
            2 * steps <= max(_MOST_STEPS, 16 * len(model.steps))
            and 2 * steps * (len(model.states) + len(model.controls)) <= MAX_UNKNOWNS
        )

    def obstacle(self, state: Position) -> str:
        if self.call.expired:
            return f"{self.call.limit_text} was reached."
        if self.exhausted:
            limit = f"The sweep reached its limit of time or iterations, after {len(self.history)}."
        else:
            limit = "The step was used as given." if self.settings.step else "The sweep reached its finest grid."
        with finishing():
            cause = causes.crossed_pole(state.samples) or causes.tempting_pole(state.samples)
        return f"{limit} {cause}".strip()

    def refuse_impulse(self, coarser: Position, state: Position) -> None:
        old, new = coarser.samples, state.samples
        lasting_spikes: list[Spike] = []
        narrowing = 1.0
        for spike in find_spikes(old):
            width = old.widths[spike.interval]
            near = np.abs(new.t.mean(axis=1) - old.t[spike.interval].mean()) < 1.5 * width
            if near.any() and (found := followed(spike, old, new, near & (new.widths > 0))):
                lasting_spikes.append(found)
                narrowing = max(narrowing, width / new.widths[found.interval])
        self.narrowing = self.narrowing * narrowing if lasting_spikes else 1.0
        if self.narrowing > _NARROWED:
            raise self.failure(state, impulse_words(new, lasting_spikes), "unbounded")

    def first_state(self, length: float, least: int, guess: Guess | None) -> tuple[Position, float]:
        """The best of a few constant policies, on a grid that is fine enough for RK4 to be stable under it."""
        while True:
            shooting = Shooting(make_grid(self.scenario, self.usual.times, length, least), self.ends)
            forward = best_constant(shooting, self.usual, guess)
            state = self.state(shooting, forward, None)
            if np.isfinite(forward.objective) and state.residuals.state[: len(shooting.grid)].max() < 1e-2:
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
        weights = np.zeros(len(self.ends.equality)) if multipliers is None else -sense * multipliers.estimate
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
        stiffness = self.strictness * worth * importance(samples) / constraint_sizes(shooting, forward, scales) ** 2
        multipliers = Multipliers(weights if multipliers is None else multipliers.estimate, stiffness)
        return Position(shooting, forward, backward, multipliers, samples)

    def refined(self, state: Position, length: float, least: int) -> Position:
        old, policy = state.samples.trajectory, state.forward.policy
        times = np.maximum.accumulate(np.minimum(self.scenario.times(policy.variables), state.shooting.grid.cut))
        grid = make_grid(self.scenario, times, length * (times[-1] - times[0]) / np.ptp(self.usual.times), least)
        shooting = Shooting(finer_within(grid, policy.variables, self.windows, 8), self.ends)
        edges = shooting.grid.edges(policy.variables)
        k, s = polynomials.locate(old.breaks, (edges + 1e-9 * np.diff(edges) * [1, -1]).ravel())
        limits = self.scenario.limits
        controls = np.clip(polynomials.at_points(old.controls, k, s), limits.control_lower, limits.control_upper)
        policy = replace(policy, controls=controls.reshape(len(edges), 2, controls.shape[1]))
        # Once the multipliers are about right, a milder penalty lets the sweeps resolve them more finely.
        self.strictness = max(self.strictness / 8, 3.0)
        return self.state(shooting, shooting.forward(policy), state.multipliers)

    def converge(self, state: Position) -> Position:
        """Alternate sweeps with updates of the metric and the multipliers, until neither changes the result."""
        tol, missed = self.settings.tol, end_misses(state)
        self.previous = state.forward.policy.controls
        for _ in range(40):
            before, began, worth = state, len(self.history), state.samples.trajectory.scales.objective
            coordinates = Coordinates(state.samples, state.forward.policy, worth)
            arguments = (state.shooting, coordinates, state.forward.policy, state.multipliers, worth)
            resolution = 1e-4 * tol * importance(state.samples) ** 0.5 * np.clip(abs(state.objective) / worth, 1e-3, 1)
            forward, backward, estimate = improve(*arguments, resolution, _ROUND, self.record)
            state = self.state(state.shooting, forward, replace(state.multipliers, estimate=estimate), backward)
            self.refuse_runaway(state)
            misses = end_misses(state)
            feasible = misses.max(initial=0.0) < tol**0.75 / 10
            if not self.history:  # nothing was left to choose, but the pass still counts
                self.record(forward)
            if self.exhausted or (
                feasible
                and abs(state.objective - before.objective) < 0.03 * tol * max(abs(state.objective), 1e-3 * worth)
            ):
                break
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
        sizes = constraint_sizes(state.shooting, forward, scales)
        return self.state(
            state.shooting, restore(state.shooting, coordinates, forward, binding, sizes), state.multipliers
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
        residuals = state.residuals
        finding = Finding(state.samples, residuals, state.forward.objective, tuple(self.history))
        violation = worst_violation(state.samples, replace(residuals, end_excess=np.zeros(0)), 1e-3)
        if not violation.passed:
            return Failure(
                _refusal(f"an active path constraint (without it, {violation.detail})"), "unsupported", finding
            )
        return Failure(message, reason, finding)  # type: ignore[arg-type]

    def refuse_runaway(self, state: Position) -> None:
        model, usual, scales = self.scenario.model, self.usual, state.samples.trajectory.scales
        growth = np.append(scales.controls / usual.control_sizes, scales.variables / usual.variable_sizes)
        if growth.max(initial=0.0) > _RUNAWAY:
            i = int(growth.argmax())
            what = (
                f"{(model.controls + model.variables)[i]!r} runs away to "
                f"{np.append(scales.controls, scales.variables)[i]:.3g}"
            )
            message = f"The problem looks unbounded: the objective keeps improving while {what}."
            mend = causes.crossed_pole(state.samples) or missing_bound(state.samples, usual.state_sizes)
            raise self.failure(state, f"{message} {mend}", "unbounded")

    def require_feasible(self, state: Position, limit: float) -> None:
        misses = end_misses(state)
        if not misses.max(initial=0.0) <= limit:
            i = int(misses.argmax())
            what = (
                f"{self.ends.labels[i]} is missed by {abs(state.forward.constraints[i]):.4g} at t = "
                f"{state.forward.data[-1, 1]:.6g}"
            )
            if self.exhausted:
                raise self.failure(
                    state, f"The sweep did not converge in {len(self.history)} iterations: {what}.", "unconverged"
                )
            raise self.failure(
                state,
                f"The problem looks infeasible to the sweep: at any price, {what}. Collocation can confirm it.",
                "infeasible",
            )
