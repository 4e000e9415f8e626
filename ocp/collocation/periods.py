"""The direct method in discrete time. The program is the problem itself, so there is no mesh to refine."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from ocp.collocation.diagnosis import failure
from ocp.collocation.job import ITERATIONS, Job
from ocp.collocation.mesh import Density, Mesh, lay_out
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.nlp.scaling import rescaled
from ocp.collocation.starts.optima import SAME
from ocp.collocation.starts.programming import programmed
from ocp.collocation.starts.retiming import onsets, retimed
from ocp.collocation.survey import settle
from ocp.evidence.concavity import is_concave
from ocp.evidence.finding import Failure, Finding
from ocp.evidence.periods import simulated_starts
from ocp.model.restating.smooth import sharpening
from ocp.model.scenario import Scenario
from ocp.model.typical import typical
from ocp.runtime.arrays import Array
from ocp.runtime.settings import Settings, check_size
from ocp.solution.guess import Guess
from ocp.solution.result import Optimality, Optimum
from ocp.solution.trajectory import Trajectory

_NEAR, _WARM, _FINAL = 1e-4, 1e-3, 1e-8  # IPOPT's first barrier: from a guess, from a start of the search, and at last
_TOLERANCE = 1e-11
_KINDS, _MORE, _HURRIED = 4, 12, 60  # starts: for any search, and where there are several optima; and their iterations
_KEEPING = 9e-7  # a first barrier that is scaled down with the discounting, so that late pulses stay too
_PULSES = 2  # from so many on, a path counts as pulse fishing
_RETIMED = 5  # the best optima, whose pulses are tried at other times
_SEARCH_WORK, _LISTED = 2e6, 3


def solve_periods(scenario: Scenario, settings: Settings, guess: Guess | Trajectory | None) -> Finding:
    """On a `window`. The result is not checked: that is for the whole of which it may be a part."""
    model, job = scenario.model, Job(scenario, settings)
    rough = replace(job, scenario=sharpening(scenario)[0])
    mesh, others = _mesh(scenario), list[Iterate]()
    check_size(len(mesh), len(model.states), len(model.controls))
    best, optimality = _first(rough, mesh, guess), "local"
    if settings.search:
        optimality, (best, *others) = _search(rough, mesh, best)
    best = _polished(job, mesh, best)
    return Finding(
        best.samples,
        best.residuals,
        best.objective,
        tuple(job.history),
        sensitivities=best.sensitivities(),
        optimality=optimality,  # type: ignore[arg-type]
        other_optima=tuple(_listed(job, mesh, others, best)),
    )


def _mesh(scenario: Scenario) -> Mesh:
    times = scenario.times(scenario.some_variables)
    periods = np.arange(times[0], times[-1] + 1)
    mesh = lay_out(scenario, times, Density(periods, np.ones(len(periods) - 1)), 1)
    return replace(mesh, breaks=np.round(mesh.breaks))


def _shares(job: Job) -> Iterator[Array]:
    """Even use, little and much of it, and pulses, which may pay in discrete time; then random ones without end."""
    count, random = len(job.scenario.model.controls), np.random.default_rng(job.settings.seed)
    for pattern in ([0.3], [0.02], [0.95], *([0.02] * gap + [0.95] for gap in (1, 3, 2, 4, 5, 6, 7, 9))):
        yield np.outer(pattern, np.ones(count))
    while True:
        yield random.uniform(size=(random.integers(2, 30), count)) ** random.uniform(1, 4)


def _first(job: Job, mesh: Mesh, guess: Guess | Trajectory | None) -> Iterate:
    scenario, attempts = job.scenario, list[Iterate]()
    usual = typical(scenario, guess.variables if isinstance(guess, Guess) else None)
    barrier = _NEAR
    if isinstance(guess, Trajectory):
        given = [guess]
        if len(onsets(guess.controls[:-1, 0])) >= _PULSES:  # a barrier would melt them, and they would set at random
            given, barrier = [retimed(scenario, guess) or guess], _KEEPING
    else:
        given = list(simulated_starts(scenario, usual, islice(_shares(job), 1), guess or Guess({}, {})))
    starts = chain(given * (1 + (guess is not None)), simulated_starts(scenario, usual, islice(_shares(job), 1, 5)))
    for start in starts:
        attempts.append(settle(job, mesh, start, barrier if guess is not None and not attempts else None))
        if attempts[-1].outcome.succeeded:
            return attempts[-1]
        if job.exhausted or attempts[-1].transcription.contradicted:
            break
    raise failure(attempts)


def _search(job: Job, mesh: Mesh, first: Iterate) -> tuple[Optimality, list[Iterate]]:
    """The optima that were met, the best first. Where there are several, they mostly differ in the timing of pulses."""
    if is_concave(first.samples) and not job.settings.starts:
        return "global", [first]
    sense, found, most = job.scenario.model.sense, [first], _SEARCH_WORK + 10 * sum(job.work)
    shares, usual = islice(_shares(job), 1, None), typical(job.scenario)

    def try_start(start: Trajectory, barrier: float = _WARM) -> None:
        try:
            attempt = settle(job, mesh, start, barrier, iterations=_HURRIED)
        except Failure:
            return
        gains = sense * (attempt.objective - np.array([other.objective for other in found])) / first.magnitude
        if attempt.outcome.succeeded and np.abs(gains).min() > SAME:
            found.insert(int((gains < 0).sum()), attempt)

    for start in simulated_starts(job.scenario, usual, islice(shares, _KINDS + (job.settings.starts or 0))):
        if not job.may_search():
            return "local", found
        try_start(start)
    if job.may_search() and (gridded := programmed(job.scenario, [one.trajectory for one in found])) is not None:
        try_start(gridded, _KEEPING)
    if len(found) == 1:
        return "searched", found
    for start in simulated_starts(job.scenario, usual, islice(shares, _MORE)):
        if sum(job.work) < most and job.may_search():
            try_start(start)
    for other in found[:_RETIMED]:
        if job.may_search() and (better := retimed(job.scenario, other.trajectory)) is not None:
            try_start(better, _FINAL)
    return "searched", found


def _polished(job: Job, mesh: Mesh, iterate: Iterate) -> Iterate:
    """To full accuracy, and without the bounds that `settle` adds. A failure leaves it to the checks to say more."""
    for scenario in sharpening(job.scenario)[1:] or [job.scenario]:
        own = replace(job, scenario=scenario)
        for barrier in (_FINAL, _NEAR):
            effort = own.effort(mesh, barrier, _TOLERANCE, ITERATIONS // 3)
            if (attempt := own.solve(mesh, rescaled(iterate.trajectory), effort)).outcome.succeeded:
                iterate = attempt
                break
    return iterate


def _listed(job: Job, mesh: Mesh, others: list[Iterate], best: Iterate) -> Iterator[Optimum]:
    model, seen = job.scenario.model, [best.objective]
    for other in others[:_LISTED]:
        if job.exhausted:
            return
        found = _polished(job, mesh, other)
        if found.error < job.settings.tol and np.abs(np.subtract(seen, found.objective)).min() > SAME * best.magnitude:
            seen.append(found.objective)
            variables = zip(model.variables[: model.declared_variables], found.trajectory.variables.tolist())
            yield Optimum(found.objective, dict(variables))
