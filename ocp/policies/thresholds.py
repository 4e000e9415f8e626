"""The best threshold for an on/off rule."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypedDict, Unpack

import casadi as ca
import numpy as np
from scipy.optimize import minimize_scalar

from ocp.errors import OutOfTime, SolveError
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario, bind, refuse_kinds, require_objective
from ocp.policies.simulate import prepared
from ocp.runtime.arguments import finite_range
from ocp.runtime.arrays import Array
from ocp.runtime.calls import public
from ocp.simulation.automaton import OnOff, signal, trigger_expression
from ocp.simulation.controllers import Controller
from ocp.simulation.result import Simulation
from ocp.simulation.running import run_checked, run_once
from ocp.solution.display import Shown

_TRIED = 17


class _Rule(TypedDict, total=False):
    on: Mapping[str, float] | None
    off: Mapping[str, float] | None
    hysteresis: float
    when: Literal["above", "below"]


@dataclass(frozen=True, eq=False)
class BestThreshold(Shown):
    threshold: float
    rule: OnOff
    simulation: Simulation

    @property
    def objective(self) -> float:
        return self.simulation.objective

    def __str__(self) -> str:
        return f"Best threshold: {self.threshold:.9g}\n{self.simulation}"


@public
def best_threshold(
    problem: Problem,
    trigger: str | ca.SX,
    between: tuple[float, float] | None = None,
    parameters: Mapping[str, float] | None = None,
    *,
    initial: Mapping[str, float] | None = None,
    variables: Mapping[str, float] | None = None,
    scale: float | Mapping[str, float] = 1.0,
    time_limit: float | None = None,
    **rule: Unpack[_Rule],
) -> BestThreshold:
    """The threshold at which `OnOff(trigger, threshold, **rule)` does best without breaking a constraint.

    It tries an even grid, then refines the best by Brent's method. The grid spans `between`, by default all that the
    trigger reaches when always open or always closed. `initial`, `variables` and `scale` are as for `simulate`.
    After `time_limit` seconds it raises a `SolveError`.
    """
    scenario, template = bind(problem, parameters), OnOff(trigger, 0.0, **rule)
    refuse_kinds(scenario, "ocp.best_threshold", "ocp.simulate runs a rule with casadi.if_else.")
    require_objective(scenario)
    runs: dict[float, Simulation] = {}

    def at(threshold: float) -> tuple[Scenario, Controller, Array, Array, Array]:
        return prepared(problem, replace(template, threshold=threshold), parameters, initial, variables, scale)

    def loss(threshold: float) -> float:
        try:
            runs[threshold] = run = run_once(*at(threshold))[0]
        except OutOfTime:
            raise
        except SolveError:
            return np.inf
        return np.inf if run.violations else -scenario.model.sense * run.objective

    if between is None:
        function, reached = signal(problem, scenario, trigger_expression(problem, trigger)), []
        for threshold in (-1e100, 1e100):
            loss(threshold)
            if (run := runs.pop(threshold, None)) is not None:
                t = np.linspace(run.start, run.end, 4001)
                reached.append(function(t, np.column_stack([x(t) for x in run.states.values()]))[0])
        if not reached:
            raise SolveError("The simulation breaks down both when always open and when always closed. Give `between`.")
        between = (float(np.min(reached)), float(np.max(reached)))
    else:
        between = finite_range(sorted(between), "the threshold")
    grid = np.linspace(*between, _TRIED).tolist()
    losses = [loss(threshold) for threshold in grid]
    i = int(np.argmin(losses))
    if np.isinf(losses[i]):
        broken = next((f" For one, {run.violations[0].constraint}." for run in runs.values() if run.violations), "")
        raise SolveError(
            f"Every threshold tried from {between[0]:g} to {between[1]:g} breaks a constraint.{broken}", "infeasible"
        )
    worst = 2 * max(value for value in losses if np.isfinite(value)) - losses[i] + abs(losses[i])
    bounds, accuracy = sorted((grid[max(i - 1, 0)], grid[min(i + 1, _TRIED - 1)])), 1e-7 * abs(between[1] - between[0])
    found = minimize_scalar(
        lambda value: min(loss(float(value)), worst), bounds=bounds, method="bounded", options={"xatol": accuracy}
    )
    best = float(found.x) if found.fun < losses[i] else grid[i]
    return BestThreshold(best, replace(template, threshold=best), run_checked(*at(best)))
