"""What is fitted to what: the problem's equations over the data's span, driven by the applied controls."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

import casadi as ca
import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.fitting.records import Column, Records
from ocp.model.compiled import Observed, Point, chosen_controls, point_function
from ocp.model.periods import check_periods, without_delays
from ocp.model.problem import Problem, problem_of
from ocp.model.scenario import Scenario, bind
from ocp.runtime.arrays import Array, column

Errors = Literal["lognormal", "normal"]
Timing = Literal["start", "mean", "total"]

_NO_COLUMN = (
    ". It has none. A recorded catch can stand in for it only if the catch is linear in it; otherwise make the catch "
    "the control."
)
_FEWEST = 3  # values of a series: with fewer, its variance could fall to zero


class Series(NamedTuple):
    column: Column
    errors: Errors
    timing: Timing
    rows: Array  # that have a value


@dataclass(frozen=True, eq=False)
class Design:
    typed: Scenario
    scenario: Scenario  # in discrete time, with the delayed values as further states
    equations: ca.Function  # `Point`, with the applied values for controls → the rates, and each series' quantity
    times: Array  # of the rows, and then the end of the last one's period if it has one
    applied: Array  # [time, control]
    drivers: dict[str, Column]  # by control: its own column, or that of an output which determines it
    series: list[Series]
    stocks: Array  # for each state, whether a negative value is a crash


def design_of(
    problem: Problem,
    records: Records,
    parameters: Mapping[str, float] | None,
    errors: str | Mapping[str, str],
    observed: str | Mapping[str, str],
) -> Design:
    times = np.append(records.times, _next_time(records, bool(problem._statement.discrete)))
    typed = bind(_equations_alone(problem, times[0], times[-1]), parameters)
    check_periods(typed)
    scenario = without_delays(typed) if typed.model.discrete else typed
    flow = scenario.model.steps[0].flow
    rates, seen = flow.apply(point := flow.symbols()).rates, Observed(*flow.observe(*point))
    quantities = dict(
        zip(scenario.model.states + scenario.model.outputs, ca.vertsplit(ca.vertcat(point.x, seen.outputs)))
    )
    drivers, controls = _drivers(scenario, records, point, rates, quantities)
    columns = [own for own in records.columns if own not in drivers.values()]
    choices = _each(errors, columns, "errors", get_args(Errors)), _each(observed, columns, "observed", get_args(Timing))
    series = [_series(records, *own) for own in zip(columns, *choices)]  # type: ignore[arg-type]
    if not series:
        raise ModelError(f"{records.table.source} has no observation: no column is named as a state or an output.")
    results = ca.substitute([rates, column(quantities[own.name] for own in columns)], [point.u], [controls])
    if ca.depends_on(ca.vertcat(*results), point.v):
        raise ModelError("ocp.fit does not handle equations with variables or end values. Make those parameters.")
    applied, lasts = _applied(scenario, records, drivers, series)
    logged = ca.sum1(column(results[1][k] for k, own in enumerate(series) if own.errors == "lognormal"))
    stocks = np.array(ca.which_depends(ca.SX(logged), point.x, 1, False) or [False] * point.x.numel())
    stocks = (scenario.limits.state_lower >= 0) | (stocks & (scenario.limits.initial > 0))
    for i in np.flatnonzero(np.isnan(scenario.limits.initial))[:1].tolist():
        raise ModelError(
            f"The state {scenario.model.states[i]!r} needs an initial value, which holds at the data's first time. It "
            "may be a parameter to estimate."
        )
    equations = point_function("fitted", point, dict(zip(("rates", "quantities"), map(ca.densify, results))))
    count = len(records.times) + lasts
    return Design(typed, scenario, equations, times[:count], applied[:count], drivers, series, stocks)


def _next_time(records: Records, discrete: bool) -> float:
    """The last row's period is as long as the one before it."""
    times = records.times
    if len(times) < _FEWEST:
        raise ModelError(f"{records.table.source} has too few rows for a fit: only {len(times)}.")
    for t in times[np.abs(times - times.round()) > 1e-9][: int(discrete)].tolist():
        raise ModelError(f"In discrete time the rows' times are whole periods, but {records.table.source} has {t:g}.")
    return float(2 * times[-1] - times[-2])


def _equations_alone(problem: Problem, start: float, end: float) -> Problem:
    """The horizon, the objective and the constraints belong to the policy, not to the past."""
    statement = problem._statement
    if statement.timeline:
        raise ModelError(
            "ocp.fit does not handle phases or impulses. Fit the problem before they are added, or state a season as "
            "an expression of p.time."
        )
    alone = replace(
        statement,
        horizon=(ca.SX(start), ca.SX(end)),
        objective=None,
        states={name: replace(state, final=None) for name, state in statement.states.items()},
        path_relations=[
            relation for relation in statement.path_relations if relation.equality and statement.algebraics
        ],
        end_relations=[],
        dated=[],
    )
    return problem_of(alone)


def _drivers(
    scenario: Scenario, records: Records, point: Point, rates: ca.SX, quantities: Mapping[str, ca.SX]
) -> tuple[dict[str, Column], ca.SX]:
    """And the controls in terms of the applied values. A control without a column may follow from an output that has
    one, as effort does from the catch."""
    model, drivers, controls = scenario.model, dict[str, Column](), ca.SX(point.u)
    outputs = [own for own in records.columns if own.name in quantities]
    used = ca.vertcat(rates, *(quantities[own.name] for own in outputs))
    delayed = set(model.delays.sources - len(model.states)) if model.delays else set()
    for j, name in enumerate(chosen_controls(model)):
        u, own = point.u[j], [own for own in records.columns if own.name == name]
        if not own and not ca.depends_on(used, u) and j not in delayed:
            continue
        if not own and j not in delayed:
            others = column(point.u[k] for k in range(point.u.numel()) if k != j)
            own = [own for own in outputs if _determines(quantities[own.name], u, others)]
        drivers[name] = _only(records, own, name)
        if own[0].name != name:
            output = quantities[own[0].name]
            controls[j] = (u - ca.substitute(output, u, 0)) / ca.jacobian(output, u)
    return drivers, controls


def _only(records: Records, columns: list[Column], control: str) -> Column:
    if len(columns) != 1:
        found = " or ".join(repr(own.title) for own in columns)
        raise ModelError(
            f"{records.table.source} needs one column for the control {control!r}, with what was applied"
            + (f", but it could follow from {found}. Leave one of those out." if columns else _NO_COLUMN)
        )
    return columns[0]


def _determines(output: ca.SX, control: ca.SX, others: ca.SX) -> bool:
    return bool(ca.depends_on(output, control) and ca.is_linear(output, control) and not ca.depends_on(output, others))


def _each(
    given: str | Mapping[str, str], columns: Sequence[Column], option: str, choices: tuple[str, ...]
) -> list[str]:
    """One choice for all series, or some by the column's or the model's name."""
    named = dict(given) if isinstance(given, Mapping) else {own.title: given for own in columns}
    for name, choice in named.items():
        if name not in [text for own in columns for text in (own.title, own.name)]:
            raise ModelError(f"In `{option}`: " + unknown_name("observed series", name, [c.title for c in columns]))
        if choice not in choices:
            raise ModelError(f"`{option}` is {' or '.join(map(repr, choices))}, but got {choice!r}.")
    return [named.get(own.title, named.get(own.name, choices[0])) for own in columns]


def _series(records: Records, own: Column, errors: Errors, timing: Timing) -> Series:
    if len(rows := np.flatnonzero(~np.isnan(own.values))) < _FEWEST:
        raise ModelError(
            f"{records.table.source}: the column {own.title!r} has too few rows with a value: {len(rows)}, where a "
            f"series needs {_FEWEST} for its variance."
        )
    for k in np.flatnonzero(own.values <= 0)[: errors == "lognormal"].tolist():
        kind = "negative" if own.values[k] else "zero"
        raise ModelError(
            f"{records.place(own, k)}: the value at t = {records.times[k]:g} is {kind}, which lognormal errors rule "
            "out. Empty the cell if nothing was observed, or use errors='normal'."
        )
    return Series(own, errors, timing, rows)


def _applied(
    scenario: Scenario, records: Records, drivers: Mapping[str, Column], series: Sequence[Series]
) -> tuple[Array, bool]:
    """And whether the last row has a period. It may have observations alone."""
    names, last = chosen_controls(scenario.model), len(records.times) - 1
    averaged = any(own.timing != "start" and own.rows[-1] == last for own in series)
    given = [not math.isnan(own.values[last]) for own in drivers.values()]
    lasts, applied = averaged or any(given), np.zeros((last + 2, len(names)))
    for name, own in drivers.items():
        for k in np.flatnonzero(np.isnan(own.values[: last + lasts]))[:1].tolist():
            raise ModelError(
                f"{records.place(own, k)}: there is a gap in the applied {own.name!r} at t = {records.times[k]:g}. The "
                "model cannot be run without it. Write 0 if none was applied."
            )
        lower = scenario.limits.control_lower[names.index(name)]
        for k in np.flatnonzero(own.values < 0)[: bool(lower >= 0 and own.name == name)].tolist():
            raise ModelError(f"{records.place(own, k)}: {own.values[k]:g} is negative, which {name!r} cannot be.")
        applied[:, names.index(name)] = np.append(own.values, np.nan)
    return applied, lasts
