"""`verify`: the evidence for a solution, worked out afresh."""

from __future__ import annotations

from dataclasses import replace

from ocp.errors import ModelError
from ocp.evidence.report import examine
from ocp.evidence.residuals import measure
from ocp.evidence.samples import fits, sample
from ocp.model.problem import Problem
from ocp.runtime import arguments
from ocp.runtime.calls import public
from ocp.solution.result import Evidence, Solution
from ocp.solving.solve import solvable


@public
def verify(problem: Problem, solution: Solution, *, scale: float = 1.0, time_limit: float | None = None) -> Evidence:
    """Check a solution, such as one loaded from a file, against a problem with the solution's parameter values.

    `scale` multiplies the controls first, which shows how the checks answer a control that is wrong.
    """
    shared = {name: value for name, value in solution.parameters.items() if name in problem._statement.parameters}
    scenario, trajectory = solvable(problem, shared), solution._trajectory
    if not fits(scenario, solution):
        raise ModelError("The solution belongs to a problem with other states, controls, phases or constraints.")
    samples = sample(scenario, replace(trajectory, controls=trajectory.controls * arguments.number(scale, "scale")))
    return examine(samples, measure(samples), solution.objective, solution.tol).evidence
