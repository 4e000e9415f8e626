"""`simulate`: run a policy and report what it earns and what it breaks."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError, unknown_name
from ocp.files.reading import Table, is_table, read_table
from ocp.files.saving import load
from ocp.model import checks
from ocp.model.compiled import chosen_controls, dated_variables
from ocp.model.delays import with_histories
from ocp.model.doubts import doubts
from ocp.model.periods import check_periods
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario, bind, check_timeline, refuse_kinds, truncated
from ocp.model.statement import Expression
from ocp.model.typical import own_time, typical
from ocp.model.vectors import Vectors, grouped
from ocp.policies.ensembles import FORGOTTEN, run_ensemble, standard_error, trial_of
from ocp.runtime import arguments
from ocp.runtime.arrays import Array, call
from ocp.runtime.calls import current, public
from ocp.simulation import controllers
from ocp.simulation.automaton import OnOff, automaton
from ocp.simulation.by_stock import ByStock
from ocp.simulation.controllers import needed_controls
from ocp.simulation.discrete import simulate_periods
from ocp.simulation.ensemble import Ensemble
from ocp.simulation.repeating import run_repeating
from ocp.simulation.result import Simulation
from ocp.simulation.running import run_checked
from ocp.simulation.tabulated import Tabulated, from_table, names_in
from ocp.simulation.trial import Trial
from ocp.solution.curve import Curve, through_points, with_vectors
from ocp.solution.result import Solution
from ocp.solution.robust import Robust
from ocp.solution.rule import FeedbackRule, GridRule
from ocp.solving.solve import noted

if TYPE_CHECKING:
    from pandas import DataFrame

Rule: TypeAlias = Expression | Callable[..., ArrayLike | Mapping[str, float]]
Found: TypeAlias = Solution | Robust | Simulation | FeedbackRule | GridRule | OnOff
Policy: TypeAlias = "Found | Table | DataFrame | str | PathLike[str] | Rule | Mapping[str, Rule] | None"

_FORGOTTEN = 30.0  # δt after which the rest of an infinite horizon counts as constant
_SETTLING = 100.0  # without discounting: the same, in the equations' own times
_PATHS, _MOST_PATHS = 10_000, 10_000_000


@public
def simulate(
    problem: Problem,
    policy: Policy = None,
    parameters: Mapping[str, float] | None = None,
    *,
    initial: Mapping[str, float] | None = None,
    variables: Mapping[str, float] | None = None,
    scale: float | Mapping[str, float] = 1.0,
    steps: bool = False,
    loss: bool = False,
    paths: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Any:
    """Run a policy through a problem. It gives a `Simulation`, or under noise an `Ensemble` of many paths.

    policy:      a solution, a feedback rule or an `OnOff` rule; a saved .json; a table, as a file, a DataFrame or what
                 `read_table` gave; a rule for all controls; or, by name, a number or a rule for each control and a
                 number for each variable. A rule is a CasADi expression of time and the states, or a function of (t)
                 or of (t, states), where `states` can be indexed by name or position.
    parameters:  values that replace the problem's.
    initial:     starting values that replace the problem's, by state name. A default history follows them.
    variables:   values of the variables that replace the policy's.
    scale:       a factor on all the controls, or one for each by name.
    steps:       hold each row of a table until the next, instead of interpolating linearly.
    loss:        also solve the problem, from the same start, and report how much worse the policy does.
    paths:       how many to run under noise: 10,000 by default. Runs with one `seed` and count meet the same noise.
    progress:    force the progress display on or off. By default it shows on a terminal, for long work.
    time_limit:  seconds after which it raises a `SolveError`.

    A state whose lower bound is zero stops there, and the controls that drain it are cut back. Other constraints are
    not enforced: the result lists those that the policy breaks.
    """
    run = prepared(problem, policy, parameters, initial, variables, scale, steps)
    arguments.whole("paths", paths, 2, _MOST_PATHS)
    arguments.whole("seed", seed, 0)
    if paths is not None or run[0].model.correlation is not None:
        ensemble = run_ensemble(problem, trial := trial_of(*run, seed), paths or _PATHS)
        return _with_loss(problem, ensemble, trial) if loss else ensemble
    result = simulate_periods(*run) if run[0].model.discrete else run_repeating(*run) or run_checked(*run)
    result = with_vectors(result, run[0].model.vectors)
    if not loss:
        return result
    scenario = bind(problem, parameters)
    moved = _numbers(initial, scenario.model.states, "state", scenario.model.vectors)
    restarted = copy.deepcopy(problem)
    states = restarted._edit().states
    states |= {name: replace(states[name], initial=ca.SX(value)) for name, value in moved.items()}
    optimum = noted(restarted, parameters=parameters).objective
    return replace(result, optimum=optimum, loss=scenario.model.sense * (optimum - result.objective))


def _with_loss(problem: Problem, ensemble: Ensemble, trial: Trial) -> Ensemble:
    from ocp.policies.feedback import default_ranges, feedback

    scenario = trial.scenario
    rule = feedback(problem, default_ranges(problem, scenario, trial.start), scenario.parameters)
    start = dict(zip(scenario.model.states, trial.start.tolist()))
    run = prepared(problem, rule, scenario.parameters, start)
    best = run_ensemble(problem, trial_of(*run, trial.seed), ensemble.paths)
    losses = scenario.model.sense * (best.objectives - ensemble.objectives)
    return replace(ensemble, optimum=best.objective, loss=float(losses.mean()), loss_error=standard_error(losses))


def prepared(
    problem: Problem,
    policy: Policy,
    parameters: Mapping[str, float] | None,
    initial: Mapping[str, float] | None = None,
    variables: Mapping[str, float] | None = None,
    scale: float | Mapping[str, float] = 1.0,
    steps: bool = False,
) -> tuple[Scenario, controllers.Controller, Array, Array, Array]:
    """What a run needs: the scenario, the controller, the variables, the steps' times and the first states."""
    scenario = bind(problem, parameters, noise=True)
    check_timeline(scenario)
    check_periods(scenario)
    for doubt in doubts(scenario, solving=False):
        current().note(doubt)
    moved = _numbers(initial, scenario.model.states, "state", scenario.model.vectors)
    scenario = with_histories(scenario, {k: x for k, x in moved.items() if k not in problem._statement.histories})
    plan = _plan(problem, scenario, policy, _factors(scenario, scale), steps)
    v = _variables(scenario, {**plan.variables, **_numbers(variables, scenario.model.variables, "variable")})
    start = _initial(scenario, plan.initial, moved)
    settled = float(policy._trajectory.breaks[-2]) if isinstance(policy, Solution) else -math.inf
    return scenario, plan.controller(v), v, _times(scenario, v, plan.span, settled), start


@dataclass(frozen=True)
class _Plan:
    controller: Callable[[Array], controllers.Controller]  # from the variables' values
    variables: Mapping[str, float] = field(default_factory=dict)
    initial: Mapping[str, float] = field(default_factory=dict)  # used where the problem leaves the start free
    span: tuple[float, float] = (-math.inf, math.inf)  # over which the controls are defined


def _numbers(
    values: Mapping[str, Any] | None, known: tuple[str, ...], kind: str, vectors: Vectors | None = None
) -> dict[str, float]:
    numbers = {}
    for name, value in checks.by_name(values, {}, f"Each {kind}'s value", vectors).items():
        if name not in known:
            raise ModelError(unknown_name(kind, name, known))
        numbers[name] = arguments.number(value, f"The value of {name!r}")
    return numbers


def _factors(scenario: Scenario, scale: float | Mapping[str, float]) -> Array:
    names = scenario.model.controls
    if isinstance(scale, Mapping):
        given = _numbers(scale, names, "control", scenario.model.vectors)
        return np.array([given.get(name, 1.0) for name in names])
    return np.full(len(names), arguments.number(scale, "scale"))


def _plan(problem: Problem, scenario: Scenario, policy: Any, factors: Array, steps: bool) -> _Plan:
    model, policy = scenario.model, _tabulated(scenario, policy, steps)
    if isinstance(policy, Tabulated):
        return _tabulated_plan(problem, scenario, policy, factors)
    if isinstance(policy, GridRule):
        policy = _laws_of(scenario, policy)
    if isinstance(policy, OnOff):
        refuse_kinds(scenario, "An OnOff rule", "Give ocp.simulate a rule with casadi.if_else instead.")
        return _Plan(lambda v: automaton(problem, scenario, policy, factors, v))
    if callable(policy):
        return _Plan(lambda v: controllers.from_function(scenario, policy, factors))
    if not (policy is None or isinstance(policy, Mapping)):
        if len(names := list(grouped(chosen_controls(model), model.vectors))) != 1:
            raise ModelError(f"A policy is a solution, a file, a rule, or values by control name, but got {policy!r}.")
        policy = {names[0]: policy}
    named = checks.by_name(policy, {}, "The policy", model.vectors)
    for name in named.keys() - {*model.controls, *model.variables}:
        raise ModelError(unknown_name("control", name, model.controls + model.variables))
    chosen = _numbers({name: named[name] for name in model.variables if name in named}, model.variables, "variable")
    return _Plan(lambda v: controllers.from_mapping(problem, scenario, named, factors), chosen)


def _laws_of(scenario: Scenario, rule: GridRule) -> dict[str, controllers.Gridded]:
    states, times = scenario.model.states, scenario.times(scenario.some_variables)
    for name in set(rule.states) - set(states):
        raise ModelError(unknown_name("state", name, states))
    ends = (
        rule.end < min(times[-1], rule.start + FORGOTTEN * scenario.lifetime if scenario.endless else math.inf) - 1e-9
    )
    if len(rule.times) > 1 and (ends or times[0] < rule.start):
        raise ModelError(
            f"The rule covers t from {rule.start:g} to {rule.end:g}, but the horizon runs from {times[0]:g} to "
            f"{times[-1]:g}."
        )
    rows = [states.index(name) for name in rule.states]
    return {name: controllers.Gridded(u, rows) for name, u in rule.controls.items()}


def _tabulated(scenario: Scenario, policy: Any, steps: bool) -> Any:
    """Files, tables and earlier results as `Tabulated`; any other policy as it is."""
    model = scenario.model
    if isinstance(policy, str | PathLike) and Path(policy).suffix.lower() == ".json":
        policy = load(policy)
    if isinstance(policy, Robust):
        return Tabulated(policy.controls, None, policy.variables)
    if isinstance(policy, Solution) and not policy.converged:
        current().note("The policy is the last iterate of a solve that failed, not a solution.")
    if isinstance(policy, str | PathLike) or is_table(policy):
        policy = read_table(policy, expected=names_in(scenario))
        policy = from_table(scenario, policy, steps)
    elif isinstance(policy, FeedbackRule):
        policy = Tabulated(policy.controls, policy.state) if policy.controls else None
    elif isinstance(policy, Solution | Simulation):
        variables = dict(policy.variables)
        if isinstance(policy, Solution) and len(policy._trajectory.variables) == len(model.variables):
            variables = dict(zip(model.variables, policy._trajectory.variables.tolist())) | variables
        policy = Tabulated(
            policy.controls, None, variables, {name: x(policy.start, "left") for name, x in policy.states.items()}
        )
    return policy


def _tabulated_plan(problem: Problem, scenario: Scenario, policy: Tabulated, factors: Array) -> _Plan:
    model, controller = scenario.model, controllers.from_mapping(problem, scenario, policy.controls, factors)
    if policy.stock is None:
        first = next((policy.controls[name] for name in needed_controls(scenario)), None)
        span = (-math.inf, math.inf) if first is None else (first.breaks[0], first.end)
        rows = np.zeros(0) if first is None else first.breaks
        start, repeats = scenario.times(scenario.some_variables)[0], any(u.cycle for u in policy.controls.values())
        if len(rows := rows[np.isfinite(rows)]) > 1 and rows[-1] <= start and not repeats:
            current().note(
                f"The policy's times run from {rows[0]:g} to {rows[-1]:g}, but the horizon starts at {start:g}, so "
                "only its last row counts. Count both from the same year."
            )
        return _Plan(lambda v: controller, policy.variables, policy.initial, span)
    if policy.stock not in model.states:
        raise ModelError(unknown_name("state", policy.stock, model.states))
    stocks = next(iter(policy.controls.values())).breaks
    curves = [
        law if isinstance(law, Curve) else through_points(stocks, np.full(len(stocks), law), policy.stock)
        for law in controller.laws
    ]
    if model.discrete or model.delays:
        i = model.states.index(policy.stock)
        laws: list[Any] = [lambda t, x, u=u: u(np.clip(x[i], stocks[0], stocks[-1])) for u in curves]
        return _Plan(lambda v: controllers.ByControl(laws, factors), policy.variables)
    return _Plan(lambda v: ByStock(scenario, v, model.states.index(policy.stock), curves, factors), policy.variables)


def _variables(scenario: Scenario, values: Mapping[str, float]) -> Array:
    model = scenario.model
    defaults = call(model.variable_guesses, scenario.p)[0]
    defaults[: model.declared_variables] = math.nan
    defaults[dated_variables(model)] = 0.0  # the run sets them
    v = np.array([values.get(name, default) for name, default in zip(model.variables, defaults)])
    for name in np.array(model.variables)[np.isnan(v)].tolist():
        raise ModelError(f"The policy gives no value for the variable {name!r}.")
    return v


def _initial(scenario: Scenario, if_free: Mapping[str, float], overrides: Mapping[str, float]) -> Array:
    start = scenario.limits.initial.copy()
    for i, name in enumerate(scenario.model.states):
        start[i] = overrides.get(name, if_free.get(name, math.nan) if math.isnan(start[i]) else start[i])
        if math.isnan(start[i]):
            raise ModelError(f"The problem leaves the start of {name!r} free. Give it, as in initial={{{name!r}: …}}.")
        checks.ordered(name, scenario.limits.state_lower[i], scenario.limits.state_upper[i], {"initial": start[i]})
    return start


def _times(scenario: Scenario, v: Array, span: tuple[float, float], settled: float) -> Array:
    """`settled` is the time from which a solution only holds its last values."""
    times = scenario.times(v)
    slack = 1e-6 * (np.ptp(times[np.isfinite(times)]) or 1.0)
    if not (np.diff(times) >= -slack).all():
        late = int(np.argmin(np.diff(times)))
        if times[late] > times[-1]:
            raise ModelError(f"The policy's time {times[late]:g} is beyond the horizon, which ends at {times[-1]:g}.")
        raise ModelError(f"The policy's times are out of order: {times[late + 1]:g} is declared after {times[late]:g}.")
    if times[0] < span[0] - slack or times[-1] - bool(scenario.model.discrete) > span[1] + slack:
        raise ModelError(
            f"The policy covers t from {span[0]:g} to {span[1]:g}, but the horizon runs from {times[0]:g} to "
            f"{times[-1]:g}."
        )
    if scenario.endless and scenario.discount:
        times[-1] = times[-2] + _FORGOTTEN / scenario.discount
    elif scenario.endless:
        trial = truncated(scenario, times[-2] + 1)
        times[-1] = (
            settled if settled > times[-2] else times[-2] + math.ceil(_SETTLING * own_time(trial, typical(trial)))
        )
    return np.maximum.accumulate(times)
