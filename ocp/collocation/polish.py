"""From a survey to full accuracy: on its arcs, on those of finer surveys, or at last without any."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocp.collocation.arcs.meshing import mesh_for
from ocp.collocation.arcs.reading import read_survey
from ocp.collocation.checked import Checked, check
from ocp.collocation.diagnosis import diagnosed
from ocp.collocation.impulses import refuse_impulse, refuse_needle
from ocp.collocation.job import Job
from ocp.collocation.loop import ON_ARCS, WITHOUT_ARCS, converge
from ocp.collocation.mesh import Mesh, Mode, Status, density_of
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.nlp.scaling import rescaled
from ocp.collocation.survey import subdivide
from ocp.errors import OutOfTime
from ocp.evidence.causes import crossed_pole, tempting_pole

# For each survey in turn, how many intervals of high degree stand for one of its own. Each has 2 to 4 times as many.
_SHARES = (0.2, 0.2 / 1.5, 0.2 / 1.5**2)


def polish(job: Job, survey: Iterate) -> Checked:
    """The most accurate solution that can be had near a survey."""
    found: list[Checked] = []
    try:
        for checked in _attempts(job, survey):
            refuse_needle(checked.iterate)
            _refuse_pole(checked)
            found.append(checked)
            if checked.accurate:
                return checked
    except OutOfTime:
        if not found:
            raise
    return min(found, key=lambda checked: checked.flaw)


def _refuse_pole(checked: Checked) -> None:
    """No mesh mends a path that runs through a pole, or a Hamiltonian check that fails for what lies beyond one."""
    if checked.report.replay.failed_at is not None and (pole := crossed_pole(checked.iterate.samples)):
        raise diagnosed(pole, "unconverged", checked.iterate)
    iterate, hamiltonian = checked.iterate, checked.report.evidence.checks["hamiltonian"]
    distant = hamiltonian.value > max(hamiltonian.limit, iterate.residuals.control.max())
    if distant and (pole := tempting_pole(iterate.samples)):
        raise diagnosed(
            f"{pole} Without it, the objective improves without limit beside the pole.", "unbounded", iterate
        )


def _attempts(job: Job, survey: Iterate) -> Iterator[Checked]:
    """At least one checked result."""
    solved = False
    for attempt, share in enumerate(_SHARES):
        if attempt:
            if (finer := subdivide(job, survey, np.where(survey.errors > survey.errors.mean(), 4, 2))) is None:
                break
            survey = finer
            refuse_impulse(job, survey)  # a slight one shows only now
        plan = read_survey(survey, discontinuous=attempt == 1)
        mesh = mesh_for(plan, survey, density_of(survey.mesh, share), job.settings)
        if (checked := converge(job, mesh, rescaled(survey.trajectory), ON_ARCS)) is not None:
            solved = True
            yield checked
    if (checked := converge(job, _without_arcs(job, survey), rescaled(survey.trajectory), WITHOUT_ARCS)) is not None:
        yield checked
    elif not solved:
        yield check(job, survey, False)


def _without_arcs(job: Job, survey: Iterate) -> Mesh:
    mesh = survey.mesh
    curved = (job.scenario.model.sense * survey.samples.terms.H_uu[:, 1:-1] < 0).any(axis=(0, 1))
    modes = np.where(curved & (mesh.modes == Mode.CONSTANT), Mode.FREE, mesh.modes)
    mesh = replace(mesh, status=np.full(mesh.status.shape, Status.INEQUALITY))
    return replace(mesh, modes=modes, degree=np.where(mesh.divisible, job.settings.degree or 3, mesh.degree))
