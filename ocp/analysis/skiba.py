"""Skiba points: the starts from which two different policies are equally good."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from os import PathLike
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ocp.errors import ModelError, OutOfTime, SolveError, unknown_name
from ocp.evidence.steady import optimal_steady_states
from ocp.model import checks
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario, refuse_kinds, require_discounting
from ocp.model.system import Values, named, stock_range, system_of
from ocp.runtime import arguments
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current, public
from ocp.solution.curve import ByName
from ocp.solution.display import Shown
from ocp.solution.result import Solution
from ocp.solution.summary import figure, listed
from ocp.solving.solve import note_doubts, quietly, solvable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Start: TypeAlias = float | Sequence[float] | Mapping[str, float]
Between: TypeAlias = tuple[Start, Start] | Mapping[str, tuple[float, float]] | None

_CELLS, _HALVINGS = 8, 7  # of the segment at first, and of a cell that may hold a threshold
_AMPLIFIED = 1.3  # two paths that move this much further apart than they start may be on different branches
_DISTINCT = 5e-3  # the relative distance between paths from one start that makes them two policies
_NEWTON_STEPS = 8
_ROUGH, _FINE = 1e-6, 1e-10  # `tol` for finding the branches, and for placing the point
_ACCURACY = 1e-8  # of a point, relative to the segment's largest stock
_WORK = 3e6  # for each solve: a few seconds


@dataclass(frozen=True, eq=False)
class SkibaPoint:
    states: Mapping[str, float]
    value: float  # of either policy
    solutions: tuple[Solution, Solution]  # the best one towards the segment's first end, and towards its last

    def __repr__(self) -> str:
        return f"<SkibaPoint at {listed(self.states, digits=10)}: value {figure(self.value, 11)}>"

    def __str__(self) -> str:
        lines = [f"{listed(self.states, digits=10)}; value {figure(self.value, 11)}"]
        for s in self.solutions:
            first, last = (
                {name: f(t) for name, f in group.items()} for group, t in ((s.controls, s.start), (s.states, s.end))
            )
            lines.append(f"  start with {listed(first, digits=7)} and end at {listed(last, digits=7)}")
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class Sample:
    place: float  # along the segment, from 0 to 1
    solution: Solution


class Segment:
    """A problem whose start is a parameter, which runs from one end of a segment to the other."""

    def __init__(self, problem: Problem, parameters: Mapping[str, float], first: Array, last: Array) -> None:
        self.problem, self.parameters, self.first, self.last = copy.deepcopy(problem), dict(parameters), first, last
        states = self.problem._statement.states
        self.names = {name: f"start of {name}" for name in states}
        for (name, start), value in zip(self.names.items(), first.tolist()):
            states[name] = replace(states[name], initial=self.problem.parameter(start, value))

    def states(self, place: float) -> Array:
        return self.first + place * (self.last - self.first)

    def solve(self, place: float, near: Sample | None, tol: float = _ROUGH, search: bool = False) -> Sample:
        """The policy from a place on the branch of `near`, or with `search` the best one."""
        values = self.parameters | named(self.names.values(), self.states(place))
        guess = near.solution if near else None
        solution, _ = quietly(self.problem, tol=tol, parameters=values, guess=guess, work=_WORK, search=search)
        if current().expired:
            raise current().out_of_time()
        return Sample(place, solution)

    def slope(self, sample: Sample) -> float:
        """The value's derivative along the segment."""
        return float(
            np.array([sample.solution.sensitivities[name] for name in self.names.values()]) @ (self.last - self.first)
        )

    def distances(self, a: Sample, b: Sample) -> Array:
        """Between two paths, from their start to their end, relative to the states' sizes."""
        shares = np.append(0, np.geomspace(1e-3, 1, 200))
        span = min(s.solution._trajectory.span for s in (a, b))
        x, y = (
            np.array([curve(np.append(s.start + span * shares, s.end)) for curve in s.states.values()])
            for s in (a.solution, b.solution)
        )
        sizes = np.abs(np.column_stack([x, y, self.first, self.last])).max(axis=1, keepdims=True)
        return (np.abs(x - y) / np.maximum(sizes, 1e-300)).max(axis=0)

    def branch(self, start: Sample, places: Array) -> list[Sample]:
        """Samples of one branch at places in turn, for as long as it goes on."""
        found = [start]
        with suppress(SolveError):
            for place in places.tolist():
                if self.may_part(found[-1], sample := self.solve(place, found[-1]), 3 * _AMPLIFIED):
                    break
                found.append(sample)
        return found

    def may_part(self, a: Sample, b: Sample, amplified: float = _AMPLIFIED) -> bool:
        """Whether two paths end at different steady states, or move so many times further apart than they start."""
        apart = self.distances(a, b)
        if a.solution.end == np.inf and (apart[-1] > _DISTINCT or len(self.names) == 1):
            return bool(apart[-1] > _DISTINCT)  # one state moves one way, so paths to one end are one branch
        return bool(apart.max() > max(amplified * apart[0], _DISTINCT))


class SkibaPoints(list[SkibaPoint], Shown):
    """In order along the segment."""

    segment: Segment
    places: list[float]

    def __str__(self) -> str:
        ends = (listed(named(self.segment.names, self.segment.states(place)), digits=6) for place in (0, 1))
        lines = [f"  {line}" for point in self for line in str(point).split("\n")] or ["  none found"]
        return "\n".join(["Skiba points from {} to {}".format(*ends), *lines])

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the value's branches, the basins and the jump in the controls. Returns the figure, and writes it if
        given a path."""
        from ocp.plotting.basins import plot_basins

        return plot_basins(self, path)


@public
def skiba_points(
    problem: Problem, between: Between = None, parameters: Values = None, *, time_limit: float | None = None
) -> SkibaPoints:
    """The starts at which the best policy changes abruptly, because two are equally good.

    For one state, `between` is a range of stocks; by default it takes in the stock's natural size and its steady
    states. For several it is a segment: two starts, each by name, or a range for each name. A state that is left out
    starts where the problem says. A threshold across which the control is continuous is not a Skiba point.
    """
    scenario = solvable(problem, parameters)
    refuse_kinds(
        scenario, "analysis.skiba_points", "ocp.scan over a parameter for the start shows where the policy jumps."
    )
    require_discounting(scenario, "analysis.skiba_points")
    note_doubts(problem, parameters)
    first, last = _ends(problem, scenario, between)
    segment, found = Segment(problem, scenario.parameters, first, last), SkibaPoints()
    samples: list[Sample] = []
    for place in np.linspace(0, 1, _CELLS + 1).tolist():
        if (sample := _best(segment, place, samples[-1] if samples else None)) is not None:
            samples.append(sample)
    if len(samples) < 2:
        raise SolveError("There is no solution from most starts on this segment. Choose another with `between`.")
    pairs = [pair for a, b in pairwise(samples) for pair in _locate(segment, a, b, _HALVINGS)]
    found.extend(_point(segment, *pair) for pair in pairs)
    found.segment, found.places = segment, [a.place for a, _ in pairs]
    return found


def _ends(problem: Problem, scenario: Scenario, between: Between) -> tuple[Array, Array]:
    names, limits = scenario.model.states, scenario.limits
    if between is None:
        if len(names) > 1:
            raise ModelError("With several states, give a segment of starts, as in between={'x': (low, high), 'y': …}.")
        system, steady = system_of(problem, scenario.parameters), []
        with suppress(ModelError):
            steady = [point.states[names[0]] for point in optimal_steady_states(system)]
        between = stock_range(system, max(steady, default=0.0))
    if isinstance(between, Mapping):
        if any(np.shape(ends) != (2,) for ends in between.values()):
            raise ModelError(f"Each state's range is two numbers, but `between` is {between!r}.")
        between = {name: ends[0] for name, ends in between.items()}, {name: ends[1] for name, ends in between.items()}
    if not isinstance(between, Sequence | np.ndarray) or len(between) != 2:
        raise ModelError(f"`between` is two starts, such as (low, high), but is {between!r}.")
    first, last = (_start(end, names, limits.initial) for end in between)
    for start in (first, last):
        for name, value, lower, upper in zip(names, start, limits.state_lower, limits.state_upper):
            checks.ordered(name, lower, upper, {"initial": value})
    if (first == last).all():
        raise ModelError("The two ends of `between` are the same.")
    return first, last


def _start(given: Start, names: tuple[str, ...], initial: Array) -> Array:
    if not isinstance(given, Mapping):
        if np.size(given) != len(names):
            raise ModelError(f"A start needs a value for each of {', '.join(names)}, but is {given!r}.")
        given = dict(zip(names, np.ravel(given).tolist()))
    for name in given.keys() - set(names):
        raise ModelError(unknown_name("state", name, names))
    return np.array(
        [arguments.number(given.get(name, own), f"The start of {name!r}") for name, own in zip(names, initial)]
    )


def _best(segment: Segment, place: float, near: Sample | None) -> Sample | None:
    try:
        return segment.solve(place, near, search=True)
    except OutOfTime:
        raise
    except SolveError as error:
        start = listed(named(segment.names, segment.states(place)), digits=6)
        current().note(f"From {start} there is no solution ({error.reason}), so a point near there may be missed.")
        return None


def _locate(
    segment: Segment, a: Sample, b: Sample, halvings: int, amplified: float = _AMPLIFIED
) -> list[tuple[Sample, Sample]]:
    """For each Skiba point between two best policies, the two policies there."""
    if not segment.may_part(a, b, amplified):
        return []
    pair = _tie(segment, a, b)
    middle = _best(segment, pair[0].place, pair[0]) if pair else _best(segment, (a.place + b.place) / 2, a)
    if pair and not (middle and _beats(middle.solution, pair[0].solution)):
        return [pair]
    if middle is None or not halvings:
        return []
    if halvings < _HALVINGS and not pair:
        # Along one branch the paths' distance halves with the cell. Across a jump it stays.
        apart = segment.distances(a, b)
        amplified = _AMPLIFIED * max(apart.max() / apart[0], 1.0)
    return [found for x, y in pairwise((a, middle, b)) for found in _locate(segment, x, y, halvings - 1, amplified)]


def _beats(a: Solution, b: Solution) -> bool:
    return (a.objective - b.objective) * (1 if a.sense == "maximize" else -1) > 3 * _ROUGH * abs(b.objective)


def _tie(segment: Segment, a: Sample, b: Sample) -> tuple[Sample, Sample] | None:
    """Newton's method on the difference of two branches' values. None if one of them ends before they meet."""
    low, high, tol = a.place, b.place, _ROUGH
    for _ in range(_NEWTON_STEPS):
        (p, s), (q, t) = ((x.solution.objective - segment.slope(x) * x.place, segment.slope(x)) for x in (a, b))
        if s == t or not low <= (place := (q - p) / (s - t)) <= high:
            return None
        move = max(abs(place - a.place), abs(place - b.place))
        if tol == _FINE and move < _ACCURACY / 100:
            return a, b
        tol = _FINE if move < 1e-3 else tol
        try:
            a, b = segment.solve(place, a, tol), segment.solve(place, b, tol)
        except OutOfTime:
            raise
        except SolveError:
            return None
        if segment.distances(a, b).max() < _DISTINCT:
            return None
    return (a, b) if tol == _FINE else None


def _point(segment: Segment, a: Sample, b: Sample) -> SkibaPoint:
    states, one, two = named(segment.names, segment.states(a.place)), a.solution, b.solution
    doubt = one.objective_error + two.objective_error + abs(one.objective - two.objective)
    error = doubt / abs(segment.slope(a) - segment.slope(b)) * np.abs(segment.last - segment.first).max()
    if not error <= _ACCURACY * np.abs([segment.first, segment.last]).max():
        how = f"is good only to about {error:.1g}" if np.isfinite(error) else "rests on a solve that fails its checks"
        current().note(f"The Skiba point at {listed(states, digits=6)} {how}.")
    return SkibaPoint(ByName("state", states), (one.objective + two.objective) / 2, (one, two))
