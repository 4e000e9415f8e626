"""From a finished run of the engine to a `Simulation`."""

from __future__ import annotations

from itertools import groupby
from typing import Any

import numpy as np

from ocp.errors import ModelError
from ocp.model.compiled import Flow, Jump, Point
from ocp.model.hamiltonian import ends_size, hamiltonian_terms
from ocp.runtime.arrays import Array, call
from ocp.simulation.engine import NODES, Engine, Piece
from ocp.simulation.result import Simulation, Violation
from ocp.solution import polynomials
from ocp.solution.curve import ByName, Curve
from ocp.solution.result import Impulse, PhaseSpan

_NEGLIGIBLE = 1e-6  # relative: a smaller violation is not reported


def report(engine: Engine, times: Array, start: Array, y: Array) -> Simulation:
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
            v = engine.variables[piece.step.variables]
            point = Point(t=piece.start, x=piece.states[0], u=piece.controls[0], v=v, p=scenario.p)
            terms = hamiltonian_terms(flow, 1, point, 0.0, np.concatenate([engine.sizes, controls, np.abs(v)]))
            sizes |= {c.label: size for c, size in zip(flow.constraints, np.nan_to_num(terms.path_size[0]))}
    return sizes
