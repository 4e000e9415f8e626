"""Which columns of a table hold time, and the times that they give together."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ocp.errors import ModelError
from ocp.files import dates
from ocp.files.cells import bare
from ocp.files.table import Table
from ocp.runtime.arrays import Array


def time_columns(table: Table, others: Sequence[str]) -> list[int]:
    """One column of times, or a year with its parts, or none. `others` are names that stand for something else."""
    named = _named(table, others)
    if not named:
        return [0] if table.header[0] not in others and table.is_dated(0) else []
    kind, first = next(iter(named.items()))
    if kind == "time":
        return [first]
    distinct = {i: len(set(table.cells(i))) for i in named.values()}
    dated = [i for i in named.values() if table.is_dated(i)]
    if kind == "year" and (not dated or distinct[first] == len(table.rows)):
        return _with_parts(table, {kind: i for kind, i in named.items() if i == first or i not in dated})
    return [max(dated, key=distinct.__getitem__, default=first)]


def _named(table: Table, others: Sequence[str]) -> dict[str, int]:
    """The column of each kind of time that the table has."""
    present = {bare(title) for title in table.header}
    named: dict[str, int] = {}
    for kind, names in dates.NAMES.items():
        for name in (name for name in names if name in present and name not in others):
            if (i := table.position(name, others)) is not None:
                named.setdefault(kind, i)
    return named


def _with_parts(table: Table, named: dict[str, int]) -> list[int]:
    year = named["year"]
    if not all(cell.isdecimal() for cell in table.cells(year)):  # 2020.25 has its part already
        return [year]
    if "month" in named:
        return [named[kind] for kind in ("year", "month", "day") if kind in named]
    if "quarter" in named:
        return [year, named["quarter"]]
    for i in (i for i in named.values() if i != year and len(set(table.cells(year))) < len(table.rows)):
        if len(set(zip(table.cells(year), table.cells(i)))) == len(table.rows):
            raise ModelError(
                f"{table.source}: the years repeat, and it is not clear when in the year each {table.header[i]!r} "
                "starts. Give the times in one column, as decimal years or as dates."
            )
    return [year]


def times(table: Table, columns: Sequence[int]) -> Array:
    """The times in the columns that `time_columns` found."""
    values = table.series(columns[0])
    if len(columns) == 1:
        return values
    return np.array([_within(table, row, cells, int(year), columns) for year, (row, cells) in zip(values, table.rows)])


def _within(table: Table, row: int, cells: list[str], year: int, columns: Sequence[int]) -> float:
    part = cells[columns[1]]
    if dates.time_kind(table.header[columns[1]]) == "quarter":
        if (quarter := part.upper().removeprefix("Q")) not in ("1", "2", "3", "4"):
            raise ModelError(f"{table.place(row, columns[1])}: {part!r} is not a quarter from 1 to 4.")
        return year + (int(quarter) - 1) / 4
    if (month := dates.month_number(part)) is None:
        raise ModelError(f"{table.place(row, columns[1])}: {part!r} is not a month from 1 to 12, nor the name of one.")
    if len(columns) == 2:
        return year + (month - 1) / 12
    try:
        return dates.decimal_year(year, month, int(cells[columns[2]]))
    except (ValueError, OverflowError):
        raise ModelError(
            f"{table.place(row, columns[2])}: there is no day {cells[columns[2]]!r} in month {month} of {year}."
        ) from None
