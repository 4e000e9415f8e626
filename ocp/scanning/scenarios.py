"""From a grid, a list or a file to scenarios, and from those to chains of neighbours."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import product
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError, unknown_name
from ocp.files.cells import is_number
from ocp.files.reading import Table, read_table
from ocp.runtime import arguments

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_SCENARIOS = 1_000_000
_CHAIN = 10  # scenarios solved in a row, each from the last

Values = dict[str, float]
Grid: TypeAlias = "Mapping[str, ArrayLike] | Sequence[Mapping[str, float]] | Table | DataFrame | str | PathLike[str]"


def scenarios_from(grid: Any, known: Sequence[str]) -> tuple[list[Values], list[str]]:
    """Each scenario's parameters, and its label if a file gives one."""
    if isinstance(grid, str | PathLike):
        grid = read_table(grid, expected=known)
    if isinstance(grid, Table):
        return _from_table(grid, known)
    if hasattr(grid, "to_dict") and hasattr(grid, "columns"):  # a pandas DataFrame
        grid = grid.to_dict("records")
    if isinstance(grid, Mapping):
        axes = [values if np.ndim(values) else [values] for values in grid.values()]
        _check_count(math.prod(map(len, axes)))
        grid = [dict(zip(grid, point)) for point in product(*axes)]
    if not isinstance(grid, Sequence) or not all(isinstance(scenario, Mapping) for scenario in grid):
        raise ModelError("A scan takes lists of values by parameter name, a list of scenarios, or a CSV file of them.")
    _check_count(len(grid))
    for name in {name for scenario in grid for name in scenario} - set(known):
        raise ModelError(unknown_name("parameter", name, known))
    return [{name: arguments.number(value, f"A value of {name!r}") for name, value in s.items()} for s in grid], [
        ""
    ] * len(grid)


def _check_count(count: int) -> None:
    if not 0 < count <= MAX_SCENARIOS:
        raise ModelError(
            f"The scan has {count:,} scenarios. It needs at least one, and the limit is {MAX_SCENARIOS:,}."
        )


def _from_table(table: Table, known: Sequence[str]) -> tuple[list[Values], list[str]]:
    """An empty cell keeps the problem's own value. A column that is no parameter must hold labels, not numbers."""
    exact, others = _columns(table, known)
    _check_count(len(table.rows))
    row, cells = table.rows[-1]
    for i in (i for i in others if cells[i].lower().rstrip(":") in ("total", "totals", "sum", "mean", "average")):
        raise ModelError(
            f"{table.place(row, i)}: {cells[i]!r} looks like a summary, not a scenario. Remove or rename it."
        )
    ordered = sorted(exact.items(), key=lambda item: item[1])
    scenarios = [{name: table.number(row, cells, i) for name, i in ordered if cells[i]} for row, cells in table.rows]
    if not exact:
        raise ModelError(f"{table.source} has no column that is a parameter. They are: {', '.join(known)}.")
    return scenarios, [" ".join(filter(None, (cells[i] for i in others))) for _, cells in table.rows]


def _columns(table: Table, known: Sequence[str]) -> tuple[dict[str, int], list[int]]:
    """The positions of the parameters, and those of the labels."""
    exact = {name: i for name in known if (i := table.position(name, known)) is not None}
    for name, i in exact.items():
        if rivals := [other for other, j in exact.items() if j == i and other != name]:
            raise ModelError(
                f"{table.source}, column {i + 1}: {table.header[i]!r} could be {name!r} or {rivals[0]!r}. "
                "Match its letter case."
            )
    others = [i for i in range(len(table.header)) if i not in exact.values()]
    for i in others:
        if table.header[i].lower() not in ("", "scenario", "name", "label", "id") and any(
            is_number(cells[i]) for _, cells in table.rows
        ):
            raise ModelError(f"{table.source}, column {i + 1}: " + unknown_name("parameter", table.header[i], known))
    return exact, others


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
