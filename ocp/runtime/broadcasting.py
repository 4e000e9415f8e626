"""Evaluating an SX function on arrays, one operation at a time by NumPy.

On thousands of points this is several times faster than CasADi's own evaluation. Arguments broadcast, so on a grid a
term in time alone is computed once, and a term in the state alone once for each node.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

Operation = Callable[..., Any]

_OPERATIONS: dict[int, Operation] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_SQ: np.square,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_INV: np.reciprocal,
    ca.OP_SQRT: np.sqrt,
    ca.OP_EXP: np.exp,
    ca.OP_LOG: np.log,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TANH: np.tanh,
    ca.OP_FABS: np.abs,
    ca.OP_FLOOR: np.floor,
    ca.OP_FMIN: np.fmin,
    ca.OP_FMAX: np.fmax,
    ca.OP_LT: lambda a, b: np.less(a, b) * 1.0,
    ca.OP_LE: lambda a, b: np.less_equal(a, b) * 1.0,
    ca.OP_NOT: lambda a: np.equal(a, 0) * 1.0,
    ca.OP_IF_ELSE_ZERO: lambda condition, a: np.where(condition != 0, a, 0.0),
}


def broadcasting(function: ca.Function, by_rows: Callable[..., list[Any]]) -> Callable[..., list[list[Any]]]:
    """A function of a sequence of entries for each input, which gives a list of entries for each output. An entry is a
    number or an array. `by_rows` evaluates what NumPy has no operation for, as `call_rows` does."""
    steps: list[tuple[int, Any, list[int], list[int]]] = []
    nodes = None
    for k in range(function.n_instructions()):
        code, reads, writes = function.instruction_id(k), function.instruction_input(k), function.instruction_output(k)
        detail: Any = np.float64(function.instruction_constant(k)) if code == ca.OP_CONST else _OPERATIONS.get(code)
        if code == ca.OP_CALL:
            nodes = function.instructions_sx() if nodes is None else nodes
            detail = _through(nodes[k].which_function(), by_rows)
        elif detail is None and code not in (ca.OP_INPUT, ca.OP_OUTPUT):
            operands = [ca.SX.sym("a") for _ in reads]
            result = (ca.SX.unary if len(reads) == 1 else ca.SX.binary)(code, *operands)
            code, detail = ca.OP_CALL, _through(ca.Function("operation", operands, [result]), by_rows)
        steps.append((code, detail, reads, writes))
    sizes = [function.nnz_out(i) for i in range(function.n_out())]

    def evaluate(*arguments: Sequence[Any]) -> list[list[Any]]:
        work: dict[int, Any] = {}
        results: list[list[Any]] = [[0.0] * size for size in sizes]
        for code, detail, reads, writes in steps:
            if code == ca.OP_INPUT:
                work[writes[0]] = arguments[reads[0]][reads[1]]
            elif code == ca.OP_OUTPUT:
                results[writes[0]][writes[1]] = work[reads[0]]
            elif code == ca.OP_CONST:
                work[writes[0]] = detail
            elif code == ca.OP_CALL:
                work.update(zip(writes, detail(*[work[i] for i in reads])))
            else:
                work[writes[0]] = detail(*[work[i] for i in reads])
        return results

    return evaluate


def _through(function: ca.Function, by_rows: Callable[..., list[Any]]) -> Operation:
    ends = np.cumsum([function.nnz_in(i) for i in range(function.n_in())])[:-1]

    def evaluate(*entries: Any) -> list[Any]:
        if len(entries) == function.n_in() == function.n_out() == 1 and np.ndim(entries[0]) == 0:
            return [*map(np.float64, function(entries[0]).nonzeros())]  # a table at one time
        columns = np.broadcast_arrays(*entries)
        table = np.column_stack([column.ravel() for column in columns])
        results = np.hstack(by_rows(function, len(table), *np.split(table, ends, axis=1)))
        return [column.reshape(columns[0].shape) for column in results.T]

    return evaluate
