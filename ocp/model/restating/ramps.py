"""Choices whose branches meet where their condition changes, written as ramps.

if_else(g > 0, b + c·g, b) is b + c·max(g, 0). As a ramp it may take a slack, and is rounded off without a dent.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.model.rewriting import rewritten
from ocp.runtime.arrays import Array, call_rows, column

_POINTS, _ROUNDING = 12, 1e-10


def with_ramps(expressions: ca.SX, unknowns: ca.SX) -> ca.SX:
    def rule(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        if node.is_op(ca.OP_IF_ELSE_ZERO):
            return _as_ramp(operands[0], operands[1], ca.SX(0), unknowns)
        if node.is_op(ca.OP_ADD) and all(part.is_op(ca.OP_IF_ELSE_ZERO) for part in operands):
            for one, other in (operands, operands[::-1]):  # how CasADi writes if_else
                if other.dep(0).is_op(ca.OP_NOT) and ca.is_equal(other.dep(0).dep(0), one.dep(0), 2):
                    return _as_ramp(one.dep(0), one.dep(1), other.dep(1), unknowns)
        return None

    return rewritten([expressions], rule)[0]


def _as_ramp(condition: ca.SX, chosen: ca.SX, otherwise: ca.SX, unknowns: ca.SX) -> ca.SX | None:
    if condition.is_op(ca.OP_NOT):
        return _as_ramp(condition.dep(0), otherwise, chosen, unknowns)
    if condition.op() not in (ca.OP_LT, ca.OP_LE):
        return None
    guard, difference = condition.dep(1) - condition.dep(0), chosen - otherwise
    for unknown in ca.symvar(guard):
        if ca.depends_on(unknown, unknowns) and (factor := _factor(difference, guard, unknown)) is not None:
            return otherwise + factor * ca.fmax(guard, 0)
    return None


def _factor(difference: ca.SX, guard: ca.SX, unknown: ca.SX) -> ca.SX | None:
    """The c with difference = c · guard, if there is one that is free of this unknown."""
    ratio = ca.jacobian(difference, unknown) / ca.jacobian(guard, unknown)
    symbols = column(ca.symvar(ca.vertcat(difference, guard)))
    function = ca.Function("ratio", [symbols], [ca.densify(part) for part in (ratio, guard, difference)])
    # Over many magnitudes and both signs, so that a small jump or a further kink shows.
    random = np.random.default_rng(0)
    points = (
        random.uniform(0.5, 2, (2 * _POINTS, symbols.numel())) * np.tile(np.geomspace(1e-6, 1e9, _POINTS), 2)[:, None]
    )
    points[_POINTS:] *= random.choice([-1, 1], (_POINTS, symbols.numel()))
    ratios, guards, differences = call_rows(function, len(points), points)
    if not _alike(ratios * guards, differences):
        return None
    # What cancels in the ratio must go, or it would be 0/0 somewhere.
    for i, symbol in enumerate(ca.vertsplit(symbols)):
        if _alike(call_rows(function, len(points), np.where(np.arange(symbols.numel()) == i, 1.0, points))[0], ratios):
            ratio = ca.substitute(ratio, symbol, 1)
    return None if ca.depends_on(ratio, unknown) else ratio


def _alike(one: Array, other: Array) -> bool:
    defined = np.isfinite(other)
    return bool(defined.sum() >= _POINTS // 2 and np.allclose(one[defined], other[defined], rtol=_ROUNDING, atol=0))
