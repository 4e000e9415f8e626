"""An iterate with its evidence, and the one measure by which iterates are compared."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.collocation.job import Job
from ocp.collocation.nlp.iterate import Iterate
from ocp.evidence.report import Report, examine, lasting, residual_weights
from ocp.runtime.arrays import Array

_STATE_WEIGHT = 1e-2  # the states may be about a hundred times less accurate than the objective: tol^¾ against tol


def _flaw(objective: float, constraints: float, states: float) -> float:
    """The worst of three relative errors, on the objective's scale."""
    return max(objective, constraints, _STATE_WEIGHT * states)


def estimated_flaw(iterate: Iterate) -> float:
    """The flaw as the residuals estimate it, before any integration."""
    return _flaw(iterate.error, float(iterate.residuals.violation.max()), float(iterate.residuals.state.max()))


def against_checks(iterate: Iterate, tol: float) -> Array:
    """For each interval, its worst residual over the limit that the checks set."""
    residuals, weights = iterate.residuals, residual_weights(iterate.samples)
    feasible = np.maximum(residuals.state * weights, residuals.violation) / max(tol, 1e-11) ** 0.75
    optimal = np.maximum(residuals.costate * weights, lasting(iterate.samples, residuals.control * weights)) / tol**0.5
    return np.where(iterate.mesh.divisible, np.maximum(feasible, optimal), 0.0)


def promising(iterate: Iterate, tol: float) -> bool:
    """Whether the residuals say that the checks will pass, if only just."""
    return iterate.error < tol and against_checks(iterate, tol).max() <= 1


@dataclass(frozen=True, eq=False)
class Checked:
    iterate: Iterate
    report: Report
    tol: float

    @property
    def accurate(self) -> bool:
        return self.report.meets(self.tol)

    @property
    def flaw(self) -> float:
        checks = self.report.evidence.checks
        return _flaw(self.report.error / self.report.magnitude, checks["constraints"].value, checks["states"].value)

    def is_worse_than(self, other: Checked) -> bool:
        """Whether its objective is worse by more than their errors explain."""
        loss = self.iterate.scenario.model.sense * (other.iterate.objective - self.iterate.objective)
        return loss > self.report.error + other.report.error


def check(job: Job, iterate: Iterate) -> Checked:
    tol = job.settings.tol
    return Checked(iterate, examine(iterate.samples, iterate.residuals, iterate.objective, tol), tol)
