"""`Problem` and `Phase`: the interface through which a user states the mathematics."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError, unknown_name
from ocp.model import checks, pickling, schedules, series, symbols
from ocp.model.checks import ANYTHING, AT_AN_INSTANT, AT_ENDS, CONSTANT, STATIC
from ocp.model.statement import (
    Expression,
    Integral,
    Named,
    Objective,
    Output,
    Parameter,
    Pulse,
    Relations,
    Series,
    State,
    Statement,
    Stretch,
    Unknown,
)
from ocp.runtime import arguments
from ocp.runtime.arrays import column
from ocp.runtime.calls import checkpoint


class Problem:
    """An optimal-control problem. It holds mathematics only, and solving never changes it."""

    def __init__(self, title: str = "Untitled problem") -> None:
        self._statement = Statement(arguments.text(title, "The title"), ca.SX.sym("t"))
        self._kinds = checks.symbol_kinds(self._statement)
        symbols.register(self, self._kinds)

    @property
    def title(self) -> str:
        return self._statement.title

    @property
    def time(self) -> ca.SX:
        """The symbol t."""
        return self._statement.time

    def __getitem__(self, name: str) -> ca.SX:
        """The symbol or output of this name, for extending a problem that was stated elsewhere."""
        known = self._named()
        if name not in known:
            raise ModelError(unknown_name("name", name, known))
        return known[name]

    def __contains__(self, name: object) -> bool:
        s = self._statement
        return any(name in group for group in (s.parameters, s.states, s.controls, s.variables, s.outputs))

    def __repr__(self) -> str:
        s = self._statement
        return f"<Problem {s.title!r}: states {list(s.states)}, controls {list(s.controls)}>"

    def __getstate__(self) -> tuple[bytes, str]:
        return pickling.pack(self._statement)

    def __setstate__(self, packed: tuple[bytes, str]) -> None:
        self._statement = pickling.unpack(*packed)
        self._kinds = checks.symbol_kinds(self._statement)
        symbols.register(self, self._kinds)

    def parameter(self, name: str, value: float, unit: str = "") -> ca.SX:
        """A constant that can change between solves. It may stand wherever a number may."""
        self._check_new(name, unit)
        value = arguments.number(value, f"The parameter {name!r}")
        symbol = self._symbol(name, "parameter")
        self._edit().parameters[name] = Parameter(symbol, value, unit)
        return symbol

    def parameters(self, /, **values: float) -> tuple[ca.SX, ...]:
        """Several parameters at once; their symbols come back in the same order."""
        return tuple(self.parameter(name, value) for name, value in values.items())

    def state(
        self,
        name: str,
        initial: Expression | None = None,
        final: Expression | None = None,
        lower: Expression | None = None,
        upper: Expression | None = None,
        guess: Expression | None = None,
        unit: str = "",
    ) -> ca.SX:
        """A quantity governed by a differential equation. An end value left out is free."""
        self._check_new(name, unit)
        start = self._optional(initial, f"The initial value of {name!r}", AT_ENDS)
        end = self._optional(final, f"The final value of {name!r}", AT_ENDS)
        base = self._unknown(name, "state", lower, upper, guess, unit, {"initial": start, "final": end})
        at_start = self._symbol(f"initial({name})", "initial value")
        at_end = self._symbol(f"final({name})", "final value")
        self._edit().states[name] = State(**vars(base), initial=start, final=end, at_start=at_start, at_end=at_end)
        return base.symbol

    def control(
        self,
        name: str,
        lower: Expression | None = None,
        upper: Expression | None = None,
        guess: Expression | None = None,
        unit: str = "",
    ) -> ca.SX:
        """A function of time that the solver chooses."""
        self._check_new(name, unit)
        control = self._edit().controls[name] = self._unknown(name, "control", lower, upper, guess, unit, {})
        return control.symbol

    def variable(
        self,
        name: str,
        lower: Expression | None = None,
        upper: Expression | None = None,
        guess: Expression | None = None,
        unit: str = "",
    ) -> ca.SX:
        """One number that the solver chooses: a free time, a pulse size, a constant quota."""
        self._check_new(name, unit)
        variable = self._edit().variables[name] = self._unknown(name, "variable", lower, upper, guess, unit, {})
        return variable.symbol

    def output(self, name: str, expression: Expression, unit: str = "") -> ca.SX:
        """A quantity to sample, plot and export, such as catch or rent. Returns the expression."""
        self._check_new(name, unit)
        value = self._expression(expression, f"The output {name!r}", ANYTHING)
        self._edit().outputs[name] = Output(value, unit)
        return value

    def horizon(self, end: Expression, start: Expression = 0, unit: str = "") -> None:
        """The span of time. `end` is a number, a parameter, a variable (free final time) or `math.inf`."""
        first = self._expression(start, "The horizon's start", STATIC)
        last = self._expression(end, "The horizon's end", STATIC)
        if first.is_constant() and last.is_constant():
            checks.forward(float(first), float(last))
        statement = self._edit()
        statement.horizon, statement.time_unit = (first, last), arguments.text(unit, "The unit of time")

    def dynamics(self, rates: Named | None = None, /, **by_name: Expression) -> None:
        """Right-hand sides, by state name or as a mapping from names or symbols. A later call adds states' rates or
        replaces them."""
        self._edit().rates.update(self._rates(rates, by_name))

    def maximize(
        self,
        running: Expression = 0,
        terminal: Expression = 0,
        discount: Expression = 0,
        *,
        base: Expression | None = None,
    ) -> None:
        """Maximise ∫ e^(−δt) running dt + e^(−δT) terminal. States in `terminal` are their final values.

        With calendar years, `base` is the year to which values are discounted, by e^(−δ(t − base)). It defaults to 0.
        """
        self._set_objective(+1, running, terminal, discount, base)

    def minimize(
        self,
        running: Expression = 0,
        terminal: Expression = 0,
        discount: Expression = 0,
        *,
        base: Expression | None = None,
    ) -> None:
        """Minimise ∫ e^(−δt) running dt + e^(−δT) terminal. States in `terminal` are their final values.

        With calendar years, `base` is the year to which values are discounted, by e^(−δ(t − base)). It defaults to 0.
        """
        self._set_objective(-1, running, terminal, discount, base)

    def subject_to(self, *relations: Relations) -> None:
        """Constraints. One holds at all times, unless it is made of end values, integrals and variables only."""
        for relation in list(checks.relations(relations, self._kinds)):
            statement = self._edit()
            at_ends = checks.kinds_in(relation.excess, self._kinds) <= AT_ENDS
            (statement.end_relations if at_ends else statement.path_relations).append(relation)

    def initial(self, expression: Expression) -> ca.SX:
        """The value of an expression at the horizon's start, before any impulse there."""
        return self._at_an_end(expression, "initial", 0)

    def final(self, expression: Expression) -> ca.SX:
        """The value of an expression at the horizon's end, after any impulse there."""
        return self._at_an_end(expression, "final", 1)

    def integral(self, expression: Expression) -> ca.SX:
        """The undiscounted integral of an expression over the horizon."""
        integrand = self._expression(expression, "The integrand", ANYTHING)
        symbol = self._symbol(f"integral({checks.brief(integrand)})", "integral")
        self._edit().integrals.append(Integral(symbol, integrand))
        return symbol

    def table(self, times: ArrayLike, values: ArrayLike, kind: str = "linear", at: Expression | None = None) -> ca.SX:
        """A data series as an expression of time: in "steps", "linear" between its points, or "smooth".

        It is constant beyond its first and last times. `at` reads it at another expression of time, such as
        `casadi.fmod(p.time, 1)` for a season that repeats every year.
        """
        t, y = series.checked_series(times, values, kind)
        argument = self.time if at is None else self._expression(at, "The table's argument", ANYTHING)
        name = f"table{len(self._statement.tables) + 1}"
        table = self._edit().tables[name] = Series(
            tuple(t.tolist()), argument, series.evaluate(name, t, y, kind, argument)
        )
        return table.value

    def piecewise(self, dates: Sequence[Expression], values: Sequence[Expression]) -> ca.SX:
        """An expression that is `values[0]` before the first date, `values[1]` from then until the second, and so
        on."""
        if not all(isinstance(given, list | tuple | range | np.ndarray) for given in (dates, values)):
            raise ModelError("p.piecewise takes a list of dates and a list of values, one longer.")
        checked = [
            self._expression(date, "A date (use phases for dates that the solver chooses)", CONSTANT) for date in dates
        ]
        return series.dated(
            self.time, checked, [self._expression(value, "A piecewise value", ANYTHING) for value in values]
        )

    def phase(self, name: str, until: Expression | None = None) -> Phase:
        """The next stretch of time, until a time or the horizon's end. It inherits the problem."""
        arguments.text(name, "A phase's name")
        stretch = Stretch(name, self._optional(until, f"The end of the phase {name!r}", STATIC))
        self._edit().timeline.append(stretch)
        return Phase(self, stretch)

    def impulse(
        self, at: Expression | None = None, jump: Named | None = None, payoff: Expression = 0
    ) -> DeclaredImpulse:
        """A jump of the states to `jump`'s values. States in `jump` and `payoff` are their values just before it.

        Without `at`, it comes straight after whatever was declared before it.
        """
        after = {}
        for name, value in checks.by_name(jump, {}, "An impulse's jump").items():
            self._check_known(name, "state", self._statement.states)
            after[name] = self._expression(value, f"The jump of {name!r}", AT_AN_INSTANT)
        time = self._optional(at, "An impulse's time", STATIC)
        pulse = Pulse(time, after, self._expression(payoff, "An impulse's payoff", AT_AN_INSTANT))
        self._edit().timeline.append(pulse)
        return DeclaredImpulse(self, pulse)

    def seasons(
        self,
        count: int,
        opens: schedules.Dates = None,
        closes: schedules.Dates = None,
        *,
        period: Expression = 1,
        when_open: Named | None = None,
        when_closed: Named | None = None,
    ) -> schedules.Seasons:
        """Recurring open and closed seasons, from the horizon's start.

        `opens` and `closes` count from each cycle's start, and default to its two ends. Each is a date, a list of
        dates, "yearly" (chosen for each cycle: the variables opens1, opens2, …) or "shared" (one chosen for all).
        `when_open` and `when_closed` fix controls; by default they are free when open and zero when closed.
        """
        return schedules.seasons(self, count, opens, closes, period, when_open, when_closed)

    def pulses(
        self,
        count: int,
        jump: Callable[[ca.SX], Named],
        payoff: Callable[[ca.SX], Expression] | None = None,
        *,
        period: Expression | None = None,
        first: Expression | None = None,
        lower: Expression = 0,
        upper: Expression = 1,
    ) -> schedules.Pulses:
        """Impulses of chosen sizes psi1, psi2, …, between `lower` and `upper`. `jump` and `payoff` take a size.

        Their times are chosen too (tau1, tau2, …), unless they come on a `period`. Then the first is at `first`, by
        default one period after the horizon's start.
        """
        return schedules.pulses(self, count, jump, payoff, period, first, lower, upper)

    def _edit(self) -> Statement:
        checkpoint()  # stating ten thousand pulses takes seconds
        self._statement.revision += 1
        return self._statement

    def _named(self) -> dict[str, ca.SX]:
        s = self._statement
        groups: list[Mapping[str, Parameter | Unknown]] = [s.parameters, s.states, s.controls, s.variables]
        symbols = {name: entry.symbol for group in groups for name, entry in group.items()}
        return symbols | {name: output.expression for name, output in s.outputs.items()}

    def _check_new(self, name: str, unit: str) -> None:
        if not arguments.text(name, "A name").strip() or not name.isprintable() or name != name.strip():
            raise ModelError(f"{name!r} cannot be a name. Use printable text with no space at either end.")
        if name == "t":
            raise ModelError("The name 't' is taken by time, whose symbol is p.time. Choose another name.")
        if name in self:
            raise ModelError(f"The name {name!r} is already in use. Choose another, or get the symbol as p[{name!r}].")
        arguments.text(unit, f"The unit of {name!r}")

    def _check_known(self, name: str, kind: str, known: Mapping[str, Any]) -> None:
        if name not in known:
            raise ModelError(unknown_name(kind, name, known))

    def _symbol(self, name: str, kind: str) -> ca.SX:
        symbol = ca.SX.sym(name)
        self._kinds[symbol.element_hash()] = kind
        symbols.register(self, [symbol.element_hash()])
        return symbol

    def _expression(self, value: Expression, what: str, allowed: frozenset[str]) -> ca.SX:
        return checks.expression(value, what, self._kinds, allowed)

    def _optional(self, value: Expression, what: str, allowed: frozenset[str]) -> ca.SX | None:
        return None if value is None else self._expression(value, what, allowed)

    def _unknown(
        self,
        name: str,
        kind: str,
        lower: Expression,
        upper: Expression,
        guess: Expression,
        unit: str,
        ends: Mapping[str, ca.SX | None],
    ) -> Unknown:
        in_bounds, in_guess = (AT_ENDS, CONSTANT) if kind == "variable" else (ANYTHING, CONSTANT | {"time"})
        low = self._optional(lower, f"The lower bound of {name!r}", in_bounds)
        high = self._optional(upper, f"The upper bound of {name!r}", in_bounds)
        start = self._optional(guess, f"The guess for {name!r}", in_guess)
        known_ends = {which: _constant(value, math.nan) for which, value in ends.items()}
        checks.ordered(name, _constant(low, -math.inf), _constant(high, math.inf), known_ends)
        return Unknown(self._symbol(name, kind), low, high, start, unit)

    def _rates(self, rates: Named | None, by_name: Mapping[str, Expression]) -> dict[str, ca.SX]:
        checked = {}
        for name, rate in checks.by_name(rates, by_name, "Dynamics").items():
            self._check_known(name, "state", self._statement.states)
            checked[name] = self._expression(rate, f"The rate of {name!r}", ANYTHING)
        return checked

    def _set_objective(
        self, sense: int, running: Expression, terminal: Expression, discount: Expression, base: Expression | None
    ) -> None:
        integrand = self._expression(running, "The running term", ANYTHING)
        if (kinds := checks.kinds_in(integrand, self._kinds)) <= AT_ENDS and kinds & checks.END_VALUES:
            raise ModelError(
                f"The running term {checks.brief(integrand)} does not change with time, and would be integrated over "
                "the horizon once more. Give the integrand itself, or give this as `terminal=`."
            )
        self._edit().objective = Objective(
            sense,
            integrand,
            self._expression(terminal, "The terminal term", AT_AN_INSTANT),
            self._expression(discount, "The discount rate", CONSTANT),
            self._optional(base, "The base year", CONSTANT),
        )

    def _at_an_end(self, expression: Expression, which: str, side: int) -> ca.SX:
        statement = self._statement
        value = self._expression(expression, f"The argument of p.{which}", AT_AN_INSTANT)
        if ca.depends_on(value, statement.time):
            if statement.horizon is None:
                raise ModelError(f"p.{which} of an expression in time needs the horizon. Call p.horizon first.")
            value = ca.substitute(value, statement.time, statement.horizon[side])
        states = statement.states.values()
        ends = column((state.at_start, state.at_end)[side] for state in states)
        return ca.substitute(value, column(state.symbol for state in states), ends)


class Phase:
    """A stretch of time that inherits the problem. Each method returns the phase, so that calls can be chained."""

    def __init__(self, problem: Problem, stretch: Stretch) -> None:
        self._problem, self._stretch = problem, stretch

    def fix(self, controls: Named | None = None, /, **by_name: Expression) -> Phase:
        """Take controls out of the solver's hands: each is a number, or an expression of time, states and variables."""
        problem = self._problem
        for name, value in checks.by_name(controls, by_name, "Fixed controls").items():
            problem._check_known(name, "control", problem._statement.controls)
            self._edit().fixed[name] = problem._expression(value, f"The fixed value of {name!r}", AT_AN_INSTANT)
        return self

    def dynamics(self, rates: Named | None = None, /, **by_name: Expression) -> Phase:
        """Right-hand sides that replace the problem's during this phase."""
        self._edit().rates.update(self._problem._rates(rates, by_name))
        return self

    def running(self, term: Expression) -> Phase:
        """A running term that replaces the problem's during this phase."""
        self._edit().running = self._problem._expression(term, "The running term", ANYTHING)
        return self

    def subject_to(self, *relations: Relations) -> Phase:
        """Constraints that hold throughout this phase, besides the problem's."""
        problem = self._problem
        for relation in list(checks.relations(relations, problem._kinds)):
            if checks.kinds_in(relation.excess, problem._kinds) <= AT_ENDS:
                problem._edit().end_relations.append(relation)
            else:
                self._edit().relations.append(relation)
        return self

    def _edit(self) -> Stretch:
        self._problem._edit()
        return self._stretch


class DeclaredImpulse:
    def __init__(self, problem: Problem, pulse: Pulse) -> None:
        self._problem, self._pulse = problem, pulse

    def subject_to(self, *relations: Relations) -> DeclaredImpulse:
        """Constraints on the states just before the impulse, such as the level that sets it off."""
        problem = self._problem
        for relation in list(checks.relations(relations, problem._kinds)):
            problem._expression(relation.excess, "An impulse's constraint", AT_AN_INSTANT)
            problem._edit()
            self._pulse.relations.append(relation)
        return self


def _constant(value: ca.SX | None, otherwise: float) -> float:
    return float(value) if value is not None and value.is_constant() else otherwise
