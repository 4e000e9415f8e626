"""Changing a mesh's widths and degrees in answer to the local errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.collocation.mesh import Knot, Mesh, Mode, split
from ocp.collocation.nlp.iterate import Iterate
from ocp.evidence.report import residual_weights
from ocp.runtime.arrays import Array

DEGREES = (4, 14)  # the range within which refinement chooses
_SMOOTH = 0.8  # coefficients that shrink by e^(−this) a degree or faster call for a higher degree, not more intervals
_MARGIN = 3.0  # refinement aims this far below the target, so that one round is usually enough
_SPLIT_DEGREE, _MOST_PIECES = 10, 5  # the highest degree that pieces get, and the most of them from one interval
_IDLE = 1e-4  # of the target: an interval this accurate can spare a degree
_MERGE = 0.1  # of the target, as the error expected after joining two intervals


def shortfall(iterate: Iterate, tol: float, accuracy: float, provisional: bool = False) -> Array:
    """For each interval, how many times too large its worst error is.

    The objective must be good to `tol`, and the states, costates and controls to `accuracy`. A `provisional` iterate
    has junctions that are still to move, so its controls are not held against the mesh.
    """
    residuals = iterate.residuals
    local = np.max(
        [residuals.state, residuals.costate, residuals.control * (not provisional)], axis=0
    ) * residual_weights(iterate.samples)
    ratio = np.maximum(local, residuals.violation) / accuracy
    ratio = ratio if provisional else np.maximum(ratio, objective_shortfall(iterate, tol))
    return np.where(iterate.mesh.divisible, np.nan_to_num(ratio, nan=1e12, posinf=1e12), 0.0)


def objective_shortfall(iterate: Iterate, tol: float) -> Array:
    """The objective's allowance is shared among the intervals that need it, rather than among all."""
    errors = iterate.errors
    if errors.sum() <= tol / 2:
        return np.zeros(len(errors))
    ordered = np.sort(errors)
    shares = (tol / 3 - (np.cumsum(ordered) - ordered)) / np.arange(len(errors), 0, -1)
    return errors / shares[np.argmax(shares <= ordered)]


def refine(iterate: Iterate, mesh: Mesh, ratio: Array, degrees: tuple[int, int]) -> Mesh:
    """Raise the degree where the solution is smooth, split intervals where it is not, and coarsen where all is
    quiet."""
    degree, pieces = degrees_and_pieces(iterate, mesh, ratio, degrees)
    idle = (ratio < _IDLE) & mesh.divisible
    finer, parent = split(replace(mesh, degree=np.where(idle & (degree > degrees[0]), degree - 1, degree)), pieces)
    return merged(finer, ((ratio < _MERGE * 0.5**mesh.degree) & idle)[parent])


def degrees_and_pieces(iterate: Iterate, mesh: Mesh, ratio: Array, degrees: tuple[int, int]) -> tuple[Array, Array]:
    """For each interval, what should remove its shortfall."""
    least, most = degrees
    decay, needed = _decay(iterate), np.log(np.maximum(ratio, 1e-300) * _MARGIN)
    raised = mesh.degree + np.ceil(needed / np.maximum(decay, 1e-3))
    failing = ratio > 1
    smooth = failing & (decay > _SMOOTH) & (raised <= most)
    # Halving an interval gains about a factor of two a degree where the solution is analytic.
    target = np.clip(
        np.where(decay > _SMOOTH, mesh.degree + 2, mesh.degree), least, min(most, max(_SPLIT_DEGREE, least))
    )
    remaining = needed - decay * (target - mesh.degree)
    pieces = np.where(failing & ~smooth, np.clip(np.ceil(np.exp(remaining / target)), 2, _MOST_PIECES), 1).astype(int)
    return np.where(smooth, raised, np.where(failing, target, mesh.degree)).astype(int), pieces


def _decay(iterate: Iterate) -> Array:
    """For each interval, the rate at which the Legendre coefficients of its roughest curve fall."""
    trajectory, degree = iterate.trajectory, iterate.mesh.degree
    prices = np.abs(trajectory.costates[:, 0]).max(axis=0) * trajectory.scales.states
    price_scale = np.maximum(prices, 1e-2 * max(prices.max(), iterate.magnitude)) / trajectory.scales.states
    relative = [trajectory.states / trajectory.scales.states, trajectory.costates / price_scale]
    envelope = np.abs(np.concatenate(relative, axis=2)).max(axis=2)
    envelope = np.maximum.accumulate(envelope[:, ::-1], axis=1)[:, ::-1] + 1e-17
    k = np.arange(len(degree))
    last = np.where((iterate.mesh.modes == Mode.SINGULAR).any(axis=1), degree - 2, degree - 1).clip(1)
    first = last // 3
    return np.log(envelope[k, first] / envelope[k, last]) / np.maximum(last - first, 1)


def merged(mesh: Mesh, quiet: Array) -> Mesh:
    """Join pairs of quiet neighbours within a segment."""
    removable = (
        quiet[:-1] & quiet[1:] & (mesh.knots[1:-1] == Knot.INNER) & (mesh.status[1:] == mesh.status[:-1]).all(axis=1)
    )
    removable &= (mesh.modes[1:] == mesh.modes[:-1]).all(axis=1)
    removable &= np.arange(len(removable)) % 2 == 0
    keep = np.concatenate([[True], ~removable, [True]])
    return mesh.select(np.flatnonzero(keep[:-1]), mesh.breaks[keep], mesh.knots[keep])
