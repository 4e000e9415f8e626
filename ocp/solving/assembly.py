"""From a solver's finding to the `Solution` that a user sees."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ocp.evidence.arcs import find_arcs
from ocp.evidence.finding import Finding
from ocp.evidence.fitting import output_curves
from ocp.evidence.samples import Samples
from ocp.files.json_format import library_versions
from ocp.model.compiled import Flow, Jump, chosen_controls
from ocp.model.periods import boundaries
from ocp.model.scenario import Scenario
from ocp.model.typical import LONGEST
from ocp.runtime.arrays import Array, call
from ocp.solution import polynomials
from ocp.solution.curve import ByName, Curve, Cycle
from ocp.solution.result import Impulse, PhaseSpan, Solution
from ocp.solution.trajectory import Trajectory
from ocp.solving.turns import unrolled

# How far outputs are followed: in lengths of the path, without discounting; in periods; and in how many pieces.
_UNDISCOUNTED, _MOST_PERIODS, _PIECES = 20, 50_000, 200


def assemble(finding: Finding, method: str, tol: float) -> Solution:
    samples, report = finding.samples, finding.report
    scenario, trajectory = samples.scenario, samples.trajectory
    model, limits = scenario.model, scenario.limits

    def curves(what: str, names: Iterable[str], coefficients: Array, lower: Array, upper: Array) -> ByName[Curve]:
        found = (
            Curve(trajectory.breaks, coefficients[:, :, i], float(lower[i]), float(upper[i]))
            for i in range(coefficients.shape[2])
        )
        return ByName(what, zip(names, found))

    unbounded = np.full(len(model.states), np.inf)
    arcs, constraint_arcs = finding.arcs or (
        find_arcs(samples, finding.residuals, finding.exact, tol) if report else ({}, {})
    )
    sensitivities = [] if finding.sensitivities is None else (finding.sensitivities + 0.0).tolist()
    names, scales = chosen_controls(model), trajectory.scales
    whole, count = replace(trajectory, controls=_without_idle_ends(trajectory)), len(names)
    trajectory = replace(
        whole, controls=whole.controls[:, :, :count], scales=replace(scales, controls=scales.controls[:count])
    )
    for array in (trajectory.breaks, trajectory.states, trajectory.controls, trajectory.costates):
        array.flags.writeable = False
    return Solution(
        title=model.title,
        method=method,
        sense="maximize" if model.sense > 0 else "minimize",
        converged=report is not None,
        objective=finding.objective + 0.0,
        objective_error=report.error if report and report.optimal else math.inf,
        tol=tol,
        states=curves("state", model.states, trajectory.states, limits.state_lower, limits.state_upper),
        controls=curves("control", names, trajectory.controls, limits.control_lower, limits.control_upper),
        costates=curves("state", model.states, trajectory.costates, -unbounded, unbounded),
        outputs=ByName("output", output_curves(scenario, whole, max(tol / 10, 1e-12) if report else 1.0)),
        variables=ByName("variable", zip(model.variables[: model.declared_variables], trajectory.variables.tolist())),
        parameters=ByName("parameter", scenario.parameters),
        sensitivities=ByName("parameter", zip(model.parameters, sensitivities)),
        units=ByName("name", model.units),
        arcs=ByName("control", arcs),
        constraint_arcs=ByName("active constraint", constraint_arcs),
        phases=_phases(samples),
        impulses=impulses_of(samples),
        evidence=report.evidence if report else None,
        history=finding.history,
        optimality=finding.optimality,
        other_optima=finding.other_optima,
        libraries=library_versions(),
        _trajectory=trajectory,
        _restart={} if model.delays else finding.restart,
        _restated=finding.restated,
    )


def repeating(solution: Solution, scenario: Scenario, cycle: Cycle) -> Solution:
    """A solution that ends with a cycle's first turn, made to go on for ever."""
    groups = {
        group: {name: replace(curve, cycle=cycle) for name, curve in getattr(solution, group).items()}
        for group in ("states", "controls", "costates", "outputs")
    }
    phases = solution.phases
    return replace(
        solution,
        states=ByName("state", groups["states"]),
        controls=ByName("control", groups["controls"]),
        costates=ByName("state", groups["costates"]),
        outputs=ByName("output", groups["outputs"]),
        phases=(*phases[:-1], replace(phases[-1], end=math.inf)) if scenario.model.steps[-1].name else phases,
        cycle=cycle,
    )


def with_dated_outputs(solution: Solution, scenario: Scenario, repeats: Array | None = None) -> Solution:
    """On an infinite horizon, outputs that depend on time go on changing after the path has settled. `repeats` says
    which follow a seasonal cycle."""
    model, path = scenario.model, solution._trajectory
    if solution.end < math.inf or not model.outputs:
        return solution
    dated = np.isin(np.arange(len(model.outputs)), model.steps[-1].flow.observe.jac_sparsity(1, 0).row())
    if not (dated := dated if repeats is None else ~repeats).any():
        return solution
    settled = path.breaks[np.isfinite(path.breaks)][-1]
    reach = LONGEST / scenario.discount if scenario.discount else _UNDISCOUNTED * (settled - solution.start)
    until = max(solution.start + (min(reach, _MOST_PERIODS) if model.discrete else reach), settled + 1)
    if not (cycle := solution.cycle):
        cycle = Cycle(settled, 1.0 if model.discrete else (until - settled) / _PIECES)
        path = replace(path, breaks=np.append(path.breaks[:-1], cycle.end))
    far = unrolled(path, cycle, until)
    far = replace(
        far, controls=np.pad(far.controls, ((0, 0), (0, 0), (0, len(model.controls) - len(solution.controls))))
    )
    if model.discrete:
        far = replace(far, step=np.searchsorted(boundaries(scenario)[:-1], far.breaks[:-1], "right") - 1)
    curves = output_curves(scenario, far, max(solution.tol / 10, 1e-12))
    later = {name: curve for (name, curve), own in zip(curves.items(), dated) if own}
    return replace(solution, outputs=ByName("output", {**solution.outputs, **later}))


def _without_idle_ends(trajectory: Trajectory) -> Array:
    """The controls, with those of the instants at either end of the horizon taken from the time next to them."""
    controls, lasting = trajectory.controls.copy(), np.flatnonzero(trajectory.widths > 0)
    if len(lasting):
        first, last = lasting[0], lasting[-1]
        controls[:first] = controls[last + 1 :] = 0
        controls[:first, 0], controls[last + 1 :, 0] = (
            polynomials.at_starts(controls[[first]]),
            polynomials.at_ends(controls[[last]]),
        )
    return controls


def _phases(samples: Samples) -> tuple[PhaseSpan, ...]:
    trajectory, spans = samples.trajectory, list[PhaseSpan]()
    edges = np.searchsorted(trajectory.step, np.arange(len(samples.scenario.model.steps) + 1))
    for step, first, stop in zip(samples.scenario.model.steps, edges, edges[1:]):
        if isinstance(step.law, Flow) and step.name:
            fixed = np.array(step.law.fixed, dtype=bool)
            closed = bool(fixed.any() and not trajectory.controls[first:stop, :, fixed].any())
            span = PhaseSpan(step.name, float(trajectory.breaks[first]), float(trajectory.breaks[stop]), closed)
            if step.resumed:
                span = replace(span, start=spans.pop().start)
            spans.append(span)
    return tuple(spans)


def impulses_of(samples: Samples) -> tuple[Impulse, ...]:
    scenario, trajectory, impulses = samples.scenario, samples.trajectory, []
    for k, index in enumerate(trajectory.step.tolist()):
        step = scenario.model.steps[index]
        if isinstance(step.law, Jump):
            time = float(trajectory.breaks[k])
            payoff = call(
                step.law.function, time, samples.states[k, 0], trajectory.variables[step.variables], scenario.p
            )[1]
            sides = (values[k, side].tolist() for values in (samples.states, samples.costates) for side in (0, -1))
            impulses.append(
                Impulse(time, float(payoff[0]), *(dict(zip(scenario.model.states, side)) for side in sides))
            )
    return tuple(impulses)
