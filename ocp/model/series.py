"""Data series and dated changes as expressions of time."""

from __future__ import annotations

import math
import re
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.model import checks
from ocp.model.rewriting import rewritten
from ocp.model.statement import Statement
from ocp.runtime import arguments
from ocp.runtime.arrays import Array, column

MAX_CORNERS = 20_000
_WRITTEN_OUT = 12  # rows; a longer table is cheaper to look up, despite the calls' overhead
_WHOLE = 2.0**400  # times this, any coefficient is a whole number
KINDS = ("steps", "linear", "smooth")
_NAME = re.compile(r"table\d+")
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
    return without_derivative(rows(ca.floor(search(at))))


def without_derivative(value: ca.SX) -> ca.SX:
    return ca.floor(value * _WHOLE) / _WHOLE


def is_lookup(node: ca.SX) -> bool:
    """Whether a floor is one of those in a table's lookup, which mark no corner of their own."""
    inner = node.dep(0)
    return _is_coefficient(node) or bool(inner.is_output() and _NAME.fullmatch(inner.dep(0).which_function().name()))


def _is_coefficient(floor: ca.SX) -> bool:
    product = floor.dep(0)
    return product.is_op(ca.OP_MUL) and any(
        factor.is_constant() and float(factor) == _WHOLE for factor in (product.dep(0), product.dep(1))
    )


def without_lookups(expressions: ca.SX, unknowns: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
    """With symbols for the coefficients that are looked up at no unknown. Also returns those symbols, and what they
    stand for."""
    found: list[tuple[ca.SX, ca.SX]] = []

    def rule(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        if not (node.is_op(ca.OP_FLOOR) and _is_coefficient(node)) or ca.depends_on(node, unknowns):
            return None
        found.append((ca.SX.sym("coefficient"), node / _WHOLE))
        return found[-1][0] * _WHOLE

    (result,) = rewritten([expressions], rule)
    return result, column(symbol for symbol, _ in found), column(value for _, value in found)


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


def table_arguments(statement: Statement, kinds: checks.Kinds, p: ca.SX) -> dict[str, ca.Function]:
    """Where each table is read over the horizon, if that depends on time and the parameters alone. One in a history is
    read before it."""
    nodes = set()
    if statement.tables and statement.histories:
        histories = ca.Function("histories", [statement.time, p], [*statement.histories.values()])
        nodes = {node.element_hash() for node in ca.vertsplit(histories.instructions_sx())}
    return {
        name: ca.Function("argument", [statement.time, p], [table.argument])
        for name, table in statement.tables.items()
        if checks.kinds_in(table.argument, kinds) <= checks.CONSTANT | {"time"}
        and table.value.element_hash() not in nodes
    }
