"""`verify`: the evidence for a solution, worked out afresh."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.errors import ModelError
from ocp.evidence.fitting import output_curves
from ocp.evidence.report import examine, with_replay
from ocp.evidence.residuals import measure
from ocp.evidence.samples import fits, sample
from ocp.evidence.walls import slides_on_a_step
from ocp.model.compiled import is_jump, path_width
from ocp.model.cyclic import with_cycle
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario, truncated
from ocp.model.seasons import find_seasons
from ocp.runtime import arguments
from ocp.runtime.arrays import Array
from ocp.runtime.calls import public
from ocp.solution import polynomials
from ocp.solution.curve import Cycle
from ocp.solution.earlier import with_slots
from ocp.solution.result import Evidence, Solution
from ocp.solution.trajectory import Trajectory, with_scaled_controls
from ocp.solving.discrete import verify_periods
from ocp.solving.elimination import as_eliminated, eliminated
from ocp.solving.restatement import restate
from ocp.solving.solve import solvable
from ocp.solving.turnpike import first_half, shifted_objective
from ocp.solving.turns import as_cycle, drift_of, with_jump, with_states

_OTHER = "The solution belongs to a problem with other states, controls, phases or constraints."


@public
def verify(problem: Problem, solution: Solution, *, scale: float = 1.0, time_limit: float | None = None) -> Evidence:
    """Check a solution, such as one loaded from a file, against a problem with the solution's parameter values.

    `scale` multiplies the controls first, which shows how the checks answer a control that is wrong.
    """
    shared = {name: value for name, value in solution.parameters.items() if name in problem._statement.parameters}
    scenario, own, scale = solvable(problem, shared), solution._trajectory, arguments.number(scale, "scale")
    if scenario.model.discrete:
        if (evidence := verify_periods(scenario, solution, scale)) is None:
            raise ModelError(_OTHER)
        return evidence
    if solution.discrete or not fits(scenario, solution):
        raise ModelError(_OTHER)
    if solution._restated and solution._restated.trajectory.controls.shape[2] < len(solution.controls):
        return _verify_eliminated(problem, shared, solution, scale)
    if (
        scenario.endless
        and solution._restated
        and not solution.cycle
        and solution._restated.trajectory.breaks[-1] < np.inf
    ):
        return _verify_half(scenario, solution, scale)
    if solution.cycle:
        scenario = _finite(scenario, solution.cycle)
        own = with_jump(scenario, solution.cycle, own)
    typed = sample(scenario, with_slots(scenario, replace(own, controls=own.controls * scale)))
    if solution._restated is None:
        return examine(typed, measure(typed), solution.objective, solution.tol).evidence

    restatement, found = restate(scenario, solution._restated.form), solution._restated.trajectory
    if not _has_shape(restatement.scenario, found):
        raise ModelError(_OTHER.replace("phases", "phases, kinks"))
    samples = sample(restatement.scenario, with_scaled_controls(found, len(solution.controls), scale))
    report = examine(samples, residuals := measure(samples), solution.objective, solution.tol)
    if not slides_on_a_step(samples, residuals.excess):
        report = with_replay(report, typed, solution.objective, solution.tol)
    t = typed.t[typed.trajectory.widths > 0, 1:-1].ravel()
    evidence = with_states(report.evidence, *_departure(typed.trajectory, restatement.carried_back(found), t))
    return as_cycle(evidence, samples, residuals, solution.cycle, drift_of(typed)[0]) if solution.cycle else evidence


def _verify_eliminated(problem: Problem, parameters: dict[str, float], solution: Solution, scale: float) -> Evidence:
    """The conditions are those of the problem without its tied controls, which must be what the equalities give."""
    if (other := eliminated(problem)) is None:
        raise ModelError(_OTHER)
    scenario = solvable(other, parameters)
    own = as_eliminated(solution, scenario)
    evidence, breaks = verify(other, own, scale=scale), own._trajectory.breaks
    t, roots = (breaks[:-1] + breaks[1:]) / 2, output_curves(scenario, own._trajectory, solution.tol)
    pairs = [(curve(t), roots[name](t)) for name, curve in solution.controls.items() if name not in own.controls]
    miss = max(np.abs(ours - root).max() / (np.abs(root).max() or 1.0) for ours, root in pairs)
    return with_states(evidence, float(miss), "the controls do not meet the equalities")


def _verify_half(scenario: Scenario, solution: Solution, scale: float) -> Evidence:
    """An endless solution that is the first half of a finite one."""
    assert solution._restated is not None
    found, cut = solution._restated.trajectory, solution._trajectory.breaks[-2]
    restatement = restate(truncated(scenario, float(found.breaks[-1])), solution._restated.form)
    if not _has_shape(restatement.scenario, found):
        raise ModelError(_OTHER)
    samples = sample(restatement.scenario, with_scaled_controls(found, len(solution.controls), scale))
    half = first_half(samples, solution.tol)
    evidence = examine(samples, measure(samples), solution.objective + half.left_out, solution.tol).evidence
    evidence = shifted_objective(evidence, -half.left_out)
    t = samples.t[(samples.t[:, -1] <= cut) & (samples.widths > 0), 1:-1].ravel()
    return with_states(evidence, *_departure(solution._trajectory, restatement.carried_back(found), t))


def _finite(scenario: Scenario, cycle: Cycle) -> Scenario:
    seasons = find_seasons(scenario)
    if not seasons or not seasons.repeat_after(cycle.period) or seasons.onset > cycle.start:
        raise ModelError(
            f"The solution repeats every {cycle.period:g} from t = {cycle.start:g}, but the problem's equations do not."
        )
    return with_cycle(scenario, cycle.start, cycle.period, np.zeros(len(scenario.p)))


def _has_shape(scenario: Scenario, found: Trajectory) -> bool:
    model = scenario.model
    return (
        (found.controls.shape[2], len(found.variables)) == (len(model.controls), len(model.variables))
        and (len(found.end_multipliers), len(found.integrals)) == (len(model.end_constraints), len(model.integrals))
        and (found.path_multipliers.shape[2], found.step[-1] + 1) == (path_width(model), len(model.steps))
        and not found.widths[is_jump(model)[found.step]].any()
        and np.isinf(found.breaks[-1]) == scenario.endless
    )


def _departure(typed: Trajectory, carried: Trajectory, t: Array) -> tuple[float, str]:
    """How far the states that the user sees are from those on which the conditions were checked."""
    ours, theirs = (polynomials.at_points(one.states, *polynomials.locate(one.breaks, t)) for one in (typed, carried))
    return float(
        (np.abs(ours - theirs) / carried.scales.states).max(initial=0.0)
    ), "they are not those that were solved"
