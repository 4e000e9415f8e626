"""An independent integration of a trajectory's controls."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ocp.evidence.delays import in_steps
from ocp.evidence.samples import Samples, rows
from ocp.model.compiled import Jump, Point, equalities
from ocp.model.corners import inner_times
from ocp.model.typical import rate_slopes
from ocp.runtime.arrays import Array, call, call_rows
from ocp.simulation.field import callers
from ocp.simulation.stepper import SAMPLES, Integrated, Stepper
from ocp.solution import polynomials

_RESTART = 1e-7  # relative drift at which the integration resumes from the trajectory's own state
_GROWN = 10.0  # times that drift, and the growth of a deviation, that call for restarts within an interval


@dataclass(frozen=True, eq=False)
class Replay:
    """`objective` is the value of the controls. Where the integration restarts or misses an end condition, the
    shadow prices make up for the difference in the states."""

    objective: float
    difference: Array  # for each interval, the largest relative difference in a state
    excess: Array  # [interval, sample, constraint]: the path constraints along the integrated states, relative
    restarts: int
    failed_at: float | None


def replay(samples: Samples, tol: float, size: float) -> Replay:
    """`size` is the objective's. With delays it is the method of steps."""
    if samples.scenario.model.delays is None:
        return _replay(samples, tol, size)
    fine, parent = in_steps(samples)
    found, first = _replay(fine, tol, size), np.flatnonzero(np.diff(parent, prepend=-1))
    return replace(
        found, difference=np.maximum.reduceat(found.difference, first), excess=np.fmax.reduceat(found.excess, first)
    )


def _remembering(samples: Samples, k: int, deviations: Array) -> Array:
    """An interval's controls, with the delayed values of the states that were integrated. `deviations` are theirs from
    the trajectory's, [interval, sample, state]. They are tiny, so a cubic follows them well enough."""
    scenario, trajectory, controls = samples.scenario, samples.trajectory, samples.trajectory.controls[k].copy()
    if (delays := scenario.model.delays) is None or k == 0:
        return controls
    nodes, breaks = polynomials.gauss(4)[0], trajectory.breaks
    for slot, source, lag in zip(delays.slots, delays.sources, scenario.lags):
        if source < deviations.shape[2]:
            t = breaks[k] + trajectory.widths[k] * (nodes + 1) / 2 - lag
            j = np.searchsorted(breaks, t, "right") - 1
            past = j.clip(0, k - 1)
            at = np.clip(SAMPLES * (t - breaks[past]) / np.maximum(trajectory.widths[past], 1e-300) - 1, 0, SAMPLES - 1)
            values = [np.interp(a, np.arange(SAMPLES), deviations[i, :, source]) for a, i in zip(at, past)]
            controls[:4, slot] += polynomials.fitting(nodes) @ np.where(j < 0, 0.0, values)
    return controls


def _replay(samples: Samples, tol: float, size: float) -> Replay:
    scenario, trajectory = samples.scenario, samples.trajectory
    model, limits, scales = scenario.model, scenario.limits, trajectory.scales
    spread = np.abs(samples.terms.integrands).max(axis=(0, 1)) * trajectory.span
    sizes = np.concatenate([1e-2 * scales.states, [scales.objective], np.where(spread > 0, spread, 1.0)])
    stepper = Stepper(
        scenario, trajectory.variables, max(1e-5 * tol, 1e-15) * sizes, limits.state_lower, limits.state_upper
    )
    s = np.ones(1) if model.discrete else 2 * np.arange(1, SAMPLES + 1) / SAMPLES - 1
    claimed = polynomials.at_nodes(trajectory.states, s)
    integrated, deviations = claimed.copy(), np.zeros(claimed.shape)
    # A stock that is small now may be large later, so errors count against its present size.
    # A state at nothing still needs no more than its price makes worth while, or rounding would stall the steps.
    worth = 1e-2 * size / samples.discounting.max() / np.abs(samples.costates).max(axis=1)
    present = np.fmax(1e2 * np.abs(claimed).max(axis=1), np.minimum(worth, 1e-2 * scales.states))
    least = np.fmax(np.fmin(1e-9 * scales.states, worth), 1e-100 * scales.states)
    local = max(1e-7 * tol, 1e-17) * np.clip(present, least, scales.states)
    prices = samples.costates[:, [0, -1]] * samples.discounting[:, [0, -1], None]
    breaks, v = trajectory.breaks.tolist(), trajectory.variables

    first = polynomials.at_starts(trajectory.states[:1])[0]
    state, objective, integrals = first, 0.0, np.zeros(len(model.integrals))
    restarts, failed_at, threshold = 0, None, max(_RESTART, tol) * scales.states
    threshold *= 0.1 if model.discrete else 1.0  # one period may magnify a deviation many times over
    for k, index in enumerate(trajectory.step.tolist()):
        step, start, end = model.steps[index], breaks[k], breaks[k + 1]
        # Unstable dynamics magnify rounding without bound, so there the integration goes piece by piece.
        if k and (np.abs(state - claimed[k - 1, -1]) > threshold).any():
            objective += prices[k - 1, 1] @ (state - claimed[k - 1, -1])
            state, restarts = claimed[k - 1, -1], restarts + 1
        if isinstance(step.law, Jump):
            state, payoff = call(step.law.function, start, state, v[step.variables], scenario.p)
            objective += samples.discounting[k, 0] * payoff[0]
            integrated[k, -1] = state
        elif end == math.inf:
            objective += (
                prices[k, 0] @ (state - claimed[k - 1, -1]) + samples.integral(samples.terms.running[:, :, 0])[k]
            )
            state = claimed[k, -1]
        elif end > start and model.discrete:
            point = Point(
                t=start,
                x=np.clip(state, limits.state_lower, limits.state_upper),
                u=samples.controls[k, 0],
                v=v[step.variables],
                p=scenario.p,
            )
            rates, running, integrands, _ = callers(step.flow)[0](*point)
            if not np.isfinite(rates.sum() + running[0]):
                failed_at = start
                break
            integrated[k] = state = state + rates
            objective, integrals = objective + samples.discounting[k, 0] * running[0], integrals + integrands
        elif end > start:
            stretch = stepper.advance(step, start, end, state, _remembering(samples, k, deviations), local[k])
            strayed = stretch is None or (np.abs(stretch.states - claimed[k]) > _GROWN * threshold).any()
            if strayed and _is_unstable(samples, k):
                stretch, restarts = _in_pieces(stepper, samples, k, state, local[k]), restarts + SAMPLES - 1
            if stretch is None:
                failed_at = start
                break
            integrated[k], deviations[k], state = stretch.states, stretch.states - claimed[k], stretch.states[-1]
            objective, integrals = objective + stretch.value, integrals + stretch.integrals

    objective += call(model.ends, first, claimed[-1, -1], trajectory.integrals, v, scenario.p)[0][0]
    objective += prices[-1, 1] @ (state - claimed[-1, -1]) + trajectory.integral_prices @ (
        integrals - trajectory.integrals
    )
    difference = np.abs((integrated - claimed) / scales.states).max(axis=(1, 2))
    if model.discrete:  # a period's constraints are on the states at its start
        integrated, s = np.concatenate([first[None, None], integrated[:-1]]), -s
    return Replay(float(objective), difference, _excess(samples, integrated, s), restarts, failed_at)


def _is_unstable(samples: Samples, k: int) -> bool:
    """Whether the dynamics themselves magnify a deviation many times over within an interval."""
    step, count = samples.scenario.model.steps[samples.trajectory.step[k]], samples.states.shape[2]
    v = samples.trajectory.variables[step.variables]
    points = Point(t=samples.t[k], x=samples.states[k], u=samples.controls[k], v=v, p=samples.scenario.p)
    slopes = call_rows(rate_slopes(step.flow), len(samples.s), *points)[1][:, : count**2]
    mean = samples.weights @ np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
    return bool(np.linalg.eigvals(mean.reshape(count, count)).real.max() * samples.widths[k] > math.log(_GROWN))


def _in_pieces(stepper: Stepper, samples: Samples, k: int, state: Array, accuracy: Array) -> Integrated | None:
    """An interval, restarted at each sample. The value includes the worth of what the restarts take away."""
    scenario, trajectory, shares = samples.scenario, samples.trajectory, np.linspace(0, 1, SAMPLES + 1)
    step, t = scenario.model.steps[trajectory.step[k]], trajectory.breaks[k] + samples.widths[k] * shares
    claimed, prices = (
        polynomials.at_nodes(c[[k]], 2 * shares - 1)[0] for c in (trajectory.states, trajectory.costates)
    )
    nodes, pieces = polynomials.gauss(trajectory.controls.shape[1])[0], []
    for i in range(SAMPLES):
        values = polynomials.at_nodes(trajectory.controls[[k]], 2 * shares[i] - 1 + (nodes + 1) / SAMPLES)[0]
        controls = polynomials.fitting(nodes) @ values
        if (piece := stepper.advance(step, t[i], t[i + 1], claimed[i] if i else state, controls, accuracy)) is None:
            return None
        pieces.append(piece)
    states = np.array([piece.states[-1] for piece in pieces])
    taken = scenario.discounting(t[1:-1]) @ (prices[1:-1] * (states[:-1] - claimed[1:-1])).sum(axis=1)
    return Integrated(states, sum(q.value for q in pieces) + taken, np.sum([q.integrals for q in pieces], axis=0))


def _excess(samples: Samples, states: Array, s: Array) -> Array:
    trajectory, limits = samples.trajectory, samples.scenario.limits
    excess = np.full((len(states), len(s), samples.terms.path.shape[2]), -np.inf)
    t = inner_times(trajectory.breaks[:-1, None], trajectory.breaks[1:, None], (s + 1) / 2)
    controls = np.clip(polynomials.at_nodes(trajectory.controls, s), limits.control_lower, limits.control_upper)
    for flow, group in samples.flow_groups():
        k, count = group.intervals, len(flow.constraints)
        if count:
            v = np.repeat(trajectory.variables[group.variables], len(s), axis=0)
            points = Point(t=t[k].ravel(), x=rows(states[k]), u=rows(controls[k]), v=v, p=samples.scenario.p)
            path = flow.along(len(k) * len(s), points).path.reshape(len(k), len(s), count)
            path = np.where(equalities(flow), np.abs(path), path)
            size = np.nanmax(samples.terms.path_size[k, :, :count], axis=(0, 1), initial=0.0)
            excess[k, :, :count] = path / np.where(size > 0, size, 1.0)
    return excess
