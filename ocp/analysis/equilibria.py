"""Equilibria under constant controls, with their stability and the species' persistence."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ocp.model.problem import Problem
from ocp.model.system import Region, System, Values, named, system_of
from ocp.runtime import roots
from ocp.runtime.arrays import Array, call, call_rows
from ocp.runtime.calls import public
from ocp.solution.display import Shown
from ocp.solution.summary import abridged, columns, listed

_STARTS, _MOST = 300, 50
_STEP = 1e-2  # relative, along what may be a continuum
_REACH = 100.0  # times the states' sizes, where they have no bounds
ZERO = 1e-7  # a real part this small beside the system's fastest rate counts as zero


@dataclass(frozen=True)
class Equilibrium:
    states: Mapping[str, float]
    eigenvalues: tuple[complex, ...]  # the leading roots under delays; stable within the unit circle in discrete time
    kind: str  # "node", "focus", "saddle" or "non-hyperbolic"
    stable: bool | None  # None where the linearisation cannot tell
    invasion_rates: Mapping[str, float]  # of each stock that is absent: its growth per head when rare

    def describe(self) -> str:
        return (
            self.kind
            if self.kind in ("saddle", "non-hyperbolic")
            else f"{'stable' if self.stable else 'unstable'} {self.kind}"
        )


@dataclass(frozen=True, repr=False)
class Equilibria(Sequence[Equilibrium], Shown):
    """A list of equilibria. `persistent` says whether every one that lacks a stock can be invaded by a missing stock.

    With one or two stocks that means that all persist; with more it does not rule out cycles on the boundary.
    """

    controls: Mapping[str, float]
    points: tuple[Equilibrium, ...]
    persistent: bool | None  # None if none lacks a stock
    search: str
    continua: tuple[Mapping[str, tuple[float, float]], ...] = ()  # for each, the ranges of the states that were met

    def __getitem__(self, index: Any) -> Any:
        return self.points[index]

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self.points)

    def __repr__(self) -> str:
        rows = [
            (
                listed(point.states),
                point.describe(),
                "eigenvalues " + ", ".join(map(_complex, point.eigenvalues[:6])),
                listed(point.invasion_rates, "invasion rate of ", 4),
            )
            for point in self.points
        ]
        lines = [*abridged(columns(rows), 24), *(f"  {_described(ranges)}" for ranges in self.continua)]
        title = "Equilibria" + (f" at {listed(self.controls)}" if self.controls else "")
        few = all(len(point.states) <= 2 for point in self.points)
        so = ": the stocks persist" if few else ". Stocks may still die out by cycling between those"
        verdict = {
            True: [f"  A missing stock can invade every equilibrium that lacks one{so}."],
            False: ["  There is an equilibrium with a state at zero from which a small amount of it does not grow."],
            None: [],
        }
        return "\n".join([title, *(lines or ["  none found"]), *verdict[self.persistent], f"  {self.search}"])


def _described(continuum: Mapping[str, tuple[float, float]]) -> str:
    fixed = {name: low for name, (low, high) in continuum.items() if low == high}
    moving = ", ".join(name for name in list(continuum)[:12] if name not in fixed)
    return f"A continuum of equilibria{f' with {listed(fixed)}' * bool(fixed)}, along which {moving} can vary."


def _complex(value: complex) -> str:
    return f"{value.real:.4g}" + (f"{value.imag:+.4g}i" if value.imag else "")


@public
def equilibria(
    problem: Problem,
    controls: Values = None,
    parameters: Values = None,
    region: Region = None,
    *,
    time_limit: float | None = None,
) -> Equilibria:
    """The equilibria within the states' bounds and on them. `region` gives ranges, by state, in which to look
    instead."""
    system = system_of(problem, parameters)
    u = system.controls(controls)
    sizes = system.sizes(u)
    lower, upper = system.box(region, sizes, _REACH)
    found = find(system, u, system.scenario.p, sizes, lower, upper, region)
    pace = typical_pace(system, u, system.scenario.p, sizes)
    joined = _on_continua(system, found, u, sizes)
    points, others = (
        tuple(classify(system, x, u, system.scenario.p, sizes, pace) for x in own[:: 1 + len(own) // _MOST])
        for own in (found[~joined], found[joined])
    )
    lacking = [point.invasion_rates for point in points + others if point.invasion_rates]
    ranges = ", ".join(f"{name} in [{a:.3g}, {b:.3g}]" for name, a, b in list(zip(system.states, lower, upper))[:6])
    search = f"Found by Newton's method from {_STARTS} seeded starts with {ranges}; there may be others."
    search += f" These are {len(points)} of {(~joined).sum()}." * bool(len(points) < (~joined).sum())
    return Equilibria(
        named(system.inputs, u),
        points,
        all(max(rates.values()) > ZERO * pace for rates in lacking) if lacking else None,
        search,
        tuple(_continua(system, found[joined], sizes)),
    )


def _on_continua(system: System, found: Array, u: Array, sizes: Array) -> Array:
    """For each equilibrium, whether Newton's method stays away from it after a step along its Jacobian's null space."""
    equations, joined = partial(_equations, system, u, system.scenario.p), np.zeros(len(found), dtype=bool)
    for k, jacobian in enumerate(np.nan_to_num(equations(found)[1], posinf=1e150, neginf=-1e150) if len(found) else ()):
        local = np.maximum(np.abs(found[k]), 1e-2 * sizes)
        scaled = jacobian * local
        _, values, directions = np.linalg.svd(scaled / (np.abs(scaled).max(axis=1, keepdims=True) + 1e-300))
        if values[-1] < 1e-8:
            step = _STEP * directions[-1]
            others = roots.newton(equations, found[k] + local * np.array([step, -step]), sizes)
            joined[k] = (np.abs(np.abs((others - found[k]) / local @ directions[-1]) - _STEP) < _STEP / 4).any()
    return joined


def _continua(system: System, points: Array, sizes: Array) -> Iterator[dict[str, tuple[float, float]]]:
    """One for each set of absent stocks. The few points at an edge of one belong to it."""
    patterns, counts = np.unique(points == 0, axis=0, return_counts=True)
    for pattern in patterns[counts > min(counts.max(initial=0) - 1, 2)]:
        own = points[((points == 0) == pattern).all(axis=1)]
        low, high = own.min(axis=0), own.max(axis=0)
        yield dict(zip(system.states, zip(low.tolist(), np.where(high - low > 1e-7 * sizes, high, low).tolist())))


def _equations(system: System, u: Array, p: Array, x: Array) -> tuple[Array, Array]:
    rates, jacobian = call_rows(system.field, len(x), x, u, p)
    return rates, jacobian.reshape(len(x), x.shape[1], x.shape[1])


def find(
    system: System,
    u: Array,
    p: Array,
    sizes: Array,
    lower: Array,
    upper: Array,
    region: Region = None,
    starts: int = _STARTS,
) -> Array:
    """The equilibria, one a row. The search starts in a box but keeps all within the bounds and the user's region."""
    equations = partial(_equations, system, u, p)
    points = roots.unique(roots.newton(equations, roots.scatter(lower, upper, starts), sizes), sizes)
    limits, chosen = system.scenario.limits, np.array([name in (region or {}) for name in system.states])
    low, high = np.where(chosen, lower, limits.state_lower), np.where(chosen, upper, limits.state_upper)
    inside = ((points >= low - 1e-9 * sizes) & (points <= high + 1e-9 * sizes)).all(axis=1)
    return roots.unique(np.clip(points[inside], low, high), sizes)


def typical_pace(system: System, u: Array, p: Array, sizes: Array) -> float:
    """A typical rate of change, in units of 1/time."""
    jacobians = call_rows(system.field, 3, np.outer([0.1, 0.4, 0.9], sizes), u, p)[1].reshape(3, len(sizes), -1)
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0.0, neginf=0.0))).max()) or 1.0


def classify(system: System, x: Array, u: Array, p: Array, sizes: Array, pace: float) -> Equilibrium:
    jacobian = call(system.field, x, u, p)[1].reshape(len(x), -1)
    if not np.isfinite(jacobian).all():  # √x at zero: look from just inside
        jacobian = np.nan_to_num(call(system.field, x + 1e-12 * sizes, u, p)[1]).reshape(len(x), -1)
    values = system.exponents(spectrum := system.spectrum(jacobian, x, u, p))
    growing, neutral = values.real > ZERO * pace, np.abs(values.real) <= ZERO * pace
    # Under delays nearly all roots are stable, and the leading one decides how the path leaves or returns.
    leading = bool(system.scenario.model.delays)
    mixed = growing.any() and not growing.all() and not leading
    turning = (spectrum[:1] if leading else spectrum).imag.any()
    kind = "non-hyperbolic" if neutral.any() else "saddle" if mixed else "focus" if turning else "node"
    # A stock is absent, rather than merely zero, if no other state feeds it.
    absent = (
        (x == 0)
        & ~(jacobian - np.diag(jacobian.diagonal())).any(axis=1)
        & ((system.scenario.limits.state_lower == 0) | (system.scenario.limits.initial > 0))
    )
    invasion = {system.states[i]: system.invasion_rate(jacobian, x, u, p, i) for i in np.flatnonzero(absent).tolist()}
    return Equilibrium(
        named(system.states, x),
        tuple(spectrum.tolist()),
        kind,
        False if growing.any() else None if neutral.any() else True,
        invasion,
    )
