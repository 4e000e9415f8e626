"""An iterate with its evidence, and the one measure by which iterates are compared."""

from __future__ import annotations

from dataclasses import dataclass

from ocp.collocation.job import Job
from ocp.collocation.nlp.iterate import Iterate
from ocp.evidence.report import Report, examine

_STATE_WEIGHT = 1e-2  # the states may be about a hundred times less accurate than the objective: tol^¾ against tol


def _flaw(objective: float, constraints: float, states: float) -> float:
    """The worst of three relative errors, on the objective's scale."""
    return max(objective, constraints, _STATE_WEIGHT * states)


def estimated_flaw(iterate: Iterate) -> float:
    """From the residuals, before any integration."""
    return _flaw(iterate.error, float(iterate.residuals.violation.max()), float(iterate.residuals.state.max()))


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
        """By more than their errors explain."""
        loss = self.iterate.scenario.model.sense * (other.iterate.objective - self.iterate.objective)
        return loss > self.report.error + other.report.error


def check(job: Job, iterate: Iterate) -> Checked:
    tol = job.settings.tol
    return Checked(iterate, examine(iterate.samples, iterate.residuals, iterate.objective, tol), tol)
