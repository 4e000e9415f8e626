"""What all the solves of one optimisation share: the scenario, the settings, the history and the work done."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ocp.collocation.mesh import Mesh
from ocp.collocation.nlp.ipopt import WITHOUT_PIVOTING, Effort, Solver
from ocp.collocation.nlp.iterate import Iterate, run
from ocp.collocation.nlp.scaling import DISCOUNT_SCALING_FROM, DISCOUNT_SCALING_UNTIL
from ocp.collocation.nlp.transcription import Transcription, transcribe
from ocp.collocation.springs import solve_with_delays
from ocp.model.scenario import Scenario
from ocp.runtime import calls
from ocp.runtime.settings import MAX_UNKNOWNS, Settings
from ocp.solution.result import Iteration
from ocp.solution.trajectory import Trajectory

SURVEY_INTERVALS = 60  # enough to show arcs of a few percent of the horizon
ITERATIONS = 300
_MANY_STATES = 16  # from here on, pivoting costs MUMPS more than the refinement steps that replace it
_SMALL_BARRIER = 1e-6  # a start with less is meant to stay where it is, in the discounted distance too
# Work is unknowns × iterations, which is the same on every machine. A solve's set-up counts as so many more of each.
_SETUP_UNKNOWNS, _SETUP_ITERATIONS = 200, 10
_SEARCH_WORK = 3e7  # for a search that the user did not size; about a minute


@dataclass(eq=False)
class Job:
    """A copy for another scenario, by `dataclasses.replace`, shares its lists."""

    scenario: Scenario
    settings: Settings
    may_restate: bool = False  # the caller can start again with logarithms
    history: list[Iteration] = field(default_factory=list)
    work: list[int] = field(default_factory=list)  # of each solve
    seen: list[Iterate] | None = None  # collects every iterate, for a caller that asks
    failures: list[str] = field(default_factory=list)  # IPOPT's statuses

    @property
    def exhausted(self) -> bool:
        return sum(self.work) > self.settings.work or calls.current().expired

    @property
    def has_many_states(self) -> bool:
        return len(self.scenario.model.states) >= _MANY_STATES

    @property
    def pins_junctions(self) -> bool:
        """Whether gradual junctions stay pinned, for Newton's steps to place. A free one would join many states in one
        front, or need several solves under delays."""
        return self.has_many_states or self.scenario.model.delays is not None

    @property
    def has_wandered(self) -> bool:
        """Whether a solve has used all the iterations that any gets."""
        return any(step.iterations >= ITERATIONS for step in self.history)

    def may_search(self) -> bool:
        """Whether one more start may be tried."""
        most = self.settings.work if self.settings.starts else min(self.settings.work, _SEARCH_WORK)
        return sum(self.work) < most and calls.current().may_search()

    def fits(self, mesh: Mesh) -> bool:
        model = self.scenario.model
        return int(mesh.degree.sum()) * (len(model.states) + len(model.controls)) <= MAX_UNKNOWNS

    def effort(
        self, mesh: Mesh, barrier: float | None, tolerance: float = 1e-7, iterations: int = ITERATIONS
    ) -> Effort:
        """The barrier must end small even beside the last interval's discounted weight."""
        elapsed = min(abs(self.scenario.discount) * mesh.span, DISCOUNT_SCALING_UNTIL)
        if barrier is not None and barrier < _SMALL_BARRIER:
            barrier *= np.exp(min(DISCOUNT_SCALING_FROM - elapsed, 0.0))
        complementarity = 0.1 * tolerance * np.exp(-elapsed) * min(1.0, SURVEY_INTERVALS / len(mesh))
        return Effort(barrier, tolerance, complementarity, iterations)

    def solve(self, mesh: Mesh, guess: Trajectory, effort: Effort) -> Iterate:
        def once(mesh: Mesh, guess: Trajectory, effort: Effort, stretch: bool = False) -> Iterate:
            return self.solve_transcribed(transcribe(self.scenario, mesh, guess, stretch), guess, effort)

        delayed = self.scenario.model.delays is not None
        iterate = solve_with_delays(self.scenario, mesh, guess, effort, once) if delayed else once(mesh, guess, effort)
        if iterate.outcome.succeeded:
            self.history[-1] = replace(self.history[-1], residual=iterate.error)
        return iterate

    def solve_transcribed(self, transcription: Transcription, guess: Trajectory, effort: Effort) -> Iterate:
        """One run of IPOPT. Unlike `solve`, it leaves the error out of the history."""
        model, intervals = self.scenario.model, len(transcription.unknowns.mesh)
        calls.current().show(f"Solve {len(self.history) + 1}, on {intervals} intervals")
        tuning = WITHOUT_PIVOTING if self.has_many_states and not self.failures else {}
        solver = Solver(transcription.program, effort, tuning, self.settings.ipopt, model.cache.setdefault(Solver, {}))
        iterate = run(self.scenario, transcription, solver, guess)
        outcome = iterate.outcome
        if self.seen is not None:
            self.seen.append(iterate)
        self.failures += [outcome.status] * (not outcome.succeeded)
        self.history.append(Iteration(iterate.objective, math.inf, intervals, outcome.iterations))
        self.work.append((len(outcome.w) + _SETUP_UNKNOWNS) * (outcome.iterations + _SETUP_ITERATIONS))
        return iterate
