"""The levels of one state, and the controls, over which Bellman's equation is solved."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from ocp.runtime.arrays import Array

_LADDER = (1e-2, 30.0)  # of a control's sizes: the smallest and the largest value tried where its range is far wider
_MOST_CHOICES = 500


@dataclass(frozen=True, eq=False)
class Axis:
    """Nodes that are evenly spaced within `width` of `centre`, and geometrically beyond."""

    low: float
    high: float
    centre: float
    width: float
    count: int

    def place(self, x: Array | float) -> Array:
        """The coordinate in which the nodes are even."""
        return np.arcsinh((x - self.centre) / self.width)

    def at(self, place: Array) -> Array:
        return np.clip(self.centre + self.width * np.sinh(place), self.low, self.high)

    @cached_property
    def nodes(self) -> Array:
        nodes = self.at(np.linspace(self.place(self.low), self.place(self.high), self.count))
        nodes[[0, -1]] = self.low, self.high
        return nodes

    @cached_property
    def neighbours(self) -> Array:
        """[below or above, node]. At an edge, a node is its own neighbour."""
        return np.clip(np.arange(self.count) + np.array([[-1], [1]]), 0, self.count - 1)

    @cached_property
    def gaps(self) -> Array:
        """The distances to those neighbours; infinite at an edge."""
        gaps = np.abs(self.nodes[self.neighbours] - self.nodes)
        return np.where(gaps > 0, gaps, np.inf)

    def interpolate(self, values: Array, x: Array) -> Array:
        """Linear, and constant beyond the edges."""
        place = np.interp(x, self.nodes, np.arange(self.count))
        cell = np.minimum(place.astype(int), self.count - 2)
        return (1 - np.abs(place - cell)) * values[cell] + (1 - np.abs(place - cell - 1)) * values[cell + 1]


def control_choices(lower: Array, upper: Array, smallest: Array, largest: Array, count: int) -> Array:
    """[choice, control]: about `count` values of one control, or combinations of fewer values of several. `smallest`
    and `largest` are magnitudes that each may need."""
    if not len(lower):
        return np.zeros((1, 0))
    each = max(min(count, int(_MOST_CHOICES ** (1 / len(lower)))), 3)
    values = [_values(*arguments, each) for arguments in zip(lower, upper, smallest, largest)]
    if np.prod([float(len(column)) for column in values]) <= 2 * _MOST_CHOICES:
        return np.array(list(product(*values)))
    random = np.random.default_rng(0)
    drawn = np.transpose([random.choice(column, _MOST_CHOICES) for column in values])
    return np.vstack([[column[0] for column in values], [column[-1] for column in values], drawn])


def _values(lower: float, upper: float, smallest: float, largest: float, count: int) -> Array:
    origin = float(np.clip(0.0, lower, upper))
    sides = [(sign, reach) for sign, reach in ((-1, origin - lower), (1, upper - origin)) if reach > 0]
    found = [np.array([origin])]
    for sign, reach in sides:
        # Even over the sizes that are likely, and geometric below and above them.
        share, top = max(count // len(sides), 2), reach if reach < np.inf else _LADDER[1] * largest
        axis = Axis(0.0, top, 0.0, min(smallest, top) / 4, share)
        found += [origin + sign * axis.nodes, np.array([origin + sign * _LADDER[0] * min(smallest, top)])]
    return np.unique(np.clip(np.concatenate(found), lower, upper))
