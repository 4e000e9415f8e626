"""From a grid, a list or a file to scenarios, and from those to chains of neighbours."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError, unknown_name
from ocp.files.cells import is_missing, is_number
from ocp.files.layout import SUMMARIES
from ocp.files.reading import is_table, read_table
from ocp.files.table import INDEX, Table, account, check_not_per_cent
from ocp.runtime import arguments

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_SCENARIOS = 1_000_000
_CHAIN = 10  # scenarios solved in a row, each from the last

Values = dict[str, float]
Grid: TypeAlias = "Mapping[str, ArrayLike] | Sequence[Mapping[str, float]] | Table | DataFrame | str | PathLike[str]"


def scenarios_from(grid: Any, known: Sequence[str]) -> tuple[list[Values], list[str]]:
    """Each scenario's parameters, and its label if a table gives one."""
    if isinstance(grid, str | PathLike) or is_table(grid):
        return _from_table(_as_list(read_table(grid, expected=known), known), known)
    if isinstance(grid, Mapping):
        axes = [_axis(values) for values in grid.values()]
        _check_count(math.prod(map(_length, axes)))
        _check_names(grid, known)
        numbers = [[_number(name, value) for value in axis] for name, axis in zip(grid, axes)]
        scenarios = [dict(zip(grid, point)) for point in product(*numbers)]
        return scenarios, [""] * len(scenarios)
    if isinstance(grid, Sequence):
        _check_count(_length(grid))
    if not isinstance(grid, Sequence) or not all(isinstance(scenario, Mapping) for scenario in grid):
        raise ModelError("A scan takes lists of values by parameter name, a list of scenarios, or a table of them.")
    _check_names({name for scenario in grid for name in scenario}, known)
    return [{name: _number(name, value) for name, value in s.items()} for s in grid], [""] * len(grid)


def _axis(values: Any) -> Any:
    """NumPy is asked last, as it would make every value of a lazy sequence."""
    listed = isinstance(values, Sequence) and not isinstance(values, str | bytes)
    return values if listed or np.ndim(values) else [values]


def _length(values: Any) -> int:
    """Without making the values, of which a range can have more than `len` can count."""
    if isinstance(values, range) and values:
        return (values[-1] - values[0]) // values.step + 1
    return len(values)


def _number(name: str, value: Any) -> float:
    return arguments.number(value, f"A value of {name!r}")


def _check_names(names: Iterable[str], known: Sequence[str]) -> None:
    for name in set(names) - set(known):
        raise ModelError(unknown_name("parameter", name, known))


def _check_count(count: int) -> None:
    if not 0 < count <= MAX_SCENARIOS:
        raise ModelError(
            f"The scan has {count:,} scenarios. It needs at least one, and the limit is {MAX_SCENARIOS:,}."
        )


def describe(table: Table, known: Sequence[str]) -> str:
    """One line on how a list of scenarios is read."""
    table = _as_list(table, known)
    exact, labels = _columns(table, known)
    titles = [repr(table.header[i]) if table.header[i] else f"column {i + 1}" for i in labels]
    meaning = (
        f"{len(table.rows):,} scenario{'s' * (len(table.rows) > 1)} of "
        f"{', '.join(repr(table.header[i]) for i in exact.values())}; "
        + (f"labels in {', '.join(titles)}" if labels else "no labels")
    )
    return account(table, meaning, list(exact.values()))


def _as_list(table: Table, known: Sequence[str]) -> Table:
    """Each row is a scenario, even where the header reads like years."""
    return replace(table if table.as_written is None else table.as_written, expected=tuple(known))


def _from_table(table: Table, known: Sequence[str]) -> tuple[list[Values], list[str]]:
    """An empty cell or NA keeps the problem's own value."""
    _check_count(len(table.rows))
    exact, labels = _columns(table, known)
    row, cells = table.rows[-1]
    for i in (i for i in labels if cells[i].lower().rstrip(":") in SUMMARIES):
        raise ModelError(
            f"{table.place(row, i)}: {cells[i]!r} looks like a summary, not a scenario. Remove or rename it."
        )
    for i in exact.values():
        check_not_per_cent(table, i)
    scenarios = [
        {name: table.number(row, cells, i) for name, i in exact.items() if _holds(cells[i])}
        for row, cells in table.rows
    ]
    return scenarios, [" ".join(filter(_holds, (cells[i] for i in labels))) for _, cells in table.rows]


def _holds(cell: str) -> bool:
    return bool(cell) and not is_missing(cell)


def _columns(table: Table, known: Sequence[str]) -> tuple[dict[str, int], list[int]]:
    """The positions of the parameters and of the labels. A column that is no parameter must not hold numbers."""
    exact = {name: i for name in known if (i := table.position(name, known)) is not None}
    for name, i in exact.items():
        if rivals := [other for other, j in exact.items() if j == i and other != name]:
            raise ModelError(
                f"{table.source}, column {i + 1}: {table.header[i]!r} could be {name!r} or {rivals[0]!r}. "
                "Match its letter case."
            )
    labels = _labels(table, [i for i in range(len(table.header)) if i not in exact.values()], known)
    if not exact:
        raise ModelError(f"{table.source} has no column that is a parameter. They are: {', '.join(known)}.")
    return dict(sorted(exact.items(), key=lambda item: item[1])), labels


def _labels(table: Table, others: list[int], known: Sequence[str]) -> list[int]:
    for i in others:
        titled = table.header[i].lower() not in ("", "scenario", "name", "label", "id", INDEX)
        if titled and any(map(is_number, table.cells(i))):
            raise ModelError(f"{table.source}, column {i + 1}: " + unknown_name("parameter", table.header[i], known))
    # R and pandas number the rows, which adds nothing to a label.
    counted = table.header[0] in ("", INDEX) and all(cell.isdecimal() for cell in table.cells(0))
    return others[1:] if counted and len(others) > 1 and others[0] == 0 else others


def chains(scenarios: list[Values], defaults: Mapping[str, float]) -> list[list[int]]:
    """The scenarios' indices, snaking through the grid so that neighbours follow each other, in short chains.

    The chains do not depend on how many workers there are, so neither do the results.
    """
    names = list(dict.fromkeys(name for scenario in scenarios for name in scenario))
    turns, keys = np.zeros(len(scenarios), dtype=int), []
    for name in names:
        rank = np.unique([scenario.get(name, defaults[name]) for scenario in scenarios], return_inverse=True)[1]
        keys.append(np.where(turns % 2, -rank, rank))
        turns += rank
    order = np.lexsort(keys[::-1]).tolist() if keys else list(range(len(scenarios)))
    return [order[i : i + _CHAIN] for i in range(0, len(order), _CHAIN)]
