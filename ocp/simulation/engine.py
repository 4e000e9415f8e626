"""Integrating a model under a controller, through phases, jumps and events, with SciPy's adaptive solvers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from ocp.errors import SolveError
from ocp.model.compiled import Flow, Jump, Point, Step
from ocp.model.corners import INSIDE, find_corners
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array, call, repeatedly
from ocp.simulation.controllers import Controller, Regime
from ocp.solution import polynomials

NODES = polynomials.gauss(8)[0]  # enough to hold DOP853's own interpolant exactly
_TOLERANCE = 1e-11
_EXPLICIT_BUDGET, _STIFF_BUDGET, _MOST_EVENTS = 40_000, 200_000, 20_000
_RELEASE = 1e-9  # a stock counts as back from zero above this share of its size


@dataclass(frozen=True, eq=False)
class Piece:
    """One step of the integrator, with values at `NODES`; or an impulse, with the values before and after."""

    step: Step
    start: float
    end: float
    label: str
    states: Array
    controls: Array
    outputs: Array
    path: Array  # also at the two ends, which come last
    payoff: float = 0.0


@dataclass(eq=False)
class Engine:
    scenario: Scenario
    controller: Controller
    variables: Array
    sizes: Array  # of the states
    pieces: list[Piece] = field(default_factory=list)
    extinctions: dict[str, float] = field(default_factory=dict)
    _held: set[int] = field(default_factory=set)  # stocks that are at zero
    _events: int = 0
    _stiff: bool = False
    _span: float = math.inf
    _callers: dict[Flow, tuple[Callable[..., list[Array]], ...]] = field(default_factory=dict)

    def run(self, times: Array, initial: Array) -> Array:
        """The last states, then the discounted earnings, then the integrals."""
        scenario, nx = self.scenario, len(initial)
        y = np.concatenate([initial, np.zeros(1 + len(scenario.model.integrals))])
        cuts = np.union1d(self.controller.breaks, find_corners(scenario, times[0], times[-1]).times)
        regime, self._span = None, float(times[-1] - times[0])
        for step, start, end in zip(scenario.model.steps, times.tolist(), times[1:].tolist()):
            if isinstance(step.law, Jump):
                y = self._jump(step, start, y, nx)
                continue
            close = 1e-13 * max(abs(start), abs(end))
            for stop in [
                *cuts[np.searchsorted(cuts, start + close) : np.searchsorted(cuts, end - close)].tolist(),
                end,
            ]:
                guard = None
                while stop - start > close:
                    regime = self.controller.regime(step, start, stop, y[:nx], regime, guard)
                    start, y, guard = self._flow(step, regime, start, stop, y, nx)
                start = stop
        return y

    def _jump(self, step: Step, t: float, y: Array, nx: int) -> Array:
        model = self.scenario.model
        after, payoff = call(step.law.function, t, y[:nx], self.variables[step.variables], self.scenario.p)
        stocks = self.scenario.limits.state_lower == 0
        self._held -= set(np.flatnonzero(after > 0).tolist())
        for i in np.flatnonzero(stocks & (after <= 0) & (y[:nx] > 0)):
            self.extinctions.setdefault(model.states[i], t)
        after = np.where(stocks, np.maximum(after, 0), after)
        line = y[:nx] + (NODES[:, None] + 1) / 2 * (after - y[:nx])
        controls, outputs, path = [
            np.zeros((len(NODES), count)) for count in (len(model.controls), len(model.outputs), 0)
        ]
        self.pieces.append(Piece(step, t, t, "", line, controls, outputs, path, float(payoff[0])))
        return np.concatenate([after, [y[nx] + math.exp(-self.scenario.discount * t) * payoff[0]], y[nx + 1 :]])

    def evaluate(self, step: Step, regime: Regime, t: float, x: Array, observe: bool = False) -> list[Array]:
        """The flow's results, or with `observe` the path constraints, applied controls and outputs."""
        assert isinstance(step.law, Flow)
        v, p = self.variables[step.variables], self.scenario.p
        total: list[Array] = []
        if step.law not in self._callers:
            self._callers[step.law] = repeatedly(step.law.function), repeatedly(step.law.observe)
        equations, observed = self._callers[step.law]
        x = np.where(self.scenario.limits.state_lower == 0, np.maximum(x, 0), x) if self._held else x
        for weight, u in regime.controls(t, x):
            results = equations(*Point(t=t, x=x, u=u, v=v, p=p))
            if not np.isfinite(results[0]).all():  # a trial point just past zero, where a root or a logarithm fails
                x = np.where(self.scenario.limits.state_lower == 0, np.maximum(x, 1e-300), x)
                results = equations(*Point(t=t, x=x, u=u, v=v, p=p))
            for i in self._held:
                if results[0][i] < 0 and x[i] <= 0:
                    u = self._curtailed(step, t, x, u, i, results[0][i])
                    results = equations(*Point(t=t, x=x, u=u, v=v, p=p))
            for i in self._held:
                results[0][i] = max(results[0][i], 0.0) if x[i] <= 0 else results[0][i]
            if observe:
                results = [results[3], *observed(*Point(t=t, x=x, u=u, v=v, p=p))]
            total = [a + weight * b for a, b in zip(total, results)] if total else [weight * b for b in results]
        return total

    def _curtailed(self, step: Step, t: float, x: Array, u: Array, i: int, rate: float) -> Array:
        """What is not there cannot be caught: the controls that drain an empty stock ease off until they no longer
        do."""
        limits, v = self.scenario.limits, self.variables[step.variables]
        rest, eased = np.clip(0.0, limits.control_lower, limits.control_upper), u.copy()
        point = Point(t=t, x=x, u=u, v=v, p=self.scenario.p)
        for j in range(len(u)):
            if step.flow.at(point._replace(u=np.where(np.arange(len(u)) == j, rest, u))).rates[i] > rate:
                eased[j] = rest[j]
        best = step.flow.at(point._replace(u=eased)).rates[i]
        return eased + (u - eased) * (best / (best - rate) if best > 0 else 0.0)

    def _flow(
        self, step: Step, regime: Regime, start: float, end: float, y: Array, nx: int
    ) -> tuple[float, Array, int | None]:
        """Integrate until `end` or an event. Returns the time and values reached, and the guard that fired, if any."""
        margin, discount = min(INSIDE * (abs(start) + end - start), (end - start) / 4), self.scenario.discount
        stocks = np.flatnonzero(self.scenario.limits.state_lower == 0).tolist()
        self._held |= {i for i in stocks if y[i] <= 0}
        budget = [0]

        def inside(t: float) -> float:
            return min(max(t, start + margin), end - margin)

        def slope(t: float, y: Array) -> Array:
            budget[0] -= 1
            if budget[0] < 0:
                raise _TooMuchWork(t)
            rates, running, integrands, _ = self.evaluate(step, regime, inside(t), y[:nx])
            return np.concatenate([rates, math.exp(-discount * t) * running, integrands])

        def crossing(i: int) -> Callable[[float, Array], float]:
            return (lambda t, y: _RELEASE * self.sizes[i] - y[i]) if i in self._held else lambda t, y: y[i]

        events: list[Any] = [lambda t, y, guard=guard: guard(inside(t), y[:nx]) for guard in regime.guards]
        events += [crossing(i) for i in stocks]
        for event in events:
            event.terminal, event.direction = True, -1
        result = self._integrate(slope, budget, start, end, y, events, 1e-9 if regime.rough else _TOLERANCE)
        self._record(step, regime, result, inside, nx)

        t, y = float(result.t[-1]), result.y[:, -1].copy()
        fired = next((i for i, times in enumerate(result.t_events or ()) if len(times)), None)
        if fired is None:
            return end, y, None
        self._events += 1
        if self._events > _MOST_EVENTS:
            raise SolveError(
                f"The simulation met {_MOST_EVENTS:,} events by t = {t:.6g}, which is the limit. Widen the "
                "rule's hysteresis."
            )
        if fired < len(regime.guards):
            return t, y, fired
        i = stocks[fired - len(regime.guards)]
        if i in self._held:
            self._held.remove(i)
        else:
            y[i] = 0.0
            # A stock that only tends to zero can cross it by rounding; that is no extinction in finite time.
            if self.evaluate(step, regime, inside(t), y[:nx])[0][i] < -1e-100 * self.sizes[i]:
                self.extinctions.setdefault(self.scenario.model.states[i], t)
            self._held.add(i)
        return t, y, None

    def _integrate(
        self,
        slope: Callable[..., Array],
        budget: list[int],
        start: float,
        end: float,
        y: Array,
        events: list[Any],
        tolerance: float,
    ) -> Any:
        budget[0] = 1
        nx, first = len(self.sizes), slope(start, y)
        if not np.isfinite(first).all():
            raise SolveError(f"The equations or the running term are not finite at t = {start:.6g} under this policy.")
        earned = np.abs(y[nx:]) + np.abs(first[nx:]) * (end - start)
        # Earnings that start from nothing have no size yet; the states' accuracy carries them through that piece.
        absolute = np.append(1e-14 * self.sizes, np.where(earned > 0, tolerance * earned / 10, 1e100))
        stuck = start
        for method, allowed in (("DOP853", _EXPLICIT_BUDGET), ("LSODA", _STIFF_BUDGET))[self._stiff :]:
            budget[0] = allowed
            try:
                longest = min(end - start, math.inf if earned.all() else self._span / 32)
                first_step = longest if len(self.controller.breaks) > 50 and method == "DOP853" else None
                options = {"rtol": tolerance, "atol": absolute, "max_step": longest, "first_step": first_step}
                result = solve_ivp(slope, (start, end), y, method, events=events or None, dense_output=True, **options)
            except _TooMuchWork as error:
                stuck, self._stiff = error.args[0], True
                continue
            if result.success and np.isfinite(result.y[:, -1]).all():
                return result
            raise SolveError(
                f"The simulation broke down at t = {result.t[-1]:.6g}: the states blow up, or the equations "
                "are undefined."
            )
        raise SolveError(
            f"The simulation is stuck at t = {stuck:.6g}. A rule that jumps at a threshold makes it chatter there; "
            "state such a rule as ocp.OnOff, which slides along the threshold."
        )

    def _record(self, step: Step, regime: Regime, result: Any, inside: Callable[[float], float], nx: int) -> None:
        for a, b in zip(result.t, result.t[1:]):
            if b > a:
                t = np.append((a + b + NODES * (b - a)) / 2, [a, b])
                x = result.sol(t)[:nx].T
                x = np.where(self.scenario.limits.state_lower == 0, np.maximum(x, 0), x)
                observed = zip(
                    *(self.evaluate(step, regime, inside(time), state, observe=True) for time, state in zip(t, x))
                )
                path, controls, outputs = map(np.array, observed)
                self.pieces.append(Piece(step, a, b, regime.label, x[:-2], controls[:-2], outputs[:-2], path))


class _TooMuchWork(Exception):
    pass
