"""From a finished run to a `Simulation`."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from ocp.errors import ModelError
from ocp.model.compiled import Flow, Jump, Point, chosen_controls, equalities
from ocp.model.hamiltonian import ends_size, hamiltonian_terms
from ocp.runtime.arrays import Array, call
from ocp.simulation.field import Field
from ocp.simulation.pieces import FIT, NODES, Finished, Pieces
from ocp.simulation.result import Simulation, Violation
from ocp.solution import polynomials
from ocp.solution.curve import ByName, Curve
from ocp.solution.result import Impulse, PhaseSpan

_NEGLIGIBLE = 1e-6  # relative: a smaller violation is not reported


def report(run: Finished, start: Array, y: Array) -> Simulation:
    field, pieces, times, nx = run.field, run.pieces, run.times, len(start)
    scenario = field.scenario
    model, limits = scenario.model, scenario.limits
    flowing = [piece for piece in pieces if isinstance(piece.step.law, Flow)]
    if not flowing:
        raise ModelError("The policy leaves the horizon no length.")
    arguments = (start, y[:nx], y[nx + 1 :], field.variables, scenario.p)
    terminal, constraints = call(model.ends, *arguments)

    def curves(
        what: str, names: tuple[str, ...], chosen: list[Pieces], part: str, lower: Any = -np.inf
    ) -> ByName[Curve]:
        values = np.concatenate([getattr(piece, part) for piece in chosen])
        coefficients = FIT @ (values - values[:, :1])
        coefficients[:, 0] += values[:, 0]
        breaks = np.concatenate([*(piece.breaks[:-1] for piece in chosen), times[-1:]])
        floors = np.broadcast_to(lower, len(names))
        return ByName(
            what, {name: Curve(breaks, coefficients[:, :, i], float(floors[i])) for i, name in enumerate(names)}
        )

    states = curves("state", model.states, pieces, "states", np.where(limits.state_lower == 0, 0.0, -np.inf))
    sizes = call(
        ends_size(model),
        *arguments,
        np.concatenate([field.sizes, field.sizes, np.abs(y[nx + 1 :]), np.abs(field.variables)]),
    )[0][1:]
    excesses = [
        (c.label, abs(value) if c.equality else value, size)
        for c, value, size in zip(model.end_constraints, constraints, sizes)
    ]
    excesses += [
        (f"final({name}) == {goal:g}", abs(x - goal), size)
        for name, x, goal, size in zip(model.states, y, limits.final, field.sizes)
    ]
    for name, value, lower, upper in zip(
        model.variables, field.variables, limits.variable_lower, limits.variable_upper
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
        controls=curves("control", chosen_controls(model), flowing, "controls"),
        outputs=curves("output", model.outputs, flowing, "outputs"),
        variables=ByName("variable", zip(model.variables[: model.declared_variables], field.variables.tolist())),
        units=ByName("name", model.units),
        extinctions=ByName("extinct stock", run.extinctions),
        violations=(*(along := _path_violations(field, flowing)), *_at_instants(run, along), *at_end),
        phases=_phases(flowing),
        impulses=tuple(_impulse(model.states, piece) for piece in pieces if isinstance(piece.step.law, Jump)),
    )


def _impulse(names: tuple[str, ...], piece: Pieces) -> Impulse:
    before, after = (
        polynomials.basis(np.array([-1.0, 1.0]), 2) @ polynomials.fitting(NODES[[0, -1]]) @ piece.states[0, [0, -1]]
    ).tolist()
    return Impulse(float(piece.breaks[0]), piece.payoff, dict(zip(names, before)), dict(zip(names, after)), {}, {})


def _phases(pieces: list[Pieces]) -> tuple[PhaseSpan, ...]:
    """The problem's named phases; within them or without, the regimes of a rule."""
    spans: list[PhaseSpan] = []
    for (step, label), group in groupby(pieces, key=lambda piece: (piece.step, piece.label)):
        run = list(group)
        joined = step.resumed and spans and spans[-1].name == (label or step.name)
        if label or step.name:
            idle = not any(piece.controls[:, :, [bool(label) or f for f in step.flow.fixed]].any() for piece in run)
            spans.append(
                PhaseSpan(
                    label or step.name,
                    spans.pop().start if joined else float(run[0].breaks[0]),
                    float(run[-1].breaks[-1]),
                    idle and (bool(label) or any(step.flow.fixed)),
                )
            )
    return tuple(spans)


def _path_violations(field: Field, pieces: list[Pieces]) -> list[Violation]:
    model, limits = field.scenario.model, field.scenario.limits
    bounds = [f"{name} >= {bound:g}" for name, bound in zip(model.controls, limits.control_lower)]
    bounds += [f"{name} <= {bound:g}" for name, bound in zip(model.controls, limits.control_upper)]
    controls = np.abs(np.concatenate([piece.controls for piece in pieces])).max(axis=(0, 1))
    worst: dict[str, Violation] = {}
    delayed = tuple(f"{name} " for name in model.controls[len(chosen_controls(model)) :])  # their sources are reported
    for flow in dict.fromkeys(piece.step.flow for piece in pieces):
        own = [piece for piece in pieces if piece.step.law is flow]
        labels = [constraint.label for constraint in flow.constraints] + bounds
        sizes = np.concatenate([_constraint_sizes(field, own[-1], controls), controls, controls])
        sizes = np.nan_to_num(sizes)
        for j, (label, k) in enumerate(zip(labels, np.argmax([piece.excess for piece in own], axis=0))):
            amount = float(own[k].excess[j])
            if not (j >= len(flow.constraints) and label.startswith(delayed)) and amount > max(
                _NEGLIGIBLE * sizes[j], worst[label].amount if label in worst else 0.0
            ):
                worst[label] = Violation(label, amount, float(own[k].excess_times[j]))
    return list(worst.values())


def _at_instants(run: Finished, known: list[Violation]) -> Iterator[Violation]:
    for step, point, excess in run.instants:
        scales = np.concatenate([run.field.sizes, np.zeros(len(point.u)), np.abs(point.v)])
        sizes = hamiltonian_terms(step.flow, 1, point._replace(u=np.zeros(len(point.u))), 0.0, scales).path_size[0]
        for c, amount, size in zip(step.flow.constraints, np.where(equalities(step.flow), abs(excess), excess), sizes):
            if not amount <= _NEGLIGIBLE * np.nan_to_num(size) and all(c.label != other.constraint for other in known):
                yield Violation(c.label, float(amount), point.t)


def _constraint_sizes(field: Field, piece: Pieces, controls: Array) -> Array:
    """How much each path constraint changes when the states and controls change by their sizes."""
    v = field.variables[piece.step.variables]
    point = Point(t=piece.breaks[0], x=piece.states[0, 0], u=piece.controls[0, 0], v=v, p=field.scenario.p)
    terms = hamiltonian_terms(piece.step.flow, 1, point, 0.0, np.concatenate([field.sizes, controls, np.abs(v)]))
    return np.nan_to_num(terms.path_size[0])
