"""The search for other local optima: bounded, seeded, and done on surveys, of which the best are then polished."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from ocp.collocation import survey as surveying
from ocp.collocation.checked import Checked, check
from ocp.collocation.job import Job
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.polish import polish
from ocp.collocation.starts.guess import simulate
from ocp.collocation.starts.kinds import random_starts
from ocp.collocation.starts.timetables import sparse_schedules
from ocp.errors import OutOfTime
from ocp.evidence.finding import Failure
from ocp.model.compiled import is_jump
from ocp.model.scenario import time_slopes
from ocp.model.trains import Train, find_train, is_timetable
from ocp.model.typical import Typical, between, spread_times
from ocp.runtime.calls import current
from ocp.solution.result import Optimum
from ocp.solution.trajectory import Trajectory

_POLISHED = 6  # the most optima that are taken to full accuracy and reported
_SAME = 1e-6  # relative difference below which two objectives count as one optimum's
_BARRIER = 1e-3  # IPOPT's first; the usual, larger one would draw all starts to one optimum
_MODERATE = 0.3  # of its range: a size or control that neither idles nor empties the stock
_FIRST_STARTS, _MOST_STARTS, _STARTS_TIMES_STEPS = 4, 12, 600  # fewer for models of many steps, which cost more
_FEW_STEPS, _LONG_TRAIN = 100, 24  # beyond these, starts on the whole model cost more than they find
_IDLE = 1e-5  # relative change of the states in a pulse that is unused
_UNSOUND = 1e-3  # a flaw beyond which an objective says nothing about its optimum


def few_pulse_starts(job: Job, train: Train, usual: Typical) -> Iterable[Trajectory]:
    """Starts that use one pulse of a train, two, and so on, evenly spread, and leave the others at rest."""
    scenario, total = job.scenario, len(train.steps)
    limits, own = scenario.limits, train.sizes[0] >= 0
    sizes = between(limits.variable_lower, limits.variable_upper, usual.variable_sizes, _MODERATE)
    for count in sorted({*range(1, min(total, 8) + 1), *np.geomspace(1, total, 8).round().astype(int).tolist()}):
        unused = np.delete(
            np.arange(total),
            np.linspace(total - 1, 0, count, endpoint=False).round().astype(int) if count < total else range(total),
        )
        lengths = np.ones(len(scenario.model.steps))
        lengths[np.maximum(train.steps[unused] - 1, 0)], lengths[train.steps[-1] + 1 :] = 0.02, 0.1
        variables = np.where(usual.adjustable, sizes, usual.variables)
        variables[train.sizes[unused][:, own]] = train.rest[own]
        variables = spread_times(
            scenario, variables, np.ones(len(variables), dtype=bool), usual.times[-1], 1.0, lengths
        )[0]
        if (trial := simulate(scenario, usual, np.array([[_MODERATE]]), variables)) is not None:
            yield trial.trajectory


def explore(job: Job, usual: Typical, first: Callable[[], Iterate]) -> list[Iterate]:
    """The default search of a problem with free times or pulse sizes. `first` makes the plain survey."""
    model, train = job.scenario.model, find_train(job.scenario, usual)
    surveys: list[Iterate] = []
    if train is not None and is_timetable(model, train):
        surveys, sparse = sparse_schedules(job, train, usual)
        if surveys and sparse and len(train.steps) > _LONG_TRAIN:
            return surveys
    try:
        surveys.append(first())
    except Failure:
        if not surveys:
            raise
    if train is not None and len(model.steps) < _FEW_STEPS:
        surveys += try_starts(job, few_pulse_starts(job, train, usual))
    if job.settings.starts is None:
        # A few starts that all end alike say that the rest would too.
        starts = iter(random_starts(job, usual, int(np.clip(_STARTS_TIMES_STEPS // len(model.steps), 1, _MOST_STARTS))))
        surveys += try_starts(job, islice(starts, _FIRST_STARTS))
        if len(distinct(job, surveys)) > 1:
            surveys += try_starts(job, starts)
    return surveys


def try_starts(job: Job, starts: Iterable[Trajectory]) -> list[Iterate]:
    """The surveys that succeed."""
    found = []
    for start in starts:
        if not job.may_search():
            break
        try:
            attempt = surveying.settle(job, surveying.first_mesh(job, start), start, barrier=_BARRIER)
        except Failure:
            continue  # a start that runs away says less than one that settles
        if attempt.outcome.succeeded:
            found.append(attempt)
    return found


def distinct(job: Job, surveys: list[Iterate]) -> list[Iterate]:
    """The best first, and one of each objective."""
    kept: list[Iterate] = []
    for survey in sorted(surveys, key=lambda survey: -job.scenario.model.sense * survey.objective):
        if not kept or abs(survey.objective - kept[-1].objective) > _SAME * kept[-1].magnitude:
            kept.append(survey)
    return kept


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
    checked = check(job, replace(found.iterate, scenario=scenario), found.exact)
    return checked if checked.accurate else None


def best_of(job: Job, surveys: list[Iterate]) -> tuple[Checked, tuple[Optimum, ...]]:
    """The best checked solution, and the other optima that pass their checks."""
    model = job.scenario.model
    polished: list[Checked] = []
    for survey in distinct(job, surveys)[:_POLISHED]:
        if polished and job.exhausted:
            break
        try:
            survey = surveying.resolve(job, survey)
            polished.append((_with_idle_pulses_held(job, survey) if polished else None) or polish(job, survey))
        except OutOfTime:
            if not polished:
                raise
    if len(surveys) > 1 and current().expired:
        current().note_short_search()
    # An inaccurate result wins only if it is better by more than its error.
    polished.sort(
        key=lambda c: (
            c.flaw > _UNSOUND,
            -(model.sense * c.iterate.objective - (0 if c.accurate else 2 * c.flaw * c.report.magnitude)),
        )
    )
    best, others, seen = polished[0], [], [polished[0].iterate.objective]
    for other in polished[1:]:
        objective = other.iterate.objective
        if (
            other.accurate
            and min(abs(objective - value) for value in seen) > max(_SAME, 2 * best.flaw) * best.report.magnitude
        ):
            seen.append(objective)
            others.append(
                Optimum(
                    objective,
                    dict(zip(model.variables[: model.declared_variables], other.iterate.trajectory.variables.tolist())),
                )
            )
    return best, tuple(others)
