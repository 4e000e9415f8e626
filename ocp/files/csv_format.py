"""Tables as CSV, in which a user's text stays text."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ocp.runtime.arrays import Array


def as_text(cell: Any) -> Any:
    """A cell for a spreadsheet. Text that it would take for a formula gets the apostrophe that marks text."""
    if isinstance(cell, str):
        return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell
    return "" if cell is None or (isinstance(cell, float) and math.isnan(cell)) else cell


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(as_text, header))
    writer.writerows([as_text(cell) for cell in row] for row in rows)
    return stream.getvalue()


def columns_as_csv(columns: Mapping[str, Array]) -> str:
    return csv_text(list(columns), np.column_stack(list(columns.values())).tolist())
