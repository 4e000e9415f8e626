"""Branches of equilibria by pseudo-arclength continuation, and the bifurcations on them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ocp.analysis.equilibria import find, typical_pace
from ocp.errors import ModelError, unknown_name
from ocp.model.periods import counted_parameters
from ocp.model.problem import Problem
from ocp.model.system import Region, System, Values, named, system_of
from ocp.runtime.arguments import finite_range
from ocp.runtime.arrays import Array, call
from ocp.runtime.calls import public
from ocp.solution.display import Shown
from ocp.solution.summary import columns, figure, listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST_STEP, _MOST_STEPS = 0.01, 3000  # in coordinates in which the states and the range are about 1
_SEEDS = (0.013, 0.21, 0.47, 0.73, 0.987)  # places in the range from which branches are traced


@dataclass(frozen=True)
class Bifurcation:
    kind: str  # "saddle-node", "transcritical", "pitchfork" or "Hopf"; in discrete time also "period-doubling"
    value: float
    states: Mapping[str, float]
    frequency: float = 0.0  # of a Hopf point, in radians per unit of time


@dataclass(frozen=True, eq=False)
class Branch:
    values: Array
    states: Mapping[str, Array]
    stable: Array


@dataclass(frozen=True, eq=False, repr=False)
class Diagram(Shown):
    name: str
    points: tuple[Bifurcation, ...]
    branches: tuple[Branch, ...]
    units: Mapping[str, str]
    search: str

    def __repr__(self) -> str:
        rows = [(point.kind, f"{self.name} = {figure(point.value)}", listed(point.states)) for point in self.points]
        return "\n".join([f"Bifurcations in {self.name}", *(columns(rows) or ["  none found"]), f"  {self.search}"])

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the branches and their points. Returns the figure, and writes it if given a path."""
        from ocp.plotting.analysis import plot_diagram

        return plot_diagram(self, path)


@public
def bifurcations(
    problem: Problem,
    name: str,
    between: tuple[float, float] | None = None,
    controls: Values = None,
    parameters: Values = None,
    region: Region = None,
    *,
    time_limit: float | None = None,
) -> Diagram:
    """How the equilibria change with one control or parameter.

    `between` is its range. By default a control runs from its lower bound to beyond its upper one, and a parameter
    from a twentieth of its value to three times it.
    """
    system = system_of(problem, parameters)
    u = system.controls(controls)
    if name not in (known := (*system.inputs, *system.scenario.model.parameters)):
        raise ModelError(unknown_name("control or parameter", name, known))
    position = known.index(name)
    if system.statement.discrete and position >= len(u) and counted_parameters(system.scenario)[position - len(u)]:
        raise ModelError(f"{name!r} is a whole number of periods. Call analysis.equilibria for each of its values.")
    low, high = default_range(system, position, u) if between is None else finite_range(between, name)
    tracer = _Tracer(system, np.append(u, system.scenario.p), position, low, high, region)
    tracer.trace_all()
    points = sorted(tracer.points, key=lambda point: (point.value, *point.states.values()))
    search = (
        f"Traced for {name} from {figure(low, 6)} to {figure(high, 6)}, from the equilibria at {len(_SEEDS)} "
        "values; an isolated branch could be missed."
    )
    return Diagram(name, tuple(points), tuple(map(tracer.branch, tracer.curves)), system.scenario.model.units, search)


def default_range(system: System, position: int, u: Array) -> tuple[float, float]:
    if position >= len(u):
        value = system.scenario.p[position - len(u)]
        if not 0 < abs(value) < np.inf:
            raise ModelError(f"The parameter is {value:g}, which suggests no range. Give `between`.")
        return (value / 20, 3 * value) if value > 0 else (3 * value, value / 20)
    sizes = system.sizes(u)
    size = system.control_sizes(sizes)[position]
    low = system.lower[position] if np.isfinite(system.lower[position]) else -size
    high, box = low + 1.25 * size, system.box(None, sizes, 100.0)
    # Go on until the stocks have collapsed, if the control can do that.
    for factor in (1, 2, 4, 8, 16):
        tried = np.where(np.arange(len(u)) == position, low + factor * (high - low), u)
        if not find(system, tried, system.scenario.p, sizes, *box, starts=60).any():
            return low, float(tried[position])
    return low, high


@dataclass(eq=False)
class _Tracer:
    """Works on y = (states / sizes, share of the range)."""

    system: System
    constants: Array  # the controls, then the parameters
    position: int
    low: float
    high: float
    region: Region
    curves: list[Array] = field(default_factory=list)
    points: list[Bifurcation] = field(default_factory=list)

    def __post_init__(self) -> None:
        system = self.system
        varied = ca.vertcat(system.u, system.p)[self.position]
        self.function = system.function(system.rates, ca.jacobian(system.rates, ca.vertcat(system.x, varied)).T)
        rough = system.sizes(self.split(0.0)[0])
        box = system.box(self.region, rough, 100.0)
        self.seeds = [
            (x, share)
            for share in _SEEDS
            for x in find(system, *self.split(share), rough, *box, self.region, starts=150)[:20]
        ]
        reached = np.abs([x for x, _ in self.seeds] or [rough]).max(axis=0)
        self.sizes = np.where(reached > 0, np.minimum(reached, 30 * rough), rough)
        self.pace = typical_pace(system, *self.split(0.5), self.sizes)
        lower, upper = system.box(self.region, self.sizes, 30.0)
        self.lower, self.upper = np.append(lower / self.sizes, 0.0), np.append(upper / self.sizes, 1.0)

    def split(self, share: float) -> tuple[Array, Array]:
        constants = self.constants.copy()
        constants[self.position] = self.low + share * (self.high - self.low)
        return constants[: len(self.system.inputs)], constants[len(self.system.inputs) :]

    def linearize(self, y: Array) -> tuple[Array, Array]:
        rates, jacobian = call(self.function, y[:-1] * self.sizes, *self.split(y[-1]))
        unit = self.sizes * self.pace
        return rates / unit, jacobian.reshape(len(rates), -1) * np.append(self.sizes, self.high - self.low) / unit[
            :, None
        ]

    def correct(self, y: Array, direction: Array) -> Array | None:
        """The nearest equilibrium in the plane through y that is normal to a direction."""
        for _ in range(12):
            rates, jacobian = self.linearize(y)
            if not np.isfinite(jacobian).all() or not np.isfinite(rates).all():
                return None
            step = np.linalg.lstsq(np.vstack([jacobian, direction]), np.append(-rates, 0.0), rcond=1e-11)[0]
            y = y + step
            if np.abs(step).max() < 1e-11 and np.abs(rates).max() < 1e-9:
                return np.where(np.abs(y) < 1e-13, 0.0, y)
        return y if np.abs(self.linearize(y)[0]).max() < 1e-14 else None

    def tangent(self, y: Array, like: Array) -> Array:
        direction = np.linalg.svd(self.linearize(y)[1])[2][-1]
        return direction if direction @ like >= 0 else -direction

    def trace_all(self) -> None:
        for x, share in self.seeds:
            y = np.append(x / self.sizes, share)
            if np.isfinite(self.linearize(y)[1]).all() and all(
                _distance(y, curve) > 2e-3 * (np.abs(y).max() + 0.1) for curve in self.curves
            ):
                direction = self.tangent(y, np.eye(len(y))[-1])
                ahead = self.follow(y, direction)
                closed = len(ahead) > 3 and np.array_equal(ahead[-1], y)
                self.curves.append(np.array([*([] if closed else self.follow(y, -direction)[::-1]), y, *ahead]))

    def follow(self, start: Array, direction: Array) -> list[Array]:
        y, length = start, _LONGEST_STEP
        path: list[Array] = []
        while len(path) < _MOST_STEPS and length > 1e-8:
            ahead = self.correct(y + length * direction, direction)
            turned = direction if ahead is None else self.tangent(ahead, direction)
            if ahead is None or turned @ direction < 0.995 or np.linalg.norm(ahead - y) > 1.2 * length:
                length /= 2
                continue
            leaving = ((ahead < self.lower - 1e-10) | (ahead > self.upper + 1e-10)).any()
            self.inspect(y, ahead)
            if leaving:
                bound, change = np.clip(ahead, self.lower, self.upper), ahead - y
                return [
                    *path,
                    y + change * np.min(np.where(bound != ahead, (bound - y) / np.where(change != 0, change, 1), 1.0)),
                ]
            path.append(ahead)
            if len(path) > 10 and _distance(start, np.array([y, ahead])) < 0.05 * length:
                return [*path, start]
            y, direction, length = ahead, turned, min(1.5 * length, _LONGEST_STEP * max(1.0, np.abs(ahead[:-1]).max()))
        return path

    def tests(self, y: Array, chord: Array) -> Array:
        """Signs that change at a branch point, at a fold, and where two eigenvalues pass a sum of zero."""
        jacobian = self.linearize(y)[1]
        values = np.linalg.eigvals(jacobian[:, :-1])
        sums = np.add.outer(values, values)[np.triu_indices(len(values), 1)]
        pairs = np.prod(np.sign(sums[np.abs(sums.imag) <= 1e-12 * np.abs(values).max()].real))
        if self.system.statement.delayed or self.system.statement.discrete:  # count the growing oscillations instead
            values = self.exponents(y)
            pairs = 1 + int(((values.real > 0) & (values.imag > 0)).sum())
        return np.array(
            [np.linalg.slogdet(np.vstack([jacobian, chord]))[0], np.linalg.slogdet(jacobian[:, :-1])[0], pairs]
        )

    def exponents(self, y: Array) -> Array:
        jacobian = np.nan_to_num(self.linearize(y)[1][:, :-1]) * self.pace * self.sizes[:, None] / self.sizes
        return self.system.exponents(self.system.spectrum(jacobian, y[:-1] * self.sizes, *self.split(y[-1])))

    def inspect(self, a: Array, b: Array) -> None:
        chord = (b - a) / np.linalg.norm(b - a)
        before = self.tests(a, chord)
        changed = (before != (after := self.tests(b, chord))) & (np.abs(before * after) > 0)
        for test in np.flatnonzero(changed & [True, not changed[0], True]).tolist():
            left, right = a, b
            while np.linalg.norm(right - left) > 1e-13:
                # Beside a crossing branch the corrector is ill-posed, and by then the chord is as good as the curve.
                middle = self.correct((left + right) / 2, chord) if np.linalg.norm(right - left) > 1e-6 else None
                middle = (left + right) / 2 if middle is None else middle
                left, right = (middle, right) if self.tests(middle, chord)[test] == before[test] else (left, middle)
            self.note(left, test, turns=self.tangent(a, chord)[-1] * self.tangent(b, chord)[-1] < 0)

    def note(self, y: Array, test: int, turns: bool) -> None:
        values = self.exponents(y)
        critical = values[np.abs(values.real).argmin()]
        if test == 2 and not abs(critical.imag) > 1e-7 * self.pace > abs(critical.real):
            return  # two real eigenvalues of opposite sign: nothing happens there
        if ((y < self.lower - 1e-7) | (y > self.upper + 1e-7)).any():
            return
        kind = ("pitchfork" if turns else "transcritical", "saddle-node", "Hopf")[test]
        if test == 2 and self.system.statement.discrete and abs(critical.imag) > np.pi - 1e-9:
            kind = "period-doubling"
        x, value = (
            np.where(np.abs(y[:-1]) < 1e-8, 0.0, y[:-1]) * self.sizes,
            float(self.low + y[-1] * (self.high - self.low)),
        )
        point = Bifurcation(kind, value, named(self.system.states, x), float(abs(critical.imag)) * (test == 2))
        for i, other in enumerate(self.points):
            if abs(other.value - value) < 1e-5 * (self.high - self.low) and np.allclose(
                np.array(list(other.states.values())) / self.sizes, y[:-1], atol=1e-3
            ):
                self.points[i] = replace(other, kind="pitchfork") if turns and test == 0 else other
                return
        self.points.append(point)

    def branch(self, curve: Array) -> Branch:
        stable = [self.exponents(y).real.max() < 0 for y in curve]
        states = dict(zip(self.system.states, (curve[:, :-1] * self.sizes).T))
        return Branch(self.low + curve[:, -1] * (self.high - self.low), states, np.array(stable))


def _distance(point: Array, curve: Array) -> float:
    if len(curve) < 2:
        return float(np.linalg.norm(point - curve[0]))
    starts, spans = curve[:-1], np.diff(curve, axis=0)
    shares = np.clip(((point - starts) * spans).sum(axis=1) / np.maximum((spans**2).sum(axis=1), 1e-300), 0, 1)
    return float(np.linalg.norm(starts + shares[:, None] * spans - point, axis=1).min())
