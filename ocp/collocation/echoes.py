"""Meshes under delays. A corner comes again one lag later in the states, and one lag earlier in the costates."""

from __future__ import annotations

import numpy as np

from ocp.collocation.mesh import Knot, Mesh, Mode, with_breaks
from ocp.model.delays import echoes, has_moving_jumps
from ocp.model.scenario import Scenario

SURVEY_DEGREE = 3  # the degree up to which a mesh is too rough for corners to matter
_DEPTH, _MOST = 7, 250  # each echo is smoother by an order; and the most breaks that are spent on them
_BESIDE = 0.04  # of the horizon


def with_echoes(scenario: Scenario, mesh: Mesh) -> Mesh:
    start, end, shifts = mesh.breaks[0], mesh.breaks[0] + mesh.span, np.append(scenario.lags, -scenario.lags)
    if mesh.degree.max() <= SURVEY_DEGREE:
        times = mesh.breaks[mesh.knots == Knot.STEP]
        return with_breaks(mesh, echoes(times, shifts, start, end, 1)) if has_moving_jumps(scenario.model) else mesh
    sources = (mesh.knots != Knot.INNER) & (mesh.breaks < end if scenario.endless else True)
    if not mesh.exact:  # a graded mesh has its switches between intervals at different bounds, or in narrow ones
        constant = np.isin(mesh.modes, (Mode.LOWER, Mode.UPPER, Mode.CONSTANT))
        sources[1:-1] |= (constant[1:] != constant[:-1]).any(axis=1) & (mesh.breaks[1:-1] < end)
    return with_breaks(mesh, echoes(mesh.breaks[sources], shifts, start, end, _DEPTH, _MOST))


def joins_an_echo(scenario: Scenario, mesh: Mesh) -> bool:
    """Whether a junction may lie a lag from a free time. It would have to move with that, which no junction does."""
    if not has_moving_jumps(scenario.model):
        return False
    free = mesh.breaks[mesh.knots == Knot.STEP][scenario.model.free_times]
    distances = np.abs(mesh.breaks[mesh.knots == Knot.JUNCTION, None] - free)[:, :, None] - scenario.lags
    return bool(mesh.pinned.any() or (np.abs(distances) < _BESIDE * mesh.span).any())
