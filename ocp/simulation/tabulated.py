"""Policies from tables: controls against time, controls against one stock, or the values of variables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ocp.errors import ModelError
from ocp.files.reading import Table
from ocp.model.compiled import Point, Step
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array
from ocp.simulation.controllers import Mixture, Regime, needed_controls
from ocp.solution.curve import Curve, through_points

TIME_NAMES = ("t", "time", "year", "years")


@dataclass(frozen=True, eq=False)
class Tabulated:
    controls: Mapping[str, Curve] = field(default_factory=dict)
    stock: str | None = None  # the state of which the controls are functions; None for time
    variables: Mapping[str, float] = field(default_factory=dict)
    initial: Mapping[str, float] = field(default_factory=dict)


def names_in(scenario: Scenario) -> tuple[str, ...]:
    model = scenario.model
    return (*TIME_NAMES, "name", "value", *model.states, *model.controls, *model.variables, *model.outputs)


def from_table(scenario: Scenario, table: Table, steps: bool) -> Tabulated:
    model, names = scenario.model, names_in(scenario)[len(TIME_NAMES) + 2 :]
    needed = needed_controls(scenario)

    def position(name: str) -> int | None:
        return table.position(name, names)

    def first(name: str) -> dict[str, float]:
        return {} if (i := position(name)) is None else {name: table.number(*table.rows[0], i)}

    if not needed and None not in (position("name"), position("value")):
        label, value = table.require("name"), table.require("value")
        return Tabulated(
            variables={cells[label]: table.number(row, cells, value) for row, cells in table.rows if cells[value]}
        )
    variables = {key: value for name in model.variables for key, value in first(name).items()}
    along = next(
        (
            name
            for name in (*TIME_NAMES, *model.states)
            if position(name) is not None and name not in model.controls + model.variables
        ),
        None,
    )
    timed = along in TIME_NAMES and along not in model.states
    free = [name for name, value in zip(model.states, scenario.limits.initial) if timed and math.isnan(value)]
    initial = {key: value for name in free for key, value in first(name).items()}
    if not needed:
        return Tabulated(variables=variables, initial=initial)
    if along is None:
        raise ModelError(
            f"{table.source} has no column of times. Head it 't'; the columns found are: {', '.join(table)}."
        )
    return Tabulated(_curves(scenario, table, along, timed, steps), None if timed else along, variables, initial)


def _curves(scenario: Scenario, table: Table, along: str, timed: bool, steps: bool) -> dict[str, Curve]:
    names, needed = names_in(scenario)[len(TIME_NAMES) + 2 :], needed_controls(scenario)
    columns = {name: _finite(table, table.require(name, names)) for name in needed}
    i = table.require(along, names)
    at = _finite(table, i)
    for k in np.flatnonzero(np.diff(at) < 0):
        raise ModelError(
            f"{table.place(table.rows[k + 1][0], i)}: {at[k + 1]:g} comes after {at[k]:g}, but the rows must "
            "be in rising order."
        )
    # A last step lasts, and so does the end of a table for an infinite horizon.
    if timed and (steps or scenario.endless or at[0] == at[-1]):
        at, columns = np.append(at, np.inf), {name: np.append(u, u[-1]) for name, u in columns.items()}
    if at[0] == at[-1]:
        raise ModelError(f"{table.source} needs at least two different values of {along!r}.")
    return {name: through_points(at, u, "t" if timed else along, steps) for name, u in columns.items()}


def _finite(table: Table, position: int) -> Array:
    values = table.column(position)
    for k in np.flatnonzero(np.isinf(values)):
        raise ModelError(f"{table.place(table.rows[k][0], position)}: the value is infinite.")
    return values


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
