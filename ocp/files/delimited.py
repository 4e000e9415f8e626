"""From the bytes of a CSV or similar file to rows of cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice

from ocp.errors import ModelError
from ocp.files.cells import folded, is_number
from ocp.files.layout import header_row, is_value
from ocp.files.table import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, Row, check_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1253", "cp1251", "cp1254", "mac_roman", "cp850", "cp932")
_END = "\ufeff"  # a last line that no text holds; it ends up inside a cell if a quotation is left open


def decode(content: bytes, source: str, encoding: str | None, expected: Sequence[str]) -> str:
    text = _decode(content, source, encoding, expected)
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\0")


def _decode(content: bytes, source: str, encoding: str | None, expected: Sequence[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:4000].count(0) > len(content[:4000]) / 4:
        encoding = "utf-16-le" if content[1:4000:2].count(0) > content[:4000:2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise ModelError(f"{source} cannot be read as {encoding}: {error}.") from None
    # Digits are alike in all code pages, so the choice matters only to names, and those can settle it.
    wanted = [folded(name) for name in expected if not name.isascii()]
    heads = {page: folded(content[:5000].decode(page, "replace")) for page in _CODE_PAGES}
    return content.decode(max(heads, key=lambda page: sum(name in heads[page] for name in wanted)), "replace")


def split(text: str, source: str) -> tuple[list[Row], str]:
    """The rows that hold anything, and the delimiter."""
    if text.startswith('"') and re.search(r'\\"\w', text):  # R's write.table puts a backslash before an inner quote
        text = text.replace('\\"', '""')
    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text, re.IGNORECASE)
    delimiter = declared[1] if declared else max("\t;,| ", key=lambda each: _regularity(text[:50_000], each))
    return list(_rows(text, delimiter, source))[bool(declared) :], delimiter


def _rows(text: str, delimiter: str, source: str, strict: bool = True) -> Iterator[Row]:
    """Each row has the number of its first line, and no trailing empty cells."""
    lines = chain(io.StringIO(text, newline=None), [_END])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = rows = total = 0
    try:
        for cells in reader:
            first, line = line + 1, reader.line_num
            if cells == [_END]:
                return
            if line > first:
                if strict and _swallows_rows(cells, delimiter):
                    raise _open_quote(source, first)
                cells[-1] = cells[-1].removesuffix(_END)
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                rows, total = rows + 1, total + len(cells)
                if strict and (rows > MAX_ROWS or total > MAX_CELLS or len(cells) > MAX_COLUMNS):
                    check_size(source, rows, len(cells), total)
                yield first, list(map(str.strip, cells))
    except csv.Error:  # a cell that never ends
        if strict and reader.line_num > line + 1:
            raise _open_quote(source, line + 1) from None
        if strict:
            raise ModelError(f"{source}, row {line + 1}: a cell is too long for a table.") from None


def _open_quote(source: str, row: int) -> ModelError:
    return ModelError(f'{source}, row {row}: a quotation mark (") is not closed, and takes in the rows below it.')


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """A remark may have several lines, but not to the end of the file, nor lines that look like the row itself."""
    if cells[-1].endswith(_END):
        return "\n" in cells[-1].removesuffix(_END).strip()
    numbers = [i for i, cell in enumerate(cells) if is_number(cell.strip())]
    for k, cell in enumerate(cells):
        for line in cell.split("\n")[1:]:
            parts = [part.strip() for part in line.split(delimiter)]
            # The line on which the quotation closes has the rest of its cells outside it.
            shared = [i for i in numbers if i < len(parts)]
            if len(parts) > k and shared and all(is_value(parts[i]) for i in shared):
                return True
    return False


def _regularity(text: str, delimiter: str) -> float:
    """How well a delimiter cuts the text into a header and rows of numbers that are as wide."""
    if delimiter not in text and delimiter != "\t":  # an absent tab stands for a single column
        return -1.0
    rows = list(islice(_rows(text, delimiter, "", strict=False), 120))
    top = header_row(rows, ()) if any(any(map(is_value, cells)) for _, cells in rows) else None
    if top is None:
        return 0.1 * (bool(rows) and len(rows[0][1]) > 1 and delimiter != " ")
    width, body = len(rows[top][1]), [cells for _, cells in rows[top + 1 :]]
    if delimiter == "\t" and width == 1 and "," in rows[top][1][0]:
        return 0.2  # the rows of t,E can read as one number each
    if delimiter != "," and sum(len(cells) == width + 1 for cells in body) > len(body) / 2:
        width += 1  # R's row names
    fitting = [sum(map(is_value, cells)) / width for cells in body if len(cells) <= width]
    weight = (width > 1) * (0.4 if delimiter == " " else 1.0)
    return sum(fitting) / len(body) + weight * (0.5 + 0.5 * len(fitting) / len(body))
