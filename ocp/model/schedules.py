"""Recurring seasons and trains of pulses, stated through the ordinary phases and impulses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.model import checks
from ocp.model.statement import Expression, Named
from ocp.runtime import arguments

if TYPE_CHECKING:
    from ocp.model.problem import Phase, Problem

MAX_STEPS = 20_000  # phases and impulses in one problem
Dates: TypeAlias = Literal["yearly", "shared"] | Expression | Sequence[Expression] | None
_CHOICES = ("yearly", "shared")


class Seasons(NamedTuple):
    """The dates of each cycle, counted from its start, and the phases, to which more can be added."""

    opens: list[ca.SX]
    closes: list[ca.SX]
    open: list[Phase]
    closed: list[Phase]


class Pulses(NamedTuple):
    times: list[Expression]
    sizes: list[ca.SX]


def _horizon(problem: Problem, what: str, count: int) -> tuple[ca.SX, ca.SX]:
    arguments.whole(f"The number of {what}", count, 1, MAX_STEPS // 2)
    if problem._statement.horizon is None:
        raise ModelError(f"Call p.horizon before setting up {what}.")
    return problem._statement.horizon


def seasons(
    problem: Problem,
    count: int,
    opens: Dates,
    closes: Dates,
    period: Expression,
    when_open: Named | None,
    when_closed: Named | None,
) -> Seasons:
    start, _ = _horizon(problem, "seasons", count)
    cycle = problem._expression(period, "The period", checks.STATIC)
    result = Seasons(
        _dates(problem, "opens", opens, 0, count, cycle),
        _dates(problem, "closes", closes, cycle, count, cycle),
        [],
        [],
    )
    resting = dict.fromkeys(problem._statement.controls, 0) if when_closed is None else when_closed
    for year, (opening, closing) in enumerate(zip(result.opens, result.closes)):
        # Given dates that close before they open make a season that runs over the turn of the cycle.
        wraps = opening.is_constant() and closing.is_constant() and float(closing) < float(opening)
        stretches = (
            [(True, closing), (False, opening), (True, cycle)]
            if wraps
            else [(False, opening), (True, closing), (False, cycle)]
        )
        reached = ca.SX(0)
        for is_open, date in stretches:
            if not ca.is_equal(date, reached, 4):
                until = start + ((year + 1) * cycle if date is cycle else year * cycle + date)
                phase = problem.phase(f"{'open' if is_open else 'closed'} {year + 1}", until)
                (result.open if is_open else result.closed).append(phase.fix(when_open if is_open else resting))
            reached = date
    return result


def _dates(problem: Problem, name: str, given: Dates, default: Expression, count: int, period: ca.SX) -> list[ca.SX]:
    unit = problem._statement.time_unit
    if isinstance(given, str):
        if given not in _CHOICES:
            raise ModelError(unknown_name(f"choice for `{name}`", given, _CHOICES))
        if given == "shared":
            return [problem.variable(name, lower=0, upper=period, unit=unit)] * count
        return [problem.variable(f"{name}{year + 1}", lower=0, upper=period, unit=unit) for year in range(count)]
    dates = (
        list(given) if isinstance(given, list | tuple | np.ndarray) else [default if given is None else given] * count
    )
    if len(dates) != count:
        raise ModelError(f"`{name}` has {len(dates)} dates for {count} seasons.")
    checked = [problem._expression(date, f"A date in `{name}`", checks.STATIC) for date in dates]
    for date in checked:
        if date.is_constant() and period.is_constant() and not 0 <= float(date) <= float(period):
            raise ModelError(
                f"The date {float(date):g} in `{name}` must lie within the cycle, from 0 to {float(period):g}."
            )
    return checked


def pulses(
    problem: Problem,
    count: int,
    jump: Callable[[ca.SX], Named],
    payoff: Callable[[ca.SX], Expression] | None,
    period: Expression,
    first: Expression,
    lower: Expression,
    upper: Expression,
) -> Pulses:
    start, _ = _horizon(problem, "pulses", count)
    if not callable(jump) or not (payoff is None or callable(payoff)):
        raise ModelError(
            "`jump` and `payoff` are functions of a pulse's size, as in jump=lambda psi: {'x': (1 - psi) * x}."
        )
    if period is None and first is not None:
        raise ModelError("`first` is the time of the first pulse on a period, so it needs `period`.")
    result, taken = Pulses([], []), 0
    while f"psi{taken + 1}" in problem:  # a second train goes on counting
        taken += 1
    for i in range(1, count + 1):
        if period is None:
            time = problem.variable(f"tau{taken + i}", unit=problem._statement.time_unit)
        else:
            time = start + i * period if first is None else first + (i - 1) * period
        size = problem.variable(f"psi{taken + i}", lower=lower, upper=upper)
        problem.impulse(time, jump(size), payoff(size) if payoff else 0)
        result.times.append(time)
        result.sizes.append(size)
    return result
