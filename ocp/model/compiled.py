"""The compiled model: a sequence of phases joined by jumps, as CasADi functions. All solvers work from this.

Throughout, t is time, x the states, u the controls, v the variables and p the parameters. The functions of a flow or
a jump take only the variables that it uses, so that a thousand like pulses share one function.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np

from ocp.runtime.arrays import Array, call, call_rows


@dataclass(frozen=True)
class Constraint:
    """Describes one row of a function's constraints: the row is ≤ 0, or = 0 for an equality."""

    label: str
    equality: bool = False
    state: int | None = None  # set when the row is a plain bound on this state
    side: int = 0  # of a bound: −1 for lower, +1 for upper
    control: int | None = None  # set when the row is a moving bound on this control
    defines: bool | None = None  # set when the row is a variable less the value at a date for which it stands


class Point(NamedTuple):
    """The inputs of a flow: symbols, one point's numbers, or a row of numbers for each of many points.

    Build one by name, and pass it on whole. A new kind of input is then a new field here and nothing else has to shift.
    """

    t: Any
    x: Any
    u: Any
    v: Any
    p: Any

    def select(self, rows: Array) -> Point:
        """Some of many points. All share their parameters."""
        return self._replace(**{name: values[rows] for name, values in self._asdict().items() if name != "p"})


class Equations(NamedTuple):
    """The outputs of a flow."""

    rates: Any
    running: Any  # undiscounted
    integrands: Any
    path: Any  # the path constraints


class Observed(NamedTuple):
    controls: Any  # as applied
    outputs: Any


def accumulating(equations: Equations, discounting: ca.SX) -> ca.SX:
    """The rates of all that is integrated: the states, the objective and the integrals."""
    return ca.vertcat(equations.rates, discounting * equations.running, equations.integrands)


def point_function(
    name: str, point: Point, results: Mapping[str, ca.SX], cse: bool = False, **extra: ca.SX
) -> ca.Function:
    """A function of a flow's inputs and then the `extra` ones, with all its inputs and outputs named."""
    inputs = point._asdict() | extra
    return ca.Function(name, [*inputs.values()], [*results.values()], [*inputs], [*results], {"cse": cse})


class Walls(NamedTuple):
    """The kinks of a restated flow whose sides the solver chooses. Their constraints come first, and their sides are
    the last controls. A side of 0 rounds its kink off, over a width that is among the last parameters."""

    guards: ca.Function  # `Point` → for each, an expression that is positive on the side +1
    jumps: Array  # for each, whether the equations may jump there


@dataclass(frozen=True, eq=False)
class Flow:
    """The equations of a phase. Both functions ignore the entries of u that the phase has fixed."""

    function: ca.Function  # `Point` → `Equations`
    observe: ca.Function  # `Point` → `Observed`
    constraints: tuple[Constraint, ...]
    fixed: tuple[bool, ...]
    walls: Walls | None = None
    delayed: tuple[tuple[int, int], ...] | None = None  # the slots and sources of the model's `Delays`
    noise: ca.Function | None = None  # `Point` → each state's diffusion
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)

    def symbols(self) -> Point:
        return Point(*self.function.sx_in())

    def apply(self, point: Point) -> Equations:
        """As expressions."""
        return Equations(*self.function(*point))

    def terms(self, point: Point) -> ca.SX:
        """All its equations and diffusions, in one column."""
        return ca.vertcat(*self.apply(point), *([self.noise(*point)] if self.noise else []))

    def at(self, point: Point) -> Equations:
        """As numbers, at one point."""
        return Equations(*call(self.function, *point))

    def along(self, count: int, points: Point) -> Equations:
        """As numbers, a row for each of so many points. An input with one row serves for all."""
        return Equations(*call_rows(self.function, count, *points))

    def sparsity(self, output: str, of: str) -> ca.Sparsity:
        """Which entries of an output depend on which of an input."""
        return self.function.jac_sparsity(Equations._fields.index(output), Point._fields.index(of))


@dataclass(frozen=True, eq=False)
class Jump:
    """The equations of an impulse. function: (t, x before, v, p) → x after, payoff (undiscounted)."""

    function: ca.Function
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)


def jump_function(t: ca.SX, x: ca.SX, v: ca.SX, p: ca.SX, after: ca.SX, payoff: ca.SX) -> ca.Function:
    return ca.Function("jump", [t, x, v, p], [after, payoff], ["t", "x", "v", "p"], ["after", "payoff"])


@dataclass(frozen=True, eq=False)
class Step:
    """A phase or an impulse. `variables` indexes the model's variables that its law takes."""

    name: str
    law: Flow | Jump
    variables: Array
    resumed: bool | None = None  # it goes on with the phase that a date of `p.at` has split

    @property
    def flow(self) -> Flow:
        assert isinstance(self.law, Flow)
        return self.law


class Limits(NamedTuple):
    """What depends on the parameters alone. A missing bound is infinite, and a free end value is NaN."""

    state_lower: Any
    state_upper: Any
    initial: Any
    final: Any
    control_lower: Any
    control_upper: Any
    variable_lower: Any
    variable_upper: Any
    discount: Any
    base: Any

    def discounting(self, t: Any) -> Any:
        """The discount factor, as an expression. `Scenario.discounting` gives numbers."""
        return ca.exp(-self.discount * (t - self.base))


@dataclass(frozen=True, eq=False)
class Delays:
    """Each delayed value has a slot among the controls, after the user's. No solver chooses it, and no result shows it.
    So a flow stays a function of one `Point`, and only what fills that has to look back."""

    slots: Array
    sources: Array  # for each, its position in x and u together
    lags: ca.Function  # the problem's own p → the lags
    histories: ca.Function  # (t, the problem's own p) → the sources' values before the start


@dataclass(frozen=True, eq=False)
class Model:
    """limits:  p → the fields of `Limits`
    times:   (v, p) → the boundaries of the steps, one more than there are steps; a jump's two are equal
    ends:    (x at the start, x at the end, integrals, v, p) → terminal term (already discounted), end constraints
    guesses: (t, p) → x and u as the user guessed them, NaN where they did not
    variable_guesses: p → the same for v
    """

    title: str
    states: tuple[str, ...]
    controls: tuple[str, ...]
    variables: tuple[str, ...]  # those beyond `declared_variables` are added ones, such as for end or dated values
    declared_variables: int
    outputs: tuple[str, ...]
    integrals: tuple[str, ...]
    parameters: Mapping[str, float]
    units: Mapping[str, str]  # by name; time's is under "t"
    sense: int  # +1 to maximise, −1 to minimise, 0 without an objective
    steps: tuple[Step, ...]
    free_times: Array  # for each boundary, whether it depends on a variable
    instant: Array  # for each step, whether its two boundaries are the same by construction
    end_constraints: tuple[Constraint, ...]
    tables: Mapping[str, tuple[float, ...]]
    table_arguments: Mapping[str, ca.Function]  # (t, p) → where a table is read, for those that depend on no more
    based: bool  # the objective states its base year
    unused_controls: tuple[str, ...]
    limits: ca.Function
    times: ca.Function
    ends: ca.Function
    guesses: ca.Function
    variable_guesses: ca.Function
    logarithms: tuple[int, ...] | None = None  # the states that a restatement has made logarithms
    vectors: Mapping[str, tuple[str, ...]] | None = None  # the names of each one's entries
    delays: Delays | None = None
    algebraics: tuple[str, ...] | None = None  # the last of the outputs
    discrete: bool | None = None  # if so, a flow's rates are the states' changes from one period to the next
    correlation: ca.Function | None = None  # p → that of the states' noises, if there are any
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)


Derived = TypeVar("Derived", bound=Callable[..., Any])


def cached(derive: Derived) -> Derived:
    """Remember what is derived from the first argument, in its `cache`, for as long as that lives."""

    @wraps(derive)
    def lookup(owner: Any, *key: Any) -> Any:
        if (derive, key) not in owner.cache:
            owner.cache[derive, key] = derive(owner, *key)
        return owner.cache[derive, key]

    return lookup  # type: ignore[return-value]


@cached
def steps_by_law(model: Model) -> dict[Flow | Jump, list[int]]:
    """The indices of the steps that share each flow or jump."""
    groups: dict[Flow | Jump, list[int]] = {}
    for index, step in enumerate(model.steps):
        groups.setdefault(step.law, []).append(index)
    return groups


@cached
def flows(model: Model) -> list[Flow]:
    return [law for law in steps_by_law(model) if isinstance(law, Flow)]


@cached
def equalities(flow: Flow) -> Array:
    """For each path constraint, whether it is an equality."""
    return np.array([constraint.equality for constraint in flow.constraints], dtype=bool)


def chosen_controls(model: Model) -> tuple[str, ...]:
    """The names of the controls, without the delayed values."""
    return model.controls[: model.delays.slots[0]] if model.delays else model.controls


def delayed_controls(model: Model) -> Array:
    """The indices of the controls that act with a delay."""
    sources = model.delays.sources - len(model.states) if model.delays else np.zeros(0, dtype=int)
    return np.unique(sources[sources >= 0])


def wall_count(owner: Model | Flow) -> int:
    """The number of walls, which is the same in all the flows of a model."""
    walls = (owner if isinstance(owner, Flow) else flows(owner)[0]).walls
    return 0 if walls is None else len(walls.jumps)


@cached
def is_jump(model: Model) -> Array:
    """For each step, whether it is an impulse."""
    return np.array([isinstance(step.law, Jump) for step in model.steps])


@cached
def path_width(model: Model) -> int:
    """The largest number of path constraints in any phase."""
    return max(len(flow.constraints) for flow in flows(model))


def defined_variables(step: Step) -> list[tuple[int, int]]:
    """The rows of a step's constraints that define a value at a date, each with its variable."""
    rows = [j for j, c in enumerate(step.law.constraints if isinstance(step.law, Flow) else ()) if c.defines]
    if not rows:
        return []
    entries = list(zip(*step.flow.sparsity("path", "v").get_triplet()))
    # Such a variable comes after all that its expression holds.
    return [(j, max(int(step.variables[slot]) for row, slot in entries if row == j)) for j in rows]


def dated_variables(model: Model) -> list[int]:
    return [variable for step in model.steps for _, variable in defined_variables(step)]
