"""The data of a fit: the rows' times, what was applied, and what was observed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.files import dates, timing
from ocp.files.cells import is_gap, is_number
from ocp.files.frames import mapping_cells
from ocp.files.reading import read_table
from ocp.files.table import INDEX, Table, account, check_not_per_cent
from ocp.model.statement import Statement
from ocp.runtime.arrays import Array
from ocp.simulation.tabulated import TIME_NAMES, time_meaning


@dataclass(frozen=True, eq=False)
class Column:
    title: str
    name: str  # of the state, control or output
    values: Array  # NaN in a gap
    position: int


@dataclass(frozen=True, eq=False)
class Records:
    table: Table
    times: Array
    columns: list[Column]
    reading: str  # one line on how the table was read

    def place(self, column: Column, row: int) -> str:
        return self.table.place(self.table.rows[row][0], column.position)


def model_names(statement: Statement) -> tuple[str, ...]:
    return (*statement.states, *statement.controls, *statement.outputs, *statement.algebraics)


def table_of(data: Any, statement: Statement, renamed: Mapping[str, str | None], **options: str | None) -> Table:
    expected = (*TIME_NAMES, *model_names(statement), *renamed)
    if isinstance(data, Mapping) and not isinstance(data, Table):
        return Table("The data", *mapping_cells(data), "", None, expected)
    return replace(read_table(data, expected=expected, **options), expected=expected)


def read_records(data: Any, statement: Statement, renamed: Mapping[str, str | None]) -> Records:
    """`renamed` gives the model's name for a column: "t" for the time, or None to leave it out."""
    table, names = table_of(data, statement, renamed), model_names(statement)
    meant = {table.require(str(title)): name for title, name in renamed.items()}
    for name in set(meant.values()) - {*names, "t", None}:
        raise ModelError("In `columns`: " + unknown_name("state, control or output", name, names))
    clock = [i for i, name in meant.items() if name == "t"] or _clock(table, names, meant)
    for name in names:
        if (position := table.position(name, names)) is not None and position not in clock:
            meant.setdefault(position, name)
    _refuse_strays(table, names, {*meant, *clock})
    order = np.argsort(times := _times(table, clock), kind="stable")
    table = replace(table, rows=tuple(table.rows[k] for k in order))
    used = {i: name for i, name in sorted(meant.items()) if name not in (None, "t")}
    columns = [_column(table, i, str(name), statement) for i, name in used.items()]
    meaning = "; ".join(
        [
            time_meaning(statement.time_unit, table, clock),
            *(f"{c.title!r} is {c.name}" for c in columns if c.title != c.name),
        ]
    )
    return Records(table, times[order], columns, account(table, meaning, [*clock, *used]))


def _clock(table: Table, names: tuple[str, ...], meant: Mapping[int, str | None]) -> list[int]:
    if found := timing.time_columns(table, [*names, *(table.header[i] for i in meant)]):
        return found
    if table.header[0] == INDEX:
        return [0]
    raise ModelError(
        f"{table.source} has no column of times. Head it 't' or 'year'; the columns found are: {', '.join(table)}."
    )


def _refuse_strays(table: Table, names: tuple[str, ...], known: set[int]) -> None:
    """A column of numbers that is passed over is most likely a misspelt series. R and pandas number the rows."""
    for i, title in enumerate(table.header):
        counts = i == 0 and title in ("", INDEX)
        if i not in known and not counts and not dates.time_kind(title) and any(map(is_number, table.cells(i))):
            raise ModelError(
                f"{table.source}: the column {title!r} matches nothing. "
                f"{unknown_name('state, control or output', title, names)} Say what it is with "
                f"columns={{{title!r}: name}} (--column), or leave it out with None (-) as the name."
            )


def _times(table: Table, clock: list[int]) -> Array:
    times = timing.times(table, clock)
    for k in np.flatnonzero(~np.isfinite(times))[:1].tolist():
        raise ModelError(f"{table.place(table.rows[k][0], clock[0])}: the time is missing or infinite.")
    order = np.argsort(times, kind="stable")
    for k in order[1:][np.diff(times[order]) == 0][:1].tolist():
        raise ModelError(
            f"{table.place(table.rows[k][0], clock[0])}: the time {times[k]:g} comes twice. Give each time one row, "
            "and each series a column of its own."
        )
    return times


def _column(table: Table, position: int, name: str, statement: Statement) -> Column:
    quantity = {**statement.states, **statement.controls, **statement.outputs, **statement.algebraics}[name]
    if "%" not in quantity.unit:  # type: ignore[attr-defined]
        check_not_per_cent(table, position)
    values = table.column(position, is_gap)
    for k in np.flatnonzero(np.isinf(values))[:1].tolist():
        raise ModelError(f"{table.place(table.rows[k][0], position)}: the value is infinite.")
    return Column(table.header[position], name, values, position)
