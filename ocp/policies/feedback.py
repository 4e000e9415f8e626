"""`feedback`: the optimal controls and the value as functions of the states."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ocp.bellman.refining import solve_on_grids
from ocp.bellman.setting import natural_bounds, setting_for
from ocp.bellman.tables import grid_rule, stock_rule
from ocp.errors import ModelError, OutOfTime, SolveError, unknown_name
from ocp.evidence.rules import bellman_residual, steady_gain
from ocp.evidence.steady import optimal_steady_states
from ocp.model.compiled import equalities, flows
from ocp.model.corners import is_autonomous
from ocp.model.doubts import doubts
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario, bind, check_timeline, refuse_kinds, require_discounting, require_objective
from ocp.model.system import system_of
from ocp.model.typical import typical
from ocp.policies.along_paths import rule_along_paths
from ocp.policies.ensembles import standard_error, trial_of
from ocp.policies.simulate import prepared
from ocp.runtime import arguments
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current, finishing, public
from ocp.simulation import monte_carlo
from ocp.solution.result import Check, Evidence
from ocp.solution.rule import FeedbackRule, GridRule

Ranges = tuple[float, float] | Mapping[str, tuple[float, float]] | None

_TOL = {1: 1e-7, 2: 1e-4}  # by the number of states
_ROUGH = 1e-3  # a relative error that calls for a warning, if no `tol` was given
_SHORT = 100.0  # times the tolerance: a grid that misses it by more gives way to collocation, where that applies
_CHECK_PATHS, _CHECK_BIAS, _ERRORS = 400, 1e-3, 4.5  # of the run: its paths, the bias allowed, and standard errors
_STARTS, _CASES = 24, 12  # of the search for steady states


@public
def feedback(
    problem: Problem,
    between: Ranges = None,
    parameters: Mapping[str, float] | None = None,
    *,
    tol: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Any:
    """The best rule for one or two states, with or without noise, from the Hamilton-Jacobi-Bellman equation.

    between:  the range in which the value is wanted: (low, high), or such ranges by state. By default a stock runs
              from a hundredth of its natural size to a little beyond that size.
    tol:      the relative accuracy asked of the value. By default it aims at 1e-7 for one state and 1e-4 for two, and
              warns only beyond 1e-3. The rule's `value_error` says what was reached.

    It gives a `FeedbackRule` for one state on an infinite horizon where nothing depends on time, and else a `GridRule`.
    """
    scenario = bind(problem, parameters, noise=True)
    _require_markov(scenario)
    if tol is not None and not 1e-10 <= arguments.number(tol, "tol") <= 0.1:
        raise ModelError(f"tol must lie between 1e-10 and 0.1, but is {tol}.")
    for doubt in doubts(scenario):
        current().note(doubt)
    ranges = _ranges(problem, scenario, between)
    steady = _steady_states(problem, scenario) if _is_plain(scenario) else None
    rule, error = _best_rule(problem, scenario, ranges, tol or _TOL[len(ranges)], steady)
    if error > (tol or _ROUGH):
        cause = f"{current().limit_text} was reached." if current().expired else "Finer grids would take too long."
        current().note(f"The value's error is about {rule.value_error:.2g}, or {error:.1e} relative. {cause}")
    return replace(rule, evidence=_evidence(problem, scenario, rule, steady))


def _require_markov(scenario: Scenario) -> None:
    """Refuse what a rule of one or two states and time cannot know."""
    model = scenario.model
    require_objective(scenario)
    check_timeline(scenario)
    require_discounting(scenario, "ocp.feedback")
    refuse_kinds(scenario, "ocp.feedback", "ocp.solve gives the policy from any start.")
    instead = (
        "ocp.solve(p.without_noise()) gives the best policy without noise, and ocp.simulate runs that or any rule of "
        "your own under noise."
        if model.correlation
        else "ocp.solve gives the policy from any start."
    )
    if len(model.states) > 2:
        raise ModelError(
            f"A feedback rule can have one or two states, and this problem has {len(model.states)}. {instead}"
        )
    looks_back = model.ends.jac_sparsity(0, 0).nnz() or model.integrals
    for what, stated in (
        ("p.integral or p.initial, which no state remembers", looks_back),
        ("variables, such as free times", model.variables),
        (
            "conditions at the end or at a date",
            model.end_constraints or not np.isnan(scenario.limits.final).all() or _has_dates(scenario),
        ),
    ):
        if stated:
            raise ModelError(f"ocp.feedback does not handle {what}. {instead}")


def _has_dates(scenario: Scenario) -> bool:
    steps = zip(scenario.model.steps, scenario.model.instant)
    return any(
        instant and not step.name and any(c.state is None for c in step.flow.constraints) for step, instant in steps
    )


def default_ranges(problem: Problem, scenario: Scenario, start: Array) -> dict[str, tuple[float, float]]:
    """For each state, a range that holds `start`."""
    sizes = np.fmax(typical(scenario).state_sizes, np.abs(start))
    with suppress(ModelError):  # dynamics that depend on time have no balance
        system = system_of(problem.without_noise(), scenario.parameters)
        sizes = np.fmax(system.sizes(system.controls(None)), np.abs(start))
    lower, upper = natural_bounds(scenario, sizes, ~(start < 0)).T
    low = np.fmin(np.where(np.isfinite(lower), lower + 0.01 * (sizes - lower) * (lower == 0), -1.2 * sizes), start)
    return dict(zip(scenario.model.states, zip(low.tolist(), np.minimum(1.2 * sizes, upper).tolist())))


def _ranges(problem: Problem, scenario: Scenario, between: Ranges) -> Array:
    states = scenario.model.states
    if not (between is None or isinstance(between, Mapping)):
        if len(states) > 1:
            raise ModelError(f"With two states, `between` gives ranges by name, as in {{{states[0]!r}: (0, 1), …}}.")
        between = {states[0]: between}
    given = {str(name): span for name, span in (between or {}).items()}
    for name, entries in (scenario.model.vectors or {}).items():
        given = dict.fromkeys(entries, given.pop(name)) | given if name in given else given
    for name in given.keys() - set(states):
        raise ModelError(unknown_name("state", name, states))
    if len(given) < len(states):
        given = default_ranges(problem, scenario, scenario.limits.initial) | given
    return np.array([arguments.finite_range(given[name], name) for name in states])


def _best_rule(
    problem: Problem, scenario: Scenario, ranges: Array, tol: float, steady: list[Array] | None
) -> tuple[FeedbackRule | GridRule, float]:
    """The rule and its relative error. Without noise or time, one stock's optimal paths give its rule too.
    Collocation finds them under constraints that the grid cannot keep."""
    model = scenario.model
    plain, solved = _is_plain(scenario), None
    if not any(equalities(flow).any() for flow in flows(model)):
        setting = setting_for(scenario, ranges, tol)
        try:
            solved = solve_on_grids(setting)
        except SolveError as error:
            if not plain or isinstance(error, OutOfTime):
                raise
    elif not plain:
        raise ModelError(
            "ocp.feedback does not handle an equality between controls. State one of them with p.algebraic."
        )
    if solved is None or (plain and solved.shortfall > _SHORT and not current().expired):
        try:
            along = rule_along_paths(problem, scenario, *ranges[0])
            return along, along.value_error / (np.abs(along.values).max() or 1.0)
        except SolveError:
            if solved is None:
                raise
    with finishing():
        rule = (
            grid_rule(solved)
            if len(ranges) > 1 or setting.stretches or not scenario.endless
            else stock_rule(solved, steady)
        )
    return rule, solved.shortfall * tol


def _is_plain(scenario: Scenario) -> bool:
    """Whether it has one state, and neither noise nor time."""
    model = scenario.model
    stationary = scenario.endless and len(model.steps) == 1 and is_autonomous(model.steps[0].flow)
    return stationary and len(model.states) == 1 and not model.correlation


def _steady_states(problem: Problem, scenario: Scenario) -> list[Array]:
    found = optimal_steady_states(system_of(problem, scenario.parameters), _STARTS, _CASES)
    return [np.array([*point.states.values(), *point.controls.values()]) for point in found]


def _evidence(
    problem: Problem, scenario: Scenario, rule: FeedbackRule | GridRule, steady: list[Array] | None
) -> Evidence:
    """The rule is run from the problem's start if that is in the range, and else from the middle."""
    model, (low, high), initial = scenario.model, rule.ranges.T, scenario.limits.initial
    start = np.where((initial >= low) & (initial <= high), initial, (low + high) / 2)
    trial = trial_of(*prepared(problem, rule, scenario.parameters, dict(zip(model.states, start.tolist()))), seed=0)
    checks, factor = {"bellman": bellman_residual(scenario, rule)}, float(scenario.discounting(trial.times[0]))
    checks |= {"steady": steady_gain(scenario, rule, steady)} if steady else {}
    try:
        run = monte_carlo.resolve(trial, _CHECK_PATHS, roughly=True)
    except OutOfTime:
        raise
    except SolveError as error:
        checks["run"], mean = Check(math.inf, _CHECK_BIAS, str(error)), math.nan
    else:
        # An impulse at the start comes before the rule's first values.
        earned = run.outcome.objectives - run.outcome.opening
        mean, doubt = float(earned.mean()), standard_error(earned) if len(earned) > 1 else 0.0
        claimed = factor * rule.value(*run.outcome.start)
        size = max(abs(claimed), float(run.outcome.gross.mean()), factor * abs(rule.value(*(low + high) / 2))) or 1.0
        limit = (_ERRORS * doubt + 3 * run.bias + factor * rule.value_error) / size + _CHECK_BIAS
        detail = f"the run gives {mean:.6g} ± {doubt:.1g}, and the rule says {claimed:.6g}"
        checks["run"] = Check(abs(mean - claimed) / size, limit, detail)
    if failed := [f"{name} ({check.value:.1e}; {check.detail})" for name, check in checks.items() if not check.passed]:
        current().note(f"These checks of the rule fail: {', '.join(failed)}.")
    return Evidence(checks, mean)
