"""The forms that a policy can take, reduced to one: what to do from a given time and state until further notice."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import casadi as ca
import numpy as np
from numpy.polynomial.legendre import legval

from ocp.errors import ModelError, unknown_name
from ocp.model import checks
from ocp.model.compiled import Model, Step, chosen_controls, delayed_controls, flows, steps_by_law
from ocp.model.corners import bisected, corners_of, sign_changes, time_switches
from ocp.model.hamiltonian import acting_controls
from ocp.model.nonsmooth import nonsmooth_parts
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario
from ocp.model.vectors import Vectors, grouped, spread
from ocp.runtime import arguments
from ocp.runtime.arrays import Array, call_entries, column, pointwise
from ocp.runtime.calls import checkpoint
from ocp.solution.curve import Curve, breaks_until
from ocp.solution.surface import Surface

Time = float | Array
Signal = Callable[[Any, Array], Any]  # of a `Time` and the states, which have its shape with one more axis

# Controls with weights that sum to 1. Two stand for switching between them infinitely fast.
Mixture = list[tuple[float | Array, Array]]


@dataclass(frozen=True)
class Regime:
    """`controls` applies until one of the `guards` falls through zero."""

    controls: Callable[[Any, Array], Mixture]
    guards: tuple[Signal, ...] = ()
    label: str = ""
    rough: bool = False  # the controls have many small kinks, at which a very fine tolerance would stall
    switches: tuple[Signal, ...] = ()  # columns that pass zero where the controls change form


class Controller(Protocol):
    @property
    def opaque(self) -> bool:
        """Whether it runs a Python function, whose corners cannot be known beforehand."""

    def breaks(self, times: Array, x: Array) -> Array:
        """Times at which the controls may jump or kink, within the span of `times`. A Python function is tried at
        those, with the states x."""

    def regime(
        self, step: Step, start: float, end: float, x: Array, before: Regime | None, guard: int | None
    ) -> Regime:
        """What applies from `start`: at single times until `end`, and at arrays of them beyond it too. `guard` is the
        one of `before` that has just fired."""


def sliding(drifts: tuple[Signal, Signal], controls: tuple[Signal, Signal]) -> Regime:
    """Filippov's mix of the controls below and above a threshold, for as long as both drive the path towards it."""

    def mixture(t: Time, x: Array) -> Mixture:
        below, above = (np.asarray(drift(t, x))[..., None] for drift in drifts)
        share = np.where(below != above, below / (below - above), 0.0)
        return [(1 - share, controls[0](t, x)), (share, controls[1](t, x))]

    return Regime(mixture, (drifts[0], lambda t, x: -drifts[1](t, x)), "sliding")


class Formula:
    """Expressions of time, the states and the parameters, with the corners and switches of the first."""

    def __init__(self, problem: Problem, scenario: Scenario, *values: ca.SX) -> None:
        model, t = scenario.model, problem.time
        x, p = (column(problem[name] for name in names) for names in (model.states, model.parameters))
        found = nonsmooth_parts(ca.Function("formula", [t, x, p], [values[0]]), model.tables)
        self._p, self._in_time = scenario.p, time_switches(found, t, p, x)
        self._values = pointwise(ca.Function("formula", [t, x, p], [ca.densify(value) for value in values]))
        self._first = ca.Function("formula", [t, x, p], [ca.densify(values[0])])
        signs = pointwise(ca.Function("signs", [t, x, p], [changes := sign_changes(found, x)]))
        self.switches: tuple[Signal, ...] = (lambda t, x: signs(t, x, scenario.p)[0],) if changes.numel() else ()

    def __call__(self, t: Time, x: Array) -> list[Array]:
        return self._values(t, x, self._p)

    def across(self, t: float, x: Array) -> Array:
        """The first expression, for a column of states on each path."""
        return call_entries(self._first, [np.float64(t)], x, self._p)[0][0] + np.zeros(x.shape[1])

    def corners(self, start: float, end: float) -> Array:
        return corners_of(self._in_time, self._p, start, end).times


class States(np.ndarray):
    """The states that a feedback rule receives: an array that can also be indexed by name."""

    names: tuple[str, ...] = ()
    vectors: Vectors | None = None

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key in (vectors := self.vectors or {}):
            key = [self.names.index(entry) for entry in vectors[key]]
        elif isinstance(key, str):
            if key not in self.names:
                raise ModelError(unknown_name("state", key, self.names))
            key = self.names.index(key)
        return np.asarray(self)[key]


def _states(model: Model, x: Array) -> States:
    states = x[: len(model.states)].copy().view(States)
    states.names, states.vectors = model.states, model.vectors
    return states


Rule = Callable[[float, Array], Any]  # a user's Python function, of one time and the states


@dataclass(frozen=True, eq=False)
class Function:
    """A `Rule` for one control. `raw` gives what the user's function does, also for a column of states on each path."""

    name: str
    raw: Rule

    def __call__(self, t: float, x: Array) -> float:
        return _finite(self.raw(t, x), self.name, t)


@dataclass(frozen=True, eq=False)
class Gridded:
    """A `Rule` from a grid. It has a kink in every cell, and too few digits to be worth following them."""

    surface: Surface
    rows: list[int]  # of its states

    def __call__(self, t: float, x: Array) -> Any:
        return self.surface.quickly(t, x[self.rows])


def is_gridded(controller: Controller) -> bool:
    return isinstance(controller, ByControl) and any(isinstance(law, Gridded) for law in controller.laws)


@dataclass(frozen=True, eq=False)
class ByControl:
    """A number, a curve, a formula or a function for each control."""

    laws: list[float | Curve | Formula | Rule]
    factors: Array

    @property
    def opaque(self) -> bool:
        return not all(isinstance(law, float | Curve | Formula) for law in self.laws)

    def breaks(self, times: Array, x: Array) -> Array:
        return np.concatenate([[], *(_breaks(law, times, x) for law in self.laws)])

    def regime(
        self, step: Step, start: float, end: float, x: Array, before: Regime | None, guard: int | None
    ) -> Regime:
        pieces = [piece(law, (start + end) / 2) for law in self.laws]

        fixed: dict[int, tuple[Array, Array]] = {}  # Picard's iteration asks again and again at the same times

        def along(j: int, t: Array, x: Array) -> Array:
            if not (isinstance(self.laws[j], Curve) and j in fixed and fixed[j][0] is t):
                fixed[j] = t, _along(self.laws[j], t, x)
            return fixed[j][1]

        def controls(t: Time, x: Array) -> Mixture:
            if not isinstance(t, np.ndarray):
                return [(1.0, self.factors * [near(t, x) for near in pieces])]
            return [(1.0, self.factors * np.reshape([along(j, t, x) for j in range(len(self.laws))], (-1, len(t))).T)]

        return Regime(controls, switches=sum((law.switches for law in self.laws if isinstance(law, Formula)), ()))


def _breaks(law: float | Curve | Formula | Rule, times: Array, x: Array) -> Array:
    if isinstance(law, Curve):
        return breaks_until(law, times[-1])
    if isinstance(law, Formula):
        return law.corners(times[0], times[-1])
    if isinstance(law, Gridded):  # each turn of the seasons, so that a run can tell what it earned
        return np.arange(cycle.start, times[-1], cycle.period) if (cycle := law.surface.cycle) else np.zeros(0)
    if not callable(law):
        return np.zeros(0)

    def at(t: Array) -> Array:
        return _along(law, t, np.broadcast_to(x, (len(t), len(x))))

    # A change that stands out from the one beside it may be a jump. Bisection follows the larger half.
    values = at(times)
    changes = np.pad(np.abs(np.diff(values)), 1, "reflect")
    k = np.flatnonzero(changes[1:-1] > 4 * np.minimum(changes[:-2], changes[2:]) + 1e-12 * np.abs(values).max())

    def unchanged(t: Array) -> Array:
        return np.abs((middle := at(t)) - values[k]) < np.abs(middle - values[k + 1])

    found = bisected(unchanged, times[k], times[k + 1])
    return found[
        np.abs(at(found) - at(np.maximum(found - 1e-6 * (times[1] - times[0]), times[0]))) > changes[k + 1] / 4
    ]


def _along(law: float | Curve | Formula | Rule, t: Array, x: Array) -> Array:
    if isinstance(law, Curve):
        return law(t)
    if isinstance(law, Formula):
        return law(t, x)[0][:, 0]
    if isinstance(law, Gridded):
        return law.surface(*x.T[law.rows], t=t)
    checkpoint()
    return np.array([law(*point) for point in zip(t.tolist(), x)]) if callable(law) else np.full(len(t), law)


def piece(law: float | Curve | Formula | Rule, near: float) -> Rule:
    """The law near one time. A curve's own call is far too slow for an integrator."""
    if isinstance(law, Formula):
        return lambda t, x: law(t, x)[0][0]
    if not isinstance(law, Curve):
        return law if callable(law) else lambda t, x: law
    within = float(law.cycle.folded(np.array(near))) if law.cycle else near
    k = min(max(int(law.breaks.searchsorted(within, "right")) - 1, 0), len(law.coefficients) - 1)
    start, width, series = law.breaks[k] + (near - within), law.breaks[k + 1] - law.breaks[k], law.coefficients[k]
    if not series[1:].any() or not 0 < width < math.inf:
        level = min(max(series.sum(), law.lower), law.upper)
        return lambda t, x: level
    return lambda t, x: min(max(legval(2 * (t - start) / width - 1, series), law.lower), law.upper)


def needed_controls(scenario: Scenario) -> list[str]:
    model = scenario.model
    times = scenario.times(scenario.some_variables)
    lasting = ((times[1:] > times[:-1]) | model.free_times[1:] | model.free_times[:-1]) & ~model.instant
    acting = np.any([acting_controls(flow) & lasting[steps_by_law(model)[flow]].any() for flow in flows(model)], axis=0)
    acting[delayed_controls(model)] = True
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
    model, law = scenario.model, _with_arguments(scenario, rule)
    names, last = chosen_controls(model), dict[Any, Any]()

    def one(position: int) -> Rule:
        def value(t: float, x: Array) -> Any:
            if (key := (t, x.tobytes())) not in last:  # it is asked for each control in turn
                last.clear()
                last[key] = spread(found, model.vectors) if isinstance(found := law(t, x), Mapping) else found
            result = last[key]
            if isinstance(result, Mapping):
                if names[position] not in result:
                    raise ModelError(f"The rule returned {list(result)}, without the control {names[position]!r}.")
                return result[names[position]]
            if x.ndim > 1:
                return result[position] if len(names) > 1 else result
            if np.size(result) != len(names):
                raise ModelError(f"The rule returned {np.size(result)} values for the controls {list(names)}.")
            return np.ravel(result)[position]

        return Function(names[position], value)

    return ByControl([*map(one, range(len(names))), *[0.0] * (len(model.controls) - len(names))], factors)


def _finite(value: Any, name: str, t: float) -> float:
    if isinstance(value, float | int) and math.isfinite(value):
        return float(value)
    number = arguments.number(value, f"The policy's {name!r} at t = {t:g}")
    if math.isinf(number):
        raise ModelError(f"The policy's {name!r} at t = {t:g} is infinite.")
    return number


def _law(problem: Problem, scenario: Scenario, name: str, value: Any) -> float | Curve | Formula | Rule:
    if isinstance(value, Curve | Gridded):
        return value
    if isinstance(value, ca.SX):
        allowed = checks.CONSTANT | {"time", "state"}
        return Formula(problem, scenario, checks.expression(value, f"The rule for {name!r}", problem._kinds, allowed))
    if callable(value):
        return Function(name, _with_arguments(scenario, value))
    return _finite(value, name, 0.0)


def _plain(value: Any) -> Any:
    return value if np.ndim(value) else float(value)


def _with_arguments(scenario: Scenario, rule: Callable[..., Any]) -> Rule:
    """A rule takes (t), (t, states), or any of t and the states under their own names."""
    model = scenario.model
    states = [*grouped(model.states, model.vectors), *model.states]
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
        return lambda t, x: rule(*(t if name == "t" else _plain(_states(model, x)[name]) for name in names))
    if whole:
        return lambda t, x: rule(t, _states(model, x))
    if len(names) == 1:
        return lambda t, x: rule(t)
    raise ModelError(
        f"A rule takes (t), (t, states), or t and states by their names {states[: -len(model.states)]}, but this one "
        f"takes {names}."
    )
