"""A problem as a paper would print it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice

import casadi as ca

from ocp.model.formulas import (
    PRODUCT,
    SUM,
    Formula,
    applied,
    formula,
    joined,
    named,
    negative,
    number,
    power,
    product,
    words,
)
from ocp.model.latex import latex_text
from ocp.model.statement import Pulse, Relation, Statement, Stretch, Unknown

_MOST = 12  # lines of a kind
_LOOK_ALIKES = {
    rf"\text{name}{{}}": sign
    for name, sign in zip(("backslash", "asciicircum", "asciitilde", "less", "greater", "bar"), "⧵ˆ∼＜＞∣")
}
_EQUALS, _BELOW = Formula("=", "="), Formula("<=", r"\le")


@dataclass(frozen=True)
class Line:
    """A printed row: words, and a formula as text and as LaTeX."""

    words: str
    text: str
    latex: str


def as_text(lines: Iterable[Line]) -> str:
    return "\n".join(filter(None, (part for line in lines for part in (line.words, line.text and f"  {line.text}"))))


def latex_rows(lines: Iterable[Line]) -> str:
    rows = (
        row
        for line in lines
        for row in (line.words and f"&{latex_text(line.words)}", line.latex and rf"&\quad {line.latex}")
    )
    return " \\\\\n".join(filter(None, rows))


def displayed(lines: Iterable[Line]) -> str:
    """For a notebook. Within text, MathJax knows no commands but for a few escapes, so other signs get look-alikes."""
    rows = latex_rows(lines)
    for command, sign in _LOOK_ALIKES.items():
        rows = rows.replace(command, sign)
    return f"$\\displaystyle\\begin{{aligned}}{rows}\\end{{aligned}}$"


def stated(statement: Statement, values: bool = True) -> tuple[Line, ...]:
    """The lines of a statement, which need not be complete. `values` adds the parameters' values."""
    own, lines = _Stating(statement), list[Line]()
    groups = {
        "": own.objective(),
        "subject to": own.equations(),
        "within": own.limits(),
        "in turn": own.timeline(),
        "where": own.definitions(),
        "with": own.parameters() if values else iter(()),
    }
    for heading, rows in groups.items():
        kept = list(islice(rows, _MOST + 1))
        for k, parts in enumerate([*kept[:_MOST], [words("and more")]] if len(kept) > _MOST else kept):
            lines.append(Line("" if k else heading, *(" ".join(own) for own in [*zip(*parts)][:2])))
    return tuple(lines)


class _Stating:
    """Each method yields rows, and a row is a list of formulas."""

    def __init__(self, statement: Statement) -> None:
        self.statement, self.known = statement, dict[int, Formula]()
        for name, table in statement.tables.items():
            self.known[table.value.element_hash()] = applied(named(name), self.of(table.argument))
        for past in statement.delayed:
            self.known[past.symbol.element_hash()] = applied(
                named(past.source), joined(ca.OP_SUB, named("t"), self.of(past.lag))
            )
        self.start, self.end = map(self.of, statement.horizon) if statement.horizon else (number(0), named("T"))
        for name, state in statement.states.items():
            for symbol, time in ((state.at_start, self.start), (state.at_end, self.end)):
                self.known[symbol.element_hash()] = applied(named(name), time)
        for name, output in reversed(statement.outputs.items()):
            if not output.expression.is_leaf():
                self.known[output.expression.element_hash()] = named(name)
        for date in statement.dated:
            value = self.of(date.expression)
            self.known[date.symbol.element_hash()] = applied(
                value if date.expression.is_leaf() else applied(Formula("", ""), value), self.of(date.time)
            )
        for total in statement.integrals:
            self.known[total.symbol.element_hash()] = self.summed(self.of(total.integrand))

    def of(self, expression: ca.SX) -> Formula:
        return formula(expression, self.known)

    def summed(self, term: Formula) -> Formula:
        (start, low, _), (end, high, _), term = self.start, self.end, term.within(PRODUCT)
        if self.statement.discrete:
            return Formula(
                f"sum over {start} <= t < {end} of {term.text}", rf"\sum_{{{low} \le t < {high}}} {term.latex}", SUM
            )
        return Formula(
            f"integral from {start} to {end} of {term.text} dt", rf"\int_{{{low}}}^{{{high}}} {term.latex} \, dt", SUM
        )

    def objective(self) -> Iterator[list[Formula]]:
        if (objective := self.statement.objective) is None:
            return

        def discounted(value: ca.SX, time: Formula) -> Formula:
            if objective.discount.is_zero():
                return self.of(value)
            time = time if objective.base is None else joined(ca.OP_SUB, time, self.of(objective.base))
            if objective.discount.is_op(ca.OP_NEG) and objective.discount.dep(0).is_op(ca.OP_LOG):
                return product(power(self.of(objective.discount.dep(0).dep(0)), time), self.of(value))
            text, latex, _ = negative(product(self.of(objective.discount), time))
            return product(Formula(f"exp({text})", f"e^{{{latex}}}"), self.of(value))

        parts = [] if objective.running.is_zero() else [self.summed(discounted(objective.running, named("t")))]
        if not objective.terminal.is_zero():
            states = self.statement.states.values()
            final = ca.substitute([objective.terminal], [q.symbol for q in states], [q.at_end for q in states])[0]
            parts.append(discounted(final, self.end))
        if any(isinstance(entry, Pulse) and not entry.payoff.is_zero() for entry in self.statement.timeline):
            parts.append(words("the impulses' payoffs" + ", discounted" * (not objective.discount.is_zero())))
        word = "max" if objective.sense > 0 else "min"
        yield [Formula(word, rf"\{word}\ "), reduce(partial(joined, ca.OP_ADD), parts or [number(0)])]

    def change(self, name: str, rate: ca.SX) -> list[Formula]:
        (text, latex, _), statement = named(name), self.statement
        if statement.discrete:  # the rate is the next value less the state
            state = statement.states[name].symbol
            typed = rate.dep(0) if rate.is_op(ca.OP_SUB) and ca.is_equal(rate.dep(1), state) else state + rate
            return [Formula(f"{text}(t + 1)", f"{latex}(t + 1)"), _EQUALS, self.of(typed)]
        if name not in statement.diffusions:
            return [Formula(f"{text}'", f"{{{latex}}}'"), _EQUALS, self.of(rate)]
        terms = (
            product(self.of(rate), Formula("dt", "dt")),
            product(self.of(statement.diffusions[name]), Formula(f"dW_{text}", f"dW_{{{latex}}}")),
        )
        return [Formula(f"d{text}", f"d{latex}"), _EQUALS, joined(ca.OP_ADD, *terms)]

    def equations(self) -> Iterator[list[Formula]]:
        for name, state in self.statement.states.items():
            row = self.change(name, self.statement.rates[name]) if name in self.statement.rates else [named(name)]
            for symbol, value in ((state.at_start, state.initial), (state.at_end, state.final)):
                row += [] if value is None else [words("with"), self.of(symbol), _EQUALS, self.of(value)]
            yield row
        for name, history in self.statement.histories.items():
            yield [named(name), _EQUALS, self.of(history), words("before the start")]

    def relation(self, relation: Relation) -> list[Formula]:
        excess = relation.excess
        sides = (excess.dep(0), excess.dep(1)) if excess.is_op(ca.OP_SUB) else (excess, ca.SX(0))
        sides = (ca.SX(0), excess.dep(0)) if excess.is_op(ca.OP_NEG) else sides
        return [self.of(sides[0]), _EQUALS if relation.equality else _BELOW, self.of(sides[1])]

    def limits(self) -> Iterator[list[Formula]]:
        s = self.statement
        yield from map(self.relation, s.path_relations + s.end_relations)
        unknowns: Mapping[str, Unknown] = {**s.controls, **s.states, **s.algebraics, **s.variables}
        for name, unknown in unknowns.items():
            low = [] if unknown.lower is None else [self.of(unknown.lower), _BELOW]
            high = [] if unknown.upper is None else [_BELOW, self.of(unknown.upper)]
            yield from [[*low, named(name), *high]] * bool(low or high)

    def timeline(self) -> Iterator[list[Formula]]:
        for entry in self.statement.timeline:
            if isinstance(entry, Stretch):
                head = [words(f"{entry.name} until"), self.end if entry.until is None else self.of(entry.until)]
                parts = [[named(name), _EQUALS, self.of(value)] for name, value in entry.fixed.items()]
                parts += [self.change(*item) for item in islice(entry.rates.items(), _MOST)]
                parts += [] if entry.running is None else [[words("running term"), self.of(entry.running)]]
            else:
                head = [words("impulse")] if entry.at is None else [words("impulse at"), self.of(entry.at)]
                parts = [
                    [named(name), Formula("->", r"\to"), self.of(x)] for name, x in islice(entry.after.items(), _MOST)
                ]
                parts += [] if entry.payoff.is_zero() else [[words("payoff"), self.of(entry.payoff)]]
            parts += map(self.relation, entry.relations)
            yield head + [piece for part in parts for piece in (Formula(";", r";\ \ "), *part)]

    def definitions(self) -> Iterator[list[Formula]]:
        for name, output in self.statement.outputs.items():
            others = {key: own for key, own in self.known.items() if own.text != name}
            yield [named(name), _EQUALS, formula(output.expression, others)]

    def parameters(self) -> Iterator[list[Formula]]:
        values = [joined(ca.OP_EQ, named(name), number(q.value)) for name, q in self.statement.parameters.items()]
        for k in range(0, len(values), 5):
            yield [
                Formula(
                    ", ".join(own.text for own in values[k : k + 5]),
                    r",\ \ ".join(own.latex for own in values[k : k + 5]),
                )
            ]
