"""States that the dynamics keep positive, although the user gave them no bound."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.model.compiled import Flow, Point, steps_by_law
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array

_POINTS = 96
_EXTINCT = 100.0  # the fall of a logarithm beyond which a coarse mesh need not follow it


def scattered(random: np.random.Generator, lower: Array, upper: Array, scale: Array) -> Array:
    """Points within bounds, from far smaller than their scales to far larger, one a row."""
    shape = (_POINTS, len(scale))
    return np.clip(scale * random.choice([-1, 1, 1], shape) * 10 ** random.uniform(-3, 3, shape), lower, upper)


def with_natural_bounds(scenario: Scenario, times: Array, states: Array, controls: Array, variables: Array) -> Scenario:
    """The scenario with a lower bound of zero on the states that start above it and cannot fall through it.

    That changes no true solution, but it keeps a coarse mesh from profiting by negative stocks. `states` and
    `controls` are their scales.
    """
    model, limits, random = scenario.model, scenario.limits, np.random.default_rng(0)
    logarithms = np.isin(np.arange(len(states)), model.logarithms or ())
    if logarithms.any():
        floor = np.where(logarithms, np.maximum(limits.state_lower, limits.initial - _EXTINCT), limits.state_lower)
        scenario = replace(scenario, limits=(limits := limits._replace(state_lower=floor)))
    positive = (limits.initial > 0) & (limits.state_lower < 0) & ~logarithms
    if not positive.any() or not all(isinstance(law, Flow) for law in steps_by_law(model)):
        return scenario
    t, u = (
        random.uniform(times[0], times[-1], _POINTS),
        scattered(random, limits.control_lower, limits.control_upper, controls),
    )
    while positive.any():
        x, kept = (
            scattered(random, np.where(positive, 0.0, limits.state_lower), limits.state_upper, states),
            positive.copy(),
        )
        for indices in steps_by_law(model).values():
            for i in np.flatnonzero(kept):
                at_zero = np.where(np.arange(len(states)) == i, 0.0, x)
                step = model.steps[indices[0]]
                points = Point(t=t, x=at_zero, u=u, v=variables[step.variables], p=scenario.p)
                rate = step.flow.along(_POINTS, points).rates[:, i]
                kept[i] = not (rate < 0).any()
        if (kept == positive).all():
            return replace(scenario, limits=limits._replace(state_lower=np.where(positive, 0.0, limits.state_lower)))
        positive = kept
    return scenario
