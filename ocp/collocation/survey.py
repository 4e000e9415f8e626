"""The survey: a robust, low-order solve with one control value an interval, which shows the shape of the optimum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.arrays import Array, call_rows
from ocp.collocation.diagnosis import runaway, unbounded
from ocp.collocation.guess import rescaled
from ocp.collocation.horizon import held, lengthened
from ocp.collocation.ipopt import Effort
from ocp.collocation.iterate import Iterate
from ocp.collocation.mesh import Density, Knot, Mesh, density_of, lay_out, split, step_times
from ocp.collocation.run import Run
from ocp.collocation.unknowns import FAINTEST, FULLY_FELT
from ocp.evidence.arcs import runs
from ocp.evidence.linearity import linear_controls
from ocp.evidence.report import felt
from ocp.evidence.samples import group_intervals
from ocp.model.compiled import Flow, flows
from ocp.model.corners import find_corners
from ocp.model.hamiltonian import acting_controls
from ocp.model.positivity import with_natural_bounds
from ocp.model.scenario import Scenario
from ocp.model.typical import rate_slopes
from ocp.solution import polynomials
from ocp.solution.trajectory import Trajectory

INTERVALS = 60
_MOST_INTERVALS = 600
_STATE_ERROR, _COSTATE_ERROR = 3e-3, 5e-2  # good enough to tell the arcs apart


def effort(run: Run, mesh: Mesh, barrier: float | None, tolerance: float = 1e-7, iterations: int = 300) -> Effort:
    """The barrier must end small even beside the last interval's discounted weight."""
    elapsed = min(abs(run.scenario.discount) * mesh.span, FAINTEST)
    if barrier is not None and barrier < 1e-6:
        barrier *= np.exp(min(FULLY_FELT - elapsed, 0.0))
    return Effort(barrier, tolerance, 0.1 * tolerance * np.exp(-elapsed) * min(1.0, INTERVALS / len(mesh)), iterations)


def first_mesh(run: Run, guess: Trajectory, intervals: int = INTERVALS) -> Mesh:
    model, start = run.scenario.model, float(guess.breaks[0])
    times = step_times(guess.breaks, guess.step)
    if run.scenario.endless:
        times[-1] = np.inf
    # A phase needs several intervals to show the arcs of its controls, or to grow if its length is free.
    choosing = any(acting_controls(flow).any() for flow in flows(model))
    least = 6 if choosing and len(times) > 2 else 2 if choosing or model.free_times.any() else 1
    if model.free_times.any():
        least = max(least, intervals // max(int((~model.instant).sum()), 1) // 2)
    if choosing and (corners := len(find_corners(run.scenario, start, start + guess.span).times)):
        least = max(least, min(12, _MOST_INTERVALS // corners))  # a corner can set off short arcs on either side
    density = replace(_following(run.scenario, guess, intervals), least=least)
    return lay_out(run.scenario, times, density, 2 if choosing else 3)


def _following(scenario: Scenario, guess: Trajectory, intervals: int) -> Density:
    """At least so many even intervals, and more where the guess's dynamics grow or oscillate too fast for those.

    Fast decay needs none, as the Radau rule damps it.
    """
    edges = guess.breaks[0] + guess.span * np.linspace(0, 1, 21)
    k, s = polynomials.locate(guess.breaks, (edges[1:] + edges[:-1]) / 2)
    x, u, speed = (
        polynomials.at_points(guess.states, k, s),
        polynomials.at_points(guess.controls, k, s),
        np.zeros(len(k)),
    )
    for group in group_intervals(scenario.model, guess.step[k]):
        if isinstance(group.law, Flow) and len(i := group.intervals):
            slopes = call_rows(
                rate_slopes(group.law),
                len(i),
                guess.breaks[k[i]],
                x[i],
                u[i],
                guess.variables[group.variables],
                scenario.p,
            )[1]
            jacobians = np.nan_to_num(slopes[:, : x.shape[1] ** 2], posinf=0.0, neginf=0.0).reshape(
                len(i), x.shape[1], -1
            )
            modes = np.linalg.eigvals(jacobians)
            speed[i] = np.maximum(modes.real, np.abs(modes.imag) * (np.abs(modes.imag) > -modes.real)).max(axis=1)
    return Density(edges, intervals / len(k) * np.clip(speed * guess.span / INTERVALS, 1, _MOST_INTERVALS / INTERVALS))


def settle(run: Run, mesh: Mesh, guess: Trajectory, barrier: float | None = None, tolerance: float = 1e-7) -> Iterate:
    """Solve, and solve again in new scales for as long as the result is far from the size that was expected."""
    ends = guess.breaks[0] + np.array([0, guess.span])
    run = replace(
        run,
        scenario=with_natural_bounds(run.scenario, ends, guess.scales.states, guess.scales.controls, guess.variables),
    )
    iterate = run.solve(mesh, guess, effort(run, mesh, barrier, tolerance))
    for attempt in range(4):
        scales, found = iterate.trajectory.scales, rescaled(iterate.trajectory)
        growth = runaway(iterate)[1]
        shrinkage = min(
            (found.scales.states / scales.states).min(), (found.scales.controls / scales.controls).min(initial=1.0)
        )
        if growth < 1e3 and not (shrinkage < 1e-3 and iterate.outcome.succeeded and attempt < 2):
            break
        if growth >= 1e3 and not iterate.residuals.state.max() < 0.05 * growth:
            # It has left the true dynamics behind: the mesh is to blame, not the problem.
            return replace(iterate, outcome=replace(iterate.outcome, status="Mesh_Too_Coarse"))
        if attempt == 3 or (growth > 1e11 and attempt):
            raise unbounded(iterate)
        previous, iterate = iterate, run.solve(iterate.mesh, found, effort(run, mesh, None))
        if growth > 1e5 and not iterate.outcome.succeeded and runaway(iterate)[1] < 1e3:
            raise unbounded(previous)
    return iterate


def resolve(run: Run, survey: Iterate) -> Iterate:
    """Split the survey's intervals until it follows the dynamics well enough."""
    survey = _past_corners(run, survey)
    for _ in range(14):
        if (longer := lengthened(survey, survey.mesh, 1e-4)) is not None and run.fits(longer) and run.seconds_left > 0:
            attempt = settle(run, longer, rescaled(held(survey.trajectory)), 1e-4)
            if attempt.outcome.succeeded:
                survey = attempt
                continue
        residuals = survey.residuals
        ratio = np.maximum((residuals.state / _STATE_ERROR) ** (1 / 3), (residuals.costate / _COSTATE_ERROR) ** (1 / 2))
        ratio = np.nan_to_num(ratio * np.sqrt(felt(survey.samples)), nan=4.0) * survey.mesh.divisible
        if ratio.max() <= 1:
            break
        finer = subdivide(run, survey, np.clip(np.ceil(1.5 * ratio), 1, 6).astype(int))
        if finer is None:
            break
        survey = finer
    # A singular arc of a few intervals looks like a pair of switches, so those get a closer look.
    unclear = _short_singular_runs(survey)
    return (subdivide(run, survey, np.where(unclear, 3, 1)) if unclear.any() else None) or survey


def _short_singular_runs(survey: Iterate) -> Array:
    limits, mean = survey.scenario.limits, survey.trajectory.controls[:, 0]
    margin = 1e-2 * survey.trajectory.scales.controls
    inside = survey.samples.free & (mean > limits.control_lower + margin) & (mean < limits.control_upper - margin)
    unclear = np.zeros(len(mean), dtype=bool)
    for column in (inside & linear_controls(survey.samples)).T:
        for found in runs(column):
            if found.label and 2 <= found.stop - found.first <= 5:
                unclear[max(found.first - 1, 0) : found.stop + 1] = True
    return unclear


def _past_corners(run: Run, survey: Iterate) -> Iterate:
    """Within one solve a free time cannot pass a corner. Lift it over those that stop it, for as long as that gains."""
    model, stride = run.scenario.model, 1.0
    for _ in range(200 * model.free_times.any()):
        if run.seconds_left < 0:
            break
        mesh = survey.mesh
        corners, times = mesh.breaks[mesh.knots == Knot.CORNER], step_times(mesh.breaks, mesh.step)
        behind = (np.abs(times[:, None] - corners) < 1e-6 * mesh.span) & model.free_times[:, None]
        direction = np.where(behind, np.where(corners <= times[:, None], -1.0, 1.0), 0.0).sum(axis=1)
        # A horizon that has grown may have taken in corners that the mesh lacks.
        unmeshed = (
            len(find_corners(run.scenario, times[0], times[0] + mesh.span).times) > len(corners) - run.scenario.endless
        )
        if not (direction.any() or unmeshed):
            break
        moved = times + np.sign(direction) * stride * 1e-3 * mesh.span
        density = replace(density_of(mesh), least=2)
        attempt = settle(
            run, lay_out(run.scenario, moved, density, int(mesh.degree.max())), rescaled(survey.trajectory), 1e-5
        )
        gain = model.sense * (attempt.objective - survey.objective) / survey.magnitude
        if attempt.outcome.succeeded and (gain > 1e-7 or unmeshed):
            survey, stride = attempt, min(2 * stride, 100.0)
        elif stride > 1:
            stride = 1.0
        else:
            break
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
