"""Choosing which pulses of a fixed timetable to use.

When a few large pulses pay better than many small ones, every choice of pulses is a local optimum. So the search
solves a much smaller problem, with a few pulses at free times, for more and more pulses. It then moves those times
onto the timetable, and tries each pulse's neighbouring dates.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp.collocation import survey as surveying
from ocp.collocation.job import Job
from ocp.collocation.mesh import lay_out, uniform
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.nlp.scaling import rescaled
from ocp.collocation.starts.guess import simulate
from ocp.collocation.starts.resume import stretched
from ocp.evidence.finding import Failure
from ocp.model.scenario import Scenario
from ocp.model.trains import Train, thinned
from ocp.model.typical import Typical, between, typical
from ocp.runtime.arrays import Array
from ocp.solution import polynomials
from ocp.solution.trajectory import Trajectory

_MOST_PULSES = 48  # at free times; with more, the timetable as a whole is the easier problem
_GAIN = 1e-10  # relative: what counts as better
_CLEAR_GAIN = 1e-7  # the same between different numbers of pulses, whose meshes differ
_PATIENCE = 2  # numbers of pulses in a row that gain nothing
_MOST_PLACED, _MOST_MOVES = 4, 60  # candidates that are moved onto the dates, and choices of dates tried for each
_LONG_TIMETABLE = 200  # dates, beyond which only the best candidate is solved in full
_STARTS = ((0.3, 0.0), (0.3, 1.0), (0.1, 0.5))  # the pulses' share of their range, and the gaps before the first one
# IPOPT's first barrier parameter: from a guess; from a neighbour; and with so little that no unused pulse wakes.
_COLD, _WARM, _ASLEEP = 1e-3, 1e-7, 1e-9


@dataclass(frozen=True, eq=False)
class _Candidate:
    survey: Iterate
    kept: Array  # the full model's variables that it has

    @property
    def value(self) -> float:
        return self.survey.scenario.model.sense * self.survey.objective

    @property
    def times(self) -> Array:
        return self.survey.trajectory.variables[len(self.kept) :]

    def beats(self, other: _Candidate | None, margin: float = _GAIN) -> bool:
        return other is None or self.value > other.value + margin * other.survey.magnitude


def sparse_schedules(job: Job, train: Train, usual: Typical) -> tuple[list[Iterate], bool]:
    """Surveys of the whole timetable from good choices of a few pulses, and whether more pulses had stopped paying."""
    dates = usual.times[train.steps]
    free: list[_Candidate] = []
    best, count, idle = None, 1, 0
    while idle < _PATIENCE and count <= min(_MOST_PULSES, len(dates) - 1) and job.may_search():
        found = _free_times(job, train, count, dates)
        free += found
        improved = [candidate for candidate in found if candidate.beats(best, _CLEAR_GAIN)]
        idle = 0 if improved or best is None else idle + 1
        best = max([*improved, *filter(None, [best])], key=lambda candidate: candidate.value, default=None)
        count += 1 + count // 6

    placed: list[_Candidate] = []
    previous = None
    size = max((candidate.survey.magnitude for candidate in free), default=1.0)
    for candidate in sorted(free, key=lambda candidate: _CLEAR_GAIN * size * len(candidate.times) - candidate.value):
        # Free times are worth at least as much as any dates near them.
        if (placed and not candidate.beats(max(placed, key=lambda c: c.value))) or len(placed) == _MOST_PLACED:
            break
        if previous is None or previous.beats(candidate, _CLEAR_GAIN):
            previous = candidate
            placed += filter(None, [_on_dates(job, candidate, dates)])
    placed.sort(key=lambda candidate: -candidate.value)
    surveys = [
        _in_full(job, train, usual, candidate, dates)
        for candidate in placed[: 2 if len(dates) < _LONG_TIMETABLE else 1]
    ]
    return [survey for survey in surveys if survey is not None], idle >= _PATIENCE


def _solve(job: Job, scenario: Scenario, guess: Trajectory, barrier: float) -> Iterate | None:
    quiet = replace(job, scenario=scenario)
    try:
        survey = surveying.settle(quiet, surveying.first_mesh(quiet, guess), guess, barrier, tolerance=1e-9)
    except Failure:
        return None
    return survey if survey.outcome.succeeded else None


def _free_times(job: Job, train: Train, count: int, dates: Array) -> list[_Candidate]:
    scenario, kept = thinned(job.scenario, train, count, (dates[0], dates[-1]))
    usual, limits, found = typical(scenario), scenario.limits, []
    for fraction, first in _STARTS:
        variables = between(limits.variable_lower, limits.variable_upper, usual.variable_sizes, fraction)
        variables[len(kept) :] = dates[0] + np.ptp(dates) * np.clip(
            (np.arange(count) + first) / max(count - 1 + first, 1), 1e-3, 0.999
        )
        trial = simulate(scenario, usual, np.array([[0.3]]), variables)
        if trial is not None and (survey := _solve(job, scenario, trial.trajectory, _COLD)) is not None:
            found.append(_Candidate(survey, kept))
    return found


def _pinned(job: Job, candidate: _Candidate, times: Array) -> _Candidate | None:
    """Solve again with the times that are not NaN fixed."""
    scenario, old, first = candidate.survey.scenario, candidate.survey.trajectory, len(candidate.kept)
    lower, upper, variables = (
        scenario.limits.variable_lower.copy(),
        scenario.limits.variable_upper.copy(),
        old.variables.copy(),
    )
    given = first + np.flatnonzero(~np.isnan(times))
    lower[given] = upper[given] = variables[given] = times[given - first]
    variables[first:] = np.maximum.accumulate(variables[first:])
    scenario = replace(scenario, limits=scenario.limits._replace(variable_lower=lower, variable_upper=upper))
    survey = _solve(job, scenario, stretched(scenario, rescaled(old), variables), _WARM)
    return None if survey is None else _Candidate(survey, candidate.kept)


def _on_dates(job: Job, candidate: _Candidate, dates: Array) -> _Candidate | None:
    """Fix the times one after another, each on the better of the dates around it, then try single moves."""
    slots: list[int] = []
    count = len(candidate.times)

    def on(chosen: list[int]) -> _Candidate | None:
        valid = chosen[0] >= 0 and chosen[-1] < len(dates) - count + len(chosen) and (np.diff(chosen) > 0).all()
        return (
            _pinned(job, candidate, np.append(dates[chosen], np.full(count - len(chosen), np.nan))) if valid else None
        )

    for i in range(count):
        place = np.clip(
            np.interp(candidate.times[i], dates, np.arange(len(dates))),
            slots[-1] + 1 if slots else 0,
            len(dates) - count + i,
        )
        tried = [(on([*slots, slot]), slot) for slot in {int(np.floor(place + 1e-4)), int(np.ceil(place - 1e-4))}]
        solved = [(found, slot) for found, slot in tried if found is not None]
        if not solved:
            return None
        candidate, slot = max(solved, key=lambda pair: pair[0].value)
        slots.append(slot)

    seen, improved = {tuple(slots)}, True
    while improved and len(seen) < _MOST_MOVES and job.may_search():
        improved = False
        for i, move in ((i, move) for i in range(count) for move in (-1, 1)):
            moved = [*slots[:i], slots[i] + move, *slots[i + 1 :]]
            if tuple(moved) not in seen and (found := on(moved)) is not None and found.beats(candidate):
                candidate, slots, improved = found, moved, True
            seen.add(tuple(moved))
    return candidate


def _in_full(job: Job, train: Train, usual: Typical, candidate: _Candidate, dates: Array) -> Iterate | None:
    """The whole timetable under a candidate's choice, with almost no barrier, which would wake the unused pulses."""
    scenario, chosen = job.scenario, candidate.survey.trajectory.variables[: len(candidate.kept)]
    shared = len(chosen) - len(candidate.times) * train.sizes.shape[1]
    variables = usual.variables.copy()
    variables[train.sizes], variables[candidate.kept[:shared]] = train.rest, chosen[:shared]
    slots = np.abs(dates[:, None] - candidate.times).argmin(axis=0)
    variables[train.sizes[slots].ravel()] = chosen[shared:]
    used = np.zeros(len(scenario.model.steps), dtype=int)
    used[train.steps[slots]] = 1
    return _solve(job, scenario, _spread_out(scenario, candidate.survey.trajectory, variables, used, usual), _ASLEEP)


def _spread_out(scenario: Scenario, few: Trajectory, variables: Array, used: Array, usual: Typical) -> Trajectory:
    """A trajectory with few pulses, cut at every date of the timetable. `used` marks the steps that are its pulses."""
    times = np.maximum.accumulate(scenario.times(variables))
    if scenario.endless:
        times[-1] = few.breaks[0] + few.span
    mesh = lay_out(scenario, times, uniform(times[0], times[-1], 200), 1)
    source = np.where(used, 2 * np.cumsum(used) - 1, 2 * np.cumsum(used))[mesh.step, None]
    t = np.column_stack([mesh.breaks[:-1], mesh.breaks[1:]])
    k = np.clip(
        np.searchsorted(few.breaks, t, "right") - 1,
        np.searchsorted(few.step, source),
        np.searchsorted(few.step, source, "right") - 1,
    )
    s = np.clip(np.nan_to_num(2 * (t - few.breaks[k]) / few.widths[k] - 1), -1, 1)
    s[used[mesh.step] > 0] = -1, 1

    def lines(coefficients: Array) -> Array:
        ends = polynomials.at_points(coefficients, k.ravel(), s.ravel()).reshape(len(k), 2, coefficients.shape[2])
        return np.array([[0.5, 0.5], [-0.5, 0.5]]) @ ends

    return replace(
        few,
        breaks=mesh.breaks,
        step=mesh.step,
        states=lines(few.states),
        controls=lines(few.controls),
        costates=lines(few.costates),
        path_multipliers=0 * lines(few.path_multipliers),
        variables=variables,
        end_multipliers=few.end_multipliers[: len(scenario.model.end_constraints)],
        scales=replace(few.scales, variables=usual.variable_sizes),
    )
