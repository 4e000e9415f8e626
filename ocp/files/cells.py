"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import re

_SPACING = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_PLAIN = {0xFF01 + i: 0x21 + i for i in range(94)} | {
    ord("−"): ord("-"),
    ord("–"): ord("-"),
}  # full-width forms, dashes
_WORDS = {"inf": "inf", "+inf": "inf", "infinity": "inf", "∞": "inf", "-inf": "-inf", "-infinity": "-inf", "-∞": "-inf"}


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    d, g = re.escape(decimal), re.escape(group)
    whole = rf"(?:[1-9]\d{{0,2}}(?:{g}\d{{3}})+|[1-9]\d?(?:{g}\d{{2}})+{g}\d{{3}}|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:{d}\d*)?|{d}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def read_number(cell: str, decimal: str) -> float | None:
    """The cell's value with this decimal mark, or None if it is not a number that way."""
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
            return -owed
        if not _PATTERNS[decimal].fullmatch(cell):
            return None
    return float(cell.replace("," if decimal == "." else ".", "").replace(",", "."))


def is_number(cell: str) -> bool:
    return any(read_number(cell, decimal) is not None for decimal in ".,")
