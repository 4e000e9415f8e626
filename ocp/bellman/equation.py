"""The Hamilton-Jacobi-Bellman equation on one grid: by policy iteration, and implicit steps back through time.

Values are current ones, and signed so that more is better.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import LinearOperator, gmres

from ocp.bellman.choosing import VAST, Chooser, Policy
from ocp.bellman.fronts import halfway, single_fronts
from ocp.bellman.setting import Setting, Stretch
from ocp.bellman.stencils import Scheme, Slopes, Solver, Stencils
from ocp.model.compiled import Flow, Jump
from ocp.model.corners import inner_times
from ocp.runtime.arrays import Array, call_rows
from ocp.runtime.calls import current

_GAMMA = 1 - math.sqrt(0.5)  # of the L-stable Runge-Kutta method of second order, with two implicit stages
_CARRY = (1 - _GAMMA) / _GAMMA
_MOST_ITERATIONS = {True: 400, False: 80}  # of the policy: on a monotone scheme, and otherwise
_STAGE_ITERATIONS, _STAGE_CHANGE = 8, 1e-4  # in a time step; a change below that leaves about its square
_ROUNDING = 2e-15
_MOST_NODES = 0.995  # of two states: paths cannot stay on a stray one
_PATIENCE, _MOST_TURNS = 9, 25  # iterations without gain; and rounds of the seasons


class _Step(NamedTuple):
    """What a time step does to a change of the values."""

    rate: float
    first: Solver | None  # Euler's step has only one stage
    second: Solver


class Block(NamedTuple):
    """The solution over a stretch of time, or at one time that stands for all that follow."""

    times: Array
    values: Array  # [time, an axis for each state]
    controls: Array  # [time, an axis for each state, control]
    flow: Flow


@dataclass(eq=False)
class Equation:
    setting: Setting
    axes: list[Array]
    monotone: bool = False
    level: int = 0  # how often the time steps are halved
    share: float = 1.0  # as for `Stencils`
    unsettled: Array | float = 0.0  # the last change of the iteration

    def __post_init__(self) -> None:
        setting = self.setting
        self.stencils = self._stencils("implicit")
        x = self.stencils.nodes
        self.asked = setting.asks(self.axes).ravel()
        self.sizes = np.outer(
            setting.control_sizes, np.maximum(np.abs(x).T / np.abs(setting.ranges).max(axis=1), 1).prod(axis=1)
        )
        self.choosers = {flow: Chooser(setting, flow, self.stencils, self.sizes) for flow in setting.flows}

    def _stencils(self, scheme: Scheme) -> Stencils:
        lengths = [self.setting.length(i, x) for i, x in enumerate(self.axes)]
        return Stencils(
            self.axes, lengths, self.setting.correlation, "monotone" if self.monotone else scheme, self.share
        )

    def solve(self, start: Block | None = None) -> list[Block]:
        """In the order of time. `start` is about right at the first time of the last stretch, on these nodes."""
        setting, stretches, blocks = self.setting, list(self.setting.stretches), []
        u = self.first_controls() if start is None else start.controls[0].reshape(len(self.asked), -1).T
        values = np.zeros(len(self.asked)) if start is None else start.values[0].ravel()
        if setting.cycle:
            turn = [stretch for stretch in stretches if stretch.start >= setting.cycle.start]
            blocks, stretches = self._cycle(turn, values, u, start is None), stretches[: -len(turn)]
        elif setting.scenario.endless:
            blocks = [self._stationary(setting.flows[-1], setting.frozen_at, values, u)]
        else:
            values = self.terminal()
        if blocks:
            values, u = blocks[0].values[0].ravel(), blocks[0].controls[0].reshape(len(self.asked), -1).T
        return self._march(stretches, values, u) + blocks

    def first_controls(self) -> Array:
        """Modest controls that keep the constraints. The reward alone would ask for any amount."""
        flow, t = self.setting.flows[-1], self.setting.frozen_at
        shares = np.minimum(self.stencils.nodes.T / self.setting.ranges[:, 1], 1)
        small = np.where(self.setting.stocks & (shares > 0), shares, 1.0).prod(axis=1)  # a small stock bears little
        chooser = Chooser(self.setting, flow, self.stencils, self.sizes / VAST * small)
        middle = (chooser.lower + chooser.upper) / 2
        return chooser.improve(t, middle, self.stencils.slopes(np.zeros(len(self.asked)))).controls

    def occupancy(self, blocks: list[Block]) -> Array:
        """The discounted share of time at each node, for paths that start anywhere in the range, at any time."""
        source, discount = self.setting.weights(self.axes).ravel(), max(self.setting.scenario.discount, 0.0)
        mass, total = source, np.zeros(len(source))
        span = sum(np.ptp(block.times) for block in blocks)
        for block in blocks * (1 + 3 * bool(self.setting.cycle)):
            for t, width, u in zip(
                block.times, np.diff(block.times) if len(block.times) > 1 else [math.inf], block.controls
            ):
                policy = self.choosers[block.flow].policy(t, u.reshape(len(source), -1).T)
                rates = self.stencils.rates(policy.drifts, policy.diffusions, chain=True)
                share = 1.0 if width == math.inf else width / span
                stay = np.abs(
                    self.stencils.factorised(rates, discount + 1 / width, transposed=True)(mass + share * source)
                )
                mass, total = stay / width, total + stay
        return (total / total.sum()).reshape(self.stencils.shape)

    def _block(self, times: Array, found: list[tuple[Array, Array]], flow: Flow) -> Block:
        (values, controls), shape = zip(*found), (len(times), *self.stencils.shape)
        return Block(times, np.reshape(values, shape), np.swapaxes(controls, 1, 2).reshape(*shape, -1), flow)

    def _corrected(
        self, policy: Policy, slopes: Slopes, values: Array, rate: float, later: Array | float
    ) -> tuple[Array, Solver]:
        """The change that makes (δ + rate) · V = H + rate · later hold. As a change it keeps its digits."""
        discount = self.setting.scenario.discount
        hamiltonian = policy.hamiltonian(slopes)
        solver = self.stencils.solver(policy.drifts, policy.diffusions, discount + rate, self._sizes(values))
        return solver(hamiltonian - discount * values + rate * (later - values)), solver

    def _sizes(self, values: Array) -> Array:
        return np.abs(values) + (np.abs(values[self.asked]).mean() or 1e-100)

    def _relative(self, change: Array, values: Array) -> Array:
        return np.abs(change) / self._sizes(values)

    def _stationary(self, flow: Flow, t: float, values: Array, u: Array) -> Block:
        chooser, changes, allowed = self.choosers[flow], [math.inf] * _PATIENCE, self.setting.tol / 20
        policy, slopes, single = chooser.policy(t, u), self.stencils.slopes(values), len(self.axes) == 1
        turned = np.zeros_like(self.asked)
        # A threshold may be on its way into the range. But far out, a scheme of second order may never come to rest.
        watched = np.ones_like(self.asked) if self.monotone else self.asked
        for done in range(_MOST_ITERATIONS[self.monotone]):
            current().show(f"Policy iteration {done + 1}, on {len(values):,} nodes")
            if chooser.switches and not (single or self.monotone):
                self.stencils.mark_fronts(policy.drifts, policy.diffusions)
                slopes = self.stencils.slopes(values, anew=not done)
            values = values + (change := self._corrected(policy, slopes, values, 0.0, 0.0)[0])
            slopes = self.stencils.slopes(values, anew=not done)
            before, policy = policy, chooser.improve(t, policy.controls, slopes)
            # Two policies can be worth the same and both be wrong. What the better controls gain bounds what is left.
            gains = self._gains(before, policy, values, slopes)
            left = np.quantile(self._relative(gains, values)[watched], 1 if single else _MOST_NODES)
            changes.append(max(self._relative(change, values)[watched].max(), left / 10))
            earlier, turned = turned, (policy.drifts[0] > 0) != (before.drifts[0] > 0)
            if turned.any():
                policy = self._restrained(
                    chooser, t, before, policy, (gains > 0) | ~turned, (turned & earlier).sum() > 2
                )
            stalled = not (self.monotone or single) and changes[-1] > changes[-1 - _PATIENCE] / 2
            if (done and changes[-1] <= allowed) or stalled or not np.isfinite(changes[-1]):
                break
        change = np.abs(change) + np.quantile(gains[self.asked], 1 if single else _MOST_NODES)
        self.unsettled = change.reshape(self.stencils.shape)
        return self._block(np.array([t]), [(values, policy.controls)], flow)

    def _restrained(
        self, chooser: Chooser, t: float, before: Policy, after: Policy, taken: Array, swings: bool
    ) -> Policy:
        """The new policy on the nodes where it is `taken`."""
        was, rising = before.drifts[0] > 0, after.drifts[0] > 0
        if single := len(self.axes) == 1:
            taken = taken & halfway(was != rising, rising) if swings else taken
        u, rising = np.where(taken, after.controls, before.controls), np.where(taken, rising, was)
        if single and not self.monotone and np.diff(rising).sum() > np.diff(was).sum():
            u = u[:, single_fronts(rising)]
        return chooser.policy(t, u)

    def _gains(self, before: Policy, after: Policy, values: Array, slopes: Slopes) -> Array:
        """What a change of policy would be worth at each node, if a path stayed there; beyond rounding."""
        moves = self.stencils.rates(np.abs(after.drifts - before.drifts), 0 * after.drifts, chain=True).sum(axis=0)
        gains = after.hamiltonian(slopes) - before.hamiltonian(slopes) - _ROUNDING * np.abs(values) * moves
        return np.maximum(gains, 0) / self.setting.scenario.discount

    def _stage(
        self, chooser: Chooser, t: float, rate: float, later: Array, values: Array, u: Array, known: Array
    ) -> tuple[Array, Array, Solver]:
        """From a prediction of the values. The correction is that of the last `known` ones, which is stable."""
        bends = self.stencils.slopes(known).bends if self.stencils.scheme == "deferred" else None
        for done in range(_STAGE_ITERATIONS):
            policy = chooser.improve(t, u, slopes := self.stencils.slopes(values, bends, not done))
            change, solver = self._corrected(policy, slopes, values, rate, later)
            values, u = values + change, policy.controls
            if self._relative(change, values)[self.asked].max() < _STAGE_CHANGE:
                break
        return values, u, solver

    def _march(self, stretches: list[Stretch], values: Array, u: Array, kept: list[_Step] | None = None) -> list[Block]:
        """Back through the stretches, from the values at their end. `kept` collects the steps."""
        blocks = []
        if stretches and any(chooser.switches for chooser in self.choosers.values()):
            self.stencils = self._stencils("deferred")
        for stretch in reversed(stretches):
            if isinstance(flow := stretch.step.law, Jump):
                values = self._jump(flow, stretch.start, values)
                continue
            chooser, times = self.choosers[flow], stretch.times(self.level)
            current().show(f"At t = {stretch.end:.4g}, on {len(values):,} nodes")
            inner = inner_times(times[:-1, None], times[1:, None], np.array([0.0, 1 - _GAMMA, 1.0]))
            u = chooser.improve(inner[-1, 2], u, self.stencils.slopes(values)).controls
            found, pace = [(values, u)], np.zeros(len(values))
            for (start, end), (first, middle, _) in zip(reversed(list(pairwise(times.tolist()))), inner[::-1]):
                width = end - start
                if self.monotone:  # Euler's implicit step
                    between, carried, rate = values, values, 1 / width
                    values, u, second = self._stage(chooser, first, rate, values, values, u, values)
                else:
                    rate = 1 / (_GAMMA * width)
                    between, u, solver = self._stage(chooser, middle, rate, values, values + pace / rate, u, values)
                    carried = values + _CARRY * (between - values)
                    values, u, second = self._stage(
                        chooser, first, rate, carried, carried + between - values, u, between
                    )
                    pace = rate * (values - carried)
                if kept is not None:
                    kept.append(_Step(rate, None if self.monotone else solver, second))
                found.append((values, u))
            blocks.append(self._block(times, found[::-1], flow))
        return blocks[::-1]

    def _cycle(self, turn: list[Stretch], values: Array, u: Array, cold: bool) -> list[Block]:
        """Values that one turn of the seasons brings back, by Newton's method."""
        if cold:
            frozen = self._stationary(turn[0].step.flow, turn[0].start, values, u)
            values, u = frozen.values[0].ravel(), frozen.controls[0].reshape(len(values), -1).T
        for _ in range(_MOST_TURNS):
            kept: list[_Step] = []
            blocks, sizes = self._march(turn, values, u, kept), self._sizes(values)
            operator = LinearOperator((len(values),) * 2, partial(_unreturned, kept, sizes), dtype=float)
            missing = (blocks[0].values[0].ravel() - values) / sizes
            change = sizes * gmres(operator, missing, rtol=1e-4, restart=60, maxiter=1)[0]
            values, u = values + change, blocks[0].controls[0].reshape(len(values), -1).T
            if self._relative(change, values)[self.asked].max() <= self.setting.tol / 30:
                break
        self.unsettled = np.abs(change).reshape(self.stencils.shape)
        return blocks

    def terminal(self) -> Array:
        scenario, x, nothing = self.setting.scenario, self.stencils.nodes.T, np.zeros(0)
        terminal = call_rows(scenario.model.ends, len(x), scenario.limits.initial, x, nothing, nothing, scenario.p)[0]
        return scenario.model.sense * terminal[:, 0] / scenario.discounting(self.setting.frozen_at)

    def _jump(self, law: Jump, t: float, later: Array) -> Array:
        scenario, x = self.setting.scenario, self.stencils.nodes.T
        after, payoff = call_rows(law.function, len(x), t, x, np.zeros(0), scenario.p)
        worth = RegularGridInterpolator(self.axes, later.reshape(self.stencils.shape))
        return scenario.model.sense * payoff[:, 0] + worth(np.clip(after, x[0], x[-1]))


def _unreturned(steps: list[_Step], sizes: Array, scaled: Array) -> Array:
    """The part of a change of the values, in shares of their sizes, that a turn of the seasons does not bring back."""
    change = scaled * sizes
    for rate, first, second in steps:
        change = second(rate * (change + _CARRY * (first(rate * change) - change) if first else change))
    return scaled - change / sizes
