"""`calendar`: from an optimum with part-effort to one that is only ever open or closed."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ocp.errors import ModelError, OutOfTime, SolveError, unknown_name
from ocp.model.compiled import chosen_controls
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario, refuse_kinds
from ocp.runtime import arguments
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current, public
from ocp.solution.display import Shown
from ocp.solution.result import Solution
from ocp.solution.summary import abridged, columns, figure
from ocp.solving.solve import noted, quietly, solvable

_MOST_SEASONS = 200
_WORK = 1.5e7  # for each start: about half a minute


@dataclass(frozen=True, eq=False, repr=False)
class Calendar(Shown):
    seasons: tuple[tuple[float, float], ...]  # when each opens and closes
    solution: Solution
    relaxed: Solution
    problem: Problem  # with the calendar's phases, for `simulate` and `cross_check`

    @property
    def objective(self) -> float:
        return self.solution.objective

    @property
    def loss(self) -> float:
        """How much worse it is than the relaxed optimum."""
        return (self.relaxed.objective - self.objective) * (1 if self.relaxed.sense == "maximize" else -1)

    def _verdict(self) -> str:
        return self.solution._verdict()

    def __repr__(self) -> str:
        return f"<Calendar of {len(self.seasons)} seasons: objective {self.objective:.12g}>"

    def __str__(self) -> str:
        share = f" ({self.loss / abs(self.relaxed.objective):.3%})" if self.relaxed.objective else ""
        totals = [
            ("Calendar", figure(self.objective)),
            ("Relaxed optimum", figure(self.relaxed.objective)),
            ("Loss", figure(self.loss, 6) + share),
        ]
        dates = abridged(columns((f"open {figure(a, 7)}", f"to {figure(b, 7)}") for a, b in self.seasons), 24)
        return "\n".join([f"{self.relaxed.title}: {len(self.seasons)} open seasons", *dates, "", *columns(totals, "")])


@public
def calendar(
    problem: Problem,
    seasons: int | None = None,
    shortest: float = 0.0,
    *,
    control: str | None = None,
    relaxed: Solution | None = None,
    parameters: Mapping[str, float] | None = None,
    time_limit: float | None = None,
) -> Calendar:
    """The best calendar found in which a control is at its upper bound (open) or its lower bound (closed).

    seasons:   the most open seasons.
    shortest:  the least length of an open season, and of a closure between two.
    control:   which one, if there are several. The others stay free.
    relaxed:   the unrestricted optimum, if it is already known.
    time_limit:  seconds after which the best calendar so far is returned, with a warning.

    The dates start from the relaxed optimum, each season taking up the effort of a stretch of it, and are then
    optimised. The result is a local optimum; the relaxed one bounds how much better any calendar could be.
    """
    scenario = solvable(problem, parameters)
    refuse_kinds(scenario, "ocp.calendar", "ocp.solve takes phases that fix the control.", delays=False)
    model = scenario.model
    arguments.whole("seasons", seasons, 1, _MOST_SEASONS)
    if not arguments.number(shortest, "shortest") >= 0 or (seasons is None and not shortest):
        raise ModelError("A calendar needs a limit: the most `seasons`, or a positive `shortest` length.")
    name, low, high = _switched_control(scenario, control)
    relaxed = relaxed or noted(problem, parameters=parameters)

    t = np.linspace(relaxed.start, relaxed.end, 20_001)
    share = np.clip((relaxed.controls[name]((t[1:] + t[:-1]) / 2) - low) / (high - low), 0, 1)
    room = int(((t[-1] - t[0]) / shortest + 1) / 2 + 1e-9) if shortest else _MOST_SEASONS
    if room < 1:
        raise ModelError(f"The shortest season, {shortest:g}, is longer than the horizon.")
    most = min(seasons or _MOST_SEASONS, room)
    found: dict[int, tuple[Solution, str, Problem] | None] = {}

    def value(count: int) -> float:
        if count not in found:
            found[count] = None
            with suppress(OutOfTime):
                found[count] = _optimize(problem, name, count, shortest, t, share, relaxed, parameters)
        return -np.inf if (result := found[count]) is None else model.sense * result[0].objective

    # With a least length, seasons cannot shrink away, so their number is a choice too: climb from a likely one.
    count = min(most, _likely_count(t, share, shortest)) if shortest else most
    while (
        shortest and (better := max((n for n in (count, count - 1, count + 1) if 1 <= n <= most), key=value)) != count
    ):
        count = better
    value(count)
    if (best := found[count]) is None:
        if current().expired:
            raise current().out_of_time()
        raise SolveError(f"No calendar of {count} seasons was found that meets the constraints.", "infeasible")
    solution, note, phased = best
    current().note(note)
    if current().expired:
        current().note_short_search()
    return Calendar(_open_seasons(solution), solution, relaxed, phased)


def _switched_control(scenario: Scenario, control: str | None) -> tuple[str, float, float]:
    """The name of the control that opens and closes, and its bounds."""
    model, limits, controls = scenario.model, scenario.limits, chosen_controls(scenario.model)
    if len(model.steps) > 1 or scenario.endless:
        raise ModelError(
            "A calendar needs a finite horizon, and a problem with no phases, impulses or p.at of its own."
        )
    name = control or (controls[0] if len(controls) == 1 else None)
    if name is None or name not in controls:
        raise ModelError(unknown_name("control for the calendar", name, controls))
    low, high = (bound[model.controls.index(name)] for bound in (limits.control_lower, limits.control_upper))
    if not (np.isfinite(high - low) and high > low):
        raise ModelError(f"The control {name!r} needs two different, finite bounds to stand for closed and open.")
    return name, low, high


def _likely_count(t: Array, share: Array, shortest: float) -> int:
    """As many seasons as fit if the shorter of each opening and closure has the least length."""
    return max(1, round(float(np.minimum(share, 1 - share) @ np.diff(t)) / shortest))


def _optimize(
    problem: Problem,
    name: str,
    count: int,
    shortest: float,
    t: Array,
    share: Array,
    relaxed: Solution,
    parameters: Mapping[str, float] | None,
) -> tuple[Solution, str, Problem] | None:
    phased = copy.deepcopy(problem)
    control, dates = phased._statement.controls[name], []
    for season in range(1, count + 1):
        for word, label, level in (("opening", "closed", control.lower), ("closing", "open", control.upper)):
            dates.append(phased.variable(f"{word}{season}", unit=relaxed.units["t"]))
            phased.phase(f"{label} {season}", until=dates[-1]).fix({name: level})
    phased.phase(f"closed {count + 1}").fix({name: control.lower})
    if shortest:
        phased.subject_to([later - earlier >= shortest for earlier, later in pairwise(dates)])

    results, tol = [], relaxed.tol if relaxed.method == "collocation" else None
    for weight in (0.0, 0.05, 1.0):
        if current().expired:
            break
        start: dict[str, Any] = {**relaxed.variables, **relaxed.states, **relaxed.controls}
        start |= {date.name(): value for date, value in zip(dates, _rounded(t, share, count, weight))}
        with suppress(SolveError):
            results.append((*quietly(phased, tol=tol, parameters=parameters, guess=start, work=_WORK), phased))
    sense = 1 if relaxed.sense == "maximize" else -1
    return max(results, key=lambda result: sense * result[0].objective, default=None)


def _rounded(t: Array, share: Array, count: int, weight: float) -> list[float]:
    """Opening and closing dates. Each season has the effort of one stretch of the relaxed control, at that effort's
    centre. The stretches are short where the control is far from its bounds; `weight` adds the effort itself."""
    need = np.append(0, np.cumsum(np.sqrt(share * (1 - share)) + weight * share + 1e-6))
    edges = np.searchsorted(need, np.linspace(0, need[-1], count + 1)).clip(0, len(share))
    dates = []
    for a, b in pairwise(edges):
        effort = share[a:b] * np.diff(t)[a:b]
        length = float(effort.sum())
        centre = np.clip(effort @ t[a:b] / length if length else t[a], t[a] + length / 2, t[b] - length / 2)
        dates += [float(centre - length / 2), float(centre + length / 2)]
    return dates


def _open_seasons(solution: Solution) -> tuple[tuple[float, float], ...]:
    """Without seasons and closures that have shrunk to nothing."""
    nothing = 1e-7 * (solution.end - solution.start)
    seasons: list[tuple[float, float]] = []
    for phase in solution.phases:
        if phase.name.startswith("open") and phase.end - phase.start > nothing:
            joins = bool(seasons) and phase.start - seasons[-1][1] <= nothing
            seasons.append((seasons.pop()[0] if joins else phase.start, phase.end))
    return tuple(seasons)
