"""From a scenario and a mesh to a nonlinear program."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp.collocation.mesh import Knot, Mesh, Mode, Status
from ocp.collocation.nlp import radau
from ocp.collocation.nlp.delayed import (
    Delayed,
    hides_curvature,
    piece_quadrature,
    spring_kernel,
    stiffness,
    tail_quadrature,
)
from ocp.collocation.nlp.kernels import Kernel, constraint_kernel, ends_kernel, flow_kernel, jump_kernel
from ocp.collocation.nlp.program import Batch, Builder, Program, Triplets
from ocp.collocation.nlp.scaling import suited
from ocp.collocation.nlp.unknowns import Unknowns
from ocp.evidence.samples import Group
from ocp.model.compiled import Flow, Jump, equalities, path_width
from ocp.model.corners import inner_times
from ocp.model.hamiltonian import reach
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array, call_rows
from ocp.solution.trajectory import Scales, Trajectory

_OBJECTIVE_SIZE = 100.0  # so that each of about a hundred points weighs about 1 against IPOPT's barrier
_FEW_CONTROLS = 6
_LARGE_PULSES = 5  # of many pulses few can be large, so only so many of their sizes add up


@dataclass(frozen=True, eq=False)
class Transcription:
    """The program, and where to find things in it. A row of −1 is a constraint that has no row."""

    unknowns: Unknowns
    program: Program
    scales: Scales
    contradicted: bool
    defects: Array  # rows, [point, state]; their multipliers are the present-value costates
    path: Array  # outputs, [point, constraint]; −1 where there is none
    pricing: tuple[Array, ...]  # triplets, from the multipliers at those points, flattened, to those of their rows
    entry: Array  # rows, [interval, constraint]: constraints at its start
    integrals: Array  # rows
    ends: Array  # rows
    ties: Array  # rows that tie the knots `tied` to the variables
    tied: Array
    earnings: Array  # outputs, [point, running term and integrands]; −1 at an impulse
    start: Array  # the unknowns' values from the guess
    bounds: tuple[Array, Array]


def transcribe(scenario: Scenario, mesh: Mesh, guess: Trajectory, stretch: bool = False) -> Transcription:
    return _Transcriber(scenario, mesh, guess, stretch).result()


class _Transcriber:
    def __init__(self, scenario: Scenario, mesh: Mesh, guess: Trajectory, stretch: bool) -> None:
        model = scenario.model
        self.scenario, self.mesh, self.scales = scenario, mesh, suited(guess.scales, scenario)
        self.unknowns = unknowns = Unknowns(scenario, mesh, stretch)
        lower, upper = self.bounds = unknowns.bounds(scenario)
        start = np.clip(unknowns.start(scenario, guess), lower, upper)
        self.builder = Builder(start, unknowns.scale(self.scales), lower < upper, scenario.p)
        self.delayed = [Delayed(scenario, unknowns, i, start) for i in range(len(scenario.lags))]
        points, self.nx = len(unknowns.s), len(model.states)
        self.defects = self.builder.rows(np.tile(self.scales.states, (points, 1)))
        self.path, self.entry = np.full((points, path_width(model)), -1), np.full(mesh.status.shape, -1)
        self.cells, self.pricing = np.arange(self.path.size).reshape(self.path.shape), Triplets()
        self.earnings = np.full((points, 1 + len(model.integrals)), -1)
        self.earning_sizes = np.zeros(1 + len(model.integrals))

    def result(self) -> Transcription:
        unknowns, builder = self.unknowns, self.builder
        size = self.mesh.degree.max() + 1
        nodes = np.minimum(unknowns.first_node[unknowns.interval, None] + np.arange(size), len(unknowns.s))
        slopes = radau.tables().defect[self.mesh.degree[unknowns.interval], unknowns.position, :size]
        builder.linear.add(self.defects[:, None, :], unknowns.states[nodes], -slopes[:, :, None])
        for group in unknowns.groups:
            if isinstance(group.law, Flow):
                self.flow(group.law, group)
            else:
                self.jumps(group.law, group)

        builder.scale[unknowns.integrals] = np.where(self.earning_sizes[1:] > 0, self.earning_sizes[1:], 1.0)
        integrals = builder.rows(builder.scale[unknowns.integrals])
        builder.linear.add(integrals, unknowns.integrals, -1.0)
        flowing = self.earnings[:, 0] >= 0
        builder.scatter.add(np.append(0, integrals), self.earnings[flowing], unknowns.weights[flowing, None])
        ends, ties, tied = self.ends()
        self.order_knots()
        self.leave_bounds()

        scales = replace(self.scales, objective=float(self.earning_sizes[0]) or 1.0)
        if self.delayed:
            self.hold_knots(scales)
        # Each of many controls has only its share of the objective, and the barrier would keep it off its bounds.
        shares = max((len(scales.controls) / _FEW_CONTROLS) ** 2, 1.0)
        program = Program(
            builder,
            -self.scenario.model.sense * _OBJECTIVE_SIZE * shares / scales.objective,
            unknowns.discount_scaling(self.scenario),
        )
        rows = (self.defects, self.path, self.pricing.entries(), self.entry, integrals, ends, ties)
        return Transcription(
            unknowns, program, scales, builder.contradicted, *rows, tied, self.earnings, builder.start, self.bounds
        )

    def apply(self, kernel: Kernel, group: Group, k: Array, s: Array, maps: list[Any] | None = None) -> Batch:
        """`maps` take w to the delayed values, in place of the usual ones."""
        variables = group.variables[np.searchsorted(group.intervals, k)]
        data, breaks = np.zeros((len(k), 0)), self.mesh.breaks
        if kernel.lookups is not None:
            t = inner_times(breaks[k], breaks[k + 1], (s + 1) / 2)
            data = call_rows(kernel.lookups, len(k), t, self.scenario.p)[0]
        gather, offset = self.unknowns.gather(k, s, variables, data)
        if (delays := self.scenario.model.delays) is not None:
            columns, held = 2 + self.nx + delays.slots, self.unknowns.first_value[k][:, delays.slots]
            offset[:, columns] -= self.builder.start[held]  # the fixed unknowns that stand in their slots
            for column, matrix in zip(columns, maps or [delayed.at(k, s) for delayed in self.delayed]):
                gather.add(matrix.row * offset.shape[1] + column, matrix.col, matrix.data)
        scales = np.tile(np.concatenate([[0, 0], self.scales.states, self.scales.controls]), (len(k), 1))
        z_scale = np.hstack([scales, self.scales.variables[variables], np.zeros(data.shape)])
        return self.builder.batch(kernel, gather, offset, z_scale)

    def flow(self, flow: Flow, group: Group) -> None:
        unknowns, builder, nx = self.unknowns, self.builder, self.nx
        points = np.flatnonzero(np.isin(unknowns.interval, group.intervals))
        batch = self.apply(flow_kernel(self.scenario.model, flow), group, unknowns.interval[points], unknowns.s[points])
        weights = unknowns.weights[points]
        builder.scatter.add(self.defects[points], batch.outputs[:, :nx], weights[:, None])
        earned = slice(nx, nx + self.earnings.shape[1])
        self.earnings[points] = batch.outputs[:, earned]
        self.earning_sizes += weights @ (batch.sizes[:, earned] + _magnitudes(batch.values[:, earned]))

        if self.delayed and np.isinf(self.mesh.breaks[group.intervals[-1] + 1]):
            self.remember(flow, group)
        if self.delayed and hides_curvature(flow):
            self.resolve(flow, group)

        count = len(flow.constraints)
        if count == 0:
            return
        general = np.array([c.state is None for c in flow.constraints])  # plain bounds go to the unknowns themselves
        equality = equalities(flow)
        status = unknowns.point_status[points, :count]
        sizes = batch.sizes[:, earned.stop :].max(axis=0)
        wanted, exact = general & (status != Status.IGNORED), equality | (status == Status.ACTIVE)
        k, columns, cells = unknowns.interval[points], slice(earned.stop, None), self.cells[points, :count]
        self.path[points, :count] = batch.outputs[:, columns]
        pointwise = (self.mesh.modes[k] == Mode.FREE) @ reach(flow).controls.T | (reach(flow).order > 0)
        averaged = wanted & (self.mesh.status[k, :count] == Status.AVERAGED) & ~(pointwise | equality)
        lines = (self.mesh.status[k, :count] == Status.STRAIGHTENED) & ~self.curving(flow, k)
        straightened = wanted & lines & ~pointwise
        # Each row is a weighted mean over an interval. Its multiplier is the points' multipliers, weighted in turn.
        s, rest = unknowns.s[points], wanted
        for chosen, side in ((averaged, 0), (straightened, -1), (straightened, 1)):
            if chosen.any():
                rows = builder.constrain_means(batch, columns, chosen, exact, k, weights * (1 + 3 * side * s))
                self.pricing.add(rows, cells, (rows >= 0) * ((1 + side * s) / (1 + abs(side)))[:, None])
                rest = rest & (rows < 0)
        rows = builder.constrain(batch, columns, rest, exact)
        self.pricing.add(rows, cells, rows >= 0)
        if not self.scenario.model.discrete:
            self.enter(flow, group, general, sizes)
        self.join(flow, group)

    def remember(self, flow: Flow, group: Group) -> None:
        """An endless tail's rates and earnings are means over the delayed values that it meets. One evaluation at their
        mean would hide the curvature that keeps the path steady up to the tail."""
        t, weights = tail_quadrature(self.scenario, self.mesh.breaks, int(self.mesh.degree.max()) + 1)
        tail = np.full(len(t), len(self.mesh) - 1)
        batch = self.apply(
            flow_kernel(self.scenario.model, flow), group, tail, np.ones(len(t)), [d.exactly(t) for d in self.delayed]
        )
        self.builder.scatter.add(np.append(self.defects[-1], 0), batch.outputs[:, : self.nx + 1], weights[:, None])

    def resolve(self, flow: Flow, group: Group) -> None:
        """Add what the equations lose by the delayed values' projection. Without it, a control could chatter at no
        cost wherever the mesh is finer than one lag later."""
        k, s, t, weights = piece_quadrature(self.scenario, self.mesh, group.intervals)
        if not len(k):
            return
        kernel, first = flow_kernel(self.scenario.model, flow), self.unknowns.first_node
        defects = self.defects[np.minimum(first[k, None] + np.arange(weights.shape[1]), first[k + 1, None] - 1)]
        exact, projected = [d.exactly(t) for d in self.delayed], [d.at(k, s, still=True) for d in self.delayed]
        for maps, sign in ((exact, 1.0), (projected, -1.0)):
            outputs = self.apply(kernel, group, k, s, maps).outputs
            self.builder.scatter.add(defects, outputs[:, None, : self.nx], sign * weights[:, :, None])
            self.builder.scatter.add(0, outputs[:, self.nx], sign * weights.sum(axis=1))

    def curving(self, flow: Flow, k: Array) -> Array:
        """[interval, constraint]: whether a control that acts on it is more than a straight line."""
        return (self.unknowns.counts[k] > 2) @ reach(flow).controls.T

    def enter(self, flow: Flow, group: Group, general: Array, sizes: Array) -> None:
        """No point lies at an interval's start, so state constraints need rows of their own where a phase begins."""
        k, order = group.intervals, reach(flow).order
        # So does a mixed one that a polynomial control could break there, by leaving or meeting it within the interval.
        unserved = self.curving(flow, k) & (self.mesh.status[k, : len(order)] == Status.STRAIGHTENED)
        wanted = np.where(order > 0, (np.diff(k, prepend=-2) > 1)[:, None], unserved) & general & ~equalities(flow)
        if walls := self.unknowns.walls:
            changes, met = (np.vstack([np.zeros(walls, dtype=bool), part])[k] for part in self.unknowns.crossings)
            jumped = changes & ~met & (order[:walls] == 0) & ~self.mesh.pinned[k, None]
            wanted[:, :walls] |= jumped & (self.mesh.status[k, :walls] != Status.ACTIVE)
            wanted[:, :walls] &= (self.mesh.modes[k, -walls:] != Mode.HELD) & ~met
        if (chosen := wanted.any(axis=1)).any():
            k = k[chosen]
            batch = self.apply(constraint_kernel(flow), group, k, np.full(len(k), -1.0))
            self.entry[k, : len(order)] = self.builder.constrain(batch, slice(len(order)), wanted[chosen], False, sizes)

    def join(self, flow: Flow, group: Group) -> None:
        """Conditions at the junctions of constrained arcs. The optimum meets them anyway, but they fix the times.

        The path enters along the constraint, and a continuous control is already the one that holds it there.
        """
        mesh, order = self.mesh, reach(flow).order
        k = group.intervals[mesh.junctions[group.intervals + 1]]
        before, after = (mesh.status[i, : len(order)] == Status.ACTIVE for i in (k, k + 1))
        crossing = self.unknowns.crossings[1][k]
        if (before == after).all() and not crossing.any():
            return
        smooth = self.unknowns.smooth_junctions(flow, k)
        levels = np.arange(3)[:, None]
        entering = (
            (after & ~before)[:, None] & (levels > 0) & ((levels < order) | ((levels == order) & smooth[:, None]))
        )
        if flow.delayed:  # a derivative in time would need those of the delayed values
            entering[:, 2], entering[:, 1, flow.sparsity("path", "u").row()] = False, False
        entering[:, 0, : crossing.shape[1]] = crossing
        leaving = (before & ~after & smooth)[:, None] & (levels == order)
        wanted = np.concatenate([entering, leaving]).reshape(2 * len(k), -1)
        if wanted.any():
            batch = self.apply(constraint_kernel(flow), group, np.append(k, k + 1), np.repeat([1.0, -1.0], len(k)))
            self.builder.constrain(batch, slice(None), wanted, True)

    def jumps(self, jump: Jump, group: Group) -> None:
        k, nx = group.intervals, self.nx
        batch = self.apply(jump_kernel(self.scenario.model, jump), group, k, np.full(len(k), -1.0))
        self.builder.scatter.add(self.defects[self.unknowns.first_node[k]], batch.outputs[:, :nx])
        self.builder.scatter.add(0, batch.outputs[:, nx])
        self.earning_sizes[0] += (
            _magnitudes(batch.values[:, nx]).sum() + np.sort(batch.sizes[:, nx])[-_LARGE_PULSES:].sum()
        )

    def ends(self) -> tuple[Array, Array, Array]:
        model, unknowns, builder = self.scenario.model, self.unknowns, self.builder
        nothing = np.zeros(0, dtype=int)
        if ends_kernel(model).y.numel() == 1 and ends_kernel(model).y.is_zero():
            return nothing, nothing, nothing
        columns = np.concatenate([unknowns.states[0], unknowns.states[-1], unknowns.integrals, unknowns.variables])
        gather = Triplets()
        gather.add(np.arange(len(columns)), columns)
        batch = builder.batch(ends_kernel(model), gather, np.zeros((1, len(columns))), builder.scale[None, columns])
        builder.scatter.add(0, batch.outputs[:, 0])
        self.earning_sizes[0] += batch.sizes[0, 0] + _magnitudes(batch.values[0, 0])
        stop = 1 + len(model.end_constraints)
        equality = np.array([c.equality for c in model.end_constraints], dtype=bool)
        ends = builder.constrain(batch, slice(1, stop), np.ones((1, stop - 1), dtype=bool), equality)[0]

        boundaries = unknowns.knot_boundaries()
        tied = (self.mesh.knots[unknowns.knot_breaks] == Knot.STEP) & model.free_times[boundaries]
        ties = builder.rows(builder.scale[unknowns.knots[tied]])
        builder.scatter.add(ties, batch.outputs[0, stop + np.cumsum(model.free_times)[boundaries[tied]] - 1])
        builder.linear.add(ties, unknowns.knots[tied], -1.0)
        return ends, ties, unknowns.knots[tied]

    def order_knots(self) -> None:
        """No segment runs backwards. The model's own constraints see to those that are whole phases."""
        knots, kind = self.unknowns.knots, self.mesh.knots[self.unknowns.knot_breaks]
        free = self.builder.free[knots]
        chosen = np.flatnonzero((free[:-1] | free[1:]) & ~((kind[:-1] == Knot.STEP) & (kind[1:] == Knot.STEP)))
        rows = self.builder.rows(self.builder.scale[knots[chosen]], False)
        self.builder.linear.add(rows, knots[chosen])
        self.builder.linear.add(rows, knots[chosen + 1], -1.0)
        times = self.builder.start[knots]
        share = (self.unknowns.least_shares * np.diff(times) / np.ptp(times))[chosen]
        self.builder.linear.add(rows[:, None], knots[[-1, 0]], np.outer(share, [1.0, -1.0]))

    def hold_knots(self, scales: Scales) -> None:
        """With delays, a spring holds each free knot, and each echo moves as far as its knot."""
        (echo, source), builder = self.unknowns.break_knots[self.unknowns.echoes, 0], self.builder
        rows = builder.rows(builder.scale[echo])
        builder.linear.add(rows, echo)
        builder.linear.add(rows, source, -1.0)
        builder.linear.add(rows, self.unknowns.one, builder.start[source] - builder.start[echo])
        knots = np.setdiff1d(self.unknowns.knots[builder.free[self.unknowns.knots]], echo)
        if len(knots):
            gather, times = Triplets(), builder.start[knots]
            gather.add(np.arange(len(knots)), knots)
            batch = builder.batch(
                spring_kernel(self.scenario.model), gather, -times[:, None], builder.scale[knots, None]
            )
            springs = stiffness(self.scenario, self.mesh, scales, times)
            builder.scatter.add(0, batch.outputs[:, 0], -self.scenario.model.sense * springs)

    def leave_bounds(self) -> None:
        """A continuous control starts a free arc from the value that it had on its bound."""
        unknowns, linear = self.unknowns, self.builder.linear
        k, j = np.nonzero(unknowns.meeting_bounds() & (self.mesh.modes[1:] == Mode.FREE))
        rows = self.builder.rows(self.scales.controls[j])
        weights = unknowns.control_weights(k + 1, j, np.full(len(k), -1.0))
        linear.add(rows[:, None], unknowns.first_value[k + 1, j, None] + np.arange(weights.shape[1]), weights)
        linear.add(rows, unknowns.first_value[k, j], -1.0)


def _magnitudes(values: Array) -> Array:
    return np.where(np.isfinite(values), np.abs(values), 0.0)
