"""How far a trajectory is from satisfying the dynamics, the constraints and Pontryagin's conditions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ocp.evidence.delays import echo_gains
from ocp.evidence.jumps import own_corners
from ocp.evidence.multipliers import best_moves
from ocp.evidence.periods import allow_for_bounds, own_prices, passed_prices
from ocp.evidence.samples import Group, Samples, sample_points
from ocp.evidence.state_constraints import allow_for
from ocp.evidence.tail import tail_drift, tail_error
from ocp.evidence.walls import at_crossings, beyond_walls
from ocp.model.compiled import Flow, equalities, is_jump
from ocp.model.corners import find_corners
from ocp.model.hamiltonian import ends_adjoint, ends_size, jump_adjoint, path_normals, reach
from ocp.model.scenario import time_slopes
from ocp.runtime.arrays import Array, call, call_rows
from ocp.solution import polynomials

_AROUND = 0.01  # of the horizon, and at least the next interval
_NOTHING = 1e-12  # of its scale: an objective that is zero but for rounding


@dataclass(frozen=True, eq=False)
class Residuals:
    """Relative residuals for each interval, unless said otherwise. Those of optimality are in current value."""

    state: Array
    costate: Array
    control: Array
    excess: Array  # [interval, point, constraint]: positive where violated
    holding: Array  # [interval, point, constraint]: positive where it holds a path that should leave it
    beyond: Array  # the part of `control` that says that the other side of a wall is better
    end_excess: Array  # for each end constraint
    switching: Array  # [interval, point, control]: H_u over its typical size, positive where more would be better
    transversality: float
    variables: Array  # for each variable
    value: Array  # absolute: what the interval adds to the Lagrangian, by fine quadrature
    gap: Array  # absolute: what better controls, and the constraints' slack or violation, could be worth there
    end_gap: float  # absolute: the same for the variables, the end constraints and an endless tail
    tail_drift: float  # how much the path still moves where an infinite horizon's tail begins
    gross: float  # the objective with all its parts counted as positive

    @property
    def violation(self) -> Array:
        return self.excess.max(axis=(1, 2), initial=0.0)


def measure(samples: Samples) -> Residuals:
    scenario, trajectory, terms = samples.scenario, samples.trajectory, samples.terms
    model, scales, widths = scenario.model, trajectory.scales, samples.widths
    flowing = ~is_jump(model)[trajectory.step]

    # Both residuals are integrals of (equation − derivative) from each interval's start.
    drift = widths[:, None, None] * terms.rates - 2 * _slope(trajectory.states, samples.s)
    push = widths[:, None, None] * (scenario.discount * samples.costates - terms.H_x)
    push -= 2 * _slope(trajectory.costates, samples.s)
    drift[~flowing] = push[~flowing] = 0
    entering, leaving = samples.costates[:, 0], samples.costates[:, -1]
    if model.discrete:
        push[:], entering, leaving = 0.0, own_prices(samples), passed_prices(samples)
    if np.isinf(trajectory.breaks[-1]):  # the tail is one implicit step from the last state
        drift[-1] -= samples.states[-1] - samples.states[-2, -1]
    prices = trajectory.integral_prices / samples.discounting[:, :, None]
    earned = terms.running[:, :, 0] + (prices * terms.integrands).sum(axis=2)
    value = samples.integral(earned) + ((samples.costates * drift).sum(axis=2) * samples.discounting) @ samples.weights

    ends = _Ends(samples)
    gross = float(samples.integral(np.abs(terms.running[:, :, 0])).sum()) + ends.gross
    worth = max(gross, 1e-6 * scales.objective) / samples.discounting.max()  # in current value
    price_sizes = np.abs(samples.costates).max(axis=(0, 1))
    # At an optimum of zero with no prices at all, only the objective's scale is left to judge a gradient by.
    stake = (price_sizes * scales.states).max() or (gross < _NOTHING * scales.objective) * scales.objective
    price_sizes = np.maximum(price_sizes, 1e-2 * max(worth, stake) / scales.states)

    path_sizes = np.zeros_like(terms.path_size[:, :1])
    for _, group in samples.flow_groups():
        path_sizes[group.intervals] = np.nanmax(terms.path_size[group.intervals], axis=(0, 1), initial=0.0)
    path_sizes[path_sizes == 0] = 1.0
    excess = terms.path / path_sizes
    for flow, group in samples.flow_groups():
        for j in np.flatnonzero(equalities(flow)):
            excess[group.intervals, :, j] = np.abs(excess[group.intervals, :, j])

    # The costates' jumps at the breaks. Before the start and after the end, they are what transversality asks.
    kicks = np.vstack(
        [
            entering[0] - ends.first_costate,
            entering[1:] - leaving[:-1],
            ends.last_costate - leaving[-1],
        ]
    )
    kicks[0, ~np.isnan(scenario.limits.initial)] = kicks[-1, ~np.isnan(scenario.limits.final)] = 0
    if np.isinf(trajectory.breaks[-1]):
        kicks[-1] = 0
    push, kicks = push / price_sizes, kicks / price_sizes
    jumps = kicks.copy()
    holding, outright = (allow_for_bounds if model.discrete else allow_for)(samples, excess, push, kicks, price_sizes)
    mistimed = at_crossings(samples, excess, jumps, kicks, price_sizes)
    accumulate = _accumulation(len(samples.s) - 2)
    costate = np.abs(accumulate @ push).max(axis=(1, 2))
    costate[:-1] = np.maximum(costate[:-1], np.abs(kicks[1:-1]).max(axis=1))
    costate = np.maximum(costate, mistimed[1:])
    costate = np.maximum(costate, np.abs(ends.jump_adjoint / price_sizes).max(axis=1))

    wrong = np.minimum(holding.max(axis=(1, 2), initial=0.0), 1.0)
    control, switching, gain, held_back = _control_residuals(samples, worth, wrong)
    beyond, gain_beyond = beyond_walls(samples, excess, price_sizes)
    control, gain = np.maximum(control, beyond), gain + gain_beyond
    slack = np.where(np.isfinite(terms.path), terms.path, 0.0)
    used = np.where(samples.widths[:, None, None] > 0, samples.densities * widths[:, None, None], samples.multipliers)
    unused = np.einsum("kqj,kq,q->kj", used * slack, samples.discounting, samples.weights)
    gap = samples.integral(gain) + np.abs(unused).sum(axis=1)
    masses = np.einsum("kqj,kq,q->kj", samples.multipliers, samples.discounting, samples.weights)
    gap += _worth_of_violations(samples, np.maximum(excess.max(axis=1), 0) * path_sizes[:, 0], used)

    # A multiplier that only rings puts the costates wrong within its interval, and no further.
    at_stake = worth * samples.discounting[:, 0]
    gap += np.minimum(at_stake * wrong**2, at_stake * outright**2 + samples.integral(held_back))
    gap += at_stake * np.minimum(mistimed[1:], 1.0) ** 2
    negative = _wrong_signs(samples, masses * path_sizes[:, 0]) / (worth * samples.discounting.max())
    gap += gross * np.minimum(negative, 1) * negative
    variables = ends.variable_residuals() * scales.variables / (worth * samples.discounting.max())
    motion = tail_drift(samples)
    return Residuals(
        state=np.abs(accumulate @ drift / scales.states).max(axis=(1, 2)),
        costate=costate,
        control=np.max([control, wrong, negative], axis=0),
        excess=excess,
        holding=holding,
        beyond=beyond,
        end_excess=ends.excess,
        switching=switching * model.sense,
        transversality=float(np.abs(kicks[[0, -1]]).max()),
        variables=variables,
        value=value,
        gap=gap,
        end_gap=ends.gap
        + gross * float(np.minimum(variables / ends.weights(), 1) @ variables)
        + tail_error(samples, motion),
        tail_drift=motion,
        gross=gross,
    )


def time_gradients(samples: Samples) -> tuple[Array, Array]:
    """Under delays: the objective's gradient in the steps' boundaries, and that in p by way of the model's corners.
    A solver's own are wrong there, since it leaves the echoes of those times where they are."""
    gains, corners, breaks = echo_gains(samples), own_corners(samples), samples.trajectory.breaks
    H, k = samples.discounting * samples.terms.H[:, :, 0], np.abs(corners.times[:, None] - breaks[:-1]).argmin(axis=1)
    in_times = np.where(np.isfinite(samples.scenario.times(samples.trajectory.variables)), _Ends(samples).in_times, 0.0)
    return in_times + gains.boundaries, (H[k - 1, -1] - H[k, 0] + gains.corners) @ corners.gradients


def _slope(coefficients: Array, s: Array) -> Array:
    return polynomials.at_nodes(polynomials.derivative(coefficients), s)


@cache
def _accumulation(count: int) -> Array:
    """From values at the sample points to their integral from the interval's start, per unit of width."""
    s, _ = sample_points(count)
    matrix = np.zeros((len(s), len(s)))
    matrix[:, 1:-1] = polynomials.basis(s, count + 1) @ legendre.legint(polynomials.fitting(s[1:-1]), lbnd=-1) / 2
    return matrix


def _control_residuals(samples: Samples, worth: float, doubts: Array) -> tuple[Array, Array, Array, Array]:
    """How far each interval's controls are from a local extremum of H; H_u in relative terms; what H could gain; and
    what it could if the costates were wrong by each interval's relative `doubts`."""
    scenario, terms, scale = samples.scenario, samples.terms, samples.trajectory.scales.controls
    free = samples.free[:, None, :]
    # At an end of the horizon H_u may be infinite (√u at 0), and the rest of the interval speaks for that point.
    usable = free & (np.isfinite(terms.H_u) & np.isfinite(terms.H_uu) | (samples.weights > 0)[:, None])
    slope = np.where(usable, scenario.model.sense * terms.H_u, 0.0)
    bend = np.where(usable, np.maximum(-scenario.model.sense * terms.H_uu, 0.0), 0.0)
    size = np.where(usable, terms.H_u_size + bend * np.abs(samples.controls), 0.0)[:, 1:-1].max(axis=(0, 1))
    size = np.maximum(size, 1e-6 * worth / (samples.trajectory.span * scale))
    move, gain = best_moves(slope, bend, *samples.room)
    residual = np.minimum(move / scale, np.abs(slope) / size).max(axis=(1, 2), initial=0.0)
    room = np.maximum(*samples.room)
    doubtful = best_moves(doubts[:, None, None] * size * usable, bend, room, room)[1]
    return residual, (slope + samples.offset) * scenario.model.sense / size, gain.sum(axis=2), doubtful.sum(axis=2)


def _worth_of_violations(samples: Samples, violations: Array, multipliers: Array) -> Array:
    """For each interval, what its violations [interval, constraint] may have gained, at the multipliers' prices.

    A mixed constraint can be mended where it is broken. The multiplier of any other may come in spikes, so the largest
    violation around an interval is priced by all of it that lies around there.
    """
    masses = np.einsum("kqj,kq,q->kj", np.abs(multipliers), samples.discounting, samples.weights)
    edges, radius, count = np.append(0.0, np.cumsum(samples.widths)), _AROUND * samples.trajectory.span, len(masses)
    first = np.maximum(edges.searchsorted(edges[:-1] - radius) - 1, 0)
    stop = np.minimum(edges.searchsorted(edges[1:] + radius, "right"), count)

    def around(values: Array) -> Array:
        totals = np.vstack([np.zeros(values.shape[1]), np.cumsum(values, axis=0)])
        return np.maximum(totals[stop] - totals[first], values)

    bounds = np.column_stack([first, stop]).ravel()
    largest = np.maximum.reduceat(np.vstack([violations, violations[:1]]), bounds)[::2]
    worth = largest * around(masses) * violations / np.maximum(around(violations), 1e-300)
    for flow, group in samples.flow_groups():
        cells = np.ix_(group.intervals, np.flatnonzero(reach(flow).order == 0))
        worth[cells] = (violations * masses)[cells]
    return worth.sum(axis=1)


def _wrong_signs(samples: Samples, worths: Array) -> Array:
    """For each interval, the worth of inequalities whose multipliers say that they should not be active."""
    wrong = np.zeros(len(worths))
    for flow, group in samples.flow_groups():
        inequalities = np.flatnonzero(~equalities(flow))
        wrong[group.intervals] = np.maximum(-worths[group.intervals][:, inequalities], 0).sum(axis=1)
    return wrong


class _Ends:
    """The conditions at the horizon's ends, at the impulses, and on the variables."""

    def __init__(self, samples: Samples) -> None:
        scenario, trajectory = samples.scenario, samples.trajectory
        model, scales = scenario.model, trajectory.scales
        self.samples = samples
        first, last = samples.states[0, 0], samples.states[-1, -1]
        arguments = (first, last, trajectory.integrals, trajectory.variables, scenario.p)
        weights = -model.sense * trajectory.end_multipliers
        terminal, constraints, at_first, at_last, _, self.in_variables, _ = call(
            ends_adjoint(model), *arguments, weights
        )
        self.first_costate = -at_first / samples.discounting[0, 0]
        self.last_costate = at_last / samples.discounting[-1, -1]
        spread = np.einsum("kqi,q,k->i", np.abs(samples.terms.integrands), samples.weights, samples.widths)
        unit = np.concatenate([scales.states, scales.states, spread, scales.variables])
        sizes = call(ends_size(model), *arguments, unit)[0]
        equality = np.array([c.equality for c in model.end_constraints], dtype=bool)
        self.excess = np.where(equality, np.abs(constraints), constraints) / np.where(sizes[1:] > 0, sizes[1:], 1.0)
        self.gap = float(
            np.abs(trajectory.end_multipliers) @ np.abs(np.where(np.isfinite(constraints), constraints, 0))
        )
        self.gross = float(abs(terminal[0]))

        self.jump_adjoint = np.zeros_like(samples.costates[:, 0])
        self.in_times = np.zeros(len(model.steps) + 1)
        for group in samples.groups:
            k, step = group.intervals, trajectory.step[group.intervals]
            if isinstance(group.law, Flow):
                self._add_flow(group.intervals, group.variables)
                self._add_instants(group.law, group)
                continue
            v, discounting = trajectory.variables[group.variables], samples.discounting[k, :1]
            arguments = (samples.t[k, 0], samples.states[k, 0], v, scenario.p, samples.costates[k, -1])
            _, payoff, in_t, in_x, in_v, _ = call_rows(jump_adjoint(group.law), len(k), *arguments)
            self.jump_adjoint[k] = in_x - samples.costates[k, 0]
            self.gross += float(np.abs(discounting * payoff).sum())
            self.in_times[step] += (discounting * (in_t - scenario.discount * payoff))[:, 0]
            np.add.at(self.in_variables, group.variables, discounting * in_v)

    def _add_flow(self, k: Array, variables: Array) -> None:
        samples = self.samples
        step = samples.trajectory.step
        weights = samples.discounting[k] * samples.weights * samples.widths[k, None]
        in_v = np.einsum("kq,kqv->kv", weights, samples.terms.H_v[k, :, : variables.shape[1]])
        np.add.at(self.in_variables, variables, in_v)
        H = samples.discounting * samples.terms.H[:, :, 0]
        first, last = k[np.diff(step, prepend=-1)[k] != 0], k[np.diff(step, append=-1)[k] != 0]
        self.in_times[step[first]] -= H[first, 0]
        self.in_times[step[last] + 1] += H[last, -1]

    def _add_instants(self, flow: Flow, group: Group) -> None:
        """In a phase of no length, the multipliers of the constraints are all at one point."""
        samples, count = self.samples, len(flow.constraints)
        chosen = np.flatnonzero(samples.widths[group.intervals] == 0)
        if len(chosen) and count and group.variables.size:
            k, points = group.intervals[chosen], samples.points(group, chosen)
            normals = call_rows(path_normals(flow, "v"), len(points.t), *points)[0][:: len(samples.s)]
            masses = samples.trajectory.path_multipliers[k, 0, :count] * samples.discounting[k, :1]
            in_v = np.einsum("kj,kjv->kv", masses, np.nan_to_num(normals).reshape(len(k), count, -1))
            np.add.at(self.in_variables, group.variables[chosen], -samples.scenario.model.sense * in_v)

    def weights(self) -> Array:
        """For each variable, the relative discount factor at the earliest time that it moves. The objective's
        curvature in it is as small as that, so a slight gradient may lead a long way."""
        scenario, v = self.samples.scenario, self.samples.trajectory.variables
        weights = np.zeros(len(v))
        if scenario.model.free_times.any():
            boundary, variable, _ = time_slopes(scenario, v)
            np.fmax.at(weights, variable, scenario.discounting(scenario.times(v)[boundary]))
        return np.where(weights > 0, weights / self.samples.discounting.max(), 1.0)

    def variable_residuals(self) -> Array:
        """The part of the Lagrangian's gradient in each variable that its bounds do not account for."""
        scenario, trajectory = self.samples.scenario, self.samples.trajectory
        v, limits, gradient = trajectory.variables, scenario.limits, self.in_variables.copy()
        if scenario.model.free_times.any():
            boundary, variable, slopes = time_slopes(scenario, v)
            in_times = self.in_times + (echo_gains(self.samples).boundaries if scenario.model.delays else 0.0)
            np.add.at(gradient, variable, slopes * in_times[boundary])
            # A time that rests on a corner has no derivative there.
            start, span, times = trajectory.breaks[0], trajectory.span, scenario.times(v)[boundary]
            corners = find_corners(scenario, start - 1e-3 * span, start + 1.001 * span).times
            gradient[variable[(np.abs(times[:, None] - corners) < 1e-7 * span).any(axis=1)]] = 0
        gradient *= scenario.model.sense
        room = np.where(gradient > 0, limits.variable_upper - v, v - limits.variable_lower)
        return np.abs(gradient) * np.minimum(1e3 * room / trajectory.scales.variables, 1.0)
