"""A feedback rule from a table: controls against one stock."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ocp.model.compiled import Point, Step
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array
from ocp.simulation.controllers import Mixture, Regime
from ocp.solution.curve import Curve


@dataclass(eq=False)
class ByStock:
    """Controls that are piecewise linear in one state, and keep their end values beyond the table. Where they jump
    and both sides push the stock towards the jump, it slides there."""

    scenario: Scenario
    variables: Array
    state: int
    curves: list[Curve]
    factors: Array
    breaks: Array = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        knots = self.curves[0].breaks
        left, right = (np.array([curve(knots, side) for curve in self.curves]) for side in ("left", "right"))
        jumps = np.unique(knots[(np.abs(left - right) > 1e-6 * np.abs(right).max(axis=1, keepdims=True)).any(axis=0)])
        self._edges, self._near = np.concatenate([[-np.inf], jumps, [np.inf]]), 1e-11 * np.abs(knots).max()
        self._cells = []  # for each stretch between jumps, its knots and the controls there
        for low, high in pairwise(self._edges):
            chosen = (knots >= low) & (knots <= high)
            self._cells.append((knots[chosen], np.where(knots[chosen] == high, left[:, chosen], right[:, chosen])))

    def _controls(self, cell: int, level: float) -> Array:
        """The controls between two jumps, held beyond them."""
        knots, controls = self._cells[cell]
        return self.factors * [np.interp(level, knots, values) for values in controls]

    def regime(
        self, step: Step, start: float, end: float, x: Array, before: Regime | None, guard: int | None
    ) -> Regime:
        i, edges = self.state, self._edges

        def rate(cell: int, t: float, x: Array) -> float:
            u, v = self._controls(cell, x[i]), self.variables[step.variables]
            return step.flow.at(Point(t=t, x=x, u=u, v=v, p=self.scenario.p)).rates[i]

        cell, edge = int(np.searchsorted(edges, x[i], "right")) - 1, int(np.abs(edges - x[i]).argmin())
        if abs(x[i] - edges[edge]) <= 2 * self._near:
            if before is not None and before.label == "sliding" and guard is not None:
                cell = edge - 1 + guard
            elif rate(edge - 1, start, x) > 0 > rate(edge, start, x):

                def mixture(t: float, x: Array) -> Mixture:
                    below, above = rate(edge - 1, t, x), rate(edge, t, x)
                    share = below / (below - above) if below != above else 0.0
                    return [(1 - share, self._controls(edge - 1, x[i])), (share, self._controls(edge, x[i]))]

                return Regime(mixture, (lambda t, x: rate(edge - 1, t, x), lambda t, x: -rate(edge, t, x)), "sliding")
            else:
                cell = edge if rate(edge, start, x) >= 0 else edge - 1
        low, high = min(edges[cell], x[i]) - self._near, max(edges[cell + 1], x[i]) + self._near
        return Regime(
            lambda t, x: [(1.0, self._controls(cell, x[i]))],
            (lambda t, x: min(x[i] - low, high - x[i], 1e300),),
            rough=True,
        )
