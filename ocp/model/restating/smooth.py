"""A scenario without its kinks. Slack controls, sides, slack variables and their sizes follow the model's own."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import compress, product
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.model.compiled import (
    Constraint,
    Equations,
    Flow,
    Jump,
    Limits,
    Model,
    Observed,
    Point,
    Walls,
    cached,
    equalities,
    flows,
    jump_function,
    point_function,
    steps_by_law,
    wall_count,
)
from ocp.model.restating.forms import Form, Roles, Scatter, choose_forms, guard_sizes
from ocp.model.restating.kinks import Kink, find_kinks, may_have_kinks, without_kinks
from ocp.model.restating.ramps import with_ramps
from ocp.model.scenario import Scenario, with_values
from ocp.model.typical import Typical, between, typical
from ocp.runtime.arrays import Array, column

_POINTS = 96
_ROUNDING, _STEP_ROUNDING = 0.03, 0.08  # of a guard's size: the width over which a survey at first rounds it off
_STAGES = 7  # in which such a kink becomes sharp
_SHARPENING = 1e-8  # of that width: in discrete time a kink stays rounded off by so little, and needs no sides
_CLEARANCE = 1e-8  # of that width: a path keeps so far from a step, or rounding would decide its side
_SLACK: tuple[Form, ...] = ("slack",)
_WALLS: tuple[Form, ...] = ("wall", "step")
Forms = tuple[tuple[Form, ...], ...]  # for each flow and then the ends, those of its kinks
_AT_THE_END = "the excess over a kink at the end"


class _Names(NamedTuple):
    slacks: list[str]
    sides: list[str]


def without_its_kinks(scenario: Scenario, relaxed: bool = False) -> Scenario:
    """The scenario itself, if it has none. A `relaxed` one takes it on trust that no slack helps through the dynamics,
    which only the solution can confirm."""
    model = scenario.model
    if not any(kinks for _, _, kinks in _parts(model)):
        return scenario
    usual, forms, sizes = typical(scenario), [], []
    for flow, (symbols, rows, kinks) in zip([*flows(model), None], _parts(model)):
        scatter = _ends_scatter(scenario, usual, symbols) if flow is None else _scatter(scenario, usual, flow, symbols)
        forms.append(
            choose_forms(rows, kinks, _roles(scenario, usual, flow, relaxed), scatter, flow is not None)
            if kinks
            else ()
        )
        reach, threshold = guard_sizes(kinks, scatter) if kinks else np.zeros((2, 0))
        threshold = threshold * (_SHARPENING if model.discrete else 1.0)
        sizes.append((reach, threshold * [_STEP_ROUNDING if form == "step" else _ROUNDING for form in forms[-1]]))
    if all(form == "typed" for own in forms for form in own):
        return scenario

    def by_slot(form: tuple[Form, ...], which: int, parts: slice) -> Array:
        found = [size[which][np.isin(np.array(own, dtype=str), form)] for own, size in zip(forms[parts], sizes[parts])]
        return np.array([max(size[i] for size in found if len(size) > i) for i in range(max(map(len, found)))])

    in_flows, at_ends = slice(-1), slice(-1, None)
    hidden = by_slot(_SLACK, 0, in_flows), by_slot(_SLACK, 0, at_ends), by_slot(_WALLS, 1, in_flows)
    return with_values(_smoothed(model, tuple(forms)), np.concatenate([scenario.p, *hidden]))


@cached
def _parts(model: Model) -> list[tuple[list[ca.SX], ca.SX, list[Kink]]]:
    """For each flow and then the ends: its inputs, its results in one column, and their kinks."""
    parts: list[tuple[list[ca.SX], ca.SX, list[Kink]]] = []
    for function in [*(flow.function for flow in flows(model)), model.ends]:
        if not may_have_kinks(function):
            parts.append(([], ca.SX(), []))
            continue
        symbols = function.sx_in()
        unknowns = ca.vertcat(*symbols[int(function is not model.ends) : -1])
        rows = with_ramps(ca.vertcat(*function.call(symbols)), unknowns)
        parts.append((symbols, rows, find_kinks([rows], unknowns)))
    return parts


def _spread(lower: Array, upper: Array, size: Array, seed: int) -> Array:
    """Points within bounds, up to a few times the usual size; and some on the bounds."""
    random = np.random.default_rng(seed)
    fractions, shrunk = random.random((_POINTS, len(size))), 10 ** random.uniform(-2, 0.3, (_POINTS, len(size)))
    even = between(lower, upper, size, fractions)
    points = np.where(random.random((_POINTS, 1)) < 0.7, even, np.clip(even * shrunk, lower, upper))
    bounds = np.where(fractions < 0.5, lower, upper)
    return np.where((random.random(points.shape) < 0.1) & np.isfinite(bounds), bounds, points)


def _scatter(scenario: Scenario, usual: Typical, flow: Flow, symbols: list[ca.SX]) -> Scatter:
    limits, step = scenario.limits, scenario.model.steps[steps_by_law(scenario.model)[flow][0]]
    point = Point(*symbols) if symbols else flow.symbols()
    values = Point(
        t=np.random.default_rng(0).uniform(usual.times[0], usual.times[-1], (_POINTS, 1)),
        x=_spread(limits.state_lower, limits.state_upper, usual.state_sizes, 1),
        u=_spread(limits.control_lower, limits.control_upper, usual.control_sizes, 2),
        v=_spread(limits.variable_lower, limits.variable_upper, usual.variable_sizes, 3)[:, step.variables],
        p=np.tile(scenario.p, (_POINTS, 1)),
    )
    return Scatter(ca.vertcat(*point), np.hstack(values), ca.vertcat(point.x, point.u, point.v), point.u)


def _ends_scatter(scenario: Scenario, usual: Typical, symbols: list[ca.SX]) -> Scatter:
    limits, count, symbols = scenario.limits, len(scenario.model.integrals), symbols or scenario.model.ends.sx_in()
    values = [
        *(_spread(limits.state_lower, limits.state_upper, usual.state_sizes, seed) for seed in (0, 1)),
        10 ** np.random.default_rng(2).uniform(-3, 9, (_POINTS, count)),
        _spread(limits.variable_lower, limits.variable_upper, usual.variable_sizes, 3),
        np.tile(scenario.p, (_POINTS, 1)),
    ]
    unknowns = ca.vertcat(*symbols[:-1])
    return Scatter(ca.vertcat(*symbols), np.hstack(values), unknowns, unknowns)


def _roles(scenario: Scenario, usual: Typical, flow: Flow | None, relaxed: bool) -> Roles:
    model = scenario.model
    limiting = np.array([not c.equality for c in model.end_constraints], dtype=bool)
    at_ends = Roles(np.append(-model.sense, limiting), np.append(False, limiting))
    if flow is None:
        return at_ends
    integrals = np.zeros(len(model.integrals))
    if len(integrals):  # an integrand does what its integral does at the ends
        symbols = model.ends.sx_in()
        slopes = _ends_scatter(scenario, usual, symbols).of(ca.jacobian(ca.vertcat(*model.ends(*symbols)), symbols[2]))
        slopes = slopes.reshape(_POINTS, len(integrals), -1)
        integrals = ((slopes == 0) | (slopes * at_ends.harmful > 0)).all(axis=(0, 2)) * 1.0
    rates = np.full(len(model.states), np.nan if relaxed else 0.0)
    harmful = np.concatenate([rates, [-model.sense], integrals, ~equalities(flow)])
    return Roles(harmful, np.append(np.zeros(len(harmful) - len(flow.constraints), dtype=bool), ~equalities(flow)))


def _slot_names(model: Model, forms: Forms, kind: tuple[Form, ...]) -> list[str]:
    """For each slack or side, its kink in the user's words. The flows share them, and the first names it."""
    names: dict[int, str] = {}
    for (symbols, _, kinks), own in zip(_parts(model), forms[:-1]):
        for slot, kink in enumerate(kink for kink, form in zip(kinks, own) if form in kind):
            point = Point(*symbols)
            used = ca.which_depends(kink.guard, ca.vertcat(point.x, point.u), 1, False)
            words = " and ".join(compress([*model.states, *model.controls], used))
            names.setdefault(slot, f"the kink in {words or 'a variable'}")
    return list(names.values())


@cached
def _smoothed(model: Model, forms: Forms) -> Model:
    names = _Names(
        [f"the excess over {name}" for name in _slot_names(model, forms, _SLACK)],
        [f"the side of {name}" for name in _slot_names(model, forms, _WALLS)],
    )
    slacks, sides = map(len, names)
    extra = forms[-1].count("slack")
    y, s, w = ca.SX.sym("y", slacks), ca.SX.sym("side", sides), ca.SX.sym("w", extra)
    y_sizes, w_sizes, widths = (ca.SX.sym("size", count) for count in (slacks, extra, sides))
    hidden = ca.vertcat(y_sizes, w_sizes, widths)

    laws: dict[Flow | Jump, Flow | Jump] = {}
    for flow, part, own in zip(flows(model), _parts(model), forms):
        laws[flow] = _flow(flow, part, own, y, s, hidden, names, sided=not model.discrete)
    for jump in steps_by_law(model).keys() - laws.keys():
        t, x, v, p = jump.function.sx_in()
        laws[jump] = Jump(jump_function(t, x, v, ca.vertcat(p, hidden), *jump.function(t, x, v, p)))

    symbols, rows, kinks = _parts(model)[-1]
    first, last, integrals, v, own_p = symbols = symbols or model.ends.sx_in()
    rows = rows if kinks else ca.vertcat(*model.ends(*symbols))
    treated = _treated(rows, 1, model.end_constraints, kinks, forms[-1], w, [_AT_THE_END] * extra, ca.SX(), ca.SX())
    terminal, limiting, constraints = treated[:3]
    t, p, all_v = ca.SX.sym("t"), ca.vertcat(own_p, hidden), ca.vertcat(v, w)
    limits, (x_guess, u_guess) = Limits(*model.limits.call([own_p])), model.guesses(t, own_p)
    limits = limits._replace(
        control_lower=ca.vertcat(limits.control_lower, ca.SX.zeros(slacks), -ca.SX.ones(sides)),
        control_upper=ca.vertcat(limits.control_upper, math.inf * ca.SX.ones(slacks), ca.SX.ones(sides)),
        variable_lower=ca.vertcat(limits.variable_lower, ca.SX.zeros(extra)),
        variable_upper=ca.vertcat(limits.variable_upper, math.inf * ca.SX.ones(extra)),
    )

    return replace(
        model,
        controls=(*model.controls, *names.slacks, *names.sides),
        variables=(*model.variables, *[_AT_THE_END] * extra),
        parameters={**model.parameters, **{f"hidden size {i}": math.nan for i in range(hidden.numel())}},
        steps=tuple(replace(step, law=laws[step.law]) for step in model.steps),
        end_constraints=constraints,
        limits=ca.Function("limits", [p], list(limits)),
        times=ca.Function("times", [all_v, p], [model.times(v, own_p)]),
        ends=ca.Function("ends", [first, last, integrals, all_v, p], [terminal, limiting]),
        guesses=ca.Function("guesses", [t, p], [x_guess, ca.vertcat(u_guess, y_sizes / 2, ca.SX.zeros(sides))]),
        variable_guesses=ca.Function(
            "guesses", [p], [ca.vertcat(model.variable_guesses.call([own_p])[0], w_sizes / 2)]
        ),
        table_arguments={},
        cache={},
    )


def _flow(
    flow: Flow,
    part: tuple[list[ca.SX], ca.SX, list[Kink]],
    forms: tuple[Form, ...],
    y: ca.SX,
    s: ca.SX,
    hidden: ca.SX,
    names: _Names,
    sided: bool,
) -> Flow:
    symbols, rows, kinks = part
    typed = Point(*symbols) if symbols else flow.symbols()
    rows, count = rows if kinks else ca.vertcat(*flow.apply(typed)), s.numel()
    widths, own = hidden[hidden.numel() - count :, :], rows.numel() - len(flow.constraints)
    others, path, constraints, guards, walls = _treated(
        rows, own, flow.constraints, kinks, forms, y, names.slacks, s, widths
    )
    # The walls come first, and every flow has as many.
    spare = count - len(walls)
    path = ca.vertcat(column([*walls, *[-math.inf] * spare] if sided else [-math.inf] * count), path)
    constraints = (*map(Constraint, names.sides), *constraints)
    nx, point = typed.x.numel(), typed._replace(u=ca.vertcat(typed.u, y, s), p=ca.vertcat(typed.p, hidden))
    equations = Equations._make([*ca.vertsplit(others, [0, nx, nx + 1, own]), path])
    observed = Observed(*flow.observe(*typed))
    jumps = [form == "step" for form in forms if form in _WALLS] + [False] * spare
    guarding = point_function("guards", point, {"guards": column([*guards, *[math.nan] * spare])})
    return Flow(
        function=point_function("flow", point, equations._asdict(), cse=True),
        observe=point_function(
            "observe", point, observed._replace(controls=ca.vertcat(observed.controls, y, s))._asdict()
        ),
        constraints=constraints,
        fixed=(*flow.fixed, *[False] * (y.numel() + count)),
        walls=Walls(guarding, np.array(jumps, dtype=bool)) if count else None,
        delayed=flow.delayed,
    )


def _treated(
    rows: ca.SX,
    own: int,
    constraints: tuple[Constraint, ...],
    kinks: list[Kink],
    forms: tuple[Form, ...],
    slacks: ca.SX,
    names: list[str],
    sides: ca.SX,
    widths: ca.SX,
) -> tuple[ca.SX, ca.SX, tuple[Constraint, ...], list[ca.SX], list[ca.SX]]:
    """The first `own` rows, the constraints' rows and descriptions, and the walls' guards and rows."""
    branches, excesses, guards, walls = list[ca.SX](), list[ca.SX](), list[ca.SX](), list[ca.SX]()

    def treat(i: int, guard: ca.SX) -> tuple[ca.SX, ca.SX] | None:
        slot = len(walls if forms[i] in _WALLS else excesses)
        if forms[i] == "split":
            branches.append(ca.SX.sym("branch"))
            return branches[-1] * guard, branches[-1]
        if forms[i] == "slack":
            excesses.append(guard - slacks[slot])
            return slacks[slot], ca.SX(math.nan)
        if forms[i] == "typed":
            return None
        # A side of ±1 picks a branch. Any other rounds the kink off.
        side = (sides[slot] > 0.999) - (sides[slot] < -0.999)
        above, unsided, distance = side * (1 + side) / 2, 1 - side**2, ca.sqrt(guard**2 + widths[slot] ** 2)
        guards.append(guard)
        walls.append(_CLEARANCE * widths[slot] * (forms[i] == "step") - side * guard - unsided * distance)
        return above * guard + unsided * (guard + distance) / 2, above + unsided * (1 + guard / distance) / 2

    others, path = ca.vertsplit(without_kinks([rows], kinks, treat)[0] if kinks else rows, [0, own, rows.numel()])
    limiting = []
    for row, constraint in zip(ca.vertsplit(path) if constraints else [], constraints):
        used = [branch for branch in branches if ca.depends_on(row, branch)]
        for values in product((0, 1), repeat=len(used)):
            limiting.append((ca.substitute(row, column(used), column(values)) if used else row, constraint))
    limiting += zip(excesses, map(Constraint, names))
    if branches:  # they have no effect on these, but may still occur in them
        others = ca.substitute(others, column(branches), ca.SX.zeros(len(branches)))
    return others, column(row for row, _ in limiting), tuple(constraint for _, constraint in limiting), guards, walls


def sharpening(scenario: Scenario) -> list[Scenario]:
    """In discrete time: with the kinks rounded off ever less, and last the scenario itself."""
    widths = np.arange(len(scenario.p)) >= len(scenario.p) - wall_count(scenario.model)
    factors = np.geomspace(1 / _SHARPENING, 1, _STAGES)[:-1] if widths.any() else ()
    return [*(replace(scenario, p=np.where(widths, factor * scenario.p, scenario.p)) for factor in factors), scenario]
