"""The forms that a policy can take, reduced to one: what to do from a given time and state until further notice."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import casadi as ca
import numpy as np
from numpy.polynomial.legendre import legval

from ocp.errors import ModelError, unknown_name
from ocp.model import checks
from ocp.model.compiled import Step, flows, steps_by_law
from ocp.model.hamiltonian import acting_controls
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario
from ocp.runtime import arguments
from ocp.runtime.arrays import Array, call, column
from ocp.solution.curve import Curve

# Controls with weights that sum to 1. More than one stands for switching between them infinitely fast.
Mixture = list[tuple[float, Array]]


@dataclass(frozen=True)
class Regime:
    """`controls` applies until one of the `guards`, each a function of (t, x), falls through zero."""

    controls: Callable[[float, Array], Mixture]
    guards: tuple[Callable[[float, Array], float], ...] = ()
    label: str = ""
    rough: bool = False  # the controls have many small kinks, at which a very fine tolerance would stall


class Controller(Protocol):
    breaks: Array  # times at which the controls may jump or kink

    def regime(
        self, step: Step, start: float, end: float, x: Array, before: Regime | None, guard: int | None
    ) -> Regime:
        """What applies from `start`, at most until `end`. `guard` is the one of `before` that has just fired."""


class States(np.ndarray):
    """The states that a feedback rule receives: an array that can also be indexed by name."""

    names: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self.names:
                raise ModelError(unknown_name("state", key, self.names))
            key = self.names.index(key)
        return np.asarray(self)[key]


def _states(names: tuple[str, ...], x: Array) -> States:
    states = x.copy().view(States)
    states.names = names
    return states


Law = Callable[[float, Array], Any]


@dataclass(eq=False)
class ByControl:
    """A number, a curve or a function of (t, x) for each control."""

    laws: list[float | Curve | Law]
    factors: Array
    breaks: Array = field(init=False)

    def __post_init__(self) -> None:
        self.breaks = np.unique(np.concatenate([[], *(law.breaks for law in self.laws if isinstance(law, Curve))]))

    def regime(
        self, step: Step, start: float, end: float, x: Array, before: Regime | None, guard: int | None
    ) -> Regime:
        pieces = [_piece(law, (start + end) / 2) for law in self.laws]
        return Regime(lambda t, x: [(1.0, self.factors * [piece(t, x) for piece in pieces])])


def _piece(law: float | Curve | Law, near: float) -> Law:
    """The law near one time. A curve's own call is far too slow for an integrator."""
    if not isinstance(law, Curve):
        return law if callable(law) else lambda t, x: law
    k = int(np.clip(np.searchsorted(law.breaks, near, "right") - 1, 0, len(law.coefficients) - 1))
    start, width, series = law.breaks[k], law.breaks[k + 1] - law.breaks[k], np.trim_zeros(law.coefficients[k], "b")
    if len(series) < 2 or not 0 < width < math.inf:
        level = min(max(series.sum(), law.lower), law.upper)
        return lambda t, x: level
    return lambda t, x: min(max(legval(2 * (t - start) / width - 1, series), law.lower), law.upper)


def needed_controls(scenario: Scenario) -> list[str]:
    model = scenario.model
    times = scenario.times(scenario.some_variables)
    lasting = ((times[1:] > times[:-1]) | model.free_times[1:] | model.free_times[:-1]) & ~model.instant
    acting = np.any([acting_controls(flow) & lasting[steps_by_law(model)[flow]].any() for flow in flows(model)], axis=0)
    return [name for name, acts in zip(scenario.model.controls, acting) if acts]


def from_mapping(problem: Problem, scenario: Scenario, policy: Mapping[str, Any], factors: Array) -> ByControl:
    model, limits = scenario.model, scenario.limits
    for name in needed_controls(scenario):
        if name not in policy:
            raise ModelError(f"The policy says nothing of the control {name!r}. Give it a number or a rule.")
    idle = np.clip(0.0, limits.control_lower, limits.control_upper).tolist()
    return ByControl(
        [_law(problem, scenario, name, policy.get(name, rest)) for name, rest in zip(model.controls, idle)], factors
    )


def from_function(scenario: Scenario, rule: Callable[..., Any], factors: Array) -> ByControl:
    """One function that gives all the controls: by name, in order, or as a number if there is one control."""
    names, law = scenario.model.controls, _with_arguments(scenario, rule)

    def one(position: int) -> Law:
        def value(t: float, x: Array) -> float:
            result = law(t, x)
            if isinstance(result, Mapping):
                if names[position] not in result:
                    raise ModelError(f"The rule returned {list(result)}, without the control {names[position]!r}.")
                return _finite(result[names[position]], names[position], t)
            if np.size(result) != len(names):
                raise ModelError(f"The rule returned {np.size(result)} values for the controls {list(names)}.")
            return _finite(np.ravel(result)[position], names[position], t)

        return value

    return ByControl([one(position) for position in range(len(names))], factors)


def _finite(value: Any, name: str, t: float) -> float:
    number = arguments.number(value, f"The policy's {name!r} at t = {t:g}")
    if math.isinf(number):
        raise ModelError(f"The policy's {name!r} at t = {t:g} is infinite.")
    return number


def _law(problem: Problem, scenario: Scenario, name: str, value: Any) -> float | Curve | Law:
    if isinstance(value, Curve):
        return value
    if isinstance(value, ca.SX):
        return of_expression(problem, scenario, value, f"The rule for {name!r}")
    if callable(value):
        law = _with_arguments(scenario, value)
        return lambda t, x: _finite(law(t, x), name, t)
    return _finite(value, name, 0.0)


def of_expression(problem: Problem, scenario: Scenario, value: Any, what: str) -> Law:
    """An expression of time, states and parameters as a function of (t, x)."""
    checked = checks.expression(value, what, problem._kinds, checks.CONSTANT | {"time", "state"})
    symbols = [column(problem[name] for name in names) for names in (scenario.model.states, scenario.model.parameters)]
    function = ca.Function("rule", [problem.time, *symbols], [checked])
    return lambda t, x: call(function, t, x, scenario.p)[0][0]


def _with_arguments(scenario: Scenario, rule: Callable[..., Any]) -> Law:
    """A rule takes (t), (t, states), or any of t and the states under their own names."""
    states = scenario.model.states
    try:
        parameters = inspect.signature(rule).parameters.values()
        names = [
            q.name
            for q in parameters
            if q.default is q.empty and q.kind in (q.POSITIONAL_ONLY, q.POSITIONAL_OR_KEYWORD)
        ]
    except (TypeError, ValueError):
        names = ["t"]
    whole = len(names) == 2 and names[0] not in states
    if not whole and set(names) <= {"t", *states}:
        return lambda t, x: rule(*(t if name == "t" else float(x[states.index(name)]) for name in names))
    if whole:
        return lambda t, x: rule(t, _states(states, x))
    if len(names) == 1:
        return lambda t, x: rule(t)
    raise ModelError(
        f"A rule takes (t), (t, states), or t and states by their names {list(states)}, but this one takes {names}."
    )
