"""Brownian motions that are the same whatever the steps at which they are read.

They are drawn on long cells and then halved again and again, each depth from a stream of its own (Lévy's construction).
So runs with one seed meet the same noise, even if one of them needs shorter steps.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ocp.runtime.arrays import Array

_UNROUND = 0.8731  # so that no step keeps time with a season
_CELLS = 8  # in a run, at least


def cell_length(span: float) -> float:
    return _UNROUND * 2.0 ** math.floor(math.log2(span / _CELLS))


class Wiener:
    """Independent motions, of some `shape`, that are read at rising times from zero on. `depths` say how often each
    cell is halved, and never rise."""

    def __init__(self, seed: int, shape: tuple[int, int], cell: float, depths: list[int]) -> None:
        self.shape, self.cell, self.depths = shape, cell, depths
        self.random, *self._streams = (np.random.Generator(np.random.SFC64([seed, i])) for i in range(depths[0] + 2))
        self._pieces = (piece for k, depth in enumerate(depths) for piece in self._cell(k, depth))
        self._time, self._end = 0.0, 0.0
        self._ahead: Array | float = 0.0  # the change from the time of the last reading to the end of its piece

    def until(self, time: float) -> Array:
        """The change since the last reading."""
        close, change = 1e-9 * self.cell, np.zeros(self.shape)
        while self._end < time - close:
            change += self._ahead
            self._time, (self._end, self._ahead) = self._end, next(self._pieces)
        if self._end < time + close:
            change += self._ahead
            self._time, self._ahead = self._end, 0.0
            return change
        share = max(time - self._time, 0.0) / (self._end - self._time)  # a Brownian bridge
        part = share * self._ahead + math.sqrt(share * (self._end - time)) * self.random.standard_normal(self.shape)
        self._time, self._ahead = time, self._ahead - part
        return change + part

    def _cell(self, k: int, depth: int) -> Iterator[tuple[float, Array]]:
        """Each piece's end and change."""
        whole = math.sqrt(self.cell) * self._streams[0].standard_normal(self.shape)
        for i, change in enumerate(self._halved(whole, 1, depth), 1):
            yield self.cell * (k + i / 2**depth), change

    def _halved(self, change: Array, depth: int, deepest: int) -> Iterator[Array]:
        if depth > deepest:
            yield change
            return
        first = change / 2 + math.sqrt(self.cell / 2 ** (depth + 1)) * self._streams[depth].standard_normal(self.shape)
        yield from self._halved(first, depth + 1, deepest)
        yield from self._halved(change - first, depth + 1, deepest)
