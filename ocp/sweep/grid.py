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

SNAPPED = 1e-6  # of the horizon: a free time this near a fixed one is on it
_SHORTEST = 0.02  # of a step: the least piece worth cutting off it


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

    def pinned(self, variables: Array) -> Array:
        """For each break, whether the equations put it there: it bounds a phase, or is a corner."""
        edges = self.edges(variables)
        breaks, pinned = np.append(edges[:, 0], edges[-1, 1]), np.diff(self.step, prepend=-1, append=-1) != 0
        corners = find_corners(self.scenario, breaks[0], breaks[-1]).times
        pinned[np.round(np.interp(corners, breaks, np.arange(len(breaks)))).astype(int)] = True
        return pinned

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


def aligned(grid: Grid, variables: Array, times: Array) -> Grid:
    """The grid with a break at each of the times: the nearest one moves there, or if it may not, the step is cut."""
    edges, shares, taken = grid.edges(variables), grid.shares.copy(), grid.pinned(variables)
    cuts: dict[int, float] = {}
    for t in times[(times > edges[0, 0]) & (times < edges[-1, 1])]:
        k = int(np.searchsorted(edges[:, 0], t)) - 1
        part = (t - edges[k, 0]) / (edges[k, 1] - edges[k, 0])
        share, nearest = grid.shares[k] @ [1 - part, part], k + int(part > 0.5)
        if not taken[nearest]:
            shares[nearest - 1, 1] = shares[nearest, 0] = share
            taken[nearest] = True
        elif np.abs(shares[k] - share).min() > _SHORTEST * np.ptp(shares[k]):
            cuts[k] = share
    cuts = {k: share for k, share in cuts.items() if shares[k, 0] < share < shares[k, 1]}
    parent, position = ragged(1 + np.isin(np.arange(len(grid)), list(cuts)))
    shares, second = shares[parent], np.flatnonzero(position)
    shares[second - 1, 1] = shares[second, 0] = [cuts[k] for k in parent[second]]
    return Grid(grid.scenario, grid.step[parent], shares, grid.cut)
