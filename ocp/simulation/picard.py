"""Many short steps at once, for daily rows of a policy or of data.

An adaptive integrator would start afresh on each row. Picard's iteration, y ← y₀ + ∫ f(y) by Gauss quadrature, takes
hundreds of rows in each evaluation. Steps on which anything happens are left to the adaptive integrator.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from ocp.model.compiled import Step
from ocp.model.corners import inner_times
from ocp.runtime.arrays import Array
from ocp.simulation.controllers import Regime
from ocp.simulation.field import Field, Values
from ocp.simulation.pieces import FIT, NODES, Pieces, flowing
from ocp.solution import polynomials

_POINTS = np.append(NODES, [-1.0, 1.0])
# From slopes at the nodes to their integral from the step's start to each point, per unit of width.
_INTEGRAL = polynomials.basis(_POINTS, len(NODES) + 1) @ legendre.legint(FIT, lbnd=-1) / 2
_ENDS = polynomials.basis(_POINTS[-2:], len(NODES)) @ FIT
_ITERATIONS = 24  # they converge over about three of the dynamics' time constants; later steps wait for the next call
_SETTLED = 1e-14  # the relative change of the states in the last iteration
_SMOOTH = 1e-7  # relative: how closely the nodes must predict every quantity at a step's ends
_CLEAR = 0.1  # of a signal's range over a step: nearer to zero than this, it might pass it between the nodes


def advance(
    field: Field, step: Step, regime: Regime, breaks: Array, y: Array, tolerance: float
) -> tuple[Pieces, Array] | None:
    """As many of the steps as are plain, from the first on, with the values at the end of each."""
    nx, count, widths = len(field.sizes), len(breaks) - 1, np.diff(breaks)[:, None, None]
    t = inner_times(breaks[:-1, None], breaks[1:, None], (_POINTS + 1) / 2)
    nodes, path = t[:, : len(NODES)].ravel(), np.tile(y, (count, len(_POINTS), 1))
    for _ in range(_ITERATIONS):
        old = path[:, : len(NODES), :nx]
        slopes = field.slopes(step, regime, nodes, old.reshape(-1, nx)).reshape(count, len(NODES), -1)
        changes = widths * (_INTEGRAL @ slopes)
        path = (y + np.vstack([0 * y, np.cumsum(changes[:-1, -1], axis=0)]))[:, None] + changes
        scale = np.abs(old) + 1e-3 * field.sizes
        if (plain := (np.abs(path[:, : len(NODES), :nx] - old) <= _SETTLED * scale).all(axis=(1, 2))).all():
            break
    if not (count := _leading(plain & np.isfinite(path).all(axis=(1, 2)))):
        return None

    times, x = t[:count].ravel(), path[:count, :, :nx].reshape(-1, nx)
    guards, switches = field.guards(regime, times, x), field.switches(step, regime, times, x)
    values = field.values(step, regime.controls(times, x := field.clipped(x)), times, x)
    every = np.hstack([*values, guards, switches]).reshape(count, len(_POINTS), -1)
    every = np.where(np.isfinite(every), every, 0.0)
    misfit = np.abs(_ENDS @ every[:, : len(NODES)] - every[:, -2:]).max(axis=1)
    signals = every[:, :, every.shape[2] - guards.shape[1] - switches.shape[1] :]
    sizes = np.abs(every).max(axis=(0, 1)) + np.append(
        field.responses(step, regime.controls(times[:1], x[:1]), times[:1], x[:1]), np.zeros(signals.shape[2])
    )
    plain = (
        (misfit <= _SMOOTH * sizes).all(axis=1)
        & (misfit[:, :nx] * widths[:count, 0] <= tolerance * scale[:count].max(axis=1)).all(axis=1)
        & (np.maximum(signals.min(axis=1), -signals.max(axis=1)) >= _CLEAR * np.ptp(signals, axis=1)).all(axis=1)
        & (guards.reshape(count, len(_POINTS), guards.shape[1]) > 0).all(axis=(1, 2))
    )
    if not (count := _leading(plain)):
        return None
    kept = slice(count * len(_POINTS))
    values = Values(*(part[kept] for part in values))
    pieces = flowing(field.scenario, step, regime.label, breaks[: count + 1], times[kept], x[kept], values)
    if field.past is not None:
        known = np.hstack([x[kept], values.controls]).reshape(count, len(_POINTS), -1)
        field.past.add(breaks[1 : count + 1], FIT @ known[:, : len(NODES)])
    return pieces, path[:count, -1]


def _leading(chosen: Array) -> int:
    return int(np.append(chosen, False).argmin())
