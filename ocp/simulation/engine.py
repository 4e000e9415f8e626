"""Integrating a model under a controller, through phases, jumps and events, with SciPy's adaptive solvers.

Such a solver sees only its own points, and steps over a short season where all is quiet on both sides. So it stops at
every known corner, and each step that it accepts is sampled densely before it counts.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853, LSODA, OdeSolver

from ocp.errors import SolveError
from ocp.model.algebraic import rootless
from ocp.model.compiled import Jump, Point, Step, defined_variables
from ocp.model.corners import INSIDE, find_corners
from ocp.model.delays import echoes
from ocp.runtime.arrays import Array, call
from ocp.simulation import events, picard, pieces
from ocp.simulation.controllers import Controller, Regime
from ocp.simulation.field import Field
from ocp.simulation.past import Past
from ocp.simulation.pieces import FIT, NODES, Pieces
from ocp.solution import polynomials

_ROUGH_TOLERANCE = 1e-9
_MOST_EVENTS = 20_000
# If so many steps cover less than a share of the horizon, DOP853 gives way to LSODA. That is stuck once they have
# covered a far smaller share several times in a row, which no quick transient explains.
_PATIENCE, _HEADWAY, _CRAWL, _MOST_CRAWLS = 400, 0.02, 1e-4, 8
_MISFIT, _WORTH = 1e-6, 1e-10  # what a step's polynomial may miss: of a quantity's size, and of that times the horizon
_EASING = 1.5  # of a limit on the steps that the sampling has set
_DEPTH, _MOST_ECHOES = 6, 1000  # of the corners, at which steps end; the integrator finds the rest by itself
_FEW, _MANY = 8, 512  # corners ahead, for which Picard's iteration is used


class Resolution(NamedTuple):
    tolerance: float  # relative
    samples: int  # at least so many over the horizon
    misfit: float = _MISFIT


class Engine:
    """One run. Its values y are the states, then the discounted earnings, then the integrals."""

    def __init__(self, field: Field, controller: Controller, times: Array, resolution: Resolution) -> None:
        self.field, self.controller, self.times, self.resolution = field, controller, times, resolution
        self.pieces: list[Pieces] = []
        self.instants: list[tuple[Step, Point, Array]] = []  # with the values of their constraints
        self.extinctions: dict[str, float] = {}
        self._earnings = [(float(times[0]), 0.0)]  # so far, at the end of each step
        self._nx, self._span = len(field.sizes), float(times[-1] - times[0])
        self._regime: Regime | None = None
        self._switching = np.zeros(0)  # the policy's own corners
        self._events, self._crawls, self._stiff, self._stride = 0, 0, False, math.inf
        self._peaks: dict[object, Array] = {}  # by flow: the largest magnitudes so far

    def run(self, initial: Array) -> Array:
        scenario, times = self.field.scenario, self.times
        y = np.concatenate([initial, np.zeros(1 + len(scenario.model.integrals))])
        corners = find_corners(scenario, times[0], times[-1]).times
        self._switching = self.controller.breaks(np.linspace(times[0], times[-1], self.resolution.samples + 1), initial)
        cuts = np.union1d(self._switching, corners)
        if len(scenario.lags):
            self.field.past, cuts = Past(scenario, times[0], len(NODES)), np.union1d(cuts[np.isfinite(cuts)], times)
            cuts = np.union1d(cuts, echoes(cuts, scenario.lags, times[0], times[-1], _DEPTH, _MOST_ECHOES))
        for step, start, end in zip(scenario.model.steps, times.tolist(), times[1:].tolist()):
            close = 1e-13 * max(abs(start), abs(end))
            if isinstance(step.law, Jump):
                y = self._jump(step, start, y)
            elif end - start > close:
                inner = cuts[np.searchsorted(cuts, start + close) : np.searchsorted(cuts, end - close)]
                y = self._phase(step, np.r_[start, inner[np.diff(inner, prepend=start) > close], end], y, close)
            else:
                self._instant(step, start, y[: self._nx])
        return y

    def _instant(self, step: Step, t: float, x: Array) -> None:
        """A phase of no length is there for its constraints. They see no controls."""
        field = self.field
        point = Point(t, x, np.full(len(step.flow.fixed), np.nan), field.variables[step.variables], field.scenario.p)
        excess = step.flow.at(point).path
        for row, variable in defined_variables(step):
            field.variables[variable], excess[row] = field.variables[variable] - excess[row], 0.0
        self.instants.append((step, point, excess))

    @property
    def gross(self) -> float:
        """The earnings, with all their parts counted as positive."""
        return float(np.abs(np.diff(np.array(self._earnings)[:, 1])).sum())

    def earned_since(self, t: float) -> float:
        times, totals = np.transpose(self._earnings)
        return float(totals[-1] - np.interp(t, times, totals))

    def _jump(self, step: Step, t: float, y: Array) -> Array:
        field, scenario, nx = self.field, self.field.scenario, self._nx
        after, payoff = call(step.law.function, t, y[:nx], field.variables[step.variables], scenario.p)
        if not (np.isfinite(after).all() and np.isfinite(payoff).all()):
            raise SolveError(f"The jump or the payoff of {step.name} is not finite at t = {t:.6g} under this policy.")
        field.held -= set(np.flatnonzero(after > 0).tolist())
        for i in np.flatnonzero(field.stocks & (after <= 0) & (y[:nx] > 0)):
            self.extinctions.setdefault(scenario.model.states[i], t)
        after, earned = field.clipped(after), scenario.discounting(t) * payoff[0]
        self.pieces.append(pieces.impulse(step, t, y[:nx], after, float(payoff[0])))
        self._earnings.append((t, y[nx] + earned))
        return np.concatenate([after, [y[nx] + earned], y[nx + 1 :]])

    def _phase(self, step: Step, breaks: Array, y: Array, close: float) -> Array:
        k, ahead, waiting, failures = 0, _FEW, 0, 0
        while k < len(breaks) - 1:
            start, stop, guard = float(breaks[k]), float(breaks[k + 1]), None
            if len(breaks) - k > _FEW and k >= waiting and not (self.controller.opaque or self._stiff):
                if len(ends := self._short_steps(step, breaks[k : k + ahead + 1], y)):
                    ahead = min(2 * ahead, _MANY) if len(ends) == ahead else max(len(ends), _FEW)
                    k, y, failures = k + len(ends), ends[-1], 0
                    continue
                waiting, failures = k + 2**failures, min(failures + 1, 6)
            while stop - start > close:
                start, y, guard = self._flow(step, self._enter(step, start, stop, y, guard), start, stop, y)
            k += 1
        return y

    def _short_steps(self, step: Step, breaks: Array, y: Array) -> Array:
        """The values at the end of each step that Picard's iteration takes."""
        if len(breaks := breaks[breaks <= breaks[0] + self.field.scenario.lags.min(initial=math.inf)]) < 2:
            return np.zeros(0)
        regime = self._enter(step, float(breaks[0]), float(breaks[1]), y, None)
        # No guard of a sliding path would see its trigger jump at a corner.
        if regime.label == "sliding" and len(self._switching):
            return np.zeros(0)
        if (taken := picard.advance(self.field, step, regime, breaks, y, self.resolution.tolerance)) is None:
            return np.zeros(0)
        self.pieces.append(taken[0])
        self._earnings += zip(taken[0].breaks[1:], taken[1][:, self._nx])
        return taken[1]

    def _enter(self, step: Step, start: float, end: float, y: Array, guard: int | None) -> Regime:
        self.field.held |= set(np.flatnonzero(self.field.stocks & (y[: self._nx] <= 0)).tolist())
        self._regime = self.controller.regime(
            step, start + _margin(start, end), end, y[: self._nx], self._regime, guard
        )
        return self._regime

    def _flow(self, step: Step, regime: Regime, start: float, end: float, y: Array) -> tuple[float, Array, int | None]:
        """Integrate until `end` or an event. Returns the time and values reached, and the guard that fired, if any."""
        first, last, nx = start + _margin(start, end), end - _margin(start, end), self._nx

        def slopes(t: float, y: Array) -> Array:
            return self.field.slopes(step, regime, min(max(t, first), last), y[:nx])

        t, steps, mark, stops, longest = start, 0, start, [end], math.inf
        solver, spacing = None, self._span / self.resolution.samples
        while t < end:
            stops = [stop for stop in stops if stop > t]
            solver = solver or self._solver(slopes, step, regime, (t, min(stops)), y, longest)
            solver.step()
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                raise SolveError(
                    f"The simulation broke down at t = {t:.6g}: the states blow up, or the equations are undefined."
                    + rootless(self.field.scenario.model.algebraics)
                )
            along = _Step(self.field, step, regime, solver.dense_output(), first, last)
            event = events.first_crossing(along.guards, events.sample_times(t, solver.t, spacing))
            reached = event[0] if event else float(solver.t)
            if (passed := self._record(along, t, reached, spacing)) is not None:
                solver, stops, longest = None, [*stops, passed], (reached - t) / 2
                continue
            length, t, y = reached - t, reached, along.interpolant(reached) if event else solver.y.copy()
            self._earnings.append((t, y[nx]))
            if event:
                return t, y, self._fire(step, regime, t, y, event[1], min(max(t, first), last))
            steps, running = steps + 1, solver.status == "running"
            self._stride = length if running else self._stride
            if steps % _PATIENCE == 0:
                running, mark = not self._judge_headway(t, (t - mark) / self._span) and running, t
            # A limit on the steps is eased as they reach it. The first steps give the earnings their size.
            if not running or length > 0.9 * longest or steps <= 2:
                solver, longest = None, _EASING * longest
        return end, y, None

    def _solver(
        self,
        slopes: Callable[..., Array],
        step: Step,
        regime: Regime,
        span: tuple[float, float],
        y: Array,
        longest: float,
    ) -> OdeSolver:
        (start, end), nx = span, self._nx
        tolerance = max(self.resolution.tolerance, _ROUGH_TOLERANCE * regime.rough)
        if not np.isfinite(first := slopes(start, y)).all():
            raise SolveError(
                f"The equations or the running term are not finite at t = {start:.6g} under this policy."
                + rootless(self.field.scenario.model.algebraics)
            )
        seen = self._peaks[step.law][nx : len(y)] if step.law in self._peaks else 0.0
        earned = np.abs(y[nx:]) + np.maximum(np.abs(first[nx:]), seen) * min(end - start, self._span / 32)
        # Earnings that start from nothing have no size yet; the sampling of each step looks after them until they do.
        absolute = np.append(1e-3 * tolerance * self.field.sizes, np.where(earned > 0, tolerance * earned / 10, 1e100))
        longest = min(longest, end - start, math.inf if earned.all() else self._span / 32, *self.field.scenario.lags)
        if self._stiff:
            return LSODA(slopes, start, y, end, rtol=tolerance, atol=absolute, max_step=longest)
        stride = min(longest, 2 * self._stride) if self._stride < math.inf or longest < self._span / 50 else None
        return DOP853(slopes, start, y, end, rtol=tolerance, atol=absolute, max_step=longest, first_step=stride)

    def _judge_headway(self, t: float, share: float) -> bool:
        """Whether to change to the stiff solver, now that many steps have covered this share of the horizon."""
        self._crawls = self._crawls + 1 if share < _CRAWL else 0
        if self._crawls > _MOST_CRAWLS:
            raise SolveError(
                f"The simulation is stuck at t = {t:.6g}. A rule that jumps at a threshold makes it chatter there; "
                "state such a rule as ocp.OnOff, which slides along the threshold."
            )
        was, self._stiff = self._stiff, self._stiff or share < _HEADWAY
        return self._stiff and not was

    def _record(self, along: _Step, start: float, end: float, spacing: float) -> float | None:
        """Keep a step. If it passed over something, return a time within that instead, at which a step must end."""
        if not end > start:
            return None
        field, step, samples = self.field, along.step, events.sample_times(start, end, spacing)
        probes = np.append(samples, events.dips(along.switches, samples, along.switches(samples)))
        t = np.append((start + end + NODES * (end - start)) / 2, probes)
        inner, x = along.points(t)
        mixture = along.regime.controls(inner, x := field.clipped(x))
        values = field.values(step, mixture, inner, x)

        every = np.nan_to_num(np.hstack(values), posinf=0.0, neginf=0.0)
        predicted = polynomials.basis(2 * (probes - start) / (end - start) - 1, len(NODES)) @ FIT @ every[: len(NODES)]
        misfit, allowed = (
            np.abs(predicted - every[len(NODES) :]),
            max(self.resolution.misfit, _WORTH * self._span / (end - start)),
        )
        peaks = self._peaks[step.law] = np.maximum(self._peaks.get(step.law, 0.0), np.abs(every).max(axis=0))
        if (misfit > allowed * peaks).any():
            relative = (misfit / (peaks + field.responses(step, mixture, inner, x) + 1e-300)).max(axis=1)
            if relative.max() > allowed:
                return float(probes[relative.argmax()])
        self.pieces.append(
            pieces.flowing(field.scenario, step, along.regime.label, np.array([start, end]), t, x, values)
        )
        if field.past is not None:
            field.past.add(np.array([end]), (FIT @ np.hstack([x, values.controls])[: len(NODES)])[None])
        return None

    def _fire(self, step: Step, regime: Regime, t: float, y: Array, guard: int, inner: float) -> int | None:
        """Act on an event, in place. Returns the guard if it is the regime's."""
        field, self._events = self.field, self._events + 1
        if self._events > _MOST_EVENTS:
            raise SolveError(
                f"The simulation met {_MOST_EVENTS:,} events by t = {t:.6g}, which is the limit. Widen the "
                "rule's hysteresis."
            )
        if guard < len(regime.guards):
            return guard
        i = int(np.flatnonzero(field.stocks)[guard - len(regime.guards)])
        if i in field.held:
            field.held.remove(i)
            return None
        y[i] = 0.0
        # A stock that only tends to zero can cross it by rounding; that is no extinction in finite time.
        if field.slopes(step, regime, inner, y[: self._nx])[i] < -1e-100 * field.sizes[i]:
            self.extinctions.setdefault(field.scenario.model.states[i], t)
        field.held.add(i)
        return None


def _margin(start: float, end: float) -> float:
    """The equations may change form at either end, so time stays this far inside."""
    return min(INSIDE * (abs(start) + end - start), (end - start) / 4)


class _Step(NamedTuple):
    """The signals along a solver's interpolant, at times that are kept between `first` and `last`."""

    field: Field
    step: Step
    regime: Regime
    interpolant: Callable[..., Array]
    first: float
    last: float

    def points(self, t: Array) -> tuple[Array, Array]:
        return np.clip(t, self.first, self.last), self.interpolant(t)[: len(self.field.sizes)].T

    def guards(self, t: Array) -> Array:
        return self.field.guards(self.regime, *self.points(t))

    def switches(self, t: Array) -> Array:
        return self.field.switches(self.step, self.regime, *self.points(t))
