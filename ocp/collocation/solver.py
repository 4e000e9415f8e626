"""Collocation from start to finish."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ocp.collocation import search
from ocp.collocation import survey as surveying
from ocp.collocation.diagnosis import failure
from ocp.collocation.guess import from_user, ranked_guesses, rescaled
from ocp.collocation.iterate import Iterate
from ocp.collocation.mesh import Density, Mode, lay_out, step_times, uniform
from ocp.collocation.polish import Checked, check, converge, solve_warm
from ocp.collocation.resume import record, resumed
from ocp.collocation.run import Run
from ocp.errors import ModelError
from ocp.evidence.finding import Failure, Finding
from ocp.evidence.linearity import linear_controls
from ocp.evidence.tail import unsettled
from ocp.model.scenario import Scenario
from ocp.model.typical import typical
from ocp.settings import Guess, Settings, check_size
from ocp.solution.result import Optimum
from ocp.solution.trajectory import Trajectory


def solve_by_collocation(
    scenario: Scenario, settings: Settings, guess: Guess | None, report: Callable[[str], None]
) -> Finding:
    model = scenario.model
    intervals = len(settings.mesh) if np.ndim(settings.mesh) else settings.mesh or surveying.INTERVALS
    check_size(max(intervals, len(model.steps)) * (settings.degree or 3), len(model.states), len(model.controls))
    run = Run(scenario, settings, report)
    checked, others = _optimize(run, guess)
    iterate = checked.iterate
    return Finding(
        iterate.samples,
        iterate.residuals,
        iterate.objective,
        tuple(run.history),
        checked.report,
        iterate.sensitivities(),
        checked.exact,
        others,
        restart=record(iterate.mesh) if checked.exact else {},
        obstacle=_obstacle(run),
        caveat=unsettled(iterate.samples, iterate.residuals.restlessness, 10 * settings.accuracy),
    )


def _obstacle(run: Run) -> str:
    if run.settings.mesh is not None:
        return "The mesh was used as given; leave `mesh` out to have it refined."
    if run.seconds_left < 0:
        return f"The time limit of {run.settings.time_limit:g} s was reached."
    return "Refinement stopped gaining: the control may chatter, or the equations may have a kink or a singularity."


def _resume(run: Run, guess: Guess | None) -> Checked | None:
    if (
        guess is None
        or guess.solution is None
        or run.settings.mesh is not None
        or run.settings.degree
        or run.settings.starts
    ):
        return None
    start = resumed(run.scenario, guess.solution)
    checked = start and converge(run, *start, patient=False)
    return checked if checked and checked.accurate else None


def _optimize(run: Run, guess: Guess | None) -> tuple[Checked, tuple[Optimum, ...]]:
    if (checked := _resume(run, guess)) is not None:
        return checked, ()
    model = run.scenario.model
    if len(model.steps) > 1 and model.declared_variables and guess is None and run.settings.starts != 0:
        surveys = search.explore(run, typical(run.scenario), lambda: _first_survey(run, None))
    else:
        surveys = [_first_survey(run, guess)]
    if run.settings.starts:
        surveys += search.try_starts(run, search.random_starts(run, typical(run.scenario), run.settings.starts))
    if run.settings.mesh is not None:
        return _on_given_mesh(run, search.distinct(run, surveys)[0]), ()
    best, others = search.best_of(run, surveys)
    if best.flaw > 1e-4 and not run.settings.starts:
        # The first start may have stopped at a saddle, or in a valley with no smooth optimum.
        starts = [
            *ranked_guesses(run.scenario, typical(run.scenario))[1:3],
            *search.random_starts(run, typical(run.scenario), 2),
        ]
        sense, bar = run.scenario.model.sense, surveys[0].objective
        if better := [s for s in search.try_starts(run, starts) if sense * (s.objective - bar) > 1e-4 * s.magnitude]:
            retried = search.best_of(run, search.distinct(run, better)[:1])
            return retried if retried[0].flaw < best.flaw else (best, others)
    return best, others


def _starts(run: Run, guess: Guess | None) -> Iterator[tuple[Trajectory, int]]:
    """Guesses, each with a number of intervals, in the order in which they are worth trying."""
    scenario = run.scenario
    if guess is not None:
        yield from [(from_user(scenario, typical(scenario, guess.variables), guess), surveying.INTERVALS)] * 2
    guesses = ranked_guesses(scenario, typical(scenario))
    yield guesses[0], surveying.INTERVALS
    yield guesses[0], 4 * surveying.INTERVALS
    for other in guesses[1:]:
        yield other, surveying.INTERVALS
    if scenario.model.free_times[-1]:
        for stretch in (10.0, 0.1, 100.0):
            yield ranked_guesses(scenario, typical(scenario, stretch=stretch))[0], surveying.INTERVALS
    for other in search.random_starts(run, typical(scenario), 3):
        yield other, surveying.INTERVALS


def _first_survey(run: Run, guess: Guess | None) -> Iterate:
    attempts: list[Iterate] = []
    runaway: Failure | None = None
    for start, intervals in _starts(run, guess):
        # The usual barrier would draw the caller's own guess away from the optimum that it is near.
        barrier = 1e-4 if guess is not None and not attempts else None
        try:
            attempt = surveying.settle(run, surveying.first_mesh(run, start, intervals), start, barrier)
        except Failure as error:
            # After starts that did not run away, one that does may only have lost its way. A second settles it.
            if runaway or not attempts:
                raise
            runaway = error
            continue
        if attempt.outcome.succeeded:
            return attempt
        attempts.append(attempt)
        if run.seconds_left < 0 or attempt.transcription.contradicted:
            break
    raise runaway or failure(attempts)


def _on_given_mesh(run: Run, survey: Iterate) -> Checked:
    settings, start, span = run.settings, survey.mesh.breaks[0], survey.mesh.span
    if np.ndim(settings.mesh) == 0:
        density = uniform(start, start + span, settings.mesh)
    else:
        breaks = np.array(settings.mesh, dtype=float)
        free = run.scenario.endless or run.scenario.model.free_times[[0, -1]].any()
        if not free and not np.allclose(breaks[[0, -1]], [start, start + span], rtol=0, atol=1e-9 * span):
            raise ModelError(
                f"The mesh runs from {breaks[0]:g} to {breaks[-1]:g}, and the horizon from {start:g} to "
                f"{start + span:g}."
            )
        density = Density(start + span * (breaks - breaks[0]) / np.ptp(breaks), np.ones(len(breaks) - 1))
    mesh = lay_out(run.scenario, step_times(survey.mesh.breaks, survey.mesh.step), density, settings.degree or 3)
    curved = ~linear_controls(survey.samples)[np.searchsorted(survey.mesh.step, mesh.step)]
    mesh = replace(mesh, modes=np.where(curved & (mesh.modes == Mode.CONSTANT), Mode.FREE, mesh.modes))
    guess = rescaled(survey.trajectory)
    iterate = solve_warm(run, mesh, guess, 1e-4) or surveying.settle(run, mesh, guess)
    if not iterate.outcome.succeeded:
        raise failure([iterate])
    return check(run, iterate, exact=False)
