"""The one reader of tables: policies, time series and lists of scenarios."""

from __future__ import annotations

import re
from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING

from ocp.errors import ModelError
from ocp.files import delimited, frames, layout, wide, workbooks
from ocp.files.atomic import read_bytes
from ocp.files.table import Table

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["Table", "is_table", "read_table"]  # pickles look for Table here

MAX_BYTES = 50_000_000  # a dense policy takes under 1 MB


def is_table(value: object) -> bool:
    """Whether this is a `Table` or a pandas DataFrame."""
    return isinstance(value, Table) or frames.is_frame(value)


def read_table(
    source: str | PathLike[str] | DataFrame | Table | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    expected: Sequence[str] = (),
    sheet: str | None = None,
    path: str | PathLike[str] | None = None,
) -> Table:
    """A table from a CSV or similar text file, an .xlsx workbook or a pandas DataFrame.

    The encoding, the delimiter, the decimal mark and the header's row are detected. `decimal`, `encoding` and `sheet`
    settle what the file leaves ambiguous. `expected` are names that it may hold, which help to find the header and to
    tell a legacy code page. `path` is another name for `source`.
    """
    if source is not None and path is not None:
        raise ModelError("Give a table's source or its path, not both.")
    source = path if source is None else source
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal is '.' or ',', but got {decimal!r}.")
    if isinstance(source, Table):
        return source
    if frames.is_frame(source):
        _refuse(frames.SOURCE, "not a file", encoding=encoding, sheet=sheet)
        return wide.turned(Table(frames.SOURCE, *frames.frame_cells(source), "", decimal, tuple(expected)))
    if not isinstance(source, str | PathLike):
        raise ModelError(f"A table is read from a file's path or a DataFrame, but got a {type(source).__name__}.")
    name, content = str(source), read_bytes(source, MAX_BYTES)
    if content.startswith(b"PK\x03\x04"):
        _refuse(name, "a workbook", encoding=encoding)
        return _from_workbook(content, name, None if sheet is None else str(sheet), decimal, tuple(expected))
    if content.startswith((b"\xd0\xcf\x11\xe0", b"MATLAB", b"\x1f\x8b")):
        raise ModelError(
            f"{name} is an old or password-protected workbook, or another binary file. Save it as .xlsx or CSV."
        )
    _refuse(name, "a text file", sheet=sheet)
    text = delimited.decode(content, name, encoding, expected)
    rows, delimiter = delimited.split(text, name)
    quoted = len(re.findall(r'(?:^|[\r\n])"', text[:20_000])) >= min(len(rows), len(text[:20_000].splitlines()))
    return layout.arranged(Table(name, (), tuple(rows), delimiter, decimal, tuple(expected)), quoted)


def _refuse(source: str, kind: str, **options: str | None) -> None:
    for option in (option for option, value in options.items() if value is not None):
        raise ModelError(f"{source} is {kind}, so it has no {option} to choose.")


def _from_workbook(content: bytes, name: str, sheet: str | None, decimal: str | None, known: tuple[str, ...]) -> Table:
    sheets = workbooks.sheets(content, name, sheet)
    tables = [title for title, rows in sheets.items() if layout.header_row(rows, known) is not None]
    if len(tables) > 1:
        raise ModelError(
            f"{name} has tables on several sheets: {', '.join(map(repr, tables))}. Say which to read (sheet= in "
            "ocp.read_table; --sheet on the command line)."
        )
    title = (tables or list(sheets))[0]
    return layout.arranged(Table(f"{name}, sheet {title!r}", (), tuple(sheets[title]), "", decimal, known))
