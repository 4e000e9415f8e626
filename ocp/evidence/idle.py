"""States on which nothing depends. Their prices must be zero.

If such a state grows fast, a price that fades as fast is too small to see at the horizon's end. A path that pays to
hold the state back would then pass for the optimum.
"""

from __future__ import annotations

import numpy as np

from ocp.evidence.samples import Samples
from ocp.model.compiled import Model, cached, flows, is_jump
from ocp.runtime.arrays import Array


def idle_prices(samples: Samples) -> float:
    """What the idle states are worth at the start, in present value."""
    scenario, limits = samples.scenario, samples.scenario.limits
    if is_jump(scenario.model).any() or scenario.model.delays:
        return 0.0
    counts, drives = _dependence(scenario.model)
    counts = counts | ~np.isnan(limits.final) | np.isfinite(limits.state_lower) | np.isfinite(limits.state_upper)
    while not counts.all() and (drives[counts].any(axis=0) & ~counts).any():
        counts = counts | drives[counts].any(axis=0)
    return float(np.abs(samples.costates[0, 0] * samples.states[0, 0])[~counts].sum() * samples.discounting[0, 0])


@cached
def _dependence(model: Model) -> tuple[Array, Array]:
    """The states in the objective or a constraint; and [state, other]: whether its rate depends on the other."""
    counts, drives = np.zeros(len(model.states), dtype=bool), np.zeros((len(model.states),) * 2, dtype=bool)
    for flow in flows(model):
        drives[tuple(flow.sparsity("rates", "x").get_triplet())] = True
        for part in ("running", "integrands", "path"):
            counts[flow.sparsity(part, "x").get_col()] = True
    for result in (0, 1):
        for end in (0, 1):
            counts[model.ends.jac_sparsity(result, end).get_col()] = True
    return counts, drives
