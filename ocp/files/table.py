"""A table's cells, and their meaning as numbers."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.files import dates
from ocp.files.cells import Stored, bare, folded, is_gap, is_missing, is_number, read_number
from ocp.runtime.arrays import Array

Row: TypeAlias = tuple[int, list[str]]  # its number in the file, and its cells

# A cell takes some 70 bytes and a row 200, so that a table at these limits stays near 1 GB.
MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 2_000_000, 20_000, 10_000_000
INDEX = "index"  # the name of a DataFrame's index that has none
_VOTES = 50  # cells of a column that are enough to tell its decimal mark
_PLAIN = re.compile(r"[0-9eE+\-.]*")


def check_size(source: str, rows: int, columns: int, cells: int) -> None:
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (cells, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise ModelError(f"{source} has more than {limit:,} {what}, which is the limit for a table.")


@dataclass(frozen=True, eq=False)
class Table(Mapping[str, Array]):
    """Columns of numbers by name. A name may differ from the header in letter case, or leave out a unit in brackets.

    A column is read when it is asked for, so a column of remarks does no harm. Dates become decimal years, and NA
    becomes NaN. An empty cell is an error, except to `with_gaps`.
    """

    source: str
    header: tuple[str, ...]
    rows: tuple[Row, ...]
    delimiter: str  # empty for a workbook or a DataFrame
    decimal: str | None
    expected: tuple[str, ...] = ()  # names of columns that are known to hold numbers
    units: tuple[str, ...] = ()  # the row of units below the header, if there is one
    passed_over: tuple[int, ...] = ()  # the numbers of the rows that are neither header nor data
    # Where the file has years as columns: the table before it was turned, and the row and labels of each column here.
    as_written: Table | None = None
    origins: tuple[Row, ...] = ()

    def __iter__(self) -> Iterator[str]:
        return (name for name in self.header if name)

    def __len__(self) -> int:
        return sum(map(bool, self.header))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self._holder(name).position(name) is not None

    def __getitem__(self, name: str) -> Array:
        table = self._holder(name)
        return table.series(table.require(name), is_missing)

    def __repr__(self) -> str:
        return f"<Table {self.source!r}: {len(self.rows)} rows of {', '.join(self)}>"

    def with_gaps(self, name: str) -> Array:
        """A column with NaN for each cell that has no value, the empty ones too."""
        table = self._holder(name)
        return table.series(table.require(name), is_gap)

    def _holder(self, name: str) -> Table:
        written = self.as_written
        if written is not None and self.position(name) is None and written.position(name) is not None:
            return written
        return self

    def position(self, name: str, others: Sequence[str] = ()) -> int | None:
        """Where a column is. One that is headed exactly by one of `others` is theirs, whatever it resembles."""
        for form, titles in self._titles:
            found = [i for i in titles.get(form(name), ()) if self.header[i] == name or self.header[i] not in others]
            if len(found) > 1 and self.origins:
                first, second = (f"{self.origins[i][0]} ({self.header[i]!r})" for i in found[:2])
                raise ModelError(f"{self.source}: rows {first} and {second} could both be {name!r}.")
            if len(found) > 1:
                raise ModelError(
                    f"{self.source}: columns {found[0] + 1} and {found[1] + 1} could both be {name!r}. Rename one."
                )
            if found:
                return found[0]
        return None

    @cached_property
    def _titles(self) -> list[tuple[Callable[[str], str], dict[str, list[int]]]]:
        """The columns by each form of their names, the strictest first."""
        whole, labels = [[title] for title in self.header], [cells for _, cells in self.origins]
        lookups: list[tuple[Callable[[str], str], dict[str, list[int]]]] = []
        for form, names in ((str, whole), (folded, whole), (bare, whole), (str, labels), (bare, labels)):
            titles: dict[str, list[int]] = {}
            for i, aliases in enumerate(names):
                for title in {form(alias) for alias in aliases if alias}:
                    titles.setdefault(title, []).append(i)
            lookups.append((form, titles))
        return lookups

    def require(self, name: str, others: Sequence[str] = ()) -> int:
        if (position := self.position(name, others)) is None:
            raise ModelError(f"{self.source}: " + unknown_name("column", name, self))
        return position

    def place(self, row: int, position: int) -> str:
        row, column = (self.origins[position][0], row) if self.origins else (row, position + 1)
        return f"{self.source}, row {row}, column {column} ({self.header[position]!r})"

    def cells(self, position: int) -> list[str]:
        return [cells[position] for _, cells in self.rows]

    def is_dated(self, position: int) -> bool:
        first = next((cells[position] for _, cells in self.rows if not is_gap(cells[position])), "")
        return bool(dates.readings(first))

    def series(self, position: int, gap: Callable[[str], bool] | None = None) -> Array:
        """A column of numbers or of dates, with NaN in the cells that `gap` allows to have no value."""
        if not self.is_dated(position):
            return self.column(position, gap)
        options = dates.settled(self.cells(position), self.header[position])
        return np.array(
            [
                math.nan if gap and gap(cells[position]) else self._date(row, cells[position], position, found)
                for (row, cells), found in zip(self.rows, options)
            ]
        )

    def _date(self, row: int, cell: str, position: int, found: dict[str, float]) -> float:
        if len(values := set(found.values())) == 1:
            return values.pop()
        if "season" in found:
            fault = f"{cell!r} could be a season or a month. Head the column 'season' or 'month'."
        elif found:
            fault = f"{cell!r} could have the day or the month first. Write the dates as year-month-day: 2024-02-01."
        else:
            fault = _no_value(cell) or f"{cell[:40]!r} is not a date, as the first of its column is."
        raise ModelError(f"{self.place(row, position)}: {fault}")

    def column(self, position: int, gap: Callable[[str], bool] | None = None) -> Array:
        """A column of numbers. A date is none: it is what a spreadsheet makes of a mistyped number."""
        column = self.cells(position)
        if _PLAIN.fullmatch("".join(column)) and self.mark(position) == ".":
            with suppress(ValueError):  # the slow way says where
                return np.array(list(map(float, column)))
        return np.array(
            [
                math.nan if gap and gap(cells[position]) else self.number(row, cells, position)
                for row, cells in self.rows
            ]
        )

    def number(self, row: int, cells: list[str], position: int) -> float:
        cell, mark = cells[position], self.mark(position)
        value = read_number(cell, mark or ".")
        if mark is None:
            other = read_number(cell, ",")
            if value is not None and other is not None and value != other:
                raise ModelError(
                    f"{self.place(row, position)}: {cell!r} could be {value:g} or {other:g}. Say which mark is the "
                    "decimal one (decimal='.' or ',' in ocp.read_table; --decimal on the command line)."
                )
        if value is None:
            raise ModelError(f"{self.place(row, position)}: {_no_value(cell) or _no_number(cell, mark)}")
        return value

    def mark(self, position: int) -> str | None:
        """A column's decimal mark. None if nothing tells it, so that 1,250 cannot be read."""
        return self.decimal or self._shown_marks[position] or self._common_mark

    @cached_property
    def _shown_marks(self) -> list[str | None]:
        return [_shown_mark(self.cells(i)) for i in range(len(self.header))]

    @cached_property
    def _common_mark(self) -> str | None:
        """The mark of the columns that do not show their own.

        A version 1.2 or zones "3,4" only look like numbers. So a lone column speaks for the others only if it is known
        to hold numbers, or if its mark is the one that goes with the delimiter.
        """
        usual, known = "." if self.delimiter == "," else ",", set(map(bare, self.expected))
        shown = [(mark, title) for mark, title in zip(self._shown_marks, self.header) if mark]
        counts = Counter(mark for mark, _ in shown)
        sure = {mark for mark, title in shown if bare(title) in known or dates.time_kind(title) in ("time", "year")}
        trusted = sure or {mark for mark, count in counts.items() if mark == usual or count > 1}
        if trusted:
            return trusted.pop() if len(trusted) == 1 else None
        # Only semicolons, a workbook's text or commas in numbers give reason to doubt a point.
        commas = any("," in cell and is_number(cell) for _, cells in self.rows for cell in cells)
        return None if commas or self.delimiter in (";", "") else "."


def _shown_mark(column: list[str]) -> str | None:
    """The decimal mark that most of the cells need. None if all of them could be read either way."""
    votes: list[str] = []
    for cell in column:
        if ("," in cell or "." in cell) and not isinstance(cell, Stored):
            marks = [mark for mark in ".," if read_number(cell, mark) is not None]
            votes += marks if len(marks) == 1 else ()
            if len(votes) > _VOTES:
                break
    return Counter(votes).most_common(1)[0][0] if votes else None


def _no_value(cell: str) -> str:
    if not is_gap(cell):
        return ""
    return f"the value is missing ({cell})." if cell else "the cell is empty."


def _no_number(cell: str, mark: str | None) -> str:
    if is_number(cell):
        return f"{cell[:40]!r} is not a number with {mark!r} as the decimal mark, which the rest of the file uses."
    if cell.startswith("="):
        return f"the formula {cell[:40]!r} has no saved value. Open the file in a spreadsheet and save it."
    if dates.readings(cell):
        return f"{cell!r} is a date, where a number is needed."
    if re.fullmatch(r"\d\d?([-/.])\w+\1\d+|[^\W\d]{3}-\d\d|\d{4}[-/][\d/-]+", cell):
        return f"{cell[:40]!r} is not a number, nor a date that can be read. Write dates as 2024-02-01 or 2024-02."
    return f"{cell[:40]!r} is not a number."


def check_not_per_cent(table: Table, position: int) -> None:
    """Under 'delta (%)', a 5 is 0.05 to most problems and 5 to some."""
    heading = " ".join((table.header[position], *table.units[position : position + 1]))
    if re.search(r"%|\bper ?cent|\bpct\b", heading, re.IGNORECASE):
        for row, cells in table.rows:
            cell = cells[position]
            if is_number(cell) and not cell.endswith("%") and (value := table.number(row, cells, position)):
                raise ModelError(
                    f"{table.place(row, position)}: the column is in per cent, so {cell} could be {value / 100:g} or "
                    f"{value:g}. Write {cell}% for {value / 100:g}, or take the unit out of the heading for {value:g}."
                )


def account(table: Table, meaning: str, used: Sequence[int]) -> str:
    """One line on how a table was read: what its columns mean, their decimal mark, and what was left out."""
    parts = [meaning, *["the times run across the columns"] * bool(table.origins)]
    if table.delimiter or any(cell and not isinstance(cell, Stored) for i in used for cell in table.cells(i)):
        marks = sorted({mark for i in used if (mark := table.mark(i))})
        parts.append(f"decimal mark {' and '.join(map(repr, marks))}" if marks else "no decimal mark")
    rows = table.passed_over
    listed = ", ".join(map(str, rows[:8])) + (f" and {len(rows) - 8:,} more" if len(rows) > 8 else "")
    parts.append(f"passed over row{'s' * (len(rows) > 1)} {listed}" if rows else "no rows passed over")
    return f"{table.source}: {'; '.join(parts)}."
