"""Data series and dated changes as expressions of time."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.runtime import arguments
from ocp.runtime.arrays import Array

MAX_CORNERS = 20_000
_WRITTEN_OUT = 600  # rows; a longer table is cheaper as a function with a binary search, despite the calls' overhead
KINDS = ("steps", "linear", "smooth")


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
    # A row for each piece: its origin, four coefficients, and a zero.
    pieces = np.zeros((len(t) + 1, 6))
    pieces[:, 0], pieces[:, 1] = np.append(t[0], t), np.append(y[0], y)
    if kind == "linear":
        pieces[1:-1, 2] = np.diff(y) / np.diff(t)
    elif kind == "smooth" and len(t) > 1:
        from scipy.interpolate import PchipInterpolator

        pieces[1:-1, 1:5] = PchipInterpolator(t, y).c[::-1].T  # it never overshoots the data, so prices stay positive
    if len(t) > _WRITTEN_OUT:
        return _lookup(name, t, pieces)(at)
    passed = ca.vertcat(1, ca.le(ca.DM(t.tolist()), at), 0)
    origin, a, b, c, d = ca.vertsplit(ca.mtimes(ca.DM(pieces[:, :5].T), passed[:-1] - passed[1:]))
    s = at - origin
    return a + s * (b + s * (c + s * d))


def _lookup(name: str, t: Array, pieces: Array) -> ca.Function:
    time, margin = ca.MX.sym("t"), np.ptp(t) + abs(t[0]) + 1
    index = ca.low(ca.MX(ca.DM([t[0] - margin, *t.tolist(), t[-1] + margin])), time, {"lookup_mode": "binary"})
    origin, a, b, c, d, zero = ca.vertsplit(ca.MX(ca.DM(pieces.ravel().tolist()))[6 * index + ca.DM(range(6))])
    s = time - origin
    # CasADi gives NaN for a call whose derivative is structurally zero. The zero term keeps all of them alive.
    return ca.Function(name, [time], [a + s * (b + s * (c + s * d)) + zero * ca.sin(time)], {"never_inline": True})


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
