"""Finding the table among a file's rows: its header, its units, its data, and the titles and notes around them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from ocp.errors import ModelError
from ocp.files import dates, wide
from ocp.files.cells import UNIT, bare, is_gap, is_number
from ocp.files.table import Row, Table, check_size

_TOP = 100  # rows among which the header is sought
_UNITS = re.compile(
    r".*[/%$€£°].*|.* per .*|(?:'?1?[, ]?000s? ?|thousands? |millions? )?"
    r"(?:[kM]?t|MT|k?g|lbs?|h|d|y|k?m|(?i:tonnes?|tons?|usd|eur|gbp|nok|f?cfa|trips|boats|vessels|hours|units?))"
)
_NOTE = re.compile(r"(?:data )?(?:sources?|notes?|nb|quellen?|fuentes?|fontes?|notas?|kilde)\s*(:|$)|[*†©]", re.I)
SUMMARIES = ("total", "totals", "sum", "mean", "average")


def arranged(found: Table, quoted: bool = False) -> Table:
    """The table in all the rows of a file. `quoted` says that each row starts with a quotation mark, as R's do."""
    source, rows = found.source, found.rows
    top = header_row(rows, found.expected)
    if top is None:
        raise ModelError(f"{source} needs a row of column names with rows of numbers below it.")
    titles, below = rows[top][1], rows[top + 1 :]
    units = below[0][1] if below and _is_units(rows, top + 1, set(map(bare, found.expected))) else []
    body = _data([row for row in below[bool(units) :] if row[1] != titles], titles)
    if not body:
        raise ModelError(f"{source} has no rows below its header.")
    if found.delimiter == " " and titles[0] == "#" and len(titles) > len(body[0][1]):  # NumPy's savetxt
        titles = titles[1:]
    header = [_title(cell) for cell in titles]
    if _has_row_names(body, len(header), found.delimiter, quoted):
        header.insert(0, "")
    check_size(source, len(body), len(header), len(body) * len(header))
    _fill(body, len(header), found)
    kept = {rows[top][0], *(number for number, _ in body)}
    passed = tuple(number for number, _ in rows if number not in kept)
    return wide.turned(replace(found, header=tuple(header), rows=tuple(body), units=tuple(units), passed_over=passed))


def _title(cell: str) -> str:
    name = cell.removeprefix("#").strip()
    return name[1:] if re.match(r"'[=+\-@]", name) else name


def _fill(body: list[Row], width: int, found: Table) -> None:
    for number, cells in body:
        if len(cells) > width:
            hint = " If its numbers have commas, put them in quotes or separate the columns by semicolons."
            raise ModelError(
                f"{found.source}, row {number}, column {width + 1}: the row has {len(cells)} cells, and the "
                f"header {width}.{hint * (found.delimiter == ',')}"
            )
        if len(cells) < width:
            cells.extend([""] * (width - len(cells)))


def is_value(cell: str) -> bool:
    return bool(cell) and (is_gap(cell) or _is_figure(cell))


def _is_figure(cell: str) -> bool:
    return is_number(cell) or bool(dates.readings(cell))


def header_row(rows: Sequence[Row], expected: Sequence[str]) -> int | None:
    """The header's index. Titles and notes above it may hold a number or two of their own."""
    rows, wanted = rows[: _TOP + 10], set(map(bare, expected))
    scores = {i: score for i in range(min(len(rows) - 1, _TOP)) if (score := _score(rows, i, wanted))}
    best = max(scores, key=scores.__getitem__, default=None)
    for i, (_, cells) in enumerate(rows[:-1]):
        if best is not None and i > best and len(rows[best][1]) >= len(cells) - 1 and len(rows[best][1]) > 1:
            continue  # a row of data under that header, even if it holds years
        short = len(rows[i + 1][1]) == len(cells) + 1 and not _is_figure(rows[i + 1][1][0])  # above R's row names
        if wide.time_columns(cells) or (short and wide.time_columns(["", *cells])):
            return best if best is not None and best > i and scores[best][0] else i
    return best


def _score(rows: Sequence[Row], i: int, wanted: set[str]) -> tuple[int, ...]:
    """How much a row looks like the header; empty if it cannot be."""
    cells = rows[i][1]
    if any(map(_is_figure, cells)) or _is_units(rows, i, wanted):
        return ()
    known = sum(bare(_title(cell)) in wanted or dates.time_kind(_title(cell)) is not None for cell in cells)
    below = rows[i + 1 + _is_units(rows, i + 1, wanted) :]
    between: list[list[str]] = []  # such as a baseline, which has a label and no numbers
    for _, data in (row for row in below if not _is_remark(row[1]) or _is_numbered(row[1])):
        if any(map(is_value, data)):
            break
        between.append(data)
    else:
        return (known, 0) if known and len(cells) > 1 and i == 0 else ()
    if not known and (any(map(is_value, cells[1:])) or any(_names_all(other, data) for other in between)):
        return ()
    named = 1 + sum(map(bool, cells[1 : len(data)]))
    return known * (named > 1 or len(data) == 1), named, len(cells) >= len(data), not between, -i


def _names_all(cells: list[str], data: list[str]) -> bool:
    return all(k < len(cells) and cells[k] for k, cell in enumerate(data) if k and is_value(cell))


def _is_units(rows: Sequence[Row], i: int, wanted: set[str]) -> bool:
    """Whether a row gives the units of the one above. Without brackets, 'yr' and 't' could be names as well."""
    if not 0 < i < len(rows) or any(map(is_value, cells := rows[i][1])):
        return False
    if all(cell in ("", "-") or UNIT.fullmatch(cell) for cell in cells):
        return not wide.time_columns(cells)
    above = rows[i - 1][1]
    if len(cells) < 2 or len(above) < len(cells) or any(map(_is_figure, above)) or i + 1 == len(rows):
        return False
    return _reads_as_units(cells, above, rows[i + 1][1], wanted)


def _reads_as_units(cells: list[str], above: list[str], data: list[str], wanted: set[str]) -> bool:
    def names(row: list[str]) -> int:
        return sum(bare(cell) in wanted and not dates.time_kind(cell) for cell in row)

    units = [cell for cell, value in zip(cells, data) if is_value(value) and _is_unit(cell)]
    if not units or names(cells) > names(above):
        return False
    if names(above) or any(map(dates.time_kind, above)):
        return True
    measures = any(len(cell) > 1 and not dates.time_kind(cell) for cell in units)
    return measures and all(cell in ("", "-") or _is_unit(cell) for cell in cells)


def _is_unit(cell: str) -> bool:
    """'Price ($/t)' is a name with a unit, and no unit itself."""
    return bool(UNIT.fullmatch(cell) or (not UNIT.search(cell) and (_UNITS.fullmatch(cell) or dates.time_kind(cell))))


def _is_remark(cells: list[str]) -> bool:
    """A comment or a code fence, but not a spreadsheet's #DIV/0! or #N/A."""
    return cells[0].startswith(("#", "```")) and (cells == ["#"] or not re.fullmatch(r"#+([A-Z/0¡¿]+[!?]?)?", cells[0]))


def _is_numbered(cells: list[str]) -> bool:
    return bool(re.fullmatch(r"#\d+", cells[0]) or (len(cells) > 1 and re.fullmatch(r"#\d.*|# \d+", cells[0])))


def _data(rows: list[Row], titles: list[str]) -> list[Row]:
    """The rows without comments and footnotes. Among labels '#1' is a label; among numbers it is a row put aside."""
    firsts = [cells[0] for _, cells in rows[:_TOP] if not _is_remark(cells)]
    labelled = not dates.time_kind(titles[0]) and not any(map(_is_figure, firsts[:3]))
    body = [row for row in rows if not _is_remark(row[1]) or (labelled and _is_numbered(row[1]))]
    while len(body) > 1 and _is_footnote(body[-1][1], labelled, body[-1][0] > body[-2][0] + 1):
        body.pop()
    return body


def _is_footnote(cells: list[str], labelled: bool, apart: bool) -> bool:
    """Among labels, a row of words alone is a scenario that changes nothing, so only a plain note goes."""
    note, values = _NOTE.match(cells[0]), [cell for cell in cells if is_value(cell)]
    if note and note[1]:
        return not labelled or all(re.fullmatch(r"[12]\d{3}", cell) for cell in values)
    if labelled:
        return not values and bool(note or (apart and len(cells[0].split()) > 3))
    if cells[0].lower().rstrip(":") in SUMMARIES:
        return True
    return not values and bool(note or apart or len(cells) == 1)


def _has_row_names(body: list[Row], width: int, delimiter: str, quoted: bool) -> bool:
    """R's write.table gives its row names no title. A decimal comma or a spaced 400 000 also makes a row too long."""
    if not delimiter or max(len(cells) for _, cells in body) != width + 1:
        return False
    names = [cells[0] for _, cells in body]
    if len(set(names)) < len(names):
        return False
    if quoted:
        return True
    if delimiter == "," or any(len(cells) <= width for _, cells in body):
        return False
    if delimiter == " " and all(_may_be_spaced(cells) for _, cells in body):
        return False
    return names == [str(k + 1) for k in range(len(names))] or not any(map(_is_figure, names))


def _may_be_spaced(cells: list[str]) -> bool:
    return any(re.fullmatch(r"-?[1-9]\d{0,2} \d{3}([.,]\d*)?", f"{a} {b}") for a, b in pairwise(cells[1:]))
