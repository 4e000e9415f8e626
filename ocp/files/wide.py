"""Tables with years as columns, turned so that each row becomes a series."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from ocp.files import dates
from ocp.files.cells import is_number, read_number
from ocp.files.table import Table

# Also as R, FAOSTAT, FishStatJ and the World Bank write a year in a header.
_YEAR = re.compile(r"[XY\[]?((?:1[6-9]|2[01])\d\d)(?:\.0|\]| \[YR\d{4}\])?")


def time_columns(header: Sequence[str]) -> dict[int, str]:
    """The times that head columns, the earliest first. Empty unless they are in order, after a column of labels."""
    if len(header) < 3 or is_number(header[0]) or dates.readings(header[0]):
        return {}
    named = dates.time_kind(header[0]) is not None  # then any numbers are times
    times, values = {}, []
    for i, (title, found) in enumerate(zip(header, dates.settled(header, header[0]))):
        text = year[1] if (year := _YEAR.fullmatch(title)) else title
        number = read_number(text, ".") if year or named else None
        if number is not None or found:
            times[i] = text
            values.append(min(found.values()) if number is None else number)
        elif is_number(title):
            return {}
    rising = {a < b for a, b in pairwise(values)}
    if len(rising) != 1 or len(set(values)) < len(values) or 0 in times:
        return {}
    return times if rising == {True} else dict(reversed(times.items()))


def turned(table: Table) -> Table:
    """The table with a column for each of its rows if its header holds times, and otherwise as it is."""
    header, times = table.header, time_columns(table.header)
    if not times or any(header[i] in table.expected for i in times):
        return table
    labels, first = range(min(times)), table.rows[0][1]
    if any(dates.time_kind(header[i]) and (is_number(first[i]) or table.is_dated(i)) for i in labels):
        return table  # time runs down the rows, as in a table of catch at age
    origins = [(row, [cells[i] for i in labels if cells[i]]) for row, cells in table.rows]
    time = header[0] if dates.time_kind(header[0]) else "year"
    names = (time, *(" ".join(words) or f"row {row}" for row, words in origins))
    rows = tuple((i + 1, [text, *table.cells(i)]) for i, text in times.items())
    top = table.rows[0][0] - 1
    while top in table.passed_over:
        top -= 1
    return replace(table, header=names, rows=rows, units=(), as_written=table, origins=((top, []), *origins))
