"""A table over time and the states, as a function."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ocp.runtime.arrays import Array
from ocp.solution.curve import Cycle

LINEAR, CUBIC = 2, 4  # nodes on each axis


def lagrange_weights(nodes: Array, at: Array, order: int) -> tuple[Array, Array]:
    """[term, point]: the rows and weights of the polynomial through the nearest nodes. It does not reach across a node
    that is there twice, which stands for a jump; at one, it takes the side after it."""
    breaks = np.concatenate([[0], np.flatnonzero(np.diff(nodes) == 0) + 1, [len(nodes)]])
    cell = np.maximum(np.searchsorted(nodes, at, "right") - 1, 0)
    piece = np.searchsorted(breaks, cell, "right")
    low, high = breaks[piece - 1], breaks[piece]
    rows = np.maximum(np.minimum(cell + 1 - order // 2, high - order), low) + np.arange(order)[:, None]
    used, rows = rows < high, np.minimum(rows, high - 1)
    x, weights = nodes[rows], used * 1.0
    for i, j in product(range(order), repeat=2):
        if i != j:
            weights[i] *= np.divide(at - x[j], x[i] - x[j], out=np.ones(len(at)), where=used[i] & used[j])
    return rows, weights


def along_axis(table: Array, axis: int, nodes: Array, at: Array, order: int = CUBIC) -> Array:
    """The table at other nodes of one axis."""
    rows, weights = lagrange_weights(nodes, at, order)
    shape = (-1, *[1] * (table.ndim - axis - 1))
    return np.sum([table.take(k, axis) * w.reshape(shape) for k, w in zip(rows, weights)], axis=0)


def by_state(states: Sequence[str], given: Sequence[Any], named: Mapping[str, Any]) -> list[Any]:
    """A call's arguments, in the order of the states."""
    if len(given) > len(states) or set(named) != set(states[len(given) :]):
        call = ", ".join(f"{name}=…" for name in states)
        raise ValueError(f"Give a value for each state once, as in ({call}). Time is given by name: t=….")
    return [*given, *(named[name] for name in states[len(given) :])]


@dataclass(frozen=True, eq=False)
class Surface:
    """Call it with the states, in order or by name, and with `t=`, which defaults to the start. Arrays broadcast."""

    states: tuple[str, ...]
    axes: tuple[Array, ...]  # time's, and then each state's
    table: Array
    order: int
    cycle: Cycle | None
    ranges: Array | None  # of time and the states, outside which it is refused. Without any, it keeps its end values.

    def __call__(self, *states: ArrayLike, t: ArrayLike | None = None, **by_name: ArrayLike) -> Any:
        given = [self.axes[0][0] if t is None else t, *by_state(self.states, states, by_name)]
        points = np.broadcast_arrays(*(np.asarray(own, dtype=float) for own in given))
        for name, x, (low, high) in zip(("t", *self.states), points, () if self.ranges is None else self.ranges):
            slack = 1e-6 * (high - low if high < math.inf else 1.0)
            for outside in x[~((x >= low - slack) & (x <= high + slack))][:1].tolist():
                raise ValueError(f"{name} = {outside:g} lies outside the range, which runs from {low:g} to {high:g}.")
        at = [x.ravel() for x in points]
        at[0] = self.cycle.folded(at[0]) if self.cycle else at[0]
        terms = [zip(*lagrange_weights(x, np.clip(own, x[0], x[-1]), self.order)) for x, own in zip(self.axes, at)]
        total = sum(self.table[tuple(k for k, _ in term)] * math.prod(w for _, w in term) for term in product(*terms))
        return np.reshape(total, points[0].shape) if points[0].ndim else float(np.ravel(total)[0])

    def quickly(self, t: float, x: Array) -> Array:
        """Linear interpolation at one time, without checks. `x` has a row for each state."""
        times, tables = self.axes[0], self.table
        t = min(max(float(self.cycle.folded(np.array(t))) if self.cycle else t, times[0]), times[-1])
        k = int(times.searchsorted(t, "right")) - 1
        share = (t - times[k]) / (times[k + 1] - times[k]) if k + 1 < len(times) else 0.0
        table = tables[k] + share * (tables[k + 1] - tables[k]) if share else tables[k]
        if len(x) == 1:
            return np.interp(x[0], self.axes[1], table)
        places = [np.interp(own, nodes, np.arange(len(nodes))) for own, nodes in zip(x, self.axes[1:])]
        i, j = (np.minimum(np.nan_to_num(place).astype(int), n - 2) for place, n in zip(places, table.shape))
        low, high = (table[k, j] + (places[1] - j) * (table[k, j + 1] - table[k, j]) for k in (i, i + 1))
        return low + (places[0] - i) * (high - low)

    def __repr__(self) -> str:
        return f"<Function of {', '.join(self.states)} and t>"
