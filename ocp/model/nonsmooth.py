"""The operations in an expression at which it has a step, a kink, a pole or the edge of its domain."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Literal

import casadi as ca
import numpy as np

from ocp.model.series import ROWS, is_lookup
from ocp.runtime.arrays import Array

_OF_A_DIFFERENCE = {ca.OP_LT, ca.OP_LE, ca.OP_FMIN, ca.OP_FMAX}
_AT_ZERO = {ca.OP_FABS, ca.OP_SIGN}
_AT_INTEGERS = {ca.OP_FLOOR, ca.OP_CEIL}
_ZERO_WITH_FIRST = {ca.OP_NEG, ca.OP_SQ, ca.OP_TWICE, ca.OP_SQRT, ca.OP_FABS, ca.OP_DIV}  # vanish with that operand
_POWERS = {ca.OP_POW, ca.OP_CONSTPOW}
_NONSMOOTH = _OF_A_DIFFERENCE | _AT_ZERO | _AT_INTEGERS | {ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_CALL}

# Expressions whose passing one of some levels changes the equations' form. None stands for all integers.
Nonsmooth = list[tuple[ca.SX, Array | None]]


def nonsmooth_parts(inlined: ca.Function, tables: Mapping[str, tuple[float, ...]]) -> Nonsmooth:
    """A function's steps and kinks, in the symbols from which it was made. `tables` holds the knots of long tables."""
    nodes, found = inlined.instructions_sx(), []
    compared: dict[int, tuple[ca.SX, list[float]]] = {}  # the numbers that each expression is compared with
    for k in range(inlined.n_instructions()):
        if (operation := inlined.instruction_id(k)) not in _NONSMOOTH:
            continue
        if operation == ca.OP_FLOOR and is_lookup(nodes[k]):
            continue
        node = nodes[k]
        argument, levels = node.dep(0), None
        if operation in _OF_A_DIFFERENCE and (argument.is_constant() or node.dep(1).is_constant()):
            level, argument = (argument, node.dep(1)) if argument.is_constant() else (node.dep(1), argument)
            compared.setdefault(argument.element_hash(), (argument, []))[1].append(float(level))
            continue
        if operation in _OF_A_DIFFERENCE:
            argument, levels = argument - node.dep(1), np.zeros(1)
        elif operation in _AT_ZERO:
            levels = np.zeros(1)
        elif operation == ca.OP_CALL:
            if (name := node.which_function().name()).removesuffix(ROWS) in tables and name not in tables:
                continue
            levels = np.array(tables.get(name, ()))
        elif operation not in _AT_INTEGERS:
            argument = argument / node.dep(1) + (0.5 if operation == ca.OP_REMAINDER else 0)
        found.append((argument, levels))
    return found + [(argument, np.unique(levels)) for argument, levels in compared.values()]


def singular_parts(inlined: ca.Function) -> Iterator[tuple[Literal["pole", "edge"], ca.SX]]:
    """The expressions at whose zero a function, or its slope, is infinite."""
    nodes = inlined.instructions_sx()
    for k in range(inlined.n_instructions()):
        operation = inlined.instruction_id(k)
        if operation in (ca.OP_DIV, ca.OP_INV):
            yield from (("pole", factor) for factor in _factors(nodes[k].dep(int(operation == ca.OP_DIV))))
        elif operation in (ca.OP_LOG, ca.OP_SQRT):
            yield "edge", nodes[k].dep(0)
        elif operation == ca.OP_LOG1P:
            yield "edge", 1 + nodes[k].dep(0)
        elif operation in _POWERS:
            base, exponent = nodes[k].dep(0), nodes[k].dep(1)
            if not (exponent.is_constant() and float(exponent).is_integer()):
                yield "edge", base
            elif float(exponent) < 0:
                yield from (("pole", factor) for factor in _factors(base))


def _factors(denominator: ca.SX) -> Iterator[ca.SX]:
    """Its factors, which change sign at a pole even where their square does not."""
    pending, seen = [denominator], set()
    while pending:
        if (node := pending.pop()).element_hash() in seen:
            continue
        seen.add(node.element_hash())
        if node.op() == ca.OP_MUL:
            pending += [node.dep(0), node.dep(1)]
        elif node.op() in _ZERO_WITH_FIRST | _POWERS:
            pending.append(node.dep(0))
        else:
            yield node
