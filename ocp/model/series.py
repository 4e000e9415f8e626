"""Data series and dated changes as expressions of time."""

from __future__ import annotations

import math
import re
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.runtime import arguments
from ocp.runtime.arrays import Array

MAX_CORNERS = 20_000
_WRITTEN_OUT = 12  # rows; a longer table is cheaper to look up, despite the calls' overhead
_WHOLE = 2.0**400  # times this, any coefficient is a whole number
KINDS = ("steps", "linear", "smooth")
ROWS = "_rows"  # ends the name of the function that holds a long table's coefficients


def checked_series(times: Any, values: Any, kind: str) -> tuple[Array, Array]:
    if kind not in KINDS:
        raise ModelError(unknown_name("kind of table", kind, KINDS))
    if np.ndim(times) != 1 or np.ndim(values) != 1 or not 0 < len(times) == len(values):
        raise ModelError(
            f"A table needs as many values as times, and at least one: got {np.size(times)} times and "
            f"{np.size(values)} values."
        )
    if len(times) > MAX_CORNERS:
        raise ModelError(
            f"The table has {len(times):,} rows, and the limit is {MAX_CORNERS:,}. Average the data first."
        )
    for row, (time, value) in enumerate(zip(times, values), start=1):
        if isinstance(value, float) and math.isnan(value):
            raise ModelError(
                f"The table's value number {row} is NaN: it is missing at {time}. Fill it in, or omit the row."
            )
    t, y = (
        np.array([arguments.number(entry, f"The table's {what} number {i}") for i, entry in enumerate(column, start=1)])
        for what, column in (("time", times), ("value", values))
    )
    if not (np.isfinite(t).all() and np.isfinite(y).all()):
        raise ModelError("A table's times and values must be finite.")
    for i in np.flatnonzero(np.diff(t) <= 0):
        raise ModelError(f"A table's times must increase, but {t[i]:g} (number {i + 1}) is followed by {t[i + 1]:g}.")
    return t, y


def evaluate(name: str, t: Array, y: Array, kind: str, at: ca.SX) -> ca.SX:
    """The table's value at an expression. It is constant before the first time and after the last."""
    # A row for each piece: its origin and four coefficients.
    pieces = np.zeros((len(t) + 1, 5))
    pieces[:, 0], pieces[:, 1] = np.append(t[0], t), np.append(y[0], y)
    if kind == "linear":
        pieces[1:-1, 2] = np.diff(y) / np.diff(t)
    elif kind == "smooth" and len(t) > 1:
        from scipy.interpolate import PchipInterpolator

        pieces[1:-1, 1:5] = PchipInterpolator(t, y).c[::-1].T  # it never overshoots the data, so prices stay positive
    used = np.flatnonzero(pieces.any(axis=0) | (np.arange(5) == 1))
    row = ca.SX.zeros(5)
    if len(t) > _WRITTEN_OUT:
        row[used.tolist()] = _looked_up(name, t, pieces[:, used], at)
    else:
        passed = ca.vertcat(1, ca.le(ca.DM(t.tolist()), at), 0)
        row[used.tolist()] = ca.mtimes(ca.DM(pieces[:, used].T), passed[:-1] - passed[1:])
    origin, a, b, c, d = ca.vertsplit(row)
    s = at - origin
    return a + s * (b + s * (c + s * d))


def _looked_up(name: str, t: Array, pieces: Array, at: ca.SX) -> ca.SX:
    """The row of the piece that holds `at`, by a binary search. The function called `name` gives the row's number.

    Both results pass through a floor that changes nothing. It has no derivative, so no derivative calls the table.
    """
    margin, count = np.ptp(t) + abs(t[0]) + 1, len(pieces)
    edges = np.column_stack([np.append(t[0] - margin, t), np.append(np.nextafter(t, -np.inf), t[-1] + margin)])
    numbers = np.repeat(np.arange(count) + 0.5, 2)
    search = ca.interpolant(name, "linear", [edges.ravel().tolist()], numbers.tolist(), {"lookup_mode": ["binary"]})
    rows = ca.interpolant(
        name + ROWS, "linear", [list(map(float, range(count)))], pieces.ravel().tolist(), {"lookup_mode": ["exact"]}
    )
    return ca.floor(rows(ca.floor(search(at))) * _WHOLE) / _WHOLE


def is_lookup(node: ca.SX) -> bool:
    """Whether a floor is one of those in a table's lookup, which mark no corner of their own."""
    inner = node.dep(0)
    if inner.is_op(ca.OP_MUL):
        return any(inner.dep(i).is_constant() and float(inner.dep(i)) == _WHOLE for i in (0, 1))
    return bool(inner.is_output() and re.fullmatch(r"table\d+", inner.dep(0).which_function().name()))


def dated(time: ca.SX, dates: list[ca.SX], values: list[ca.SX]) -> ca.SX:
    if len(values) != len(dates) + 1:
        raise ModelError(
            f"{len(dates)} dates divide time into {len(dates) + 1} stretches, but there are {len(values)} values."
        )
    known = [float(date) for date in dates if date.is_constant()]
    if known != sorted(known):
        raise ModelError(f"The dates must be in order, but are {known}.")
    result = values[-1]
    for date, value in zip(reversed(dates), reversed(values[:-1])):
        result = ca.if_else(time < date, value, result)
    return result
