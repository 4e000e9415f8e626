"""What a simulation with delays remembers."""

from __future__ import annotations

from bisect import bisect_right

import numpy as np

from ocp.model.delays import BEFORE, given
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array
from ocp.solution import polynomials


class Past:
    """The sources of the delays, as Legendre series on the integrator's steps. No step is longer than a lag."""

    def __init__(self, scenario: Scenario, start: float) -> None:
        assert scenario.model.delays is not None
        self.scenario, self.delays = scenario, scenario.model.delays
        self.breaks, self.series = [start], list[Array]()

    def add(self, end: float, coefficients: Array) -> None:
        """`coefficients` are [degree, state or control]."""
        self.breaks.append(end)
        self.series.append(coefficients[:, self.delays.sources])

    def filled(self, t: float | Array, u: Array) -> Array:
        """The controls with the delayed values in their slots."""
        u, times = np.array(np.broadcast_to(u, (*np.shape(t), u.shape[-1]))), np.atleast_1d(t)
        for i, (slot, lag) in enumerate(zip(self.delays.slots, self.scenario.lags)):
            u[..., slot] = self._values(i, times - lag).reshape(np.shape(t))
        return u

    def _values(self, delay: int, t: Array) -> Array:
        # A solver's trial may look a little beyond the last step, and the last step then has to do.
        k = np.array([min(bisect_right(self.breaks, time), len(self.series)) - 1 for time in t.tolist()], dtype=int)
        values = np.empty(len(t))
        for piece in set(k.tolist()):
            own = k == piece
            if piece < 0:
                values[own] = given(
                    self.scenario, delay, np.full(own.sum(), BEFORE), np.minimum(t[own], self.breaks[0])
                )[0]
                continue
            start, end, series = self.breaks[piece], self.breaks[piece + 1], self.series[piece][:, delay]
            values[own] = polynomials.series_at(series, np.minimum(2 * (t[own] - start) / (end - start) - 1, 1.0))
        return values
