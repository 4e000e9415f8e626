"""Checking Lyapunov functions, Dulac functions and invariant regions at many points: evidence, not proof."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.model import checks
from ocp.model.compiled import Point
from ocp.model.problem import Problem
from ocp.model.statement import Relations
from ocp.model.system import Region, System, Values, flow_of, modes, named
from ocp.runtime import arguments, roots
from ocp.runtime.arrays import Array, call_rows, column
from ocp.runtime.calls import public
from ocp.solution.display import Shown
from ocp.solution.summary import listed

Controls = Values | Sequence[Mapping[str, float]]

_POINTS = 20_000
_REACH = 3.0  # times the states' sizes, where they have no bounds and the user gives no range
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Verdict(Shown):
    """`margin` is the worst value of the tested quantity over the size of its terms: from 1 (amply met) to −1.

    `worst` is where that was, with the mode's controls. If the check failed, it is a counter-example.
    """

    claim: str
    passed: bool
    margin: float
    worst: Mapping[str, float]
    mode: str
    points: int

    @property
    def counterexample(self) -> Mapping[str, float] | None:
        return None if self.passed else self.worst

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        where = listed(self.worst, digits=6) + (f" ({self.mode})" if self.mode else "")
        if not self.passed:
            return f"Fails: it is not so that {self.claim}. Counter-example: {where}, with margin {self.margin:.2g}."
        return (
            f"At all {self.points:,} points tried, {self.claim}. The margin is {self.margin:.2g}, least at "
            f"{where}. This is numerical evidence, not proof."
        )


@public
def check_lyapunov(
    problem: Problem,
    function: str | ca.SX,
    controls: Controls = None,
    region: Region = None,
    parameters: Values = None,
    around: Values = None,
    *,
    time_limit: float | None = None,
) -> Verdict:
    """Whether an expression of the states never rises along the flow, in any mode.

    The modes are each of the problem's phases under each of `controls`, which may be a list. `region` gives ranges by
    state. With `around`, the equilibrium, the function must also be least there.
    """
    system = flow_of(problem, parameters, "check_lyapunov")
    V = system.in_states(function, "The Lyapunov function")
    tests, box = _falls(system, V, controls), _box(system, region)
    verdict = _worst(system, "the function does not rise along the flow", tests, box)
    if around is not None and verdict.passed:
        if set(around) != set(system.states):
            raise ModelError(f"`around` needs a value for each state: {', '.join(system.states)}.")
        least = ca.substitute(
            V, system.x, ca.SX(ca.DM([arguments.number(around[name], name) for name in system.states]))
        )
        definite = _worst(
            system, "the function is least at the given point", [("", V - least, _magnitude(V) + ca.fabs(least))], box
        )
        return verdict if definite.passed else definite
    return verdict


@public
def check_dulac(
    problem: Problem,
    function: str | ca.SX,
    controls: Controls = None,
    region: Region = None,
    parameters: Values = None,
    *,
    time_limit: float | None = None,
) -> Verdict:
    """Whether the divergence of the flow times an expression keeps one sign, which rules out cycles in the plane."""
    system = flow_of(problem, parameters, "check_dulac")
    if len(system.states) != 2:
        raise ModelError(f"Dulac's criterion is for two states, and the problem has {len(system.states)}.")
    B, box, verdicts = system.in_states(function, "The Dulac function"), _box(system, region), []
    for mode, rates, _ in _modes(system, controls):
        divergence = ca.trace(ca.jacobian(B * rates, system.x))
        tried = [
            _worst(system, "the divergence keeps one sign", [(mode, sign * divergence, _magnitude(divergence))], box)
            for sign in (-1, 1)
        ]
        if all(verdict.passed for verdict in tried):
            return Verdict("the divergence differs from zero", False, 0.0, tried[0].worst, mode, tried[0].points)
        verdicts.append(max(tried, key=lambda verdict: (verdict.passed, verdict.margin)))
    return min(verdicts, key=lambda verdict: (verdict.passed, verdict.margin))


@public
def check_invariant(
    problem: Problem,
    *relations: Relations,
    controls: Controls = None,
    region: Region = None,
    parameters: Values = None,
    time_limit: float | None = None,
) -> Verdict:
    """Whether no flow leaves the set in which the relations and the states' bounds hold.

    Its boundary is sampled within `region`, which by default reaches far enough to take in a bounded set.
    """
    system = flow_of(problem, parameters, "check_invariant")
    limits, stated = system.scenario.limits, list(checks.relations(relations, problem._kinds))
    if any(relation.equality for relation in stated):
        raise ModelError("A region is given by inequalities.")
    faces = [system.in_states(relation.excess, "A relation") for relation in stated]
    for side, bounds in ((-1, limits.state_lower), (1, limits.state_upper)):
        faces += [side * (system.x[i] - bound) for i, bound in enumerate(bounds) if np.isfinite(bound)]
    g = column(faces)
    geometry = system.function(g, ca.jacobian(g, system.x).T, column(map(_magnitude, faces)))
    low, high = system.box(region, system.sizes(system.controls(None)), 1e3)
    verdicts = []
    for index, face in enumerate(faces):

        def onto_face(x: Array, index: int = index) -> Array:
            scale = np.maximum(np.abs(x), 1e-6 * (high - low)) ** 2
            for _ in range(25):
                value, normals, size = call_rows(geometry, len(x), x, system.controls(None), system.scenario.p)
                if not (np.abs(value[:, index]) > 1e-13 * size[:, index]).any():
                    break
                normal = normals.reshape(len(x), len(faces), -1)[:, index]
                x = x - value[:, index, None] * scale * normal / (scale * normal**2).sum(axis=1, keepdims=True)
                x = np.where(np.abs(x) < 1e-14 * (high - low), 0.0, x)
            inside = (value <= 1e-10 * size).all(axis=1) & (np.abs(value[:, index]) <= 1e-10 * size[:, index])
            return x[inside & ((x >= low) & (x <= high)).all(axis=1)]

        tests = _falls(system, face, controls)
        verdicts.append(
            _worst(system, "the flow points inwards on the region's boundary", tests, (low, high), onto_face)
        )
    if not (sampled := [verdict for verdict in verdicts if verdict.points]):
        raise ModelError("No point of the region's boundary was found. It may be empty; or give `region`.")
    # On an axis that the flow only runs along, the margin is zero and says nothing about the user's own faces.
    worst = min(sampled, key=lambda verdict: (verdict.passed, verdict.margin == 0, verdict.margin))
    return replace(worst, points=sum(verdict.points for verdict in sampled))


def _box(system: System, region: Region) -> tuple[Array, Array]:
    return system.box(region, system.sizes(system.controls(None)), _REACH)


def _modes(system: System, controls: Controls) -> list[tuple[str, ca.SX, ca.SX]]:
    """Each mode's name, its rates, and the sizes of their terms."""
    model, found = system.scenario.model, []
    for given in controls if isinstance(controls, Sequence) else [controls]:
        u = system.controls(given)
        constants = named(system.inputs, u)
        for step in modes(system):
            v = [constants.get(model.variables[i], np.nan) for i in step.variables]
            point = Point(t=0, x=system.x, u=ca.DM(u[: len(model.controls)]), v=ca.DM(v), p=system.p)
            rates = step.flow.apply(point).rates
            name = "; ".join(filter(None, [step.name and f"phase {step.name!r}", listed(constants)]))
            found.append((name, rates, column(_magnitude(rates[i]) for i in range(rates.numel()))))
    return found


def _falls(system: System, value: ca.SX, controls: Controls) -> list[tuple[str, ca.SX, ca.SX]]:
    """Each mode's name, how fast an expression falls along its flow, and the size of that rate's terms."""
    slope = ca.gradient(value, system.x)
    return [
        (mode, -ca.dot(slope, rates), ca.dot(ca.fabs(slope), size)) for mode, rates, size in _modes(system, controls)
    ]


def _magnitude(value: ca.SX, depth: int = 12) -> ca.SX:
    """What an expression would be if nothing in it cancelled. Rounding errors are relative to that."""
    operation = value.op()
    if depth and operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL):
        a, b = (_magnitude(value.dep(i), depth - 1) for i in (0, 1))
        return a * b if operation == ca.OP_MUL else a + b
    if depth and operation in (ca.OP_DIV, ca.OP_NEG):
        return _magnitude(value.dep(0), depth - 1) / (ca.fabs(value.dep(1)) if operation == ca.OP_DIV else 1)
    return ca.fabs(value)


def _worst(
    system: System,
    claim: str,
    tests: list[tuple[str, ca.SX, ca.SX]],
    box: tuple[Array, Array],
    onto: Callable[[Array], Array] | None = None,
) -> Verdict:
    """Each test is a mode, a quantity that should not be negative, and its size. The search samples the box, then
    closes in on the worst points. `onto` moves points onto a surface, if only that is to be tested."""
    (low, high), random, u = box, np.random.default_rng(0), system.controls(None)
    project = onto or np.asarray
    worst, count = Verdict(claim, True, np.inf, {}, "", 0), 0
    for mode, quantity, size in tests:
        function, x = system.function(quantity, size), project(roots.scatter(low, high, _POINTS))
        for spread in 0.5 ** np.arange(1, 22):
            value, scale = call_rows(function, len(x), x, u, system.scenario.p)
            defined = np.isfinite(value[:, 0]) & np.isfinite(scale[:, 0])
            x, margins = x[defined], (value / np.maximum(scale, 1e-300))[defined, 0]
            if not len(x):
                break
            count, order = count + len(x), np.argsort(margins)[:10]
            if margins[order[0]] < worst.margin:
                margin = float(margins[order[0]])
                worst = Verdict(
                    claim,
                    margin >= -_ROUNDING,
                    margin if abs(margin) > _ROUNDING else 0.0,
                    named(system.states, x[order[0]]),
                    mode,
                    0,
                )
            near = np.repeat(x[order], 40, axis=0)
            near += spread * random.normal(size=near.shape) * np.maximum(np.abs(near), spread * 1e-2 * (high - low))
            x = np.vstack([x[order], project(np.clip(near, low, high))])
    if count == 0 and onto is None:
        raise ModelError("The function or the dynamics are undefined throughout the region.")
    return replace(worst, points=count)
