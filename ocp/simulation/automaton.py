"""On/off rules that a state triggers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal

import casadi as ca
import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.model import checks
from ocp.model.compiled import Equations, Point, Step
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario
from ocp.runtime import arguments
from ocp.runtime.arrays import Array, column
from ocp.simulation.controllers import Formula, Regime, Time, sliding
from ocp.simulation.field import callers

# Relative changes in the states, and in time, within which the trigger counts as at its threshold.
_ON_IT, _ON_TIME = 1e-10, 1e-13


@dataclass(frozen=True)
class OnOff:
    """Open while `trigger` (a state's name, or an expression of the states) is above `threshold`, and closed otherwise.

    on, off:     the controls, by name; by default all at their upper and all at their lower bounds.
    hysteresis:  the width of a band centred on the threshold. The rule opens at its top and closes at its bottom.
    when:        "below" reverses the rule, as for stocking or treating.

    Without hysteresis, where both flows point at the threshold the path slides along it. The controls then reported
    are the time average of switching infinitely fast.
    """

    trigger: str | ca.SX
    threshold: float
    on: Mapping[str, float] | None = None
    off: Mapping[str, float] | None = None
    hysteresis: float = 0.0
    when: Literal["above", "below"] = "above"


@dataclass(frozen=True, eq=False)
class Automaton:
    scenario: Scenario
    variables: Array
    signal: Formula  # how far the trigger is on the open side of the threshold; its slopes in t and x
    on: Array
    off: Array
    band: float  # half the hysteresis
    opaque = False

    def breaks(self, times: Array, x: Array) -> Array:
        return self.signal.corners(times[0], times[-1])

    def level(self, t: Time, x: Array) -> Array:
        return self.signal(t, x)[0][..., 0]

    def drift(self, step: Step, t: Time, x: Array, u: Array) -> Array:
        """How fast the trigger moves towards the open side under some controls."""
        _, in_t, in_x = self.signal(t, x)
        point = Point(t=t, x=x, u=u, v=self.variables[step.variables], p=self.scenario.p)
        return in_t[..., 0] + (in_x * Equations(*callers(step.flow)[0](*point)).rates).sum(axis=-1)

    def regime(
        self, step: Step, start: float, end: float, x: Array, before: Regime | None, guard: int | None
    ) -> Regime:
        level, in_t, in_x = (values.copy() for values in self.signal(start, x))
        near = float(_ON_IT * np.abs(in_x) @ np.abs(x) + _ON_TIME * abs(in_t[0] * start)) or _ON_TIME
        label = self._label(step, start + 1e-12 * (end - start), x, float(level[0]), near, before, guard)
        if label == "sliding":
            drifts = partial(self.drift, step, u=self.off), partial(self.drift, step, u=self.on)
            return sliding(drifts, (lambda t, x: self.off, lambda t, x: self.on))
        # A path that starts on the threshold must get a little past it before that counts as a crossing.
        side, controls = (1, self.on) if label == "open" else (-1, self.off)
        grace = max(0.0, near / 10 - side * level[0]) if not self.band else 0.0
        return Regime(
            lambda t, x: [(1.0, controls)], (lambda t, x: side * self.level(t, x) + self.band + grace,), label
        )

    def _label(
        self, step: Step, t: float, x: Array, level: float, near: float, before: Regime | None, guard: int | None
    ) -> str:
        if before is not None and guard is not None:
            if before.label == "sliding":
                return ("closed", "open")[guard]
            if self.band:
                return "closed" if before.label == "open" else "open"
        elif abs(level) > self.band + near or (self.band and before is None):
            return "open" if level > 0 else "closed"
        elif self.band and before is not None:
            return before.label
        closed, opened = self.drift(step, t, x, self.off), self.drift(step, t, x, self.on)
        if closed > 0 > opened:
            return "sliding"
        return (
            "open"
            if closed > 0 or (opened > 0 and guard is not None and before is not None and before.label == "closed")
            else "closed"
        )


def trigger_expression(problem: Problem, trigger: str | ca.SX) -> ca.SX:
    value = problem[trigger] if isinstance(trigger, str) else trigger
    return checks.expression(value, "The rule's trigger", problem._kinds, checks.CONSTANT | {"time", "state"})


def signal(problem: Problem, scenario: Scenario, value: ca.SX) -> Formula:
    x = column(problem[name] for name in scenario.model.states)
    return Formula(problem, scenario, value, *(ca.gradient(value, of) for of in (problem.time, x)))


def levels(scenario: Scenario, given: Mapping[str, float] | None, bounds: Array, which: str) -> Array:
    """All the controls' values in one mode."""
    names, values = scenario.model.controls, bounds.copy()
    for name, value in checks.by_name(given, {}, f"`{which}`", scenario.model.vectors).items():
        if name not in names:
            raise ModelError(unknown_name("control", name, names))
        values[names.index(name)] = arguments.number(value, f"The value of {name!r} when {which}")
    for name in np.array(names)[np.isinf(values)].tolist():
        raise ModelError(f"The control {name!r} has no bound to stand for `{which}`. Give {which}={{{name!r}: …}}.")
    return values


def automaton(problem: Problem, scenario: Scenario, rule: OnOff, factors: Array, variables: Array) -> Automaton:
    if rule.when not in ("above", "below"):
        raise ModelError(f"`when` is 'above' or 'below', but got {rule.when!r}.")
    if not arguments.number(rule.hysteresis, "The hysteresis") >= 0:
        raise ModelError(f"The hysteresis is the width of a band and cannot be negative, but is {rule.hysteresis}.")
    excess = trigger_expression(problem, rule.trigger) - arguments.number(rule.threshold, "The threshold")
    on = levels(scenario, rule.on, scenario.limits.control_upper, "on")
    off = levels(scenario, rule.off, scenario.limits.control_lower, "off")
    function = signal(problem, scenario, excess if rule.when == "above" else -excess)
    return Automaton(scenario, variables, function, factors * on, factors * off, rule.hysteresis / 2)
