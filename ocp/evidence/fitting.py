"""Polynomials for what a model derives from a trajectory: controls that a phase fixes, and outputs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.evidence.samples import group_intervals, rows
from ocp.model.compiled import Flow, Point, flows
from ocp.model.corners import inner_times
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array, call_rows, ragged
from ocp.solution import polynomials
from ocp.solution.curve import Curve
from ocp.solution.earlier import delayed_values
from ocp.solution.trajectory import Trajectory


def _observe(scenario: Scenario, trajectory: Trajectory, k: Array, s: Array) -> tuple[Array, Array]:
    """The applied controls and the outputs at the local coordinates s[i, :] of the intervals k[i]."""
    model, limits = scenario.model, scenario.limits
    s = np.full(s.shape, -1.0) if model.discrete else s
    basis = polynomials.basis(s, trajectory.states.shape[1])
    x = np.clip(basis @ trajectory.states[k], limits.state_lower, limits.state_upper)
    u = np.clip(basis @ trajectory.controls[k], limits.control_lower, limits.control_upper)
    t = inner_times(trajectory.breaks[k, None], trajectory.breaks[k + 1, None], (s + 1) / 2)
    if model.delays is not None:
        delayed = delayed_values(scenario, trajectory, np.repeat(k, s.shape[1]), t.ravel())
        u[:, :, model.delays.slots] = delayed.reshape(*s.shape, -1)
    outputs = np.zeros((*s.shape, len(model.outputs)))
    for group in group_intervals(model, trajectory.step[k]):
        if isinstance(group.law, Flow):
            i, count = group.intervals, len(group.intervals) * s.shape[1]
            v = np.repeat(trajectory.variables[group.variables], s.shape[1], axis=0)
            points = Point(t=t[i].ravel(), x=rows(x[i]), u=rows(u[i]), v=v, p=scenario.p)
            applied, observed = call_rows(group.law.observe, count, *points)
            u[i], outputs[i] = applied.reshape(u[i].shape), observed.reshape(outputs[i].shape)
    return u, outputs


def _fit(values: Array) -> Array:
    """Coefficients from values at Gauss points. Constants stay exact."""
    coefficients = polynomials.fitting(polynomials.gauss(values.shape[1])[0]) @ (values - values[:, :1])
    coefficients[:, 0] += values[:, 0]
    return coefficients


def applied_controls(scenario: Scenario, trajectory: Trajectory) -> Trajectory:
    """The trajectory with the controls that phases fix filled in."""
    if not any(any(flow.fixed) for flow in flows(scenario.model)):
        return trajectory
    count, size, _ = trajectory.controls.shape
    fitted = _fit(_observe(scenario, trajectory, np.arange(count), np.tile(polynomials.gauss(size)[0], (count, 1)))[0])
    controls = trajectory.controls.copy()
    for group in group_intervals(scenario.model, trajectory.step):
        if isinstance(group.law, Flow):
            controls[group.intervals] = np.where(group.law.fixed, fitted[group.intervals], controls[group.intervals])
    return replace(trajectory, controls=controls)


def output_curves(scenario: Scenario, trajectory: Trajectory, accuracy: float) -> dict[str, Curve]:
    """Each output as a curve, on intervals that are halved until the fit is good to a relative accuracy."""
    if not scenario.model.outputs:
        return {}
    size = min(max(trajectory.states.shape[1] + 3, 6), 14)
    nodes = (polynomials.gauss(size)[0] + 1) / 2
    k = np.flatnonzero(trajectory.widths > 0)
    low, high = np.full(len(k), -1.0), np.ones(len(k))
    for remaining in reversed(range(12)):
        values = _observe(scenario, trajectory, k, low[:, None] + (high - low)[:, None] * nodes)[1]
        coefficients = _fit(np.where(np.isfinite(values), values, np.nan))
        sizes = np.nanmax(np.abs(coefficients[:, 0]), axis=0, initial=0.0)
        rough = (np.abs(coefficients[:, -2:]).sum(axis=1) > accuracy * sizes).any(axis=1)
        if not (rough.any() and remaining) or len(k) > 20 * len(trajectory.step):
            break
        parent, half = ragged(1 + rough)
        middle = (low + high)[parent] / 2
        k, low, high = (
            k[parent],
            np.where(half, middle, low[parent]),
            np.where(rough[parent] & (half == 0), middle, high[parent]),
        )
    widths = np.where(np.isfinite(trajectory.widths), trajectory.widths, 0.0)
    breaks = np.append(trajectory.breaks[k] + widths[k] * (low + 1) / 2, trajectory.breaks[-1])
    return {name: Curve(breaks, coefficients[:, :, i]) for i, name in enumerate(scenario.model.outputs)}
