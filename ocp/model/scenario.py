"""A compiled model with values for its parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.model import checks
from ocp.model.compiled import Flow, Jump, Limits, Model, Observed, Point, cached, steps_by_law
from ocp.model.compiler import compile_problem, statement_of
from ocp.model.problem import Problem
from ocp.runtime import arguments
from ocp.runtime.arrays import Array, call, call_rows
from ocp.runtime.calls import current

DEEPEST = 690.0  # δt beyond which the discount factor stays as it is, so that a quotient of two is a number
_UNDERFLOW = 600.0  # δt; the smallest number is about e^(−708), and the horizon needs some of that


@dataclass(frozen=True, eq=False)
class Scenario:
    model: Model
    p: Array
    limits: Limits  # as arrays

    @property
    def discount(self) -> float:
        return float(self.limits.discount[0])

    def discounting(self, t: Any) -> Any:
        """The discount factor, at a time or an array of them."""
        return np.exp(np.maximum(-self.discount * (t - self.limits.base[0]), -DEEPEST))

    @property
    def lifetime(self) -> float:
        """1/δ; without discounting, a unit of time for want of any other."""
        return 1 / self.discount if self.discount > 0 else 1.0

    @cached_property
    def lags(self) -> Array:
        """The lag of each delayed value."""
        delays = self.model.delays
        return call(delays.lags, self.p[: delays.lags.nnz_in(0)])[0] if delays else np.zeros(0)

    @property
    def some_variables(self) -> Array:
        """Values within the variables' bounds, for asking what does not depend on them."""
        return np.clip(1.0, self.limits.variable_lower, self.limits.variable_upper)

    @cached_property
    def endless(self) -> bool:
        """Whether the horizon is infinite."""
        return bool(np.isinf(self.times(self.some_variables)[-1]))

    @property
    def parameters(self) -> dict[str, float]:
        return dict(zip(self.model.parameters, self.p.tolist()))

    def times(self, variables: Array) -> Array:
        """The boundaries of the steps. One that misses the horizon's end only by rounding, as m·(T/m) may, is on it."""
        times = call(self.model.times, variables, self.p)[0]
        return (
            np.where(np.abs(times - times[-1]) <= 1e-15 * np.abs(times), times[-1], times)
            if np.isfinite(times[-1])
            else times
        )

    def snapped(self, variables: Array, slack: float) -> Array:
        """The variables, with any time that is within a relative slack of a fixed one moved exactly onto it.

        A solver leaves a pulse at the horizon's end a rounding error before or after it, and the side would show.
        """
        if not self.model.free_times.any() or self.model.free_times.all():
            return variables
        times, (boundary, variable, slope) = self.times(variables), time_slopes(self, variables)
        fixed = np.unique(times[~self.model.free_times & np.isfinite(times)])
        right = np.searchsorted(fixed, times[boundary]).clip(0, len(fixed) - 1)
        misses = np.array([fixed[right], fixed[(right - 1).clip(0)]]) - times[boundary]
        miss = np.where(np.abs(misses[0]) < np.abs(misses[1]), *misses)
        close = (
            (np.abs(miss) < slack * np.ptp(times[np.isfinite(times)]))
            & (slope != 0)
            & (np.bincount(boundary)[boundary] == 1)
        )
        moved = variables.copy()
        moved[variable[close]] = variables[variable[close]] + miss[close] / slope[close]
        return np.clip(moved, self.limits.variable_lower, self.limits.variable_upper)

    def parameter_gradient(self, weights: Limits, time_weights: Array, variables: Array) -> Array:
        """The chain rule: from a function's gradient in the limits and the steps' boundaries to that in p."""
        return call(_pullback(self.model), variables, self.p, time_weights, *weights)[0]


def bind(problem: Problem, parameters: Mapping[str, Any] | None = None, noise: bool = False) -> Scenario:
    """Compile a problem, apply changes to its parameters, and check the bounds and end values that result. Only a
    caller that handles `noise` gets a problem with any."""
    values = {name: q.value for name, q in statement_of(problem).parameters.items()}
    for name, value in checks.by_name(parameters, {}, "Parameters").items():
        if name not in values:
            raise ModelError(unknown_name("parameter", name, values))
        values[name] = arguments.number(value, f"The parameter {name!r}")
    model = compile_problem(problem, values)
    if model.correlation is not None and not noise:
        raise ModelError(
            f"{current().name} does not handle noise (p.noise). Under noise the best policy is a rule of the states: "
            "ocp.feedback (ocp solve --feedback) finds it, and ocp.simulate runs any policy. For the model without its "
            "noise, pass p.without_noise() (--no-noise), or set the noise's parameter to 0."
        )
    scenario = with_values(model, np.array(list(values.values()), dtype=float))
    limits = scenario.limits
    for i, name in enumerate(model.states):
        ends = {"initial": limits.initial[i], "final": limits.final[i]}
        checks.ordered(name, limits.state_lower[i], limits.state_upper[i], ends)
    for name, lower, upper in (
        *zip(model.controls, limits.control_lower, limits.control_upper),
        *zip(model.variables, limits.variable_lower, limits.variable_upper),
    ):
        checks.ordered(name, lower, upper, {})
    if not math.isfinite(limits.discount[0]):
        raise ModelError(f"The discount rate is {limits.discount[0]}. It must be a finite number.")
    if not math.isfinite(limits.base[0]):
        raise ModelError(f"The base year is {limits.base[0]}. It must be a finite number.")
    return scenario


def with_values(model: Model, p: Array) -> Scenario:
    scenario = Scenario(model, p, Limits(*call(model.limits, p)))
    if (delays := model.delays) is not None:  # a delayed value has its source's bounds, unless its history breaks them
        lower, upper, start = (
            scenario.limits.control_lower,
            scenario.limits.control_upper,
            scenario.times(scenario.some_variables)[0],
        )
        for i, (slot, lag) in enumerate(zip(delays.slots, scenario.lags)):
            history = call_rows(delays.histories, 200, start - np.linspace(0, lag, 200), p[: delays.lags.nnz_in(0)])[0][
                :, i
            ]
            lower[slot] = -math.inf if history.min() < lower[slot] else lower[slot]
            upper[slot] = math.inf if history.max() > upper[slot] else upper[slot]
    return scenario


def require_objective(scenario: Scenario) -> None:
    if scenario.model.sense == 0:
        raise ModelError("The problem has no objective. Add p.maximize(…) or p.minimize(…).")


def refuse_kinds(scenario: Scenario, what: str, instead: str, delays: bool = True) -> None:
    """`what` cannot handle discrete time, nor as a rule `delays`. `instead` is a sentence on what can."""
    for kind, stated in (
        ("delays (p.delayed)", delays and scenario.model.delays),
        ("discrete time (p.transitions)", scenario.model.discrete),
    ):
        if stated:
            raise ModelError(f"{what} does not handle {kind}. {instead}")


def require_discounting(scenario: Scenario, what: str) -> None:
    if scenario.endless and not scenario.discount > 0:
        raise ModelError(f"{what} needs a positive discount rate on an infinite horizon. ocp.solve does not.")


def check_timeline(scenario: Scenario) -> None:
    """Refuse a missing horizon, times that cannot be in order, and fixed controls outside their bounds."""
    model = scenario.model
    earliest, latest = time_ranges(scenario)
    if math.isnan(latest[-1]):
        raise ModelError("The problem has no horizon. Add p.horizon(end).")
    checks.forward(earliest[0] if math.isfinite(earliest[0]) or not model.free_times[0] else 0.0, latest[-1])
    if math.isfinite(earliest[0]) and abs(scenario.discount * (earliest[0] - scenario.limits.base[0])) > _UNDERFLOW:
        raise ModelError(
            f"The horizon starts at t = {earliest[0]:g}, and discounting from there to t = {scenario.limits.base[0]:g} "
            f"leaves numbers beyond a computer's range. Give the objective base={earliest[0]:g}."
        )
    if scenario.endless:
        _check_endless(scenario)
    finite = np.abs(np.concatenate([earliest, latest]))
    slack = 1e-13 * finite[np.isfinite(finite)].max(initial=0.0)  # i·T/m need not round to T
    so_far = np.maximum.accumulate(earliest)
    for index, step in enumerate(model.steps, start=1):
        what = _describe_end(model, index - 1)
        if math.isnan(earliest[index]) or (earliest[index] == math.inf and index < len(model.steps)):
            raise ModelError(f"The time of {what} is {earliest[index]}. Only the last phase may last for ever.")
        if earliest[index] > latest[-1] + slack or latest[index] < earliest[0] - slack:
            raise ModelError(
                f"The time of {what}, {_span(earliest[index], latest[index])}, lies outside the horizon, which runs "
                f"from {earliest[0]:g} to {latest[-1]:g}."
            )
        if latest[index] < so_far[index] - slack:
            raise ModelError(
                f"The time of {what}, {_span(earliest[index], latest[index])}, is out of order: what was declared "
                f"before it lasts until {so_far[index]:g}. Declare phases and impulses in the order of their times."
            )
        if isinstance(step.law, Jump) and earliest[index] == math.inf:
            raise ModelError(f"The time of {what} is infinite.")
    _check_fixed_controls(scenario)


def _check_fixed_controls(scenario: Scenario) -> None:
    model, limits = scenario.model, scenario.limits
    for law, indices in steps_by_law(model).items():
        if isinstance(law, Flow) and any(law.fixed):
            unknown = Point(*(np.full(law.observe.nnz_in(name), math.nan) for name in Point._fields))
            for j, value in enumerate(Observed(*call(law.observe, *unknown._replace(p=scenario.p))).controls):
                if value < limits.control_lower[j] or value > limits.control_upper[j]:
                    raise ModelError(
                        f"The phase {model.steps[indices[0]].name!r} fixes {model.controls[j]!r} at {value:g}, outside "
                        f"its bounds [{limits.control_lower[j]:g}, {limits.control_upper[j]:g}]."
                    )


def _check_endless(scenario: Scenario) -> None:
    model = scenario.model
    if scenario.discount < 0:
        raise ModelError(
            f"An infinite horizon needs a discount rate that is zero or positive, but it is {scenario.discount:g}: the "
            "objective would have no finite value."
        )
    if not np.isnan(scenario.limits.final).all() or model.ends.jac_sparsity(1, 1).nnz():
        raise ModelError("An infinite horizon has no final values to constrain. Use a bound or a path constraint.")
    if model.integrals:
        raise ModelError("p.integral needs a finite horizon. State the running total as a state with a bound instead.")


def truncated(scenario: Scenario, end: float) -> Scenario:
    """The scenario with a finite end in place of its infinite one."""
    v, p = scenario.model.times.sx_in()
    times = ca.Function("times", [v, p], [ca.fmin(scenario.model.times(v, p), end)])
    return Scenario(replace(scenario.model, times=times, cache={}), scenario.p, scenario.limits)


def _describe_end(model: Model, index: int) -> str:
    step = model.steps[index]
    if isinstance(step.law, Jump):
        return step.name
    if step.name:
        return f"the end of the phase {step.name!r}"
    return model.steps[index + 1].name if index + 1 < len(model.steps) else "the horizon's end"


def _span(earliest: float, latest: float) -> str:
    return f"{earliest:g}" if earliest == latest else f"between {earliest:g} and {latest:g}"


def time_ranges(scenario: Scenario) -> tuple[Array, Array]:
    """How early and how late each boundary can be, given the variables' bounds."""
    model, limits = scenario.model, scenario.limits
    inside = scenario.some_variables
    earliest = scenario.times(inside)
    latest = earliest.copy()
    if model.free_times.any():
        rows, columns, slopes = time_slopes(scenario, inside)
        sloped = slopes != 0
        rows, columns, slopes = rows[sloped], columns[sloped], slopes[sloped]
        reach = slopes * (np.array([limits.variable_lower, limits.variable_upper]) - inside)[:, columns]
        np.add.at(earliest, rows, reach.min(axis=0))
        np.add.at(latest, rows, reach.max(axis=0))
        if not _time_jacobian(model)[1]:
            earliest[model.free_times], latest[model.free_times] = -math.inf, math.inf
    return earliest, latest


def time_slopes(scenario: Scenario, variables: Array) -> tuple[Array, Array, Array]:
    """The Jacobian of the boundaries in the variables, as rows, columns and values."""
    function = _time_jacobian(scenario.model)[0]
    rows, columns = function.sparsity_out(0).get_triplet()
    return np.array(rows, dtype=int), np.array(columns, dtype=int), call(function, variables, scenario.p)[0]


@cached
def _time_jacobian(model: Model) -> tuple[ca.Function, bool]:
    """The Jacobian's function, and whether the boundaries are linear in the variables."""
    v, p = model.times.sx_in()
    jacobian = ca.jacobian(model.times(v, p), v)
    return ca.Function("time_jacobian", [v, p], [jacobian]), not (v.numel() and ca.depends_on(jacobian, v))


@cached
def _pullback(model: Model) -> ca.Function:
    v, p = model.times.sx_in()
    values = [model.times(v, p), *model.limits.call([p])]
    weights = [ca.SX.sym("weight", value.numel()) for value in values]
    total = ca.dot(ca.vertcat(*weights), ca.vertcat(*values))
    return ca.Function("pullback", [v, p, *weights], [ca.densify(ca.gradient(total, p))])
