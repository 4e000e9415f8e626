"""Turning what a user passes into expressions and relations, or into a `ModelError` that says why not."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.model.statement import Relation, Statement, Unknown
from ocp.model.vectors import Vectors, spread
from ocp.runtime.arguments import number

# The kinds of symbol, and those that may stand in each place.
CONSTANT = frozenset({"parameter"})
STATIC = CONSTANT | {"variable"}
END_VALUES = frozenset({"initial value", "final value", "integral"})
AT_ENDS = STATIC | END_VALUES
AT_AN_INSTANT = AT_ENDS | {"time", "state"}
ANYTHING = AT_AN_INSTANT | {"control", "algebraic state", "delayed value"}
DATED = frozenset({"value at a date"})  # only beside end values: in a constraint, or in the terminal term

Kinds = dict[int, str]


def symbol_kinds(statement: Statement) -> Kinds:
    """The kind of each of a statement's symbols, by its `element_hash`."""
    groups = {
        "time": [statement.time],
        "parameter": [q.symbol for q in statement.parameters.values()],
        "state": [q.symbol for q in statement.states.values()],
        "control": [q.symbol for q in statement.controls.values()],
        "variable": [q.symbol for q in statement.variables.values()],
        "initial value": [q.at_start for q in statement.states.values()],
        "final value": [q.at_end for q in statement.states.values()],
        "integral": [q.symbol for q in statement.integrals],
        "algebraic state": [q.symbol for q in statement.algebraics.values()],
        "delayed value": [q.symbol for q in statement.delayed],
        "value at a date": [q.symbol for q in statement.dated],
    }
    return {symbol.element_hash(): kind for kind, symbols in groups.items() for symbol in symbols}


def kinds_in(value: ca.SX, kinds: Kinds) -> set[str]:
    return {kinds[symbol.element_hash()] for symbol in ca.symvar(value)}


def expression(value: Any, what: str, kinds: Kinds, allowed: frozenset[str]) -> ca.SX:
    """One scalar expression in the problem's own symbols, of the `allowed` kinds."""
    if isinstance(value, ca.MX):
        raise ModelError(f"{what} is a casadi.MX expression. Build it from the symbols that the problem returned.")
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, float) and math.isnan(value):
        raise _not_a_number(what)
    if not isinstance(value, ca.SX):
        return ca.SX(number(value, what))
    if value.shape != (1, 1):
        raise ModelError(f"{what} must be one scalar expression, but has the shape {value.shape}.")
    for symbol in ca.symvar(value):
        kind = kinds.get(symbol.element_hash())
        if kind is None:
            raise ModelError(
                f"{what} contains the symbol {symbol.name()!r}, which does not belong to this problem. "
                "Declare it with this problem's parameter, state, control or variable method."
            )
        if kind in DATED - allowed:
            raise ModelError(
                f"{what} contains {symbol.name()}. A value at a date may stand only in the terminal term, and in "
                "constraints that are made of such values, end values, integrals, variables and parameters."
            )
        if kind not in allowed:
            raise ModelError(
                f"{what} contains the {kind} {symbol.name()!r}, but may only depend on: {', '.join(sorted(allowed))}."
            )
    if re.search(r"\bnan\b", str(value)):
        raise _not_a_number(what)
    return value if value.is_dense() else ca.densify(value)


def _not_a_number(what: str) -> ModelError:
    return ModelError(
        f"{what} contains NaN. Either a number in it is NaN, or a function of Python's math module (math.exp, "
        "math.log, …) or float() was applied to a symbol. Use casadi.exp, casadi.log and so on for symbols."
    )


def relations(values: Any, kinds: Kinds) -> Iterator[Relation]:
    """The inequalities and equalities in `values`, which may be nested in lists, vectors and `logic_and`."""
    for value in values:
        if isinstance(value, list | tuple):
            yield from relations(value, kinds)
        elif not isinstance(value, ca.SX):
            raise ModelError(
                f"A constraint must compare expressions of the problem's symbols, as in x >= 0, but is {value!r}."
            )
        elif value.numel() != 1:
            yield from relations([value[i] for i in range(value.numel())], kinds)
        elif value.is_op(ca.OP_AND):
            yield from relations([value.dep(0), value.dep(1)], kinds)
        elif value.is_constant():
            if not value.is_one():  # CasADi has already reduced the likes of x**2 >= 0 to "true"
                raise ModelError("A constraint can never hold: its two sides contradict each other.")
        else:
            timeless = all(kinds.get(symbol.element_hash()) in AT_ENDS | DATED for symbol in ca.symvar(value))
            yield _relation(expression(value, "A constraint", kinds, ANYTHING | DATED if timeless else ANYTHING))


def _relation(value: ca.SX) -> Relation:
    if value.op() not in (ca.OP_LE, ca.OP_LT, ca.OP_EQ):
        raise ModelError(f"The constraint {brief(value)} is not a comparison. Write it with <=, >= or ==.")
    left, right, equality = value.dep(0), value.dep(1), value.is_op(ca.OP_EQ)
    if equality:
        label = f"{brief(left)} == {brief(right)}"
    elif left.is_constant():
        label = f"{brief(right)} >= {brief(left)}"
    else:
        label = f"{brief(left)} <= {brief(right)}"
    return Relation(left - right, equality, label)


def brief(value: ca.SX) -> str:
    """An expression as short text for a message."""
    *shared, written = str(value).split(", ")
    for definition in reversed(shared):  # CasADi names repeated parts @1, @2, …
        name, _, meaning = definition.partition("=")
        written = re.sub(rf"{name}(?!\d)", meaning.replace("\\", "\\\\"), written)[:400]
    if written.startswith("(") and written.endswith(")"):
        written = written[1:-1]
    return written if len(written) <= 60 else written[:59] + "…"


def by_name(
    mapping: Mapping[Any, Any] | None, keywords: Mapping[str, Any], what: str, vectors: Vectors | None = None
) -> dict[str, Any]:
    """Merge a mapping, whose keys are names or symbols, with keyword arguments. Vectors give way to their entries."""
    if mapping is None:
        return spread(keywords, vectors)
    if not isinstance(mapping, Mapping):
        raise ModelError(f"{what} must be given by name, as in {{'x': …}}, but got {mapping!r}.")
    return spread(mapping, vectors) | spread(keywords, vectors)


def ordered(name: str, lower: float, upper: float, ends: Mapping[str, float]) -> None:
    """Refuse crossed bounds, and end values (NaN where free) outside them."""
    if not lower <= upper or lower == math.inf or upper == -math.inf:
        raise ModelError(
            f"The bounds of {name!r} are crossed: lower is {lower:g} and upper is {upper:g}. Swap or correct them."
        )
    for which, value in ends.items():
        if value < lower or value > upper or math.isinf(value):
            raise ModelError(
                f"The {which} value of {name!r}, {value:g}, lies outside its bounds [{lower:g}, {upper:g}] or is not "
                "finite. Change the value or widen the bounds."
            )


def forward(start: float, end: float) -> None:
    if not (math.isfinite(start) and start < end):
        raise ModelError(f"The horizon runs from {start:g} to {end:g}. It needs a finite start and a later end.")


def lag(value: float, name: str) -> None:
    if not 0 <= value < math.inf:
        raise ModelError(f"The lag {name} is {value:g}. A lag must be zero or positive, and finite.")


def bounds(name: str, unknown: Unknown) -> Iterator[tuple[Relation, int]]:
    """Each bound as a relation, with its side."""
    for bound, side, sign in ((unknown.lower, -1, ">="), (unknown.upper, +1, "<=")):
        if bound is not None and not (bound.is_constant() and math.isinf(float(bound))):
            excess, shown = unknown.symbol - bound if side > 0 else bound - unknown.symbol, brief(bound)
            shown = f"its {'upper' if side > 0 else 'lower'} bound" if shown.endswith("…") else shown
            yield Relation(excess, False, f"{name} {sign} {shown}"), side
