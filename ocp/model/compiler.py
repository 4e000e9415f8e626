"""From a statement to a compiled model."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import count, pairwise
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.model import checks
from ocp.model.compiled import (
    Constraint,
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
from ocp.model.problem import Problem
from ocp.model.schedules import MAX_STEPS
from ocp.model.statement import Objective, Pulse, Relation, Statement, Stretch, Unknown
from ocp.runtime.arrays import Array, column
from ocp.runtime.calls import checkpoint

_compiled: WeakKeyDictionary[Problem, tuple[int, Model]] = WeakKeyDictionary()


def compile_problem(problem: Problem) -> Model:
    """The problem's model. It is compiled again only after the problem has changed."""
    if not isinstance(problem, Problem):
        raise ModelError(f"Expected an ocp.Problem, but got {problem!r}.")
    statement = problem._statement
    if problem not in _compiled or _compiled[problem][0] != statement.revision:
        _compiled[problem] = statement.revision, _Compiler(statement, problem._kinds).model()
    return _compiled[problem][1]


def _timeline(statement: Statement, start: ca.SX, end: ca.SX) -> Iterator[tuple[Stretch | Pulse, ca.SX]]:
    """Each phase and impulse with the time at which it ends. The problem's own equations fill the gaps."""
    now, flowed, entry = start, False, None
    for entry in statement.timeline:
        if isinstance(entry, Stretch):
            now, flowed = end if entry.until is None else entry.until, True
        elif entry.at is not None and not _same(entry.at, now):
            now, flowed = entry.at, True
            yield Stretch("", now), now
        if isinstance(entry, Pulse) and entry.relations:  # they hold during a phase of no length
            yield Stretch("", now, rates=dict.fromkeys(statement.states, ca.SX(0)), relations=entry.relations), now
        yield entry, now
    # Path constraints must also hold after a last impulse, so a phase of no length follows it.
    if not flowed or not _same(now, end) or (isinstance(entry, Pulse) and statement.path_relations):
        yield Stretch("", end), end


def _ordering(steps: list[Step], times: list[ca.SX], free: Array) -> Iterator[Relation]:
    """No phase whose length the solver chooses may run backwards."""
    for i, step in enumerate(steps):
        checkpoint()
        if isinstance(step.law, Flow) and (free[i] or free[i + 1]) and not _same(times[i], times[i + 1]):
            yield Relation(times[i] - times[i + 1], False, f"{checks.brief(times[i])} <= {checks.brief(times[i + 1])}")


def _same(a: ca.SX, b: ca.SX) -> bool:
    return bool(ca.is_equal(a, b, 8))


class _Compiler:
    def __init__(self, statement: Statement, kinds: checks.Kinds) -> None:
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
        self.u = column(q.symbol for q in statement.controls.values())
        self.p = column(q.symbol for q in statement.parameters.values())
        self.variable_index = {q.symbol.element_hash(): i for i, q in enumerate(statement.variables.values())}
        # A phase cannot see the ends, so an end value in its equations becomes a variable, tied to it by an equality.
        self.lifted: list[ca.SX] = []
        self.placeholders: list[ca.SX] = []
        self.laws: dict[object, Flow | Jump] = {}
        self.inherited: tuple[Flow, Array] | None = None

    def model(self) -> Model:
        s = self.statement
        start, end = s.horizon or (ca.SX(0), ca.SX(math.nan))  # equilibria need no horizon
        steps, times, pulse_numbers = [], [start], count(1)
        for entry, time in _timeline(s, start, end):
            checkpoint()
            if isinstance(entry, Pulse):
                steps.append(Step(f"impulse {next(pulse_numbers)}", *self.jump(entry)))
            elif entry.rates or entry.fixed or entry.relations or entry.running is not None:
                steps.append(Step(entry.name, *self.flow(entry)))
            else:
                self.inherited = self.inherited or self.flow(entry)
                steps.append(Step(entry.name, *self.inherited))
            times.append(time)

        stand_ins = [ca.SX.sym(symbol.name()) for symbol in self.lifted]
        v = column([q.symbol for q in s.variables.values()] + stand_ins)
        boundaries = column(times)
        free_times = np.zeros(len(times), dtype=bool)
        free_times[ca.jacobian_sparsity(boundaries, v).row() if v.numel() else []] = True
        ends, end_constraints = self.ends(v, stand_ins, end, _ordering(steps, times, free_times))
        groups, guesses = (s.parameters, s.states, s.controls, s.variables, s.outputs), self.guesses()
        return Model(
            title=s.title,
            states=tuple(s.states),
            controls=tuple(s.controls),
            variables=(*s.variables, *(symbol.name() for symbol in stand_ins)),
            declared_variables=len(s.variables),
            outputs=tuple(s.outputs),
            integrals=tuple(q.symbol.name() for q in s.integrals),
            parameters={name: q.value for name, q in s.parameters.items()},
            units={"t": s.time_unit} | {name: q.unit for group in groups for name, q in group.items()},
            sense=self.objective.sense,
            steps=tuple(steps),
            free_times=free_times,
            instant=np.array([_same(a, b) for a, b in pairwise(times)]),
            end_constraints=end_constraints,
            tables={name: table.knots for name, table in s.tables.items()},
            table_arguments=self.table_arguments(),
            based=self.objective.base is not None,
            unused_controls=self.unused_controls(),
            limits=self.limits(),
            times=ca.Function("times", [v, self.p], [boundaries]),
            ends=ends,
            guesses=ca.Function("guesses", [self.t, self.p], guesses[:2]),
            variable_guesses=ca.Function("variable_guesses", [self.p], guesses[2:]),
        )

    def table_arguments(self) -> dict[str, ca.Function]:
        return {
            name: ca.Function("argument", [self.t, self.p], [table.argument])
            for name, table in self.statement.tables.items()
            if checks.kinds_in(table.argument, self.kinds) <= checks.CONSTANT | {"time"}
        }

    def unused_controls(self) -> tuple[str, ...]:
        s = self.statement
        uses = [self.objective.running, *s.rates.values(), *(q.integrand for q in s.integrals)]
        uses += [relation.excess for relation in s.path_relations]
        uses += [bound for q in (*s.states.values(), *s.controls.values()) for bound in (q.lower, q.upper)]
        for phase in s.timeline:
            if isinstance(phase, Stretch):
                uses += [phase.running, *phase.rates.values(), *(relation.excess for relation in phase.relations)]
        used = {symbol.element_hash() for symbol in ca.symvar(column(use for use in uses if use is not None))}
        return tuple(name for name, q in s.controls.items() if q.symbol.element_hash() not in used)

    def is_constant(self, value: ca.SX | None) -> bool:
        return value is not None and (value.is_constant() or checks.kinds_in(value, self.kinds) <= checks.CONSTANT)

    def bounds(self, name: str, unknown: Unknown) -> Iterator[tuple[Relation, int, bool]]:
        """Each bound as a relation, with its side and whether it depends on parameters alone."""
        for bound, side, sign in ((unknown.lower, -1, ">="), (unknown.upper, +1, "<=")):
            if bound is not None and not (bound.is_constant() and math.isinf(float(bound))):
                excess = unknown.symbol - bound if side > 0 else bound - unknown.symbol
                shown = checks.brief(bound)
                shown = f"its {'upper' if side > 0 else 'lower'} bound" if shown.endswith("…") else shown
                yield Relation(excess, False, f"{name} {sign} {shown}"), side, self.is_constant(bound)

    def path_constraints(self, stretch: Stretch) -> list[tuple[ca.SX, Constraint]]:
        s = self.statement
        rows = [(r.excess, Constraint(r.label, r.equality)) for r in s.path_relations + stretch.relations]
        for index, (name, control) in enumerate(s.controls.items()):
            # Constant bounds are the solver's to keep, unless the phase makes the control follow something else.
            follows = name in stretch.fixed and not self.is_constant(stretch.fixed[name])
            for r, side, plain in self.bounds(name, control):
                if follows or not plain:
                    rows.append((r.excess, Constraint(r.label, side=side, control=index)))
        for index, (name, state) in enumerate(s.states.items()):
            for r, side, plain in self.bounds(name, state):
                rows.append((r.excess, Constraint(r.label, False, index, side) if plain else Constraint(r.label)))
        return rows

    def flow(self, stretch: Stretch) -> tuple[Flow, Array]:
        s = self.statement
        rates = s.rates | stretch.rates
        for name in s.states:
            if name not in rates:
                where = f" in the phase {stretch.name!r}" if stretch.name else " outside the phases" * bool(s.timeline)
                raise ModelError(f"The state {name!r} has no dynamics{where}. Add p.dynamics({name}=…).")

        rows = self.path_constraints(stretch)
        equations = Equations(
            rates=column(rates[name] for name in s.states),
            running=self.objective.running if stretch.running is None else stretch.running,
            integrands=column(q.integrand for q in s.integrals),
            path=column(excess for excess, _ in rows),
        )
        results = [*equations, *Observed(controls=self.u, outputs=column(q.expression for q in s.outputs.values()))]
        if stretch.fixed:
            applied = column(stretch.fixed.get(name, q.symbol) for name, q in s.controls.items())
            results = ca.substitute(results, [self.u], [applied])
        results, v, indices = self.localize(results)
        point = Point(t=self.t, x=self.x, u=self.u, v=v, p=self.p)
        flow = Flow(
            function=point_function("flow", point, dict(zip(Equations._fields, results)), cse=True),
            observe=point_function("observe", point, dict(zip(Observed._fields, results[len(equations) :]))),
            constraints=tuple(constraint for _, constraint in rows),
            fixed=tuple(name in stretch.fixed for name in s.controls),
        )
        if s.timeline:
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
        used = [q for q in symbols if self.kinds[q.element_hash()] in checks.END_VALUES | {"variable"}]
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

    def ends(
        self, v: ca.SX, stand_ins: list[ca.SX], end: ca.SX, ordering: Iterable[Relation]
    ) -> tuple[ca.Function, tuple[Constraint, ...]]:
        s = self.statement
        relations = [*s.end_relations, *ordering]
        for state in s.states.values():
            for symbol, value in ((state.at_start, state.initial), (state.at_end, state.final)):
                if value is not None and not self.is_constant(value):
                    relations.append(Relation(symbol - value, True, f"{symbol.name()} == {checks.brief(value)}"))
        for name, variable in s.variables.items():
            checkpoint()
            relations += [r for r, _, plain in self.bounds(name, variable) if not plain]
        relations += [Relation(a - b, True, f"the definition of {a.name()}") for a, b in zip(stand_ins, self.lifted)]

        first = column(q.at_start for q in s.states.values())
        last = column(q.at_end for q in s.states.values())
        terminal = self.objective.terminal
        if not terminal.is_zero():
            terminal = ca.if_else(
                self.t < math.inf, ca.exp(-self.objective.discount * (self.t - self.base)) * terminal, 0
            )
            terminal = ca.substitute([terminal], [self.x, self.t], [last, end])[0]
        arguments = [first, last, column(q.symbol for q in s.integrals), v, self.p]
        function = ca.Function("ends", arguments, [terminal, column(r.excess for r in relations)])
        return function, tuple(Constraint(r.label, r.equality) for r in relations)

    def constants(self, values: Iterable[ca.SX | None], otherwise: float) -> ca.SX:
        return column(value if self.is_constant(value) else otherwise for value in values)

    def limits(self) -> ca.Function:
        s = self.statement
        states, controls, variables = s.states.values(), s.controls.values(), s.variables.values()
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
        groups = [
            [q.guess for q in s.states.values()],
            [q.guess for q in s.controls.values()],
            [q.guess for q in s.variables.values()] + [starts.get(q.element_hash()) for q in self.lifted],
        ]
        return [column(math.nan if guess is None else guess for guess in group) for group in groups]
