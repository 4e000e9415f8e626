"""One problem for many scenarios: each has its own states, and all share the controls and the variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import reduce
from typing import Any

import casadi as ca

from ocp.errors import ModelError
from ocp.model import checks
from ocp.model.problem import Problem, problem_of
from ocp.model.statement import Objective, Parameter, Pulse, Relation, State, Statement, Stretch, Unknown
from ocp.runtime.arrays import Array, column
from ocp.runtime.calls import checkpoint

_EARNED, _LEVEL = "earned so far", "level of the worst"


def own_name(name: str, k: int) -> str:
    return f"{name}[{k}]"


def weight_name(k: int) -> str:
    return f"weight of scenario {k}"


def _mapped(value: Any, change: Callable[[ca.SX], ca.SX]) -> Any:
    if isinstance(value, ca.SX):
        return change(value)
    if isinstance(value, dict):
        return {key: _mapped(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_mapped(item, change) for item in value)
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{f.name: _mapped(getattr(value, f.name), change) for f in fields(value)})
    return value


def _copies(statement: Statement, scenarios: Sequence[Mapping[str, float]]) -> Iterator[Statement]:
    """With numbers for the parameters, and symbols of their own for all that is not shared."""
    expressions: list[ca.SX] = []
    _mapped(statement, lambda value: expressions.append(value) or value)  # type: ignore[func-returns-value]
    own = [symbol for q in statement.states.values() for symbol in (q.symbol, q.at_start, q.at_end)]
    others: list[Any] = [*statement.algebraics.values(), *statement.integrals, *statement.dated, *statement.delayed]
    own += [q.symbol for q in others]
    old, whole = column([*own, *(q.symbol for q in statement.parameters.values())]), column(expressions)
    for k, values in enumerate(scenarios):
        checkpoint()
        new = column(
            [
                *(ca.SX.sym(own_name(symbol.name(), k)) for symbol in own),
                *(values[name] for name in statement.parameters),
            ]
        )
        changed = iter(ca.vertsplit(ca.substitute(whole, old, new)))
        yield _mapped(statement, lambda _: next(changed))  # noqa: B023


def _same(values: Sequence[ca.SX | None]) -> bool:
    return all(value is None or ca.is_equal(value, values[0], 20) for value in values)


def _shared(values: Sequence[ca.SX | None], what: str) -> Any:
    if not _same(values):
        raise ModelError(f"{what} differs between the scenarios, but one policy needs it to be the same in all.")
    return values[0]


def _relations(groups: Sequence[Sequence[Relation]]) -> list[Relation]:
    found = []
    for alike in zip(*groups):
        differ = not _same([relation.excess for relation in alike])
        found += [replace(r, label=f"{r.label} in scenario {k}") for k, r in enumerate(alike)] if differ else [alike[0]]
    return found


def _each(groups: Sequence[Mapping[str, Any]], only: Mapping[str, Any] | None = None) -> dict[str, Any]:
    return {
        own_name(name, k): group[name]
        for name in groups[0]
        if only is None or name in only
        for k, group in enumerate(groups)
    }


def _chosen(name: str, alike: Sequence[Unknown]) -> tuple[Unknown, list[Relation]]:
    """A control or variable within the bounds of every scenario. Those that move and differ become constraints."""
    bounds, relations = {}, []
    for side, which, tightest in ((-1, "lower", max), (1, "upper", min)):
        values = [getattr(q, which) for q in alike]
        if _same(values):
            continue
        constant = all(value.is_constant() for value in values)
        bounds[which] = ca.SX(tightest(map(float, values))) if constant else None
        own = [[relation for relation, its in checks.bounds(name, q) if its == side] for q in alike]
        relations += [] if constant else _relations(own)
    return replace(alike[0], **bounds), relations  # type: ignore[arg-type]


def weighted(problem: Problem, scenarios: Sequence[Mapping[str, float]], weights: Array) -> Problem:
    """Each scenario gives all the parameters. The objective is the weighted sum of theirs, and the weights are the only
    parameters."""
    whole, copies = _stacked(problem._statement, scenarios)
    _with_weights(whole, copies, weights)
    return problem_of(whole)


def worst(
    problem: Problem, scenarios: Sequence[Mapping[str, float]], guesses: Array, share: float, until: float
) -> Problem:
    """The objective is the mean of the worst `share` of the scenarios' own, or at 0 the worst. `guesses` are of those.
    The parameters are a gift to each scenario and then its weight, all zero. The horizon ends by `until`."""
    whole, copies = _stacked(problem._statement, scenarios)
    if until < math.inf and whole.horizon is not None:
        whole.horizon = whole.horizon[0], ca.SX(until)
    _with_worst(whole, copies, guesses.tolist(), share, ends=until == math.inf)
    return problem_of(whole)


def _stacked(original: Statement, scenarios: Sequence[Mapping[str, float]]) -> tuple[Statement, list[Statement]]:
    """The joint statement without an objective, and each scenario's own statement."""
    copies, count = list(_copies(original, scenarios)), len(scenarios)
    whole = Statement(
        original.title, original.time, original.time_unit, tables=copies[0].tables, discrete=original.discrete
    )
    whole.horizon = tuple(_shared([own.horizon[i] for own in copies], "The horizon") for i in (0, 1))  # type: ignore[index, assignment]
    for group in ("states", "algebraics", "outputs", "rates"):
        setattr(whole, group, _each([getattr(own, group) for own in copies]))
    whole.vectors = {name: entries for name, entries in original.vectors.items() if entries[0] in original.controls}
    whole.vectors |= {
        name: tuple(own_name(name, k) for k in range(count))
        for name in (*original.states, *original.outputs, *original.algebraics)
    }
    whole.path_relations, whole.end_relations = (
        _relations([getattr(own, part) for own in copies]) for part in ("path_relations", "end_relations")
    )
    for group, relations in (("controls", whole.path_relations), ("variables", whole.end_relations)):
        for name in getattr(original, group):
            getattr(whole, group)[name], moving = _chosen(name, [getattr(own, group)[name] for own in copies])
            relations += moving
    _add_pasts(whole, original, copies)
    whole.timeline = [_joined(alike) for alike in zip(*(own.timeline for own in copies))]
    return whole, copies


def _add_pasts(whole: Statement, original: Statement, copies: Sequence[Statement]) -> None:
    """All that looks back: histories, integrals, and values at dates and lags."""
    whole.histories = _each([own.histories for own in copies], original.states)
    whole.histories |= {
        name: _shared([own.histories[name] for own in copies], f"The history of {name!r}")
        for name in original.histories
        if name in original.controls
    }
    for k, own in enumerate(copies):
        whole.integrals += own.integrals
        whole.dated += own.dated
        whole.delayed += [
            replace(q, source=own_name(q.source, k)) if q.source in own.states else q for q in own.delayed
        ]


def _joined(alike: Sequence[Any]) -> Stretch | Pulse:
    """One phase or impulse for all the scenarios, without its running term or payoff."""
    first, relations = alike[0], _relations([entry.relations for entry in alike])
    if isinstance(first, Pulse):
        at = _shared([entry.at for entry in alike], "An impulse's time")
        return Pulse(at, _each([entry.after for entry in alike]), ca.SX(0), relations)
    until = _shared([entry.until for entry in alike], f"The end of the phase {first.name!r}")
    fixed = {
        name: _shared([entry.fixed[name] for entry in alike], f"The value at which {first.name!r} fixes {name!r}")
        for name in first.fixed
    }
    return Stretch(first.name, until, _each([entry.rates for entry in alike]), fixed, relations)


def _objectives(copies: Sequence[Statement]) -> tuple[list[Objective], Objective, list[ca.SX]]:
    """Each scenario's objective; the one that is discounted least; and each one's discount factor."""
    objectives = [own.objective for own in copies if own.objective is not None]
    factors = [ca.exp(-q.discount * (copies[0].time - (0 if q.base is None else q.base))) for q in objectives]
    return objectives, min(objectives, key=lambda q: float(q.discount)), factors


def _with_weights(whole: Statement, copies: Sequence[Statement], weights: Array) -> None:
    objectives, least, _ = _objectives(copies)
    whole.parameters = {
        weight_name(k): Parameter(ca.SX.sym(weight_name(k)), float(w), "") for k, w in enumerate(weights)
    }
    bases = [0.0 if q.base is None else float(q.base) for q in (least, *objectives)]
    rates = [float(q.discount) for q in objectives]
    factors = column(
        weight.symbol * ca.exp((float(least.discount) - rate) * (whole.time - bases[0]) + rate * (base - bases[0]))
        for weight, rate, base in zip(whole.parameters.values(), rates, bases[1:])
    )

    def total(terms: Iterator[ca.SX]) -> ca.SX:
        return ca.dot(factors, column(terms))

    whole.objective = replace(
        least, running=total(q.running for q in objectives), terminal=total(q.terminal for q in objectives)
    )
    for i, (entry, *alike) in enumerate(zip(whole.timeline, *(own.timeline for own in copies))):
        if isinstance(entry, Pulse):
            whole.timeline[i] = replace(entry, payoff=total(own.payoff for own in alike))
        elif alike[0].running is not None:
            entry.running = total(own.running for own in alike)


def _with_worst(
    whole: Statement, copies: Sequence[Statement], guesses: Sequence[float], share: float, ends: bool
) -> None:
    """As Rockafellar and Uryasev state it: a level, less the mean shortfall below it over the share. Terminal terms
    count if the horizon truly `ends`."""
    (objectives, least, factors), t = _objectives(copies), whole.time
    assert whole.horizon is not None
    sense, size, end = least.sense, max(map(abs, guesses)) or 1.0, whole.horizon[1]
    level = sorted(guesses, key=lambda value: sense * value)[max(math.ceil(share * len(guesses)) - 1, 0)]
    whole.variables[_LEVEL] = Unknown(z := ca.SX.sym(_LEVEL), None, None, ca.SX(level / size or 1.0), "")
    shortfalls, worths = [], []
    for k, (own, objective, factor) in enumerate(zip(copies, objectives, factors)):
        name = own_name(_EARNED, k)
        first, last, earned = (ca.SX.sym(f"{kind}({name})") for kind in ("initial", "final", "now"))
        whole.states[name] = State(earned, None, None, None, "", ca.SX(0), None, first, last)
        whole.rates[name] = factor * objective.running / size
        for entry, its in zip(whole.timeline, own.timeline):
            if isinstance(entry, Pulse) and isinstance(its, Pulse):
                entry.after[name] = earned + factor * its.payoff / size
            elif isinstance(entry, Stretch) and isinstance(its, Stretch) and its.running is not None:
                entry.rates[name] = factor * its.running / size
        now, then = (column(getattr(q, part) for q in own.states.values()) for part in ("symbol", "at_end"))
        gift = whole.parameters[own_name("gift", k)] = Parameter(ca.SX.sym(own_name("gift", k)), 0.0, "")
        terminal = ends * factor * objective.terminal
        total = last + (gift.symbol + ca.substitute([terminal], [now, t], [then, end])[0]) / size
        worths.append(size * total)
        if share:
            name, guess = own_name("shortfall", k), max(sense * (level - guesses[k]) / size, 0.01)
            whole.variables[name] = Unknown(ca.SX.sym(name), ca.SX(0), None, ca.SX(guess), "")
            shortfalls.append(whole.variables[name].symbol)
        excess = sense * (z - total) - (shortfalls[-1] if share else 0)
        whole.end_relations.append(Relation(excess, False, f"the worth of scenario {k}"))
    # Weights of zero, whose sensitivities are what each scenario earns.
    weights = {weight_name(k): Parameter(ca.SX.sym(weight_name(k)), 0.0, "") for k in range(len(copies))}
    whole.parameters |= weights
    worst = z - sense * reduce(ca.plus, shortfalls, ca.SX(0)) / (share * len(copies) or 1.0)
    terminal = size * worst + ca.dot(column(q.symbol for q in weights.values()), column(worths))
    if whole.discrete:  # with a discount it would be solved by windows, of which only the last knows the earnings
        whole.objective = Objective(sense, ca.SX(0), terminal, ca.SX(0))
    else:
        whole.objective = replace(least, running=ca.SX(0), terminal=terminal / factors[objectives.index(least)])
