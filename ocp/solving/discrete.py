"""A problem in discrete time, from its scenario to the solution that a user sees; and back, for `verify`."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ocp.errors import ModelError
from ocp.evidence.finding import Failure, Finding
from ocp.evidence.periods import shadow_prices
from ocp.evidence.samples import Samples, sample
from ocp.model.compiled import Observed, chosen_controls, path_width
from ocp.model.periods import boundaries, counted_parameters, without_delays
from ocp.model.scenario import Scenario, refuse_kinds, truncated
from ocp.runtime.arrays import Array, call_rows
from ocp.runtime.calls import finishing
from ocp.runtime.settings import Settings
from ocp.solution import polynomials
from ocp.solution.curve import ByName, Curve
from ocp.solution.guess import Guess
from ocp.solution.result import Evidence, Form, Restated, Solution
from ocp.solution.trajectory import Trajectory, with_scaled_controls
from ocp.solving.assembly import assemble
from ocp.solving.periods import Solver, Turn, beyond, closed, cycle_of, examined, in_windows
from ocp.solving.restatement import Restatement, restate
from ocp.solving.turnpike import first_half
from ocp.solving.turns import with_states


def find_in_periods(
    method: str, scenario: Scenario, settings: Settings, guess: Guess | None
) -> tuple[Finding, Solution]:
    if method == "classic":
        refuse_kinds(scenario, "The classic sweep", "Use method='sweep'.")
    for name in ("mesh", "degree", "step"):
        if getattr(settings, name) is not None:
            raise ModelError(f"The option {name!r} is for continuous time. In discrete time the periods are the steps.")
    restatement = restate(without_delays(scenario), Form())
    try:
        found, turn = in_windows(restatement.scenario, settings, guess and restatement.guess(guess), _solver(method))
    except Failure as failure:
        if restatement.scenario is not scenario:
            failure.last = None
        raise
    with finishing():
        inner = found.samples.trajectory
        found = _typed(restatement, found, settings.tol)
        if turn is not None:
            found = _for_ever(found, turn, settings)
        assert found.sensitivities is not None
        slopes = np.where(counted_parameters(scenario), math.nan, found.sensitivities[: len(scenario.p)])
        found = replace(found, sensitivities=slopes, restated=Restated(Form(), inner))
        return found, _by_period(assemble(found, method, settings.tol), scenario, found.samples, turn)


def _solver(method: str) -> Solver:
    if method == "sweep":
        from ocp.sweep.periods import sweep_periods

        return sweep_periods
    from ocp.collocation.periods import solve_periods

    return solve_periods


def _typed(restatement: Restatement, found: Finding, tol: float) -> Finding:
    if restatement.scenario is restatement.typed:
        return found
    typed = closed(restatement.typed, found.samples.trajectory)
    return replace(restatement, typed=typed, scenario=found.samples.scenario).finding(found, tol)


def _for_ever(found: Finding, turn: Turn, settings: Settings) -> Finding:
    assert found.report is not None
    (rest, doubt), report = beyond(found.samples, turn), found.report
    evidence = replace(report.evidence, simulated_objective=report.evidence.simulated_objective + rest)
    magnitude = max(abs(found.objective + rest), 1e-3 * found.residuals.gross, 1e-3 * report.magnitude)
    report = replace(report, evidence=evidence, error=report.error + doubt, magnitude=magnitude)
    caveat = (
        f"The path has not settled by t = {found.samples.t[-1, 0]:.6g} (it still moves by {turn.drift:.1e}, "
        "relatively). The objective's error allows for that, but from then on the solution only repeats itself."
    )
    caveat *= turn.drift > 10 * settings.accuracy
    return replace(found, objective=found.objective + rest, report=report, caveat=caveat)


def outputs_of(samples: Samples) -> Array:
    """[interval, output]"""
    outputs = np.zeros((len(samples.t), len(samples.scenario.model.outputs)))
    for flow, group in samples.flow_groups():
        points = samples.points(group)
        outputs[group.intervals] = Observed(*call_rows(flow.observe, len(points.t), *points)).outputs[:: len(samples.s)]
    return outputs


def _by_period(solution: Solution, scenario: Scenario, samples: Samples, turn: Turn | None) -> Solution:
    """With curves that hold each period's value. The last instant of a finite horizon holds the final states."""
    path, nx, count = samples.trajectory, len(scenario.model.states), len(samples.t) - bool(turn)
    breaks, cycle = path.breaks[: count + 1].copy(), cycle_of(path, turn)
    if turn and not cycle:
        breaks[-1] = math.inf
    prices = shadow_prices(samples)
    u = np.vstack([samples.controls[:-1, 0], samples.controls[-2, 0]])
    values = {"states": samples.states[:, 0, :nx], "controls": u, "costates": prices[:, :nx]}
    curves = {name: polynomials.held(part[:count]) for name, part in values.items()}
    own = replace(
        path,
        breaks=breaks,
        step=path.step[:count],
        path_multipliers=path.path_multipliers[:count, :2],
        scales=replace(path.scales, states=path.scales.states[:nx]),
        **curves,
    )

    def named(group: str, what: str) -> ByName[Curve]:
        old = list(getattr(solution, group).items())[: curves[group].shape[2]]
        changes = ({"breaks": breaks, "coefficients": curves[group][:, :, i], "cycle": cycle} for i in range(len(old)))
        return ByName(what, {name: replace(curve, **change) for (name, curve), change in zip(old, changes)})

    def lasting(spans: list) -> list:  # type: ignore[type-arg]
        return [replace(s, end=math.inf) if breaks[-1] == math.inf and s.end == path.breaks[-1] else s for s in spans]

    periods, outputs = len(samples.t) - 1, polynomials.held(outputs_of(samples))
    return replace(
        solution,
        states=named("states", "state"),
        controls=named("controls", "control"),
        costates=named("costates", "state"),
        outputs=ByName(
            "output",
            {
                name: Curve(breaks[: periods + 1], outputs[:periods, :, i], cycle=cycle)
                for i, name in enumerate(solution.outputs)
            },
        ),
        arcs=ByName("control", {name: lasting(arcs) for name, arcs in solution.arcs.items()}),
        constraint_arcs=ByName("active constraint", {name: lasting(a) for name, a in solution.constraint_arcs.items()}),
        phases=tuple(lasting(list(solution.phases))),
        units=ByName("name", scenario.model.units),
        _trajectory=own,
        cycle=cycle,
        discrete=True,
    )


def verify_periods(scenario: Scenario, solution: Solution, scale: float) -> Evidence | None:
    """None if the solution belongs to another problem."""
    if halved := bool(scenario.endless and not scenario.discount and solution._restated):
        assert solution._restated is not None
        scenario = truncated(scenario, float(solution._restated.trajectory.breaks[-1]))
    model, restatement = scenario.model, restate(without_delays(scenario), Form())
    if not (solution.discrete and solution._restated) or not _fits(restatement.scenario, solution._restated.trajectory):
        return None
    path = solution._restated.trajectory
    if (tuple(solution.states), tuple(solution.controls)) != (model.states, chosen_controls(model)):
        return None
    found = examined(restatement.scenario, with_scaled_controls(path, len(solution.controls), scale), solution.tol)
    found = _typed(restatement, found, solution.tol)
    assert found.report is not None
    rest = first_half(found.samples, solution.tol).earned - found.objective if halved else 0.0
    if scenario.endless:
        rest = beyond(found.samples, Turn(int(solution.cycle.period) if solution.cycle else 1, 0.0))[0]
    evidence, t = found.report.evidence, path.breaks[:-2]
    simulated, claimed = evidence.simulated_objective + rest, evidence.checks["objective"]
    missed = max(claimed.value, abs(simulated - solution.objective) / max(abs(simulated), found.report.magnitude))
    claimed = replace(claimed, value=missed, detail=f"running the policy gives {simulated:.12g}")
    carried = sample(found.samples.scenario, restatement.carried_back(path)) if restatement.coordinates else None
    own = np.array([curve(t) for curve in (*solution.states.values(), *solution.controls.values())]).T
    nx, nu, inner = len(model.states), len(solution.controls), (carried.trajectory if carried else path)
    solved = np.hstack([polynomials.at_starts(inner.states)[:-1, :nx], inner.controls[:-1, 0, :nu]])
    departure = np.abs(own - solved) / np.append(inner.scales.states[:nx], inner.scales.controls[:nu])
    departure = departure[t < solution._trajectory.breaks[-2]] if halved else departure
    evidence = Evidence({**evidence.checks, "objective": claimed}, simulated)
    return with_states(evidence, float(departure.max()), "they are not those that were solved")


def _fits(scenario: Scenario, path: Trajectory) -> bool:
    model, times = scenario.model, boundaries(scenario)
    if path.breaks[0] != times[0] or not (path.breaks[-1] == times[-1] or scenario.endless):
        return False
    own = closed(scenario, path).model
    return (
        (path.states.shape[2], path.controls.shape[2]) == (len(model.states), len(model.controls))
        and (len(path.variables), len(path.integrals)) == (len(model.variables), len(model.integrals))
        and (len(path.end_multipliers), path.step[-1] + 1) == (len(own.end_constraints), len(own.steps))
        and path.path_multipliers.shape[2] == path_width(own)
    )
