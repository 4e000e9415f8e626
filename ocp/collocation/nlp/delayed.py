"""The delayed values, as a linear map from the unknowns.

On each interval, a delayed value is the polynomial nearest to the shifted curve in the mean square. Unlike values at
points, that gives every part of the curve its due weight on any mesh, so the costates keep their order.
"""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy import sparse

from ocp.collocation.mesh import Mesh
from ocp.collocation.nlp import radau
from ocp.collocation.nlp.kernels import Kernel, ends_kernel
from ocp.collocation.nlp.program import Triplets
from ocp.collocation.nlp.scaling import DISCOUNT_SCALING_UNTIL
from ocp.collocation.nlp.unknowns import Unknowns
from ocp.model.compiled import Flow, Model, cached
from ocp.model.delays import BEFORE, given, is_given
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array
from ocp.solution import polynomials
from ocp.solution.earlier import Overlaps, overlaps, shifted
from ocp.solution.trajectory import Scales

SPRING, _LEAST_INTERVALS = 30.0, 30
_NEGLIGIBLE, _SLIVER, _PIECE_POINTS = 1e-14, 1e-4, 9
_HISTORY_POINTS = 8  # at least, on each piece


class Delayed:
    """Legendre coefficients, a row for each interval and degree: `matrix` · w.

    It is exact for the mesh's own breaks, and of first order in the knots that move away from them.
    """

    def __init__(self, scenario: Scenario, unknowns: Unknowns, delay: int, start: Array) -> None:
        assert scenario.model.delays is not None
        self.scenario, self.unknowns, self.delay, self.mesh = scenario, unknowns, delay, unknowns.mesh
        self.size, self.lag, self.entries = int(self.mesh.degree.max()), scenario.lags[delay], Triplets()
        self.source, self.start = int(scenario.model.delays.sources[delay]), start
        self.steps = np.append(self.mesh.step, BEFORE)
        self.known = is_given(scenario.model, delay, self.steps)
        self.columns, self.fits = self._curve()
        self.series = np.einsum("kdn,kn->kd", self.fits, start[self.columns])
        pieces = overlaps(self.mesh.breaks, self.lag, max(self.size + 1, _HISTORY_POINTS))
        self.moves, shape = Triplets(), (len(self.mesh) * self.size, unknowns.size)
        self._project(pieces)
        self._move_jumps()
        self.still = sparse.csr_array(self.entries.matrix(*shape))
        self.matrix = self.still + sparse.csr_array(self.moves.matrix(*shape))

    def at(self, k: Array, s: Array, still: bool = False) -> sparse.coo_array:
        """The values at local coordinates of intervals, as a matrix on w; if `still`, for knots that stay."""
        values = polynomials.basis(s, self.size) * (np.arange(self.size) < self.mesh.degree[k, None])
        cells = np.repeat(np.arange(len(k)), self.size), self._rows(k).ravel()
        found = sparse.csr_array((values.ravel(), cells), (len(k), self.matrix.shape[0]))
        return sparse.coo_array(found @ (self.still if still else self.matrix))

    def exactly(self, t: Array) -> sparse.coo_array:
        """The shifted curve itself at these times, for knots that stay."""
        breaks, entries = self.mesh.breaks, Triplets()
        k, s = polynomials.locate(breaks, t - self.lag)
        k[t - self.lag < breaks[0]] = -1
        known, points = self.known[k], np.arange(len(t))
        weights = np.einsum("pd,pdn->pn", polynomials.basis(s, self.size + 1), self.fits[k])
        entries.add(points[~known, None], self.columns[k[~known]], weights[~known])
        values = given(self.scenario, self.delay, self.steps[k[known]], t[known] - self.lag)[0]
        entries.add(points[known], self.unknowns.one, values)
        return sparse.coo_array(entries.matrix(len(t), self.unknowns.size))

    def _rows(self, k: Array) -> Array:
        return k[:, None] * self.size + np.arange(self.size)

    def _curve(self) -> tuple[Array, Array]:
        """For each interval, the source's unknowns, and the matrix from them to its Legendre coefficients."""
        unknowns, degree, size = self.unknowns, self.mesh.degree, self.size + 1
        if (j := self.source - unknowns.states.shape[1]) >= 0:
            columns = unknowns.first_value[:, j, None] + np.minimum(np.arange(size), unknowns.counts[:, j, None] - 1)
            return columns, unknowns.control_fits(size)[:, j]
        nodes = np.minimum(unknowns.first_node[:-1, None] + np.arange(size), unknowns.first_node[1:, None])
        return unknowns.states[nodes, self.source], radau.tables().fit_nodes[:, :size, :size][degree]

    def _add(self, k: Array, columns: Array, values: Array, moves: bool = False) -> None:
        """`values` are [piece, degree, column]."""
        (self.moves if moves else self.entries).add(
            self._rows(k)[:, :, None],
            columns[:, None],
            values * (np.arange(self.size) < self.mesh.degree[k, None])[..., None],
        )

    def _project(self, pieces: Overlaps) -> None:
        moments, known = pieces.moments(self.size), self.known[pieces.source]
        basis, k = polynomials.basis(pieces.r, self.size + 1), pieces.source
        weights = (moments @ basis @ self.fits[k])[~known]
        self._add(pieces.target[~known], self.columns[k[~known]], np.where(np.abs(weights) > _NEGLIGIBLE, weights, 0.0))

        rates = (
            polynomials.derivative(self.series[:, :, None])[:, :, 0]
            * 2
            / np.where(self.mesh.divisible, self.mesh.widths, np.inf)[:, None]
        )
        slopes = np.einsum("pgd,pd->pg", basis[:, :, :-1], rates[k])
        steps = np.repeat(self.steps[k[known]], pieces.t.shape[1])
        values, in_time, _ = given(self.scenario, self.delay, steps, pieces.t[known].ravel())
        slopes[known] = in_time.reshape(-1, pieces.t.shape[1])
        constant = moments[known] @ values.reshape(-1, pieces.t.shape[1], 1)
        self._add(pieces.target[known], np.full((known.sum(), 1), self.unknowns.one), constant)
        self._move(pieces.target, pieces.s, pieces.target, moments * slopes[:, None])
        self._move(pieces.target, pieces.r, k.clip(0), -moments * (slopes * ~known[:, None])[:, None])

    def _move(self, target: Array, s: Array, k: Array, effects: Array) -> None:
        """`effects` [piece, degree, point] are those of moving the points s of the intervals k by a unit of time."""
        unknowns = self.unknowns
        effects = np.nan_to_num(effects) * np.isfinite(self.mesh.widths[target])[:, None, None]
        for b, share in ((k, (1 - s) / 2), (k + 1, (1 + s) / 2)):
            weights = (effects @ share[:, :, None]) * unknowns.break_shares[b, None]
            self._add(target, unknowns.break_knots[b], weights, moves=True)
            undone = -weights @ self.start[unknowns.break_knots[b], None]
            self._add(target, np.full((len(b), 1), unknowns.one), undone, moves=True)

    def _move_jumps(self) -> None:
        """A jump of the source moves with its break. Where it falls on a break again, each side gets half."""
        mesh = self.mesh
        after = np.flatnonzero(mesh.divisible)
        before, t = np.append(-1, after[:-1]), mesh.breaks[after]
        sides = []
        for k, side in ((before, 1), (after, -1)):
            values, known = self.series[k] @ side ** np.arange(self.size + 1), self.known[k]
            values[known] = given(self.scenario, self.delay, self.steps[k[known]], t[known] - side * 1e-12 * mesh.span)[
                0
            ]
            sides.append(values)
        for seen in (before.clip(0), after):
            target, s = shifted(mesh.breaks, seen, t, self.lag)
            kept = np.flatnonzero((target < len(mesh)) & (np.abs(sides[1] - sides[0]) > 1e-9 * np.abs(sides).max()))
            target, s = target[kept], s[kept, None]
            effects = polynomials.basis(s, self.size).swapaxes(1, 2) * (2 * np.arange(self.size) + 1)[:, None]
            effects = (
                effects * ((sides[1] - sides[0])[kept] / np.maximum(2 * mesh.widths[target], 1e-300))[:, None, None]
            )
            self._move(target, s, target, effects)
            self._move(target, -np.ones_like(s), after[kept], -effects)


@cached
def hides_curvature(flow: Flow) -> bool:
    """Whether a control that enters linearly may owe its steadiness to a term that is nonlinear in delayed values."""
    point, slots = flow.symbols(), [slot for slot, _ in flow.delayed or ()]
    equations, own = flow.apply(point), [j for j in range(point.u.numel()) if j not in slots and not flow.fixed[j]]
    terms = ca.vertcat(equations.rates, equations.running)
    return any(ca.is_linear(terms, point.u[j]) for j in own) and not ca.is_linear(terms, point.u[slots])


def piece_quadrature(scenario: Scenario, mesh: Mesh, intervals: Array) -> tuple[Array, Array, Array, Array]:
    """For those of these intervals within which a delayed value passes a break: Gauss points between such times, as
    intervals, local coordinates and times; and each one's weights [point, collocation point] in the defects."""
    edges, size = mesh.breaks[np.isfinite(mesh.breaks)], int(mesh.degree.max())
    cuts = np.union1d(edges, np.minimum(edges[:, None] + scenario.lags, edges[-1]))
    k = np.searchsorted(edges, cuts[:-1], "right") - 1
    shares = np.diff(cuts) / mesh.widths[k]
    chosen = np.isin(k, intervals) & (shares > _SLIVER) & (shares < 1 - _SLIVER)
    nodes, weights = polynomials.gauss(min(size + 1, _PIECE_POINTS))
    t = (cuts[:-1][chosen, None] + np.diff(cuts)[chosen, None] * (nodes + 1) / 2).ravel()
    k, weights = np.repeat(k[chosen], len(nodes)), np.outer(shares[chosen], weights).ravel()
    s = 2 * (t - edges[k]) / mesh.widths[k] - 1
    fits = radau.tables().fit_points[:, :size, :size][mesh.degree[k]]
    return k, s, t, weights[:, None] * np.einsum("pd,pdi->pi", polynomials.basis(s, size), fits)


def tail_quadrature(scenario: Scenario, breaks: Array, points: int) -> tuple[Array, Array]:
    """Times in an endless tail for as long as it remembers what came before, and their discounted weights. The last
    stands for a tail that remembers nothing, and takes as much weight from its own point."""
    start, longest, (nodes, weights) = breaks[-2], scenario.lags.max(), polynomials.gauss(points)
    cuts = np.unique(np.clip((breaks[:-1, None] + scenario.lags).ravel(), start, start + longest))
    t = (cuts[:-1, None] + np.diff(cuts)[:, None] * (nodes + 1) / 2).ravel()
    shares = np.outer(np.diff(cuts), weights).ravel() * scenario.discount * np.exp(-scenario.discount * (t - start))
    return np.append(t, start + 2 * longest), np.append(shares, -shares.sum())


def stiffness(scenario: Scenario, mesh: Mesh, scales: Scales, times: Array) -> Array:
    """The stiffness of springs on knots at these times. It outweighs the curvature that a first-order map misses."""
    weights = np.exp(-np.minimum(scenario.discount * (times - mesh.breaks[0]), DISCOUNT_SCALING_UNTIL))
    return SPRING * scales.objective * weights * max(len(mesh), _LEAST_INTERVALS) / mesh.span**2


@cached
def spring_kernel(model: Model) -> Kernel:
    move = ca.SX.sym("move")
    return Kernel(move, ends_kernel(model).p, move**2 / 2)
