"""`Problem`: the interface through which a user states the mathematics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError
from ocp.model import checks, noise, pickling, schedules, series, stating, vectors
from ocp.model.checks import ANYTHING, AT_AN_INSTANT, AT_ENDS, CONSTANT, DATED, STATIC
from ocp.model.declaring import Declaring
from ocp.model.handles import DeclaredImpulse, Phase
from ocp.model.statement import Entries, Expression, Named, Parameter, Pulse, Relations, Series, Statement, Stretch
from ocp.runtime import arguments


class Problem(Declaring):
    """An optimal-control problem. It holds mathematics only, and solving never changes it."""

    def __init__(self, title: str = "Untitled problem") -> None:
        self._adopt(Statement(arguments.text(title, "The title"), ca.SX.sym("t")))

    @property
    def title(self) -> str:
        return self._statement.title

    @property
    def time(self) -> ca.SX:
        """The symbol t."""
        return self._statement.time

    def __repr__(self) -> str:
        s = self._statement
        states, controls = (list(vectors.grouped(names, s.vectors)) for names in (s.states, s.controls))
        return f"<Problem {s.title!r}: states {states}, controls {controls}>"

    def __str__(self) -> str:
        return stating.as_text(self._lines())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_latex_(self) -> str:
        return stating.displayed(self._lines())

    def _lines(self) -> tuple[stating.Line, ...]:
        return (stating.Line(self.title, "", ""), *stating.stated(self._statement))

    def __getstate__(self) -> tuple[bytes, str]:
        return pickling.pack(self._statement)

    def __setstate__(self, packed: tuple[bytes, str]) -> None:
        self._adopt(Statement(**vars(pickling.unpack(*packed))))  # with the fields that its release did not have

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
        initial: Entries | None = None,
        final: Entries | None = None,
        lower: Entries | None = None,
        upper: Entries | None = None,
        guess: Entries | None = None,
        unit: str = "",
        *,
        size: int | None = None,
        names: Sequence[str] | None = None,
        history: Entries | None = None,
    ) -> ca.SX:
        """A quantity governed by a differential equation, or by transitions. An end value left out is free.

        With a `size` it is a column of so many states, called name[0], name[1], … or by their own `names`; each value
        is then one for all or one for each. `history` is its value before the start, for `delayed`: a number or an
        expression of time, and by default the initial value.
        """
        values = {"initial": initial, "final": final, "lower": lower, "upper": upper, "guess": guess}
        return self._declare(self._state, name, unit, size, names, values | {"history": history})

    def control(
        self,
        name: str,
        lower: Entries | None = None,
        upper: Entries | None = None,
        guess: Entries | None = None,
        unit: str = "",
        *,
        size: int | None = None,
        names: Sequence[str] | None = None,
        history: Entries | None = None,
    ) -> ca.SX:
        """A function of time that the solver chooses. `size`, `names` and `history` are as for a state."""
        values = {"lower": lower, "upper": upper, "guess": guess, "history": history}
        return self._declare(self._control, name, unit, size, names, values)

    def algebraic(
        self,
        name: str,
        guess: Entries | None = None,
        lower: Entries | None = None,
        upper: Entries | None = None,
        unit: str = "",
        *,
        size: int | None = None,
    ) -> ca.SX:
        """A quantity that an equality in `subject_to` determines at each instant, such as a market price.

        It is read from a result's `outputs`. Where the equality has several roots, `guess` and the bounds pick one.
        """
        return self._declare(self._algebraic, name, unit, size, None, {"lower": lower, "upper": upper, "guess": guess})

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

    def output(self, name: str, expression: Entries, unit: str = "") -> ca.SX:
        """A quantity to sample, plot and export, such as catch or rent; or a vector of them. Returns the expression."""
        size = vectors.length(expression) if vectors.is_vector(expression) else None
        return self._declare(self._output, name, unit, size, None, {"expression": expression})

    def horizon(self, end: Expression, start: Expression = 0, unit: str = "") -> None:
        """The span of time. `end` is a number, a parameter, a variable (free final time) or `math.inf`."""
        first = self._expression(start, "The horizon's start", STATIC)
        last = self._expression(end, "The horizon's end", STATIC)
        if first.is_constant() and last.is_constant():
            checks.forward(float(first), float(last))
        statement = self._edit()
        statement.horizon, statement.time_unit = (first, last), arguments.text(unit, "The unit of time")

    def dynamics(self, rates: Named | None = None, /, **by_name: Entries) -> None:
        """Right-hand sides, by state name or as a mapping from names or symbols. A later call adds states' rates or
        replaces them."""
        self._edit().rates.update(self._rates(rates, by_name, discrete=False))

    def transitions(self, next_values: Named | None = None, /, **by_name: Entries) -> None:
        """Discrete time, in place of `dynamics`: each state's value in the next period.

        `horizon(N)` then gives the periods 0 … N − 1, and integrals are sums over them.
        """
        self._edit().rates.update(self._rates(next_values, by_name, discrete=True))

    def noise(self, diffusions: Named | None = None, /, *, correlation: Any = None, **by_name: Entries) -> None:
        """Itô noise, by state: dx = rate dt + diffusion dW. A later call adds states' diffusions or replaces them.

        The noises are independent, unless `correlation` is a matrix in the order in which they are given here.
        """
        checked = {}
        for name, value in checks.by_name(diffusions, by_name, "Noise", self._statement.vectors).items():
            self._check_known(name, "state", self._statement.states)
            checked[name] = self._expression(value, f"The diffusion of {name!r}", ANYTHING)
        pairs = {} if correlation is None else noise.correlations(correlation, list(checked), self._kinds)
        statement = self._edit()
        kept = {pair: value for pair, value in statement.correlations.items() if not checked.keys() >= set(pair)}
        statement.diffusions, statement.correlations = statement.diffusions | checked, kept | pairs

    def without_noise(self) -> Problem:
        """A copy without `noise`. It has the same symbols."""
        return copy_of(replace(self._statement, diffusions={}, correlations={}))

    def maximize(
        self,
        running: Expression = 0,
        terminal: Expression = 0,
        discount: Expression = 0,
        *,
        base: Expression | None = None,
        discount_factor: Expression | None = None,
    ) -> None:
        """Maximise ∫ e^(−δt) running dt + e^(−δT) terminal. States in `terminal` are their final values.

        With calendar years, `base` is the year to which values are discounted, by e^(−δ(t − base)). It defaults to 0.
        `discount_factor` is β = e^(−δ). In discrete time the objective is Σ βᵗ running + β^N terminal.
        """
        self._set_objective(+1, running, terminal, self._discount(discount, discount_factor), base)

    def minimize(
        self,
        running: Expression = 0,
        terminal: Expression = 0,
        discount: Expression = 0,
        *,
        base: Expression | None = None,
        discount_factor: Expression | None = None,
    ) -> None:
        """Minimise ∫ e^(−δt) running dt + e^(−δT) terminal. The arguments are those of `maximize`."""
        self._set_objective(-1, running, terminal, self._discount(discount, discount_factor), base)

    def subject_to(self, *relations: Relations) -> None:
        """Constraints. One holds at all times, unless it has only end values, dates, integrals and variables."""
        for relation in list(checks.relations(relations, self._kinds)):
            statement = self._edit()
            at_ends = checks.kinds_in(relation.excess, self._kinds) <= AT_ENDS | DATED
            (statement.end_relations if at_ends else statement.path_relations).append(relation)

    def initial(self, expression: Entries) -> ca.SX:
        """The value of an expression at the horizon's start, before any impulse there."""
        return vectors.each(expression, lambda entry: self._at_an_end(entry, "initial", 0))

    def final(self, expression: Entries) -> ca.SX:
        """The value of an expression at the horizon's end, after any impulse there."""
        return vectors.each(expression, lambda entry: self._at_an_end(entry, "final", 1))

    def at(self, time: Expression, expression: Entries) -> ca.SX:
        """The value of an expression at a date, after any impulse there: for constraints and the terminal term."""
        date = self._expression(time, "The date of p.at", CONSTANT)
        return vectors.each(expression, lambda entry: self._dated(date, entry))

    def delayed(self, expression: Entries, lag: Expression) -> ca.SX:
        """The value of an expression `lag` earlier. The lag is a number or a parameter."""
        checked = self._expression(lag, "A lag", CONSTANT)
        if checked.is_constant():
            checks.lag(float(checked), checks.brief(checked))
        return vectors.each(expression, lambda entry: self._delayed(entry, checked))

    def integral(self, expression: Entries) -> ca.SX:
        """The undiscounted integral of an expression over the horizon."""
        return vectors.each(expression, self._integral)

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
        for name, value in checks.by_name(jump, {}, "An impulse's jump", self._statement.vectors).items():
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


def problem_of(statement: Statement) -> Problem:
    problem = Problem()
    problem._adopt(statement)
    return problem


def copy_of(statement: Statement) -> Problem:
    """With the same symbols. A change to it leaves the original as it is."""
    return problem_of(replace(_copied(statement), timeline=list(map(_copied, statement.timeline))))


def _copied(record: Any) -> Any:
    """With lists and mappings of its own."""
    return replace(
        record, **{name: value.copy() for name, value in vars(record).items() if isinstance(value, dict | list)}
    )
