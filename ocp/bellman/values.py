"""One state's value function: by policy iteration on an infinite horizon, and by implicit steps through a finite one.

Values are current ones, and signed so that more is better.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ocp.bellman.chain import Chain, chain_of
from ocp.bellman.grid import Axis
from ocp.model.compiled import Flow, Jump, Step
from ocp.model.corners import is_autonomous
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array, call_rows

_COARSEST = 24  # nodes. A threshold moves one node an iteration, so it is first placed on coarser grids.
_MOST_ITERATIONS = 200
_STEP_ITERATIONS = 2  # in a time step, from the values after it
_MISS = 30.0  # what missing an end constraint by its whole range costs, in sizes of the objective
_FORBIDDEN = 1e3  # what breaking a path constraint costs, in sizes of the running term


@dataclass(frozen=True, eq=False)
class Stage:
    """The best choices from one time to the next. Over an impulse, `drifts` holds the state after it."""

    start: float
    end: float
    drifts: Array  # for each node
    controls: Array | None  # [node, control]; None for an impulse


@dataclass(frozen=True, eq=False)
class Bellman:
    scenario: Scenario
    grid: Axis
    choices: Array
    size: float  # of the objective, in current value
    duration: float  # over which it is earned

    def chain(self, flow: Flow, t: float, grid: Axis | None = None) -> Chain:
        return chain_of(self.scenario, flow, t, grid or self.grid, self.choices, _FORBIDDEN * self.size / self.duration)

    def stage(self, chain: Chain, policy: Array, start: float, end: float) -> Stage:
        return Stage(start, end, chain.drifts[np.arange(len(policy)), policy], self.choices[policy])

    def solve(self, times: Array) -> tuple[Array, list[Stage]]:
        """The values at the start, and the stages in order. `times` are the ends of the time steps. An infinite
        horizon's equations are frozen at the last of them."""
        scenario, model = self.scenario, self.scenario.model
        boundaries, stages = scenario.times(np.zeros(0)), []
        if scenario.endless:
            last = model.steps[-1].flow
            boundaries[-1] = boundaries[-2] if is_autonomous(last) else max(times[-1], boundaries[-2])
            values, chain, policy = self.stationary(last, boundaries[-1], self.grid)
            stages.append(self.stage(chain, policy, boundaries[-1], math.inf))
        else:
            values = self.terminal(boundaries[-1])
        chains: dict[Flow, Chain] = {}
        for step, start, end in reversed(list(zip(model.steps, boundaries.tolist(), boundaries[1:].tolist()))):
            if isinstance(step.law, Jump):
                values, stage = self.jump(step, start, values)
                stages.append(stage)
                continue
            edges = np.unique(np.clip(np.append(times, [start, end]), start, end)).tolist()
            for a, b in reversed(list(pairwise(edges))):
                if step.law not in chains or not is_autonomous(step.law):
                    chains[step.law] = self.chain(step.law, (a + b) / 2)
                values, policy = self.step(chains[step.law], values, b - a)
                stages.append(self.stage(chains[step.law], policy, a, b))
        return values, stages[::-1]

    def stationary(self, flow: Flow, t: float, grid: Axis) -> tuple[Array, Chain, Array]:
        """The values, the chain and the best choices."""
        chain, discount = self.chain(flow, t, grid), self.scenario.discount
        if grid.count >= 2 * _COARSEST:
            coarser = replace(grid, count=(grid.count + 1) // 2)
            values = coarser.interpolate(self.stationary(flow, t, coarser)[0], grid.nodes)
        else:
            values = np.zeros(len(grid.nodes))
        for _ in range(_MOST_ITERATIONS):
            before, values = values, chain.evaluate(policy := chain.improve(values), discount)
            if (np.abs(values - before) <= 1e-10 * (np.abs(values) + self.size)).all():
                break
        return values, chain, policy

    def step(self, chain: Chain, later: Array, length: float) -> tuple[Array, Array]:
        discount, values = self.scenario.discount, later
        # As if the step ended at a random time, at the rate that discounts as the true step does.
        rate = discount / math.expm1(discount * length) if discount * length else 1 / length
        for _ in range(_STEP_ITERATIONS):
            values = chain.evaluate(policy := chain.improve(values), rate + discount, rate * later)
        return values, policy

    def jump(self, step: Step, t: float, later: Array) -> tuple[Array, Stage]:
        nodes = self.grid.nodes[:, None]
        after, payoff = call_rows(step.law.function, len(nodes), t, nodes, np.zeros(0), self.scenario.p)
        after = np.nan_to_num(after[:, 0])
        values = self.scenario.model.sense * payoff[:, 0] + self.grid.interpolate(later, after)
        return np.nan_to_num(values, nan=-np.inf).clip(-_FORBIDDEN * self.size), Stage(t, t, after, None)

    def terminal(self, end: float) -> Array:
        """With the end constraints as exact penalties."""
        scenario, nodes = self.scenario, self.grid.nodes[:, None]
        model, limits, nothing = scenario.model, scenario.limits, np.zeros(0)
        terminal, constraints = call_rows(model.ends, len(nodes), limits.initial, nodes, nothing, nothing, scenario.p)
        equality = [constraint.equality for constraint in model.end_constraints]
        misses = np.hstack([np.where(equality, np.abs(constraints), constraints), np.abs(nodes - limits.final)])
        misses = np.nan_to_num(misses, posinf=0.0, neginf=0.0)
        ranges = np.maximum(np.quantile(np.abs(misses), 0.7, axis=0), 1e-300)
        values = model.sense * terminal[:, 0] / scenario.discounting(end)
        values = values - _MISS * self.size * (np.maximum(misses, 0) / ranges).sum(axis=1)
        return np.nan_to_num(values, nan=-np.inf).clip(-_FORBIDDEN * self.size)
