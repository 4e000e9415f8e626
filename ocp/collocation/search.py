"""The search for other local optima: bounded, seeded, and done on surveys, of which the best are then polished."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from ocp.collocation import survey as surveying
from ocp.collocation.guess import simulate
from ocp.collocation.iterate import Iterate
from ocp.collocation.polish import Checked, check, polish
from ocp.collocation.run import Run
from ocp.collocation.timetables import sparse_schedules
from ocp.evidence.finding import Failure
from ocp.model.compiled import is_jump
from ocp.model.scenario import time_slopes
from ocp.model.trains import Train, find_train, is_timetable
from ocp.model.typical import Typical, between, random_variables, spread_times
from ocp.solution.result import Optimum
from ocp.solution.trajectory import Trajectory

_POLISHED = 6  # the most optima that are taken to full accuracy and reported
_SAME = 1e-6  # relative difference below which two objectives count as one optimum's


def random_starts(run: Run, usual: Typical, count: int) -> Iterable[Trajectory]:
    """Simulations under random steps of the controls, from random values of the variables and the free starts."""
    random, limits = np.random.default_rng(run.settings.seed), run.scenario.limits
    for _ in range(count):
        level = random.uniform(size=len(limits.control_lower))
        fractions = np.clip(level + random.normal(0, 0.25, (6, len(level))), 0.01, 0.99)
        spread = between(
            limits.state_lower, limits.state_upper, usual.state_sizes, random.uniform(size=len(usual.initial))
        )
        shifted = replace(usual, initial=np.where(np.isnan(limits.initial), spread, usual.initial))
        variables = random_variables(run.scenario, usual, random)
        trial = simulate(run.scenario, shifted, fractions, variables) or simulate(
            run.scenario, shifted, fractions, variables, integrate=False
        )
        assert trial is not None
        yield trial.trajectory


def few_pulse_starts(run: Run, train: Train, usual: Typical) -> Iterable[Trajectory]:
    """Starts that use one pulse of a train, two, and so on, evenly spread, and leave the others at rest."""
    scenario, total = run.scenario, len(train.steps)
    limits, own = scenario.limits, train.sizes[0] >= 0
    sizes = between(limits.variable_lower, limits.variable_upper, usual.variable_sizes, 0.3)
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
        if (trial := simulate(scenario, usual, np.array([[0.3]]), variables)) is not None:
            yield trial.trajectory


def explore(run: Run, usual: Typical, first: Callable[[], Iterate]) -> list[Iterate]:
    """The default search of a problem with free times or pulse sizes. `first` makes the plain survey."""
    model, train = run.scenario.model, find_train(run.scenario, usual)
    surveys: list[Iterate] = []
    if train is not None and is_timetable(model, train):
        surveys, sparse = sparse_schedules(run, train, usual)
        if surveys and sparse and len(train.steps) > 24:
            return surveys
    try:
        surveys.append(first())
    except Failure:
        if not surveys:
            raise
    if train is not None and len(model.steps) < 100:
        surveys += try_starts(run, few_pulse_starts(run, train, usual))
    if run.settings.starts is None:
        # A few starts that all end alike say that the rest would too.
        starts = iter(random_starts(run, usual, int(np.clip(600 // len(model.steps), 1, 12))))
        surveys += try_starts(run, islice(starts, 4))
        if len(distinct(run, surveys)) > 1:
            surveys += try_starts(run, starts)
    return surveys


def try_starts(run: Run, starts: Iterable[Trajectory]) -> list[Iterate]:
    """The surveys that succeed. They begin with a small barrier, as a large one would draw all of them to one
    optimum."""
    found = []
    for start in starts:
        if run.seconds_left < run.settings.time_limit / 2:
            break
        try:
            attempt = surveying.settle(run, surveying.first_mesh(run, start), start, barrier=1e-3)
        except Failure:
            continue  # a start that runs away says less than one that settles
        if attempt.outcome.succeeded:
            found.append(attempt)
    return found


def distinct(run: Run, surveys: list[Iterate]) -> list[Iterate]:
    """The best first, and one of each objective."""
    kept: list[Iterate] = []
    for survey in sorted(surveys, key=lambda survey: -run.scenario.model.sense * survey.objective):
        if not kept or abs(survey.objective - kept[-1].objective) > _SAME * kept[-1].magnitude:
            kept.append(survey)
    return kept


def _with_idle_pulses_held(run: Run, survey: Iterate) -> Checked | None:
    """An unused pulse has no best time, so IPOPT lets it drift until it is of use and the optimum is another one.

    The result is checked against the problem in which those times are free.
    """
    scenario, trajectory, samples = run.scenario, survey.trajectory, survey.samples
    still = (np.abs(samples.states[:, -1] - samples.states[:, 0]) < 1e-5 * trajectory.scales.states).all(axis=1)
    idle = trajectory.step[still & is_jump(scenario.model)[trajectory.step]]
    boundary, variable, _ = time_slopes(scenario, trajectory.variables)
    held = np.isin(np.arange(len(trajectory.variables)), variable[np.isin(boundary, idle)])
    if not held.any():
        return None
    limits = scenario.limits._replace(
        variable_lower=np.where(held, trajectory.variables, scenario.limits.variable_lower),
        variable_upper=np.where(held, trajectory.variables, scenario.limits.variable_upper),
    )
    found = polish(replace(run, scenario=replace(scenario, limits=limits)), survey)
    checked = check(run, replace(found.iterate, scenario=scenario), found.exact)
    return checked if checked.accurate else None


def best_of(run: Run, surveys: list[Iterate]) -> tuple[Checked, tuple[Optimum, ...]]:
    """The best checked solution, and the other optima that pass their checks."""
    model = run.scenario.model
    polished: list[Checked] = []
    for survey in distinct(run, surveys)[:_POLISHED]:
        if polished and run.seconds_left < 0:
            break
        survey = surveying.resolve(run, survey)
        polished.append((_with_idle_pulses_held(run, survey) if polished else None) or polish(run, survey))
    # An inaccurate result wins only if it is better by more than its error.
    polished.sort(
        key=lambda c: (
            c.flaw > 1e-3,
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
