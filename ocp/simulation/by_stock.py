"""A feedback rule from a table: controls against one stock."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from ocp.model.compiled import Equations, Point, Step
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array
from ocp.simulation.controllers import Regime, Time, sliding
from ocp.simulation.field import callers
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
    opaque = False

    def __post_init__(self) -> None:
        knots = self.curves[0].breaks
        left, right = (np.array([curve(knots, side) for curve in self.curves]) for side in ("left", "right"))
        jumps = np.unique(knots[(np.abs(left - right) > 1e-6 * np.abs(right).max(axis=1, keepdims=True)).any(axis=0)])
        self._edges, self._near = np.concatenate([[-np.inf], jumps, [np.inf]]), 1e-11 * np.abs(knots).max()
        self._cells = []  # for each stretch between jumps, its knots and the controls there
        for low, high in pairwise(self._edges):
            chosen = (knots >= low) & (knots <= high)
            self._cells.append((knots[chosen], np.where(knots[chosen] == high, left[:, chosen], right[:, chosen])))

    def at(self, stocks: Array) -> Array:
        """[control, point]. At a jump they are those above it."""
        return self.factors[:, None] * [np.interp(stocks, *table) for table in self._tables]

    @cached_property
    def _tables(self) -> list[tuple[Array, Array]]:
        """For each control, without the knots amid a constant."""
        knots, tables = np.concatenate([knots for knots, _ in self._cells]), []
        for values in np.hstack([controls for _, controls in self._cells]):
            steps = np.pad(np.diff(values) != 0, 1, constant_values=True)
            tables.append((knots[kept := steps[1:] | steps[:-1]], values[kept]))
        return tables

    def breaks(self, times: Array, x: Array) -> Array:
        return np.zeros(0)

    def _controls(self, cell: int, t: Time, x: Array) -> Array:
        """The controls between two jumps, held beyond them."""
        knots, controls = self._cells[cell]
        return self.factors * np.transpose([np.interp(x[..., self.state], knots, values) for values in controls])

    def regime(
        self, step: Step, start: float, end: float, x: Array, before: Regime | None, guard: int | None
    ) -> Regime:
        i, edges = self.state, self._edges

        def rate(cell: int, t: Time, x: Array) -> Array:
            point = Point(t=t, x=x, u=self._controls(cell, t, x), v=self.variables[step.variables], p=self.scenario.p)
            return Equations(*callers(step.flow)[0](*point)).rates[..., i].copy()

        cell, edge = int(np.searchsorted(edges, x[i], "right")) - 1, int(np.abs(edges - x[i]).argmin())
        if abs(x[i] - edges[edge]) <= 2 * self._near:
            if before is not None and before.label == "sliding" and guard is not None:
                cell = edge - 1 + guard
            elif rate(edge - 1, start, x) > 0 > rate(edge, start, x):
                drifts = partial(rate, edge - 1), partial(rate, edge)
                return sliding(drifts, (partial(self._controls, edge - 1), partial(self._controls, edge)))
            else:
                cell = edge if rate(edge, start, x) >= 0 else edge - 1
        low, high = min(edges[cell], x[i]) - self._near, max(edges[cell + 1], x[i]) + self._near
        return Regime(
            lambda t, x: [(1.0, self._controls(cell, t, x))],
            (lambda t, x: np.minimum(x[..., i] - low, 1e100), lambda t, x: np.minimum(high - x[..., i], 1e100)),
            rough=True,
        )
