"""Policies from tables: controls against time, controls against one stock, or the values of variables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ocp.errors import ModelError
from ocp.files.reading import Table
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array
from ocp.simulation.controllers import needed_controls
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
