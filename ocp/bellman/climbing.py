"""The nearest peaks of many functions of one variable at once, by Newton's method within brackets."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ocp.runtime.arrays import Array

MOST_STEPS = 80
_GAIN = 1e-13  # relative, at which a climb ends
_HASTE = 4.0  # on each step that Newton's method makes longer than the last, as it does far from the peak of a power


def climbed(along: Callable[[Array, Array], list[Any]], low: Array, high: Array, degree: int) -> Array:
    """From zero. `along` gives the slopes, bends and sizes of some of the functions, each at a place.

    `degree` is 2 for parabolas, 3 for other smooth functions, and 4 for those with kinks."""
    found, active = np.zeros(len(low)), np.arange(len(low))
    tried: Array = np.zeros((2, len(low)), dtype=bool)
    steps, last, haste = found.copy(), found.copy(), found + 1
    for _ in range(MOST_STEPS):
        slope, bend, size = along(active, steps)
        # Where a function has no value, the peak lies towards the middle.
        slope = np.where(np.isnan(slope), np.sign(low + high - 2 * steps) * np.inf, slope)
        low, high = np.where(slope > 0, steps, low), np.where(slope < 0, steps, high)
        tried = tried | [slope > 0, slope < 0]
        move = np.where(np.isfinite(slope) & (bend < 0), -slope / bend, np.sign(slope) * np.inf)
        inside = (steps + move > low) & (steps + move < high)
        # Beyond the bracket, its end is tried first; then most of the way there, as a pole may be near.
        end, known = np.where(slope > 0, high, low), np.where(slope > 0, tried[1], tried[0])
        haste = np.where((move / last > 1) & (last != 0), haste * _HASTE, 1.0)
        haste = np.where(np.abs(haste * move) < np.abs(end - steps), haste, 1.0)
        ahead = np.where(known, steps + np.where(bend < 0, 0.8, 0.5) * (end - steps), end)
        found[active] = ahead = np.where(slope == 0, steps, np.where(inside, steps + haste * move, ahead))
        # Newton's step on a smooth function leaves about the square of its gain.
        enough = np.where(inside & (degree < 4) & (haste == 1), np.sqrt(_GAIN), _GAIN) * size
        going = (ahead != steps) & ~(np.isfinite(size) & (np.abs(slope * (ahead - steps)) <= enough))
        if degree == 2 or not going.any():
            break
        active, tried = active[going], tried[:, going]
        low, high, steps, last, haste = (part[going] for part in (low, high, ahead, move, haste))
    return found
