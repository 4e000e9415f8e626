"""The first survey: from the best guess, or from others until one converges."""

from __future__ import annotations

from collections.abc import Iterator

from ocp.collocation import survey as surveying
from ocp.collocation.diagnosis import failure, hopeless
from ocp.collocation.job import SURVEY_INTERVALS, Job
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.starts.guess import from_user, ranked_guesses, with_likely_horizon
from ocp.collocation.starts.kinds import random_starts
from ocp.evidence.finding import Failure
from ocp.model.typical import typical
from ocp.solution.guess import Guess
from ocp.solution.trajectory import Trajectory

NEAR_GUESS = 1e-4  # IPOPT's first barrier parameter; the usual one would draw a start away from the optimum near it
_STRETCHES = (10.0, 0.1, 100.0)  # of a free horizon, whose length the model seldom tells
_PATIENCE = 5e5  # work, a second or two's worth, after which starts that show one cause stand for the rest


def _starts(job: Job, guess: Guess | None) -> Iterator[tuple[Trajectory, int]]:
    """Guesses, each with a number of intervals, in the order in which they are worth trying."""
    scenario = job.scenario
    if guess is not None:
        yield from [(from_user(scenario, typical(scenario, guess.variables), guess), SURVEY_INTERVALS)] * 2
    guesses = ranked_guesses(scenario, with_likely_horizon(scenario, typical(scenario)))
    yield from ((start, SURVEY_INTERVALS) for start in guesses[:2])
    yield guesses[0], 4 * SURVEY_INTERVALS
    yield from ((start, SURVEY_INTERVALS) for start in guesses[2:])
    if scenario.model.free_times[-1]:
        for stretch in _STRETCHES:
            yield ranked_guesses(scenario, typical(scenario, stretch=stretch))[0], SURVEY_INTERVALS
    for other in random_starts(job, typical(scenario), 3):
        yield other, SURVEY_INTERVALS


def first_survey(job: Job, guess: Guess | None) -> Iterate:
    attempts: list[Iterate] = []
    runaway: Failure | None = None
    spent = sum(job.work)
    for start, intervals in _starts(job, guess):
        barrier = NEAR_GUESS if guess is not None and not attempts else None
        try:
            attempt = surveying.settle(job, surveying.first_mesh(job, start, intervals), start, barrier)
        except Failure as error:
            # After starts that did not run away, one that does may only have lost its way. A second settles it.
            if runaway or not attempts:
                raise
            runaway = error
            continue
        if attempt.outcome.succeeded:
            return attempt
        attempts.append(attempt)
        if job.exhausted or attempt.transcription.contradicted:
            break
        if sum(job.work) - spent > _PATIENCE and hopeless(attempts):
            break
    raise runaway or failure(attempts)
