"""Controls that equalities leave no choice, solved for as algebraic states.

As controls they hide how the others enter the Hamiltonian, so a singular arc is not seen for what it is.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.model.compiled import path_width
from ocp.model.problem import Problem, problem_of
from ocp.model.scenario import Scenario
from ocp.model.statement import Stretch
from ocp.runtime.arrays import Array
from ocp.solution import polynomials
from ocp.solution.curve import ByName, Curve
from ocp.solution.result import Arc, Form, Restated, Solution
from ocp.solution.trajectory import Trajectory


def eliminated(problem: Problem) -> Problem | None:
    """With those controls as algebraic states; None if there are none, or if the equalities leave some choice."""
    statement = problem._statement
    equalities = [relation.excess for relation in statement.path_relations if relation.equality]
    tied = {name: q for name, q in statement.controls.items() if any(ca.depends_on(g, q.symbol) for g in equalities)}
    fixed = any(name in tied for phase in statement.timeline if isinstance(phase, Stretch) for name in phase.fixed)
    if not tied or len(tied) != len(equalities) or fixed or statement.algebraics or statement.discrete:
        return None
    free = {name: q for name, q in statement.controls.items() if name not in tied}
    return problem_of(replace(statement, controls=free, algebraics=tied))


def as_typed(solution: Solution, scenario: Scenario) -> Solution:
    """From the solution of the eliminated problem. `scenario` is the typed one."""
    path, names, limits = solution._trajectory, scenario.model.controls, scenario.limits
    controls = np.stack([_fitted({**solution.controls, **solution.outputs}[name], path) for name in names], axis=2)
    sizes = np.abs(controls[:, 0]).max(axis=0)
    curves = (
        Curve(path.breaks, controls[:, :, j], limits.control_lower[j], limits.control_upper[j])
        for j in range(len(names))
    )
    return replace(
        solution,
        controls=ByName("control", zip(names, curves)),
        outputs=ByName("output", {name: curve for name, curve in solution.outputs.items() if name not in names}),
        arcs=ByName(
            "control",
            {name: solution.arcs.get(name, [Arc("interior", solution.start, solution.end)]) for name in names},
        ),
        _trajectory=_with_controls(path, controls, np.where(sizes > 0, sizes, 1.0), scenario),
        _restart={},
        _restated=solution._restated or Restated(Form(), path),
    )


def as_eliminated(solution: Solution, scenario: Scenario) -> Solution:
    """The reverse of `as_typed`. `scenario` is the eliminated one."""
    path, names = solution._trajectory, scenario.model.controls
    kept = np.isin(list(solution.controls), names)
    return replace(
        solution,
        controls=ByName("control", {name: curve for name, curve in solution.controls.items() if name in names}),
        _trajectory=_with_controls(path, path.controls[:, :, kept], path.scales.controls[kept], scenario),
    )


def _with_controls(path: Trajectory, controls: Array, sizes: Array, scenario: Scenario) -> Trajectory:
    multipliers = np.zeros((*controls.shape[:2], path_width(scenario.model)))
    return replace(path, controls=controls, path_multipliers=multipliers, scales=replace(path.scales, controls=sizes))


def _fitted(curve: Curve, path: Trajectory) -> Array:
    nodes = polynomials.gauss(path.controls.shape[1])[0]
    t = path.breaks[:-1, None] + np.where(np.isfinite(path.widths), path.widths, 0.0)[:, None] * (nodes + 1) / 2
    values = curve(t)
    coefficients = (values - values[:, :1]) @ polynomials.fitting(nodes).T
    coefficients[:, 0] += values[:, 0]
    return coefficients
