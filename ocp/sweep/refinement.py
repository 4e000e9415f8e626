"""From one grid to the next: where the steps must be shorter, and the policy and multipliers to start from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.evidence.linearity import linear_controls
from ocp.evidence.report import magnitude
from ocp.runtime.arrays import Array
from ocp.solution import polynomials
from ocp.sweep.grid import Grid
from ocp.sweep.path_constraints import quadrature
from ocp.sweep.position import Position
from ocp.sweep.shooting import Policy, Shooting

_BRIEF = 2e-4  # of the horizon: a step that leaves the costates about four digits
_OUTSTANDING = 20.0  # times the mean over all steps; halving every step sees to the rest


def switch_windows(state: Position, tol: float) -> Array:
    """[window, its start and end]: stretches of time around the steps that lose far more than the others, break
    a constraint between its points, or begin or end an arc on one."""
    breaks, gaps = state.samples.trajectory.breaks, state.switching_gaps
    allowed = tol * magnitude(state.objective, state.samples, state.residuals) / 4
    violation = state.residuals.violation
    costly = (gaps > allowed) & (gaps > _OUTSTANDING * gaps.mean())
    broken = (violation > tol**0.75) & (violation > _OUTSTANDING * violation.mean())
    k = np.flatnonzero((costly | broken | _at_state_constraints(state)) & np.isfinite(breaks[1:]))
    margin = (breaks[k + 1] - breaks[k]) / 2
    return np.column_stack([breaks[k] - margin, breaks[k + 1] + margin])


def _at_state_constraints(state: Position) -> Array:
    """The long steps in which a linear control brings the path onto a state constraint, or off it. The costates before
    an entry are wrong in proportion to the step, and an exit clings to a break, without either showing in the gaps."""
    samples, shooting = state.samples, state.shooting
    turning = np.zeros(len(samples.widths), dtype=bool)
    if shooting.imposed is not None:
        pure = ~shooting.imposed.mixed[shooting.grid.step]
        pressed = (shooting.on_steps(state.multipliers.estimate)[:, -1] > 0) & pure
        turning[1 : len(pressed) - 1] = (pressed[1:-1] & (pressed[:-2] != pressed[2:])).any(axis=1)
    long = samples.widths > _BRIEF * samples.trajectory.span
    return turning & long & (linear_controls(samples) & samples.free).any(axis=1)


def carried_policy(state: Position, grid: Grid) -> Policy:
    """With the same integral over each new step, so that the states stay where they were."""
    old, policy, limits = state.samples.trajectory, state.forward.policy, grid.scenario.limits
    edges, count = grid.edges(policy.variables), len(policy.controls)
    breaks, lines, lengths = old.breaks[: count + 1], old.controls[:count, :2], np.diff(edges)
    widths = np.diff(breaks)[:, None]
    k, s = polynomials.locate(breaks, edges.mean(axis=1))
    means = polynomials.at_points(lines, k, s)
    rises = lines[k, 1] * np.divide(lengths, widths[k], out=np.zeros_like(lengths), where=widths[k] > 0)
    at, s = polynomials.locate(breaks, (edges + 1e-9 * lengths * [1, -1]).ravel())
    part, earlier = (s[:, None] + 1) / 2, np.cumsum(lines[:, 0] * widths, axis=0) - lines[:, 0] * widths
    integrals = earlier[at] + widths[at] * part * (lines[at, 0] + lines[at, 1] * (part - 1))
    straddling = (at[::2] != at[1::2]) & (lengths[:, 0] > 0)
    means[straddling] = (integrals[1::2] - integrals[::2])[straddling] / lengths[straddling]
    controls = np.stack([means - rises, means + rises], axis=1)
    return replace(policy, controls=np.clip(controls, limits.control_lower, limits.control_upper))


def carried_estimate(state: Position, shooting: Shooting) -> Array:
    """The multipliers. Those of the path are dealt out by time, and those that the old grid lacked are zero."""
    old, estimate, count = state.shooting, np.zeros(len(shooting.equality)), len(state.shooting.ends.equality)
    estimate[:count] = state.multipliers.estimate[:count]
    if old.imposed is not None:
        edges, before = shooting.grid.edges(state.forward.policy.variables), state.forward.data[:, :2]
        parent = np.searchsorted(before[:, 0], edges.mean(axis=1), "right").clip(1) - 1
        widths = np.diff(before)[parent]
        shares = np.divide(np.diff(edges), widths, out=np.zeros_like(widths), where=widths > 0).clip(0, 1)
        masses = old.on_steps(state.multipliers.estimate).sum(axis=1)[parent] * shares
        estimate[count:] = (masses[:, None] * quadrature(shooting.grid, old.imposed))[shooting.rows]
    return estimate
