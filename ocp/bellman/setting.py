"""What all the grids of one problem share: where the states may go, what is asked, and the stretches of time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.model.compiled import Flow, Point, Step, flows
from ocp.model.corners import find_corners, is_autonomous, state_corners
from ocp.model.noise import correlation_matrix, shaken_at
from ocp.model.scenario import Scenario
from ocp.model.seasons import find_seasons
from ocp.model.typical import LONGEST, Typical, between, own_time, typical
from ocp.runtime.arrays import Array, call, call_rows
from ocp.solution.curve import Cycle

_REPORTED = 10.0  # δt up to which a rule is given, if the equations change for ever without repeating
_POINTS, _TIMES = 24, 2003
_GROWTH, _PER_TURN = 0.5, 3  # of a first time step, against the one after it; and steps between turns of the equations
_AROUND, _MOST_CORNERS = 3.0, 12  # times a range: where corners are sought. More of them are a table's.
_NEAR_ZERO = 1e-4  # of a range from zero: a value may rise from there like a root, which no grid resolves


@dataclass(frozen=True, eq=False)
class Stretch:
    """Of time over which the equations are smooth; or an impulse. Its steps grow from its end back, as what the end
    causes fades."""

    step: Step
    start: float
    end: float
    brief: float  # about the time in which that fades
    longest: float  # of the steps at the first level

    def times(self, level: int) -> Array:
        back = np.append(0, np.geomspace(1e-6, 1, 400)) * (self.end - self.start)
        counts = np.log1p(back / self.brief) / _GROWTH + back / self.longest
        wanted = np.linspace(0, counts[-1], max(round(counts[-1]), 1) * 2**level + 1)
        back = np.interp(wanted, counts, back)
        for _ in range(3):  # Newton's method, so that the steps of all levels lie on one smooth curve
            miss = np.log1p(back / self.brief) / _GROWTH + back / self.longest - wanted
            back -= miss / (1 / (_GROWTH * (self.brief + back)) + 1 / self.longest)
        return np.append(self.start, self.end - back[-2::-1])


@dataclass(frozen=True, eq=False)
class Setting:
    scenario: Scenario
    tol: float
    ranges: Array  # [state, low and high]: as asked
    bounds: Array  # likewise, what the states cannot pass
    final: Array  # for each state, whether noise can end it for good
    correlation: float
    control_sizes: Array
    brief: float  # about the time in which the states change
    stretches: tuple[Stretch, ...]
    frozen_at: float  # the horizon's end; or the time whose equations stand for all later ones
    cycle: Cycle | None
    until: float  # the time up to which the rule holds
    corners: tuple[Array, ...]  # for each state, the levels at which the equations change form

    @property
    def stocks(self) -> Array:
        return self.bounds[:, 0] >= 0

    @property
    def flows(self) -> list[Flow]:
        """The distinct flows, in the order of their last use."""
        laws = [step.law for step in self.scenario.model.steps if isinstance(step.law, Flow)]
        return list(dict.fromkeys(laws[::-1]))[::-1]

    @property
    def checked(self) -> Array:
        """The ranges, but for the very start of one from zero."""
        low, high = self.ranges.T
        return np.column_stack([np.where(self.stocks & (low == 0), _NEAR_ZERO * high, low), high])

    def place(self, i: int, x: Array) -> Array:
        """A coordinate in which the value is likely smooth: a stock's logarithm."""
        return np.log(x) if self.stocks[i] else np.arcsinh((x - self.ranges[i].mean()) / np.ptp(self.ranges[i]))

    def at(self, i: int, place: Array) -> Array:
        x = np.exp(place) if self.stocks[i] else self.ranges[i].mean() + np.ptp(self.ranges[i]) * np.sinh(place)
        return np.clip(x, *self.bounds[i])

    def length(self, i: int, x: Array) -> Array:
        """The change of the state per unit of `place`."""
        return x if self.stocks[i] else np.hypot(x - self.ranges[i].mean(), np.ptp(self.ranges[i]))

    def asks(self, axes: list[Array]) -> Array:
        """For each node, whether the range needs it."""
        inside = [
            (np.append(x[1:], np.inf) > low) & (np.append(-np.inf, x[:-1]) < high)
            for x, (low, high) in zip(axes, self.checked)
        ]
        return reduce(np.logical_and.outer, inside)

    def weights(self, axes: list[Array]) -> Array:
        """Each node's share of the range."""
        shares = [np.gradient(self.place(i, np.clip(x, *self.checked[i]))) for i, x in enumerate(axes)]
        return reduce(np.multiply.outer, [share / share.sum() for share in shares])


def setting_for(scenario: Scenario, ranges: Array, tol: float) -> Setting:
    model, usual = scenario.model, typical(scenario)
    bounds = natural_bounds(scenario, sizes := np.abs(ranges).max(axis=1), ranges[:, 0] >= 0)
    for name, (low, high), (lower, upper) in zip(model.states, ranges, bounds):
        if low < lower or high > upper:
            raise ModelError(
                f"The range of {name!r}, {low:g} to {high:g}, goes beyond its bounds [{lower:g}, {upper:g}]."
            )
    shaken = np.column_stack([shaken_at(scenario, levels, sizes) for levels in bounds.T])
    for i, side in np.argwhere(shaken & ((bounds != 0) | [False, True])).tolist():
        raise ModelError(
            f"Noise can carry {model.states[i]!r} past its bound of {bounds[i, side]:g}, whatever the controls do. Put "
            "a penalty into the objective instead, and see how often it is passed with ocp.simulate(…).risk."
        )
    correlation = float(correlation_matrix(model, scenario.p)[0, -1]) * (len(sizes) > 1)
    brief = min(own_time(scenario, usual) / 6, scenario.lifetime if scenario.discount > 0 else math.inf)
    return Setting(
        scenario,
        tol,
        ranges,
        bounds,
        shaken[:, 0],
        correlation,
        usual.control_sizes,
        brief,
        *_timeline(scenario, usual, brief),
        tuple(_corners(scenario, i, *pair) for i, pair in enumerate(zip(ranges, bounds))),
    )


def _corners(scenario: Scenario, state: int, span: Array, bounds: Array) -> Array:
    low, high = np.clip(span + _AROUND * np.ptp(span) * np.array([-1, 1]), *bounds)
    found = state_corners(scenario, state, float(low), float(high))
    return found if len(found) <= _MOST_CORNERS else found[:0]


def natural_bounds(scenario: Scenario, sizes: Array, positive: Array) -> Array:
    """[state, lower and upper]: with the constraints that say no more than a bound in every phase; and with zero under
    those of the `positive` states that cannot fall through it."""
    found = []
    for flow in flows(scenario.model):
        bounds, point = np.column_stack([scenario.limits.state_lower, scenario.limits.state_upper]), flow.symbols()
        for row, constraint in zip(ca.vertsplit(flow.apply(point).path), flow.constraints):
            own = np.flatnonzero(ca.which_depends(row, point.x, 1, False))
            others = ca.vertcat(point.t, point.u, point.v)
            if (
                len(own) == 1
                and constraint.state is None
                and ca.is_linear(row, point.x)
                and not ca.depends_on(row, others)
            ):
                line = ca.Function(
                    "line", [point.x, point.p], [row, ca.densify(ca.gradient(row, point.x[int(own[0])]))]
                )
                (level,), (slope,) = call(line, np.zeros(len(bounds)), scenario.p)
                side = int(slope > 0)
                bounds[own[0], side] = (max, min)[side](bounds[own[0], side], -level / slope + 0.0)
        found.append(bounds)
    lower, upper = np.min(found, axis=0)[:, 0], np.max(found, axis=0)[:, 1]
    kept = positive & (lower < 0) & _stays_positive(scenario, typical(scenario), sizes)
    return np.column_stack([np.where(kept, 0.0, lower), upper])


def _scattered(scenario: Scenario, usual: Typical, sizes: Array) -> Point:
    limits, random = scenario.limits, np.random.default_rng(0)
    u = between(
        limits.control_lower,
        limits.control_upper,
        usual.control_sizes,
        random.random((_POINTS, len(usual.control_sizes))),
    )
    x = np.clip(sizes * random.uniform(0.1, 1, (_POINTS, len(sizes))), limits.state_lower, limits.state_upper)
    return Point(random.uniform(usual.times[0], usual.times[-1], _POINTS), x, u, np.zeros(0), scenario.p)


def _stays_positive(scenario: Scenario, usual: Typical, sizes: Array) -> Array:
    """For each state, whether it cannot fall through zero, or the equations have no value below it."""
    points, found = _scattered(scenario, usual, sizes), np.ones(len(sizes), dtype=bool)
    quiet = ~shaken_at(scenario, np.zeros(len(sizes)), sizes)
    for flow in flows(scenario.model):
        for i, own in enumerate(np.eye(len(sizes), dtype=bool)):
            at, below = (flow.along(_POINTS, points._replace(x=np.where(own, x, points.x))) for x in (0.0, -points.x))
            undefined = np.isnan(np.hstack([below.rates, below.running])).any(axis=1).all()
            found[i] &= undefined or (quiet[i] and (at.rates[:, i] >= 0).all())
    return found


def _terms(scenario: Scenario, usual: Typical, flow: Flow, t: Array) -> Array:
    """[time, term]: the equations at a few points, in shares of their sizes."""
    points, found = _scattered(scenario, usual, usual.state_sizes), []
    for x, u in zip(points.x[:3], points.u):
        point = points._replace(t=t, x=x, u=u)
        found += [*flow.along(len(t), point), *(call_rows(flow.noise, len(t), *point) if flow.noise else ())]
    terms = np.nan_to_num(np.hstack(found), posinf=0.0, neginf=0.0)
    return terms / np.maximum(np.abs(terms).max(axis=0), 1e-300)


def _timeline(
    scenario: Scenario, usual: Typical, brief: float
) -> tuple[tuple[Stretch, ...], float, Cycle | None, float]:
    model, times, cycle = scenario.model, scenario.times(np.zeros(0)), None
    until, last = float(times[-1]), model.steps[-1]
    if scenario.endless and (seasons := find_seasons(scenario)):
        times[-1] = (cycle := Cycle(seasons.onset, seasons.period)).end
    elif scenario.endless:
        far = times[-2] + LONGEST * scenario.lifetime
        times[-1] = find_corners(scenario, times[-2], far).times.max(initial=times[-2])
        later = np.linspace(times[-1], far, _TIMES)[1:]
        if not is_autonomous(last.flow) and np.ptp(_terms(scenario, usual, last.flow, later), axis=0).max() > 1e-12:
            times[-1], until = far, times[-2] + _REPORTED * scenario.lifetime
    cuts = np.append(find_corners(scenario, times[0], times[-1]).times, [until, cycle.start if cycle else until])
    stretches = []
    for step, start, end in zip(model.steps, times.tolist(), times[1:].tolist()):
        if not isinstance(step.law, Flow):
            stretches.append(Stretch(step, start, end, brief, brief))
            continue
        for a, b in pairwise(np.unique(np.clip(np.append(cuts, [start, end]), start, end)).tolist()):
            stretches.append(Stretch(step, a, b, brief, _longest_step(scenario, usual, step.law, a, b)))
    frozen = times[-1] + 1e-9 * scenario.lifetime * (scenario.endless and times[-1] > times[0])
    return tuple(stretches), float(frozen), cycle, until


def _longest_step(scenario: Scenario, usual: Typical, flow: Flow, start: float, end: float) -> float:
    """At the first level."""
    longest = 2 / abs(scenario.discount) if scenario.discount else math.inf
    if is_autonomous(flow):
        return min(longest, end - start)
    terms = _terms(scenario, usual, flow, np.linspace(start, end, _TIMES)[1:-1])
    moving = np.ptp(terms, axis=0) > 1e-3
    # A season turns twice a period, and goes through its whole range each time.
    changes = np.abs(np.diff(terms[:, moving], axis=0)) / np.ptp(terms[:, moving], axis=0)
    turns, steepest = changes.sum(axis=0), changes.max(axis=0) * _TIMES
    steps = np.maximum(_PER_TURN * turns, steepest / 2)[turns > 1.2]  # a step no longer than a bell is wide
    return min(longest, (end - start) / steps.max(initial=1.0))
