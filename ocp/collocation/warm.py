"""Solving from a guess that is already near the optimum."""

from __future__ import annotations

import math
from dataclasses import replace

from ocp.collocation.checked import estimated_flaw
from ocp.collocation.job import Job
from ocp.collocation.mesh import MANY_JUNCTIONS, Knot, Mesh, Mode
from ocp.collocation.nlp.iterate import Iterate
from ocp.solution.trajectory import Trajectory

_TOLERANCE = 1e-11  # IPOPT's, on the scaled program: near rounding, so that the mesh's error is all that is left
_NEWTON, _HURRIED = 30, 20  # iterations; a start that needs more is not in Newton's range
# Each as IPOPT's first barrier parameter, its tolerance and its iterations. A larger barrier is slower and safer.
_SMOOTHING = (1e-5, 1e-9, 60)
_RETRIES = ((1e-5, _TOLERANCE, 100), (1e-3, 1e-8, 100))
_RETRYING_WORK = 1e5  # a quarter of a second or so; a graded mesh is the surer use of more
_HOPEFUL = 1e-5  # the relative error of a failed solve that was near its end
_ONE_RETRY = (1e-5, _TOLERANCE, 40)  # among many junctions, one that is wrong will stall any solve


def solve_warm(
    job: Job, mesh: Mesh, guess: Trajectory, barrier: float, patient: bool = True, moved: bool = False
) -> Iterate | None:
    """Newton's method from the guess, or else a slower and safer way.

    If the parameters have `moved` since the guess was optimal, some nodes will join or leave a bound. A tiny fixed
    barrier would allow only a few at a time."""
    if not job.fits(mesh):
        return None
    began = sum(job.work)
    effort = job.effort(mesh, barrier, _TOLERANCE, _NEWTON if patient or moved else _HURRIED)
    iterate = job.solve(mesh, guess, replace(effort, brisk=moved, adaptive=moved))
    if iterate.outcome.succeeded or job.exhausted or not patient:
        return iterate if iterate.outcome.succeeded else None
    if mesh.junctions.sum() > MANY_JUNCTIONS:
        if (mesh.modes == Mode.SINGULAR).any() and not iterate.error < _HOPEFUL:
            return None
        iterate = job.solve(mesh, guess, replace(job.effort(mesh, *_ONE_RETRY), brisk=True))
        return iterate if iterate.outcome.succeeded else None
    pinned = None
    if (mesh.knots == Knot.JUNCTION).any():
        # On a singular arc, rough costates swamp the slight curvature that places the junctions. Smooth them first.
        attempt = job.solve(mesh.pinning(mesh.junctions), guess, job.effort(mesh, *_SMOOTHING))
        if attempt.outcome.succeeded:
            pinned, guess = attempt, attempt.trajectory
    for retry in _RETRIES:
        if job.exhausted or sum(job.work) - began > _RETRYING_WORK:
            return pinned
        iterate = job.solve(mesh, guess, job.effort(mesh, *retry))
        freed = estimated_flaw(iterate) if iterate.outcome.succeeded else math.inf
        if pinned is not None and estimated_flaw(pinned) < job.settings.tol < freed:
            return pinned  # the objective is too flat in the junctions' times to place them any better
        if iterate.outcome.succeeded:
            return iterate
    return None
