"""The NLP's unknowns on a mesh: where each one is kept, its bounds and scale, and its starting value."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ocp.collocation.mesh import Knot, Mesh, Mode, Status
from ocp.collocation.nlp import radau
from ocp.collocation.nlp.program import Triplets
from ocp.collocation.nlp.scaling import DISCOUNT_SCALING_FROM, DISCOUNT_SCALING_UNTIL
from ocp.evidence.samples import group_intervals
from ocp.model.compiled import Flow, is_jump, wall_count
from ocp.model.corners import inner_times
from ocp.model.delays import echoes
from ocp.model.hamiltonian import reach
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array, ragged
from ocp.solution import polynomials
from ocp.solution.trajectory import Scales, Trajectory

_NEGLIGIBLE = 1e-13  # an interpolation weight this small is a zero spoilt by rounding
_TRUST_WIDTHS, _TRUST_SPAN = 1.5, 1e-2  # a junction's trust radius: in its intervals' widths, plus of the horizon
_LEAST_SHARE = 0.02
_ECHO, _ROOM = 1e-9, 0.8  # of the horizon, within which a break is an echo; and of an interval, for a knot to take
_CLEARANCE = 1.2  # trust radii, within which no break is anchored


class Unknowns:
    """Positions in the vector w: the states at the nodes, the controls' values, the variables, the integrals, and
    the times of the knots; with delays, a constant 1 too. Node 0 is the horizon's start, and point i is node i + 1."""

    def __init__(self, scenario: Scenario, mesh: Mesh, stretch: bool = False) -> None:
        """With delays, free times `stretch` their whole phases only if asked."""
        model, self.mesh, self.walls = scenario.model, mesh, wall_count(scenario.model)
        self.groups = group_intervals(model, mesh.step)
        self.jump = is_jump(model)[mesh.step]
        self.first_node = np.append(0, np.cumsum(mesh.degree))  # of each interval, and the very last node
        self.interval, self.position = ragged(mesh.degree)  # of each point
        self.s = radau.tables().points[mesh.degree[self.interval], self.position]
        self.nodes = self.s  # a period's point is at its start instead, which makes its step explicit
        self.s = np.full(len(self.s), -1.0) if model.discrete else self.s
        self.weights = radau.tables().weights[mesh.degree[self.interval], self.position]

        degree = mesh.degree[:, None]
        self.counts = np.select(
            [mesh.modes == Mode.FREE, mesh.modes == Mode.SINGULAR], [degree, np.maximum(degree - 2, 1)], 1
        )
        self._basis = np.where(mesh.enclosed, 2, mesh.modes == Mode.SINGULAR)
        owner, position = ragged(self.counts.ravel())
        self.value_interval, self.value_control = np.divmod(owner, max(len(model.controls), 1))
        self.value_position = position

        # The two breaks of an impulse share one knot.
        self.stretch, self.echoes = stretch, np.zeros((2, 0), dtype=int)
        self.kinds = np.where(self._anchors(scenario), Knot.CORNER, mesh.knots)
        if model.delays is not None and not stretch and (moving := self._moving(scenario)).any():
            # Knots move only the intervals beside them, and take their first echoes along.
            self.kinds, self.echoes = (
                np.where(mesh.knots == Knot.INNER, Knot.CORNER, mesh.knots),
                self._echoes(scenario, moving),
            )
        is_knot = self.kinds != Knot.INNER
        new_knot = is_knot & ~np.append(False, self.jump)
        self.knot_breaks = np.flatnonzero(new_knot)
        sizes = [
            (len(self.s) + 1) * len(model.states),
            len(owner),
            len(model.variables),
            len(model.integrals),
            new_knot.sum(),
            model.delays is not None,
        ]
        self.size = int(sum(sizes))
        states, self.values, self.variables, self.integrals, self.knots, self.one = np.split(
            np.arange(self.size), np.cumsum(sizes)[:-1]
        )
        self.states = states.reshape(-1, len(model.states))
        self.first_value = (states.size + np.cumsum(self.counts) - self.counts.ravel()).reshape(self.counts.shape)

        # Each break lies at a fixed share of the way between two knots.
        left = np.cumsum(new_knot) - 1
        right = np.where(is_knot, left, left + 1)
        times, inner = self.virtual_breaks(scenario), ~is_knot
        start, end = times[self.knot_breaks[left]], times[self.knot_breaks[right]]
        share = np.divide(times - start, end - start, out=np.zeros(len(times)), where=inner & (end > start))
        self.break_knots = self.knots[np.stack([left, right], axis=1)]
        self.break_shares = np.stack([1 - share, share], axis=1)

    @cached_property
    def trust_radii(self) -> Array:
        """For each junction, how far it may move in one solve. Much further, its segments' meshes would mean
        nothing."""
        mesh, b = self.mesh, np.flatnonzero(self.mesh.knots == Knot.JUNCTION)
        return _TRUST_WIDTHS * np.maximum(mesh.widths[b - 1], mesh.widths[b]) + _TRUST_SPAN * mesh.span

    @cached_property
    def least_shares(self) -> Array:
        """For each stretch between knots, the share of its length that one solve must leave it. Where one on or beside
        a constraint has none, the same point has to meet that twice, and the multipliers are lost."""
        mesh, first, stop = self.mesh, self.knot_breaks[:-1], self.knot_breaks[1:]
        on = np.pad((mesh.status == Status.ACTIVE).any(axis=1), 1)
        near = on[first] | on[first + 1] | on[stop + 1]
        return np.where(
            near & (mesh.junctions[first] | mesh.junctions[stop]) & (mesh.exact or not self.walls), _LEAST_SHARE, 0.0
        )

    def _moving(self, scenario: Scenario) -> Array:
        """For each break, whether it is a knot that the solver places."""
        knots = self.mesh.knots
        return (knots == Knot.JUNCTION) | (
            (knots == Knot.STEP) & scenario.model.free_times[np.cumsum(knots == Knot.STEP) - 1]
        )

    def _echoes(self, scenario: Scenario, moving: Array) -> Array:
        """Inner breaks that lie a lag or two from a moving one; and in the second row, that one."""
        breaks, found = self.mesh.breaks, dict[int, int]()
        for b in np.flatnonzero(moving).tolist():
            times = echoes(
                breaks[[b]], np.append(scenario.lags, -scenario.lags), breaks[0], breaks[0] + self.mesh.span, 2
            )
            near = np.searchsorted(breaks, times - _ECHO * self.mesh.span)
            there = (np.abs(breaks[near] - times) < _ECHO * self.mesh.span) & (self.mesh.knots[near] == Knot.INNER)
            found |= dict.fromkeys(near[there].tolist(), b)
        return np.array([list(found), list(found.values())], dtype=int)

    def _reach(self, scenario: Scenario, lower: Array, upper: Array) -> None:
        """With delays, set the bounds on how far the knots may move, in place."""
        mesh, echo = self.mesh, self.echoes[0]
        moving, widths = (
            self._moving(scenario),
            np.pad(np.where(mesh.divisible, mesh.widths, np.inf), 1, constant_values=np.inf),
        )
        moving[echo] = True
        room = np.array([widths[:-1], widths[1:]]) * _ROOM / (1 + np.array([np.roll(moving, 1), np.roll(moving, -1)]))
        room = np.full(room.shape, mesh.span / 2) if self.stretch else np.minimum(room, mesh.span / 10)
        knots, own = self.break_knots[:, 0], np.flatnonzero(moving)
        lower[knots[own]], upper[knots[own]] = mesh.breaks[own] - room[0, own], mesh.breaks[own] + room[1, own]

    def _anchors(self, scenario: Scenario) -> Array:
        """Inner breaks that stay where they are. Without them a junction deep in a discounted horizon would stretch
        early intervals too, and their rounding errors would outweigh all that is at stake at the junction."""
        mesh = self.mesh
        if scenario.discount * mesh.span < 2 * DISCOUNT_SCALING_FROM or scenario.model.free_times.any():
            return np.zeros(len(mesh.breaks), dtype=bool)
        distances = np.abs(mesh.breaks[:, None] - mesh.breaks[mesh.knots == Knot.JUNCTION])
        return (mesh.knots == Knot.INNER) & (distances > _CLEARANCE * self.trust_radii).all(axis=1)

    def virtual_breaks(self, scenario: Scenario) -> Array:
        """The breaks, with an endless tail as wide as 1/δ.

        One implicit Euler step of that width is the one-point Gauss-Laguerre rule for a discounted integral. Its
        optimality conditions are those of the optimal steady state once the stock has settled.
        """
        breaks = self.mesh.breaks.copy()
        if np.isinf(breaks[-1]):
            breaks[-1] = breaks[-2] + 1 / scenario.discount
        return breaks

    def breaks(self, w: Array) -> Array:
        breaks = np.maximum.accumulate((w[self.break_knots] * self.break_shares).sum(axis=1))
        return np.append(breaks[:-1], np.inf) if np.isinf(self.mesh.breaks[-1]) else breaks

    def bounds(self, scenario: Scenario) -> tuple[Array, Array]:
        """Lower and upper bounds. An unknown whose two are equal is fixed."""
        mesh, limits, model = self.mesh, scenario.limits, scenario.model
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        lower[self.states], upper[self.states] = limits.state_lower, limits.state_upper
        for group in self.groups:
            for j, constraint in enumerate(group.law.constraints if isinstance(group.law, Flow) else ()):
                if constraint.state is not None and mesh.status[group.intervals, j].any():
                    points = np.flatnonzero(np.isin(self.interval, group.intervals))
                    status, nodes = self.point_status[points, j], self.states[points + 1, constraint.state]
                    near, far = (upper, lower) if constraint.side > 0 else (lower, upper)
                    far[nodes[status == Status.ACTIVE]] = near[nodes[status == Status.ACTIVE]]
                    near[nodes[status == Status.IGNORED]] = constraint.side * np.inf
        for nodes, values in ((self.states[0], limits.initial), (self.states[-1], limits.final)):
            given = ~np.isnan(values)
            lower[nodes[given]] = upper[nodes[given]] = values[given]

        low, high = limits.control_lower[self.value_control], limits.control_upper[self.value_control]
        mode = self.value_modes()
        held = np.clip(0.0, low, high)
        lower[self.values] = np.select([mode == Mode.UPPER, mode == Mode.HELD], [high, held], low)
        upper[self.values] = np.select([mode == Mode.LOWER, mode == Mode.HELD], [low, held], high)
        lower[self.variables], upper[self.variables] = limits.variable_lower, limits.variable_upper

        lower[self.one] = upper[self.one] = 1.0
        kind, moving = self.kinds[self.knot_breaks], self._moving(scenario)[self.knot_breaks]
        lower[self.knots[~moving]] = upper[self.knots[~moving]] = self.virtual_breaks(scenario)[
            self.knot_breaks[~moving]
        ]
        junctions, times = self.knots[kind == Knot.JUNCTION], mesh.breaks[mesh.knots == Knot.JUNCTION]
        lower[junctions], upper[junctions] = times - self.trust_radii, times + self.trust_radii
        if model.delays is not None:
            self._reach(scenario, lower, upper)
        return lower, upper

    def knot_boundaries(self) -> Array:
        """For each knot, the index of the last step boundary at or before it."""
        return (np.cumsum(self.mesh.knots == Knot.STEP) - 1)[self.knot_breaks]

    @cached_property
    def point_status(self) -> Array:
        """[point, constraint]. The point at a junction belongs to the arcs on both sides of it."""
        mesh, last = self.mesh, self.first_node[1:] - 1
        active = mesh.status == Status.ACTIVE
        # While a junction is pinned in the wrong place, the free arc must be able to show that by overshooting.
        misplaced = np.pad(mesh.pinned[1:-1, None] & (active[1:] != active[:-1]) & mesh.exact, ((1, 1), (0, 0)))
        status = np.where((misplaced[1:] | misplaced[:-1]) & ~active, Status.IGNORED, mesh.status)[self.interval]
        status[(status == Status.TOUCHED) & (self.s < 1)[:, None]] = Status.IGNORED
        status[status >= Status.AVERAGED] = Status.INEQUALITY
        resting = mesh.status == Status.RESTING
        status[status == Status.RESTING] = Status.IGNORED
        goes_on = np.vstack([resting[1:], np.zeros_like(resting[:1])])
        status[last] = np.where(goes_on & ~active, Status.IGNORED, np.where(resting, Status.INEQUALITY, status[last]))
        entering = mesh.junctions[1:-1, None] & active[1:]
        for group in self.groups:
            k = group.intervals[group.intervals < len(mesh) - 1]
            if isinstance(group.law, Flow) and entering[k].any():
                order = reach(group.law).order
                # A mixed constraint is met gradually only if the control is continuous.
                meets = entering[k, : len(order)] & ((order > 0) | self.smooth_junctions(group.law, k))
                status[last[k], : len(order)] = np.where(meets, Status.ACTIVE, status[last[k], : len(order)])
        if self.walls:
            changes, met = self.crossings
            pinned = np.pad(changes & mesh.pinned[1:-1, None], ((1, 1), (0, 0)))
            idle = (pinned[1:] | pinned[:-1]) & ~active[:, : self.walls] | (mesh.modes[:, -self.walls :] == Mode.HELD)
            status[:, : self.walls][idle[self.interval]] = Status.IGNORED
            status[last[:-1], : self.walls] = np.where(met, Status.IGNORED, status[last[:-1], : self.walls])
        return status

    @cached_property
    def crossings(self) -> tuple[Array, Array]:
        """[break − 1, wall]: where the side changes within a step; and where the path then lies on the wall at a free
        junction, because no control can jump across."""
        mesh = self.mesh
        side = mesh.modes[:, mesh.modes.shape[1] - self.walls :]
        changes = (side[1:] != side[:-1]) & (mesh.step[1:] == mesh.step[:-1])[:, None]
        loose, met = (mesh.modes[1:] != mesh.modes[:-1]) | (mesh.modes[1:] >= Mode.FREE), np.zeros_like(changes)
        for group in self.groups:
            k = group.intervals[group.intervals < len(mesh) - 1]
            if isinstance(group.law, Flow):
                order, controls = (part[: self.walls] for part in reach(group.law))
                met[k] = (order > 0) | ~(loose[k] @ controls.T)
        return changes, changes & met & (mesh.knots[1:-1, None] == Knot.JUNCTION)

    def smooth_junctions(self, flow: Flow, k: Array) -> Array:
        """[interval, constraint]: whether these intervals end in a free junction, across which the control that holds
        the constraint is continuous."""
        mesh = self.mesh
        free = mesh.continuous & (mesh.modes == Mode.FREE)
        return (free[k] & free[k + 1]) @ reach(flow).controls.T & (mesh.gradual & (mesh.knots == Knot.JUNCTION))[
            k + 1, None
        ]

    def meeting_bounds(self) -> Array:
        """[break − 1, control]: where a continuous control arrives at a bound or leaves it.

        Asking for continuity there matters. Without it the objective has only an inflection in the junction's time.
        """
        mesh = self.mesh
        free, bound = mesh.modes == Mode.FREE, (mesh.modes == Mode.LOWER) | (mesh.modes == Mode.UPPER)
        active = mesh.status == Status.ACTIVE
        plain = (mesh.gradual & (mesh.knots == Knot.JUNCTION))[1:-1] & (active[1:] == active[:-1]).all(axis=1)
        return plain[:, None] & ((free[:-1] & bound[1:]) | (bound[:-1] & free[1:]))

    def value_modes(self) -> Array:
        """The mode of each control value. The last value of a free arc takes the mode of the bound that it meets."""
        mode = self.mesh.modes[self.value_interval, self.value_control]
        k, j = np.nonzero(self.meeting_bounds() & (self.mesh.modes[:-1] == Mode.FREE))
        mode[self.first_value[k, j] + self.counts[k, j] - 1 - self.states.size] = self.mesh.modes[k + 1, j]
        return mode

    def scale(self, scales: Scales) -> Array:
        scale = np.ones(self.size)
        scale[self.states], scale[self.values] = scales.states, scales.controls[self.value_control]
        scale[self.variables], scale[self.knots] = scales.variables, self.mesh.span or 1.0
        return scale

    def discount_scaling(self, scenario: Scenario) -> Array:
        """Factors on the unknowns' scales.

        Far into a discounted horizon, the objective's curvature is too slight beside the constraints for a linear
        solver to see. Scaling by the root of the discount factor restores the balance.
        """
        elapsed = np.maximum(
            scenario.discount * (self.mesh.breaks[:-1] - self.mesh.breaks[0]) - DISCOUNT_SCALING_FROM, 0.0
        )
        by_interval, factors = (
            np.exp(np.minimum(elapsed, DISCOUNT_SCALING_UNTIL - DISCOUNT_SCALING_FROM) / 2),
            np.ones(self.size),
        )
        factors[self.states[1:]], factors[self.values] = (
            by_interval[self.interval, None],
            by_interval[self.value_interval],
        )
        junctions = self.mesh.junctions[self.knot_breaks]
        factors[self.knots[junctions]] = by_interval[self.knot_breaks[junctions]]
        return factors

    def start(self, scenario: Scenario, guess: Trajectory) -> Array:
        w = np.ones(self.size)
        w[self.states[0]] = polynomials.at_starts(guess.states[:1])[0]
        w[self.states[1:]] = polynomials.at_points(guess.states, *self.locate(guess, self.interval, self.nodes))
        owners = self.value_interval, self.value_control
        s = radau.control_nodes()[0][self._basis[owners], self.counts[owners], self.value_position]
        k, s = self.locate(guess, self.value_interval, s)
        series = guess.controls[k, :, self.value_control]
        w[self.values] = np.einsum("pd,pd->p", polynomials.basis(s, series.shape[1]), series)
        w[self.variables], w[self.integrals] = guess.variables, guess.integrals
        w[self.knots] = self.virtual_breaks(scenario)[self.knot_breaks]
        return w

    def locate(self, other: Trajectory, k: Array, s: Array) -> tuple[Array, Array]:
        """Where points of this mesh lie in another trajectory of the model, without leaving their step."""
        breaks, step = self.mesh.breaks, self.mesh.step[k]
        t = inner_times(breaks[k], breaks[k + 1], (1 + s * (1 - 1e-12)) / 2)
        first, last = np.searchsorted(other.step, step), np.searchsorted(other.step, step, "right") - 1
        interval = np.clip(np.searchsorted(other.breaks, t, "right") - 1, first, last)
        start, width = other.breaks[interval], other.widths[interval]
        return interval, np.clip(np.divide(2 * (t - start), width, out=s + 1, where=width > 0) - 1, -1, 1)

    def control_weights(self, k: Array, j: Array | slice, s: Array) -> Array:
        """What multiplies the values of controls j on intervals k to give them at s, along a new last axis."""
        counts = self.counts[k, j]
        size = counts.max(initial=1)
        fits = radau.control_nodes()[1][:, :, :size, :size][self._basis[k, j], counts]
        return _cleaned(np.einsum("pd,p...dv->p...v", polynomials.basis(s, size), fits))

    def gather(self, k: Array, s: Array, variables: Array, data: Array) -> tuple[Triplets, Array]:
        """The map from w to z = (t, width, x, u, v, data) at the local coordinates s of the intervals k, and its
        offset."""
        mesh, (nx, nu) = self.mesh, (self.states.shape[1], self.counts.shape[1])
        offset = np.hstack([np.zeros((len(k), 2 + nx + nu + variables.shape[1])), data])
        row, gather = np.arange(offset.size).reshape(offset.shape), Triplets()

        endless = np.isinf(mesh.breaks[k + 1])
        fraction = np.where(endless, 0.0, (s + 1) / 2)
        for side, in_time, in_width in ((k, 1 - fraction, -1.0), (k + 1, fraction, 1.0)):
            shares = self.break_shares[side]
            gather.add(row[:, :1], self.break_knots[side], in_time[:, None] * shares)
            gather.add(row[:, 1:2], self.break_knots[side], in_width * shares * ~self.jump[k, None])
        start, end = mesh.breaks[k], np.where(endless, mesh.breaks[k], mesh.breaks[k + 1])
        offset[:, 0] = inner_times(start, end, fraction) - (start + (end - start) * fraction)

        size = mesh.degree[k].max() + 1
        fits = radau.tables().fit_nodes[:, :size, :size][mesh.degree[k]]
        weights = _cleaned(np.einsum("pd,pdn->pn", polynomials.basis(s, size), fits))
        point, node = np.nonzero(weights)
        gather.add(row[point, 2 : 2 + nx], self.states[self.first_node[k[point]] + node], weights[point, node, None])
        weights = self.control_weights(k, slice(None), s)
        gather.add(
            row[:, 2 + nx : 2 + nx + nu, None], self.first_value[k, :, None] + np.arange(weights.shape[2]), weights
        )
        gather.add(row[:, 2 + nx + nu : offset.shape[1] - data.shape[1]], self.variables[variables])
        return gather, offset

    def fit(self, at_points: Array) -> Array:
        """Legendre coefficients from values at all the points."""
        size = self.mesh.degree.max() + 1
        padded = np.zeros((len(self.mesh), size, at_points.shape[1]))
        padded[self.interval, self.position] = at_points
        return radau.tables().fit_points[:, :size, :size][self.mesh.degree] @ padded

    def fit_states(self, w: Array) -> Array:
        size = self.mesh.degree.max() + 1
        nodes = np.minimum(self.first_node[:-1, None] + np.arange(size), self.first_node[1:, None])
        values = w[self.states[nodes]]
        coefficients = radau.tables().fit_nodes[:, :size, :size][self.mesh.degree] @ (values - values[:, :1])
        coefficients[:, 0] += values[:, 0]
        return coefficients

    def fit_controls(self, w: Array) -> Array:
        size = self.mesh.degree.max() + 1
        padded = np.zeros((*self.counts.shape, size))
        padded[self.value_interval, self.value_control, self.value_position] = w[self.values]
        return np.einsum("kjdv,kjv->kdj", self.control_fits(size), padded)

    def control_fits(self, size: int) -> Array:
        """[interval, control, degree, value]: from a control's values to its Legendre coefficients."""
        return radau.control_nodes()[1][:, :, :size, :size][self._basis, self.counts]


def _cleaned(weights: Array) -> Array:
    whole = np.round(weights)
    return np.where(np.abs(weights - whole) < _NEGLIGIBLE, whole, weights)
