"""A solution of the finite problem of `model.cyclic`, read as one of the infinite problem."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.evidence.arcs import find_arcs, joined
from ocp.evidence.concavity import is_concave
from ocp.evidence.finding import Finding
from ocp.evidence.report import Report, lasting, residual_weights
from ocp.evidence.residuals import Residuals
from ocp.evidence.samples import Samples, sample
from ocp.model.cyclic import final_names, first_share
from ocp.model.scenario import Scenario, truncated
from ocp.runtime.arrays import Array
from ocp.solution import polynomials
from ocp.solution.curve import Curve, Cycle
from ocp.solution.guess import Guess
from ocp.solution.result import Arc, Check, Evidence, Form, Restated
from ocp.solution.trajectory import CURVES, Trajectory
from ocp.solving.restatement import restate

_TOUCHING = 1e-4  # of a state's scale


@dataclass(frozen=True, eq=False)
class Turn:
    """A path up to the end of its cycle's first turn."""

    scenario: Scenario  # the infinite one
    cycle: Cycle
    found: Finding  # of the finite one
    fence: Array | None = None  # the bounds that it had for the states after a cycle

    @property
    def report(self) -> Report:
        assert self.found.report is not None
        return self.found.report

    @property
    def value(self) -> float:
        return self.scenario.model.sense * self.found.objective

    @cached_property
    def trajectory(self) -> Trajectory:
        return without_jump(self.scenario, self.cycle, self.found.samples.trajectory)

    def states(self, t: Array) -> Array:
        """[time, state], just before each time."""
        return polynomials.at_points(self.trajectory.states, *polynomials.locate(self.trajectory.breaks, t, "left"))

    @property
    def drift(self) -> float:
        return drift_of(self.found.samples)[0]

    @property
    def is_fenced_in(self) -> bool:
        final, near = polynomials.at_ends(self.trajectory.states[-1:]), _TOUCHING * self.trajectory.scales.states
        return self.fence is not None and bool((np.abs(self.fence - final) < near).any())

    @property
    def error(self) -> float:
        return self.report.error + drift_of(self.found.samples)[1]

    def guess(self, cycle: Cycle) -> Guess:
        """The path up to the end of a cycle of one's choice, and then repeating that."""
        model, found = self.scenario.model, self.trajectory
        curves = {
            name: Curve(found.breaks, coefficients[:, :, i], cycle=cycle)
            for names, coefficients in ((model.states, found.states), (model.controls, found.controls))
            for i, name in enumerate(names)
        }
        return Guess(curves, dict(zip(model.variables, found.variables.tolist())))

    @cached_property
    def restated(self) -> Restated:
        return self.found.restated or Restated(Form(), self.found.samples.trajectory)

    @cached_property
    def solved(self) -> Samples:
        """In the form in which the solver saw it."""
        if self.found.restated is None:
            return self.found.samples
        return sample(restate(self.found.samples.scenario, self.restated.form).scenario, self.restated.trajectory)

    def is_concave(self) -> bool:
        """The jump is no part of the infinite problem, so only the flows are asked."""
        scenario, model = self.solved.scenario, self.solved.scenario.model
        flowing = replace(model, steps=(*model.steps[:-2], model.steps[-1]), cache={})
        return self.report.optimal and is_concave(replace(self.solved, scenario=replace(scenario, model=flowing)))

    def finding(self, tol: float) -> Finding:
        """Its samples are those of the user's own steps, to the end of the first turn."""
        found, end = self.found, float(self.trajectory.breaks[-1])
        groups = found.arcs or find_arcs(found.samples, found.residuals, found.exact, tol)
        controls, constraints = ({k: self._for_ever(arcs, end) for k, arcs in group.items()} for group in groups)
        evidence = as_cycle(self.report.evidence, self.solved, found.residuals, self.cycle, self.drift)
        return replace(
            found,
            samples=sample(truncated(self.scenario, end), self.trajectory),
            report=replace(self.report, evidence=evidence, error=self.error),
            restart={},
            arcs=(controls, constraints),
            restated=self.restated,
        )

    def _for_ever(self, arcs: list[Arc], end: float) -> list[Arc]:
        """An arc that lasts through a whole turn never ends."""
        return [
            replace(arc, end=math.inf) if arc.start <= self.cycle.start and arc.end >= end else arc
            for arc in joined(arcs)
        ]


def for_cycle(scenario: Scenario, guess: Guess, cycle: Cycle) -> Guess:
    """A guess for the infinite problem, as one for the finite."""
    names = scenario.model.states
    final = guess.at(names, np.array([cycle.end]), np.full((1, len(names)), np.nan))[0].tolist()
    known = {name: value for name, value in zip(final_names(scenario), final) if math.isfinite(value)}
    return Guess(guess.paths, {**guess.variables, **known})


def drift_of(samples: Samples) -> tuple[float, float]:
    """How far the states at the start of the cycle are from those at its end, relatively; and what that can be worth:
    the difference at its shadow prices, and its square times the worth of all the later time."""
    k, scales = np.flatnonzero(np.diff(samples.trajectory.step))[-1], samples.trajectory.scales
    gap = np.abs(samples.states[k, 0] - samples.states[-1, -1])
    prices = np.abs(samples.costates[k, 0]) * samples.discounting[k, 0]
    worth = samples.integral(np.abs(samples.terms.running[:, :, 0]))[k:].sum() + prices @ scales.states
    drift = float((gap / scales.states).max())
    return drift, float(prices @ gap + worth * min(drift, 1.0) ** 2)


def as_cycle(evidence: Evidence, samples: Samples, residuals: Residuals, cycle: Cycle, drift: float) -> Evidence:
    """The finite problem's evidence, for the infinite one. Residuals are relative to the largest shadow prices, and
    the cycle's are 1/(1 − b) times the true ones. That must not excuse the time before it."""
    before = samples.trajectory.step < samples.trajectory.step[-1] - 1
    weights, checks = before * residual_weights(samples), dict(evidence.checks)
    share = first_share(samples.scenario, cycle.period)
    prices = np.abs(samples.costates).max(axis=1)
    true = np.where(before[:, None], prices, share * prices).max(axis=0)
    weights *= np.divide(prices.max(axis=0), true, out=np.ones(len(true)), where=true > 0).max()
    found = {"adjoint": residuals.costate * weights, "hamiltonian": lasting(samples, residuals.control * weights)}
    for name, values in found.items():
        if values[k := int(values.argmax())] > checks[name].value:
            checks[name] = Check(float(values[k]), checks[name].limit, f"largest near t = {samples.t[k].mean():.6g}")
    return with_states(replace(evidence, checks=checks), drift, "the cycle does not end where it starts")


def with_states(evidence: Evidence, value: float, detail: str) -> Evidence:
    """With one more relative error of the states, which shows if it fails."""
    check = evidence.checks["states"]
    if value <= max(check.value, check.limit):
        return evidence
    return replace(evidence, checks={**evidence.checks, "states": Check(value, check.limit, detail)})


def _selected(found: Trajectory, k: Array, breaks: Array) -> Trajectory:
    return replace(found, breaks=breaks, **{name: getattr(found, name)[k] for name in ("step", *CURVES)})


def without_jump(scenario: Scenario, cycle: Cycle, finite: Trajectory) -> Trajectory:
    """The first turn as the end of the last phase, in its true prices."""
    model, count = scenario.model, len(scenario.model.variables)
    k = np.flatnonzero(finite.step != len(model.steps))
    own = _selected(finite, k, np.append(finite.breaks[k], finite.breaks[-1]))
    factors = np.where(own.step > len(model.steps), first_share(scenario, cycle.period), 1.0)[:, None, None]
    return replace(
        own,
        step=np.minimum(own.step, len(model.steps) - 1),
        costates=factors * own.costates,
        path_multipliers=factors * own.path_multipliers,
        variables=own.variables[:count],
        end_multipliers=own.end_multipliers[: len(model.end_constraints)],
        scales=replace(own.scales, variables=own.scales.variables[:count]),
    )


def with_jump(finite: Scenario, cycle: Cycle, own: Trajectory) -> Trajectory:
    """The reverse of `without_jump`, but with the end constraints' multipliers left at zero."""
    cut = int(own.breaks.searchsorted(cycle.start, "right")) - 1
    k = np.insert(np.arange(len(own.step)), cut, cut)
    found = _selected(own, k, np.append(own.breaks[k], own.breaks[-1]))
    found.step[cut:] += 1
    found.step[cut + 1 :] += 1
    for prices in (found.costates, found.path_multipliers):
        prices[cut + 1 :] /= first_share(finite, cycle.period)
    for curves in (found.states, found.costates):
        before, after = polynomials.at_ends(curves[[cut - 1]]), polynomials.at_starts(curves[[cut + 1]])
        curves[cut] = 0
        curves[cut, :2] = np.vstack([after + before, after - before]) / 2
    return replace(
        found,
        variables=np.append(own.variables, polynomials.at_ends(own.states[-1:])),
        end_multipliers=np.zeros(len(finite.model.end_constraints)),
        scales=replace(own.scales, variables=np.append(own.scales.variables, own.scales.states)),
    )


def unrolled(found: Trajectory, cycle: Cycle, until: float) -> Trajectory:
    """With as many turns as it takes to pass a time, and then a tail that holds the last values."""
    breaks, turn = cycle.repeated(found.breaks, until), np.flatnonzero(found.breaks[1:] > cycle.start)
    k = np.r_[: len(found.step), np.resize(turn, len(breaks) - len(found.breaks)), turn[-1]]
    longer = _selected(found, k, np.append(breaks, math.inf))
    for curves in (longer.states, longer.controls, longer.costates):
        curves[-1, 0], curves[-1, 1:] = polynomials.at_ends(curves[-1:])[0], 0.0
    return longer
