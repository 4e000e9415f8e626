"""The survey: a robust, low-order solve with one control value an interval, which shows the shape of the optimum."""

from __future__ import annotations

import numpy as np

from ocp.arrays import Array
from ocp.collocation.diagnosis import runaway, unbounded
from ocp.collocation.guess import rescaled
from ocp.collocation.ipopt import Effort
from ocp.collocation.iterate import Iterate
from ocp.collocation.mesh import Mesh, lay_out, split, step_times, uniform
from ocp.collocation.run import Run
from ocp.evidence.report import felt
from ocp.model.compiled import flows
from ocp.model.hamiltonian import acting_controls
from ocp.solution.trajectory import Trajectory

INTERVALS = 60
_STATE_ERROR, _COSTATE_ERROR = 3e-3, 5e-2  # good enough to tell the arcs apart


def effort(run: Run, mesh: Mesh, barrier: float | None, tolerance: float = 1e-7, iterations: int = 300) -> Effort:
    """The barrier must end small even beside the last interval's discounted weight."""
    weight = max(np.exp(-abs(run.scenario.discount) * mesh.span), 1e-9) * min(1.0, INTERVALS / len(mesh))
    return Effort(barrier, tolerance, max(0.1 * tolerance * weight, 1e-20), iterations)


def first_mesh(run: Run, guess: Trajectory, intervals: int = INTERVALS) -> Mesh:
    model, start = run.scenario.model, float(guess.breaks[0])
    times = step_times(guess.breaks, guess.step)
    if run.scenario.endless:
        times[-1] = np.inf
    # A phase needs several intervals to show the arcs of its controls, or to grow if its length is free.
    choosing = any(acting_controls(flow).any() for flow in flows(model))
    least = 6 if choosing and len(times) > 2 else 2 if choosing or model.free_times.any() else 1
    return lay_out(run.scenario, times, uniform(start, start + guess.span, intervals, least), 2 if choosing else 3)


def settle(run: Run, mesh: Mesh, guess: Trajectory, barrier: float | None = None) -> Iterate:
    """Solve, and solve again in new scales for as long as the result is far from the size that was expected."""
    iterate = run.solve(mesh, guess, effort(run, mesh, barrier))
    for attempt in range(4):
        scales, found = iterate.trajectory.scales, rescaled(iterate.trajectory)
        growth = runaway(iterate)[1]
        shrinkage = min(
            (found.scales.states / scales.states).min(), (found.scales.controls / scales.controls).min(initial=1.0)
        )
        if growth < 1e3 and not (shrinkage < 1e-3 and iterate.outcome.succeeded and attempt < 2):
            break
        if attempt == 3 or (growth > 1e11 and attempt):
            raise unbounded(iterate)
        previous, iterate = iterate, run.solve(iterate.mesh, found, effort(run, mesh, None))
        if growth > 1e5 and not iterate.outcome.succeeded and runaway(iterate)[1] < 1e3:
            raise unbounded(previous)
    return iterate


def resolve(run: Run, survey: Iterate) -> Iterate:
    """Split the survey's intervals until it follows the dynamics well enough."""
    for _ in range(10):
        residuals = survey.residuals
        ratio = np.maximum((residuals.state / _STATE_ERROR) ** (1 / 3), (residuals.costate / _COSTATE_ERROR) ** (1 / 2))
        ratio = np.nan_to_num(ratio * np.sqrt(felt(survey.samples)), nan=4.0) * survey.mesh.divisible
        if ratio.max() <= 1:
            break
        finer = subdivide(run, survey, np.clip(np.ceil(1.5 * ratio), 1, 6).astype(int))
        if finer is None:
            break
        survey = finer
    return survey


def subdivide(run: Run, survey: Iterate, pieces: Array) -> Iterate | None:
    mesh = split(survey.mesh, pieces)[0]
    if not run.fits(mesh) or run.seconds_left < 0:
        return None
    for barrier in (1e-4, None):
        finer = settle(run, mesh, rescaled(survey.trajectory), barrier)
        if finer.outcome.succeeded:
            return finer
    return None
