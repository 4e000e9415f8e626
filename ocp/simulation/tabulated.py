"""Policies from tables: controls against time, controls against one stock, or the values of variables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ocp.errors import ModelError
from ocp.files import dates, timing
from ocp.files.cells import is_missing
from ocp.files.table import INDEX, Table, account, check_not_per_cent
from ocp.model.compiled import Model
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array
from ocp.simulation.controllers import needed_controls
from ocp.solution.curve import Curve, Cycle, through_points
from ocp.solution.sampling import PERIOD_COLUMN

TIME_NAMES = tuple(name for names in dates.NAMES.values() for name in names)
_UNITS = ("year", "quarter", "month", "week", "day")


@dataclass(frozen=True, eq=False)
class Tabulated:
    controls: Mapping[str, Curve] = field(default_factory=dict)
    stock: str | None = None  # the state of which the controls are functions; None for time
    variables: Mapping[str, float] = field(default_factory=dict)
    initial: Mapping[str, float] = field(default_factory=dict)
    reading: str = ""  # one line on how the table was read


def names_in(scenario: Scenario) -> tuple[str, ...]:
    return (*TIME_NAMES, "name", "value", *_own_names(scenario.model))


def _own_names(model: Model) -> tuple[str, ...]:
    return (*model.states, *model.controls, *model.variables, *model.outputs)


def from_table(scenario: Scenario, table: Table, steps: bool) -> Tabulated:
    model, needed, names = scenario.model, needed_controls(scenario), _own_names(scenario.model)
    table = replace(table, expected=(*table.expected, *names))
    if not needed and all(table.position(title, names) is not None for title in ("name", "value")):
        return _by_name(table)
    clock, stock = _argument(model, table, bool(needed))
    free = [name for name, value in zip(model.states, scenario.limits.initial) if clock and math.isnan(value)]
    variables, initial = _first_row(model, table, model.variables), _first_row(model, table, tuple(free))
    if not needed:
        used = [table.require(name, names) for name in (*variables, *initial)]
        reading = account(table, f"variables by name, from the first row: {', '.join(variables) or 'none'}", used)
        return Tabulated(variables=variables, initial=initial, reading=reading)
    along = clock or [table.require(str(stock), names)]
    columns = {name: _column(model, table, name) for name in needed}
    meaning = (
        time_meaning(model.units.get("t", ""), table, clock) if clock else f"a feedback rule in the stock {stock!r}"
    )
    meaning += f"; {', '.join(repr(table.header[i]) for i in columns.values())} in {'steps' if steps else 'lines'}"
    curves = _curves(scenario, table, along, columns, stock, steps)
    if clock and (position := table.position(PERIOD_COLUMN, names)) is not None:
        curves = {name: _repeating(table, position, curve) for name, curve in curves.items()}
        meaning, along = f"{meaning}; its end is repeated, by {PERIOD_COLUMN!r}", [*along, position]
    return Tabulated(curves, stock, variables, initial, account(table, meaning, [*along, *columns.values()]))


def _by_name(table: Table) -> Tabulated:
    label, value = table.require("name"), table.require("value")
    variables: dict[str, float] = {}
    for row, cells in table.rows:
        if cells[value] and not is_missing(cells[value]):
            number = table.number(row, cells, value)
            if variables.setdefault(cells[label], number) != number:
                raise ModelError(f"{table.place(row, label)}: {cells[label]!r} already has another value.")
    return Tabulated(variables=variables, reading=account(table, "variables by name, in 'name' and 'value'", [value]))


def _argument(model: Model, table: Table, needed: bool) -> tuple[list[int], str | None]:
    """The columns of time, or else the stock of which the controls are functions."""
    names = _own_names(model)
    # An output that is called "year" only repeats the time, but one that is called "season" need not.
    others = [name for name in names if name not in model.outputs or dates.time_kind(name) not in ("time", "year")]
    if clock := timing.time_columns(table, others):
        return clock, None
    stock = next((name for name in model.states if table.position(name, names) is not None), None)
    return _unnamed_time(table, stock) if needed else [], stock


def _unnamed_time(table: Table, stock: str | None) -> list[int]:
    """A DataFrame's index may be time, or what is left of the row numbers after a selection."""
    indexed = table.header[0] == INDEX and not table.delimiter
    if indexed and stock is not None:
        raise ModelError(
            f"{table.source} has a column {stock!r} and an index without a name. If the index is time, name it: "
            "rename_axis('t'). For a feedback rule, drop it: reset_index(drop=True)."
        )
    if not indexed and stock is None:
        raise ModelError(
            f"{table.source} has no column of times. Head it 't'; the columns found are: {', '.join(table)}."
        )
    return [0] if indexed else []


def _column(model: Model, table: Table, name: str) -> int:
    position, unit = table.require(name, _own_names(model)), model.units.get(name, "")
    if "%" not in unit and "percent" not in unit.lower().replace(" ", ""):
        check_not_per_cent(table, position)
    return position


def _first_row(model: Model, table: Table, names: tuple[str, ...]) -> dict[str, float]:
    found = [name for name in names if table.position(name, _own_names(model)) is not None]
    return {name: table.number(*table.rows[0], _column(model, table, name)) for name in found}


def time_meaning(own: str, table: Table, clock: list[int]) -> str:
    """Says what the times are, having checked that their unit is not plainly another than the problem's `own`."""
    titles = " with ".join(repr(table.header[i]) for i in clock)
    dated = len(clock) > 1 or table.is_dated(clock[0])
    unit = "year" if dated else dates.time_kind(table.header[clock[0]])
    counted = unit in _UNITS[1:]  # a column 'year' has always stood for time in any unit
    if (dated or counted) and dates.time_kind(own) in _UNITS and dates.time_kind(own) != unit:
        raise ModelError(
            f"{table.source}: {titles} gives time in {unit}s, but the problem's unit of time is {own!r}. Give the "
            f"times in that unit, in a column 't'{'' if dated else ', or as dates'}."
        )
    remark = ", as decimal years" if dated else ", taken in the problem's unit of time" if counted else ""
    return f"time is {titles if table.header[clock[0]] else 'the first column'}{remark}"


def _curves(
    scenario: Scenario, table: Table, along: list[int], positions: dict[str, int], stock: str | None, steps: bool
) -> dict[str, Curve]:
    columns = {name: _finite(table, i, table.column(i)) for name, i in positions.items()}
    i = along[0]
    at = _finite(table, i, table.column(i) if stock else timing.times(table, along))
    for k in np.flatnonzero(np.diff(at) < 0):
        earlier, later = (" ".join(cells[j] for j in along) for _, cells in table.rows[k : k + 2])
        raise ModelError(
            f"{table.place(table.rows[k + 1][0], i)}: {later} comes after {earlier}, but the rows must be in rising "
            "order."
        )
    others = [name for name in scenario.model.states if name != stock and table.position(name, [name]) is not None]
    if others and np.unique(at, return_counts=True)[1].min() > 2:
        raise ModelError(
            f"{table.source} has several rows for each value of {table.header[i]!r}, so it looks like a rule that "
            f"depends on {others[0]!r} too. Such a rule is run from its .json file."
        )
    # A last step lasts, and so does the end of a table for an infinite horizon.
    if not stock and (steps or scenario.endless or at[0] == at[-1]):
        at, columns = np.append(at, np.inf), {name: np.append(u, u[-1]) for name, u in columns.items()}
    if at[0] == at[-1]:
        raise ModelError(f"{table.source} needs at least two different values of {stock!r}.")
    return {name: through_points(at, u, stock or "t", steps) for name, u in columns.items()}


def _repeating(table: Table, position: int, curve: Curve) -> Curve:
    breaks, period = curve.breaks[np.isfinite(curve.breaks)], table.number(*table.rows[0], position)
    if not 0 < period <= np.ptp(breaks):
        raise ModelError(
            f"{table.place(table.rows[0][0], position)}: the period must be positive, and no longer than the table."
        )
    cycle = Cycle(float(breaks[-1] - period), period)
    return replace(curve, breaks=breaks, coefficients=curve.coefficients[: len(breaks) - 1], cycle=cycle)


def _finite(table: Table, position: int, values: Array) -> Array:
    for k in np.flatnonzero(np.isinf(values)):
        raise ModelError(f"{table.place(table.rows[k][0], position)}: the value is infinite.")
    return values
