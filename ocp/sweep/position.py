"""Where the sweep stands on one grid, and how far that is from meeting the constraints."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.evidence.causes import met_kink
from ocp.evidence.linearity import linear_controls
from ocp.evidence.report import lasting, magnitude, residual_weights
from ocp.evidence.residuals import Residuals, measure
from ocp.evidence.samples import Samples
from ocp.evidence.tail import tail_error
from ocp.runtime.arrays import Array, call, call_rows
from ocp.sweep.path_constraints import quadrature
from ocp.sweep.shooting import Backward, Forward, Shooting
from ocp.sweep.update import Multipliers

_OFF = 0.03  # a control's residual that no step's length explains
_STIFFER = 10.0  # than a constraint at the end, for one that holds all along
_RESTING = 0.05  # of the horizon: far more than a few crossings take


@dataclass(frozen=True, eq=False)
class Position:
    shooting: Shooting
    forward: Forward
    backward: Backward
    multipliers: Multipliers
    samples: Samples
    sizes: Array  # of the constraints

    @cached_property
    def residuals(self) -> Residuals:
        return measure(self.samples)

    @cached_property
    def singular(self) -> Array:
        """[interval, control]: a linear control is between its bounds, here and on a step next to it."""
        samples, limits = self.samples, self.shooting.scenario.limits
        between = (samples.controls[:, 1] > limits.control_lower) & (samples.controls[:, 1] < limits.control_upper)
        inside = np.pad(linear_controls(samples) & samples.free & between, ((1, 1), (0, 0)))
        return inside[1:-1] & (inside[:-2] | inside[2:])

    @cached_property
    def switching_gaps(self) -> Array:
        """What each step loses by a junction within it: the Hamiltonian's gap, and the worth of a constraint's slack.

        Singular and boundary arcs are left out: there the gap is of first order in an error that costs its square.
        """
        samples, scenario = self.samples, self.shooting.scenario
        terms, u, limits = samples.terms, samples.controls, scenario.limits
        counted = samples.free & ~self.singular
        slope, bend = scenario.model.sense * terms.H_u, np.maximum(-scenario.model.sense * terms.H_uu, 0.0)
        room = np.where(slope > 0, limits.control_upper - u, u - limits.control_lower)
        move = np.fmin(np.minimum(room, 2 * samples.trajectory.scales.controls), np.abs(slope) / bend)
        gain = np.where(counted[:, None], np.abs(slope) * move - bend * move**2 / 2, 0.0).sum(axis=2)
        slack = np.where(np.isfinite(terms.path), terms.path, 0.0) * samples.multipliers
        worth = np.abs(np.einsum("kqj,kq,q->kj", slack, samples.discounting, samples.weights)).sum(axis=1)
        return samples.integral(np.where(samples.weights > 0, gain, 0.0)) + worth

    @cached_property
    def misses(self) -> Array:
        """The relative amount by which each constraint is violated, or slack although it has a multiplier."""
        constraints = self.forward.constraints
        binding = self.shooting.equality | (self.multipliers.estimate > 0)
        return np.where(binding, np.abs(constraints), np.maximum(constraints, 0)) / self.sizes

    @cached_property
    def kink(self) -> str:
        """The kink in the equations that the path meets, in words; or nothing."""
        return met_kink(self.samples)

    @property
    def rests_on_kink(self) -> bool:
        """Whether the path stays on a kink, where H_u has no zero. One that only crosses it fails for an instant."""
        samples = self.samples
        return bool(self.kink and samples.widths @ (self.residuals.control > _OFF) > _RESTING * samples.trajectory.span)

    @property
    def tail_error(self) -> float:
        """The tail's rule is exact for linear dynamics, so a small motion there costs only its square. Equations that
        still change with time, like a rising floor, cost in full."""
        if not (drift := self.residuals.tail_drift):
            return 0.0
        flow, pressed = self.samples.scenario.model.steps[-1].flow, self.samples.multipliers[-1].any()
        changing = any(flow.sparsity(part, "t").nnz() for part in ("rates", "running", *["path"] * int(pressed)))
        return tail_error(self.samples, drift) * (1.0 if changing else min(1.0, 10 * drift))

    def has_settled(self, tol: float) -> bool:
        """Whether an endless tail may begin where it does."""
        size = magnitude(self.objective, self.samples, self.residuals)
        return not (self.residuals.tail_drift > np.sqrt(tol) / 3 or self.tail_error > tol * size / 4)

    def shortfall(self, tol: float) -> float:
        """The worst residual, over its limit in the checks."""
        residuals, weight = self.residuals, residual_weights(self.samples)
        worst = max(lasting(self.samples, residuals.control * weight).max(), (residuals.costate * weight).max())
        return float(max(worst / np.sqrt(tol), residuals.violation.max() / tol**0.75))

    @property
    def objective(self) -> float:
        """Corrected, at the multipliers' prices, for what the constraints still miss by."""
        sense, estimate = self.shooting.scenario.model.sense, self.multipliers.estimate
        return self.forward.objective - sense * float(estimate[estimate != 0] @ self.forward.constraints[estimate != 0])


def importance(samples: Samples) -> float:
    """How much the end of the horizon weighs beside its start."""
    return float(samples.discounting[-1, -1] / samples.discounting.max())


def row_shares(shooting: Shooting, samples: Samples) -> Array:
    """How much each constraint weighs in a penalty: one at the end as the end does, one on a step as that step does."""
    count, at_ends = len(shooting.grid), np.full(len(shooting.ends.equality), importance(samples))
    if shooting.imposed is None:
        return at_ends
    shares = np.maximum(samples.widths[:count] / samples.trajectory.span, 0.1 / count) * samples.discounting[:count, 0]
    shares = _STIFFER * shares[:, None, None] / samples.discounting.max() * quadrature(shooting.grid, shooting.imposed)
    return np.append(at_ends, shares[shooting.rows])


def constraint_sizes(shooting: Shooting, forward: Forward, samples: Samples) -> Array:
    """How much each constraint changes when all that it depends on changes by its scale."""
    scales = samples.trajectory.scales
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
    on_path = np.zeros(shooting.rows.shape)
    for _, group in samples.flow_groups() if on_path.size else ():
        k = group.intervals[group.intervals < len(on_path)]
        on_path[k] = np.nan_to_num(samples.terms.path_size[k], posinf=0.0).max(axis=(0, 1), initial=0.0)
    sizes = np.append(np.abs(slopes) @ unit, on_path[shooting.rows])
    return np.where(sizes > 0, sizes, np.maximum(np.abs(forward.constraints), 1.0))
