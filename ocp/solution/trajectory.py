"""What a solver found, as arrays: the one form in which collocation and the sweep hand their results on."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp.runtime.arrays import Array

CURVES = ("states", "controls", "costates", "path_multipliers")  # the fields of a `Trajectory` that hold coefficients


@dataclass(frozen=True, eq=False)
class Scales:
    """Typical magnitudes, all positive. They make residuals comparable whatever the problem's units."""

    states: Array
    controls: Array
    variables: Array
    objective: float


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Piecewise polynomials on shared breaks, as Legendre coefficients indexed [interval, degree, quantity].

    Every step of the model has at least one interval. An impulse is one interval of no length, over which the states
    and costates run linearly from their values before it to those after. On an infinite horizon the last break is
    infinite, and the last interval holds constants.

    With the sense σ (+1 to maximise, −1 to minimise), the multipliers belong to the current-value Hamiltonian and
    the end-point function

        H = running + costates · rates + e^(δt) integral_prices · integrands − σ μ · path constraints
        Φ = terminal − σ end_multipliers · end constraints

    so those of inequalities are never negative. `path_multipliers` holds μ times the interval's width, which stays
    finite where a state constraint's multiplier is concentrated in an instant.
    """

    breaks: Array
    step: Array  # for each interval, the index of its step in the model
    states: Array
    controls: Array  # as applied, fixed ones included
    costates: Array
    path_multipliers: Array  # the quantity axis is as long as the most path constraints of any phase
    variables: Array
    integrals: Array
    integral_prices: Array
    end_multipliers: Array
    scales: Scales

    @property
    def widths(self) -> Array:
        return np.diff(self.breaks)

    @property
    def span(self) -> float:
        """The length of the horizon, or of the part before an endless tail."""
        return float(self.breaks[np.isfinite(self.breaks)][-1] - self.breaks[0])


def with_scaled_controls(trajectory: Trajectory, count: int, factor: float) -> Trajectory:
    """Only the first `count`, which are the user's: a restatement's own come after them."""
    factors = np.where(np.arange(trajectory.controls.shape[2]) < count, factor, 1.0)
    return replace(trajectory, controls=trajectory.controls * factors)
