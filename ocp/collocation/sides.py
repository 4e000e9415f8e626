"""Choosing the side of each wall at each time, from a survey in which the walls are rounded off."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocp.collocation import survey as surveying
from ocp.collocation.arcs.plan import current_plan, from_intervals, side_modes
from ocp.collocation.job import Job
from ocp.collocation.mesh import Knot, Mesh, split, with_breaks
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.nlp.scaling import rescaled
from ocp.evidence.walls import guards, near_walls
from ocp.model.compiled import wall_count
from ocp.model.scenario import with_values
from ocp.runtime.arrays import Array
from ocp.solution.result import Arc

_NARROWINGS = 4
_AT_KINKS, _AT_STEPS = 0.1, 0.3  # of the width, each time: a step must stay wide enough for the mesh to see it
_LAYER = 3.0  # widths from a wall, within which a rounded path may be sliding along it
_UNDECIDED = 0.05  # of the way from one branch to the other
_BARRIER, _ITERATIONS = 1e-5, 80  # of IPOPT, for a narrower rounding
_SIDED_BARRIER = 1e-4
_PIECES, _HALF = 3, 0.49
_MOST_STRIDES, _FAR = 40, 0.5  # solves that move crossings; and the share of its trust radius that calls for another
_WRONG, _STANDS_OUT = 1e-3, 100.0


def sided_surveys(job: Job, rounded: Iterate) -> Iterator[Iterate]:
    """Surveys with a side chosen for every wall, from ever narrower roundings on ever finer meshes."""
    count = wall_count(job.scenario.model)
    for attempt in range(_NARROWINGS):
        if job.exhausted:
            return
        p, jumps = rounded.scenario.p.copy(), steps_among_walls(rounded).any(axis=0)
        near = near_walls(rounded.samples, _LAYER)
        p[-count:] *= np.where(jumps, _AT_STEPS, _AT_KINKS)
        narrow = replace(job, scenario=with_values(job.scenario.model, p))
        mesh = split(rounded.mesh, np.where(near & (attempt > 0 or jumps.any()), _PIECES, 1))[0]
        finer = surveying.settle(narrow, mesh, rescaled(rounded.trajectory), _BARRIER, iterations=_ITERATIONS)
        if finer.outcome.succeeded:
            rounded = finer
        elif attempt:
            return
        if (sided := _sided_survey(job, rounded)) is not None:
            yield sided


def steps_among_walls(iterate: Iterate) -> Array:
    """[interval, wall]: whether the equations may jump at it."""
    jumps = np.zeros((len(iterate.mesh), wall_count(iterate.scenario.model)), dtype=bool)
    for flow, group in iterate.samples.flow_groups():
        if flow.walls is not None:
            jumps[group.intervals] = flow.walls.jumps
    return jumps


def on_a_wrong_side(iterate: Iterate) -> bool:
    """Whether the other side of a wall is better, by more than a finer mesh could change."""
    residuals = iterate.residuals
    noise = max(residuals.state.max(), residuals.violation.max())
    return bool(residuals.beyond.max() > max(_WRONG, _STANDS_OUT * noise)) and not iterate.mesh.pinned.any()


def _sided_survey(job: Job, rounded: Iterate) -> Iterate | None:
    """Crossings are junctions. While they move far, each solve starts again from the rounded survey's even mesh."""
    sides, crossings = _read_sides(rounded)
    found: Iterate | None = None
    sense, collapsed = job.scenario.model.sense, False
    for _ in range(_MOST_STRIDES):
        start = found or rounded
        mesh = _sided_mesh(rounded.mesh, sides, crossings)
        attempt = job.solve(mesh, rescaled(start.trajectory), replace(job.effort(mesh, _SIDED_BARRIER), brisk=True))
        if not attempt.outcome.succeeded or (
            found and sense * (attempt.objective - found.objective) < 0 and not collapsed
        ):
            break
        found, (plan, collapsed) = attempt, current_plan(attempt)
        moves = np.abs(found.mesh.breaks - mesh.breaks)[mesh.junctions]
        if not (collapsed or (moves > _FAR * found.transcription.unknowns.trust_radii).any()):
            break
        sides = plan.controls[-len(sides) :]
        changes = np.array([arc.start for arcs in sides for arc in arcs[1:]])
        crossings = changes[np.isin(changes, found.mesh.breaks[found.mesh.junctions])]
    return found


def _read_sides(rounded: Iterate) -> tuple[list[list[Arc]], Array]:
    """Each wall's sides, and the times of their changes that are crossings. The others lie within slides."""
    mesh, samples, count = rounded.mesh, rounded.samples, wall_count(rounded.scenario.model)
    values = guards(samples) / rounded.scenario.p[-count:]
    above = np.einsum("kqj,q->kj", (1 + values / np.hypot(values, 1)) / 2, samples.weights)
    sliding = (np.abs(values) < _LAYER).all(axis=1) & ~steps_among_walls(rounded)
    labels = np.where(np.isnan(above), "fixed", np.where(above > 0.5, "upper", "lower"))
    sides, crossings = [], []
    for j in range(count):
        # Right on a wall, rounding decides the side. It stays the one from which the path came.
        kept = np.where((np.abs(above[:, j] - 0.5) < _UNDECIDED) & sliding[:, j], 0, np.arange(len(mesh)))
        labels[:, j] = labels[np.maximum.accumulate(kept), j]
        breaks = mesh.breaks.copy()
        for b in np.flatnonzero((labels[1:, j] != labels[:-1, j]) & mesh.divisible[1:] & mesh.divisible[:-1]) + 1:
            if mesh.step[b] == mesh.step[b - 1] and not sliding[b - 1 : b + 1, j].all():
                g, t = values[b - 1 : b + 1, :, j].ravel(), samples.t[b - 1 : b + 1].ravel()
                zeros = np.flatnonzero(g[1:] * g[:-1] <= 0)
                i = zeros[np.abs(t[zeros] - mesh.breaks[b]).argmin()] if len(zeros) else len(samples.s) - 1
                time = t[i] + (t[i + 1] - t[i]) * np.clip(np.nan_to_num(g[i] / (g[i] - g[i + 1])), 0, 1)
                half = mesh.breaks[b] + _HALF * np.array([-mesh.widths[b - 1], mesh.widths[b]])
                breaks[b] = mesh.breaks[b] if i == len(samples.s) - 1 else np.clip(time, *half)
                crossings.append(breaks[b])
        sides.append(from_intervals(replace(mesh, breaks=breaks), labels[:, j]))
    return sides, np.array(crossings)


def _sided_mesh(even: Mesh, sides: list[list[Arc]], crossings: Array) -> Mesh:
    mesh = with_breaks(even, np.array([arc.start for arcs in sides for arc in arcs[1:]]))
    modes = mesh.modes.copy()
    modes[:, -len(sides) :] = np.transpose([side_modes(mesh, arcs) for arcs in sides])
    crossed = np.isin(mesh.breaks, crossings) & (mesh.knots == Knot.INNER)
    return replace(mesh, modes=modes, knots=np.where(crossed, Knot.JUNCTION, mesh.knots))


def with_crossings(mesh: Mesh, binding: Array, jumps: Array) -> Mesh:
    """With junctions only where a side changes, and not in the middle of a slide. The arrays are [interval, wall]."""
    side = mesh.modes[:, mesh.modes.shape[1] - binding.shape[1] :]
    crossed = np.pad(((side[1:] != side[:-1]) & (jumps[1:] | ~(binding[1:] | binding[:-1]))).any(axis=1), 1)
    loose = (mesh.knots == Knot.INNER) | mesh.junctions
    return replace(mesh, knots=np.where(loose, np.where(crossed, Knot.JUNCTION, Knot.INNER), mesh.knots))
