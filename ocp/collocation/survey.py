"""The survey: a robust, low-order solve with one control value an interval, which shows the shape of the optimum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.collocation.diagnosis import runaway, unbounded
from ocp.collocation.horizon import held, lengthened
from ocp.collocation.impulses import refuse_impulse
from ocp.collocation.job import ITERATIONS, SURVEY_INTERVALS, Job
from ocp.collocation.mesh import Density, Knot, Mesh, Status, density_of, lay_out, split, step_times
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.nlp.scaling import rescaled, suited
from ocp.evidence.arcs import runs
from ocp.evidence.finding import TinyStocks
from ocp.evidence.linearity import linear_controls
from ocp.evidence.report import residual_weights
from ocp.evidence.samples import group_intervals
from ocp.evidence.tiny import tiny_stocks
from ocp.evidence.walls import near_walls
from ocp.model.compiled import Flow, Point, flows
from ocp.model.corners import find_corners, is_autonomous
from ocp.model.hamiltonian import acting_controls
from ocp.model.positivity import with_natural_bounds
from ocp.model.scenario import Scenario
from ocp.model.typical import rate_slopes
from ocp.runtime.arrays import Array, call_rows
from ocp.solution import polynomials
from ocp.solution.trajectory import Trajectory

_MOST_INTERVALS = 600
_PER_TURN, _MOST_SEASONAL = 8, 6000  # intervals for half a season, and for all the seasons
_TURN_SAMPLES, _TIMED_STEPS, _FAINT = 4001, 8, 1e-4  # a relative change so small is no season
_STATE_ERROR, _COSTATE_ERROR = 3e-3, 5e-2  # good enough to tell the arcs apart
_LOST, _MOST_LOST, _WIDENING = 0.03, 50, 0.2  # a state residual that leaves nothing of the dynamics; see `_spread`
_EXPECTED = 1e3  # a result within this factor of its scales was solved in the right ones
_RESCALINGS = 4  # an unknown that outgrows its scale so many times over has no finite size
_VAST, _LARGE = 1e11, 1e5  # growth in one solve that shows the same at once, or if the next solve finds no footing
_FAITHFUL = 0.05  # of the growth: a larger residual says that the mesh, not the model, ran away
_WARM = 1e-4  # IPOPT's first barrier parameter from an earlier survey: near it, with room for its arcs to move
_ROUNDS, _MOST_PIECES = 14, 6  # of splitting and lengthening; and into which one round splits an interval
_STILL = 1e-4  # the drift in an infinite horizon's tail at which the arcs no longer change
_ZOOMS, _ZOOM = 3, 3
_SHORT_SINGULAR = 5  # intervals: more are plainly an arc
_MOST_LIFTS, _LIFT, _LONGEST_STRIDE = 200, 1e-3, 100.0  # over corners; each is a stride times this much of the horizon
_ERROR_MARGIN, _LEAST_LOSS = 10.0, 1e-3  # what a survey may overstate: times its own estimate, and of the objective
_HIDDEN = 1e-2  # a gain from a closer look at a spike that shows an optimum which the first mesh hid
_GAIN = 1e-7  # relative: a survey's own tolerance


def first_mesh(job: Job, guess: Trajectory, intervals: int = SURVEY_INTERVALS) -> Mesh:
    model, start = job.scenario.model, float(guess.breaks[0])
    times = step_times(guess.breaks, guess.step)
    if job.scenario.endless:
        times[-1] = np.inf
    # A phase needs several intervals to show the arcs of its controls, or to grow if its length is free.
    choosing = any(acting_controls(flow).any() for flow in flows(model))
    least = 6 if choosing and len(times) > 2 else 2 if choosing or model.free_times.any() else 1
    if model.free_times.any():
        least = max(least, intervals // max(int((~model.instant).sum()), 1) // 2)
    if choosing and (corners := len(find_corners(job.scenario, start, start + guess.span).times)):
        # A corner can set off short arcs on either side. A probe on fewer intervals need not show them.
        least = max(least, min(12, _MOST_INTERVALS // corners) if intervals >= SURVEY_INTERVALS else 1)
    density = replace(_following(job.scenario, guess, intervals), least=least)
    return _averaging(lay_out(job.scenario, times, density, 2 if choosing else 3))


def _averaging(mesh: Mesh) -> Mesh:
    return replace(mesh, status=np.full(mesh.status.shape, Status.AVERAGED))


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
            points = Point(t=guess.breaks[k[i]], x=x[i], u=u[i], v=guess.variables[group.variables], p=scenario.p)
            slopes = call_rows(rate_slopes(group.law), len(i), *points)[1]
            jacobians = np.nan_to_num(slopes[:, : x.shape[1] ** 2], posinf=0.0, neginf=0.0).reshape(
                len(i), x.shape[1], -1
            )
            modes = np.linalg.eigvals(jacobians)
            speed[i] = np.maximum(modes.real, np.abs(modes.imag) * (np.abs(modes.imag) > -modes.real)).max(axis=1)
    counts = np.clip(speed * guess.span / SURVEY_INTERVALS, 1, _MOST_INTERVALS / SURVEY_INTERVALS) * intervals / len(k)
    seasonal = _PER_TURN * min(intervals / SURVEY_INTERVALS, 1.0) * _turns(scenario, guess, edges)
    return Density(edges, np.maximum(counts, np.minimum(seasonal, _MOST_SEASONAL / len(k))))


def _turns(scenario: Scenario, guess: Trajectory, edges: Array) -> Array:
    """Between each two edges, how often the equations themselves turn from rising to falling in time, or back."""
    t, turns = np.linspace(edges[0], edges[-1], _TURN_SAMPLES), np.zeros(len(edges) - 1)
    timed = [step for step in scenario.model.steps[:_TIMED_STEPS] if isinstance(step.law, Flow)]
    for step in {step.law: step for step in timed if not is_autonomous(step.flow)}.values():
        x, u = guess.states[:, 0].mean(axis=0), guess.controls[:, 0].mean(axis=0)
        point = Point(t=t, x=x, u=u, v=guess.variables[step.variables], p=scenario.p)
        values = np.nan_to_num(np.hstack(step.flow.along(len(t), point)), posinf=0.0, neginf=0.0)
        rises = np.sign(np.diff(values, axis=0)) * (np.ptp(values, axis=0) > _FAINT * np.abs(values).max(axis=0))
        corners = find_corners(scenario, edges[0], edges[-1]).times  # a turn at a corner is a break already
        turning = (rises[1:] * rises[:-1] < 0) & (corners.searchsorted(t[:-2]) == corners.searchsorted(t[2:]))[:, None]
        for column in turning.T:
            turns = np.maximum(turns, np.histogram(t[1:-1][column], edges)[0])
    return turns


def settle(
    job: Job,
    mesh: Mesh,
    guess: Trajectory,
    barrier: float | None = None,
    tolerance: float = 1e-7,
    iterations: int = ITERATIONS,
) -> Iterate:
    """Solve, and solve again in new scales for as long as the result is far from the size that was expected."""
    ends = guess.breaks[0] + np.array([0, guess.span])
    job = replace(
        job,
        scenario=with_natural_bounds(job.scenario, ends, guess.scales.states, guess.scales.controls, guess.variables),
    )
    effort = replace(
        job.effort(mesh, barrier, tolerance, iterations), brisk=barrier == _WARM, adaptive=job.has_wandered
    )
    iterate = job.solve(mesh, guess, effort)
    if job.has_wandered and not (effort.adaptive or job.exhausted):
        # Beside stocks that die out, IPOPT can circle for ever at one value of the barrier.
        iterate = job.solve(mesh, guess, replace(effort, adaptive=True))
    for attempt in range(_RESCALINGS):
        scales, found = iterate.trajectory.scales, rescaled(iterate.trajectory)
        growth = runaway(iterate)[1]
        sizes = suited(found.scales, job.scenario).controls
        shrinkage = min((found.scales.states / scales.states).min(), (sizes / scales.controls).min(initial=1.0))
        if growth < _EXPECTED and not (shrinkage < 1 / _EXPECTED and iterate.outcome.succeeded and attempt < 2):
            break
        if growth >= _EXPECTED and not _faithful(iterate, growth):
            # It has left the true dynamics or a budget behind: the solve is to blame, not the problem.
            return replace(iterate, outcome=replace(iterate.outcome, status="Mesh_Too_Coarse"))
        if attempt == _RESCALINGS - 1 or (growth > _VAST and attempt):
            raise unbounded(iterate)
        previous, iterate = iterate, job.solve(iterate.mesh, found, job.effort(mesh, None))
        if growth > _LARGE and not iterate.outcome.succeeded and runaway(iterate)[1] < _EXPECTED:
            raise unbounded(previous)
    return iterate


def _faithful(iterate: Iterate, growth: float) -> bool:
    """Whether an iterate that has grown so much still follows the dynamics, and has the integrals that it claims."""
    samples, claimed = iterate.samples, iterate.trajectory.integrals
    integrands = np.einsum("kqi,q,k->ki", samples.terms.integrands, samples.weights, samples.widths)
    honest = np.abs(integrands.sum(axis=0) - claimed) <= _FAITHFUL * np.abs(integrands).sum(axis=0)
    return bool(iterate.residuals.state.max() < _FAITHFUL * growth and honest.all())


def resolve(job: Job, survey: Iterate) -> Iterate:
    """Split the survey's intervals until it follows the dynamics well enough."""
    survey = _past_corners(job, survey)
    closer = refuse_impulse(job, survey)  # or the splitting would chase it
    if job.scenario.model.sense * (closer.objective - survey.objective) > _HIDDEN * survey.magnitude:
        mesh = replace(closer.mesh, degree=np.minimum(closer.mesh.degree, survey.mesh.degree.max()))
        survey = solved_again(job, mesh, closer, closer.trajectory) or survey
    for _ in range(_ROUNDS):
        if job.may_restate and (tiny := tiny_stocks(survey.samples, survey.magnitude)):
            raise TinyStocks(tiny)
        longer = lengthened(survey, survey.mesh, _STILL)
        if longer is not None and (attempt := solved_again(job, longer, survey, held(survey))) is not None:
            survey = attempt
            continue
        residuals = survey.residuals
        ratio = np.maximum((residuals.state / _STATE_ERROR) ** (1 / 3), (residuals.costate / _COSTATE_ERROR) ** (1 / 2))
        ratio = np.nan_to_num(ratio * np.sqrt(residual_weights(survey.samples)), nan=4.0) * survey.mesh.divisible
        # No mesh follows the costates through a wall that is rounded off, and its crossing will be a junction.
        ratio[near_walls(survey.samples, 1.0) & (residuals.state < _LOST)] = 0.0
        if ratio.max() <= 1:
            break
        pieces = np.clip(np.ceil(1.5 * ratio), 1, _MOST_PIECES)
        finer = subdivide(job, survey, _spread(survey.mesh, pieces, residuals.state > _LOST).astype(int))
        if finer is None:
            break
        survey = finer
    for _ in range(_ZOOMS):
        unclear = _unclear(survey, job.settings.tol)
        if not unclear.any() or (finer := subdivide(job, survey, np.where(unclear, _ZOOM, 1))) is None:
            break
        survey = finer
    return survey


def _spread(mesh: Mesh, pieces: Array, lost: Array) -> Array:
    """With the mesh widening only slowly around the `lost` intervals. Otherwise the next solve would move what they
    cannot follow into a wide neighbour, and profit by its error again."""
    lost = np.flatnonzero(lost & mesh.divisible)[:_MOST_LOST]
    if not len(lost):
        return pieces
    widths = np.where(mesh.divisible, mesh.widths, 0.0)
    distances = np.maximum(np.abs(mesh.middles[:, None] - mesh.middles[lost]) - widths[lost] / 2, 0.0)
    allowed = (widths[lost] / pieces[lost] + _WIDENING * distances).min(axis=1)
    return np.maximum(pieces, np.minimum(np.ceil(widths / allowed), _MOST_PIECES))


def _unclear(survey: Iterate, tol: float) -> Array:
    """The intervals to zoom in on: a short singular arc looks like two switches, and a brief bang arc singular."""
    limits, mean, mesh = survey.scenario.limits, survey.trajectory.controls[:, 0], survey.mesh
    margin = 1e-3 * survey.trajectory.scales.controls
    side = (mean > limits.control_upper - margin) * 1 - (mean < limits.control_lower + margin)
    inside = survey.samples.free & (side == 0) & linear_controls(survey.samples)
    segment = np.cumsum(mesh.knots[:-1] != Knot.INNER)
    worth = survey.residuals.gap / survey.magnitude > tol / 100
    unclear = np.zeros(len(mean), dtype=bool)
    for j, column in enumerate(inside.T):
        for found in runs(np.where(column, segment, 0)):
            before, after = max(found.first - 1, 0), min(found.stop, len(mean) - 1)
            length = found.stop - found.first
            switch = length == 1 and side[before, j] * side[after, j] < 0 and segment[before] == segment[after]
            if found.label and length <= _SHORT_SINGULAR and not switch and worth[before : after + 1].any():
                unclear[before : after + 1] |= segment[before : after + 1] == found.label
    return unclear & mesh.divisible


def _past_corners(job: Job, survey: Iterate) -> Iterate:
    """Within one solve a free time cannot pass a corner. Lift it over those that stop it, for as long as that gains."""
    model, stride = job.scenario.model, 1.0
    for _ in range(_MOST_LIFTS * model.free_times.any()):
        if job.exhausted:
            break
        mesh = survey.mesh
        corners, times = mesh.breaks[mesh.knots == Knot.CORNER], step_times(mesh.breaks, mesh.step)
        behind = (np.abs(times[:, None] - corners) < 1e-6 * mesh.span) & model.free_times[:, None]
        direction = np.where(behind, np.where(corners <= times[:, None], -1.0, 1.0), 0.0).sum(axis=1)
        # A horizon that has grown may have taken in corners that the mesh lacks.
        unmeshed = (
            len(find_corners(job.scenario, times[0], times[0] + mesh.span).times) > len(corners) - job.scenario.endless
        )
        if not (direction.any() or unmeshed):
            break
        moved = times + np.sign(direction) * stride * _LIFT * mesh.span
        density = replace(density_of(mesh), least=2)
        attempt = settle(
            job,
            _averaging(lay_out(job.scenario, moved, density, int(mesh.degree.max()))),
            rescaled(survey.trajectory),
            _WARM / 10,
        )
        gain = model.sense * (attempt.objective - survey.objective) / survey.magnitude
        if attempt.outcome.succeeded and (gain > _GAIN or unmeshed):
            survey, stride = attempt, min(2 * stride, _LONGEST_STRIDE)
        elif stride > 1:
            stride = 1.0
        else:
            break
    return survey


def subdivide(job: Job, survey: Iterate, pieces: Array) -> Iterate | None:
    mesh = split(survey.mesh, pieces)[0]
    return solved_again(job, mesh, survey, survey.trajectory)


def solved_again(job: Job, mesh: Mesh, earlier: Iterate, start: Trajectory) -> Iterate | None:
    """From the earlier survey, or else cold, unless that ends at a worse optimum."""
    for barrier in (_WARM, None):
        if not job.fits(mesh) or job.exhausted:
            break
        attempt = settle(job, mesh, rescaled(start), barrier)
        if attempt.outcome.succeeded and (barrier or not is_worse(attempt, earlier)):
            return attempt
    return None


def is_worse(iterate: Iterate, survey: Iterate) -> bool:
    """Whether its objective is worse than the survey's by more than the survey's error explains."""
    loss = survey.scenario.model.sense * (survey.objective - iterate.objective)
    return loss > max(_ERROR_MARGIN * survey.error, _LEAST_LOSS) * survey.magnitude
