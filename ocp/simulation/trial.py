"""A policy to run under noise, and its time steps at each depth of halving."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.model.corners import find_corners
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array
from ocp.simulation.controllers import Controller
from ocp.simulation.steering import Steering
from ocp.simulation.wiener import cell_length

_GROWTH = 2  # doublings of the step


@dataclass(frozen=True, eq=False)
class Trial:
    """A policy on a scenario. `times` are the boundaries of the steps, with an infinite end cut short."""

    scenario: Scenario
    controller: Controller
    variables: Array
    times: Array
    start: Array
    sizes: Array  # of the states
    seed: int

    def step_length(self, depth: int) -> float:
        return cell_length(float(np.ptp(self.times))) / 2**depth

    def depths(self, depth: int) -> list[int]:
        """How often each cell is halved. Steps grow as the root of the discount factor falls, up to fourfold."""
        starts = np.arange(0, np.ptp(self.times), self.step_length(0))
        doublings = np.clip(self.scenario.discount * starts // math.log(4), 0, min(_GROWTH, depth))
        return (depth - doublings.astype(int)).tolist()

    @cached_property
    def breaks(self) -> Array:
        """The times between which the equations and the policy are smooth in time."""
        start, end = self.times[[0, -1]].tolist()
        jumps = Steering(self.controller).jumps(np.linspace(start, end, 1009), self.start)
        return np.unique(np.concatenate([self.times, jumps, find_corners(self.scenario, start, end).times]))

    def least_steps(self, depth: int) -> int:
        """The fewest steps between two breaks. They double with each depth, or a short season's bias would not show."""
        return int(2.0 ** math.floor(math.log2(sum(2**own for own in self.depths(depth)) / (len(self.breaks) - 1))))

    def edges(self, depth: int, until: float = math.inf) -> Array:
        """The times at which steps start and end."""
        last = (until - self.times[0]) / self.step_length(0)
        cells = [k + np.arange(min(last - k, 1) * 2**own) / 2**own for k, own in enumerate(self.depths(depth))]
        even, least = self.times[0] + self.step_length(0) * np.concatenate(cells), self.least_steps(depth)
        short = (np.diff(self.breaks) < least * self.step_length(depth) / 2) & (self.breaks[:-1] < until)
        ends = zip(self.breaks[:-1][short], self.breaks[1:][short])
        inner = [a + np.arange(least * (min(b, until) - a) / (b - a)) * (b - a) / least for a, b in ends if least]
        return np.unique(np.concatenate([even, self.breaks, *inner]))
