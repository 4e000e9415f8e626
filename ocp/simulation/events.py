"""Looking along one step of the integrator for what its own points passed over."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from ocp.runtime.arrays import Array

Signals = Callable[[Array], Array]  # times → [time, signal]

_LEAST_CELLS = 8  # the interpolant has degree 7
_BESIDE = 1e-3  # of a cell: a sample this near each end makes an extremum in an end cell show as one
_ZOOMS = 9  # each narrows an extremum's bracket fourfold, and its value's error sixteenfold


def sample_times(start: float, end: float, spacing: float) -> Array:
    """The ends, a time beside each, and even ones between that are at most `spacing` apart."""
    cells = max(_LEAST_CELLS, int(np.ceil((end - start) / spacing)))
    places = np.concatenate([[0, _BESIDE], np.arange(1, cells), [cells - _BESIDE, cells]]) / cells
    return start * (1 - places) + end * places


def dips(signals: Signals, t: Array, values: Array) -> Array:
    """The times between samples at which a signal comes nearest to zero, where it might pass zero and come back."""
    size, widths = np.abs(values), np.diff(t)[:, None]
    slopes = np.diff(size, axis=0) / widths
    turning = (slopes[:-1] < 0) & (slopes[1:] >= 0) & (values[:-2] * values[2:] > 0)
    # A parabola or a V through the three samples falls by less than half of this.
    reach = 2 * (slopes[1:] - slopes[:-1]) * (widths[1:] + widths[:-1])
    k, j = np.nonzero(turning & (size[1:-1] < reach))
    left, right, side, each = t[k], t[k + 2], np.sign(values[k, j]), np.arange(len(k))
    for _ in range(_ZOOMS if len(k) else 0):
        grid = np.linspace(left, right, 9, axis=1)
        least = (side[:, None] * signals(grid.ravel()).reshape(*grid.shape, -1)[each, :, j]).argmin(axis=1).clip(1, 7)
        left, right = grid[each, least - 1], grid[each, least + 1]
    return (left + right) / 2


def first_crossing(guards: Signals, t: Array) -> tuple[float, int] | None:
    """When a guard first falls through zero within the span of some sample times, and which."""
    values = guards(t)
    if len(lowest := dips(guards, t, values)):
        values = guards(t := np.union1d(t, lowest))
    falls = (values[:-1] >= 0) & (values[1:] <= 0) & (values[:-1] > values[1:])
    if not falls.any():
        return None
    k = int(falls.any(axis=1).argmax())

    def root(j: int) -> float:
        def value(time: float) -> float:  # at the ends, what was sampled: a second evaluation could round otherwise
            return (
                values[k, j]
                if time == t[k]
                else values[k + 1, j]
                if time == t[k + 1]
                else guards(np.array([time]))[0, j]
            )

        return brentq(value, t[k], t[k + 1], xtol=1e-300, rtol=1e-15, maxiter=200, disp=False)

    return min((root(j), j) for j in np.flatnonzero(falls[k]).tolist())
