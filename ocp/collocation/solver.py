"""Collocation from start to finish."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice

import numpy as np

from ocp.collocation import survey as surveying
from ocp.collocation.checked import Checked, check
from ocp.collocation.diagnosis import failure
from ocp.collocation.job import SURVEY_INTERVALS, Job
from ocp.collocation.loop import RESUMING, converge
from ocp.collocation.mesh import Density, Mode, lay_out, step_times, uniform
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.nlp.scaling import rescaled
from ocp.collocation.obstacles import obstacle
from ocp.collocation.starts import search
from ocp.collocation.starts.first import NEAR_GUESS, first_survey
from ocp.collocation.starts.kinds import of_each_kind, random_starts
from ocp.collocation.starts.optima import Optima
from ocp.collocation.starts.resume import record, resumed
from ocp.collocation.warm import solve_warm
from ocp.errors import ModelError, OutOfTime
from ocp.evidence.causes import Diagnosis
from ocp.evidence.concavity import is_concave
from ocp.evidence.finding import Failure, Finding
from ocp.evidence.linearity import linear_controls
from ocp.evidence.spikes import likely_impulses
from ocp.evidence.tail import unsettled
from ocp.model.scenario import Scenario
from ocp.model.typical import typical
from ocp.runtime.calls import current, finishing
from ocp.runtime.settings import Settings, check_size
from ocp.solution.guess import Guess, Guide
from ocp.solution.result import Optimality, Optimum

_POOR, _RETRIES = 1e-4, 4  # a flaw that says the start may have led to a saddle; and the other starts that it then gets
_HARD = 2e6  # a survey's work from which the search goes first, as polishing a poor optimum might use up all the time


def solve_by_collocation(
    scenario: Scenario, settings: Settings, guess: Guess | None, guide: Guide | None = None, may_restate: bool = False
) -> Finding:
    """Without a `guide`, only problems with free times or pulse sizes get a search."""
    model = scenario.model
    intervals = len(settings.mesh) if np.ndim(settings.mesh) else settings.mesh or SURVEY_INTERVALS
    check_size(max(intervals, len(model.steps)) * (settings.degree or 3), len(model.states), len(model.controls))
    job = Job(scenario, settings, may_restate)
    checked, others, optimality = _optimize(job, guess, guide)
    iterate = checked.iterate
    with finishing():
        sensitivities = iterate.sensitivities()
    return Finding(
        iterate.samples,
        iterate.residuals,
        iterate.objective,
        tuple(job.history),
        checked.report,
        sensitivities,
        iterate.mesh.exact,
        others,
        optimality,
        restart=record(iterate.mesh) if iterate.mesh.exact else {},
        obstacle=obstacle(job, checked),
        caveat=unsettled(iterate.samples, iterate.residuals.tail_drift, 10 * settings.accuracy),
    )


def _resume(job: Job, guess: Guess | None) -> Checked | None:
    if guess is None or guess.solution is None or job.settings.degree or job.settings.starts:
        return None
    start = resumed(job.scenario, guess.solution)
    checked = start and converge(job, *start, RESUMING)
    return checked if checked and checked.accurate else None


def _optimize(job: Job, guess: Guess | None, guide: Guide | None) -> tuple[Checked, tuple[Optimum, ...], Optimality]:
    settings, model, optima = job.settings, job.scenario.model, Optima(job)
    searching = settings.wants_search(guess is not None)
    if searching and guess is None and len(model.steps) > 1 and model.declared_variables:
        search.by_schedules(optima, typical(job.scenario))
        optimality: Optimality = "searched"
    elif settings.mesh is not None:
        optima.add(first_survey(job, guess))
        optimality = "searched" if settings.starts else "local"
    else:
        optimality = _search(optima, guess, guide if searching else None)
    if settings.starts:
        search.try_starts(optima, random_starts(job, typical(job.scenario), settings.starts))
    if settings.mesh is not None:
        return _on_given_mesh(job, max(optima.waiting, key=optima.value)), (), optimality
    try:
        optima.polish()
    except OutOfTime:
        if not optima.polished:
            raise
    if searching and optimality != "global" and current().expired:
        current().note_short_search()
    finished = optima.best.report.optimal and not current().short_search
    return optima.best, optima.others, optimality if finished else "local"


def _search(optima: Optima, guess: Guess | None, guide: Guide | None) -> Optimality:
    """The first optimum, and then as much of a search as it needs. Without a guide, only a poor one gets any."""
    job = optima.job
    try:
        if (earlier := _resume(job, guess)) is not None:
            optima.polished.append(earlier)
        else:
            optima.add(first_survey(job, guess))
            optima.polish(_HARD if guide is not None and guide.scout is None else np.inf)
    except Failure as failure:
        unexplained = failure.reason == "unconverged" and not isinstance(failure, Diagnosis)
        if guide is None or guide.scout is None or not unexplained or job.exhausted:
            raise
        confirmed = search.by_grid(optima, typical(job.scenario), guide.scout)
        if not optima.polished:
            raise
        return "global" if confirmed else "local"
    if optima.polished and not optima.best.report.optimal and likely_impulses(optima.best.iterate.samples):
        return "local"  # every other start would meet the same
    if guide is None:
        if optima.best.flaw > _POOR and not job.exhausted:
            search.try_starts(optima, islice(of_each_kind(job.scenario, typical(job.scenario)), _RETRIES))
        return "local"
    try:
        return _beyond_the_first(optima, guide)
    except OutOfTime:
        return "local"


def _beyond_the_first(optima: Optima, guide: Guide) -> Optimality:
    job = optima.job
    if optima.polished and optima.best.report.optimal and is_concave(optima.best.iterate.samples):
        return "global"
    if not job.may_search():
        return "local"
    usual = typical(job.scenario)
    if guide.scout is not None and search.by_grid(optima, usual, guide.scout):
        return "global"
    return "searched" if search.by_kinds(optima, usual, guide) else "local"


def _on_given_mesh(job: Job, survey: Iterate) -> Checked:
    settings, start, span = job.settings, survey.mesh.breaks[0], survey.mesh.span
    if np.ndim(settings.mesh) == 0:
        density = uniform(start, start + span, settings.mesh)
    else:
        breaks = np.array(settings.mesh, dtype=float)
        free = job.scenario.endless or job.scenario.model.free_times[[0, -1]].any()
        if not free and not np.allclose(breaks[[0, -1]], [start, start + span], rtol=0, atol=1e-9 * span):
            raise ModelError(
                f"The mesh runs from {breaks[0]:g} to {breaks[-1]:g}, and the horizon from {start:g} to "
                f"{start + span:g}."
            )
        density = Density(start + span * (breaks - breaks[0]) / np.ptp(breaks), np.ones(len(breaks) - 1))
    mesh = lay_out(job.scenario, step_times(survey.mesh.breaks, survey.mesh.step), density, settings.degree or 3)
    curved = ~linear_controls(survey.samples)[np.searchsorted(survey.mesh.step, mesh.step)]
    mesh = replace(mesh, modes=np.where(curved & (mesh.modes == Mode.CONSTANT), Mode.FREE, mesh.modes))
    guess = rescaled(survey.trajectory)
    iterate = solve_warm(job, mesh, guess, NEAR_GUESS) or surveying.settle(job, mesh, guess)
    if not iterate.outcome.succeeded:
        raise failure([iterate])
    return check(job, iterate)
