"""Stocks that fall by many orders of magnitude."""

from __future__ import annotations

import numpy as np

from ocp.evidence.samples import Samples
from ocp.model.restating.coordinates import proportional_states

_TINY = 1e-3  # of a stock's largest value
_DEAR = 100.0  # times the objective: the worth of the stock's largest value, at the price that it has when tiny


def tiny_stocks(samples: Samples, objective: float | None = None) -> tuple[int, ...]:
    """The tiny stocks that can be restated as logarithms. Given the objective, only those on which its digits depend.

    On an infinite horizon a stock may die out, and its logarithm would never settle.
    """
    scenario, trajectory, scales = samples.scenario, samples.trajectory, samples.trajectory.scales
    if scenario.endless:
        return ()
    largest = np.abs(samples.states).max(axis=(0, 1))
    tiny = samples.states < _TINY * largest
    if objective is not None:
        tiny &= np.abs(samples.costates) * samples.discounting[..., None] * largest > _DEAR * abs(objective)
    if not (found := tiny.any(axis=(0, 1))).any():
        return ()
    ends = trajectory.breaks[[0, -1]]
    able = proportional_states(scenario, ends, scales.states, scales.controls, trajectory.variables)
    return tuple(np.flatnonzero(found & able).tolist())
