"""The order of a statement's phases and impulses, with a place among them for each date of `p.at`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.model import checks
from ocp.model.statement import Dated, Pulse, Relation, Statement, Stretch
from ocp.runtime.arrays import call, column


@dataclass(frozen=True, eq=False)
class Instant:
    """A phase of no length, in which only these relations hold."""

    relations: list[Relation]


def same(a: ca.SX, b: ca.SX) -> bool:
    return bool(ca.is_equal(a, b, 8))


def span(statement: Statement) -> tuple[ca.SX, ca.SX]:
    return statement.horizon or (ca.SX(0), ca.SX(math.nan))  # equilibria need no horizon


def entries(statement: Statement) -> Iterator[tuple[Stretch | Pulse, ca.SX]]:
    """Each phase and impulse with the time at which it ends. The problem's own equations fill the gaps."""
    (now, end), flowed, entry = span(statement), False, None
    for entry in statement.timeline:
        if isinstance(entry, Stretch):
            now, flowed = end if entry.until is None else entry.until, True
        elif entry.at is not None and not same(entry.at, now):
            now, flowed = entry.at, True
            yield Stretch("", now), now
        if isinstance(entry, Pulse) and entry.relations:  # they hold during a phase of no length
            yield Stretch("", now, rates=dict.fromkeys(statement.states, ca.SX(0)), relations=entry.relations), now
        yield entry, now
    # Path constraints must also hold after a last impulse, so a phase of no length follows it.
    if not flowed or not same(now, end) or (isinstance(entry, Pulse) and statement.path_relations):
        yield Stretch("", end), end


def places(statement: Statement, parameters: Mapping[str, float]) -> tuple[tuple[int, int], ...]:
    """For each value at a date: how many entries lie wholly before it, and its date's rank among the dates."""
    if not statement.dated or statement.horizon is None:
        return ()
    times = column([span(statement)[0], *(time for _, time in entries(statement))])
    v, p = (column(q.symbol for q in group.values()) for group in (statement.variables, statement.parameters))
    limits = [
        column(_known(getattr(q, side), p, otherwise) for q in statement.variables.values())
        for side, otherwise in (("lower", -math.inf), ("upper", math.inf))
    ]
    # Times that rise with their variables, as those of seasons and pulses do, range between their values at the bounds.
    results = [*(ca.substitute(times, v, bound) for bound in limits), column(q.time for q in statement.dated)]
    *ends, dates = call(ca.Function("places", [p], results), list(parameters.values()))
    earliest = np.fmax.accumulate(np.nan_to_num(np.minimum(*ends), nan=-math.inf, posinf=math.inf))
    latest = np.fmin.accumulate(np.nan_to_num(np.maximum(*ends), nan=math.inf, posinf=math.inf)[::-1])[::-1]
    found = []
    for q, date in zip(statement.dated, dates.tolist()):
        if not (earliest[0] <= date <= latest[-1] and math.isfinite(date)):
            raise ModelError(
                f"The date of {q.symbol.name()}, {date:g}, lies outside the horizon, which runs from {earliest[0]:g} "
                f"to {latest[-1]:g}."
            )
        passed = max(int((latest <= date).sum()) - 1, 0)
        passed -= bool(passed == len(latest) - 1 and earliest[-1] < date)
        if passed < len(latest) - 2 and earliest[passed + 1] < date:
            raise ModelError(
                f"The time {checks.brief(times[passed + 1])} may come before or after the date of {q.symbol.name()}. "
                f"Bound it so that it stays on one side of {date:g}."
            )
        found.append((passed, int((np.unique(dates) < date).sum())))
    return tuple(found)


def _known(bound: ca.SX | None, parameters: ca.SX, otherwise: float) -> ca.SX | float:
    given = bound is not None and all(ca.depends_on(parameters, symbol) for symbol in ca.symvar(bound))
    return bound if given else otherwise


class Dates(NamedTuple):
    by_date: list[tuple[int, ca.SX, list[Relation]]]  # for `with_dates`
    at_ends: list[Relation]  # the end constraints that are left
    defining: list[Relation]
    final: list[Dated]  # those at the horizon's end, which are end values


def dated_relations(statement: Statement, kinds: checks.Kinds, placed: tuple[tuple[int, int], ...]) -> Dates:
    """A constraint that concerns one date alone holds then, as a path constraint. For any other use, a value at a date
    becomes a variable, which an equality defines at that date."""
    if statement.dated and not placed:
        raise ModelError("p.at needs a horizon. Add p.horizon(end).")
    last = sum(1 for _ in entries(statement)) if placed else 0
    known = {q.symbol.element_hash(): (q, place) for q, place in zip(statement.dated, placed) if place[0] < last}
    final = [q for q in statement.dated if q.symbol.element_hash() not in known]
    by_place: dict[tuple[int, int], tuple[ca.SX, list[Relation]]] = {}
    at_ends, defining = [], []

    def dates_in(value: ca.SX) -> list[tuple[Dated, tuple[int, int]]]:
        return [known[key] for symbol in ca.symvar(value) if (key := symbol.element_hash()) in known]

    for relation in statement.end_relations:
        own = dates_in(relation.excess)
        if len({place for _, place in own}) == 1 and not _needs_the_end(relation.excess, final, kinds):
            (excess,) = ca.substitute([relation.excess], [q.symbol for q, _ in own], [q.expression for q, _ in own])
            by_place.setdefault(own[0][1], (own[0][0].time, []))[1].append(replace(relation, excess=excess))
        else:
            at_ends.append(relation)
    terminal = statement.objective.terminal if statement.objective else 0
    for q, place in dates_in(column([terminal, *(relation.excess for relation in at_ends)])):
        defining.append(Relation(q.symbol - q.expression, True, f"the definition of {q.symbol.name()}"))
        by_place.setdefault(place, (q.time, []))[1].append(defining[-1])
    return Dates([(place[0], *by_place[place]) for place in sorted(by_place)], at_ends, defining, final)


def _needs_the_end(value: ca.SX, final: list[Dated], kinds: checks.Kinds) -> bool:
    return bool(
        ca.depends_on(value, column(q.symbol for q in final)) or checks.kinds_in(value, kinds) & checks.END_VALUES
    )


def with_dates(
    statement: Statement, dated: list[tuple[int, ca.SX, list[Relation]]]
) -> Iterator[tuple[Stretch | Pulse | Instant, ca.SX, bool | None]]:
    """The entries, each with its end and whether it resumes a phase. `dated` holds, in order, each date's place, its
    time, and what must hold then. In discrete time that holds throughout the date's period."""
    now, waiting = span(statement)[0], list(dated)
    for position, (entry, end) in enumerate(entries(statement)):
        resumed = None
        while waiting and waiting[0][0] == position:
            _, date, relations = waiting.pop(0)
            if not same(date, now):
                yield entry if isinstance(entry, Stretch) else Instant([]), date, resumed
                resumed = True
            if statement.discrete and isinstance(entry, Stretch):
                yield replace(entry, relations=entry.relations + relations), (now := date + 1), resumed
                resumed = True
            else:
                yield Instant(relations), (now := date), None
        yield entry, (now := end), resumed
