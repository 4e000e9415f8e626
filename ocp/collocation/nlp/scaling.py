"""The scales in which IPOPT sees the unknowns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.model.scenario import Scenario
from ocp.model.typical import as_their_sources
from ocp.runtime.arrays import Array
from ocp.solution import polynomials
from ocp.solution.trajectory import Scales, Trajectory

# The values of δt between which scales follow the discount factor. Before the first, late intervals still weigh enough
# for the linear solver; beyond the second, nothing is left of them in the objective.
DISCOUNT_SCALING_FROM, DISCOUNT_SCALING_UNTIL = 6.0, 60.0
_LOGARITHM = 5.0
_LEAST_SHARE = 0.1  # of the largest scale in a vector
_VANISHED = 1e-6  # of the old scale: values this small are IPOPT's distance from a bound at zero, not a magnitude
_BARRIER = 1e-5  # the same, on the narrowest intervals
_SHORTEST = 1e-9  # of the horizon: on a shorter interval the controls are arbitrary
_VARIABLE_SHRINKAGE = 1e3  # a variable's scale stays within this factor of its value, as it may yet grow again


def suited(scales: Scales, scenario: Scenario) -> Scales:
    """A logarithm has the same scale whatever its values. An entry of a vector of controls that is hardly used is
    measured against the others."""
    model, limits = scenario.model, scenario.limits
    states, controls = scales.states.copy(), scales.controls.copy()
    states[list(model.logarithms or ())] = _LOGARITHM
    for entries in (model.vectors or {}).values():
        own = np.isin(model.controls, entries) & (limits.control_lower < limits.control_upper)
        controls[own] = np.maximum(controls[own], _LEAST_SHARE * controls[own].max(initial=0.0))
    as_their_sources(model, states, controls)
    return replace(scales, states=states, controls=controls)


def rescaled(trajectory: Trajectory) -> Trajectory:
    """With scales taken from its own values. What is all but zero throughout keeps its old scale."""
    old = trajectory.scales

    def largest(values: Array, before: Array) -> Array:
        found = np.abs(values).max(axis=0)
        return np.where(np.isfinite(found) & (found > _VANISHED * before), found, before)

    ends = np.vstack([polynomials.at_starts(trajectory.states), polynomials.at_ends(trajectory.states)])
    lasting = trajectory.widths > _SHORTEST * trajectory.span
    controls = largest(trajectory.controls[lasting, 0], old.controls) if lasting.any() else old.controls
    # The narrower an interval, the further from their bounds IPOPT leaves its controls.
    shares = np.minimum(trajectory.widths / (trajectory.span or 1.0), 1.0)
    idle = shares @ np.abs(trajectory.controls[:, 0]) < _VANISHED * old.controls
    controls = np.where(idle & (controls < _BARRIER * old.controls), old.controls, controls)
    variables = np.maximum(
        np.abs(trajectory.variables),
        np.minimum(old.variables, _VARIABLE_SHRINKAGE * largest(trajectory.variables[None], old.variables)),
    )
    return replace(trajectory, scales=Scales(largest(ends, old.states), controls, variables, old.objective))
