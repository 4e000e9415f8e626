"""Rough solves from many starts, which only have to show whether a start leads somewhere new."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.collocation import survey as surveying
from ocp.collocation.job import Job
from ocp.collocation.nlp.ipopt import Effort
from ocp.collocation.nlp.iterate import Iterate
from ocp.collocation.nlp.transcription import Transcription, transcribe
from ocp.collocation.starts.optima import ALIKE, distance
from ocp.model.positivity import with_natural_bounds
from ocp.solution.trajectory import Trajectory

_INTERVALS, _FEWER = 24, 12  # the latter with many states
# IPOPT's usual barrier would push every stock away from zero, and so every start into the basin that conserves it.
_EFFORT = Effort(barrier=1e-3, tolerance=1e-4, complementarity=1e-5, iterations=70)
_INSIDE = 0.02  # of its scale: how far from its bounds each unknown starts, since IPOPT crawls along them
_FOLLOWS = 0.1  # a state residual up to which an unfinished solve says something of the dynamics
_BETTER = 2e-3  # relative: a gain that is more than those tolerances leave open


class Prober:
    """All starts share one program, in the scales of a known optimum; unless their times differ."""

    def __init__(self, job: Job, known: Trajectory, like: Trajectory) -> None:
        """`like` is a start, which sets where an infinite horizon's tail begins."""
        scales, ends = known.scales, known.breaks[0] + np.array([0, known.span])
        self.job = replace(
            job, scenario=with_natural_bounds(job.scenario, ends, scales.states, scales.controls, known.variables)
        )
        self.intervals = _FEWER if job.has_many_states else _INTERVALS
        self.shared: Transcription | None = None
        if not job.scenario.model.free_times.any():
            self.shared = transcribe(self.job.scenario, surveying.first_mesh(job, like, self.intervals), known)
        self.met: list[Iterate] = []
        self.probe(known)

    def probe(self, start: Trajectory) -> Iterate | None:
        """Where a start leads, if that is new."""
        job = self.job
        if self.shared is None:
            transcription = transcribe(job.scenario, surveying.first_mesh(job, start, self.intervals), start)
        else:
            transcription = replace(self.shared, start=self.shared.unknowns.start(job.scenario, start))
        lower, upper = transcription.bounds
        margin = np.minimum(_INSIDE * transcription.unknowns.scale(transcription.scales), (upper - lower) / 4)
        inside = np.clip(transcription.start, lower + margin, upper - margin)
        found = job.solve_transcribed(replace(transcription, start=inside), start, _EFFORT)
        sense, size = job.scenario.model.sense, abs(found.objective)
        if not found.outcome.succeeded:
            # One that only ran out of iterations may be on its way to something better.
            ahead = all(sense * (found.objective - other.objective) > _BETTER * size for other in self.met)
            slow = found.outcome.status == "Maximum_Iterations_Exceeded"
            return found if slow and ahead and found.residuals.state.max() < _FOLLOWS else None
        if any(distance(found.trajectory, other.trajectory) < ALIKE for other in self.met) and any(
            sense * (found.objective - other.objective) <= _BETTER * size for other in self.met
        ):
            return None
        self.met.append(found)
        return found
