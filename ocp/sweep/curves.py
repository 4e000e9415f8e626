"""From the sweep's values at its nodes to a trajectory, by cubic Hermite interpolation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.evidence.fitting import applied_controls
from ocp.evidence.samples import advanced_terms, group_intervals, rows, sample
from ocp.model.compiled import Flow, Point, path_width
from ocp.model.corners import inner_times
from ocp.model.hamiltonian import hamiltonian_terms, path_normals
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array, call_rows
from ocp.solution import polynomials
from ocp.solution.trajectory import Scales, Trajectory
from ocp.sweep.path_constraints import PathMultipliers

# Legendre coefficients from the values at both ends and the slopes there, the latter times the width.
_HERMITE = np.array([[30, 30, 5, -5], [-36, 36, -3, -3], [0, 0, -5, 5], [6, -6, 3, 3]]) / 60


def interpolate(
    scenario: Scenario,
    breaks: Array,
    step: Array,
    states: Array,
    controls: Array,
    costates: Array,
    variables: Array,
    scales: Scales,
    integrals: Array,
    integral_prices: Array,
    end_multipliers: Array,
    path: PathMultipliers | None = None,
) -> Trajectory:
    """States and current-value costates are given at the breaks, and controls at both ends of each interval."""
    model, widths = scenario.model, np.diff(breaks)
    x, prices = (np.stack([values[:-1], values[1:]], axis=1) for values in (states, costates))
    if np.isinf(widths[-1]):
        x[-1, 0], prices[-1, 1], widths[-1] = x[-1, 1], prices[-1, 0], 0.0
    x_slopes, price_slopes = (np.repeat(np.diff(ends, axis=1), 2, axis=1) for ends in (x, prices))
    t = inner_times(breaks[:-1, None], breaks[1:, None], np.array([0.0, 1.0]))
    for group in group_intervals(model, step):
        if isinstance(flow := group.law, Flow):
            k, count = group.intervals, 2 * len(group.intervals)
            worth = integral_prices / scenario.discounting(t[k].reshape(-1, 1))
            v = np.repeat(variables[group.variables], 2, axis=0)
            points = Point(t=t[k].ravel(), x=rows(x[k]), u=rows(controls[k]), v=v, p=scenario.p)
            pull = np.zeros((count, len(flow.constraints)))
            if path is not None and flow.constraints:
                pull = -model.sense * rows(path.density[k, :, : len(flow.constraints)])
                atoms = path.atoms[k, :, : len(flow.constraints)] * [[1], [-1]]
                normals = call_rows(path_normals(flow), count, *points)[0].reshape(*atoms.shape, -1)
                prices[k] += model.sense * np.einsum("kej,keji->kei", atoms, np.nan_to_num(normals))
            weights = np.hstack([rows(prices[k]), np.ones((count, 1)), worth, pull])
            terms = hamiltonian_terms(flow, count, points, weights)
            x_slopes[k] = terms.rates.reshape(x[k].shape) * widths[k, None, None]
            price_slopes[k] = (scenario.discount * prices[k] - terms.H_x.reshape(x[k].shape)) * widths[k, None, None]
    lines = np.zeros((len(step), 4, controls.shape[2]))
    lines[:, 0], lines[:, 1] = controls.mean(axis=1), (controls[:, 1] - controls[:, 0]) / 2
    trajectory = Trajectory(
        breaks,
        step,
        _HERMITE @ np.concatenate([x, x_slopes], axis=1),
        lines,
        _HERMITE @ np.concatenate([prices, price_slopes], axis=1),
        np.zeros((len(step), 4, path_width(model))) if path is None else path.coefficients,
        variables,
        integrals,
        integral_prices,
        end_multipliers,
        scales,
    )
    if model.delays is not None:
        price_slopes -= advanced_terms(sample(scenario, trajectory))["H_x"][:, [0, -1]] * widths[:, None, None]
        trajectory = replace(trajectory, costates=_HERMITE @ np.concatenate([prices, price_slopes], axis=1))
    return applied_controls(scenario, trajectory)


def by_period(
    scenario: Scenario,
    breaks: Array,
    step: Array,
    states: Array,
    controls: Array,
    costates: Array,
    variables: Array,
    scales: Scales,
    integrals: Array,
    integral_prices: Array,
    end_multipliers: Array,
    masses: Array,
) -> Trajectory:
    """`interpolate` in discrete time. `masses` are the path constraints' multipliers in present value."""
    breaks, x = np.round(breaks), polynomials.lines(states)
    discounting = scenario.discounting(breaks)[:, None]
    held = (controls.mean(axis=1), costates[1:] * discounting[1:] / discounting[:-1], masses / discounting[:-1])
    u, prices, multipliers = map(polynomials.held, held)
    ends = (variables, integrals, integral_prices, end_multipliers)
    return applied_controls(scenario, Trajectory(breaks, step, x, u, prices, multipliers, *ends, scales))
