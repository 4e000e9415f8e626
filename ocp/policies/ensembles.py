"""`simulate` under noise."""

from __future__ import annotations

import math
from functools import partial

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.model import checks
from ocp.model.algebraic import eliminate
from ocp.model.compiled import Point, chosen_controls
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario, refuse_kinds
from ocp.model.typical import typical
from ocp.runtime.arrays import Array, column
from ocp.runtime.calls import current
from ocp.simulation import monte_carlo
from ocp.simulation.controllers import Controller
from ocp.simulation.ensemble import Ensemble
from ocp.simulation.risk import read_condition, risk_of
from ocp.simulation.stochastic import Paths
from ocp.simulation.trial import Trial
from ocp.solution.curve import ByName

FORGOTTEN = 10.0  # δt at which the run of an infinite horizon ends. The earnings then stand for all that follow.


def trial_of(
    scenario: Scenario, controller: Controller, variables: Array, times: Array, start: Array, seed: int
) -> Trial:
    refuse_kinds(scenario, "ocp.simulate with paths=", "Leave paths= out.")
    if scenario.endless:
        if not scenario.discount > 0:
            raise ModelError(
                "Under noise, an infinite horizon needs a positive discount rate. For one state, analysis.long_run "
                "gives the mean earnings without one."
            )
        times = np.append(times[:-1], times[-2] + FORGOTTEN / scenario.discount)
    sizes = np.maximum(typical(scenario).state_sizes, np.abs(start))
    return Trial(scenario, controller, variables, times, start, sizes, seed)


def run_ensemble(problem: Problem, trial: Trial, count: int) -> Ensemble:
    model, resolved, recorder = trial.scenario.model, monte_carlo.resolve(trial, count), monte_carlo.Recorder(trial)
    # The paths spread with the root of time, so the quantiles need a closer look at the first step.
    opening = trial.times[0] + trial.step_length(resolved.depth) * 0.5 ** np.arange(1, 9)
    outcome = Paths(trial, count, resolved.depth).run(recorder, stops=opening)
    monte_carlo.require_finite(outcome)
    monte_carlo.note_tail(trial, outcome)
    monte_carlo.note_outliers(outcome)
    current().note(resolved.shortfall)
    extinct = zip(model.states, outcome.extinct.mean(axis=1).tolist())
    return Ensemble(
        title=model.title,
        objective=float(outcome.objectives.mean()),
        objective_error=standard_error(outcome.objectives),
        step_bias=resolved.bias,
        objectives=outcome.objectives,
        seed=trial.seed,
        step=trial.step_length(resolved.depth),
        start=float(trial.times[0]),
        end=float(trial.times[-1]),
        units=ByName("name", model.units),
        extinctions=ByName("extinct stock", {name: share for name, share in extinct if share}),
        violations={label: float(paths.mean()) for label, paths in outcome.broken.items()},
        vectors=model.vectors,
        _names={"state": model.states, "control": chosen_controls(model), "output": model.outputs},
        _times=np.array(recorder.times),
        _means=np.array(recorder.means),
        _quantiles=np.array(recorder.quantiles),
        _risk=partial(_risk, problem.without_noise(), trial, count, resolved.depth),
    )


def standard_error(values: Array) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values)))


def _risk(problem: Problem, trial: Trial, count: int, depth: int, condition: ca.SX, until: float) -> float:
    """`problem` is a copy that keeps the symbols as they were."""
    statement, allowed = problem._statement, checks.STATIC | {"time", "state", "control", "algebraic state"}
    comparisons = (ca.OP_LE, ca.OP_LT, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_NOT)
    if not (isinstance(condition, ca.SX) and condition.numel() == 1 and condition.op() in comparisons):
        raise ModelError(
            f"A risk is that of one condition on the problem's symbols, as in p['x'] <= 2e5, but got {condition!r}. "
            "Join several with casadi.logic_or or casadi.logic_and."
        )
    checks.expression(condition, "The condition", problem._kinds, allowed)
    read = read_condition(condition)
    read = read._replace(excesses=eliminate(statement, statement.path_relations).apply(read.excesses))
    groups = statement.states, statement.controls, statement.variables, statement.parameters
    point = Point(statement.time, *(column(q.symbol for q in group.values()) for group in groups))
    return risk_of(trial, count, depth, point, read, until)
