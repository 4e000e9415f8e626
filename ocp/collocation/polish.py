"""From a survey to full accuracy: solve on the arcs, revise them, refine the mesh, and check."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ocp.collocation import survey as surveying
from ocp.collocation.guess import rescaled
from ocp.collocation.horizon import held, lengthened
from ocp.collocation.iterate import Iterate
from ocp.collocation.mesh import Knot, Mesh, Mode, density_of
from ocp.collocation.meshing import mesh_for, shifted
from ocp.collocation.plan import Plan, current_plan
from ocp.collocation.reading import read_survey
from ocp.collocation.refinement import DEGREES, refine, shortfall
from ocp.collocation.revision import revise
from ocp.collocation.run import Run
from ocp.evidence.report import Report, examine
from ocp.solution.trajectory import Trajectory

_FIRST_DEGREE = 8
_SURVEYS = 3
_ROUNDS = 30
_PATIENCE = 3  # rounds without progress
_REVISIONS = 10
_SHIFTS = 8
_FRESH, _SETTLED = 1e-8, 1e-12  # IPOPT's first barrier parameter on new arcs, and on arcs already solved for


@dataclass(frozen=True, eq=False)
class Checked:
    iterate: Iterate
    report: Report
    tol: float
    exact: bool  # junctions fall on breaks

    @property
    def accurate(self) -> bool:
        return self.report.meets(self.tol)

    @property
    def flaw(self) -> float:
        """For comparing solutions that fall short: the relative error, or a constraint's violation if that is worse."""
        checks = self.report.evidence.checks
        return max(self.report.error / self.report.magnitude, checks["constraints"].value, checks["states"].value / 100)


def check(run: Run, iterate: Iterate, exact: bool) -> Checked:
    tol = run.settings.tol
    return Checked(iterate, examine(iterate.samples, iterate.residuals, iterate.objective, tol), tol, exact)


def polish(run: Run, survey: Iterate) -> Checked:
    """The most accurate solution that can be had near a survey. Where its arcs do not work out, a finer survey gets
    another try, and in the end the mesh is refined without regard to arcs."""
    found: list[Checked] = []
    for attempt in range(_SURVEYS):
        plan = read_survey(survey, jumpy=attempt == 1)
        mesh = mesh_for(
            plan, survey, density_of(survey.mesh, _share(survey, attempt)), run.settings.degree or _FIRST_DEGREE
        )
        if (checked := converge(run, mesh, rescaled(survey.trajectory))) is not None:
            if checked.accurate:
                return checked
            found.append(checked)
        errors = survey.errors
        finer = (
            surveying.subdivide(run, survey, np.where(errors > errors.mean(), 4, 2)) if attempt + 1 < _SURVEYS else None
        )
        if finer is None:
            break
        survey = finer
    if (
        checked := converge(run, _without_arcs(run, survey, plan), rescaled(survey.trajectory), exact=False)
    ) is not None:
        found.append(checked)
    return min(found or [check(run, survey, False)], key=lambda c: (not c.accurate, c.flaw))


def _share(survey: Iterate, attempt: int) -> float:
    """How many intervals of high degree stand for one of the survey's."""
    return 0.2 / 1.5**attempt


def _without_arcs(run: Run, survey: Iterate, plan: Plan) -> Mesh:
    mesh = survey.mesh
    curved = (run.scenario.model.sense * survey.samples.terms.H_uu[:, 1:-1] < 0).any(axis=(0, 1))
    modes = np.where(curved & (mesh.modes == Mode.CONSTANT), Mode.FREE, mesh.modes)
    return replace(mesh, modes=modes, degree=np.where(mesh.divisible, run.settings.degree or 3, mesh.degree))


def solve_warm(run: Run, mesh: Mesh, guess: Trajectory, barrier: float, patient: bool = True) -> Iterate | None:
    """Newton's method from the guess, or else a slower and safer way."""
    if not run.fits(mesh):
        return None
    iterate = run.solve(mesh, guess, surveying.effort(run, mesh, barrier, 1e-11, 30 if patient else 14))
    if iterate.outcome.succeeded or run.seconds_left < 0 or not patient:
        return iterate if iterate.outcome.succeeded else None
    pinned = None
    if (mesh.knots == Knot.JUNCTION).any():
        # On a singular arc, rough costates swamp the slight curvature that places the junctions. Smooth them first.
        attempt = run.solve(mesh.pinning(mesh.junctions), guess, surveying.effort(run, mesh, 1e-5, 1e-9, 60))
        if attempt.outcome.succeeded:
            pinned, guess = attempt, attempt.trajectory
    for first, tolerance in ((1e-5, 1e-11), (1e-3, 1e-8)):
        iterate = run.solve(mesh, guess, surveying.effort(run, mesh, first, tolerance, 100))
        if pinned is not None and _flaw(pinned) < run.settings.tol < (
            _flaw(iterate) if iterate.outcome.succeeded else np.inf
        ):
            return pinned  # the objective is too flat in the junctions' times to place them any better
        if iterate.outcome.succeeded:
            return iterate
    return None


def converge(run: Run, mesh: Mesh, guess: Trajectory, exact: bool = True, patient: bool = True) -> Checked | None:
    """Solve and improve the mesh until the evidence is good or progress stops. None means that no solve succeeded."""
    settings = run.settings
    degrees = (settings.degree, settings.degree) if settings.degree else DEGREES if exact else (3, 6)
    tol, accuracy = settings.tol, settings.accuracy if exact else np.sqrt(settings.accuracy) / 10
    best: Iterate | None = None
    astray = shifts = 0  # rounds that made things much worse, and rounds that only moved pinned junctions
    outlines: Counter[object] = Counter()
    least, stalled, barrier = np.inf, 0, _FRESH if patient else _SETTLED
    for _ in range(_ROUNDS if patient else 6):
        if (
            run.seconds_left < 0
            or (iterate := solve_warm(run, mesh, guess, barrier if exact else 1e-5, patient)) is None
        ):
            break
        guess, barrier = iterate.trajectory, _SETTLED
        if best is None or _flaw(iterate) < _flaw(best):
            best, astray = iterate, 0
        elif (astray := astray + (_flaw(iterate) > max(10 * _flaw(best), 1e-6))) > 2:
            break
        plan = revise(iterate, accuracy, bold=stalled > 0) if exact else None
        if plan is not None and shifts < _SHIFTS and (moved := shifted(iterate, plan)) is not None:
            shifts += 1
            provisional = shortfall(iterate, tol, accuracy, provisional=True)
            mesh = moved if (moved.knots == Knot.PINNED).any() else refine(iterate, moved, provisional, degrees)
            continue
        ratio = shortfall(iterate, tol, accuracy)
        if plan is not None and not stalled and ratio.max() > 1:
            present, collapsed = current_plan(iterate)
            if (
                not collapsed
                and plan.outline() == present.outline()
                and plan.constraints != present.constraints
                and not (iterate.mesh.knots == Knot.PINNED).any()
            ):
                plan = None  # the solver places a constraint's free junctions itself, given a good enough mesh
        if plan is not None and not patient:
            return None  # a fresh survey finds other arcs more surely
        if plan is not None and outlines[plan.outline()] < 2 and outlines.total() < _REVISIONS:
            outlines[plan.outline()] += 1
            if (
                (outlines.total() > 2 or stalled or not iterate.mesh.gradual[iterate.mesh.knots == Knot.PINNED].all())
                and _flaw(iterate) < tol
                and (checked := check(run, iterate, exact)).accurate
            ):
                return checked  # ever shorter arcs that no longer matter: the control chatters
            # A second revision hints that the mesh was too coarse to show the first right.
            finer = refine(
                iterate,
                iterate.mesh,
                np.minimum(shortfall(iterate, tol, accuracy, provisional=True), 1e3 if outlines.total() > 1 else 1),
                degrees,
            )
            mesh = mesh_for(plan, iterate, density_of(finer), settings.degree or _FIRST_DEGREE, finer)
            least, stalled, barrier = np.inf, 0, _FRESH
            continue
        if plan is None and lengthened(iterate, iterate.mesh, accuracy / 10) is not None:
            mesh, guess = (
                lengthened(iterate, refine(iterate, iterate.mesh, ratio, degrees), accuracy / 10) or mesh,
                held(guess),
            )
            continue
        # Spectral convergence gains far more than this in a round. Without it, the objective's accuracy must do.
        slow = ratio.max() > least / 8
        least, stalled = (ratio.max(), 0) if ratio.max() < least / 1.5 else (least, stalled + 1)
        if ratio.max() <= 1 or (slow and _flaw(iterate) < tol / 2):
            checked = check(run, iterate, exact)
            if checked.accurate:
                return checked
            if ratio.max() <= 1:
                tol, accuracy, least = tol / 10, accuracy / 10, np.inf
                ratio = shortfall(iterate, tol, accuracy)
                if ratio.max() <= 1 or tol < settings.tol / 500:
                    return checked  # the mesh is not to blame
        if stalled >= (1 if plan is not None else _PATIENCE):
            break
        mesh = refine(iterate, iterate.mesh, ratio, degrees)
        if (mesh.knots == Knot.PINNED).any() and plan is None:
            mesh = mesh.pinning(np.zeros(len(mesh.knots), dtype=bool))
    return None if best is None else check(run, best, exact)


def _flaw(iterate: Iterate) -> float:
    return max(iterate.error, float(iterate.residuals.violation.max()), float(iterate.residuals.state.max()) / 100)
