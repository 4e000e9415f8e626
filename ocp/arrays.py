"""Calling CasADi functions on NumPy arrays.

Going through `casadi.DM` costs about 100 ns an element each way, far more than most functions take to run, so
these calls hand CasADi the arrays' own memory.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def call(function: ca.Function, *arguments: Any) -> list[Array]:
    """Evaluate once. Arguments and results are flat arrays of nonzeros, column by column."""
    buffer, run = function.buffer()
    inputs = [np.ascontiguousarray(argument, dtype=float).reshape(-1) for argument in arguments]
    results = [np.empty(function.nnz_out(i)) for i in range(function.n_out())]
    for i, values in enumerate(inputs):
        if values.size != function.nnz_in(i):
            raise ValueError(f"{function.name()}: argument {i} has {values.size} values, not {function.nnz_in(i)}")
        if values.size:
            buffer.set_arg(i, values.data)
    for i, values in enumerate(results):
        if values.size:
            buffer.set_res(i, values.data)
    run()
    return results


def repeatedly(function: ca.Function) -> Callable[..., list[Array]]:
    """`call` for one function, several times faster. Each call overwrites the results of the last."""
    buffer, run = function.buffer()
    inputs = [np.empty(function.nnz_in(i)) for i in range(function.n_in())]
    results = [np.empty(function.nnz_out(i)) for i in range(function.n_out())]
    for attach, arrays in ((buffer.set_arg, inputs), (buffer.set_res, results)):
        for i, values in enumerate(arrays):
            if values.size:
                attach(i, values.data)

    def evaluate(*arguments: Any, alive: Any = (function, buffer)) -> list[Array]:
        for target, argument in zip(inputs, arguments):
            target[:] = argument
        run()
        return results

    return evaluate


def call_rows(function: ca.Function, count: int, *arguments: Any) -> list[Array]:
    """Evaluate at `count` points. An argument has one row a point, or is one row for all; results have one row a
    point."""
    if count == 0:
        return [np.empty((0, function.nnz_out(i))) for i in range(function.n_out())]
    rows = []
    for i, argument in enumerate(arguments):
        values = np.empty((count, function.nnz_in(i)))
        values[:] = np.reshape(argument, (-1, 1)) if values.shape[1] == 1 else argument
        rows.append(values)
    results = call(function.map(count), *rows)
    return [values.reshape(count, values.size // count) for values in results]


def column(entries: Any) -> ca.SX:
    """A dense SX column, of the right shape even when there are no entries."""
    entries = list(entries)
    return ca.densify(ca.SX(ca.vertcat(*entries))) if entries else ca.SX(0, 1)


def ragged(counts: Array) -> tuple[Array, Array]:
    """For items dealt out to owners by `counts`: each item's owner, and its position among that owner's items."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
