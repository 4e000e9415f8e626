"""Piecewise polynomials as arrays of Legendre coefficients, indexed [interval, degree, quantity].

Each interval is mapped to the local coordinate s in [−1, 1].
"""

from __future__ import annotations

from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import legendre

from ocp.runtime.arrays import Array


def basis(s: Array, size: int) -> Array:
    """The first `size` Legendre polynomials at the points s, along a new last axis."""
    s = np.asarray(s, dtype=float)
    return _remembered_basis(s.tobytes(), s.shape, size) if s.size <= 512 else legendre.legvander(s, size - 1)


@lru_cache(maxsize=128)
def _remembered_basis(points: bytes, shape: tuple[int, ...], size: int) -> Array:
    """The same few sets of points come again and again."""
    values = np.ascontiguousarray(legendre.legvander(np.frombuffer(points).reshape(shape), size - 1))
    values.flags.writeable = False
    return values


def at_nodes(coefficients: Array, s: Array) -> Array:
    """Values at the same local points in every interval, indexed [interval, point, quantity]."""
    return basis(s, coefficients.shape[1]) @ coefficients


def at_points(coefficients: Array, interval: Array, s: Array) -> Array:
    """Values at points given by their intervals and local coordinates, indexed [point, quantity]."""
    return np.einsum("pd,pdq->pq", basis(s, coefficients.shape[1]), coefficients[interval])


def at_starts(coefficients: Array) -> Array:
    return coefficients[:, ::2].sum(axis=1) - coefficients[:, 1::2].sum(axis=1)


def at_ends(coefficients: Array) -> Array:
    return coefficients.sum(axis=1)


def derivative(coefficients: Array) -> Array:
    """The derivative in the local coordinate."""
    return _differentiation(coefficients.shape[1]) @ coefficients


@cache
def _differentiation(size: int) -> Array:
    return legendre.legder(np.eye(size))


def fitting(nodes: Array) -> Array:
    """The matrix that takes values at local nodes to the coefficients of their interpolant."""
    return np.linalg.inv(basis(nodes, len(nodes)))


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes on [−1, 1], with weights that sum to 1."""
    nodes, weights = legendre.leggauss(count)
    return nodes, weights / 2


def locate(breaks: Array, t: Array, side: str = "right") -> tuple[Array, Array]:
    """The interval and local coordinate of each time.

    An interval of no length holds a jump. It is met only at the very start (from the left) and the very end (from
    the right). An interval that never ends holds constants.
    """
    found = np.searchsorted(breaks, t, side="right" if side == "right" else "left")
    interval = np.clip(found - 1, 0, len(breaks) - 2)
    start, end = breaks[interval], breaks[interval + 1]
    regular = (end > start) & np.isfinite(end)
    s = np.full(len(t), 1.0 if side == "right" else -1.0)
    s[regular] = 2 * (t - start)[regular] / (end[regular] - start[regular]) - 1
    return interval, np.clip(s, -1, 1)


def series_at(series: Array, at: float) -> float:
    """One Legendre series at one point, for which plain numbers are many times quicker than arrays."""
    total, earlier, present = 0.0, 0.0, 1.0
    for n, coefficient in enumerate(series.tolist()):
        total, earlier, present = (
            total + coefficient * present,
            present,
            ((2 * n + 1) * at * present - n * earlier) / (n + 1),
        )
    return total


def lines(values: Array) -> Array:
    """The coefficients of straight lines through these values [break, quantity]."""
    return np.stack([values[1:] + values[:-1], values[1:] - values[:-1]], axis=1) / 2


def held(values: Array) -> Array:
    """The coefficients of lines that hold these values [interval, quantity]."""
    return np.stack([values, np.zeros_like(values)], axis=1)
