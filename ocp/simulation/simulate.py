"""`simulate`: run a policy and report what it earns and what it breaks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import groupby
from os import PathLike
from typing import Any

import numpy as np

from ocp.arrays import Array, call
from ocp.errors import ModelError, unknown_name
from ocp.model import checks
from ocp.model.compiled import Flow, Jump
from ocp.model.hamiltonian import Terms, ends_size, hamiltonian
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario, bind, check_timeline
from ocp.model.typical import typical
from ocp.simulation import policies
from ocp.simulation.automaton import OnOff, automaton
from ocp.simulation.engine import NODES, Engine, Piece
from ocp.simulation.result import Simulation, Violation
from ocp.solution import polynomials
from ocp.solution.curve import ByName, Curve
from ocp.solution.files import load
from ocp.solution.result import Impulse, PhaseSpan, Solution

_NEGLIGIBLE = 1e-6  # relative: a smaller violation is not reported
_FORGOTTEN = 30.0  # δt after which the rest of an infinite horizon counts as constant


def simulate(
    problem: Problem,
    policy: Any = None,
    parameters: Mapping[str, float] | None = None,
    *,
    initial: Mapping[str, float] | None = None,
    variables: Mapping[str, float] | None = None,
    scale: float | Mapping[str, float] = 1.0,
) -> Simulation:
    """Run a policy through a problem with an adaptive integrator.

    policy:      a solution or its saved file; an `OnOff` rule; a rule for all controls; or, by name, a number or a
                 rule for each control and a number for each variable. A rule is a CasADi expression of time and the
                 states, or a function of (t) or of (t, states), where `states` can be indexed by name or position.
    parameters:  values that replace the problem's.
    initial:     starting values that replace the problem's, by state name.
    variables:   values of the variables that replace the policy's.
    scale:       a factor on all the controls, or one for each by name.

    A state whose lower bound is zero stops there, and the controls that drain it are cut back. Other constraints are
    not enforced: the result lists those that the policy breaks.
    """
    scenario = bind(problem, parameters)
    check_timeline(scenario)
    with np.errstate(all="ignore"):
        factors = _factors(scenario, scale)
        plan = _plan(problem, scenario, policy, factors)
        v = _variables(scenario, {**plan.variables, **_numbers(variables, scenario.model.variables, "variable")})
        start = _initial(scenario, plan.initial, _numbers(initial, scenario.model.states, "state"))
        times = _times(scenario, v, plan.span)
        controller = automaton(problem, scenario, policy, factors, v) if isinstance(policy, OnOff) else plan.controller
        engine = Engine(scenario, controller, v, np.maximum(typical(scenario).state_sizes, np.abs(start)))
        return _result(engine, times, start, engine.run(times, start))


@dataclass(frozen=True)
class _Plan:
    controller: policies.Controller
    variables: Mapping[str, float] = field(default_factory=dict)
    initial: Mapping[str, float] = field(default_factory=dict)  # used where the problem leaves the start free
    span: tuple[float, float] = (-math.inf, math.inf)  # over which the controls are defined


def _numbers(values: Mapping[str, Any] | None, known: tuple[str, ...], kind: str) -> dict[str, float]:
    numbers = {}
    for name, value in checks.by_name(values, {}, f"Each {kind}'s value").items():
        if name not in known:
            raise ModelError(unknown_name(kind, name, known))
        numbers[name] = checks.number(value, f"The value of {name!r}")
    return numbers


def _factors(scenario: Scenario, scale: float | Mapping[str, float]) -> Array:
    names = scenario.model.controls
    if isinstance(scale, Mapping):
        given = _numbers(scale, names, "control")
        return np.array([given.get(name, 1.0) for name in names])
    return np.full(len(names), checks.number(scale, "scale"))


def _plan(problem: Problem, scenario: Scenario, policy: Any, factors: Array) -> _Plan:
    model = scenario.model
    if isinstance(policy, str | PathLike):
        policy = load(policy)
    if isinstance(policy, OnOff):
        return _Plan(policies.ByControl([], factors))  # its controller needs the variables first
    if isinstance(policy, Solution | Simulation):
        controller = policies.from_mapping(problem, scenario, policy.controls, factors)
        starts = {name: curve(policy.start, "left") for name, curve in policy.states.items()}
        variables = dict(policy.variables)
        if isinstance(policy, Solution) and len(policy._trajectory.variables) == len(model.variables):
            variables = dict(zip(model.variables, policy._trajectory.variables.tolist())) | variables
        span = (policy.start, policy.end) if policies.needed_controls(scenario) else (-math.inf, math.inf)
        return _Plan(controller, variables, starts, span)
    if policy is None or isinstance(policy, Mapping):
        named = checks.by_name(policy, {}, "The policy")
        for name in named:
            if name not in model.controls + model.variables:
                raise ModelError(unknown_name("control", name, model.controls + model.variables))
        chosen = _numbers({name: named[name] for name in model.variables if name in named}, model.variables, "variable")
        return _Plan(policies.from_mapping(problem, scenario, named, factors), chosen)
    if callable(policy):
        return _Plan(policies.from_function(scenario, policy, factors))
    if len(model.controls) == 1:
        return _Plan(policies.from_mapping(problem, scenario, {model.controls[0]: policy}, factors))
    raise ModelError(f"A policy is a solution, a file, a rule, or values by control name, but got {policy!r}.")


def _variables(scenario: Scenario, values: Mapping[str, float]) -> Array:
    model = scenario.model
    defaults = call(model.guesses, 0.0, scenario.p)[2]
    defaults[: model.declared_variables] = math.nan
    v = np.array([values.get(name, default) for name, default in zip(model.variables, defaults)])
    for name in np.array(model.variables)[np.isnan(v)].tolist():
        raise ModelError(f"The policy gives no value for the variable {name!r}.")
    return v


def _initial(scenario: Scenario, if_free: Mapping[str, float], overrides: Mapping[str, float]) -> Array:
    start = scenario.limits.initial.copy()
    for i, name in enumerate(scenario.model.states):
        start[i] = overrides.get(name, if_free.get(name, math.nan) if math.isnan(start[i]) else start[i])
        if math.isnan(start[i]):
            raise ModelError(f"The problem leaves the start of {name!r} free. Give it, as in initial={{{name!r}: …}}.")
        checks.ordered(name, scenario.limits.state_lower[i], scenario.limits.state_upper[i], {"initial": start[i]})
    return start


def _times(scenario: Scenario, v: Array, span: tuple[float, float]) -> Array:
    times = scenario.times(v)
    slack = 1e-6 * (np.ptp(times[np.isfinite(times)]) or 1.0)
    if not (np.diff(times) >= -slack).all():
        late = int(np.argmin(np.diff(times)))
        raise ModelError(f"The policy's times are out of order: {times[late + 1]:g} is declared after {times[late]:g}.")
    if times[0] < span[0] - slack or times[-1] > span[1] + slack:
        raise ModelError(
            f"The policy covers t from {span[0]:g} to {span[1]:g}, but the horizon runs from {times[0]:g} to "
            f"{times[-1]:g}."
        )
    if scenario.endless:
        times[-1] = times[-2] + _FORGOTTEN / scenario.discount
    return np.maximum.accumulate(times)


def _result(engine: Engine, times: Array, start: Array, y: Array) -> Simulation:
    scenario, pieces, nx = engine.scenario, engine.pieces, len(start)
    model, limits = scenario.model, scenario.limits
    if not pieces:
        raise ModelError("The policy leaves the horizon no length.")
    arguments = (start, y[:nx], y[nx + 1 :], engine.variables, scenario.p)
    terminal, constraints = call(model.ends, *arguments)
    flowing = [piece for piece in pieces if isinstance(piece.step.law, Flow)] or pieces

    def curves(
        what: str, names: tuple[str, ...], chosen: list[Piece], part: str, lower: Any = -np.inf
    ) -> ByName[Curve]:
        values = np.array([getattr(piece, part) for piece in chosen])
        coefficients = polynomials.fitting(NODES) @ (values - values[:, :1])
        coefficients[:, 0] += values[:, 0]
        breaks = np.array([piece.start for piece in chosen] + [times[-1]])
        floors = np.broadcast_to(lower, len(names))
        return ByName(
            what, {name: Curve(breaks, coefficients[:, :, i], float(floors[i])) for i, name in enumerate(names)}
        )

    states = curves("state", model.states, pieces, "states", np.where(limits.state_lower == 0, 0.0, -np.inf))
    sizes = call(
        ends_size(model),
        *arguments,
        np.concatenate([engine.sizes, engine.sizes, np.abs(y[nx + 1 :]), np.abs(engine.variables)]),
    )[0][1:]
    excesses = [
        (c.label, abs(value) if c.equality else value, size)
        for c, value, size in zip(model.end_constraints, constraints, sizes)
    ]
    excesses += [
        (f"final({name}) == {goal:g}", abs(x - goal), size)
        for name, x, goal, size in zip(model.states, y, limits.final, engine.sizes)
    ]
    for name, value, lower, upper in zip(
        model.variables, engine.variables, limits.variable_lower, limits.variable_upper
    ):
        excesses += [
            (f"{name} >= {lower:g}", lower - value, abs(value)),
            (f"{name} <= {upper:g}", value - upper, abs(value)),
        ]
    at_end = [
        Violation(label, float(amount), float(times[-1]))
        for label, amount, size in excesses
        if amount > _NEGLIGIBLE * size
    ]
    return Simulation(
        title=model.title,
        objective=float(y[nx] + terminal[0]),
        start=float(times[0]),
        end=float(times[-1]),
        states=states,
        controls=curves("control", model.controls, flowing, "controls"),
        outputs=curves("output", model.outputs, flowing, "outputs"),
        variables=ByName("variable", zip(model.variables[: model.declared_variables], engine.variables.tolist())),
        units=ByName("name", model.units),
        extinctions=ByName("extinct stock", engine.extinctions),
        violations=(*_path_violations(engine, flowing), *at_end),
        phases=_phases(flowing),
        impulses=tuple(_impulse(model.states, piece) for piece in pieces if isinstance(piece.step.law, Jump)),
    )


def _impulse(names: tuple[str, ...], piece: Piece) -> Impulse:
    before, after = (
        polynomials.basis(np.array([-1.0, 1.0]), 2) @ polynomials.fitting(NODES[[0, -1]]) @ piece.states[[0, -1]]
    ).tolist()
    return Impulse(piece.start, piece.payoff, dict(zip(names, before)), dict(zip(names, after)), {}, {})


def _phases(pieces: list[Piece]) -> tuple[PhaseSpan, ...]:
    """The problem's named phases; within them or without, the regimes of a rule."""
    spans = []
    for (step, label), group in groupby(pieces, key=lambda piece: (piece.step, piece.label)):
        run = list(group)
        if isinstance(step.law, Flow) and (label or step.name):
            idle = not any(piece.controls[:, [bool(label) or f for f in step.law.fixed]].any() for piece in run)
            spans.append(
                PhaseSpan(
                    label or step.name,
                    float(run[0].start),
                    float(run[-1].end),
                    idle and (bool(label) or any(step.law.fixed)),
                )
            )
    return tuple(spans)


def _path_violations(engine: Engine, pieces: list[Piece]) -> list[Violation]:
    model, limits = engine.scenario.model, engine.scenario.limits
    series: dict[str, list[tuple[Array, Array]]] = {}
    for piece in pieces:
        if not isinstance(piece.step.law, Flow):
            continue
        t = np.append((piece.start + piece.end + NODES * (piece.end - piece.start)) / 2, [piece.start, piece.end])
        for constraint, values in zip(piece.step.law.constraints, piece.path.T):
            series.setdefault(constraint.label, []).append((t, np.abs(values) if constraint.equality else values))
        for name, u, lower, upper in zip(model.controls, piece.controls.T, limits.control_lower, limits.control_upper):
            series.setdefault(f"{name} >= {lower:g}", []).append((t[:-2], lower - u))
            series.setdefault(f"{name} <= {upper:g}", []).append((t[:-2], u - upper))
    sizes = _constraint_sizes(engine, pieces)
    found = []
    for label, parts in series.items():
        t, excess = (np.concatenate(column) for column in zip(*parts))
        worst = int(np.nanargmax(excess)) if not np.isnan(excess).all() else 0
        if excess[worst] > _NEGLIGIBLE * sizes[label]:
            found.append(Violation(label, float(excess[worst]), float(t[worst])))
    return found


def _constraint_sizes(engine: Engine, pieces: list[Piece]) -> dict[str, float]:
    """How much each path constraint and control bound changes when the states and controls change by their sizes."""
    scenario = engine.scenario
    model, limits = scenario.model, scenario.limits
    controls = np.abs(np.concatenate([piece.controls for piece in pieces])).max(axis=0)
    sizes = {f"{name} >= {bound:g}": size for name, bound, size in zip(model.controls, limits.control_lower, controls)}
    sizes |= {f"{name} <= {bound:g}": size for name, bound, size in zip(model.controls, limits.control_upper, controls)}
    for flow, piece in {piece.step.law: piece for piece in pieces}.items():
        if isinstance(flow, Flow) and flow.constraints:
            v, function = engine.variables[piece.step.variables], hamiltonian(flow)
            point = (piece.start, piece.states[0], piece.controls[0], v, scenario.p, np.zeros(function.numel_in(5)))
            terms = Terms(*call(function, *point, np.concatenate([engine.sizes, controls, np.abs(v)])))
            sizes |= {
                constraint.label: size for constraint, size in zip(flow.constraints, np.nan_to_num(terms.path_size))
            }
    return sizes
