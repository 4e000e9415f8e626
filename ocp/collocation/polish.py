"""From a survey to full accuracy: on its arcs, or else on a graded mesh."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp.collocation.arcs.meshing import density_from, mesh_for
from ocp.collocation.arcs.reading import read_survey
from ocp.collocation.checked import Checked
from ocp.collocation.diagnosis import diagnosed
from ocp.collocation.echoes import joins_an_echo
from ocp.collocation.grading import graded
from ocp.collocation.impulses import refuse_impulse, refuse_needle
from ocp.collocation.job import Job
from ocp.collocation.loop import FROM_GRADED, ON_ARCS, Strategy, converge
from ocp.collocation.mesh import MANY_JUNCTIONS, Density, density_of
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.nlp.scaling import rescaled
from ocp.collocation.sides import on_a_wrong_side, sided_surveys
from ocp.collocation.survey import is_worse
from ocp.errors import OutOfTime
from ocp.evidence.causes import crossed_pole, tempting_pole
from ocp.evidence.spikes import find_spikes
from ocp.model.compiled import wall_count

_MOSTLY, _FOLLOWS = 0.7, 0.02  # of the intervals, by which arcs are judged; and the largest state residual
_SHARE = 0.2  # of an interval of high degree, for each of a survey
_NO_SIDES = (
    "The solver found no path that keeps to one side or the other of a kink or step (fabs, fmin, fmax, if_else or a "
    "table). Round it off, or use phases."
)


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
    if not wall_count(job.scenario.model):
        yield from _from_survey(job, survey)
        return
    sided, values = None, list[float]()
    for sided in sided_surveys(job, survey):
        for checked in _from_survey(job, sided):
            yield checked
        # A narrower rounding that led to the same has nothing more to show. Spikes are the obstacle whatever the sides.
        same = any(abs(checked.iterate.objective - value) < job.settings.tol * sided.magnitude for value in values)
        if same or find_spikes(sided.samples):
            return
        values.append(checked.iterate.objective)
    if sided is None:
        raise diagnosed(_NO_SIDES, "unconverged", survey)


def _from_survey(job: Job, survey: Iterate) -> Iterator[Checked]:
    density, seen = density_of(survey.mesh, _SHARE), list[Iterate]()
    if (checked := _on_arcs(replace(job, seen=seen), survey, density, ON_ARCS)) is not None:
        yield checked
        if on_a_wrong_side(checked.iterate):
            return
    source = _nearest(survey, seen)
    fixed = graded(job, source)
    if source is not survey and not (fixed.iterate.error <= survey.error or fixed.accurate or job.exhausted):
        # The arcs' few bad intervals were past mending: the result is worse than the survey.
        source, fixed = survey, graded(job, survey)
    if not wall_count(job.scenario.model):  # its zooms would move the crossings
        refuse_impulse(job, fixed.iterate)  # a slight one shows only now
    if not (job.exhausted or fixed.iterate is source or on_a_wrong_side(fixed.iterate)):
        # Arcs give the junctions' times more digits, and the graded mesh may show those that the survey could not.
        strategy = FROM_GRADED if fixed.accurate else ON_ARCS
        with suppress(OutOfTime):
            checked = _on_arcs(job, fixed.iterate, density_from(fixed.iterate, density), strategy)
            if checked is not None and not (fixed.accurate and checked.is_worse_than(fixed)):
                yield checked
    yield fixed


def _nearest(survey: Iterate, seen: list[Iterate]) -> Iterate:
    """Arcs that did not work out are often right but for a few. Then a graded mesh needs only to mend those."""

    def usual_error(iterate: Iterate) -> float:
        return float(np.sort(iterate.errors)[: int(np.ceil(_MOSTLY * len(iterate.errors)))].sum())

    usable = [
        iterate
        for iterate in seen
        if iterate.residuals.state.max() < _FOLLOWS and np.isfinite(iterate.error) and not is_worse(iterate, survey)
    ]
    return min([survey, *usable], key=usual_error)


def _on_arcs(job: Job, source: Iterate, density: Density, strategy: Strategy) -> Checked | None:
    mesh = mesh_for(read_survey(source), source, density, job.settings)
    if strategy is FROM_GRADED and mesh.junctions.sum() > MANY_JUNCTIONS:
        return None  # so many seldom work out at the first try
    if joins_an_echo(job.scenario, mesh):
        return None
    return converge(job, mesh, rescaled(source.trajectory), strategy)
