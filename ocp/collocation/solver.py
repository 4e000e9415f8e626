"""Collocation from start to finish."""

from __future__ import annotations

from dataclasses import replace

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
from ocp.collocation.starts.guess import ranked_guesses
from ocp.collocation.starts.kinds import random_starts
from ocp.collocation.starts.resume import record, resumed
from ocp.collocation.warm import solve_warm
from ocp.errors import ModelError
from ocp.evidence.finding import Finding
from ocp.evidence.linearity import linear_controls
from ocp.evidence.tail import unsettled
from ocp.model.scenario import Scenario
from ocp.model.typical import typical
from ocp.runtime.calls import finishing
from ocp.runtime.settings import Settings, check_size
from ocp.solution.guess import Guess
from ocp.solution.result import Optimum

_POOR = 1e-4  # a flaw that puts the start in doubt; another start must gain as much to be worth polishing


def solve_by_collocation(scenario: Scenario, settings: Settings, guess: Guess | None) -> Finding:
    model = scenario.model
    intervals = len(settings.mesh) if np.ndim(settings.mesh) else settings.mesh or SURVEY_INTERVALS
    check_size(max(intervals, len(model.steps)) * (settings.degree or 3), len(model.states), len(model.controls))
    job = Job(scenario, settings)
    checked, others = _optimize(job, guess)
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
        checked.exact,
        others,
        restart=record(iterate.mesh) if checked.exact else {},
        obstacle=obstacle(job, checked),
        caveat=unsettled(iterate.samples, iterate.residuals.tail_drift, 10 * settings.accuracy),
    )


def _resume(job: Job, guess: Guess | None) -> Checked | None:
    if (
        guess is None
        or guess.solution is None
        or job.settings.mesh is not None
        or job.settings.degree
        or job.settings.starts
    ):
        return None
    start = resumed(job.scenario, guess.solution)
    checked = start and converge(job, *start, RESUMING)
    return checked if checked and checked.accurate else None


def _optimize(job: Job, guess: Guess | None) -> tuple[Checked, tuple[Optimum, ...]]:
    if (checked := _resume(job, guess)) is not None:
        return checked, ()
    model = job.scenario.model
    if len(model.steps) > 1 and model.declared_variables and guess is None and job.settings.starts != 0:
        surveys = search.explore(job, typical(job.scenario), lambda: first_survey(job, None))
    else:
        surveys = [first_survey(job, guess)]
    if job.settings.starts:
        surveys += search.try_starts(job, random_starts(job, typical(job.scenario), job.settings.starts))
    if job.settings.mesh is not None:
        return _on_given_mesh(job, search.distinct(job, surveys)[0]), ()
    best, others = search.best_of(job, surveys)
    if best.flaw > _POOR and not job.settings.starts and not job.exhausted:
        # The first start may have stopped at a saddle, or in a valley with no smooth optimum.
        starts = [
            *ranked_guesses(job.scenario, typical(job.scenario))[1:3],
            *random_starts(job, typical(job.scenario), 2),
        ]
        sense, bar = job.scenario.model.sense, surveys[0].objective
        if better := [s for s in search.try_starts(job, starts) if sense * (s.objective - bar) > _POOR * s.magnitude]:
            retried = search.best_of(job, search.distinct(job, better)[:1])
            return retried if retried[0].flaw < best.flaw else (best, others)
    return best, others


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
    return check(job, iterate, exact=False)
