"""Pontryagin's conditions, derived symbolically from a problem's statement."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.model.latex import in_ascii
from ocp.model.problem import Problem
from ocp.model.scenario import bind, require_objective
from ocp.model.stating import Line, as_text, displayed, latex_rows
from ocp.runtime.arrays import Array
from ocp.runtime.calls import public
from ocp.solution.result import Solution

if TYPE_CHECKING:
    from sympy import Expr


@dataclass(frozen=True, repr=False)
class Conditions:
    """SymPy expressions in current value. Their symbols are named as in the problem, with `lambda_x` for the costate of
    x, `mu_1`, … for the multipliers of path constraints and `nu_1`, … for those of end constraints. Where
    the problem has such names of its own, the multipliers are `eta_1`, … and `zeta_1`, …. A value at another
    time is a symbol such as `x(t - tau)`."""

    hamiltonian: Expr
    adjoint: Mapping[str, Expr]  # by state: its costate's derivative in time; in discrete time, the costate itself
    optimal: Mapping[str, Expr]  # by control in which H is curved: the root of H_u = 0, where it has a closed form
    switching: Mapping[str, Expr]  # by control in which H is linear
    singular: Mapping[str, Expr]  # by such a control: its value on a singular arc
    legendre_clebsch: Mapping[str, Expr]  # by such a control: what must not be negative there
    parameters: Mapping[str, float]
    statement: tuple[Line, ...]
    lines: tuple[Line, ...]
    _shifts: Mapping[str, tuple[str, Expr]] = field(default_factory=dict)  # by name: the quantity, and how much later
    _histories: Mapping[str, Expr] = field(default_factory=dict)

    def __repr__(self) -> str:
        return as_text(self.lines)

    def _repr_latex_(self) -> str:
        return displayed(self.lines)

    def latex(self) -> str:
        """An `align*` environment in ASCII, for which a paper needs the package amsmath."""
        return "\\begin{align*}\n" + in_ascii(latex_rows(self.lines)) + "\n\\end{align*}\n"

    def evaluate(self, expression: Expr, solution: Solution, t: float | Array) -> float | Array:
        """One of the expressions along a solution, at a time or an array of times."""
        import sympy as sp

        values = {"t": t, **solution.parameters, **solution.variables}
        curves = {**solution.outputs, **solution.states, **solution.controls}
        curves |= {f"lambda_{name}": curve for name, curve in solution.costates.items()}
        values = {name: curve(t) for name, curve in curves.items()} | values
        for name in self._shifts.keys() & {symbol.name for symbol in expression.free_symbols}:
            source, later = self._shifts[name]
            then = t + self.evaluate(later, solution, t)
            if source in curves:
                values[name] = curves[source](np.clip(then, solution.start, solution.end))
            if source in self._histories:
                before = self._histories[source].subs(sp.Symbol("t", real=True), sp.Symbol("t", real=True) + later)
                values[name] = np.where(then < solution.start, self.evaluate(before, solution, t), values[name])
        symbols = sorted(expression.free_symbols, key=str)
        for name in {symbol.name for symbol in symbols} - values.keys():
            raise ModelError(unknown_name("quantity in the solution", name, values))
        function: Callable[..., Any] = sp.lambdify(symbols, expression, "numpy", dummify=True)
        return function(*(values[symbol.name] for symbol in symbols)) + np.zeros_like(t, dtype=float)


@public
def conditions(
    problem: Problem,
    parameters: Mapping[str, float] | None = None,
    phase: str | None = None,
    *,
    time_limit: float | None = None,
) -> Conditions:
    """The Hamiltonian, the adjoint equations, transversality, the conditions at impulses, and each control's rule.

    They hold for the problem's own equations, or for those of the named `phase`. `parameters` matter only in deciding
    whether the horizon is infinite.
    """
    from ocp.analysis.derivation import derive

    scenario = bind(problem, parameters)
    require_objective(scenario)
    return derive(problem._statement, scenario, phase)
