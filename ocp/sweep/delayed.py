"""The passes under delays, by the method of steps.

Each step leaves a record of the delays' sources, from RK4's own dense output. The steps within one lag need only
earlier records, so they run as one chain. The backward pass is again the exact adjoint: it hands each step's price of
its delayed values to the records that they came from, and those are the advanced terms.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ocp.model.delays import BEFORE, given
from ocp.model.scenario import Scenario, time_slopes
from ocp.runtime.arrays import Array, accumulate
from ocp.solution import polynomials
from ocp.solution.earlier import overlaps
from ocp.sweep.ends import Ends
from ocp.sweep.grid import Grid
from ocp.sweep.passes import RECORDED
from ocp.sweep.path_constraints import Imposed
from ocp.sweep.shooting import Backward, Forward, Policy, Shooting

_STAGES = polynomials.basis(np.array([-1.0, 0.0, 1.0]), 3)  # from a quadratic's series to its values where RK4 asks
_FROM_RECORD = polynomials.fitting(2 * np.array(RECORDED) - 1)
_NUDGE = 1e-6  # relative, for the slope of a `Memory` in the steps' times


@dataclass(frozen=True, eq=False)
class Memory:
    """The delayed values [step, stage, delay] are `matrix` · the records [step, point, delay] + `history`."""

    matrix: sparse.csr_array
    history: Array
    chains: list[tuple[slice, sparse.csr_array, sparse.csr_array]]  # the steps, their rows, and those transposed


def memory_of(scenario: Scenario, edges: Array, chained: bool = True) -> Memory:
    breaks, count, width = np.maximum.accumulate(np.append(edges[:, 0], edges[-1, 1])), len(edges), len(scenario.lags)
    history, parts, needs = np.zeros((count, 3, width)), [], np.full(count, -1)
    for i, lag in enumerate(scenario.lags):
        pieces = overlaps(breaks, lag, 4)
        moments, old = _STAGES @ pieces.moments(3), pieces.source < 0
        values = given(scenario, i, np.full(pieces.t[old].size, BEFORE), pieces.t[old].ravel())[0]
        np.add.at(history[:, :, i], pieces.target[old], (moments[old] @ values.reshape(-1, 4, 1))[:, :, 0])
        weights = (moments @ polynomials.basis(pieces.r, len(RECORDED)) @ _FROM_RECORD)[~old]
        # A step that a free time has stretched beyond the lag makes do with the step before it.
        target, source = pieces.target[~old], np.minimum(pieces.source, pieces.target - 1)[~old].clip(0)
        rows = (target[:, None] * 3 + np.arange(3)) * width + i
        columns = (source[:, None] * len(RECORDED) + np.arange(len(RECORDED))) * width + i
        parts.append([part.ravel() for part in np.broadcast_arrays(weights, rows[:, :, None], columns[:, None])])
        np.maximum.at(needs, target, source)
    values, rows, columns = map(np.concatenate, zip(*parts))
    matrix = sparse.csr_array((values, (rows, columns)), (history.size, count * len(RECORDED) * width))
    chains, first, needs = [], 0, np.maximum.accumulate(needs)
    while chained and first < count:
        length = max(int(np.searchsorted(needs, first)) - first, 1)
        length = length if length < 8 else 4 * 2 ** int(np.log2(length / 4)) if length > 24 else length - length % 4
        own = matrix[3 * width * first : 3 * width * (first + length)]
        chains.append((slice(first, first + length), own, sparse.csr_array(own.T)))
        first += length
    return Memory(matrix, history, chains)


class DelayedShooting(Shooting):
    def __init__(self, grid: Grid, ends: Ends, imposed: Imposed | None = None) -> None:
        super().__init__(grid, ends, imposed)
        assert self.scenario.model.delays is not None
        slots, nu = self.scenario.model.delays.slots, len(self.scenario.model.controls)
        # The columns of a step's data that take its delayed values, by stage.
        self._columns = np.concatenate(
            [2 + slots, 2 + 2 * nu + grid.slots.shape[1] + np.arange(len(slots)), 2 + nu + slots]
        )
        self._recorded = len(RECORDED) * len(slots)
        self._kept: tuple[bytes, Memory] | None = None

    def _memory(self, edges: Array) -> Memory:
        if self._kept is None or self._kept[0] != edges.tobytes():
            self._kept = edges.tobytes(), memory_of(self.scenario, edges)
        return self._kept[1]

    def data(self, policy: Policy) -> Array:
        return np.pad(super().data(policy), ((0, 0), (0, len(self.scenario.lags))))

    def _run(self, initial: Array, data: Array) -> tuple[Array, Array, Array, Array]:
        memory, count, nx = self._memory(data[:, :2]), len(data), len(initial)
        records, parts = np.zeros((count, self._recorded)), []
        for steps, rows, _ in memory.chains:
            length = steps.stop - steps.start
            data[steps, self._columns] = (rows @ records.ravel()).reshape(length, -1) + memory.history[steps].reshape(
                length, -1
            )
            later, earned, rest = accumulate(
                self._forward, length, initial, data[steps], self._p[steps], self.grid.law[steps]
            )
            rest, initial = rest.reshape(length, -1), later[-nx:]
            records[steps] = rest[:, -self._recorded :]
            parts.append((later, earned, rest[:, : -self._recorded].ravel()))
        later, earned, path = map(np.concatenate, zip(*parts))
        return later, earned, path, records

    def _retreat(self, forward: Forward, last: Array, prices: Array, known: Array | None) -> list[Array]:
        memory, parts = self._memory(forward.data[:, :2]), []
        on_records = np.zeros(forward.records.size)
        for steps, _, transposed in reversed(memory.chains):
            length = steps.stop - steps.start
            own = np.hstack([prices[steps], on_records.reshape(forward.records.shape)[steps]])
            arguments = (forward.states[steps], forward.data[steps], self._p[steps], own, self.grid.law[steps])
            parts.append(accumulate(self._backward, length, last, *(part[::-1] for part in arguments)))
            last = parts[-1][0][-len(last) :]
            on_records += transposed @ parts[-1][1].reshape(length, -1)[::-1, self._columns].ravel()
        return [np.concatenate(results) for results in zip(*parts)]

    def _worth(self, forward: Forward, backward: Backward, variables: Array) -> float:
        """What the delayed values are worth if the records stay as they are while the steps take other times."""
        memory = memory_of(self.scenario, self.grid.edges(variables), chained=False)
        values = memory.matrix @ forward.records.ravel() + memory.history.ravel()
        return float(backward.in_data[:, self._columns].ravel() @ values)

    def backward(self, forward: Forward, weights: Array, known: Array | None = None) -> Backward:
        backward, v = super().backward(forward, weights), forward.policy.variables
        if not self.scenario.model.free_times.any():
            return backward
        _, variables, slopes = time_slopes(self.scenario, v)
        for j, slope in dict(zip(variables, slopes)).items():
            nudge = _NUDGE * np.ptp(forward.data[:, :2]) / (slope or 1.0) * (np.arange(len(v)) == j)
            later, earlier = (self._worth(forward, backward, v + side * nudge) for side in (1, -1))
            backward.gradient.variables[j] += (later - earlier) / (2 * nudge[j])
        return backward
