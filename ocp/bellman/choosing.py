"""The controls that maximise the Hamiltonian at each node, by searches along lines.

The lines are each control's own, those along a constraint that two controls share, and that of the last round's whole
move. On each, both ends and the nearest peak compete, so a control may enter linearly or not.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.bellman.climbing import MOST_STEPS, climbed
from ocp.bellman.setting import Setting
from ocp.bellman.stencils import Slopes, Stencils
from ocp.model.compiled import Flow, cached, point_function
from ocp.model.hamiltonian import acting_controls
from ocp.model.nonsmooth import nonsmooth_parts
from ocp.runtime.arrays import Array, call_entries, column

VAST = 1e8  # times a control's size: where a range without end is cut
_SHARES, _FACTORS = np.linspace(0, 1, 17)[:, None], np.array([0.03, 0.2, 5, 30])[:, None]  # tried for other peaks
_ROUNDS, _SLACK, _BROKEN, _RESCAN = 2, 1e-9, 1e-6, 16


class Policy(NamedTuple):
    """Each has a row for each control or state. More reward is better."""

    controls: Array
    rewards: Array
    drifts: Array
    diffusions: Array

    def hamiltonian(self, slopes: Slopes) -> Array:
        return self.rewards + slopes.generator(self.drifts, self.diffusions)


class _Functions(NamedTuple):
    terms: ca.Function  # `Point` → the running term, the drifts and the diffusions
    along: ca.Function  # and a direction, H's weights → its slope and bend along that, and its size
    limits: ca.Function  # and a direction → the constraints and then the drifts, and their slopes along it
    rows: list[int]  # those constraints: all but the plain bounds of the states
    degrees: list[int]  # of H in each control: 1, 2, 3 if it is otherwise smooth, and 4 if it has kinks
    joint: int  # and in all of them
    straight: bool  # the limits are linear in the controls
    pairs: list[tuple[int, int, int]]  # a constraint, and two controls in it


@cached
def _functions(flow: Flow) -> _Functions:
    equations = flow.apply(point := flow.symbols())
    count, u = point.x.numel(), point.u
    diffusions = flow.noise(*point) if flow.noise else ca.SX.zeros(count)
    direction, weights = ca.SX.sym("direction", u.numel()), ca.SX.sym("weights", 2 * count + 2)
    terms = ca.vertcat(equations.running, equations.rates, diffusions**2 / 2, diffusions[0] * diffusions[count - 1])
    slope = ca.jtimes(H := ca.dot(weights, terms), u, direction)
    along = {"slope": slope, "bend": ca.jtimes(slope, u, direction), "size": ca.dot(ca.fabs(weights), ca.fabs(terms))}
    rows = [j for j, constraint in enumerate(flow.constraints) if constraint.state is None]
    limits = ca.vertcat(column(equations.path[j] for j in rows), equations.rates)
    kinks = column(
        a for a, _ in nonsmooth_parts(point_function("terms", point, {"terms": ca.vertcat(terms, limits)}), {})
    )

    def degree(value: ca.SX, symbols: ca.SX) -> int:
        if ca.depends_on(kinks, symbols):
            return 4
        return 1 if ca.is_linear(value, symbols) else 2 if ca.is_quadratic(value, symbols) else 3

    def function(results: dict[str, ca.SX], **extra: ca.SX) -> ca.Function:
        return point_function("choice", point, {name: ca.densify(a) for name, a in results.items()}, True, **extra)

    return _Functions(
        function({"running": equations.running, "drifts": equations.rates, "diffusions": diffusions}),
        function(along, direction=direction, weights=weights),
        function({"limits": limits, "slopes": ca.jtimes(limits, u, direction)}, direction=direction),
        rows,
        [degree(H, own) for own in ca.vertsplit(u)] if u.numel() else [],
        degree(H, u) if u.numel() else 1,
        not u.numel() or degree(limits, u) == 1,
        [
            (row, *pair)
            for row in range(len(rows))
            for pair in combinations([j for j in range(u.numel()) if ca.depends_on(limits[row], u[j])], 2)
        ],
    )


class Chooser:
    """For one phase on one grid. At an edge the controls must not lead out of it, as far as they can help that. Where a
    stock has died out for good, those that drain it rest."""

    def __init__(self, setting: Setting, flow: Flow, stencils: Stencils, sizes: Array) -> None:
        scenario, self.bounds = setting.scenario, setting.bounds
        self.scenario, self.flow, self.x, self.functions = scenario, flow, stencils.nodes, _functions(flow)
        limits, self.free = scenario.limits, np.flatnonzero(acting_controls(flow)).tolist()
        lower, upper = limits.control_lower[:, None], limits.control_upper[:, None]
        self.rest = np.clip(0 * sizes, lower, upper)
        self.lower, self.upper = (
            np.where(np.isinf(b), self.rest + np.sign(b) * VAST * sizes, b) for b in (lower, upper)
        )
        # Other peaks are sought only now and then, until H has any.
        self.calls, self.bumpy, self.scanning = 0, False, True
        sides = (stencils.indices == np.array(stencils.shape)[:, None] - 1) * 1.0 - (stencils.indices == 0)
        self.limited = slice(None) if self.functions.rows else np.flatnonzero(sides.any(axis=0))
        self.sides, self.dead = sides[:, self.limited], setting.final[:, None] & (self.x == 0)
        # At an artificial edge they may do so slowly, as a stock that is eaten up for ever must.
        lengths = np.array([setting.length(i, x) * ~np.isin(x, setting.bounds[i]) for i, x in enumerate(self.x)])
        self.leeway = lengths[:, self.limited] * max(scenario.discount, 0.01 / setting.brief)

    @property
    def switches(self) -> bool:
        """Whether a control may be bang-bang."""
        return any(self.functions.degrees[j] in (1, 4) for j in self.free)

    def policy(self, t: float, u: Array) -> Policy:
        """`u` may have an axis of candidates first."""
        running, *moves = call_entries(self.functions.terms, *self._point(t, self.x, u.swapaxes(0, -2)))
        shape = (*u.shape[:-2], u.shape[-1])
        drifts, diffusions = (_stacked(entries, shape).swapaxes(0, -2) for entries in moves)
        if self.dead.any():
            drifts, diffusions = drifts * ~self.dead, diffusions * ~self.dead
        return Policy(u, self.scenario.model.sense * _stacked(running, shape)[0], drifts, diffusions)

    def improve(self, t: float, u: Array, slopes: Slopes) -> Policy:
        self.scanning, self.calls = self.bumpy or not self.calls % _RESCAN, self.calls + 1
        unit, degrees, best = np.eye(len(u))[:, :, None], self.functions.degrees, None
        for _ in range(_ROUNDS if len(self.free) > 1 else 1):
            before = u
            for j in self.free:
                u = (best := self._search(t, u, unit[j], degrees[j], slopes)).controls
            for row, i, j in self.functions.pairs:
                a, b = (self._limits(t, u, unit[k])[1][row] for k in (i, j))
                u = (best := self._search(t, u, unit[i] * b - unit[j] * a, self.functions.joint, slopes)).controls
            if sum(degrees[j] > 1 for j in self.free) > 1:
                u = (best := self._search(t, u, u - before, self.functions.joint, slopes)).controls
        return best or self.policy(t, u)

    def broken(self, t: float, u: Array) -> Iterator[tuple[str, Array]]:
        """Each constraint, and the nodes at which it is broken. A stock may run out, but not pass another bound."""
        excess, change = self._limits(t, u, u)
        found, count = np.zeros((len(excess), self.x.shape[1]), dtype=bool), len(self.functions.rows)
        found[:, self.limited] = excess > _BROKEN * (np.abs(change) + np.median(np.abs(excess), axis=1, keepdims=True))
        yield from zip((self.flow.constraints[j].label for j in self.functions.rows), found)
        for name, x, leaving, own in zip(self.scenario.model.states, self.x, found[count:], self.bounds):
            yield from (
                (f"{name} {sign} {bound:g}", leaving & (x == bound) & (x != 0))
                for sign, bound in zip((">=", "<="), own)
            )

    def _point(self, t: float, x: Array, u: Any) -> tuple[Any, ...]:
        return [np.float64(t)], x, u, [], self.scenario.p

    def _search(self, t: float, u: Array, direction: Array, degree: int, slopes: Slopes) -> Policy:
        low, high = self._interval(t, u, direction)
        here = np.clip(0.0, low, high)
        steps, brackets = np.array([here, low, high] if degree < 3 or self.scanning else [here]), [(here, low, high)]
        if degree > 2 and self.scanning:
            brackets += self._other_peaks(t, u, direction, low, high, slopes)
        for start, below, above in brackets * (degree > 1):
            peaks = self._peaks(t, u + start * direction, direction, below - start, above - start, slopes, degree)
            steps = np.vstack([start + peaks, steps])  # a peak wins a tie, which is only rounding
        tried = self.policy(t, np.clip(u + steps[:, None] * direction, self.lower, self.upper))
        worths = tried.hamiltonian(slopes)
        k = np.where(np.isfinite(worths), worths, -np.inf).argmax(axis=0)
        return Policy(*(part[k, ..., np.arange(len(k))].T for part in tried))

    def _other_peaks(
        self, t: float, u: Array, direction: Array, low: Array, high: Array, slopes: Slopes
    ) -> list[tuple[Array, Array, Array]]:
        """If H ever turns from falling to rising along a line: starts for its two highest peaks, and brackets."""
        reach = (u * direction).sum(axis=0) / np.maximum((direction**2).sum(axis=0), 1e-300)
        steps = np.sort(np.vstack([low + _SHARES * (high - low), np.clip((_FACTORS - 1) * reach, low, high)]), axis=0)
        tried, weights = (
            u + steps[:, None] * direction,
            [float(self.scenario.model.sense), *slopes.first[1], *slopes.second, slopes.mixed],
        )
        slope = (
            call_entries(self.functions.along, *self._point(t, self.x, tried.swapaxes(0, 1)), direction, weights)[0][0]
            + 0 * steps
        )
        self.bumpy |= bool((np.logical_or.accumulate(slope < 0) & (slope > 0)).any())
        if not self.bumpy:
            return []
        worths = np.nan_to_num(self.policy(t, tried).hamiltonian(slopes), nan=-np.inf)
        heights = np.where((slope[:-1] > 0) & (slope[1:] <= 0), np.maximum(worths[:-1], worths[1:]), -np.inf)
        edges = (
            (steps[k, np.arange(len(k))], steps[k + 1, np.arange(len(k))]) for k in np.argsort(heights, axis=0)[-2:]
        )
        return [((below + above) / 2, below, above) for below, above in edges]

    def _limits(self, t: float, u: Array, direction: Array) -> tuple[Array, Array]:
        """On the `limited` nodes: the constraints, and the drifts out of the grid; and their slopes."""
        k, count = self.limited, len(self.functions.rows)
        x, along = self.x[:, k], direction if direction.shape[1] == 1 else direction[:, k]
        found = call_entries(self.functions.limits, *self._point(t, x, u[:, k]), along)
        excess, slopes = (_stacked(entries, x.shape[1:]) for entries in found)
        if self.dead.any():
            idle = call_entries(self.functions.terms, *self._point(t, x, self.rest[:, k]))[1]
            excess[count:] -= self.dead[:, k] * _stacked(idle, x.shape[1:])
        excess[count:] = excess[count:] * self.sides - self.leeway
        slopes[count:] *= self.sides
        return excess, slopes

    def _interval(self, t: float, u: Array, direction: Array) -> tuple[Array, Array]:
        """The steps that keep the bounds, and the limits as nearly as they can be kept."""
        reaches = (self.lower - u) / direction, (self.upper - u) / direction
        moving = direction != 0
        low = np.where(moving, np.minimum(*reaches), -np.inf).max(axis=0)
        high = np.where(moving, np.maximum(*reaches), np.inf).min(axis=0)
        low, high, k = np.where(low > -np.inf, low, 0.0), np.where(high < np.inf, high, 0.0), self.limited
        excess, slopes = self._limits(t, u, direction)
        # Along a constraint its slope is rounding.
        slopes = (
            np.where(np.abs(slopes) * (high - low)[k] > _SLACK * np.abs(self._limits(t, u, u)[1]), slopes, 0.0)
            if self.functions.pairs
            else slopes
        )
        roots = -excess / slopes
        high[k] = np.clip(np.fmin.reduce(np.where(slopes > 0, roots, np.inf), initial=np.inf), low[k], high[k])
        low[k] = np.clip(np.fmax.reduce(np.where(slopes < 0, roots, -np.inf), initial=-np.inf), low[k], high[k])
        for end, other, side in ((low, high, -1), (high, low, 1)) * (not self.functions.straight):
            for _ in range(MOST_STEPS):  # Newton's method, from outside
                excess, slopes = self._limits(t, u + end * direction, direction)
                back = np.fmax.reduce(np.where(side * slopes > 0, side * excess / slopes, 0.0), initial=0.0)
                end[k] -= side * (back := np.minimum(back, side * (end - other)[k]))
                if (back <= _SLACK * np.abs(end[k])).all():
                    break
        return low, high

    def _peaks(
        self, t: float, u: Array, direction: Array, low: Array, high: Array, slopes: Slopes, degree: int
    ) -> Array:
        """The steps to the nearest peak, for each choice of sides in the differences."""
        first = list(slopes.first)
        first += [np.array([a[0], b[1]]) for a, b in (first, first[::-1])] if len(self.x) > 1 else []
        count, nodes = len(first), np.tile(np.arange(len(low)), len(first))
        sense, mixed = np.full(len(low), float(self.scenario.model.sense)), slopes.mixed + np.zeros(len(low))
        weights = np.vstack([sense[nodes], np.hstack(first), slopes.second[:, nodes], mixed[nodes]])
        x, u, direction = self.x[:, nodes], u[:, nodes], np.broadcast_to(direction, u.shape)[:, nodes]

        def along(k: Array, steps: Array) -> list[Any]:
            point = self._point(t, x.take(k, 1), u.take(k, 1) + steps * (own := direction.take(k, 1)))
            return [entry for (entry,) in call_entries(self.functions.along, *point, own, weights.take(k, 1))]

        return climbed(along, low[nodes], high[nodes], degree).reshape(count, -1)


def _stacked(entries: list[Any], shape: tuple[int, ...]) -> Array:
    rows = np.empty((len(entries), *shape))
    for row, entry in zip(rows, entries):
        row[...] = entry
    return rows
