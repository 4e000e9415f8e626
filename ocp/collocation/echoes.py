"""Meshes under delays. A corner comes again one lag later in the states, and one lag earlier in the costates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ocp.collocation.mesh import Knot, Mesh, Mode, with_breaks
from ocp.collocation.nlp.ipopt import Effort
from ocp.collocation.nlp.iterate import Iterate
from ocp.model.delays import echoes
from ocp.model.scenario import Scenario
from ocp.solution.trajectory import Trajectory

_SURVEY = 3  # the degree up to which a mesh is too rough for corners to matter
_DEPTH, _MOST = 7, 250  # each echo is smoother by an order; and the most breaks that are spent on them
_PASSES, _STRIDE = 25, 0.3  # of the horizon: how far a survey's free time may move in one
_STILL, _ROUGHLY = 1e-7, 2e-3  # of the horizon: a move that needs no further pass; and in a survey
_SQUEEZED = 0.3  # of its width
_WARM = 1e-8  # IPOPT's first barrier parameter


def with_echoes(scenario: Scenario, mesh: Mesh) -> Mesh:
    if mesh.degree.max() <= _SURVEY:
        return mesh
    start, end, shifts = mesh.breaks[0], mesh.breaks[0] + mesh.span, np.append(scenario.lags, -scenario.lags)
    sources = (mesh.knots != Knot.INNER) & (mesh.breaks < end if scenario.endless else True)
    if not mesh.exact:  # a graded mesh has its switches between intervals at different bounds, or in narrow ones
        constant = np.isin(mesh.modes, (Mode.LOWER, Mode.UPPER, Mode.CONSTANT))
        sources[1:-1] |= (constant[1:] != constant[:-1]).any(axis=1) & (mesh.breaks[1:-1] < end)
    return with_breaks(mesh, echoes(mesh.breaks[sources], shifts, start, end, _DEPTH, _MOST))


def solve_with_delays(
    scenario: Scenario,
    mesh: Mesh,
    guess: Trajectory,
    effort: Effort,
    solve: Callable[[Mesh, Trajectory, Effort, float], Iterate],
) -> Iterate:
    """The program follows the knots only to first order, so it is solved again until they stay where they are."""
    rough = mesh.degree.max() <= _SURVEY
    stride, last = _STRIDE * mesh.span, np.zeros(int((mesh.knots != Knot.INNER).sum()))
    for _ in range(_PASSES):
        mesh = with_echoes(scenario, mesh)
        iterate = solve(mesh, guess, effort, stride if rough else 0.0)
        knots = mesh.knots != Knot.INNER
        moves = np.nan_to_num(iterate.mesh.breaks[knots] - mesh.breaks[knots])
        if not iterate.outcome.succeeded or np.abs(moves).max() < (_ROUGHLY if rough else _STILL) * mesh.span:
            break
        if (moves * last < 0).any():
            stride = min(stride, np.abs(moves).max()) / 2
        mesh, guess, last = _unblocked(mesh, iterate.mesh) if not rough else iterate.mesh, iterate.trajectory, moves
        effort = replace(effort, barrier=1e-4 if rough else min(effort.barrier or _WARM, _WARM), brisk=rough)
    return iterate


def _unblocked(old: Mesh, new: Mesh) -> Mesh:
    """Without the inner breaks against which a knot has squeezed an interval."""
    still = (new.knots == Knot.INNER) & (new.breaks == old.breaks)
    squeezed = np.pad(new.widths < _SQUEEZED * old.widths, 1)
    dropped = still & (squeezed[1:] | squeezed[:-1])
    kept = np.flatnonzero(~dropped[:-1])
    widest = np.where(squeezed[1:-1][kept] & dropped[kept + 1], kept + 1, kept)
    return new.select(widest, new.breaks[~dropped], new.knots[~dropped])
