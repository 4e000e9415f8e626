"""Resuming from an earlier solution of the same model, on its mesh and arcs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ocp.collocation.mesh import Knot, Mesh, Mode, step_times
from ocp.evidence.samples import fits
from ocp.model.corners import find_corners
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array
from ocp.solution.result import Solution
from ocp.solution.trajectory import Trajectory

_KEPT = ("knots", "degree", "modes", "continuous", "status")


def record(mesh: Mesh) -> dict[str, Any]:
    return {name: getattr(mesh, name).astype(int).tolist() for name in _KEPT}


def stretched(scenario: Scenario, old: Trajectory, variables: Array) -> Trajectory:
    """A trajectory with other variables, and each of its steps stretched to the times that go with them."""
    before, after = step_times(old.breaks, old.step), np.maximum.accumulate(scenario.times(variables))
    if scenario.endless:
        before[-1], after[-1] = old.breaks[-2], old.breaks[-2] + after[-2] - before[-2]
    stretch = np.divide(np.diff(after), np.diff(before), out=np.zeros(len(before) - 1), where=np.diff(before) > 0)
    starts = after[old.step] + (old.breaks[:-1] - before[old.step]) * stretch[old.step]
    return replace(
        old,
        breaks=np.maximum.accumulate(np.append(starts, np.inf if scenario.endless else after[-1])),
        variables=variables,
    )


def resumed(scenario: Scenario, solution: Solution) -> tuple[Mesh, Trajectory] | None:
    """The solution's mesh and trajectory, stretched to the scenario's times; None if they do not suit it."""
    model, limits, old = scenario.model, scenario.limits, solution._trajectory
    if model.delays or not (set(_KEPT) <= set(solution._restart) and fits(scenario, solution)):
        return None
    guess = stretched(scenario, old, np.clip(old.variables, limits.variable_lower, limits.variable_upper))
    if not model.free_times.any() and ((guess.widths > 0) != (old.widths > 0)).any():
        return None
    breaks = guess.breaks
    kept = {name: np.array(solution._restart[name], dtype=bool if name == "continuous" else int) for name in _KEPT}
    mesh = Mesh(breaks=breaks, step=old.step, enclosed=np.zeros_like(kept["continuous"]), exact=True, **kept)

    corners = find_corners(scenario, breaks[0], breaks[0] + mesh.span).times
    marked = breaks[mesh.knots != Knot.INNER]
    misplaced = (
        len(corners)
        and np.abs(marked[np.searchsorted(marked, corners - 1e-12 * mesh.span)] - corners).max() > 1e-12 * mesh.span
    )
    unbounded = ((mesh.modes == Mode.LOWER) & np.isinf(limits.control_lower)) | (
        (mesh.modes == Mode.UPPER) & np.isinf(limits.control_upper)
    )
    if misplaced or unbounded.any():
        return None
    return mesh, guess
