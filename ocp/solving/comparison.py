"""`cross_check`: the same problem by collocation and by the sweep, side by side."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Literal

import numpy as np

from ocp.errors import SolveError
from ocp.model.problem import Problem
from ocp.model.scenario import bind
from ocp.model.vectors import grouped
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current, public
from ocp.solution.curve import ByName, Curve
from ocp.solution.display import Shown
from ocp.solution.result import Solution
from ocp.solution.summary import abridged, columns, figure, with_error
from ocp.solving.solve import noted, quietly

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Verdict = Literal["agree", "disagree", "unchecked"]

_OBJECTIVE_LIMIT = 1e-4  # no claimed error excuses a larger difference
_PATH_LIMIT = 1e-2
_OTHER_BASIN = 0.05
_AT_BOUND = 1e-6  # of a control's scale: about where IPOPT leaves one that rests on a bound


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck(Shown):
    """Differences are relative: the objectives' to the objective, and each path's mean absolute difference, weighted
    by the discount factor, to the path's largest value. If the sweep finds no optimum the verdict is "unchecked"."""

    collocation: Solution
    sweep: Solution | None
    verdict: Verdict
    reason: str
    objective_difference: float
    state_differences: Mapping[str, float]
    control_differences: Mapping[str, float]
    costate_differences: Mapping[str, float]
    seconds: Mapping[str, float]  # by method

    @property
    def agree(self) -> bool:
        return self.verdict == "agree"

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw both solutions, one over the other. Returns the figure, and writes it if given a path."""
        from ocp.plotting.paths import plot_paths

        return plot_paths(self.collocation, path, beside=self.sweep)

    def __repr__(self) -> str:
        return f"<CrossCheck of {self.collocation.title!r}: {self.verdict}>"

    def __str__(self) -> str:
        methods = [
            (
                s.method,
                with_error(s.objective, s.objective_error),
                f"{len(s._trajectory.step)} intervals",
                f"{self.seconds[s.method]:.2f} s",
            )
            for s in (self.collocation, self.sweep)
            if s is not None
        ]
        lines = [f"{self.collocation.title}: cross-check", *columns(methods)]
        if self.sweep is not None:
            lines += ["", "Relative differences", *abridged(columns(difference_rows(self, "costate")), 24)]
        return "\n".join([*lines, "", f"Verdict: {self.verdict}. {self.reason}"])


def difference_rows(check: CrossCheck, costate: str) -> list[tuple[str, str]]:
    """Each quantity with its relative difference, or a vector's largest. `costate` goes before a costate's name."""
    groups = {
        "state": check.state_differences,
        "control": check.control_differences,
        costate: check.costate_differences,
    }
    rows = [
        (f"{kind} {name}", f"{max(group[entry] for entry in entries or [name]):.1e}")
        for kind, group in groups.items()
        for name, entries in grouped(group, check.collocation.vectors).items()
    ]
    return [("objective", f"{check.objective_difference:.1e}"), *rows]


@public
def cross_check(
    problem: Problem,
    parameters: Mapping[str, float] | None = None,
    tol: float | None = None,
    *,
    time_limit: float | None = None,
) -> CrossCheck:
    """Solve by both methods, each from its own start, and compare. `tol` is collocation's; the sweep stops at 1e-6.

    `time_limit` is in seconds, for both together. If it ends the sweep, the verdict is "unchecked".
    """
    began = time.perf_counter()
    first = noted(problem, tol=tol, parameters=parameters)
    return against_sweep(problem, first, time.perf_counter() - began)


def against_sweep(problem: Problem, first: Solution, seconds: float) -> CrossCheck:
    began, parameters = time.perf_counter(), dict(first.parameters)

    def unchecked(reason: str) -> CrossCheck:
        return CrossCheck(first, None, "unchecked", reason, math.nan, {}, {}, {}, {"collocation": seconds})

    late = f"{current().limit_text} ran out before the sweep was done."
    if current().expired:
        return unchecked(late)
    try:
        scenario, tol = bind(problem, parameters), max(first.tol, 1e-6)
        best = first if first.optimality != "local" else quietly(problem, tol=tol, parameters=parameters)[0]
        # The sweep's own shortfall is left out, as the verdict takes its error into account.
        second, shortfall = quietly(problem, "sweep", tol, parameters)
        own, guided = second.objective, _is_better(first, second) and _distance(first, second) > _OTHER_BASIN
        if guided:  # the sweep makes no search, so that it ends in another basin says nothing against this one
            second, shortfall = quietly(problem, "sweep", tol, parameters, first)
    except SolveError as error:
        return unchecked(str(error))
    if shortfall and current().expired:
        return unchecked(late)
    times = {"collocation": seconds, "sweep": time.perf_counter() - began}
    check = compare(first, second, scenario.discount, times, float(scenario.limits.base[0]))
    if not check.agree and math.isinf(second.objective_error) and not _is_better(second, first):
        check = replace(check, verdict="unchecked", reason=f"The sweep stopped short. {shortfall}")
    if _is_better(best, first):
        reason = f"This is only a local optimum: the default search finds a better one, worth {figure(best.objective)}."
        return replace(check, verdict="disagree", reason=reason)
    if guided:
        note = f"From its own start the sweep found a worse optimum, worth {figure(own, 7)}."
        if check.agree:
            return replace(
                check, reason=f"{note} Started from collocation's solution, it confirms that as a local one."
            )
        return replace(check, reason=f"{note} It was then started from collocation's solution. {check.reason}")
    return check


def _is_better(a: Solution, b: Solution) -> bool:
    gain = (a.objective - b.objective) * (1 if a.sense == "maximize" else -1)
    return gain > 10 * max(a.tol, b.tol) * max(abs(a.objective), 1e-6 * a._trajectory.scales.objective)


def _distance(a: Solution, b: Solution) -> float:
    """The largest difference in a state, relative to its size, at the same shares of their horizons."""
    spans = [s._trajectory.span for s in (a, b)]
    shares, spans = np.linspace(0, 1 - 1e-9, 200), [min(spans)] * 2 if a.end == np.inf else spans
    x, y = (np.array([curve(s.start + span * shares) for curve in s.states.values()]) for s, span in zip((a, b), spans))
    paths = np.abs(x - y).max(axis=1) / np.maximum(np.abs([x, y]).max(axis=(0, 2)), 1e-300)
    return float(max(paths.max(), np.ptp(spans) / max(spans)))


def _held_at_bounds(s: Solution, t: Array) -> Array:
    """The times at which a constraint is active although every control is at a constant bound, as when a store is
    empty and nothing is bought. No condition of optimality then fixes the multiplier, and so the costates."""
    held = np.zeros(len(t), dtype=bool)
    for arcs in s.constraint_arcs.values():
        for arc in arcs:
            held |= (t >= arc.start) & (t <= arc.end)
    for curve, scale in zip(s.controls.values(), s._trajectory.scales.controls):
        room = np.minimum(curve(t) - curve.lower, curve.upper - curve(t))
        held &= room < _AT_BOUND * scale
    return held


def compare(
    first: Solution, second: Solution, discount: float, seconds: Mapping[str, float], base: float = 0.0
) -> CrossCheck:
    scales = first._trajectory.scales
    span = min(first._trajectory.span, second._trajectory.span)
    t = max(first.start, second.start) + (np.arange(4000) + 0.5) / 4000 * span * (1 - 1e-9)
    t = np.minimum(t, min(first.end, second.end))
    weights = np.exp(-discount * (t - t[0]))

    def differences(
        what: str, ours: Mapping[str, Curve], theirs: Mapping[str, Curve], floors: Array, counted: Array | bool = True
    ) -> ByName[float]:
        found = {}
        for (name, curve), floor in zip(ours.items(), floors):
            a, b = curve(t), theirs[name](t)
            found[name] = float(
                np.average(np.abs(a - b) * counted, weights=weights) / max(np.abs(a).max(), np.abs(b).max(), floor)
            )
        return ByName(what, found, first.vectors)

    size = max(abs(first.objective), 1e-6 * scales.objective)
    gap = abs(first.objective - second.objective) / size
    states = differences("state", first.states, second.states, 1e-6 * scales.states)
    controls = differences("control", first.controls, second.controls, 1e-2 * scales.controls)
    least_prices = 1e-3 * size * np.exp(discount * (first.start - base)) / scales.states
    costates = differences("state", first.costates, second.costates, least_prices, ~_held_at_bounds(first, t))
    worst = max([*states.values(), *controls.values(), *costates.values()])
    allowed = min(
        max(10 * (first.objective_error + second.objective_error) / size, 10 * second.tol),
        max(_OBJECTIVE_LIMIT, first.tol),
    )
    verdict: Verdict = "disagree"
    if gap > allowed:
        better = first if (first.objective > second.objective) == (first.sense == "maximize") else second
        reason = (
            f"The objectives differ by more than their errors allow, and {better.method} found the better one. "
            + ("Pass the sweep's solution as a guess." if better is second else "The sweep may have stopped short.")
        )
    elif worst > _PATH_LIMIT:
        reason = f"The objectives agree, but a path differs by {worst:.1%}. The optimum may be flat, or not unique."
    else:
        verdict, reason = "agree", "Two independent methods found the same optimum."
    return CrossCheck(first, second, verdict, reason, gap, states, controls, costates, seconds)
