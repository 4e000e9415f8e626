"""The records of which a problem's statement is made."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import casadi as ca
from numpy.typing import ArrayLike

Expression: TypeAlias = float | ca.SX | ca.DM  # a scalar
Entries: TypeAlias = Expression | ArrayLike | Sequence[Expression | None]  # for a vector: one for all, or one for each
Named: TypeAlias = Mapping[str, Entries] | Mapping[ca.SX, Entries]  # by name or by symbol
Relations: TypeAlias = ca.SX | Sequence[ca.SX]  # comparisons


@dataclass(frozen=True, eq=False)
class Parameter:
    symbol: ca.SX
    value: float
    unit: str


@dataclass(frozen=True, eq=False)
class Unknown:
    """A state, control, variable or algebraic state. Whatever was left out is None."""

    symbol: ca.SX
    lower: ca.SX | None
    upper: ca.SX | None
    guess: ca.SX | None
    unit: str


@dataclass(frozen=True, eq=False)
class State(Unknown):
    initial: ca.SX | None
    final: ca.SX | None
    at_start: ca.SX  # the symbols behind `p.initial(x)` and `p.final(x)`
    at_end: ca.SX


@dataclass(frozen=True, eq=False)
class Output:
    expression: ca.SX
    unit: str


@dataclass(frozen=True, eq=False)
class Integral:
    symbol: ca.SX
    integrand: ca.SX


@dataclass(frozen=True, eq=False)
class Delayed:
    """A state or a control, `lag` earlier."""

    symbol: ca.SX
    source: str
    lag: ca.SX


@dataclass(frozen=True, eq=False)
class Dated:
    """The value of an expression at a date."""

    symbol: ca.SX
    time: ca.SX
    expression: ca.SX


@dataclass(frozen=True, eq=False)
class Relation:
    """`excess` ≤ 0, or = 0 for an equality."""

    excess: ca.SX
    equality: bool
    label: str


@dataclass(frozen=True, eq=False)
class Objective:
    sense: int  # +1 to maximise, −1 to minimise
    running: ca.SX
    terminal: ca.SX
    discount: ca.SX
    base: ca.SX | None = None  # the time to which values are discounted; 0 if none was given


@dataclass(frozen=True, eq=False)
class Series:
    knots: tuple[float, ...]
    argument: ca.SX
    value: ca.SX


@dataclass(eq=False)
class Stretch:
    """A phase: what differs from the problem until a time."""

    name: str
    until: ca.SX | None
    rates: dict[str, ca.SX] = field(default_factory=dict)
    fixed: dict[str, ca.SX] = field(default_factory=dict)
    relations: list[Relation] = field(default_factory=list)
    running: ca.SX | None = None


@dataclass(frozen=True, eq=False)
class Pulse:
    at: ca.SX | None
    after: dict[str, ca.SX]
    payoff: ca.SX
    relations: list[Relation] = field(default_factory=list)  # on the states just before it


@dataclass(eq=False)
class Statement:
    title: str
    time: ca.SX
    time_unit: str = ""
    parameters: dict[str, Parameter] = field(default_factory=dict)
    states: dict[str, State] = field(default_factory=dict)
    controls: dict[str, Unknown] = field(default_factory=dict)
    variables: dict[str, Unknown] = field(default_factory=dict)
    outputs: dict[str, Output] = field(default_factory=dict)
    integrals: list[Integral] = field(default_factory=list)
    rates: dict[str, ca.SX] = field(default_factory=dict)
    path_relations: list[Relation] = field(default_factory=list)
    end_relations: list[Relation] = field(default_factory=list)
    objective: Objective | None = None
    horizon: tuple[ca.SX, ca.SX] | None = None
    timeline: list[Stretch | Pulse] = field(default_factory=list)
    tables: dict[str, Series] = field(default_factory=dict)
    vectors: dict[str, tuple[str, ...]] = field(default_factory=dict)
    algebraics: dict[str, Unknown] = field(default_factory=dict)
    delayed: list[Delayed] = field(default_factory=list)
    histories: dict[str, ca.SX] = field(default_factory=dict)
    dated: list[Dated] = field(default_factory=list)
    diffusions: dict[str, ca.SX] = field(default_factory=dict)
    correlations: dict[tuple[str, str], ca.SX] = field(default_factory=dict)
    discrete: bool | None = None  # None until there are equations. If true, `rates` are the changes over a period.
    revision: int = 0  # rises with every change, so that a compiled model can be reused until then
