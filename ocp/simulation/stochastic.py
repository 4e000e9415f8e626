"""Many paths under noise, stepped together. Arrays have a row for each state or control, and a column for each path.

A step is half the noise, Heun's step of the drift, and the other half of the noise (Strang's splitting). Noise that
vanishes with a state acts on it as a factor, so it keeps a stock positive, and is exact for σx.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ocp.model.compiled import Equations, Flow, Jump, Observed, Point, Step, cached, defined_variables, equalities
from ocp.model.corners import INSIDE
from ocp.model.noise import correlation_matrix, noisy_states, shaken_at
from ocp.runtime.arrays import Array, call_entries
from ocp.runtime.calls import current
from ocp.simulation.field import curtailed
from ocp.simulation.steering import Steering
from ocp.simulation.trial import Trial
from ocp.simulation.wiener import Wiener

_ABRUPT, _PLACED = 0.01, 2e-3  # of a state: the effect of a control's change in a step; and how near a switch is met
_NEGLIGIBLE, _NUDGE = 1e-4, 0.01  # of a constraint's size; and the relative change by which that is measured


class Outcome(NamedTuple):
    """For each path."""

    objectives: Array
    gross: Array  # the objective, with losses counted as gains
    tail: Array  # the part of it that stands for what follows the run of an infinite horizon
    levels: Array  # each state's mean over time; and then that of its distance from the other paths' mean
    extinct: Array  # each state has been zero
    broken: dict[str, Array]  # by constraint
    opening: float  # what impulses earn at the start, for all paths
    start: Array  # the states after those


class _Switching(NamedTuple):
    """The paths whose controls change much within a step."""

    paths: Array
    x: Array
    sizes: Array
    u: Array
    later: Array  # the controls where u leads
    slopes: Array  # under u


class Paths:
    def __init__(self, trial: Trial, count: int, depth: int) -> None:
        self.trial, self.scenario, self.count, self.length = trial, trial.scenario, count, trial.step_length(depth)
        self.t, self.x = float(trial.times[0]), np.tile(trial.start[:, None], count)
        self.steering, self.variables = Steering(trial.controller), list[Any](trial.variables)
        self.stocks = self.scenario.limits.state_lower == 0
        self.floors = np.where(self.stocks, 0.0, -np.inf)[:, None]
        self.step = self.scenario.model.steps[int(np.argmax(np.diff(trial.times) > 0))]
        self.depth = depth
        self.broken: dict[str, Array] = {}
        self.noisy = np.flatnonzero(noisy_states(self.scenario.model))
        values, vectors = np.linalg.eigh(
            correlation_matrix(self.scenario.model, self.scenario.p)[np.ix_(*[self.noisy] * 2)]
        )
        self.mixing = vectors * np.sqrt(values.clip(0)) @ vectors.T if (np.abs(values - 1) > 1e-12).any() else None
        self.wiener = Wiener(
            trial.seed, (len(self.noisy), count), trial.step_length(0), [own + 1 for own in trial.depths(depth)]
        )
        self.additive = shaken_at(self.scenario, np.zeros(len(self.x)), trial.sizes)  # by state: noise remains at zero

    def run(
        self, watch: Callable[[Paths], None] = lambda paths: None, until: float = math.inf, stops: ArrayLike = ()
    ) -> Outcome:
        """`watch` sees the start, and the paths after each step and impulse. Steps end at the `stops` too."""
        scenario, times, nx = self.scenario, self.trial.times, len(self.x)
        sums, extinct = np.zeros((1 + len(scenario.model.integrals), self.count)), self.x == 0
        gross, levels, edges = (
            np.zeros(self.count),
            np.zeros((2 * nx, self.count)),
            np.union1d(self.trial.edges(self.depth, until), stops),
        )
        since = edges[edges >= times[-1] - scenario.lifetime].min(initial=math.inf) if scenario.endless else math.inf
        recent = np.zeros(self.count)
        watch(self)
        for step, start, end in zip(
            scenario.model.steps, times[times <= until].tolist(), times[1:].clip(max=until).tolist()
        ):
            if isinstance(step.law, Jump):
                sums[0] += (payoff := self._jump(step))
                gross, extinct = gross + np.abs(payoff), extinct | (self.x == 0)
                watch(self)
                continue
            if start == times[0]:
                opening, first = float(sums[0, 0]), self.x[:, 0]
            if start == end:
                self._instant(step)
                continue
            self.step = step
            for later in [*edges[(edges > start) & (edges < end)].tolist(), end]:
                before, width = self.x, later - self.t
                sums += (earned := self._advance(later)[nx:])
                gross += np.abs(earned[0])
                levels[:nx] += width / 2 * (before + self.x)
                levels[nx:] += width * np.abs(self.x - self.x.mean(axis=1, keepdims=True))
                recent += earned[0] * (later > since)
                extinct |= self.x == 0
                watch(self)
                current().show(f"{self.count:,} paths, at t = {self.t:.4g} of {times[-1]:.4g}")
        # What follows an endless run is taken to be like its last stretch.
        tail = recent / math.expm1(scenario.discount * (self.t - since)) if self.t > since else 0 * recent
        last = tail if scenario.endless else self._ending(sums[1:])
        return Outcome(
            sums[0] + last,
            gross + np.abs(last),
            tail,
            levels / np.ptp(times),
            extinct & self.stocks[:, None],
            self.broken,
            opening,
            first,
        )

    def point(self, t: float, x: Array, u: Any, step: Step | None = None) -> Point:
        v = [self.variables[i] for i in (step or self.step).variables]
        return Point(t=[np.float64(t)], x=x, u=u, v=v, p=self.scenario.p)

    def present(self) -> Point:
        """With the controls that lead up to now, or at the start those that follow."""
        t = self.t + INSIDE * (abs(self.t) + self.length) * (1 if self.t == self.trial.times[0] else -1)
        u = self.steering(t, self.x)
        return self.point(t, self.x, self._slopes(t, self.x, u)[1] if (self.x[self.stocks] == 0).any() else u)

    def observed(self) -> Observed:
        return Observed(*map(self.rows, call_entries(self.step.flow.observe, *self.present())))

    def diffusions(self, t: float, x: Array) -> list[Any]:
        noise = self.step.flow.noise
        assert noise is not None
        return call_entries(noise, *self.point(t, x, self.steering(t, x) if _is_steered(self.step.flow) else None))[0]

    def rows(self, entries: list[Any], count: int | None = None) -> Array:
        rows = np.empty((len(entries), self.count if count is None else count))
        for row, entry in zip(rows, entries):
            row[:] = entry
        return rows

    def _advance(self, end: float) -> Array:
        """Returns what the drift adds to the states, the objective and the integrals."""
        start, margin = self.t, min(INSIDE * (abs(self.t) + self.length), (end - self.t) / 4)
        self.steering.commit(start + margin, self.x)
        x = self._shaken(self.x, start, (start + end) / 2)
        change = self._drift(start + margin, end - margin, end - start, x)
        x = x + change[: len(x)]
        x[self.stocks] *= x[self.stocks] > 1e-12 * np.abs(change[: len(x)][self.stocks])
        self.x, self.t = self._shaken(x, (start + end) / 2, end), end
        return change

    def _shaken(self, x: Array, start: float, end: float) -> Array:
        if not len(self.noisy) or not end > start:
            return x
        moves, width = self.wiener.until(end - self.trial.times[0]), end - start
        diffusions, after = self.diffusions((start + end) / 2, x), x.copy()
        for i, move in zip(self.noisy.tolist(), moves if self.mixing is None else self.mixing @ moves):
            if not self.additive[i]:
                share = np.divide(diffusions[i], x[i], out=np.zeros(self.count), where=x[i] != 0)
                after[i] *= np.exp(share * (move - width / 2 * share))
                continue
            after[i] += diffusions[i] * move
            if self.stocks[i]:  # it dies out also where it touched zero within the step
                reach = diffusions[i] ** 2 * width / 2 * self.wiener.random.standard_exponential(self.count)
                after[i] = np.where(x[i] * after[i] > reach, after[i], 0.0)
        return after

    def _drift(self, start: float, end: float, width: float, x: Array) -> Array:
        nx, stocks = len(x), self.stocks[:, None]
        first, _, path = self._slopes(start, x, u := self.steering(start, x))
        self._note(self.step, self.point(start, x, u), path)
        ahead, share = x + width * first[:nx], np.full(self.count, 0.5)
        if (gone := stocks & (ahead < 0)).any():  # it earns as at first for as long as the stock lasts
            lasts = np.where(gone, x / (x - ahead), np.inf).min(axis=0)
            ahead, share = np.where(gone, 0.0, ahead), np.where(lasts < 1, lasts, share)
        second = self._slopes(end, ahead, later := self.steering(end, ahead))[0]
        slopes, sizes = (
            second + share * (first - second),
            np.where(stocks, x + 1e-12 * self.trial.sizes[:, None], self.trial.sizes[:, None]),
        )
        abrupt = (np.abs(second[:nx] - first[:nx]) * width > _ABRUPT * sizes).any(axis=0) & (later != u).any(axis=0)
        if len(k := np.flatnonzero(abrupt)):
            own = _Switching(k, *(part.take(k, 1) for part in (x, sizes, u, later, first)))
            k, mixed = self._sliding(start, end, own)
            slopes[:, k] = mixed
        return width * slopes

    def _sliding(self, start: float, end: float, own: _Switching) -> tuple[Array, Array]:
        """Where each of two controls leads to where the policy asks for the other: those paths, and their slopes under
        the mix that ends the step on the switch. A strong control would otherwise leap far over it."""
        nx, width = len(own.x), end - start
        other = self._slopes(start, own.x, own.later, own.paths)[0]
        weights = own.u - own.later
        weights = weights / np.maximum((weights**2).max(axis=1, keepdims=True), 1e-300)
        weights /= (weights * (own.u - own.later)).sum(axis=0)

        def asked(x: Array) -> Array:
            """The share of the first control in what the policy asks for."""
            return ((self.steering(end, np.maximum(x, self.floors), own.paths) - own.later) * weights).sum(axis=0)

        k = np.flatnonzero(asked(own.x + width * other[:nx]) > 0.9)
        own, other, weights = _Switching(*(part.take(k, -1) for part in own)), other.take(k, 1), weights.take(k, 1)
        ahead, apart, share = own.x + width * other[:nx], width * (own.slopes - other)[:nx], np.full(len(k), 0.5)
        for done in range(math.ceil(min(np.log2(np.nanmax(np.abs(apart / own.sizes), initial=_PLACED) / _PLACED), 40))):
            share += ((asked(ahead + share * apart) > share) - 0.5) / 2 ** (done + 1)
        mixed, ahead = other + share * (own.slopes - other), np.maximum(ahead + share * apart, self.floors)
        one, other = (self._slopes(end, ahead, u, own.paths)[0] for u in (own.u, own.later))
        # Heun's step under that mix, unless a control is so strong that its effect changes much on the way.
        change = other + share * (one - other) - mixed
        return own.paths, mixed + change / 2 * (np.abs(change[:nx]) * width < _ABRUPT * own.sizes).all(axis=0)

    def _slopes(self, t: float, x: Array, u: Array, paths: Array | None = None) -> tuple[Array, Array, list[Any]]:
        """The slopes of the states, objective and integrals; the controls, eased at an empty stock; the constraints."""
        point = self.point(t, x, u)
        point = point if paths is None else point._replace(v=_entries(point.v, paths))
        equations = Equations(*call_entries(self.step.flow.function, *point))
        slopes = self.rows([*equations.rates, *equations.running, *equations.integrands], x.shape[1])
        for i in np.flatnonzero(self.stocks & (x == 0).any(axis=1)).tolist():
            if len(k := np.flatnonzero((x[i] == 0) & (self.additive[i] | (slopes[i] < 0)))):
                u, own = u.copy(), point._replace(x=x[:, k], u=u[:, k], v=_entries(point.v, k))
                u[:, k], slopes[:, k] = self._eased(own, i, slopes[i, k])
        slopes[len(x)] *= self.scenario.discounting(t)
        return slopes, u, equations.path

    def _eased(self, point: Point, stock: int, rates: Array) -> tuple[Array, Array]:
        """The controls that an empty stock allows, and the slopes under them."""

        def under(controls: Array) -> Array:
            found = call_entries(self.step.flow.function, *point._replace(u=controls.T))
            return self.rows([entry for part in found[:-1] for entry in part], len(controls))

        final = self.additive[stock]
        u = curtailed(self.scenario, lambda u: under(u)[stock, :, None], point.u.T, rates[:, None], final)
        slopes = under(u)
        slopes[stock] = 0.0
        return u.T, slopes

    def _note(self, step: Step, point: Point, path: list[Any]) -> None:
        """Mark the paths that break a constraint."""
        flow, limits = step.flow, self.scenario.limits
        for j, constraint in enumerate(flow.constraints):
            excess = np.abs(path[j]) if equalities(flow)[j] else path[j]
            self._mark(constraint.label, np.broadcast_to(np.isnan(excess), self.count))
            if not constraint.defines and np.any(excess > 0):
                moved = point._replace(x=point.x * (1 + _NUDGE)), point._replace(u=point.u * (1 + _NUDGE))
                size = sum(np.abs(call_entries(flow.function, *other)[-1][j] - path[j]) for other in moved) / _NUDGE
                self._mark(constraint.label, excess > _NEGLIGIBLE * size)
        for name, u, lower, upper, fixed in zip(
            self.scenario.model.controls, point.u, limits.control_lower, limits.control_upper, flow.fixed
        ):
            if not fixed and (u.min() < lower or u.max() > upper):
                self._mark(f"{name} >= {lower:g}", u < lower - _NEGLIGIBLE * np.abs(u))
                self._mark(f"{name} <= {upper:g}", u > upper + _NEGLIGIBLE * np.abs(u))

    def _mark(self, label: str, paths: Array) -> None:
        if paths.any():
            self.broken[label] = self.broken.get(label, np.zeros(self.count, dtype=bool)) | paths

    def _jump(self, step: Step) -> Array:
        point = self.point(self.t, self.x, None, step)
        after, payoff = map(self.rows, call_entries(step.law.function, point.t, point.x, point.v, point.p))
        self.x = after.clip(self.floors)
        return payoff[0] * self.scenario.discounting(self.t)

    def _instant(self, step: Step) -> None:
        """A date of `p.at`. A phase of no length does nothing."""
        if not self.scenario.model.instant[self.scenario.model.steps.index(step)] or step.name:
            return
        u = np.zeros((len(self.scenario.model.controls), 1))
        for row, variable in defined_variables(step):
            excess = call_entries(step.flow.function, *self.point(self.t, self.x, u, step))[-1][row]
            self.variables[variable] = self.variables[variable] - excess
        point = self.point(self.t, self.x, self.steering(self.t, self.x), step)
        self._note(step, point, call_entries(step.flow.function, *point)[-1])

    def _ending(self, integrals: Array) -> Array:
        """The terminal term."""
        scenario, limits = self.scenario, self.scenario.limits

        def ends(factor: float) -> list[Array]:
            arguments = self.trial.start, self.x * factor, integrals * factor, self.variables, scenario.p
            return [*map(self.rows, call_entries(scenario.model.ends, *arguments))]

        (terminal, excesses), moved = ends(1.0), ends(1 + _NUDGE)[1]
        for constraint, excess, size in zip(
            scenario.model.end_constraints, excesses, np.abs(moved - excesses) / _NUDGE
        ):
            self._mark(constraint.label, (np.abs(excess) if constraint.equality else excess) > _NEGLIGIBLE * size)
        for name, x, goal, size in zip(scenario.model.states, self.x, limits.final, self.trial.sizes):
            self._mark(f"final({name}) == {goal:g}", np.abs(x - goal) > _NEGLIGIBLE * size)
        return terminal[0]


def _entries(variables: list[Any], paths: Array) -> list[Any]:
    """A value at a date differs from path to path."""
    return [v[paths] if np.ndim(v) else v for v in variables]


@cached
def _is_steered(flow: Flow) -> bool:
    """Whether a control changes the noise."""
    return flow.noise is not None and bool(flow.noise.jac_sparsity(0, Point._fields.index("u")).nnz())
