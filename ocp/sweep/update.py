"""The safeguarded update of the controls.

The textbook moves every control to where the Hamiltonian is largest. Here that Newton step is only the metric: a
projected quasi-Newton method (SciPy's L-BFGS-B) adds the coupling through the states, which is all the curvature that
a singular arc has, and its line search accepts only steps that improve the objective. End constraints enter through
an augmented Lagrangian.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import Bounds, minimize

from ocp.evidence.linearity import linear_controls
from ocp.evidence.samples import Samples
from ocp.model.scenario import time_slopes
from ocp.runtime.arrays import Array
from ocp.sweep.shooting import Backward, Forward, Policy, Shooting

_RESTORATIONS = 3  # steps; from a miss that the multipliers have already made small, each gains several digits


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Of a pass's constraints. `estimate` is in the problem's own units and is positive on an inequality that binds."""

    estimate: Array
    stiffness: Array  # the penalty's curvature

    def updated(self, constraints: Array, equality: Array) -> Array:
        moved = self.estimate + self.stiffness * constraints
        return np.where(equality, moved, np.maximum(moved, 0.0))


class Coordinates:
    """The policy as one vector, scaled so that a unit gradient step is about the Newton step on the Hamiltonian.

    A control in which H is linear gets one value a step, since a slope would let it exploit RK4's error on a
    singular arc. Any other gets a value at each end of the step.
    """

    def __init__(self, samples: Samples, policy: Policy, worth: float) -> None:
        scenario, terms, scales = samples.scenario, samples.terms, samples.trajectory.scales
        limits, count = scenario.limits, len(policy.controls)
        self._template = policy
        self.level = np.broadcast_to(linear_controls(samples)[:count, None], policy.controls.shape)
        free = samples.free[:, None, :]
        size = np.where(free & np.isfinite(terms.H_u_size), terms.H_u_size, 0.0)[:, 1:-1]
        bend = np.where(free & np.isfinite(terms.H_uu), np.abs(terms.H_uu), 0.0)[:, 1:-1].mean(axis=1)
        rough = np.maximum(
            size.mean(axis=(0, 1)) / scales.controls,
            1e-3 * worth / samples.discounting.max() / samples.trajectory.span / scales.controls**2,
        )
        bend = np.where(bend.any(axis=0), np.maximum(bend, 1e-2 * np.minimum(rough, bend.max(axis=0))), rough)
        widths = np.maximum(samples.widths, 1e-2 * samples.widths[:count].mean())
        curvature = bend * (widths * samples.discounting.mean(axis=1))[:, None] / worth
        controls = np.where(self.level, 1.0, 0.5) * curvature[:count, None]
        tail = np.append(samples.discounting[-1, 0] / samples.discounting.max() / scales.states**2, curvature[-1])
        self._unit = 1 / np.sqrt(
            Policy(controls, scales.states**-2.0, scales.variables**-2.0, tail[: len(policy.tail)]).flat()
        )

        def side(control: Array, state: Array, variable: Array) -> Array:
            start = np.where(np.isnan(limits.initial), state, limits.initial)
            spread = np.broadcast_to(control, policy.controls.shape)
            return Policy(spread, start, variable, np.append(state, control)[: len(policy.tail)]).flat()

        # A horizon that collapsed in one step would leave no gradient to open it again, so it changes by degrees.
        boundary, variable, slopes = time_slopes(scenario, policy.variables)
        reach = np.full(len(policy.variables), np.inf)
        last = (boundary == len(scenario.model.steps)) & (slopes != 0)
        reach[variable[last]] = 0.4 * samples.trajectory.span / np.abs(slopes[last]) / max(last.sum(), 1)
        self._lower = side(
            limits.control_lower, limits.state_lower, np.maximum(limits.variable_lower, policy.variables - reach)
        )
        self._upper = side(
            limits.control_upper, limits.state_upper, np.minimum(limits.variable_upper, policy.variables + reach)
        )
        chosen = np.broadcast_to(samples.free[:count, None], policy.controls.shape) & ~(
            self.level & (np.arange(2) == 1)[:, None]
        )
        self._free = (self._lower < self._upper) & np.append(
            chosen.ravel(), np.ones(len(self._unit) - chosen.size, dtype=bool)
        )
        self.bounds = Bounds((self._lower / self._unit)[self._free], (self._upper / self._unit)[self._free])

    def vector(self, policy: Policy) -> Array:
        controls = np.where(self.level, policy.controls.mean(axis=1, keepdims=True), policy.controls)
        return (Policy(controls, policy.initial, policy.variables, policy.tail).flat() / self._unit)[self._free]

    def policy(self, vector: Array) -> Policy:
        template = self._template
        values = template.flat()
        # Rounding must not take a value off the bound on which the optimiser put it.
        lower, upper = self._lower[self._free], self._upper[self._free]
        values[self._free] = np.where(
            vector <= self.bounds.lb, lower, np.where(vector >= self.bounds.ub, upper, vector * self._unit[self._free])
        )
        policy = template.like(values)
        return replace(policy, controls=np.where(self.level, policy.controls[:, :1], policy.controls))

    def slope(self, gradient: Policy) -> Array:
        controls = np.where(self.level, gradient.controls.sum(axis=1, keepdims=True), gradient.controls)
        return (Policy(controls, gradient.initial, gradient.variables, gradient.tail).flat() * self._unit)[self._free]


def improve(
    shooting: Shooting,
    coordinates: Coordinates,
    policy: Policy,
    multipliers: Multipliers,
    worth: float,
    resolution: float,
    iterations: int,
    record: Callable[[Forward], bool],
) -> tuple[Forward, Backward, Array]:
    """Sweep until the merit gains less than `resolution` (relative) over several iterations, or `record` says stop.

    Returns the last passes and the updated multipliers.
    """
    sense, equality = shooting.scenario.model.sense, shooting.equality
    best: list[tuple[float, Forward, Backward, Array]] = []
    merits: list[float] = []

    def merit(vector: Array) -> tuple[float, Array]:
        forward = shooting.forward(coordinates.policy(vector))
        pushed = multipliers.updated(forward.constraints, equality)
        penalty = (
            (pushed - multipliers.estimate) * (pushed + multipliers.estimate) / (2 * multipliers.stiffness)
        ).sum()
        value = (penalty - sense * forward.objective) / worth
        if np.isfinite(value) or not best:
            backward = shooting.backward(forward, -sense * pushed)
            slope = -sense * coordinates.slope(backward.gradient) / worth
            if not best or (value <= best[0][0] and np.isfinite(slope).all()):
                best[:] = [(value, forward, backward, pushed)]
            if np.isfinite(slope).all() and value < best[0][0] + 1e3:
                return value, slope
        return best[0][0] + 1e3, np.zeros(len(vector))  # the states blew up: make the line search back off

    def accepted(_: Array) -> None:
        merits.append(best[0][0])
        if record(best[0][1]) or (len(merits) > 8 and merits[-9] - merits[-1] < resolution) or merits[-1] < -1e12:
            raise StopIteration

    vector = coordinates.vector(policy)
    if len(vector):
        options = {"maxiter": iterations, "maxcor": 15, "ftol": 1e-15, "gtol": 1e-14, "maxls": 30}
        minimize(
            merit, vector, jac=True, method="L-BFGS-B", bounds=coordinates.bounds, callback=accepted, options=options
        )
    else:
        merit(vector)
    return best[0][1:]


def restore(shooting: Shooting, coordinates: Coordinates, forward: Forward, binding: Array, sizes: Array) -> Forward:
    """The nearest policy that meets the `binding` end constraints, by Gauss-Newton steps in the update's metric.

    The multipliers converge only as well as the sweeps do along the flattest direction, which leaves a small miss.
    `sizes` are the constraints' magnitudes.
    """

    def miss(candidate: Forward) -> float:
        return float(np.abs(candidate.constraints / sizes)[binding].max())

    vector, bounds = coordinates.vector(forward.policy), coordinates.bounds
    inside = (vector > bounds.lb) & (vector < bounds.ub)
    # A backward pass gives the gradient of objective + weights · constraints, so each row is a difference of two.
    size = abs(forward.objective) or 1.0
    weights = np.vstack([np.zeros(len(sizes)), np.diag(size / sizes)[binding]])
    slopes = np.array([coordinates.slope(shooting.backward(forward, row).gradient) for row in weights])
    jacobian = (slopes[1:] - slopes[0]) / size * inside
    if not (inside.any() and np.isfinite(jacobian).all()):
        return forward
    inverse = np.linalg.pinv(jacobian, 1e-8)
    for _ in range(_RESTORATIONS):
        vector = vector - inverse @ (forward.constraints / sizes)[binding]
        moved = shooting.forward(coordinates.policy(vector))
        if not miss(moved) < miss(forward):
            break
        forward = moved
    return forward
