"""Where the Hamiltonian has a higher peak than the one that a control sits on, move there and solve again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.collocation import survey as surveying
from ocp.collocation.job import Job
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.nlp.scaling import rescaled
from ocp.evidence.finding import Failure
from ocp.evidence.peaks import higher_peaks

_BARRIER = 1e-6  # IPOPT's first; a larger one would pull the controls off the peaks at their bounds
_WORTH = 1e-5  # of the objective: a smaller gain is within a survey's own error
_ROUNDS = 20
# Shares of the promised gain. Moves spoil each other, so if all together fail, the best few go alone.
_SHARES = (1.0, 0.4, 0.1)


def climb(job: Job, survey: Iterate) -> Iterate:
    """A survey on the same mesh that is at least as good."""
    for _ in range(_ROUNDS):
        gains, controls = higher_peaks(survey.samples, survey.residuals)
        if gains.sum() <= _WORTH * survey.magnitude or (better := _moved(job, survey, gains, controls)) is None:
            break
        survey = better
    return survey


def _moved(job: Job, survey: Iterate, gains: np.ndarray, controls: np.ndarray) -> Iterate | None:
    order = np.argsort(-gains)[: np.count_nonzero(gains)]
    for count in sorted({1 + np.searchsorted(np.cumsum(gains[order]), share * gains.sum()) for share in _SHARES})[::-1]:
        if job.exhausted:
            break
        k, moved = order[:count], survey.trajectory.controls.copy()
        moved[k] = 0
        moved[k, 0] = controls[k]
        try:
            attempt = surveying.settle(job, survey.mesh, rescaled(replace(survey.trajectory, controls=moved)), _BARRIER)
        except Failure:
            continue
        gain = job.scenario.model.sense * (attempt.objective - survey.objective)
        if attempt.outcome.succeeded and gain > 0.1 * _WORTH * survey.magnitude:
            return attempt
    return None
