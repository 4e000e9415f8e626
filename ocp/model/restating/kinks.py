"""Finding the kinks and steps of some expressions, and taking them out.

Each lies where a *guard* g passes zero. fmin, fmax and fabs are written with the ramp max(g, 0), and comparisons with
the step from 0 to 1. Kinks whose guards are proportional are one kink.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.model.rewriting import rewritten
from ocp.runtime.arrays import Array, call_rows, column

_RAMPS, _STEPS = {ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS}, {ca.OP_LT, ca.OP_LE, ca.OP_SIGN}
_PROPORTIONAL, _POINTS = 1e-11, 8


@dataclass(frozen=True, eq=False)
class Kink:
    guard: ca.SX
    factors: Mapping[int, float]  # by the hash of each node that has it: that node's own guard over this one
    jumps: bool  # some node is a step


# (the number of a kink, its guard as rebuilt) → its ramp and its step; None to leave it as it is
Treatment = Callable[[int, ca.SX], tuple[ca.SX, ca.SX] | None]


def may_have_kinks(function: ca.Function) -> bool:
    return any(function.instruction_id(k) in _RAMPS | _STEPS for k in range(function.n_instructions()))


def find_kinks(expressions: list[ca.SX], unknowns: ca.SX) -> list[Kink]:
    """The kinks that depend on the unknowns, the innermost first."""
    nodes: list[tuple[ca.SX, ca.SX]] = []

    def note(node: ca.SX, operands: list[ca.SX]) -> None:
        if node.op() in _RAMPS | _STEPS and ca.depends_on(guard := _guard(node.op(), operands), unknowns):
            nodes.append((node, guard))

    rewritten(expressions, note)
    if not nodes:
        return []
    guards = column(guard for _, guard in nodes)
    symbols = column(ca.symvar(guards))
    # Over many magnitudes, so that guards which differ by a tiny or a huge constant are told apart.
    points = 10 ** np.random.default_rng(0).uniform(-1, 1, (_POINTS, symbols.numel()))
    points *= np.geomspace(1e-6, 1e9, _POINTS)[:, None]
    values = call_rows(ca.Function("guards", [symbols], [guards]), _POINTS, points)[0].T
    classes: list[dict[int, float]] = []
    for i, own in enumerate(values):
        for members in classes:
            if (factor := _factor(own, values[next(iter(members))])) is not None:
                members[i] = factor
                break
        else:
            classes.append({i: 1.0})
    return [
        Kink(
            nodes[next(iter(members))][1],
            {nodes[i][0].element_hash(): factor for i, factor in members.items()},
            any(nodes[i][0].op() in _STEPS for i in members),
        )
        for members in classes
    ]


def _guard(operation: int, operands: list[ca.SX]) -> ca.SX:
    if len(operands) == 1:
        return operands[0]
    return operands[0] - operands[1] if operation in _RAMPS else operands[1] - operands[0]


def _factor(own: Array, other: Array) -> float | None:
    usable = np.isfinite(own) & np.isfinite(other) & (other != 0)
    if usable.sum() < _POINTS // 2 or (own[other == 0] != 0).any():
        return None
    ratios = own[usable] / other[usable]
    return float(ratios[0]) if np.ptp(ratios) < _PROPORTIONAL * abs(ratios[0]) else None


def without_kinks(expressions: list[ca.SX], kinks: list[Kink], treat: Treatment) -> list[ca.SX]:
    """`treat` is asked once for each kink, in order."""
    owners = {key: (i, factor) for i, kink in enumerate(kinks) for key, factor in kink.factors.items()}
    treated: dict[int, tuple[ca.SX, ca.SX] | None] = {}
    blended: set[int] = set()  # the truth values that may now lie between 0 and 1

    def rule(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        operation, key = node.op(), node.element_hash()
        if key in owners:
            (i, factor), guard = owners[key], _guard(operation, operands)
            if i not in treated:
                treated[i] = treat(i, guard / factor)
            if (parts := treated[i]) is None:
                return None
            blended.update([key] if operation in (ca.OP_LT, ca.OP_LE) else [])
            ramp, step = (factor * parts[0], parts[1]) if factor > 0 else (guard - factor * parts[0], 1 - parts[1])
            return _in_parts(operation, operands, ramp, step)
        if operation == ca.OP_IF_ELSE_ZERO:
            return operands[0] * operands[1] if node.dep(0).element_hash() in blended else None
        if operation not in _LOGIC or not any(node.dep(i).element_hash() in blended for i in range(node.n_dep())):
            return None
        blended.add(key)
        return _LOGIC[operation](*operands)

    return rewritten(expressions, rule)


_LOGIC: dict[int, Callable[..., ca.SX]] = {
    ca.OP_NOT: lambda a: 1 - a,
    ca.OP_AND: lambda a, b: a * b,
    ca.OP_OR: lambda a, b: a + b - a * b,
}


def _in_parts(operation: int, operands: list[ca.SX], ramp: ca.SX, step: ca.SX) -> ca.SX:
    if operation == ca.OP_FMAX:
        return operands[1] + ramp
    if operation == ca.OP_FMIN:
        return operands[0] - ramp
    if operation == ca.OP_FABS:
        return 2 * ramp - operands[0]
    return 2 * step - 1 if operation == ca.OP_SIGN else step
