"""From an .xlsx workbook to rows of cells."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from decimal import Decimal
from itertools import repeat
from typing import Any

from ocp.errors import ModelError, unknown_name
from ocp.files.cells import Stored
from ocp.files.frames import as_cell
from ocp.files.table import Row, check_size

# A small file can unpack to any size, and openpyxl takes up to 1 kB for each element of XML. A cell has two.
MAX_UNPACKED = 100_000_000
MAX_ELEMENTS = 2_000_000
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')


def sheets(content: bytes, source: str, sheet: str | None) -> dict[str, list[Row]]:
    """The rows that hold anything, of the sheet that is named or else of each visible one."""
    import openpyxl

    with _as_workbook(source):
        archive, parts = _unpacked(content, source)
        book = openpyxl.load_workbook(archive, read_only=True, data_only=True, keep_links=False)
        formulas = None
        if any(map(_FORMULA.search, parts.values())):
            formulas = openpyxl.load_workbook(archive, read_only=True, keep_links=False)
        names = [page.title for page in book.worksheets if sheet is not None or page.sheet_state == "visible"]
        chosen = [name for name in names if sheet is None or name.strip().casefold() == sheet.strip().casefold()]
        if not chosen:
            raise ModelError(f"{source}: " + unknown_name("sheet", sheet, names))
        found, cells = {}, 0
        for name in chosen:
            rows = {}
            for number, row in enumerate(_rows(book[name], formulas[name] if formulas else None), 1):
                cells += len(row) + 1
                check_size(source, number, len(row), cells)
                while row and not row[-1]:
                    row.pop()
                if row:
                    rows[number] = row
            _fill_merged(rows, parts[book[name]._worksheet_path], source)
            found[name] = list(rows.items())
        return found


@contextmanager
def _as_workbook(source: str) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions, which hold no data
        try:
            yield
        except (ModelError, MemoryError):
            raise
        except Exception as error:  # openpyxl has no error of its own for a damaged file
            raise ModelError(
                f"{source} cannot be read as an .xlsx workbook ({error}). Save it again as .xlsx or CSV."
            ) from None


def _unpacked(content: bytes, source: str) -> tuple[io.BytesIO, dict[str, bytes]]:
    """A copy without compression, so that openpyxl meets no more than was counted here; and its parts."""
    too_large = f"{source} is too large: the limit for a workbook is %s. Save the sheet as CSV."
    copy, parts, elements = io.BytesIO(), {}, 0
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(copy, "w") as plain:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED:
            raise ModelError(too_large % f"{MAX_UNPACKED / 1e6:,.0f} MB when unpacked")
        for entry in archive.infolist():
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("it is not packed as one")
            with archive.open(entry) as file:
                parts[entry.filename] = part = file.read(entry.file_size)
            if b"<!ENTITY" in part:
                raise ValueError("it defines XML entities")
            elements += part.count(b"<") - part.count(b"</")
            if elements > MAX_ELEMENTS:
                raise ModelError(too_large % f"about {MAX_ELEMENTS // 2:,} cells")
            plain.writestr(entry.filename, part)
    return copy, parts


def _rows(page: Any, formulas: Any) -> Iterator[list[str]]:
    for each in filter(None, (page, formulas)):
        each.reset_dimensions()  # some programs state them wrongly, which would cut the table short
    for cells, typed in zip(page.iter_rows(), formulas.iter_rows() if formulas else repeat(None)):
        yield [_text(cell, formula) for cell, formula in zip(cells, typed or repeat(None))]


def _text(cell: Any, formula: Any) -> str:
    value = cell.value
    if value is None:
        # A formula that was never calculated must not pass for an empty cell. One that gave "" has the type "str".
        uncalculated = formula is not None and formula.data_type == "f" and cell.data_type != "str"
        return str(getattr(formula.value, "text", formula.value)) if uncalculated else ""
    if isinstance(value, str):
        return value.replace("\ufeff", "").replace("\u200b", "").strip()
    shown = re.sub(r'"[^"]*"|\\.|\[[^\]]*\]', "", cell.number_format.lower())
    if isinstance(value, date) and value.day == 1 and "y" in shown and "d" not in shown:
        return f"{value.year}M{value.month:02}"  # 2011-12 could be a season
    if "%" in shown and isinstance(value, int | float):
        return Stored(f"{Decimal(repr(float(value))).scaleb(2):f}%")
    return as_cell(value)


def _fill_merged(rows: dict[int, list[str]], xml: bytes, source: str) -> None:
    """A cell that is merged down over several rows shows in all of them, and is stored in the first."""
    from openpyxl.utils import column_index_from_string

    last, work = max(rows, default=0), 0
    for letters, top, bottom in _MERGED.findall(xml):
        i, span = column_index_from_string(letters.decode()) - 1, range(int(top) + 1, min(int(bottom), last) + 1)
        if len(first := rows.get(int(top), [])) <= i:
            continue
        work += len(span) * (i + 1)
        check_size(source, 0, 0, work)
        for cells in (rows[number] for number in span if number in rows):
            cells.extend([""] * (i + 1 - len(cells)))
            cells[i] = first[i]
