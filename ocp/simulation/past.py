"""What a simulation with delays remembers."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from ocp.model.delays import BEFORE, given
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array
from ocp.solution import polynomials


class Past:
    """The sources of the delays, as Legendre series on the integrator's steps. No step is longer than a lag."""

    def __init__(self, scenario: Scenario, start: float, terms: int) -> None:
        assert scenario.model.delays is not None
        self.scenario, self.delays = scenario, scenario.model.delays
        self.count, self.breaks, self.series = 0, np.array([start]), np.zeros((0, terms, len(scenario.lags)))

    def add(self, ends: Array, coefficients: Array) -> None:
        """`coefficients` are [step, degree, state or control]."""
        first, self.count = self.count, self.count + len(ends)
        if (lacking := self.count - len(self.series)) > 0:  # twice the room, so that it seldom has to be copied
            self.breaks = np.pad(self.breaks, (0, lacking + self.count))
            self.series = np.pad(self.series, ((0, lacking + self.count), (0, 0), (0, 0)))
        self.breaks[first + 1 : self.count + 1] = ends
        self.series[first : self.count] = coefficients[:, :, self.delays.sources]

    def filled(self, t: float | Array, u: Array) -> Array:
        """The controls with the delayed values in their slots."""
        u, times = np.array(np.broadcast_to(u, (*np.shape(t), u.shape[-1]))), np.atleast_1d(t)
        for i, (slot, lag) in enumerate(zip(self.delays.slots, self.scenario.lags)):
            u[..., slot] = self._values(i, times - lag).reshape(np.shape(t))
        return u

    def _values(self, delay: int, t: Array) -> Array:
        # A solver's trial may look a little beyond the last step, and the last step then has to do.
        k = np.minimum(np.searchsorted(self.breaks[: self.count + 1], t, "right"), self.count) - 1
        values, inside = np.empty(len(t)), k >= 0
        if not inside.all():
            before = np.minimum(t[~inside], self.breaks[0])
            values[~inside] = given(self.scenario, delay, np.full(len(before), BEFORE), before)[0]
        k = k[inside]
        s = np.minimum(2 * (t[inside] - self.breaks[k]) / (self.breaks[k + 1] - self.breaks[k]) - 1, 1.0)
        if len(k) == 1:
            values[inside] = polynomials.series_at(self.series[k[0], :, delay], float(s[0]))
        elif len(k):
            values[inside] = legendre.legval(s, self.series[k, :, delay].T, tensor=False)
        return values
