"""CasADi expressions as text and as LaTeX, with their terms in the order in which they were typed."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import casadi as ca

from ocp.model.latex import latex_name, latex_text

_OR, _COMPARISON, SUM, PRODUCT, _POWER, _ATOM = range(6)  # how tightly a formula binds
_MOST_NODES, _DEEPEST = 400, 120  # beyond which a formula is cut short
_INFIX = {
    ca.OP_ADD: ("+", "+", SUM),
    ca.OP_SUB: ("-", "-", SUM),
    ca.OP_LT: ("<", "<", _COMPARISON),
    ca.OP_LE: ("<=", r"\le", _COMPARISON),
    ca.OP_EQ: ("=", "=", _COMPARISON),
    ca.OP_NE: ("!=", r"\ne", _COMPARISON),
    ca.OP_AND: ("and", r"\ \text{and}\ ", _OR),
    ca.OP_OR: ("or", r"\ \text{or}\ ", _OR),
}
_NAMES = "exp log sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf sign floor ceil not log1p expm1"
_FUNCTIONS = {getattr(ca, f"OP_{name.upper()}"): name for name in [*_NAMES.split(), "hypot", "remainder", "copysign"]}
_FUNCTIONS |= {ca.OP_FMIN: "min", ca.OP_FMAX: "max", ca.OP_FMOD: "mod", ca.OP_LOG: "ln"}


class Formula(NamedTuple):
    text: str
    latex: str
    binding: int = _ATOM

    def within(self, binding: int) -> Formula:
        """In brackets, unless it binds at least so tightly."""
        return self if self.binding >= binding else Formula(f"({self.text})", rf"\left({self.latex}\right)")


def named(name: str) -> Formula:
    return Formula(name, latex_name(name))


def number(value: float) -> Formula:
    if value < 0:
        return negative(number(-value))
    if math.isinf(value):
        return Formula("inf", r"\infty")
    for multiple, factor in ((1, ""), (2, "2")):
        if value == multiple * math.pi:
            return Formula(f"{factor}*pi".lstrip("*"), rf"{factor}\pi", PRODUCT if factor else _ATOM)
    text = f"{value:.10g}"
    latex = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    return Formula(text, latex, _ATOM if latex == text else PRODUCT)


def negative(a: Formula) -> Formula:
    a = a.within(PRODUCT)
    return Formula(f"-{a.text}", f"-{a.latex}", SUM)


def product(a: Formula, b: Formula) -> Formula:
    minus, b = a.text.startswith("-") and a.binding == SUM and " " not in a.text, b.within(PRODUCT)
    a, times = a if minus else a.within(PRODUCT), r" \cdot " if b.latex[0].isdigit() else r" \, "
    return Formula(f"{a.text}*{b.text}", a.latex + times + b.latex, SUM if minus else PRODUCT)


def quotient(a: Formula, b: Formula) -> Formula:
    return Formula(f"{a.within(PRODUCT).text}/{b.within(_POWER).text}", rf"\frac{{{a.latex}}}{{{b.latex}}}", PRODUCT)


def power(a: Formula, b: Formula) -> Formula:
    a = a.within(_ATOM)
    return Formula(f"{a.text}^{b.within(_ATOM).text}", f"{{{a.latex}}}^{{{b.latex}}}", _POWER)


def applied(function: Formula, *arguments: Formula) -> Formula:
    text, latex = (", ".join(parts) for parts in [*zip(*arguments)][:2])
    return Formula(f"{function.text}({text})", rf"{function.latex}\left({latex}\right)")


def joined(operation: int, a: Formula, b: Formula) -> Formula:
    text, latex, binding = _INFIX[operation]
    a, b = a.within(binding + (binding < SUM)), b.within(binding + (operation != ca.OP_ADD or b.text.startswith("-")))
    return Formula(f"{a.text} {text} {b.text}", f"{a.latex} {latex} {b.latex}", binding)


def formula(expression: ca.SX, known: Mapping[int, Formula]) -> Formula:
    """`known` has the forms of some expressions, such as outputs and tables, by their `element_hash`."""
    left = _MOST_NODES

    def write(node: ca.SX, depth: int) -> Formula:
        nonlocal left
        if node.is_constant():
            return number(float(node))
        if (found := known.get(node.element_hash())) is not None:
            return found
        if node.is_symbolic():
            return named(node.name())
        if (left := left - 1) < 0 or depth > _DEEPEST or node.op() not in _FORMS:
            return Formula("…", r"\ldots")
        return _FORMS[node.op()](*(write(node.dep(i), depth + 1) for i in range(node.n_dep())))

    return write(expression, 0)


def _indicated(condition: Formula, value: Formula) -> Formula:
    """Iverson's bracket, which is 1 where the condition holds."""
    bracket = Formula(f"[{condition.text}]", rf"\left[{condition.latex}\right]")
    return bracket if value.text == "1" else product(value, bracket)


_FORMS: dict[int, Callable[..., Formula]] = {
    ca.OP_MUL: product,
    ca.OP_DIV: quotient,
    ca.OP_NEG: negative,
    ca.OP_POW: power,
    ca.OP_CONSTPOW: power,
    ca.OP_SQ: lambda a: power(a, number(2)),
    ca.OP_TWICE: lambda a: product(number(2), a),
    ca.OP_INV: lambda a: quotient(number(1), a),
    ca.OP_SQRT: lambda a: Formula(f"sqrt({a.text})", rf"\sqrt{{{a.latex}}}"),
    ca.OP_FABS: lambda a: Formula(f"|{a.text}|", rf"\left|{a.latex}\right|"),
    ca.OP_IF_ELSE_ZERO: _indicated,
    **{operation: partial(joined, operation) for operation in _INFIX},
    **{operation: partial(applied, Formula(name, rf"\mathrm{{{name}}}")) for operation, name in _FUNCTIONS.items()},
}


def words(text: str) -> Formula:
    return Formula(text, rf"\ {latex_text(text)}\ ")
