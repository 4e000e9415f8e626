"""The bookkeeping behind `Problem`: its names and symbols, and the records that its methods add to the statement."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca

from ocp.errors import AccuracyWarning, ModelError, unknown_name
from ocp.model import checks, symbols, vectors
from ocp.model.checks import ANYTHING, AT_AN_INSTANT, AT_ENDS, CONSTANT, DATED
from ocp.model.statement import (
    Dated,
    Delayed,
    Entries,
    Expression,
    Integral,
    Named,
    Objective,
    Output,
    Parameter,
    State,
    Statement,
    Unknown,
)
from ocp.runtime import arguments
from ocp.runtime.arrays import column
from ocp.runtime.calls import checkpoint

_RESULTS = ("final value", "integral")


class Declaring:
    def _adopt(self, statement: Statement) -> None:
        self._statement, self._kinds = statement, checks.symbol_kinds(statement)
        symbols.register(self)

    def __getitem__(self, name: str) -> ca.SX:
        """The symbol or output of this name, for extending a problem that was stated elsewhere."""
        s = self._statement
        if name in s.vectors:
            return column(self[entry] for entry in s.vectors[name])
        if name in s.outputs:
            return s.outputs[name].expression
        for group in self._symbols():
            if name in group:
                return group[name].symbol
        raise ModelError(unknown_name("name", name, [n for g in (*self._symbols(), s.outputs, s.vectors) for n in g]))

    def __contains__(self, name: object) -> bool:
        return any(name in group for group in (*self._symbols(), self._statement.outputs, self._statement.vectors))

    def _symbols(self) -> list[Mapping[str, Parameter | Unknown]]:
        s = self._statement
        return [s.parameters, s.states, s.controls, s.variables, s.algebraics]

    def _edit(self) -> Statement:
        checkpoint()  # stating ten thousand pulses takes seconds
        self._statement.revision += 1
        return self._statement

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

    def _declare(
        self,
        one: Callable[..., ca.SX],
        name: str,
        unit: str,
        size: int | None,
        names: Sequence[str] | None,
        values: Mapping[str, Any],
    ) -> ca.SX:
        """Have `one` declare a quantity, or each entry of a vector."""
        self._check_new(name, unit)
        if size is None and names is None:
            return one(name, unit, **values)
        own = vectors.entry_names(name, len(names or ()) if size is None else size, names)
        for entry in own:
            self._check_new(entry, unit)
        dealt = {key: vectors.entries(value, len(own), f"`{key}` of {name!r}") for key, value in values.items()}
        found = column(one(entry, unit, **{key: dealt[key][i] for key in dealt}) for i, entry in enumerate(own))
        self._edit().vectors[name] = own
        return found

    def _state(self, name: str, unit: str, initial: Any, final: Any, history: Any, **limits: Any) -> ca.SX:
        start = self._optional(initial, f"The initial value of {name!r}", AT_ENDS)
        end = self._optional(final, f"The final value of {name!r}", AT_ENDS)
        base = self._unknown(name, "state", unit=unit, ends={"initial": start, "final": end}, **limits)
        self._set_history(name, history)
        at_start = self._symbol(f"initial({name})", "initial value")
        at_end = self._symbol(f"final({name})", "final value")
        self._edit().states[name] = State(**vars(base), initial=start, final=end, at_start=at_start, at_end=at_end)
        return base.symbol

    def _control(self, name: str, unit: str, history: Any, **limits: Any) -> ca.SX:
        control = self._unknown(name, "control", unit=unit, ends={}, **limits)
        self._set_history(name, history)
        self._edit().controls[name] = control
        return control.symbol

    def _algebraic(self, name: str, unit: str, **limits: Any) -> ca.SX:
        found = self._edit().algebraics[name] = self._unknown(name, "algebraic state", unit=unit, ends={}, **limits)
        return found.symbol

    def _set_history(self, name: str, history: Any) -> None:
        if callable(history):
            raise ModelError(f"The history of {name!r} is a number or an expression of p.time, not a function.")
        if history is not None:
            self._edit().histories[name] = self._expression(history, f"The history of {name!r}", CONSTANT | {"time"})

    def _output(self, name: str, unit: str, expression: Any) -> ca.SX:
        value = self._expression(expression, f"The output {name!r}", ANYTHING)
        self._edit().outputs[name] = Output(value, unit)
        return value

    def _integral(self, expression: Expression) -> ca.SX:
        integrand = self._expression(expression, "The integrand", ANYTHING)
        symbol = self._symbol(f"integral({checks.brief(integrand)})", "integral")
        self._edit().integrals.append(Integral(symbol, integrand))
        return symbol

    def _dated(self, date: ca.SX, expression: Expression) -> ca.SX:
        value = self._expression(expression, "The argument of p.at", checks.STATIC | {"time", "state", "control"})
        text = checks.brief(value) if value.is_leaf() else f"({checks.brief(value)})"
        symbol = self._symbol(f"{text}({checks.brief(date)})", "value at a date")
        self._edit().dated.append(Dated(symbol, date, value))
        return symbol

    def _delayed(self, expression: Expression, lag: ca.SX) -> ca.SX:
        """Each state and control in it gives way to a symbol for its earlier value."""
        s = self._statement
        value = self._expression(expression, "The argument of p.delayed", ANYTHING)
        if "algebraic state" in checks.kinds_in(value, self._kinds):
            raise ModelError(
                "p.delayed takes no algebraic state. Declare another for its earlier value, with the same equality in "
                "the delayed states and controls."
            )
        if lag.is_zero():
            return value
        old, new = [s.time], [s.time - lag]
        for symbol in ca.symvar(value):
            if (kind := self._kinds[symbol.element_hash()]) in ("state", "control"):
                old, new = [*old, symbol], [*new, self._earlier(symbol.name(), lag)]
            elif kind == "delayed value":
                known = next(q for q in s.delayed if ca.is_equal(q.symbol, symbol))
                old, new = [*old, symbol], [*new, self._earlier(known.source, known.lag + lag)]
        return ca.substitute([value], old, new)[0]

    def _earlier(self, name: str, lag: ca.SX) -> ca.SX:
        s = self._statement
        if name in s.controls and name not in s.histories:
            raise ModelError(
                f"The control {name!r} is delayed, so its values before the start are needed. Declare it with "
                "history=, as a number or an expression of time."
            )
        for known in s.delayed:
            if known.source == name and ca.is_equal(known.lag, lag, 8):
                return known.symbol
        text = checks.brief(lag)
        symbol = self._symbol(f"{name}(t - {text if lag.is_leaf() else f'({text})'})", "delayed value")
        self._edit().delayed.append(Delayed(symbol, name, lag))
        return symbol

    def _rates(self, given: Named | None, by_name: Mapping[str, Entries], discrete: bool) -> dict[str, ca.SX]:
        s, checked = self._statement, {}
        if bool(s.discrete) != discrete and (s.rates or s.discrete is not None):
            raise ModelError(
                "A problem has either p.dynamics, in continuous time, or p.transitions, in discrete time. For both "
                "together, use dynamics with impulses."
            )
        what, each = ("Transitions", "next value") if discrete else ("Dynamics", "rate")
        for name, value in checks.by_name(given, by_name, what, s.vectors).items():
            self._check_known(name, "state", s.states)
            checked[name] = self._expression(value, f"The {each} of {name!r}", ANYTHING)
            checked[name] -= s.states[name].symbol if discrete else 0
        s.discrete = discrete
        return checked

    def _discount(self, rate: Expression, factor: Expression | None) -> ca.SX:
        checked = self._expression(rate, "The discount rate", CONSTANT)
        if factor is None:
            return checked
        if not checked.is_zero():
            raise ModelError("Give the objective either discount= or discount_factor=, not both.")
        if (beta := self._expression(factor, "The discount factor", CONSTANT)).is_constant() and not float(beta) > 0:
            raise ModelError(f"The discount factor must be positive, such as 0.95, but is {float(beta):g}.")
        return -ca.log(beta)

    def _set_objective(
        self, sense: int, running: Expression, terminal: Expression, discount: ca.SX, base: Expression | None
    ) -> None:
        integrand = self._expression(running, "The running term", ANYTHING)
        if (kinds := checks.kinds_in(integrand, self._kinds)) <= AT_ENDS and kinds & checks.END_VALUES:
            raise ModelError(
                f"The running term {checks.brief(integrand)} does not change with time, and would be integrated over "
                "the horizon once more. Give the integrand itself, or give this as `terminal=`."
            )
        for end in (own for own in ca.symvar(integrand) if self._kinds[own.element_hash()] in _RESULTS):
            slope = ca.jacobian(integrand, end)
            if checks.kinds_in(slope, self._kinds) <= AT_ENDS:
                warnings.warn(
                    f"The running term has a part in {end.name()} that does not change with time, so it is integrated "
                    "over the whole horizon. A cost or value at the end belongs in `terminal=`.",
                    AccuracyWarning,
                    stacklevel=3,
                )
                break
        self._edit().objective = Objective(
            sense,
            integrand,
            self._expression(terminal, "The terminal term", AT_AN_INSTANT | DATED),
            discount,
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


def _constant(value: ca.SX | None, otherwise: float) -> float:
    return float(value) if value is not None and value.is_constant() else otherwise
