"""The local optima that a search has met: telling new ones from known ones, polishing them, and ranking them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ocp.collocation import survey as surveying
from ocp.collocation.checked import Checked, check
from ocp.collocation.job import Job
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.polish import polish
from ocp.collocation.starts.climbing import climb
from ocp.errors import OutOfTime
from ocp.evidence.concavity import is_concave
from ocp.evidence.finding import Failure
from ocp.model.compiled import is_jump, wall_count
from ocp.model.scenario import time_slopes
from ocp.runtime.arrays import Array
from ocp.solution import polynomials
from ocp.solution.result import Optimum
from ocp.solution.trajectory import Trajectory

SAME = 1e-6  # relative difference below which two objectives count as one optimum's
_POLISHED = 6  # the most optima that are taken to full accuracy and reported
ALIKE = 0.02  # the mean relative distance between the paths of one optimum on different meshes
_IDLE = 1e-5  # relative change of the states in a pulse that is unused
_UNSOUND = 1e-3  # an integration that misses by this much says nothing of what a policy attains
_MOST_GAIN = 0.1  # relative: what polishing may add to a survey, however large its estimate of the error
_LISTING_WORK = 6e5  # for an optimum that is only polished to be listed; all such get twice this together


def states_at(trajectory: Trajectory, t: Array) -> Array:
    return polynomials.at_points(trajectory.states, *polynomials.locate(trajectory.breaks, t))


def distance(one: Trajectory, two: Trajectory) -> float:
    """The largest relative difference in a variable, or on average over time in a state."""
    t = one.breaks[0] + min(one.span, two.span) * (np.arange(100) + 0.5) / 100
    x, y = states_at(one, t), states_at(two, t)
    sizes = np.maximum(np.maximum(np.abs(x), np.abs(y)).max(axis=0), 1e-3 * one.scales.states)
    largest = np.maximum(np.maximum(np.abs(one.variables), np.abs(two.variables)), 1e-3 * one.scales.variables)
    variables = np.abs(one.variables - two.variables) / largest
    return float(max((np.abs(x - y).mean(axis=0) / sizes).max(), variables.max(initial=0.0)))


def _alike(a: Iterate, b: Iterate) -> bool:
    """Whether two iterates, on any meshes, follow the same path and earn the same as far as their errors tell."""
    allowed = max(3 * (a.error + b.error), SAME) * max(a.magnitude, b.magnitude)
    return abs(a.objective - b.objective) <= allowed and distance(a.trajectory, b.trajectory) < ALIKE


@dataclass(eq=False)
class Optima:
    job: Job
    polished: list[Checked] = field(default_factory=list)
    waiting: list[Iterate] = field(default_factory=list)  # surveys
    met: list[Iterate] = field(default_factory=list)
    sources: list[Iterate] = field(default_factory=list)  # the surveys of accurate results, which may round off kinks
    origins: list[Iterate] = field(default_factory=list)  # the first, rough surveys that led to those results
    listing_until: float = np.inf  # the work after which lesser optima are no longer polished

    def value(self, iterate: Iterate) -> float:
        return self.job.scenario.model.sense * iterate.objective

    def add(self, survey: Iterate) -> bool:
        """Whether a survey shows a new optimum."""
        if any(abs(survey.objective - other.objective) <= SAME * other.magnitude for other in self.met):
            return False
        self.met.append(survey)
        if self._known(survey):
            return False
        self.waiting.append(survey)
        return True

    def _known(self, survey: Iterate) -> bool:
        accurate = [checked.iterate for checked in self.polished if checked.accurate]
        return any(_alike(survey, known) for known in accurate + self.sources + self.origins)

    def polish(self, patience: float = np.inf) -> None:
        """Take the best of the waiting surveys to full accuracy. Only the first one's failure is raised. One that is
        not concave goes back to wait, if the work has passed `patience` before its polishing can begin."""
        surveys, self.waiting = sorted(self.waiting, key=lambda survey: -self.value(survey))[:_POLISHED], []
        for survey in surveys:
            if self.polished and (self.job.exhausted or self._known(survey)):
                continue
            try:
                self._polish(survey, patience)
            except (Failure, OutOfTime):
                if not self.polished:
                    raise

    def _polish(self, survey: Iterate, patience: float) -> None:
        job = self.job
        best = max(map(self.value, self.sources), default=self._merit(self.best)[1] if self.polished else -np.inf)
        if self.value(survey) + min(3 * survey.error, _MOST_GAIN) * survey.magnitude < best:
            self.listing_until = min(self.listing_until, sum(job.work) + 2 * _LISTING_WORK)
            if (work := min(job.settings.work, self.listing_until, sum(job.work) + _LISTING_WORK)) <= sum(job.work):
                return
            job = replace(job, settings=replace(job.settings, work=work))
        rough, survey = survey, climb(job, surveying.resolve(job, survey))
        if self._known(survey):
            self.origins.append(rough)
            return
        if sum(job.work) > patience and not is_concave(survey.samples):
            self.waiting.append(survey)
            return
        self.polished.append((_with_idle_pulses_held(job, survey) if self.polished else None) or polish(job, survey))
        found = self.polished[-1].iterate
        self.origins += [rough] * self.polished[-1].accurate
        if wall_count(job.scenario.model):  # the rounded survey's worth is not the problem's
            self.sources += [survey] * self.polished[-1].accurate
            return
        if surveying.is_worse(found, survey) and distance(found.trajectory, survey.trajectory) > ALIKE:
            # Polishing slid to another optimum. What the survey's own policy attains must not be lost.
            self.polished.append(check(job, survey))

    def _merit(self, checked: Checked) -> tuple[bool, float]:
        """A result that falls short is judged by what its policy surely attains."""
        if checked.accurate:
            return True, self.value(checked.iterate)
        evidence = checked.report.evidence
        miss = max(evidence.checks[name].value for name in ("objective", "states", "constraints"))
        attained = self.job.scenario.model.sense * evidence.simulated_objective
        return miss < _UNSOUND, attained - (2 * miss + SAME) * checked.report.magnitude if miss < _UNSOUND else -miss

    @property
    def best(self) -> Checked:
        return max(self.polished, key=self._merit)

    @property
    def others(self) -> tuple[Optimum, ...]:
        """Those that pass their checks, the best first."""
        model, best, others = self.job.scenario.model, self.best, []
        seen, apart = [best.iterate.objective], max(SAME, 2 * best.flaw) * best.report.magnitude
        for other in sorted(self.polished, key=self._merit, reverse=True):
            objective, values = other.iterate.objective, other.iterate.trajectory.variables.tolist()
            if other.accurate and min(abs(objective - value) for value in seen) > apart:
                seen.append(objective)
                others.append(Optimum(objective, dict(zip(model.variables[: model.declared_variables], values))))
        return tuple(others)


def _with_idle_pulses_held(job: Job, survey: Iterate) -> Checked | None:
    """An unused pulse has no best time, so IPOPT lets it drift until it is of use and the optimum is another one.

    The result is checked against the problem in which those times are free.
    """
    scenario, trajectory, samples = job.scenario, survey.trajectory, survey.samples
    still = (np.abs(samples.states[:, -1] - samples.states[:, 0]) < _IDLE * trajectory.scales.states).all(axis=1)
    idle = trajectory.step[still & is_jump(scenario.model)[trajectory.step]]
    boundary, variable, _ = time_slopes(scenario, trajectory.variables)
    held = np.isin(np.arange(len(trajectory.variables)), variable[np.isin(boundary, idle)])
    if not held.any():
        return None
    limits = scenario.limits._replace(
        variable_lower=np.where(held, trajectory.variables, scenario.limits.variable_lower),
        variable_upper=np.where(held, trajectory.variables, scenario.limits.variable_upper),
    )
    found = polish(replace(job, scenario=replace(scenario, limits=limits)), survey)
    checked = check(job, replace(found.iterate, scenario=scenario))
    return checked if checked.accurate else None
