"""Differences on the product of uneven axes, and the linear systems that a policy makes of them.

They are central where the noise outweighs the drift over a gap, and else upwind. That is a Markov chain, on which
policy iteration always converges, but upwinding is only of first order. A second difference on the upwind side makes up
for it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.linalg import LinearOperator, gmres, splu

from ocp.runtime.arrays import Array
from ocp.runtime.calls import checkpoint, current

Solver = Callable[[Array], Array]
Scheme = Literal["monotone", "implicit", "deferred"]

_CLOSE = 0.7  # of the length over which a value may change by its own size: two gaps over which it is like a parabola
_ITERATIONS, _RESIDUAL = 25, 3e-3  # of GMRES. It finds a correction, which the next iteration checks.
_NODE_SECONDS = 1e-5  # about what a factorisation in two states takes
_OVERSHOOT, _KINK = 0.3, 2.0  # of a slope; and of the bend on the other side
_SMOOTHINGS = 6
_SIDES = np.array([-1.0, 1.0])[:, None, None]


class Slopes(NamedTuple):
    """Differences of the values."""

    first: Array  # [below or above, state, node]: corrected
    second: Array  # [state, node]
    mixed: Array | float  # in both states, times their noises' correlation
    bends: Array  # like `first`: the second differences of the correction
    gaps: Array  # likewise
    share: float  # of the noise, that may go into central differences

    def generator(self, drifts: Array, diffusions: Array) -> Array:
        """The expected change of the values. The arguments may have an axis of candidates first."""
        rising, variances = drifts > 0, diffusions**2
        terms = drifts * np.where(rising, self.first[1], self.first[0])
        if not variances.any():
            return terms.sum(axis=-2)
        # As much of the correction as the noise allows is of the values themselves, which makes a central difference.
        central = np.minimum(self.share * variances, np.abs(drifts) * np.where(rising, self.gaps[1], self.gaps[0]))
        terms += ((variances - central) * self.second + central * np.where(rising, self.bends[1], self.bends[0])) / 2
        return terms.sum(axis=-2) + (diffusions.prod(axis=-2) * self.mixed if np.ndim(self.mixed) else 0.0)


class Stencils:
    """Nodes are numbered with the last axis running fastest. Nothing leaves the grid, and its edges have no noise.

    The `scheme` says what becomes of the second difference on the upwind side:
    monotone:  it is left out, and so are central differences and the noises' correlation.
    implicit:  it is part of the systems. It never reaches across a kink of the value, as between two basins.
    deferred:  it is taken from earlier values. A bang-bang control that switches anew in each time step needs that.

    `share` is the part of the noise that central differences may use up. If it halves with the gaps, then all grids mix
    the two kinds alike, and their errors can be extrapolated.
    """

    def __init__(
        self, axes: list[Array], lengths: list[Array], correlation: float, scheme: Scheme, share: float
    ) -> None:
        self.axes, self.shape, self.scheme, monotone = axes, tuple(map(len, axes)), scheme, scheme == "monotone"
        self.indices = np.indices(self.shape).reshape(len(axes), -1)
        self.nodes = x = np.array([own[k] for own, k in zip(axes, self.indices)])
        distances = np.array([own[k] for own, k in zip(lengths, self.indices)])
        strides, numbers = np.array((self.shape[-1], 1)[-len(axes) :]), np.arange(x.shape[1])
        inside = np.array([self.indices > 0, self.indices < np.array(self.shape)[:, None] - 1])
        self.neighbours = numbers + (_SIDES * strides[:, None] * inside).astype(int)  # [below or above, state, node]
        self._beside = self.neighbours + len(numbers) * np.arange(len(axes))[:, None]  # in a row for each state
        self.gaps = np.abs(x.take(self._beside) - x)
        self._sided = np.where(inside, _SIDES / self.gaps, 0.0)
        self._across = np.where(inside.all(axis=0), 2 / self.gaps.sum(axis=0), 0.0)
        self._close = (self.gaps.sum(axis=0) < _CLOSE * np.abs(distances)) & (not monotone)
        self.correlation, self.others = 0.0 if monotone else correlation, self.neighbours.reshape(-1, len(numbers))
        if scheme == "implicit":
            beyond = np.array([own.take(k) for own, k in zip(self.neighbours, self._beside)])
            self.others = np.vstack([self.others, beyond.reshape(-1, len(numbers))])
            # How the neighbour's second difference answers a gain towards it, and one towards the node beyond it.
            self._far = np.array([(np.abs(own) * self._across).take(k) for own, k in zip(self._sided, self._beside)])
            self._near = -self._far - self._across.take(self._beside) * np.abs(self._sided)
        self.share = 0.0 if monotone else share
        self._fronts = np.zeros_like(self._close)
        self._factors: Solver | None = None
        self._smooth = self._usable = self._close & self._close.take(self._beside)
        if self.correlation:  # the product of two central differences
            below, above = self._sided * self.gaps[::-1] * self._across / 2 * self._close
            one, other = np.stack([below, -below - above, above], axis=1)
            self._corners = correlation * np.delete((one[:, None] * other).reshape(9, -1), 4, axis=0)
            offsets = np.array([strides[0] * i + j for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j])
            self.others = np.vstack([self.others, np.clip(numbers + offsets[:, None], 0, numbers[-1])])

    def slopes(self, values: Array, bends: Array | None = None, anew: bool = True) -> Slopes:
        """`bends` are deferred ones. Unless `anew`, nodes found beside a kink stay so, or policies might cycle."""
        first = (values[self.neighbours] - values) * self._sided
        second = (first[1] - first[0]) * self._across
        if self.scheme == "implicit":
            beside = second.take(self._beside)
            # At a smooth peak the slope is small too, but the value bends alike on both sides.
            sizes = np.abs(beside)
            rough = (sizes * self.gaps > 2 * _OVERSHOOT * np.abs(first)) & (sizes > _KINK * sizes[::-1])
            self._smooth = (self._usable if anew else self._smooth) & ~rough
            bends = beside * self._smooth
            if self._fronts.any():
                bends = np.where(self._fronts & self._close, self._smoothed(second), bends)
        elif bends is None:  # van Leer's mean of two, which follows the smaller beside a kink
            beside = second.take(self._beside)
            alike = (second * beside > 0) & self._usable
            bends = np.divide(2 * second * beside, second + beside, out=np.zeros_like(first), where=alike)
        mixed = (self._corners * (values[self.others[-8:]] - values)).sum(axis=0) if self.correlation else 0.0
        return Slopes(first - _SIDES * self.gaps / 2 * bends, second, mixed, bends, self.gaps, self.share)

    def _smoothed(self, second: Array) -> Array:
        for _ in range(_SMOOTHINGS):
            second = (second + second.take(self._beside).mean(axis=0)) / 2
        return second

    def mark_fronts(self, drifts: Array, diffusions: Array) -> None:
        """Where a bang-bang control's drifts meet, as on a singular arc, and too little noise blurs that. A path that
        goes to and fro there earns any error of the corrections each time, which makes that error grow. So those nodes
        take the last values' second differences, smoothed, and keep them out of the systems."""
        bare = np.maximum(_SIDES * drifts, 0) * self.gaps > self.share * diffusions**2
        meeting = (bare & np.array([own.take(k) for own, k in zip(bare[::-1], self._beside)])).any(axis=0)
        self._fronts |= meeting | meeting.take(self._beside).any(axis=0)
        self._usable, self._smooth = self._usable & ~self._fronts, self._smooth & ~self._fronts

    def rates(self, drifts: Array, diffusions: Array, chain: bool = False) -> Array:
        """[neighbour, node]: of moving to each of the `others`; or to the nearest, in the Markov `chain` alone."""
        speeds = np.maximum(_SIDES * drifts, 0)
        upwinding = (speeds * self.gaps).sum(axis=0)
        central = np.minimum(self.share * diffusions**2, upwinding)
        rates = (speeds + (diffusions**2 - central) * self._across / 2) * np.abs(self._sided)
        if self.scheme == "implicit" and not chain:
            weights = (central - upwinding) / 2 * ((speeds > 0) & self._smooth)
            rates = np.array([rates + weights * self._near, weights * self._far])
        rates = rates.reshape(-1, drifts.shape[1])
        return np.vstack([rates, self._corners * diffusions.prod(axis=0)]) if self.correlation and not chain else rates

    def solver(self, drifts: Array, diffusions: Array, discount: float, sizes: Array) -> Solver:
        """From earnings to the values V with discount · V = earnings + the expected change of V. `sizes` are those of
        the values."""
        checkpoint()
        rates = self.rates(drifts, diffusions)
        if len(self.axes) == 1 or self.scheme == "monotone":
            return self.factorised(rates, discount)
        matrix = self._matrix(rates, discount + rates.sum(axis=0))

        def iterated(near: Solver, right: Array) -> tuple[Array, int]:
            operator = LinearOperator(matrix.shape, lambda v: near(matrix @ (v * sizes)) / sizes, dtype=float)
            found, failed = gmres(operator, near(right) / sizes, rtol=_RESIDUAL, restart=_ITERATIONS, maxiter=1)
            return found * sizes, failed

        def solve(right: Array) -> Array:
            """The factors of an earlier Markov chain are far cheaper than this system's own, and mostly near enough."""
            checkpoint()
            if self._factors is not None and not (attempt := iterated(self._factors, right))[1]:
                return attempt[0]
            self._factors = self.factorised(self.rates(drifts, diffusions, chain=True), discount)
            return iterated(self._factors, right)[0]

        return solve

    def factorised(self, rates: Array, discount: float, transposed: bool = False) -> Solver:
        diagonal = discount + rates.sum(axis=0)
        scaled, count = rates / diagonal, len(diagonal)
        if len(self.axes) == 1:
            reach = len(scaled) // 2
            bands = np.zeros((3 * reach + 1, count), order="F")
            bands[2 * reach] = 1.0
            for k in range(1, reach + 1):
                bands[2 * reach + k, :-k], bands[2 * reach - k, k:] = -scaled[2 * k - 2, k:], -scaled[2 * k - 1, :-k]
            factors, pivots, _ = dgbtrf(bands, reach, reach, overwrite_ab=True)

            def solve(right: Array) -> Array:
                return dgbtrs(factors, reach, reach, right, pivots, trans=transposed)[0]
        else:
            current().afford(_NODE_SECONDS * count)
            matrix = self._matrix(np.nan_to_num(scaled), np.ones(count)).T
            solve = partial(
                splu(matrix, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=4, options={"SymmetricMode": True}).solve,
                trans="N" if transposed else "T",
            )
        return (lambda right: solve(right) / diagonal) if transposed else lambda right: solve(right / diagonal)

    def _matrix(self, rates: Array, diagonal: Array) -> sparse.csr_array:
        count = len(diagonal)
        entries, columns = np.vstack([-rates, diagonal]), np.vstack([self.others[: len(rates)], np.arange(count)])
        matrix = sparse.csr_array(
            (entries.T.ravel(), columns.T.ravel(), np.arange(count + 1) * len(entries)), (count, count)
        )
        matrix.eliminate_zeros()
        return matrix
