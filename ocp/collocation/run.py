"""What all the solves of one call share: the settings, the clock and the history."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ocp.collocation.ipopt import WITHOUT_PIVOTING, Effort, Solver
from ocp.collocation.iterate import Iterate, run
from ocp.collocation.mesh import Mesh
from ocp.collocation.transcription import transcribe
from ocp.model.scenario import Scenario
from ocp.settings import MAX_UNKNOWNS, Settings
from ocp.solution.result import Iteration
from ocp.solution.trajectory import Trajectory

_MANY_STATES = 16


@dataclass(eq=False)
class Run:
    scenario: Scenario
    settings: Settings
    report: Callable[[str], None]
    history: list[Iteration] = field(default_factory=list)
    began: float = field(default_factory=time.monotonic)

    @property
    def seconds_left(self) -> float:
        return self.settings.time_limit - (time.monotonic() - self.began)

    def fits(self, mesh: Mesh) -> bool:
        model = self.scenario.model
        return int(mesh.degree.sum()) * (len(model.states) + len(model.controls)) <= MAX_UNKNOWNS

    def solve(self, mesh: Mesh, guess: Trajectory, effort: Effort) -> Iterate:
        self.report(f"Solve {len(self.history) + 1}, on {len(mesh)} intervals")
        transcription = transcribe(self.scenario, mesh, guess)
        kept = self.scenario.model.cache.setdefault(Solver, {})
        untroubled = all(step.residual < float("inf") for step in self.history)
        daring = WITHOUT_PIVOTING if len(self.scenario.model.states) >= _MANY_STATES and untroubled else {}
        solver = Solver(transcription.program, effort, {**daring, **self.settings.ipopt}, self.seconds_left, kept)
        iterate = run(self.scenario, transcription, solver, guess)
        error = iterate.error if iterate.outcome.succeeded else float("inf")
        self.history.append(Iteration(iterate.objective, error, len(mesh), iterate.outcome.iterations))
        return iterate
