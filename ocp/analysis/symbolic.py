"""From CasADi expressions to SymPy's."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import sympy as sp
from sympy.printing.latex import LatexPrinter

from ocp.errors import ModelError
from ocp.model.latex import latex_name
from ocp.runtime.calls import checkpoint


def _indicator(relation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: sp.Piecewise((1, relation(a, b)), (0, True))


def _if_else_zero(condition: Any, value: Any) -> Any:
    return sp.piecewise_fold(condition * value)


_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_LOG1P: lambda a: sp.log(1 + a),
    ca.OP_EXPM1: lambda a: sp.exp(a) - 1,
    ca.OP_HYPOT: lambda a, b: sp.sqrt(a**2 + b**2),
    ca.OP_FABS: sp.Abs,
    ca.OP_FMIN: sp.Min,
    ca.OP_FMAX: sp.Max,
    ca.OP_FMOD: sp.Mod,
    ca.OP_CEIL: sp.ceiling,
    ca.OP_LT: _indicator(sp.Lt),
    ca.OP_LE: _indicator(sp.Le),
    ca.OP_EQ: _indicator(sp.Eq),
    ca.OP_NE: _indicator(sp.Ne),
    ca.OP_NOT: lambda a: 1 - a,
    ca.OP_AND: operator.mul,
    ca.OP_OR: sp.Max,
    ca.OP_IF_ELSE_ZERO: _if_else_zero,
}
_SAME_NAME = "exp log sqrt sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf sign floor"
_OPERATIONS |= {getattr(ca, f"OP_{name.upper()}"): getattr(sp, name) for name in _SAME_NAME.split()}


def symbol(name: str) -> sp.Symbol:
    return sp.Symbol(name, real=True)


def converter(
    tables: Mapping[int, tuple[str, ca.SX]], known: Mapping[int, Any] | None = None
) -> Callable[[ca.SX], Any]:
    """`tables` names the expressions, by `element_hash`, that are to be shown as functions of their arguments.
    Those that are `known` have their forms already."""
    done: dict[int, Any] = dict(known or {})

    def convert(node: ca.SX) -> Any:
        key = node.element_hash()
        if key not in done:
            if key in tables and not node.is_constant():
                done[key] = sp.Function(tables[key][0], real=True)(convert(tables[key][1]))
            elif node.is_symbolic():
                done[key] = symbol(node.name())
            elif node.is_constant():
                done[key] = _number(float(node))
            elif node.op() in _OPERATIONS:
                done[key] = _OPERATIONS[node.op()](*(convert(node.dep(i)) for i in range(node.n_dep())))
            else:
                raise ModelError(f"The expression {str(node)[:60]} uses an operation that has no symbolic form here.")
        return done[key]

    return convert


def _number(value: float) -> Any:
    if abs(value) < 1e15 and value.is_integer():
        return sp.Integer(int(value))
    return sp.Rational(int(2 * value), 2) if abs(value) < 4 and (2 * value).is_integer() else sp.Float(repr(value), 15)


def tidy(expression: Any) -> Any:
    """The shortest of a few equivalent forms. Large expressions are left alone, as simplifying them takes minutes."""
    checkpoint()
    if sp.count_ops(expression) > 400 or expression.has(sp.Piecewise):
        return expression
    forms = [expression, sp.factor_terms(expression), sp.factor_terms(sp.expand(expression))]
    if not expression.has(sp.Float) and expression.is_rational_function():
        forms.append(sp.factor(expression))
    return min(forms, key=sp.count_ops)


def as_text(expression: Any) -> str:
    return sp.sstr(expression, full_prec=False).replace("**", "^")


class _Printer(LatexPrinter):
    def _print_Symbol(self, expr: Any, style: str = "plain") -> str:
        return latex_name(expr.name)


def as_latex(expression: Any) -> str:
    checkpoint()
    return _Printer().doprint(expression)


def cancelled(value: Any) -> Any:
    """With exact arithmetic, so that terms with decimal coefficients cancel too."""
    checkpoint()
    if sp.count_ops(value) > 4000:
        return value
    exact = sp.cancel(sp.together(value.xreplace({f: sp.Rational(f"{float(f):.12g}") for f in value.atoms(sp.Float)})))
    return sp.factor(exact) if sp.count_ops(exact) < 600 else exact


def root_of(equation: Any, u: Any) -> Any:
    """The one root of an equation that is linear in u, or in one power, logarithm or exponential of it."""
    rest, part = sp.expand(equation, power_exp=False).as_independent(u, as_Add=True)
    factor, core = sp.factor_terms(sp.collect(part, u)).as_independent(u, as_Add=False)
    core, value = sp.powsimp(core), -rest / factor
    if core == u:
        return tidy(value)
    if core.is_Pow and core.base == u and not core.exp.has(u):
        return tidy(value) ** tidy(1 / core.exp)
    if isinstance(core, sp.log | sp.exp) or (core.is_Pow and core.exp == -1):
        found = sp.solve(core - (placeholder := sp.Dummy()), u)
        return tidy(found[0].subs(placeholder, value)) if len(found) == 1 else None
    return None
