"""Keeping policy iteration in hand where one state's drift turns, and the value is too flat to say just where."""

from __future__ import annotations

import numpy as np

from ocp.runtime.arrays import Array

_CLUSTER = 16  # cells between two turns that are parts of one


def halfway(turned: Array, rising: Array) -> Array:
    """The nodes that take their new controls. A stock's resting level may leap back and forth across the best one,
    where the value is flat. So each stretch on which the drift has turned goes only half of the way."""
    taken, edges = np.ones_like(turned), np.flatnonzero(np.diff(np.pad(turned, 1)))
    for start, stop in zip(edges[::2].tolist(), edges[1::2].tolist()):
        half = (stop - start) // 2
        taken[slice(stop - half, stop) if rising[start] else slice(start, start + half)] = False
    return taken


def single_fronts(rising: Array) -> Array:
    """For each node, the one whose controls it takes, so that a cluster of turns becomes one in its middle. Differences
    of second order make nonsense of a drift that turns at every few nodes."""
    sources, turns = np.arange(len(rising)), np.flatnonzero(np.diff(rising))
    for group in np.split(turns, np.flatnonzero(np.diff(turns) > _CLUSTER) + 1):
        if len(group) > 2:
            first, last = int(group[0]), int(group[-1]) + 1
            own = np.arange(first, last)
            outer = np.where(own <= (first + last) // 2, first, last)
            sources[own] = np.where(rising[own] == rising[outer], own, outer)
    return sources
