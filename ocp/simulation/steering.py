"""Any controller, asked for many paths at once. Arrays have a column for each path."""

from __future__ import annotations

import numpy as np

from ocp.runtime.arrays import Array
from ocp.runtime.calls import checkpoint
from ocp.simulation.automaton import Automaton
from ocp.simulation.by_stock import ByStock
from ocp.simulation.controllers import ByControl, Controller, Formula, Function, Rule, piece
from ocp.solution.curve import Curve

_JUMP = 1e-3  # of a control's largest value
_PROBES, _STRAIGHT = 33, 1e-5  # where a function of one state is first asked; and the relative bend that is left out
_TRIED = 8  # paths on which a function's answer to arrays is compared with its answers to numbers


class Steering:
    """For one run: an on/off rule with a band remembers each path's mode."""

    def __init__(self, controller: Controller) -> None:
        self.controller, self.opened = controller, np.zeros(0, dtype=bool)
        self._takes_arrays: dict[Function, bool] = {}

    def jumps(self, times: Array, start: Array) -> Array:
        """When the controls may jump. Their kinks do a step no harm."""
        controller = self.controller
        found = controller.breaks(times, start)
        found = found[(found > times[0]) & (found < times[-1])]
        laws = controller.laws if isinstance(controller, ByControl) else [None]
        if not all(isinstance(law, float | Curve) for law in laws):
            return found
        abrupt = np.zeros(len(found), dtype=bool)
        for u in (law for law in laws if isinstance(law, Curve)):
            abrupt |= np.abs(u(found) - u(found, "left")) > _JUMP * np.abs(u(times)).max()
        return found[abrupt]

    def commit(self, t: float, x: Array) -> None:
        """The paths have come to these states."""
        if isinstance(self.controller, Automaton) and self.controller.band:
            self.opened = self._open(self.controller, t, x, slice(None))

    def __call__(self, t: float, x: Array, paths: Array | slice = slice(None)) -> Array:
        controller = self.controller
        if isinstance(controller, ByStock):
            return controller.at(x[controller.state])
        if isinstance(controller, Automaton):
            return np.where(self._open(controller, t, x, paths), controller.on[:, None], controller.off[:, None])
        assert isinstance(controller, ByControl)
        u = np.empty((len(controller.laws), x.shape[1]))
        for j, law in enumerate(controller.laws):
            u[j] = controller.factors[j] * self._value(law, t, x)
        return u

    def _open(self, rule: Automaton, t: float, x: Array, paths: Array | slice) -> Array:
        level = rule.signal.across(t, x)
        return level > (np.where(self.opened[paths], -rule.band, rule.band) if len(self.opened) else 0.0)

    def _value(self, law: float | Curve | Formula | Rule, t: float, x: Array) -> Array | float:
        if isinstance(law, Formula):
            return law.across(t, x)
        if not isinstance(law, Function):
            return piece(law, t)(t, x)
        if self._takes_arrays.get(law, True) and (together := self._together(law, t, x)) is not None:
            return together
        self._takes_arrays[law] = False
        if len(x) > 1 or x.shape[1] <= 4 * _PROBES:
            checkpoint()
            return np.array([law(t, states) for states in x.T])
        return _interpolated(law, t, x[0])

    def _together(self, law: Function, t: float, x: Array) -> Array | None:
        try:
            u = np.broadcast_to(np.asarray(law.raw(t, x), dtype=float).squeeze(), x.shape[1])
        except (TypeError, ValueError, IndexError):  # it was written for numbers
            return None
        if law not in self._takes_arrays and np.ptp(x, axis=1).any():  # one that sums its states would mix the paths
            some = np.arange(x.shape[1])[:: 1 + x.shape[1] // _TRIED]
            if not np.allclose(u[some], [law(t, states) for states in x.T[some]], rtol=1e-9, atol=0):
                return None
            self._takes_arrays[law] = True
        elif law not in self._takes_arrays:
            return np.full(x.shape[1], law(t, x[:, 0]))
        return u if np.isfinite(u).all() else None


def _interpolated(law: Function, t: float, x: Array) -> Array:
    """Asked at some of the paths, and at more wherever it is not straight between them."""
    checkpoint()
    stocks = np.unique(x)
    known = {k: law(t, stocks[[k]]) for k in np.linspace(0, len(stocks) - 1, _PROBES).astype(int).tolist()}
    allowed, gaps = _STRAIGHT * max(map(abs, known.values())), list(zip(list(known), list(known)[1:]))
    for a, b in gaps:
        if (k := (a + b) // 2) > a:
            known[k], share = law(t, stocks[[k]]), (stocks[k] - stocks[a]) / (stocks[b] - stocks[a])
            if abs(known[k] - known[a] - share * (known[b] - known[a])) > allowed:
                gaps += [(a, k), (k, b)]
    asked = sorted(known)
    return np.interp(x, stocks[asked], [known[k] for k in asked])
