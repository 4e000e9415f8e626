"""Numbers, gaps and names as people and spreadsheets write them."""

from __future__ import annotations

import re
import unicodedata

UNIT = re.compile(r"\s*[(\[].*[)\]]$")
_MISSING = frozenset(("na", "n/a", "n.a.", "<na>", "n.d.", "null", "..", "...", "…"))
_BLANK = frozenset(("", "nan", "#n/a"))  # gaps that may be accidents, such as a failed formula
_SPACING = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
# Full-width forms and dashes, as ASCII.
_PLAIN = {0xFF01 + i: 0x21 + i for i in range(94)} | {ord("−"): ord("-"), ord("–"): ord("-")}
_WORDS = {"inf": "inf", "+inf": "inf", "infinity": "inf", "∞": "inf", "-inf": "-inf", "-infinity": "-inf", "-∞": "-inf"}


class Stored(str):
    """A number that a workbook or a DataFrame held as one, so that its point is certainly a decimal point."""

    __slots__ = ()


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    d, g = re.escape(decimal), re.escape(group)
    whole = rf"(?:[1-9]\d{{0,2}}(?:{g}\d{{3}})+|[1-9]\d?(?:{g}\d{{2}})+{g}\d{{3}}|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:{d}\d*)?|{d}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def read_number(cell: str, decimal: str) -> float | None:
    """The cell's value with this decimal mark, or None if it is not a number that way."""
    if isinstance(cell, Stored):
        decimal = "."
    if not _PATTERNS[decimal].fullmatch(cell):
        cell = _SPACING.sub("", cell.translate(_PLAIN)).lstrip("'")
        if cell.lower() in _WORDS:
            return float(_WORDS[cell.lower()])
        if cell.endswith("%"):
            share = read_number(cell[:-1].strip(), decimal)
            return (
                None
                if share is None
                else float(f"{share!r}e-2")
                if "e" not in repr(share) and abs(share) < 1e300
                else share / 100
            )
        if cell.startswith("(") and cell.endswith(")") and (owed := read_number(cell[1:-1], decimal)) is not None:
            return -owed if owed >= 0 else None  # (-5) could be either
        if not _PATTERNS[decimal].fullmatch(cell):
            return None
    return float(cell.replace("," if decimal == "." else ".", "").replace(",", "."))


def is_number(cell: str) -> bool:
    return any(read_number(cell, decimal) is not None for decimal in ".,")


def is_missing(cell: str) -> bool:
    """Whether the cell says that there is no value, as R's NA does."""
    return cell.lower() in _MISSING


def is_gap(cell: str) -> bool:
    """Whether the cell has no value, on purpose or not."""
    return is_missing(cell) or cell.lower() in _BLANK


def folded(text: str) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", text).casefold())


def bare(title: str) -> str:
    """A column's name without its letter case and its unit."""
    return folded(UNIT.sub("", title))
