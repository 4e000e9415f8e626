"""The sweep's time steps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.model.compiled import steps_by_law
from ocp.model.corners import find_corners
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array, ragged
from ocp.runtime.settings import check_size


@dataclass(frozen=True, eq=False)
class Grid:
    """RK4 steps and impulses in order. Each RK4 step keeps its share of its phase when the phase's ends move."""

    scenario: Scenario
    step: Array  # for each, the model's step
    shares: Array  # [interval, 2]: where in that step it starts and ends, from 0 to 1
    cut: float  # where an infinite horizon's tail begins

    def __len__(self) -> int:
        return len(self.step)

    def edges(self, variables: Array) -> Array:
        """[interval, 2]: the times at which each starts and ends."""
        times = np.minimum(self.scenario.times(variables), self.cut)
        return times[self.step, None] * (1 - self.shares) + times[self.step + 1, None] * self.shares

    @cached_property
    def law(self) -> Array:
        """For each interval, the position of its flow or jump in `steps_by_law`."""
        position = np.zeros(len(self.scenario.model.steps), dtype=int)
        for i, indices in enumerate(steps_by_law(self.scenario.model).values()):
            position[indices] = i
        return position[self.step]

    @cached_property
    def slots(self) -> Array:
        """[interval, slot]: the variables that its law takes. Spare slots point one past the last variable."""
        model = self.scenario.model
        table = np.full((len(model.steps), max(len(step.variables) for step in model.steps)), len(model.variables))
        for row, step in zip(table, model.steps):
            row[: len(step.variables)] = step.variables
        return table[self.step]


def make_grid(scenario: Scenario, times: Array, length: float, least: int = 1) -> Grid:
    """Steps no longer than `length`, at least `least` of them between any two boundaries or corners."""
    model = scenario.model
    corners = find_corners(scenario, times[0], times[-1]).times
    cuts = np.concatenate([times, corners])
    order = np.argsort(cuts, kind="stable")
    cuts, step = cuts[order], np.cumsum(order < len(times))[:-1] - 1
    durations = np.diff(times)[step]
    counts = np.maximum(np.ceil(np.diff(cuts) / length - 1e-9), least)
    counts = np.where(
        model.instant[step] | ((np.diff(cuts) <= 0) & ~(model.free_times[step] | model.free_times[step + 1])),
        1,
        counts,
    )
    check_size(int(min(counts.sum(), 1e18)), len(model.states), len(model.controls))
    segment, position = ragged(counts.astype(int))
    first = np.divide(cuts[:-1] - times[step], durations, out=np.zeros(len(step)), where=durations > 0)
    last = np.divide(cuts[1:] - times[step], durations, out=np.ones(len(step)), where=durations > 0)
    shares = first[segment, None] + (last - first)[segment, None] * (position[:, None] + [0, 1]) / counts[segment, None]
    return Grid(scenario, step[segment], shares, float(times[-1]) if scenario.endless else np.inf)


def finer_within(grid: Grid, variables: Array, windows: Array, pieces: int) -> Grid:
    """The grid with every step that overlaps one of the `windows` [window, its start and end] cut into pieces."""
    edges = grid.edges(variables)
    opened = np.searchsorted(np.sort(windows[:, 0]), edges[:, 1]) - np.searchsorted(
        np.sort(windows[:, 1]), edges[:, 0], "right"
    )
    counts = np.where((opened > 0) & (edges[:, 1] > edges[:, 0]), pieces, 1)
    parent, position = ragged(counts)
    shares = (
        grid.shares[parent, :1] + np.diff(grid.shares)[parent] * (position[:, None] + [0, 1]) / counts[parent, None]
    )
    return Grid(grid.scenario, grid.step[parent], shares, grid.cut)
