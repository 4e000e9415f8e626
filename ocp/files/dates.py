"""The names of time, and dates, months, quarters and seasons as decimal years."""

from __future__ import annotations

import calendar
import re
from collections.abc import Sequence
from datetime import date

from ocp.files.cells import bare

# The names that a column of times goes by, in the order in which one is chosen over another.
NAMES = {
    "time": ("t", "time", "temps", "tiempo", "tempo", "zeit", "tid", "tijd"),
    "year": (
        *("year", "years", "yr", "yrs", "année", "annee", "années", "año", "ano", "anno"),
        *("jahr", "jaar", "år", "ár", "rok", "tahun"),
    ),
    "date": ("date", "dates", "datetime", "timestamp", "fecha", "datum", "dato"),
    "season": ("season", "seasons", "saison", "campagne", "temporada", "period", "période", "periode", "periodo"),
    "quarter": ("quarter", "quarters", "qtr", "trimestre"),
    "month": ("month", "months", "mois", "mes", "mês", "monat"),
    "week": ("week", "weeks", "semaine", "semana", "woche"),
    "day": ("day", "days", "jour", "jours", "día", "dia"),
}
_KINDS = {name: kind for kind, names in NAMES.items() for name in names}
_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januar februar märz april mai juni juli august september oktober november dezember",
)
_MONTHS = {
    name[:length]: number
    for names in _MONTH_NAMES
    for number, name in enumerate(names.split(), 1)
    for length in (3, 4, None)
    if name[:length] != "jui"  # juin or juillet
}

_YEAR, _WORD = r"(?P<year>[12]\d{3})", r"(?P<month>[^\W\d_]{3,10})\.?"
_CLOCK = (
    r"(?:[t ](?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)?(?:z|utc|[+-]\d\d:?\d\d)?)?"
)
_FORMS = tuple(
    (order, re.compile(pattern))
    for order, pattern in (
        ("date", rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_CLOCK}"),
        ("day first", rf"(?P<day>\d\d?)[-/.](?P<month>\d\d?)[-/.]{_YEAR}{_CLOCK}"),
        ("month first", rf"(?P<month>\d\d?)[-/](?P<day>\d\d?)[-/]{_YEAR}{_CLOCK}"),  # nobody writes these with points
        ("date", rf"(?P<day>\d\d?)\.?[- ]{_WORD}[- ]{_YEAR}{_CLOCK}"),
        ("date", rf"{_WORD} (?P<day>\d\d?),? {_YEAR}{_CLOCK}"),
        ("season", rf"{_YEAR} ?[-/–] ?(?P<next>\d\d|\d{{4}})"),
        ("month", rf"{_YEAR}[-/m](?P<month>\d\d?)"),
        ("month", rf"(?P<month>\d\d?)[-/]{_YEAR}"),
        ("month", rf"{_WORD}[- ]{_YEAR}"),
        ("month", rf"{_YEAR}[- ]{_WORD}"),
        ("quarter", rf"{_YEAR}[- ]?q(?P<quarter>[1-4])"),
        ("quarter", rf"q(?P<quarter>[1-4])[- ]{_YEAR}"),
    )
)
_HAS_YEAR = re.compile(_YEAR)


def time_kind(title: str) -> str | None:
    """The key of `NAMES` that a column's title stands for, if any."""
    return _KINDS.get(bare(title))


def month_number(cell: str) -> int | None:
    number = int(cell) if cell.isdecimal() and len(cell) < 3 else _MONTHS.get(cell.lower().rstrip("."), 0)
    return number if 1 <= number <= 12 else None


def decimal_year(year: int, month: int, day: int, seconds: float = 0.0) -> float:
    """Raises a ValueError if there is no such day."""
    passed = date(year, month, day).toordinal() - date(year, 1, 1).toordinal()
    return year + (passed + seconds / 86_400) / (365 + calendar.isleap(year))


def readings(cell: str) -> dict[str, float]:
    """When the period in a cell starts, for each way of reading it. Empty if it is no date."""
    found: dict[str, float] = {}
    if len(cell) < 40 and _HAS_YEAR.search(cell):
        cell = " ".join(cell.lower().lstrip("'").split())
        for order, pattern in _FORMS:
            if (match := pattern.fullmatch(cell)) and (value := _start(match.groupdict())) is not None:
                found[order] = value
                if order == "date":
                    break
    return found


def _start(parts: dict[str, str]) -> float | None:
    year = int(parts["year"])
    if "next" in parts:
        return float(year) if str(year + 1).endswith(parts["next"]) else None
    if "quarter" in parts:
        return year + (int(parts["quarter"]) - 1) / 4
    if (month := month_number(parts["month"])) is None:
        return None
    if "day" not in parts:
        return year + (month - 1) / 12
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    seconds = 3600 * hour + 60 * int(parts["minute"] or 0) + float(parts["second"] or 0)
    try:
        return decimal_year(year, month, int(parts["day"]), seconds) if hour <= 24 else None
    except ValueError:
        return None


def settled(cells: Sequence[str], title: str) -> list[dict[str, float]]:
    """The readings of a column's cells, less those that its other cells or its title rule out."""
    options = [readings(cell) for cell in cells]
    shown = {order for found in options if len(found) == 1 for order in found}
    doubtful = {cell for cell, found in zip(cells, options) if len(found) > 1 and "season" in found}
    if doubtful and not shown & {"season", "month"}:
        # 2010-11, 2011-12 is no series of months, and a lone 2011/12 is how seasons are written.
        seasons = len(doubtful) > 1 or "/" in min(doubtful)
        kind = time_kind(title)
        shown.add(kind if kind in ("season", "month") else "season" if seasons else "")
    return [
        found if len(found) < 2 else {order: found[order] for order in found if order in shown} or found
        for found in options
    ]
