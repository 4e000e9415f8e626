"""Other coordinates for a model: the logarithm of a stock that becomes tiny, and the power E^α in place of E.

A catch that grows as E^α with α < 1 has an infinite slope at E = 0, but is linear in s = E^α, whose cost s^(1/α) is
flat there. A stock that falls by many orders of magnitude and recovers is a gentle curve in its logarithm.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocp.model.compiled import (
    Equations,
    Flow,
    Jump,
    Limits,
    Model,
    Observed,
    Point,
    cached,
    delayed_controls,
    flows,
    jump_function,
    point_function,
    steps_by_law,
)
from ocp.model.positivity import scattered
from ocp.model.rewriting import rewritten
from ocp.model.scenario import Scenario, with_values
from ocp.runtime.arrays import Array, call, column

_POWERS = {ca.OP_POW, ca.OP_CONSTPOW, ca.OP_SQRT}
_TINY = 1e-60  # added to a stock, and to the square of a power, so that slopes at zero are numbers
_SMALL = (1e-20, 1e-30)  # of its size: stocks at which the growth per head must be about the same


@dataclass(frozen=True, eq=False)
class Coordinates:
    model: Model
    typed: ca.Function  # (x, u, p) → the typed x and u
    restated: ca.Function  # and back


def in_other_coordinates(scenario: Scenario, logarithms: tuple[int, ...]) -> tuple[Scenario, Coordinates | None]:
    """The controls that need it become powers, and these states logarithms."""
    chosen: dict[int, int] = {}  # for a control, which of the exponents is its smallest
    controls, exponents = _exponents(scenario.model)
    values, harmless = call(exponents, scenario.p) if controls else np.zeros((2, 0))
    delays = scenario.model.delays
    remembered = [*delayed_controls(scenario.model), *(delays.slots if delays else ())]
    for i in np.argsort(values).tolist():
        if (
            0 < values[i] < 1
            and not harmless[i]
            and controls[i] not in remembered
            and scenario.limits.control_lower[controls[i]] == 0
        ):
            chosen.setdefault(controls[i], i)
    if not (chosen or logarithms):
        return scenario, None
    coordinates = _coordinates(scenario.model, logarithms, tuple(sorted(chosen.items())))
    return with_values(coordinates.model, scenario.p), coordinates


def proportional_states(scenario: Scenario, times: Array, states: Array, controls: Array, variables: Array) -> Array:
    """For each state, whether it starts above zero and changes in proportion to itself when small, so that it has a
    logarithm for ever. `states` and `controls` are their scales."""
    limits, random = scenario.limits, np.random.default_rng(0)
    able = (limits.initial > 0) & ~(limits.final <= 0) & (scenario.model.delays is None)
    x = np.minimum(scattered(random, np.where(able, 0.0, limits.state_lower), limits.state_upper, states), 3 * states)
    u = np.minimum(scattered(random, limits.control_lower, limits.control_upper, controls), 3 * controls)
    t = random.uniform(times[0], times[-1], len(x))
    for flow in flows(scenario.model):
        v = variables[scenario.model.steps[steps_by_law(scenario.model)[flow][0]].variables]
        for i in np.flatnonzero(able):
            small, smaller = (
                flow.along(len(x), Point(t, np.where(np.arange(len(states)) == i, share * states, x), u, v, scenario.p))
                for share in _SMALL
            )
            per_head = np.abs([small.rates[:, i] / _SMALL[0], smaller.rates[:, i] / _SMALL[1]])
            able[i] = np.isfinite(per_head).any() and np.nanmax(per_head[1]) <= 3 * np.nanmax(per_head[0])
    return able


def _power_of(node: ca.SX, base: ca.SX, u: ca.SX, others: ca.SX) -> tuple[int, ca.SX] | None:
    """The control and the exponent, if the node is a constant power of a multiple of one control."""
    if node.op() not in _POWERS:
        return None
    exponent = ca.SX(0.5) if node.is_op(ca.OP_SQRT) else node.dep(1)
    used = np.flatnonzero(ca.which_depends(base, u, 1, False)).tolist() if u.numel() else []
    if len(used) != 1 or ca.depends_on(exponent, ca.vertcat(u, others)):
        return None
    control = u[used[0]]
    multiple = not ca.depends_on(ca.jacobian(base, control), control) and ca.substitute(base, control, 0).is_zero()
    return (used[0], exponent) if multiple else None


@cached
def _exponents(model: Model) -> tuple[list[int], ca.Function]:
    """The powers of controls. Returns each one's control, and p → their exponents and whether they are harmless. One
    is if it only adds to the objective at a constant price, as a utility does, for it keeps its control off zero."""
    p, found = ca.SX.sym("p", len(model.parameters)), list[tuple[int, ca.SX, ca.SX]]()
    for flow in flows(model):
        if any(flow.function.instruction_id(k) in _POWERS for k in range(flow.function.n_instructions())):
            point = flow.symbols()._replace(p=p)
            rates, running = flow.apply(point)[:2]
            found += [(j, exponent, ca.SX(0)) for j, exponent, _ in _powers(rates, point)[1]]
            opened, powers = _powers(running, point)
            for j, exponent, symbol in powers:
                price = ca.jacobian(opened, symbol)
                varies = ca.depends_on(price, column([*point[:-1], *(other for _, _, other in powers)]))
                found.append((j, exponent, ca.SX(0) if varies else model.sense * price > 0))
    results = [column(power[i] for power in found) for i in (1, 2)]
    return [j for j, _, _ in found], ca.Function("exponents", [p], results)


def _powers(expression: ca.SX, point: Point) -> tuple[ca.SX, list[tuple[int, ca.SX, ca.SX]]]:
    """With a symbol in place of each power of a control; and each one's control, exponent and symbol."""
    found: list[tuple[int, ca.SX, ca.SX]] = []

    def rule(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        if (power := _power_of(node, operands[0], point.u, ca.vertcat(point.t, point.x, point.v))) is None:
            return None
        found.append((*power, ca.SX.sym("power")))
        return found[-1][2]

    return rewritten([expression], rule)[0], found


@cached
def _coordinates(model: Model, logarithms: tuple[int, ...], powers: tuple[tuple[int, int], ...]) -> Coordinates:
    x, u = ca.SX.sym("x", len(model.states)), ca.SX.sym("u", len(model.controls))
    p = ca.SX.sym("p", len(model.parameters))
    exponents = {j: _exponents(model)[1].call([p])[0][i] for j, i in powers}
    typed_x, typed_u, new_x, new_u = ca.SX(x), ca.SX(u), ca.SX(x), ca.SX(u)
    for i in logarithms:
        typed_x[i], new_x[i] = ca.exp(x[i]) + _TINY, ca.if_else(x[i] <= 0, -math.inf, ca.log(x[i]))
    for j, exponent in exponents.items():
        typed_u[j] = (u[j] ** 2 + _TINY) ** (0.5 / exponent)
        new_u[j] = ca.if_else(ca.logic_or(u[j] <= 0, u[j] == math.inf), ca.fmax(u[j], 0), u[j] ** exponent)
    typed, restated = (ca.Function("mapped", [x, u, p], pair) for pair in ([typed_x, typed_u], [new_x, new_u]))

    def old(states: ca.SX) -> ca.SX:
        return typed(states, u, p)[0]

    def new(states: ca.SX, controls: ca.SX = u) -> tuple[ca.SX, ca.SX]:
        return tuple(restated(states, controls, p))

    limits = Limits(*model.limits.call([p]))
    lower, upper = new(limits.state_lower, limits.control_lower), new(limits.state_upper, limits.control_upper)
    limits = limits._replace(state_lower=lower[0], control_lower=lower[1], state_upper=upper[0], control_upper=upper[1])
    limits = limits._replace(initial=new(limits.initial)[0], final=new(limits.final)[0])

    laws: dict[Flow | Jump, Flow | Jump] = {}
    for law in steps_by_law(model):
        if isinstance(law, Flow):
            point = law.symbols()._replace(x=x, u=u, p=p)
            laws[law] = _flow(law, point, typed, restated, limits, logarithms, exponents)
        else:
            t, _, v, _ = law.function.sx_in()
            after, payoff = law.function(t, old(x), v, p)
            laws[law] = Jump(jump_function(t, x, v, p, new(after)[0], payoff))

    t, (first, last, integrals, v, _) = ca.SX.sym("t"), model.ends.sx_in()
    ends = model.ends(old(first), old(last), integrals, v, p)
    changed = replace(
        model,
        states=tuple(f"log({name})" if i in logarithms else name for i, name in enumerate(model.states)),
        controls=tuple(f"the power of {name}" if j in exponents else name for j, name in enumerate(model.controls)),
        steps=tuple(replace(step, law=laws[step.law]) for step in model.steps),
        limits=ca.Function("limits", [p], list(limits)),
        ends=ca.Function("ends", [first, last, integrals, v, p], list(ends)),
        guesses=ca.Function("guesses", [t, p], list(new(*model.guesses(t, p)))),
        logarithms=logarithms,
        cache={},
    )
    return Coordinates(changed, typed, restated)


def _flow(
    flow: Flow,
    point: Point,
    typed: ca.Function,
    restated: ca.Function,
    limits: Limits,
    logarithms: tuple[int, ...],
    exponents: dict[int, ca.SX],
) -> Flow:
    x, u = typed(point.x, point.u, point.p)
    exact = ca.SX.sym("exact", point.u.numel())  # the new controls, safe from the substitution that follows
    others = ca.vertcat(point.t, point.x, point.v)

    def rule(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        j, exponent = _power_of(node, node.dep(0), point.u, others) or (-1, None)
        if j not in exponents or not ca.is_equal(exponent, exponents[j], 8):
            return None
        return exact[j] * ca.substitute(operands[0], point.u[j], 1) ** exponent

    results = [*flow.apply(point), *flow.observe(*point)]
    results = rewritten(results, rule) if exponents else results
    results = ca.substitute(results, [point.x, point.u, exact], [x, u, point.u])
    equations, observed = Equations(*results[:4]), Observed(*results[4:])
    for i in logarithms:
        equations.rates[i] /= x[i]
    for row, constraint in enumerate(flow.constraints):
        if constraint.state in logarithms:
            bounds = limits.state_upper if constraint.side > 0 else limits.state_lower
            equations.path[row] = constraint.side * (point.x[constraint.state] - bounds[constraint.state])
    applied = restated(x, observed.controls, point.p)[1]
    controls = column(applied[j] if fixed else point.u[j] for j, fixed in enumerate(flow.fixed))
    return Flow(
        function=point_function("flow", point, equations._asdict(), cse=True),
        observe=point_function("observe", point, observed._replace(controls=controls)._asdict()),
        constraints=flow.constraints,
        fixed=flow.fixed,
        delayed=flow.delayed,
    )
