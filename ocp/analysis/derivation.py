"""The derivation behind `conditions`. It is a module of its own because importing SymPy is slow."""

from __future__ import annotations

from typing import Any

import sympy as sp

from ocp.analysis.conditions import Conditions
from ocp.analysis.lines import line_of, marked, partial_of_h, written
from ocp.analysis.shifts import Shifts
from ocp.analysis.symbolic import as_latex, as_text, cancelled, converter, root_of, symbol, tidy
from ocp.errors import ModelError, unknown_name
from ocp.model.scenario import Scenario
from ocp.model.statement import Pulse, Statement, Stretch
from ocp.model.stating import Line, stated
from ocp.runtime.calls import checkpoint


def _multipliers(letter: str, count: int, statement: Statement) -> list[Any]:
    """Numbered symbols, under another letter if the problem has names that would print like them."""
    names = [*statement.states, *statement.controls, *statement.parameters, *statement.variables]
    taken = {name.rstrip("0123456789_") for name in names if name[-1].isdigit()}
    others = {"mu": ("eta", "kappa", "omega"), "nu": ("zeta", "xi", "chi")}[letter]
    letter = next((free for free in (letter, *others) if free not in taken), f"{letter}_multiplier")
    return [symbol(f"{letter}_{i + 1}") for i in range(count)]


def derive(statement: Statement, scenario: Scenario, phase: str | None) -> Conditions:
    phases = {entry.name: entry for entry in statement.timeline if isinstance(entry, Stretch)}
    if phase is not None and phase not in phases:
        raise ModelError(unknown_name("phase", phase, phases))
    return _Derivation(statement, scenario, phases[phase] if phase is not None else Stretch("", None)).result()


class _Derivation:
    def __init__(self, statement: Statement, scenario: Scenario, phase: Stretch) -> None:
        assert statement.objective is not None
        self.statement, self.scenario, self.objective = statement, scenario, statement.objective
        tables = {table.value.element_hash(): (name, table.argument) for name, table in statement.tables.items()}
        self.shifts, self.discrete, lag = Shifts(), bool(statement.discrete), converter(tables)
        earlier = {q.symbol.element_hash(): self.shifts.at(q.source, -lag(q.lag)) for q in statement.delayed}
        self.convert = convert = converter(tables, earlier)
        self.algebraics = [symbol(name) for name in statement.algebraics]
        self.sense, self.discount, self.t = self.objective.sense, convert(self.objective.discount), symbol("t")
        fixed = {symbol(name): convert(value) for name, value in phase.fixed.items()}
        rates = statement.rates | phase.rates
        for name in statement.states.keys() - rates.keys():
            raise ModelError(f"The state {name!r} has dynamics only within phases. Name one with `phase`.")
        self.rates = {symbol(name): convert(rates[name]).subs(fixed) for name in statement.states}
        self.costates = {x: symbol(f"lambda_{x.name}") for x in self.rates}
        self.controls = [symbol(name) for name in statement.controls if name not in phase.fixed]
        self.running = convert(self.objective.running if phase.running is None else phase.running).subs(fixed)
        relations = statement.path_relations + phase.relations
        self.path = [(convert(r.excess).subs(fixed), r.equality) for r in relations] + self.bounds_as_constraints()
        self.end_multipliers = _multipliers("nu", len(statement.end_relations), statement)
        self.path_multipliers = _multipliers("mu", len(self.path), statement)
        self.ends = convert(self.objective.terminal).subs({x: symbol(f"final({x.name})") for x in self.rates})
        self.ends -= self.sense * sum(
            nu * convert(r.excess) for nu, r in zip(self.end_multipliers, statement.end_relations)
        )
        self.start = 0 if statement.horizon is None else convert(statement.horizon[0])
        self.end = symbol("T") if statement.horizon is None else convert(statement.horizon[1])

        self.H = self.hamiltonian()
        self.adjoint = {
            x: self.slope(x) if self.discrete else self.discount * price - self.slope(x)
            for x, price in self.costates.items()
        }
        self.lines: list[Line] = []
        self.rules: dict[str, dict[str, Any]] = {
            key: {} for key in ("optimal", "switching", "singular", "legendre_clebsch")
        }

    def hamiltonian(self) -> Any:
        H = self.running + sum(self.worth_of_change(x, rate) for x, rate in self.rates.items())
        for integral in self.statement.integrals:
            price = sp.diff(self.ends, symbol(integral.symbol.name()))
            H += sp.exp(self.discount * (self.t - self.end)) * price * self.convert(integral.integrand)
        H -= self.sense * sum(mu * excess for mu, (excess, _) in zip(self.path_multipliers, self.path))
        return H

    def worth_of_change(self, x: Any, rate: Any) -> Any:
        if self.discrete:
            return sp.exp(-self.discount) * self.shifts.at(self.costates[x].name, 1) * (x + rate)
        return self.costates[x] * rate

    def slope(self, z: Any) -> Any:
        """H's derivative in a state or a control, plus its effect one lag later while that is within the horizon."""
        moving = [*self.rates, *self.costates.values(), *self.controls, *self.algebraics, *self.path_multipliers]
        slope = tidy(sp.diff(self.H, z))
        for lag in (self.convert(q.lag) for q in self.statement.delayed if q.source == z.name):
            later = self.shifts.advanced(tidy(sp.diff(self.H, self.shifts.at(z.name, -lag))), lag, moving)
            within = 1 if self.scenario.endless else sp.Heaviside(self.end - lag - self.t, 0)
            slope += within * sp.exp(-self.discount * lag) * later
        return slope

    def bounds_as_constraints(self) -> list[tuple[Any, bool]]:
        """Bounds on states, but for the zero that a stock keeps by itself, and bounds on controls that move with
        them."""
        found = []
        for name, unknown in (self.statement.states | self.statement.controls | self.statement.algebraics).items():
            for side, bound in ((-1, unknown.lower), (1, unknown.upper)):
                value, z = None if bound is None else self.convert(bound), symbol(name)
                if value is not None and value.is_finite is not False:
                    needed = (
                        self.rates[z].subs(z, value) != 0
                        if z in self.rates
                        else z in self.algebraics or bool(value.free_symbols & self.rates.keys())
                    )
                    found += [(side * (z - value), False)] * needed
        return found

    def result(self) -> Conditions:
        add, advanced = self.lines.append, ", with advanced terms" * bool(self.statement.delayed)
        advanced += " (each by the equations of the phase that it reaches)" * bool(advanced and self.statement.timeline)
        add(line_of("Hamiltonian" + ", in current value" * (self.discount != 0), ("H", "H"), "=", self.H))
        for i, (x, slope) in enumerate(self.adjoint.items()):
            left = self.costates[x] if self.discrete else marked(self.costates[x], "'", "'")
            add(line_of("" if i else "Adjoint equations" + advanced, left, "=", slope))
        self.transversality()
        self.dates()
        for i, z in enumerate(self.algebraics):
            add(line_of("" if i else "Algebraic states", partial_of_h(z), "=", self.slope(z), "=", 0))
        for i, (excess, equality) in enumerate(self.path):
            mu = self.path_multipliers[i]
            parts = (
                (excess, "=", 0)
                if equality
                else (excess, "<=", 0, "and", mu, ">=", 0, "and", sp.Mul(mu, excess, evaluate=False), "=", 0)
            )
            add(line_of("" if i else "Path constraints (a costate may jump where a state meets one)", *parts))
        self.impulses()
        for u in self.controls:
            # Through an algebraic state that it moves, a control may bend H although it looks linear.
            bends = self.algebraics and any(equality and excess.has(u) for excess, equality in self.path)
            (self.curved if (slope := self.slope(u)).has(u) or bends else self.linear)(u, slope)
        adjoint = {x.name: slope for x, slope in self.adjoint.items()}
        return Conditions(
            self.H,
            adjoint,
            **self.rules,
            parameters=self.scenario.parameters,
            statement=stated(self.statement, values=False),
            lines=tuple(self.lines),
            _shifts=self.shifts.known,
            _histories={q.source: self.history(q.source) for q in self.statement.delayed},
        )

    def history(self, name: str) -> Any:
        given = self.statement.histories.get(name)
        return self.convert(self.statement.states[name].initial if given is None else given)

    def dates(self) -> None:
        for q in self.statement.dated:
            time, value = self.convert(q.time), self.convert(q.expression)
            price = sp.exp(self.discount * (time - self.end)) * sp.diff(self.ends, self.convert(q.symbol))
            words = f"At t = {as_text(time)}, where a value counts, each costate before exceeds that after by"
            for x in (x for x in self.rates if value.has(x)):
                self.lines.append(line_of(words, tidy(price * sp.diff(value, x)), "for", self.costates[x]))
                words = ""

    def transversality(self) -> None:
        model, words = self.scenario.model, "Transversality"
        end = written(self.end)
        for x, price in self.costates.items():
            at_end = marked(price, f"({end[0]})", f"({end[1]})")
            if self.scenario.endless:
                line = line_of(
                    words,
                    sp.exp(-self.discount * self.t) * price * x,
                    ("-> 0 as t -> inf", r"\to 0 \ \text{as}\ t \to \infty"),
                )
            elif self.statement.states[x.name].final is not None:
                line = line_of(words, at_end, "is free, as the final value is given")
            else:
                line = line_of(words, at_end, "=", tidy(sp.diff(self.ends, symbol(f"final({x.name})"))))
            self.lines.append(line)
            words = ""
            if self.statement.states[x.name].initial is None:
                start = marked(price, "(start)", "(t_0)")
                self.lines.append(
                    line_of(
                        "",
                        start,
                        "=",
                        -sp.exp(-self.discount * (self.end - self.start))
                        * tidy(sp.diff(self.ends, symbol(f"initial({x.name})"))),
                    )
                )
        if model.free_times[-1] and self.end.is_Symbol:
            terminal = self.convert(self.objective.terminal)
            slope = tidy(self.discount * terminal - sp.diff(self.ends.subs(self.t, self.end), self.end))
            left, words = (f"H({end[0]})", f"H({end[1]})"), "unless the final time is at a bound"
            if any(q.source in self.statement.controls for q in self.statement.delayed):
                left = (f"{left[0]} + D", f"{left[1]} + D")
                words += (
                    "; a control jumps one lag before the end, and D sums exp(delta lag) times the fall of H there, "
                    "and at the jump's echoes"
                )
            self.lines.append(line_of("", left, "=", slope, words))
        for nu, relation in zip(self.end_multipliers, self.statement.end_relations):
            if not relation.equality:
                self.lines.append(
                    line_of("", nu, ">=", 0, "and", sp.Mul(nu, self.convert(relation.excess), evaluate=False), "=", 0)
                )

    def impulses(self) -> None:
        pulses = [entry for entry in self.statement.timeline if isinstance(entry, Pulse)]
        if not pulses:
            return
        value = self.convert(pulses[0].payoff)
        value += sum(
            price * (self.convert(pulses[0].after[x.name]) if x.name in pulses[0].after else x)
            for x, price in self.costates.items()
        )
        words = (
            "At the first impulse"
            + f", and likewise at the other {len(pulses) - 1}" * (len(pulses) > 1)
            + " (states before it, costates after it)"
        )
        for x, price in self.costates.items():
            self.lines.append(line_of(words, marked(price, "(before)", "^{-}"), "=", tidy(sp.diff(value, x))))
            words = ""
        for name in self.statement.variables:
            if symbol(name) in value.free_symbols:
                self.lines.append(
                    line_of("", tidy(sp.diff(value, symbol(name))), "=", 0, f"unless {name} is at a bound")
                )
        if self.scenario.model.free_times.any() and not self.statement.delayed:
            slope = tidy(sp.diff(value, self.t) - self.discount * self.convert(pulses[0].payoff))
            self.lines.append(
                line_of("", ("H(after) - H(before)", "H^{+} - H^{-}"), "=", slope, "where its time is free")
            )

    def limits(self, u: Any) -> list[Any]:
        """A control's constant bounds, or None."""
        control = self.statement.controls[u.name]
        values = [None if bound is None else self.convert(bound) for bound in (control.lower, control.upper)]
        return [None if v is None or v.is_finite is False or v.free_symbols & self.rates.keys() else v for v in values]

    def is_peak(self, curvature: Any) -> bool | None:
        """Whether a stationary point in u is H's best, at the parameters' values. None if that depends on the path."""
        known = {symbol(name): value for name, value in zip(self.scenario.model.parameters, self.scenario.p.tolist())}
        for name, unknown in (self.statement.states | self.statement.controls).items():
            if unknown.lower is not None and self.convert(unknown.lower).subs(known).is_nonnegative:
                known[symbol(name)] = sp.Dummy(positive=True)
        bend = (self.sense * curvature).subs(known)
        return False if bend.is_positive else bend.is_nonpositive or None

    def curved(self, u: Any, slope: Any) -> None:
        curvature = tidy(sp.diff(slope, u))
        if (peak := self.is_peak(curvature)) is False:
            shape = "convex" if self.sense > 0 else "concave"
            self.lines.append(
                Line(f"Control {u.name}: H is {shape} in it, so it is best at one of its limits.", "", "")
            )
            return
        self.lines.append(
            line_of(
                f"Control {u.name}: between its bounds",
                partial_of_h(u),
                "=",
                slope,
                "=",
                0,
            )
        )
        if (root := root_of(slope, u)) is None:
            return
        self.rules["optimal"][u.name] = root
        (lower, upper), (text, latex) = self.limits(u), written(root)
        for word, bound in (("max", lower), ("min", upper)):
            if bound is not None:
                text, latex = (
                    f"{word}({as_text(bound)}, {text})",
                    rf"\{word}\left\{{{as_latex(bound)},\ {latex}\right\}}",
                )
        proviso = () if peak else ("where", curvature, "<" if self.sense > 0 else ">", 0)
        self.lines.append(line_of("", marked(u, "*", "^{*}"), "=", (text, latex), *proviso))

    def linear(self, u: Any, switching: Any) -> None:
        add, sigma = self.lines.append, ("sigma", r"\sigma")
        self.rules["switching"][u.name] = switching
        add(line_of(f"Control {u.name}: H is linear in it, with the switching function", sigma, "=", switching))
        for bound, sign in zip(self.limits(u), ("<", ">")[:: self.sense]):
            if bound is not None:
                add(line_of("", marked(u, "*", "^{*}"), "=", bound, "where", sigma, sign, 0))
        if self.discrete or self.statement.delayed or self.algebraics:
            add(line_of("", sigma, "=", 0, "where it is between its bounds"))
            return
        derivative, vanishing = switching, []
        for _ in range(2):
            vanishing += [derivative, odd := self.along(derivative)]
            derivative = self.along(odd) if sp.count_ops(odd) < 3000 else None
            if derivative is None or (coefficient := cancelled(sp.diff(derivative, u))) != 0:
                break
            derivative = derivative.subs(u, 0)
        if derivative is None or coefficient == 0 or cancelled(sp.diff(odd, u)) != 0:
            add(Line("It has no singular arc of first or second order with a formula short enough to give.", "", ""))
            return
        order = len(vanishing) // 2
        control, convexity = -derivative.subs(u, 0) / coefficient, self.sense * (-1) ** (order + 1) * coefficient
        others = " (with the other controls held still)" * (len(self.controls) > 1)
        add(
            line_of(
                f"On a singular arc, of order {order}{others}",
                sigma,
                "=",
                0,
                "and",
                ("sigma'", r"\sigma'"),
                "=",
                tidy(vanishing[1].subs(u, 0)),
                "=",
                0,
            )
        )
        # With one or two states, those conditions give the costates, and the control is a feedback of the states.
        prices = self.prices_from([condition.subs(u, 0) for condition in vanishing])
        for price, value in prices.items():
            add(line_of("", price, "=", value))
        if prices:
            control, convexity = cancelled(control.subs(prices)), cancelled(convexity.subs(prices))
        if prices and len(self.rates) == 1 and not self.H.has(self.t):
            (rate,), locus = self.rates.values(), sp.numer(sp.together(vanishing[1].subs(u, 0).subs(prices)))
            add(line_of("", tidy(sp.expand(locus)), "=", 0, "which fixes the state"))
            control = root_of(rate, u) or control
        self.rules["singular"][u.name], self.rules["legendre_clebsch"][u.name] = tidy(control), tidy(convexity)
        add(line_of("", u, "=", self.rules["singular"][u.name]))
        add(line_of("Legendre-Clebsch condition", self.rules["legendre_clebsch"][u.name], ">=", 0))

    def along(self, value: Any) -> Any:
        """The derivative in time along the states and costates."""
        checkpoint()
        motion = self.rates | {self.costates[x]: slope for x, slope in self.adjoint.items()}
        return sp.expand(sp.diff(value, self.t) + sum(sp.diff(value, z) * rate for z, rate in motion.items()))

    def prices_from(self, conditions: list[Any]) -> dict[Any, Any]:
        prices = list(self.costates.values())
        if len(prices) > 2 or self.path or len(self.controls) > 1:
            return {}
        matrix, right = sp.linear_eq_to_matrix(conditions[: len(prices)], prices)
        if right.is_zero_matrix or (determinant := cancelled(matrix.det())) == 0:
            return {}
        return {price: tidy(cancelled(value / determinant)) for price, value in zip(prices, matrix.adjugate() * right)}
