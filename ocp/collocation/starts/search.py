"""The search for the best optimum: seeded, bounded by work, and done on surveys, of which the best are polished."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain, islice

import numpy as np

from ocp.collocation import survey as surveying
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.nlp.scaling import rescaled
from ocp.collocation.starts import kinds
from ocp.collocation.starts.first import NEAR_GUESS, first_survey
from ocp.collocation.starts.guess import from_user, ranked_guesses
from ocp.collocation.starts.optima import Optima, states_at
from ocp.collocation.starts.probing import Prober
from ocp.collocation.starts.timetables import sparse_schedules
from ocp.evidence.causes import crossed_pole
from ocp.evidence.finding import Failure
from ocp.evidence.samples import sample
from ocp.model.scenario import Scenario
from ocp.model.trains import find_train, is_timetable
from ocp.model.typical import Typical
from ocp.solution.guess import Guess, Guide, Scout, same_path
from ocp.solution.trajectory import Trajectory

_BARRIER = 1e-3  # IPOPT's first; the usual, larger one would draw all starts to one optimum
_PATIENCE = (1, 8)  # random starts in a row that find nothing new: where all else agreed, and where it did not
_MOST_RANDOM = 60
# The work of a search: a few seconds' worth, or for a large problem so many times that of its first optimum.
_LEAST_WORK, _WORK_RATIO = 4e6, 3.0
_FIRST_STARTS, _MOST_STARTS, _STARTS_TIMES_STEPS = 4, 12, 600  # with pulses or phases; fewer where there are many
_FEW_STEPS, _LONG_TRAIN = 100, 24  # beyond these, starts on the whole model cost more than they find
_GRID_ERROR = 0.05  # of the objective's size, and of its change with the stock


def try_start(optima: Optima, start: Trajectory, barrier: float = _BARRIER) -> bool:
    """Whether it leads to a new optimum."""
    job = optima.job
    try:
        survey = surveying.settle(job, surveying.first_mesh(job, start), start, barrier)
    except Failure:
        return False  # a start that runs away says less than one that settles
    # What lies beyond a pole of the equations is no rival to an optimum on this side of it.
    return survey.outcome.succeeded and not (optima.polished and crossed_pole(survey.samples)) and optima.add(survey)


def try_starts(optima: Optima, starts: Iterable[Trajectory]) -> None:
    for start in starts:
        if not optima.job.may_search():
            break
        try_start(optima, start)


def by_grid(optima: Optima, usual: Typical, scout: Scout) -> bool:
    """Solve from the grid's optimal path and its rivals. Returns whether the grid confirms the best result."""
    job, scenario = optima.job, optima.job.scenario
    known = optima.best.iterate if optima.polished else None
    path = known.trajectory if known else ranked_guesses(scenario, usual)[0]
    size = max(known.residuals.gross, 1e-2 * path.scales.objective) if known else _rough_size(scenario, path)
    outlook = scout(usual, path, size)
    for guess in outlook.guesses:
        if not (known and optima.best.accurate and _follows(known, guess)):
            if not job.may_search():
                return False
            try_start(optima, from_user(scenario, usual, guess), NEAR_GUESS)
    optima.polish()
    if not optima.polished:
        return False
    best = optima.best.iterate
    allowed = _GRID_ERROR * (max(best.residuals.gross, best.magnitude) + outlook.spread)
    return outlook.enclosed and abs(outlook.value - best.objective) <= allowed and not job.exhausted


def _rough_size(scenario: Scenario, path: Trajectory) -> float:
    samples = sample(scenario, path)
    return float(np.nansum(samples.integral(np.abs(samples.terms.running[:, :, 0])))) or 1.0


def _follows(known: Iterate, guess: Guess) -> bool:
    trajectory, (name,) = known.trajectory, known.scenario.model.states
    t = guess.paths[name].breaks[:-1]
    theirs, ours = guess.paths[name](t), states_at(trajectory, np.minimum(t, trajectory.breaks[-1]))[:, 0]
    return same_path(theirs, ours)


def by_kinds(optima: Optima, usual: Typical, guide: Guide) -> bool:
    """Solve from starts that differ in kind, then from random ones for as long as they find something new. Returns
    whether all the kinds were tried."""
    job, scenario = optima.job, optima.job.scenario
    most = sum(job.work) + max(_LEAST_WORK, _WORK_RATIO * sum(job.work))
    starts = kinds.of_each_kind(scenario, usual)
    known = optima.best.iterate if optima.polished else optima.waiting[0]
    prober = Prober(job, known.trajectory, first := next(starts))

    def is_new(start: Trajectory) -> bool:
        found = prober.probe(start)
        return found is not None and try_start(optima, rescaled(found.trajectory), NEAR_GUESS)

    def may_go_on() -> bool:
        return sum(job.work) < most and job.may_search()

    def several() -> bool:
        return len(prober.met) > 1 or len(optima.polished) > 1

    for start in chain([first], starts):
        if not may_go_on():
            return False
        is_new(start)
    # Steady states cost as much as all those starts, so only an endless horizon or several optima call for them.
    for guess in guide.steady_states() if scenario.endless or several() else ():
        if not may_go_on():
            return False
        is_new(from_user(scenario, usual, guess))
    idle, random = 0, kinds.random_starts(job, usual, _MOST_RANDOM, stream=1)
    while idle < _PATIENCE[several()] and may_go_on() and (trial := next(random, None)) is not None:
        idle = 0 if is_new(trial) else idle + 1
    return True


def by_schedules(optima: Optima, usual: Typical) -> None:
    """The search of a problem with free times or pulse sizes."""
    job = optima.job
    model, train = job.scenario.model, find_train(job.scenario, usual)
    if train is not None and is_timetable(model, train):
        surveys, sparse = sparse_schedules(job, train, usual)
        for survey in surveys:
            optima.add(survey)
        if surveys and sparse and len(train.steps) > _LONG_TRAIN:
            return
    try:
        optima.add(first_survey(job, None))
    except Failure:
        if not optima.waiting:
            raise
    if train is not None and len(model.steps) < _FEW_STEPS:
        try_starts(optima, kinds.few_pulse_starts(job, train, usual))
    if job.settings.starts is None:
        # A few starts that all end alike say that the rest would too.
        count = int(np.clip(_STARTS_TIMES_STEPS // len(model.steps), 1, _MOST_STARTS))
        starts = kinds.random_starts(job, usual, count)
        try_starts(optima, islice(starts, _FIRST_STARTS))
        if train is None and len(model.steps) < _FIRST_STARTS * 2:
            try_starts(optima, islice(kinds.of_each_kind(job.scenario, usual), _MOST_STARTS))
        if len(optima.waiting) > 1:
            try_starts(optima, starts)
