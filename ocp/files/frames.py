"""From a pandas DataFrame, or a mapping, to cells."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from datetime import date
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from ocp.errors import ModelError
from ocp.files.cells import Stored
from ocp.files.dates import time_kind
from ocp.files.table import INDEX, Row, check_size

SOURCE = "The DataFrame"


def is_frame(value: object) -> bool:
    pandas = sys.modules.get("pandas")  # whoever has a DataFrame has imported it
    return pandas is not None and isinstance(value, pandas.DataFrame)


def as_cell(value: Any) -> str:
    """A Python value as the text that a file would hold."""
    if isinstance(value, float):
        return Stored(repr(float(value)).removesuffix(".0"))
    if isinstance(value, Integral | np.bool_):
        return Stored(int(value))
    if isinstance(value, Real | Decimal):
        return as_cell(float(value))
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else str(value).strip()


def frame_cells(frame: Any) -> tuple[tuple[str, ...], tuple[Row, ...]]:
    """The header and the rows, which count from 1. The index comes first, unless it only counts the rows."""
    check_size(SOURCE, len(frame), len(frame.columns), frame.size)
    if frame.empty:
        raise ModelError(f"{SOURCE} is empty.")
    header = [
        " ".join(map(as_cell, name)).strip() if isinstance(name, tuple) else as_cell(name) for name in frame.columns
    ]
    columns = [frame.iloc[:, i] for i in range(len(header))]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        name = _index_name(index, header)
        if name not in header and (index.name is not None or index.tolist() != list(range(len(index)))):
            header, columns = [name, *header], [index, *columns]
    cells = [["NA" if gap else as_cell(value) for value, gap in zip(c.tolist(), c.isna().tolist())] for c in columns]
    return tuple(header), tuple(enumerate(map(list, zip(*cells)), 1))


def mapping_cells(columns: Mapping[Any, Any]) -> tuple[tuple[str, ...], tuple[Row, ...]]:
    """The header and the rows, from a list of values for each name. None and NaN are gaps."""
    for name, values in columns.items():
        if isinstance(values, str) or not np.iterable(values):
            raise ModelError(f"The data's {name!r} must be a list of values, one for each time, but is {values!r}.")
    cells = [["NA" if value is None or value != value else as_cell(value) for value in own] for own in columns.values()]
    if len(set(map(len, cells))) != 1 or not cells[0]:
        lengths = ", ".join(f"{name!r} has {len(own)}" for name, own in zip(columns, cells)) or "there are none"
        raise ModelError(f"The data's columns must have values, and equally many: {lengths}. Mark a gap with None.")
    return tuple(map(as_cell, columns)), tuple(enumerate(map(list, zip(*cells)), 1))


def _index_name(index: Any, header: list[str]) -> str:
    if index.name is not None:
        return as_cell(index.name)
    dated = index.inferred_type in ("datetime64", "datetime", "date", "period")
    return "time" if dated and not any(map(time_kind, header)) else INDEX
