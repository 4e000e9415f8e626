"""The grid of a problem with one state whose equations repeat for ever."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from ocp.bellman.scouting import scout
from ocp.bellman.values import Bellman
from ocp.model.corners import find_corners
from ocp.model.scenario import truncated
from ocp.model.typical import typical
from ocp.runtime.arrays import Array
from ocp.solution.guess import Outlook
from ocp.solving.turns import Turn

_STEPS, _MOST_CORNERS = 24, 100  # even ones in a period; and the corners that may be added to them
_MOST_ITERATIONS, _SETTLED = 30, 1e-4  # the grid itself is only good to a few percent


@dataclass(frozen=True, eq=False)
class _Periodic(Bellman):
    """Its horizon ends in the value of the infinite one: the fixed point of a period, by policy iteration."""

    period: float

    def terminal(self, end: float) -> Array:
        corners, discount = find_corners(self.scenario, end, end + self.period).times, self.scenario.discount
        edges = np.union1d(end + np.linspace(0, self.period, _STEPS + 1), corners[:: 1 + len(corners) // _MOST_CORNERS])
        flow, count = self.scenario.model.steps[-1].flow, len(self.grid.nodes)
        steps = [(self.chain(flow, (a + b) / 2), b - a) for a, b in pairwise(edges) if b - a > 1e-9 * self.period]
        values = np.zeros(count)
        for _ in range(_MOST_ITERATIONS):
            earlier, carried = values, np.eye(count)  # the values a period before, and their slopes in these
            for chain, length in reversed(steps):
                earlier, policy = self.step(chain, earlier, length)
                rate = discount / np.expm1(discount * length)
                carried = chain.resolve(policy, rate + discount, rate * carried)
            change = np.linalg.solve(np.eye(count) - carried, earlier - values)
            values = values + change
            if (np.abs(change) <= _SETTLED * (np.abs(values) + self.size)).all():
                break
        return values


def outlook_from(known: Turn) -> Outlook:
    """Its paths end with the known one's first turn."""
    scenario, path = truncated(known.scenario, known.cycle.end), known.trajectory
    size = max(known.found.residuals.gross, 1e-2 * path.scales.objective)
    usual = replace(typical(known.scenario), times=path.breaks[[0, -1]])
    return scout(scenario, usual, path, size, partial(_Periodic, period=known.cycle.period))
