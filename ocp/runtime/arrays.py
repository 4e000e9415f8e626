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

from ocp.runtime.broadcasting import broadcasting
from ocp.runtime.calls import checkpoint

Array = NDArray[Any]

_LONGEST_CHAIN = 10_000  # applications in one compiled function, whose building cannot be stopped
_KEPT_CHAINS = 12


def _notes(function: ca.Function) -> dict[Any, Any]:
    """What is slow to ask of a function or to derive from it, kept on the object so that it lives as long."""
    if (notes := vars(function).get("notes")) is None:
        inputs, outputs = range(function.n_in()), range(function.n_out())
        sizes = [function.nnz_in(i) for i in inputs], [function.nnz_out(i) for i in outputs]
        notes = vars(function)["notes"] = {"sizes": sizes}
    return notes


def call(function: ca.Function, *arguments: Any) -> list[Array]:
    """Evaluate once. Arguments and results are flat arrays of nonzeros, column by column."""
    buffer, run = function.buffer()
    input_sizes, output_sizes = _notes(function)["sizes"]
    inputs = [np.ascontiguousarray(argument, dtype=float).reshape(-1) for argument in arguments]
    results = [np.empty(size) for size in output_sizes]
    for i, values in enumerate(inputs):
        if values.size != input_sizes[i]:
            raise ValueError(f"{function.name()}: argument {i} has {values.size} values, not {input_sizes[i]}")
        if values.size:
            buffer.set_arg(i, values.data)
    for i, values in enumerate(results):
        if values.size:
            buffer.set_res(i, values.data)
    checkpoint()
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
        checkpoint()
        run()
        return results

    return evaluate


def call_rows(function: ca.Function, count: int, *arguments: Any) -> list[Array]:
    """Evaluate at `count` points. An argument has one row a point, or is one row for all; results have one row a
    point."""
    notes = _notes(function)
    input_sizes, output_sizes = notes["sizes"]
    if count == 0:
        return [np.empty((0, size)) for size in output_sizes]
    # Mapping a function over n points takes longer than running it there, so a few fixed batches serve every count.
    batch = 1 if count < 4 else 128 if count < 4096 else 1024
    if batch not in notes:
        notes[batch] = function.map(batch)
    buffer, run = notes[batch].buffer()
    padded = -(-count // batch) * batch
    inputs, results = ([np.empty((padded, size)) for size in sizes] for sizes in (input_sizes, output_sizes))
    for values, argument in zip(inputs, arguments):
        values[:count] = np.reshape(argument, (-1, 1)) if values.shape[1] == 1 else argument
        values[count:] = values[count - 1]
    slots = [
        (attach, i, values.reshape(-1).data, batch * values.shape[1])
        for attach, arrays in ((buffer.set_arg, inputs), (buffer.set_res, results))
        for i, values in enumerate(arrays)
        if values.size
    ]
    for k in range(padded // batch):
        for attach, i, memory, size in slots:
            attach(i, memory[k * size : (k + 1) * size])
        checkpoint()
        run()
    return [values[:count] for values in results]


def call_entries(function: ca.Function, *arguments: Any) -> list[list[Any]]:
    """Evaluate an SX function on arrays that broadcast. An argument is a sequence of entries, as is each result."""
    notes = _notes(function)
    if "entries" not in notes:
        notes["entries"] = broadcasting(function, call_rows)
    checkpoint()
    with np.errstate(all="ignore"):
        return notes["entries"](*arguments)


def pointwise(function: ca.Function) -> Callable[..., list[Array]]:
    """`repeatedly` where the first argument is a number, and `call_rows` where it is an array."""
    once = repeatedly(function)
    return lambda t, *others: call_rows(function, len(t), t, *others) if isinstance(t, np.ndarray) else once(t, *others)


def accumulate(function: ca.Function, count: int, first: Array, *arguments: Array) -> list[Array]:
    """Apply a function `count` times, each time to its own first result and the next row of every argument. Results
    are flat, one application after another."""
    notes, parts = _notes(function), []
    for start in range(0, count, _LONGEST_CHAIN):
        length = min(_LONGEST_CHAIN, count - start)
        if (key := ("chain", length)) not in notes:
            chains = [known for known in notes if isinstance(known, tuple)]
            if len(chains) >= _KEPT_CHAINS:
                del notes[chains[0]]
            notes[key] = function.mapaccum(length)
        parts.append(call(notes[key], first, *(values[start : start + length] for values in arguments)))
        first = parts[-1][0][-len(first) :]
    return parts[0] if len(parts) == 1 else [np.concatenate(results) for results in zip(*parts)]


def column(entries: Any) -> ca.SX:
    """A dense SX column, of the right shape even when there are no entries."""
    entries = list(entries)
    return ca.densify(ca.SX(ca.vertcat(*entries))) if entries else ca.SX(0, 1)


def ragged(counts: Array) -> tuple[Array, Array]:
    """For items dealt out to owners by `counts`: each item's owner, and its position among that owner's items."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
