"""The upwind scheme, as a Markov chain that moves between neighbouring nodes (Kushner and Dupuis).

All its rates are positive, so the scheme is monotone and finds the value function with its kinks, whatever the basins.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgtsv

from ocp.bellman.grid import Axis
from ocp.model.compiled import Equations, Flow, Point
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array, call_entries
from ocp.runtime.calls import checkpoint

_SLACK = 1e-12  # of a constraint's largest value on the grid


@dataclass(frozen=True, eq=False)
class Chain:
    """What each choice of the controls does at each node. More is better: a cost is a negative reward."""

    grid: Axis
    rewards: Array  # [node, choice]
    drifts: Array  # [node, choice]
    rates: Array  # [below or above, node, choice]: of moving to that neighbour

    def improve(self, values: Array) -> Array:
        """The choice with the highest Hamiltonian at each node."""
        gains = values[self.grid.neighbours] - values
        return (self.rewards + np.einsum("snc,sn->nc", self.rates, gains)).argmax(axis=1)

    def evaluate(self, policy: Array, rate: float, income: Array | float = 0.0) -> Array:
        """The values V with rate · V = reward + income + the expected change of V, under a choice for each node."""
        return self.resolve(policy, rate, self.rewards[np.arange(len(policy)), policy] + income)

    def resolve(self, policy: Array, rate: float, right: Array) -> Array:
        """The same with `right` in place of reward + income. It may have several columns."""
        checkpoint()
        moves = self.rates[:, np.arange(len(policy)), policy]
        return dgtsv(-moves[0, 1:], rate + moves.sum(axis=0), -moves[1, :-1], right)[3]


def chain_of(scenario: Scenario, flow: Flow, t: float, grid: Axis, choices: Array, penalty: float) -> Chain:
    """A choice that breaks a constraint, or has no finite result, costs `penalty` per unit of time. So does one that
    would leave the grid."""
    shape = len(grid.nodes), len(choices)
    point = Point(t=[np.float64(t)], x=grid.nodes[None, :, None], u=choices.T[:, None], v=[], p=scenario.p)
    results = call_entries(flow.function, *point)
    equations = Equations(*([np.broadcast_to(entry, shape) for entry in entries] for entries in results))
    rewards, drifts = scenario.model.sense * equations.running[0], equations.rates[0]
    broken = ~(np.isfinite(rewards) & np.isfinite(drifts))
    drifts = np.where(broken, 0.0, drifts)
    for constraint, excess in zip(flow.constraints, equations.path):
        if constraint.state is None:  # the grid keeps within the plain bounds
            broken |= ~(excess <= _SLACK * np.abs(excess[np.isfinite(excess)]).max(initial=0.0))
    speeds = np.maximum(drifts * np.array([-1.0, 1.0])[:, None, None], 0.0)
    gaps = grid.gaps[..., None]
    broken |= ((speeds > 0) & np.isinf(gaps)).any(axis=0)
    return Chain(grid, np.where(broken, -penalty, np.maximum(rewards, -penalty)), drifts, speeds / gaps)
