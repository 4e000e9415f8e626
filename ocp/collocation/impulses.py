"""Telling an impulse from a tall but finite peak, by cutting the mesh ever finer around it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.collocation.diagnosis import diagnosed
from ocp.collocation.job import Job
from ocp.collocation.mesh import split
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.nlp.scaling import rescaled
from ocp.evidence.spikes import REACH, Spike, find_needles, find_spikes, followed, impulse_words

_ZOOMS, _PIECES = 4, 8  # these end at intervals of about 4e-6 of the horizon
_CONVINCING = 2  # zooms that settle it if IPOPT cannot make the next, as where the impulse itself is infinite
_INDIFFERENT = 1e-10  # a relative gain from a narrower spike that is within the solves' tolerance
_MOST_SPIKES = 4  # followed at once; each adds 35 intervals a zoom
_DEGREE = 5  # with a survey's two points, a spike would profit by the quadrature's error
# A cold start, and a tight tolerance: what is gained by a narrower spike may fall with the square of its width.
_TOLERANCE, _ITERATIONS = 1e-11, 150


def refuse_impulse(job: Job, survey: Iterate) -> Iterate:
    """Raise a diagnosis if a spike of the survey stays as narrow as any mesh lets it be. Returns the closest look."""
    job, spikes = replace(job, scenario=survey.scenario), find_spikes(survey.samples)[:_MOST_SPIKES]
    for zoom in range(_ZOOMS):
        if not spikes:
            return survey
        if (closer := _zoomed(job, survey, spikes)) is None:
            if zoom < _CONVINCING or job.exhausted:
                return survey
            break
        if zoom == 1 and abs(closer[0].objective - survey.objective) < _INDIFFERENT * survey.magnitude:
            return survey  # one of many optima, which only the barrier prefers; the first zoom also changed the degree
        survey, spikes = closer
    if spikes:
        raise diagnosed(impulse_words(survey.samples, spikes), "unbounded", survey)
    return survey


def refuse_needle(iterate: Iterate) -> None:
    """Raise a diagnosis if polishing has made an impulse of what was too slight to show in the survey."""
    if needles := find_needles(iterate.samples):
        raise diagnosed(impulse_words(iterate.samples, needles), "unbounded", iterate)


def _zoomed(job: Job, survey: Iterate, spikes: list[Spike]) -> tuple[Iterate, list[Spike]] | None:
    """The solve with finer intervals around the spikes, and those of them that are still spikes."""
    offsets = np.abs(np.arange(len(survey.mesh)) - np.array([[spike.interval] for spike in spikes]))
    cut = (offsets <= REACH).any(axis=0) & survey.mesh.divisible
    mesh = replace(survey.mesh, degree=np.where(cut, _DEGREE, survey.mesh.degree))
    mesh = split(mesh, np.where(cut, _PIECES, 1))[0]
    if job.exhausted or not job.fits(mesh):
        return None
    finer = job.solve(mesh, rescaled(survey.trajectory), job.effort(mesh, None, _TOLERANCE, _ITERATIONS))
    if not finer.outcome.succeeded:
        return None
    parent = survey.mesh.interval_at(finer.mesh.middles)  # by time, as delays add breaks of their own
    # Where fine intervals meet coarse ones, a singular control makes up for the coarse ones' error. So a spike is
    # looked for well inside them.
    moved = [
        followed(spike, survey.samples, finer.samples, (offset[parent] < REACH) & cut[parent])
        for spike, offset in zip(spikes, offsets)
    ]
    return finer, [spike for spike in moved if spike is not None]
