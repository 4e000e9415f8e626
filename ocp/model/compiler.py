"""From a statement to a compiled model."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Iterator, Mapping
from itertools import count, pairwise
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.model import checks, timeline
from ocp.model.algebraic import eliminate
from ocp.model.compiled import (
    Constraint,
    Delays,
    Equations,
    Flow,
    Jump,
    Limits,
    Model,
    Observed,
    Point,
    Step,
    jump_function,
    point_function,
)
from ocp.model.lags import zero_lags
from ocp.model.noise import correlation_function, is_noisy
from ocp.model.nonsmooth import singular_parts
from ocp.model.problem import Problem
from ocp.model.schedules import MAX_STEPS
from ocp.model.series import table_arguments
from ocp.model.statement import Objective, Pulse, Relation, Statement, Stretch, Unknown
from ocp.model.timeline import Instant, same
from ocp.runtime.arrays import Array, column
from ocp.runtime.calls import checkpoint

_compiled: WeakKeyDictionary[Problem, tuple[int, dict[object, Model]]] = WeakKeyDictionary()


def compile_problem(problem: Problem, parameters: Mapping[str, float] | None = None) -> Model:
    """The problem's model. It is compiled again only after the problem has changed, or for values of all its
    `parameters` that change its form: a lag or noise that becomes zero, or a date that passes into another phase."""
    statement = statement_of(problem)
    values = parameters or {name: q.value for name, q in statement.parameters.items()}
    if problem not in _compiled or _compiled[problem][0] != statement.revision:
        _compiled[problem] = statement.revision, {}
    models = _compiled[problem][1]
    form = zero_lags(statement, values), timeline.places(statement, values), is_noisy(statement, values)
    if form not in models:
        models[form] = _Compiler(statement, problem._kinds, *form).model()
    return models[form]


def statement_of(problem: Problem) -> Statement:
    if not isinstance(problem, Problem):
        raise ModelError(f"Expected an ocp.Problem, but got {problem!r}.")
    return problem._statement


def _ordering(steps: list[Step], times: list[ca.SX], free: Array) -> Iterator[Relation]:
    """No phase whose length the solver chooses may run backwards."""
    for i, step in enumerate(steps):
        checkpoint()
        if isinstance(step.law, Flow) and (free[i] or free[i + 1]) and not same(times[i], times[i + 1]):
            yield Relation(times[i] - times[i + 1], False, f"{checks.brief(times[i])} <= {checks.brief(times[i + 1])}")


class _Compiler:
    def __init__(
        self,
        statement: Statement,
        kinds: checks.Kinds,
        undelayed: tuple[bool, ...],
        places: tuple[tuple[int, int], ...],
        noisy: bool,
    ) -> None:
        if not statement.states:
            raise ModelError("The problem has no state. Declare one with p.state(name, initial=…).")
        if len(statement.timeline) > MAX_STEPS:
            raise ModelError(
                f"The problem has {len(statement.timeline):,} phases and impulses, and the limit is {MAX_STEPS:,}."
            )
        self.statement, self.kinds = statement, kinds
        self.objective = statement.objective or Objective(0, ca.SX(0), ca.SX(0), ca.SX(0))
        self.t, self.base = statement.time, ca.SX(0) if self.objective.base is None else self.objective.base
        self.x = column(q.symbol for q in statement.states.values())
        self.delayed = [q for q, zero in zip(statement.delayed, undelayed) if not zero]
        sources = statement.states | statement.controls
        self.sources = [list(sources).index(q.source) for q in self.delayed]
        self.present = [(q.symbol, sources[q.source].symbol) for q, zero in zip(statement.delayed, undelayed) if zero]
        self.u = column([*(q.symbol for q in statement.controls.values()), *(q.symbol for q in self.delayed)])
        self.p = column(q.symbol for q in statement.parameters.values())
        self.correlation = correlation_function(statement, self.p) if noisy else None
        self.variable_index = {q.symbol.element_hash(): i for i, q in enumerate(statement.variables.values())}
        # A phase cannot see the ends, so an end value in its equations becomes a variable, tied to it by an equality.
        self.lifted: list[ca.SX] = []
        self.placeholders: list[ca.SX] = []
        self.laws: dict[object, Flow | Jump] = {}
        self.inherited: tuple[Flow, Array] | None = None
        self.dates = timeline.dated_relations(statement, kinds, places)

    def steps(self, start: ca.SX) -> tuple[list[Step], list[ca.SX]]:
        """The steps and their boundaries."""
        steps, times, pulse_numbers = [], [start], count(1)
        for entry, time, resumed in timeline.with_dates(self.statement, self.dates.by_date):
            checkpoint()
            if isinstance(entry, Pulse):
                steps.append(Step(f"impulse {next(pulse_numbers)}", *self.jump(entry)))
            elif isinstance(entry, Instant):
                steps.append(Step("", *self.instant(entry)))
            elif entry.rates or entry.fixed or entry.relations or entry.running is not None:
                steps.append(Step(entry.name, *self.flow(entry), resumed))
            else:
                self.inherited = self.inherited or self.flow(entry)
                steps.append(Step(entry.name, *self.inherited, resumed))
            times.append(time)
        return steps, times

    def model(self) -> Model:
        s = self.statement
        start, end = timeline.span(s)
        steps, times = self.steps(start)
        stand_ins = [ca.SX.sym(symbol.name()) for symbol in self.lifted]
        v = column([q.symbol for q in s.variables.values()] + stand_ins)
        boundaries = column(times)
        free_times = np.zeros(len(times), dtype=bool)
        free_times[ca.jacobian_sparsity(boundaries, v).row() if v.numel() else []] = True
        ends, end_constraints = self.ends(v, stand_ins, end, _ordering(steps, times, free_times))
        groups, guesses = (s.parameters, s.states, s.controls, s.variables, s.outputs, s.algebraics), self.guesses()
        units = {"t": s.time_unit} | {name: q.unit for group in groups for name, q in group.items()}
        return Model(
            title=s.title,
            states=tuple(s.states),
            controls=(*s.controls, *(q.symbol.name() for q in self.delayed)),
            variables=(*s.variables, *(symbol.name() for symbol in stand_ins)),
            declared_variables=len(s.variables),
            outputs=(*s.outputs, *s.algebraics),
            integrals=tuple(q.symbol.name() for q in s.integrals),
            parameters={name: q.value for name, q in s.parameters.items()},
            units=units | {name: units[entries[0]] for name, entries in s.vectors.items()},
            sense=self.objective.sense,
            steps=tuple(steps),
            free_times=free_times,
            instant=np.array([same(a, b) for a, b in pairwise(times)]),
            end_constraints=end_constraints,
            tables={name: table.knots for name, table in s.tables.items()},
            table_arguments=table_arguments(s, self.kinds, self.p),
            based=self.objective.base is not None,
            unused_controls=self.unused_controls(),
            limits=self.limits(),
            times=ca.Function("times", [v, self.p], [boundaries]),
            ends=ends,
            guesses=ca.Function("guesses", [self.t, self.p], guesses[:2]),
            variable_guesses=ca.Function("variable_guesses", [self.p], guesses[2:]),
            vectors=dict(s.vectors) or None,
            delays=self.delays(),
            algebraics=tuple(s.algebraics) or None,
            discrete=s.discrete or None,
            correlation=self.correlation,
        )

    def history(self, name: str) -> ca.SX:
        s = self.statement
        if name not in s.histories and not self.is_constant(s.states[name].initial):
            raise ModelError(
                f"The state {name!r} is delayed, and has no given initial value to serve as its history. Declare it "
                "with history=, as a number or an expression of time."
            )
        return s.histories[name] if name in s.histories else s.states[name].initial

    def delays(self) -> Delays | None:
        s, delayed = self.statement, self.delayed
        if not delayed:
            return None
        return Delays(
            slots=len(s.controls) + np.arange(len(delayed)),
            sources=np.array(self.sources),
            lags=ca.Function("lags", [self.p], [column(q.lag for q in delayed)]),
            histories=ca.Function("histories", [self.t, self.p], [column(self.history(q.source) for q in delayed)]),
        )

    def unused_controls(self) -> tuple[str, ...]:
        s = self.statement
        uses = [self.objective.running, *s.rates.values(), *s.diffusions.values(), *(q.integrand for q in s.integrals)]
        uses += [relation.excess for relation in s.path_relations] + [q.expression for q in s.dated]
        uses += [bound for q in (*s.states.values(), *s.controls.values()) for bound in (q.lower, q.upper)]
        for phase in s.timeline:
            if isinstance(phase, Stretch):
                uses += [phase.running, *phase.rates.values(), *(relation.excess for relation in phase.relations)]
        used = {symbol.element_hash() for symbol in ca.symvar(column(use for use in uses if use is not None))}
        delayed = {q.source for q in s.delayed if q.symbol.element_hash() in used}
        return tuple(
            name for name, q in s.controls.items() if q.symbol.element_hash() not in used and name not in delayed
        )

    def is_constant(self, value: ca.SX | None) -> bool:
        return value is not None and (value.is_constant() or checks.kinds_in(value, self.kinds) <= checks.CONSTANT)

    def bounds(self, name: str, unknown: Unknown) -> Iterator[tuple[Relation, int, bool]]:
        """Each bound as a relation, with its side and whether it depends on parameters alone."""
        for relation, side in checks.bounds(name, unknown):
            yield relation, side, self.is_constant(unknown.upper if side > 0 else unknown.lower)

    def state_bounds(self) -> Iterator[tuple[ca.SX, Constraint]]:
        for index, (name, state) in enumerate(self.statement.states.items()):
            for r, side, plain in self.bounds(name, state):
                yield r.excess, Constraint(r.label, False, index, side) if plain else Constraint(r.label)

    def rows(self, relations: list[Relation]) -> list[tuple[ca.SX, Constraint]]:
        return [
            (r.excess, Constraint(r.label, r.equality, defines=r in self.dates.defining or None)) for r in relations
        ]

    def path_constraints(self, stretch: Stretch, relations: list[Relation]) -> list[tuple[ca.SX, Constraint]]:
        rows = self.rows(relations)
        for index, (name, control) in enumerate(self.statement.controls.items()):
            # Constant bounds are the solver's to keep, unless the phase makes the control follow something else.
            follows = name in stretch.fixed and not self.is_constant(stretch.fixed[name])
            for r, side, plain in self.bounds(name, control):
                if follows or not plain:
                    rows.append((r.excess, Constraint(r.label, side=side, control=index)))
        return [*rows, *self.state_bounds()]

    def flow(self, stretch: Stretch) -> tuple[Flow, Array]:
        s = self.statement
        rates = s.rates | stretch.rates
        where = f" in the phase {stretch.name!r}" if stretch.name else " outside the phases" * bool(s.timeline)
        for name in s.states:
            if name not in rates:
                what = "transitions" if s.discrete else "dynamics"
                raise ModelError(f"The state {name!r} has no {what}{where}. Add p.{what}({name}=…).")

        eliminated = eliminate(s, s.path_relations + stretch.relations, where)
        rows = self.path_constraints(stretch, eliminated.relations + self.domain(column(rates.values())))
        equations = Equations(
            rates=column(rates[name] for name in s.states),
            running=self.objective.running if stretch.running is None else stretch.running,
            integrands=column(q.integrand for q in s.integrals),
            path=column(excess for excess, _ in rows),
        )
        outputs = column([*(q.expression for q in s.outputs.values()), eliminated.symbols])
        noise = [column(s.diffusions.get(name, 0) for name in s.states)] if self.correlation else []
        results = eliminated.apply([*equations, *Observed(controls=self.u, outputs=outputs), *noise])
        if self.present:
            results = ca.substitute(results, *map(list, zip(*self.present)))
        if stretch.fixed:
            applied = [stretch.fixed.get(name, q.symbol) for name, q in s.controls.items()]
            results = ca.substitute(results, [self.u], [column(applied + [q.symbol for q in self.delayed])])
        if s.discrete:  # a comparison with a date must not depend on rounding
            results = ca.substitute(results, [self.t], [ca.floor(self.t + 1e-7)])
        return self.compiled(results, [constraint for _, constraint in rows], stretch.fixed)

    def domain(self, rates: ca.SX) -> list[Relation]:
        """In discrete time, what is under a root in the transitions must not be negative. Nothing else keeps the last
        period from running over that edge."""
        if not self.statement.discrete:
            return []
        parts = singular_parts(ca.Function("transitions", ca.symvar(rates), [rates]))
        edges = {
            a.element_hash(): a for kind, a in parts if kind == "edge" and not a.is_leaf() and ca.depends_on(a, self.u)
        }
        return [Relation(-a, False, f"{checks.brief(a)} >= 0") for a in edges.values()]

    def refuse_controls(self, dated: ca.SX) -> None:
        if ca.depends_on(dated, self.u):
            raise ModelError(
                "p.at takes a control only in discrete time, and before the horizon's end. A control's value at one "
                "instant has no effect. Constrain it during a phase instead."
            )

    def instant(self, instant: Instant) -> tuple[Flow, Array]:
        s = self.statement
        rows = [*self.rows(instant.relations), *(row for row in self.state_bounds() if row[1].state is not None)]
        path, outputs = column(excess for excess, _ in rows), len(s.outputs) + len(s.algebraics)
        self.refuse_controls(path)
        equations = Equations(
            rates=ca.SX.zeros(len(s.states)), running=ca.SX(0), integrands=ca.SX.zeros(len(s.integrals)), path=path
        )
        return self.compiled([*equations, self.u, ca.SX.zeros(outputs)], [constraint for _, constraint in rows], {})

    def compiled(
        self, results: list[ca.SX], constraints: list[Constraint], fixed: Container[str]
    ) -> tuple[Flow, Array]:
        """`results` are the `Equations`, then what is `Observed`, and then any diffusions."""
        s = self.statement
        results, v, indices = self.localize(results)
        point = Point(t=self.t, x=self.x, u=self.u, v=v, p=self.p)
        later = results[len(Equations._fields) :]
        flow = Flow(
            function=point_function("flow", point, dict(zip(Equations._fields, results)), cse=True),
            observe=point_function("observe", point, dict(zip(Observed._fields, later))),
            constraints=tuple(constraints),
            fixed=(*(name in fixed for name in s.controls), *[False] * len(self.delayed)),
            delayed=tuple(enumerate(self.sources, len(s.controls))) or None,
            noise=point_function("noise", point, {"diffusions": later[-1]}) if later[len(Observed._fields) :] else None,
        )
        if s.timeline or s.dated:
            key = flow.function.serialize(), flow.observe.serialize(), flow.constraints, flow.fixed
            flow = self.laws.setdefault(key, flow)  # type: ignore[assignment]
        return flow, indices

    def jump(self, pulse: Pulse) -> tuple[Flow | Jump, Array]:
        after = column(pulse.after.get(name, q.symbol) for name, q in self.statement.states.items())
        results, v, indices = self.localize([after, pulse.payoff])
        function = jump_function(self.t, self.x, v, self.p, *results)
        return self.laws.setdefault(function.serialize(), Jump(function)), indices

    def localize(self, results: list[ca.SX]) -> tuple[list[ca.SX], ca.SX, Array]:
        """Rewrite expressions over placeholders for the variables in them, so that like steps compile alike."""
        symbols = ca.symvar(ca.vertcat(*results))
        used = [q for q in symbols if self.kinds[q.element_hash()] in checks.END_VALUES | checks.DATED | {"variable"}]
        if not used:
            return results, ca.SX(0, 1), np.zeros(0, dtype=int)
        for symbol in used:
            if symbol.element_hash() not in self.variable_index:
                self.variable_index[symbol.element_hash()] = len(self.variable_index)
                self.lifted.append(symbol)
        self.placeholders += [ca.SX.sym(f"v{i}") for i in range(len(self.placeholders), len(used))]
        local = self.placeholders[: len(used)]
        indices = np.array([self.variable_index[q.element_hash()] for q in used])
        return ca.substitute(results, used, local), column(local), indices

    def terminal(self, final: ca.SX, end: ca.SX) -> ca.SX:
        terminal = self.objective.terminal
        if not terminal.is_zero():
            # In discrete time, the `window` that reaches the end discounts it.
            factor = 1 if self.statement.discrete else ca.exp(-self.objective.discount * (self.t - self.base))
            terminal = ca.if_else(self.t < math.inf, factor * terminal, 0)
            terminal = ca.substitute([terminal], [self.x, self.t], [final, end])[0]
        return terminal

    def ends(
        self, v: ca.SX, stand_ins: list[ca.SX], end: ca.SX, ordering: Iterable[Relation]
    ) -> tuple[ca.Function, tuple[Constraint, ...]]:
        s = self.statement
        relations = [*self.dates.at_ends, *ordering]
        for state in s.states.values():
            for symbol, value in ((state.at_start, state.initial), (state.at_end, state.final)):
                if value is not None and not self.is_constant(value):
                    relations.append(Relation(symbol - value, True, f"{symbol.name()} == {checks.brief(value)}"))
        for name, variable in s.variables.items():
            checkpoint()
            relations += [r for r, _, plain in self.bounds(name, variable) if not plain]
        dated = [(b, a) for a, b in zip(stand_ins, self.lifted) if self.kinds[b.element_hash()] in checks.DATED]
        final = column(q.at_end for q in s.states.values())
        for q in self.dates.final:
            self.refuse_controls(q.expression)
            dated.append((q.symbol, ca.substitute([q.expression], [self.x, self.t], [final, q.time])[0]))
        relations += [
            Relation(a - b, True, f"the definition of {a.name()}")
            for a, b in zip(stand_ins, self.lifted)
            if self.kinds[b.element_hash()] not in checks.DATED
        ]

        first = column(q.at_start for q in s.states.values())
        arguments = [first, final, column(q.symbol for q in s.integrals), v, self.p]
        results = [self.terminal(final, end), column(r.excess for r in relations)]
        function = ca.Function("ends", arguments, ca.substitute(results, *map(list, zip(*dated))) if dated else results)
        return function, tuple(Constraint(r.label, r.equality) for r in relations)

    def constants(self, values: Iterable[ca.SX | None], otherwise: float) -> ca.SX:
        return column(value if self.is_constant(value) else otherwise for value in values)

    def limits(self) -> ca.Function:
        s = self.statement
        states, variables = s.states.values(), s.variables.values()
        controls = [*s.controls.values(), *((s.states | s.controls)[q.source] for q in self.delayed)]
        unbounded = [None] * len(self.lifted)
        limits = Limits(
            state_lower=self.constants((q.lower for q in states), -math.inf),
            state_upper=self.constants((q.upper for q in states), math.inf),
            initial=self.constants((q.initial for q in states), math.nan),
            final=self.constants((q.final for q in states), math.nan),
            control_lower=self.constants((q.lower for q in controls), -math.inf),
            control_upper=self.constants((q.upper for q in controls), math.inf),
            variable_lower=self.constants([q.lower for q in variables] + unbounded, -math.inf),
            variable_upper=self.constants([q.upper for q in variables] + unbounded, math.inf),
            discount=self.objective.discount,
            base=self.base,
        )
        return ca.Function("limits", [self.p], list(limits))

    def guesses(self) -> list[ca.SX]:
        s = self.statement
        starts = {q.at_start.element_hash(): q.initial for q in s.states.values() if self.is_constant(q.initial)}
        first = self.constants((q.initial for q in s.states.values()), math.nan)
        for q in s.dated:
            guess = ca.substitute([q.expression], [self.x, self.t], [first, q.time])[0]
            starts |= {q.symbol.element_hash(): guess} if self.is_constant(guess) else {}
        groups = [
            [q.guess for q in s.states.values()],
            [q.guess for q in s.controls.values()] + [None] * len(self.delayed),
            [q.guess for q in s.variables.values()] + [starts.get(q.element_hash()) for q in self.lifted],
        ]
        return [column(math.nan if guess is None else guess for guess in group) for group in groups]
