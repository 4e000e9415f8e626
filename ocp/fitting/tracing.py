"""The path through the data, with its exact derivatives in the estimated parameters.

Arrays whose last axis is a "jet" hold a value and then its derivatives. Steps are RK4's, or periods in discrete time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.fitting.design import Design
from ocp.model.compiled import Limits, Point
from ocp.model.corners import find_corners, inner_times
from ocp.model.delays import echoes
from ocp.model.scenario import Scenario, with_values
from ocp.runtime.arrays import Array, accumulate, call, call_rows, ragged

MOST_STEPS = 60_000
_STAGES = np.array([0.0, 0.5, 1.0])
_NUDGE = 1e-4  # relative, of a parameter that moves a corner or a lag
_MOST_HALVINGS = 5  # of the step, for trial values that make the equations quicker
_ECHOES, _MOST_ECHOES = 3, 2000


class Trace(NamedTuple):
    times: Array  # of the steps' ends, and the start
    states: Array  # [time, state, jet]
    fitted: Array  # [row, series, jet]: as each series is observed


class _Grid(NamedTuple):
    edges: Array
    rows: Array  # the first step of each of the design's times
    inputs: Array  # [step, its stages' times, its width and the applied values]; the last step has no width


@dataclass(frozen=True, eq=False)
class Equations:
    """Compiled once for all step lengths."""

    design: Design
    estimated: Array  # indices of the parameters

    def _with_jets(self, name: str, inputs: list[ca.SX], p: ca.SX, values: ca.SX) -> ca.Function:
        jets = ca.horzcat(values, ca.jacobian(values, p[self.estimated.tolist()]))
        return ca.Function(name, [*inputs, p], [ca.densify(jets.T)])

    @cached_property
    def initial(self) -> ca.Function:
        (p,) = (limits := self.design.scenario.model.limits).sx_in()
        return self._with_jets("initial", [], p, Limits(*limits.call([p])).initial)

    @cached_property
    def histories(self) -> ca.Function:
        delays = self.design.scenario.model.delays
        assert delays is not None
        t, p = delays.histories.sx_in()
        return self._with_jets("histories", [t], p, delays.histories(t, p))

    @cached_property
    def step(self) -> ca.Function:
        """(x, `_Grid.inputs`, the delayed values at the stages, p) → the next x; the series' quantities at the start
        and their integrals; and under delays the coefficients of x over the step. All but the inputs are jets."""
        design, width = self.design, 1 + len(self.estimated)
        function, free = design.equations, design.applied.shape[1]
        slots = function.nnz_in("u") - free
        x, z = ca.SX.sym("x", width, function.nnz_in("x")), ca.SX.sym("z", width, 3 * slots)
        inputs, p = ca.SX.sym("inputs", 4 + free), ca.SX.sym("p", function.nnz_in("p"))
        start, past, h = x[0, :].T, z[0, :].T, inputs[3]

        def slopes(stage: int, at: ca.SX) -> list[ca.SX]:
            u = ca.vertcat(inputs[4:], past[stage * slots : (stage + 1) * slots, :])
            return function.call([*Point(inputs[stage], at, u, ca.SX.zeros(function.nnz_in("v")), p)])

        k1, q1 = slopes(0, start)
        if design.scenario.model.discrete:
            results = [start + h * k1, ca.vertcat(q1, h * q1)]
        else:
            k2, q2 = slopes(1, start + h / 2 * k1)
            k3, q3 = slopes(1, start + h / 2 * k2)
            k4, q4 = slopes(2, start + h * k3)
            results = [start + h / 6 * (k1 + 2 * (k2 + k3) + k4), ca.vertcat(q1, h / 6 * (q1 + 2 * (q2 + q3) + q4))]
            dense = ca.vertcat(start, h * k1, h * (k2 + k3 - 1.5 * k1 - k4 / 2), h * 2 / 3 * (k1 - k2 - k3 + k4))
            results += [dense] * bool(slots)
        sources = ca.vertcat(start, past, p[self.estimated.tolist()])
        seeds = ca.vertcat(x[1:, :].T, z[1:, :].T, ca.SX.eye(width - 1))
        jets = [ca.vec(ca.densify(ca.horzcat(own, ca.jtimes(own, sources, seeds)).T)) for own in results]
        return ca.Function("step", [ca.vec(x), inputs, ca.vec(z), p], jets, {"cse": True})

    @cached_property
    def _slopes(self) -> ca.Function:
        """p → the slope of each state's rate in that state, at the start."""
        design, p = self.design, ca.SX.sym("p", len(self.design.scenario.p))
        point, x = Point(*design.equations.sx_in()), self.initial(p)[0, :].T
        slopes = ca.Function("slopes", [*point], [ca.diag(ca.jacobian(design.equations(*point)[0], point.x))])
        u = np.resize(np.append(design.applied[0], design.scenario.limits.initial), point.u.numel())
        return ca.Function("slopes", [p], [slopes(design.times[0], x, u, ca.DM.zeros(point.v.numel()), p)])

    def halvings(self, length: float, p: Array) -> int:
        """Of a step, until RK4 is stable. Otherwise its own false equilibria might fit the data best."""
        if self.design.scenario.model.discrete:
            return 0
        slopes = np.abs(call(self._slopes, p)[0])
        return math.ceil(math.log2(max(length * slopes[np.isfinite(slopes)].max(initial=0.0), 1)))

    @cached_property
    def moving(self) -> Array:
        """Among the estimated parameters, those that move a lag or a corner. The steps follow those, and a path's
        derivatives in them come from differences."""
        scenario, times = self.design.scenario, self.design.times
        moves = np.abs(find_corners(scenario, times[0], times[-1], False).gradients).sum(axis=0) > 0
        if scenario.model.delays is not None:
            moves[scenario.model.delays.lags.jac_sparsity(0, 0).get_col()] = True
        return np.flatnonzero(moves[self.estimated])


@dataclass(frozen=True, eq=False)
class Tracer:
    equations: Equations
    length: float  # of a step, at most
    _grids: dict[int, _Grid | None] = field(default_factory=dict, init=False)

    def at_limit(self, p: Array) -> bool:
        """Whether equations that are much quicker than at these values would not be traced."""
        return self.equations.halvings(self.length, p) >= _MOST_HALVINGS

    def __call__(self, p: Array) -> Trace | None:
        """None if a stock crashes, or the equations have no value."""
        halvings = self.equations.halvings(self.length, p)
        if halvings > _MOST_HALVINGS or (found := self._traced(p, halvings)) is None:
            return None
        for k in self.equations.moving.tolist():
            change, index = np.zeros(len(p)), self.equations.estimated[k]
            change[index] = _NUDGE * (abs(p[index]) or 1.0)
            low, high = self._traced(p - change, halvings), self._traced(p + change, halvings)
            if low is None or high is None:
                return None
            found.fitted[..., 1 + k] = (high.fitted - low.fitted)[..., 0] / (2 * change[index])
            for i in range(found.states.shape[1]):
                below, above = (np.interp(found.times, own.times, own.states[:, i, 0]) for own in (low, high))
                found.states[:, i, 1 + k] = (above - below) / (2 * change[index])
        return found

    def _grid(self, scenario: Scenario, halvings: int) -> _Grid | None:
        design, lags = self.equations.design, scenario.lags
        times, longest = (
            design.times,
            1.0 if scenario.model.discrete else min(self.length / 2**halvings, *lags, math.inf),
        )
        if not np.ptp(times) < MOST_STEPS * longest:
            return None
        cuts = np.union1d(times, find_corners(scenario, times[0], times[-1], False).times)
        cuts = np.union1d(cuts, echoes(cuts, lags, times[0], times[-1], _ECHOES, _MOST_ECHOES) if len(lags) else [])
        counts = np.ceil(np.diff(cuts) / longest * (1 - 1e-9)).astype(int)
        cell, position = ragged(counts)
        edges = np.append(cuts[cell] + np.diff(cuts)[cell] * position / counts[cell], times[-1])
        ends, held = np.append(edges[1:], edges[-1]), design.applied[np.searchsorted(times, edges, "right") - 1]
        stages = inner_times(edges[:, None], ends[:, None], _STAGES)
        return _Grid(edges, np.searchsorted(edges, times), np.column_stack([stages, ends - edges, held]))

    def _traced(self, p: Array, halvings: int) -> Trace | None:
        equations, design = self.equations, self.equations.design
        scenario = with_values(design.scenario.model, p) if len(equations.moving) else design.scenario
        if len(equations.moving) or halvings not in self._grids:
            self._grids[halvings] = self._grid(scenario, halvings)
        if (grid := self._grids[halvings]) is None:
            return None
        count, width, (first,) = len(grid.edges), 1 + len(equations.estimated), call(equations.initial, p)
        if len(scenario.lags):
            later, seen = self._by_steps(grid, scenario.lags, first, p)
        else:
            later, seen = accumulate(
                equations.step, count, first, grid.inputs, np.zeros((count, 0)), np.tile(p, (count, 1))
            )
        states = np.append(first, later[: -len(first)]).reshape(count, -1, width)
        stocks = states[:, design.stocks, 0]
        if not np.isfinite(states).all() or (stocks < -1e-9 * stocks.max(axis=0)).any():
            return None
        now, integrals = seen.reshape(count, 2, -1, width).swapaxes(0, 1)
        fitted = now[grid.rows]
        for k, series in enumerate(design.series):
            if series.timing != "start":
                totals = np.add.reduceat(integrals[:-1, k], grid.rows[:-1])
                totals = totals / np.diff(design.times)[:, None] if series.timing == "mean" else totals
                fitted[:, k] = np.vstack([totals, np.full(width, np.nan)])
        return Trace(grid.edges, states, fitted)

    def _by_steps(self, grid: _Grid, lags: Array, first: Array, p: Array) -> tuple[Array, Array]:
        """The method of steps: each stretch is no longer than the shortest lag, so its past is known."""
        equations, edges, widths = self.equations, grid.edges, grid.inputs[:, 3]
        delays = equations.design.scenario.model.delays
        assert delays is not None
        count, width, free = len(edges), 1 + len(equations.estimated), grid.inputs.shape[1] - 4
        nx, sources = len(first) // width, delays.sources
        past = np.zeros((count, 4, nx + free, width))  # coefficients of the states and the controls over each step
        past[:, 0, nx:, 0] = grid.inputs[:, 4:]
        # [step, stage, delay]. At a break, a stage looks back to the side on which its own step lies.
        t = (edges[:, None] + widths[:, None] * _STAGES)[..., None] - lags
        k = (
            np.searchsorted(edges, t + (1e-7 * np.maximum(widths, 1e-2 * lags.min())[:, None] * [1, 0, -1])[..., None])
            - 1
        )
        powers = np.where(k < 0, 0.0, (t - edges[k]) / widths[k])[..., None] ** np.arange(4) * (k >= 0)[..., None]
        given, before = np.zeros((*t.shape, width)), np.nonzero(k < 0)
        histories = call_rows(equations.histories, len(before[0]), t[before], p)[0].reshape(-1, len(lags), width)
        given[before] = histories[np.arange(len(histories)), before[2]]
        k, parts, a, needs = k.clip(0), [], 0, np.maximum.accumulate(k.max(axis=(1, 2)))
        while a < count:
            b = max(int(np.searchsorted(needs, a)), a + 1)
            z = given[a:b] + np.einsum("ijkl,ijklm->ijkm", powers[a:b], past[k[a:b], :, sources])
            later, seen, dense = accumulate(equations.step, b - a, first, grid.inputs[a:b], z, np.tile(p, (b - a, 1)))
            past[a:b, :, :nx], first, a = dense.reshape(b - a, 4, nx, width), later[-len(first) :], b
            parts.append((later, seen))
        later, seen = map(np.concatenate, zip(*parts))
        return later, seen
