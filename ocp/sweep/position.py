"""Where the sweep stands on one grid, and how far that is from meeting the end constraints."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.evidence.linearity import linear_controls
from ocp.evidence.residuals import Residuals, measure
from ocp.evidence.samples import Samples
from ocp.runtime.arrays import Array, call, call_rows
from ocp.solution.trajectory import Scales
from ocp.sweep.shooting import Backward, Forward, Shooting
from ocp.sweep.update import Multipliers


@dataclass(frozen=True, eq=False)
class Position:
    """The sweep's position on one grid."""

    shooting: Shooting
    forward: Forward
    backward: Backward
    multipliers: Multipliers
    samples: Samples

    @cached_property
    def residuals(self) -> Residuals:
        return measure(self.samples)

    @cached_property
    def switching_gaps(self) -> Array:
        """The Hamiltonian's gap, but for singular arcs: there it is of first order in an error that costs its
        square."""
        samples, limits = self.samples, self.shooting.scenario.limits
        u = samples.controls[:, 1]
        inside = np.pad(
            linear_controls(samples) & samples.free & (u > limits.control_lower) & (u < limits.control_upper),
            ((1, 1), (0, 0)),
        )
        return np.where((inside[1:-1] & (inside[:-2] | inside[2:])).any(axis=1), 0.0, self.residuals.gap)

    @property
    def objective(self) -> float:
        """Corrected, at the multipliers' prices, for what the end constraints still miss by."""
        sense, estimate = self.shooting.scenario.model.sense, self.multipliers.estimate
        return self.forward.objective - sense * float(estimate[estimate != 0] @ self.forward.constraints[estimate != 0])


def importance(samples: Samples) -> float:
    """How much the end of the horizon weighs beside its start."""
    return float(samples.discounting[-1, -1] / samples.discounting.max())


def constraint_sizes(shooting: Shooting, forward: Forward, scales: Scales) -> Array:
    """How much each end constraint changes when all that it depends on changes by its scale."""
    nx, count = len(scales.states), len(shooting.ends.equality)
    integrals = np.abs(forward.z[2 * nx : 2 * nx + len(shooting.scenario.model.integrals)])
    unit = np.concatenate([scales.states, scales.states, integrals, scales.variables, scales.states, scales.controls])[
        : len(forward.z)
    ]
    arguments = (forward.z, forward.data[-1, 1], shooting.scenario.p)
    slopes = (
        call_rows(shooting.ends.adjoint, count, *arguments, np.eye(count))[0]
        - call(shooting.ends.adjoint, *arguments, np.zeros(count))[0]
    )
    sizes = np.abs(slopes) @ unit
    return np.where(sizes > 0, sizes, np.maximum(np.abs(forward.constraints), 1.0))


def end_misses(state: Position) -> Array:
    """The relative amount by which each end constraint is violated, or slack although it has a multiplier."""
    constraints = state.forward.constraints
    binding = state.shooting.ends.equality | (state.multipliers.estimate > 0)
    return np.where(binding, np.abs(constraints), np.maximum(constraints, 0)) / constraint_sizes(
        state.shooting, state.forward, state.samples.trajectory.scales
    )
