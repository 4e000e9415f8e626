"""The one reader of tables: policies, time series and lists of scenarios."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike

import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.files.atomic import read_bytes
from ocp.files.cells import is_number, read_number
from ocp.runtime.arrays import Array

MAX_BYTES = 50_000_000  # a dense policy takes under 1 MB
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1253", "cp1251", "cp1254", "mac_roman", "cp850", "cp932")
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")


@dataclass(frozen=True, eq=False)
class Table(Mapping[str, Array]):
    """Columns of numbers by name. A name may differ from the header in letter case, or leave out a unit in brackets.

    A column is read when it is asked for, so a column of remarks does no harm.
    """

    source: str
    header: tuple[str, ...]
    rows: tuple[tuple[int, list[str]], ...]  # each with its number in the file
    delimiter: str
    decimal: str | None

    def __iter__(self) -> Iterator[str]:
        return (name for name in self.header if name)

    def __len__(self) -> int:
        return sum(map(bool, self.header))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self.position(name) is not None

    def __getitem__(self, name: str) -> Array:
        return self.column(self.require(name))

    def __repr__(self) -> str:
        return f"<Table {self.source!r}: {len(self.rows)} rows of {', '.join(self)}>"

    def position(self, name: str, others: Sequence[str] = ()) -> int | None:
        """Where a column is. One that is headed exactly by one of `others` is theirs, whatever it resembles."""
        for form in (str, _folded, lambda text: _folded(_UNIT.sub("", text))):
            found = [
                i
                for i, title in enumerate(self.header)
                if title and form(title) == form(name) and (title == name or title not in others)
            ]
            if len(found) > 1:
                raise ModelError(
                    f"{self.source}: columns {found[0] + 1} and {found[1] + 1} could both be {name!r}. Rename one."
                )
            if found:
                return found[0]
        return None

    def require(self, name: str, others: Sequence[str] = ()) -> int:
        if (position := self.position(name, others)) is None:
            raise ModelError(f"{self.source}: " + unknown_name("column", name, self))
        return position

    def column(self, position: int) -> Array:
        return np.array([self.number(row, cells, position) for row, cells in self.rows])

    def place(self, row: int, position: int) -> str:
        return f"{self.source}, row {row}, column {position + 1} ({self.header[position]!r})"

    def number(self, row: int, cells: list[str], position: int) -> float:
        cell = cells[position]
        value = read_number(cell, self._decimal or ".")
        if value is None:
            other = (
                f" with {self._decimal!r} as the decimal mark, which the rest of the file uses"
                if is_number(cell)
                else ""
            )
            raise ModelError(
                f"{self.place(row, position)}: "
                + (f"{cell[:40]!r} is not a number{other}." if cell else "the cell is empty.")
            )
        if self._decimal is None and value != read_number(cell, ","):
            raise ModelError(
                f"{self.place(row, position)}: {cell!r} could be {value:g} or {read_number(cell, ','):g}. Say "
                "which mark is "
                "the decimal one (decimal='.' or ',' in ocp.read_table; --decimal on the command line)."
            )
        return value

    @cached_property
    def _decimal(self) -> str | None:
        """The decimal mark: the one that most cells need. None if all of them could be read either way."""
        if self.decimal is not None:
            return self.decimal
        votes: Counter[str] = Counter()
        commas = False
        for _, cells in self.rows:
            for cell in cells:
                if "," in cell or "." in cell:
                    marks = [mark for mark in ".," if read_number(cell, mark) is not None]
                    votes.update(marks if len(marks) == 1 else ())
                    commas |= bool(marks) and "," in cell
            if votes.total() > 200:
                break
        # Only a file with semicolons, or with commas in its numbers, gives reason to doubt a point.
        return votes.most_common(1)[0][0] if votes else None if commas or self.delimiter == ";" else "."


def _folded(text: str) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", text).casefold())


def read_table(
    path: str | PathLike[str], *, decimal: str | None = None, encoding: str | None = None, expected: Sequence[str] = ()
) -> Table:
    """A table from a CSV or similar text file, as a spreadsheet or a person saved it.

    The encoding, the delimiter, the decimal mark and the header's row are detected. `decimal` and `encoding` settle
    what the file leaves ambiguous. `expected` are names that it may hold, which help to tell a legacy code page.
    """
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal is '.' or ',', but got {decimal!r}.")
    source = str(path)
    text = _decode(read_bytes(path, MAX_BYTES), source, encoding, expected)
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\0")
    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text, re.IGNORECASE)
    delimiter = (
        declared[1]
        if declared
        else max(("\t", ";", ",", "|", " "), key=lambda candidate: _regularity(text[:50_000], candidate))
    )
    try:
        rows = list(_rows(text, delimiter))[bool(declared) :]
    except csv.Error as error:
        raise ModelError(f"{source} cannot be read as a table: {error}. Look for a stray quotation mark.") from None
    first = _first_data_row(rows, expected)
    if first is None:
        raise ModelError(f"{source} needs a row of column names with rows of numbers below it.")
    header = [cell.removeprefix("#").strip() for cell in rows[first - 1][1]]
    header = [name[1:] if re.match(r"'[=+\-@]", name) else name for name in header]
    body: list[tuple[int, list[str]]] = []
    for number, cells in rows[first:]:
        if _is_remark(cells) or cells == rows[first - 1][1] or (not body and _is_units(cells)):
            continue
        if len(cells) > len(header):
            hint = " If its numbers have commas, put them in quotes or separate the columns by semicolons." * (
                delimiter == ","
            )
            raise ModelError(
                f"{source}, row {number}, column {len(header) + 1}: the row has {len(cells)} cells, and the "
                f"header {len(header)}.{hint}"
            )
        body.append((number, cells + [""] * (len(header) - len(cells))))
    if not body:
        raise ModelError(f"{source} has no rows below its header.")
    return Table(source, tuple(header), tuple(body), delimiter, decimal)


def _decode(content: bytes, source: str, encoding: str | None, expected: Sequence[str]) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB", b"\x1f\x8b")):
        raise ModelError(f"{source} is a workbook or another binary file. Save it as CSV.")
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:4000].count(0) > len(content[:4000]) / 4:
        encoding = "utf-16-le" if content[1:4000:2].count(0) > content[:4000:2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise ModelError(f"{source} cannot be read as {encoding}: {error}.") from None
    # Digits are alike in all code pages, so the choice matters only to names, and those can settle it.
    wanted = [_folded(name) for name in expected if not name.isascii()]
    best = max(
        _CODE_PAGES, key=lambda page: sum(name in _folded(content[:20_000].decode(page, "replace")) for name in wanted)
    )
    return content.decode(best, "replace")


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, without their trailing empty cells."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield reader.line_num, cells


def _regularity(text: str, delimiter: str) -> float:
    """How well a delimiter cuts the text into a header and rows of numbers that are as wide."""
    try:
        rows = list(_rows(text, delimiter))[:200]
    except csv.Error:
        return -1.0
    first = _first_data_row(rows, ())
    if first is None:
        return 0.0
    width = len(rows[first - 1][1])
    fitting = [sum(map(is_number, cells)) / width for _, cells in rows[first:] if len(cells) <= width]
    return sum(fitting) / len(rows[first:]) + (width > 1) * (0.4 if delimiter == " " else 1.0) * (
        0.5 + 0.5 * len(fitting) / len(rows[first:])
    )


def _is_remark(cells: list[str]) -> bool:
    """A comment or a code fence, but not a spreadsheet's #DIV/0! or #N/A."""
    return (cells[0].startswith(("#", "```")) and not re.fullmatch(r"#+([A-Z/0¡¿]+[!?]?)?", cells[0])) or cells == ["#"]


def _is_units(cells: list[str]) -> bool:
    return all(cell in ("", "-") or (_UNIT.fullmatch(cell) and not is_number(cell)) for cell in cells)


def _first_data_row(rows: list[tuple[int, list[str]]], expected: Sequence[str]) -> int | None:
    """The row after the header. Titles and notes above that may hold a number or two of their own."""
    wanted, candidates = {_folded(name) for name in expected}, []
    for i, (_, cells) in enumerate(rows[:100]):
        below = [later for _, later in rows[i + 1 : i + 4] if not _is_units(later) and not _is_remark(later)]
        if below and not any(map(is_number, cells)) and not _is_units(cells):
            numeric = any(map(is_number, below[0]))
            known = sum(_folded(_UNIT.sub("", cell)) in wanted for cell in cells)
            if numeric or known > 1:
                candidates.append((known, min(len(cells), len(below[0])), len(cells) >= len(below[0]), -i))
    return 1 - max(candidates)[-1] if candidates else None
