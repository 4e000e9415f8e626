"""A simulation in discrete time. It has no error but rounding, and what an infinite horizon leaves out."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ocp.errors import SolveError
from ocp.model.algebraic import rootless
from ocp.model.compiled import Equations, Step, defined_variables
from ocp.model.corners import is_autonomous
from ocp.model.periods import window, without_delays
from ocp.model.scenario import Scenario
from ocp.model.typical import LONGEST
from ocp.runtime.arrays import Array
from ocp.runtime.calls import OutOfTime, current
from ocp.simulation import pieces
from ocp.simulation.controllers import ByControl, Controller
from ocp.simulation.field import Field, Values
from ocp.simulation.periods import Run, run_periods
from ocp.simulation.pieces import NODES, Finished, Pieces
from ocp.simulation.reporting import report
from ocp.simulation.result import Simulation
from ocp.solution.curve import ByName, Curve

_MOST_PERIODS = 200_000  # of an infinite horizon
_RETURNED, _LARGE = 1e-8, 1e-6  # relative: states that have come back, and an error that calls for a warning
_ROUNDING = 1e-14


def simulate_periods(
    scenario: Scenario, controller: Controller, variables: Array, times: Array, start: Array
) -> Simulation:
    first, end = round(times[0]), round(times[-1])
    if scenario.endless and scenario.discount and (turn := _last_turn(scenario, controller, times)) is not None:
        run, earned, x = _run(scenario, controller, variables, first, sum(turn), start)
        if (moved := np.abs(x[-1] - x[-1 - turn[1]]) / np.maximum(np.abs(x[-1]), 1e-300)).max() < _RETURNED:
            rest = earned[-turn[1] :].sum() / math.expm1(scenario.discount * turn[1])
            error = run.objective_error + abs(rest) * moved.max()
            return replace(run, objective=float(run.objective + rest), objective_error=float(error))
    if scenario.endless and scenario.discount:
        end = min(max(first + math.ceil(LONGEST / scenario.discount), round(times[-2]) + 1), first + _MOST_PERIODS)
    run, earned, _ = _run(scenario, controller, variables, first, end, start)
    try:
        nudged = _run(scenario, controller, variables, first, end, start * (1 + _ROUNDING))[0].objective
    except OutOfTime:
        raise
    except SolveError:
        nudged = math.inf
    run = replace(run, objective_error=run.objective_error + abs(nudged - run.objective))
    if not run.objective_error <= _LARGE * (np.abs(earned).sum() + abs(run.objective)):
        current().note(
            "The path is so sensitive that rounding errors decide it. Controls that are fixed in advance cannot hold "
            "an unstable stock; give the policy as a rule of the states."
            if not run.extinctions
            else f"{', '.join(map(repr, run.extinctions))} runs out, and rounding errors decide what is earned then."
        )
    if not scenario.endless:
        return run
    stretch = math.ceil(1 / scenario.discount if scenario.discount else (end - first) / 4)
    rest = float(np.abs(earned[-stretch:]).sum())
    if endless := rest > _LARGE * np.abs(earned).sum():
        current().note(
            f"At t = {end}, where the run of the infinite horizon ends, the policy still earns {rest:.2g} in present "
            f"value per {stretch} periods. Its value may not be finite."
        )
    return replace(run, objective_error=math.inf if endless and not scenario.discount else run.objective_error + rest)


def _last_turn(scenario: Scenario, controller: Controller, times: Array) -> tuple[int, int] | None:
    """The start and the length of a turn after which the policy and the equations only repeat."""
    laws = controller.laws if isinstance(controller, ByControl) else [None]
    if not (is_autonomous(scenario.model.steps[-1].flow) and all(isinstance(law, float | Curve) for law in laws)):
        return None
    curves = [law for law in laws if isinstance(law, Curve)]
    onset = max([times[-2], *(u.cycle.start if u.cycle else u.breaks[-2] for u in curves)])
    return math.ceil(onset), math.lcm(*(max(round(u.cycle.period), 1) for u in curves if u.cycle))


def _run(
    typed: Scenario, controller: Controller, variables: Array, first: int, end: int, start: Array
) -> tuple[Simulation, Array, Array]:
    """The simulation, each period's discounted earnings, and the states."""
    scenario, nx = window(without_delays(typed), first, end), len(start)
    limits, count, stocks = scenario.limits, len(scenario.model.controls), scenario.limits.state_lower == 0

    def choose(step: Step, t: float, x: Array) -> Array:
        return controller.regime(step, t, t + 1, x[:nx], None, None).controls(t, x[:nx])[0][1][:count]

    def allowed(after: Array, _: Equations) -> bool:
        # An algebraic state without a root is an error, not a stock that has run out.
        return bool((after[stocks] >= 0).all() or (scenario.model.algebraics and np.isnan(after).any()))

    run = run_periods(scenario, variables, np.append(start, limits.initial[nx:]), choose, allowed)
    if not (defined := np.isfinite(run.states).all(axis=1)).all():
        raise SolveError(
            f"The simulation broke down at t = {first + defined.argmin() - 1}: the states blow up, or the transitions "
            f"are undefined.{rootless(scenario.model.algebraics)}"
        )
    sizes = np.maximum(np.abs(run.states).max(axis=0), 1e-300)
    field, t = Field(scenario, variables, sizes), first + np.arange(len(run.steps), dtype=float)
    kept, values = zip(*(_phase(field, run, t, np.flatnonzero(run.steps == i)) for i in np.unique(run.steps)))
    changes, earned = np.hsplit(np.vstack([part.slopes for part in values])[:-1], [len(sizes)])
    if not np.isfinite(earned).all():
        k = int(np.isfinite(earned).all(axis=1).argmin())
        empty = [name for name, x, size in zip(typed.model.states, run.states[k], sizes) if abs(x) <= _ROUNDING * size]
        raise SolveError(
            f"The running term is not finite at t = {t[k]:g} under this policy."
            + f" By then {', '.join(map(repr, empty))} has run out. Does the term divide by it?" * bool(empty)
        )
    for k, i in np.argwhere(stocks & (run.states[:-1] + changes < -_LARGE * sizes))[:1].tolist():
        current().note(
            f"At t = {t[k]:g} more is taken from {scenario.model.states[i]!r} than there is, whatever that period's "
            "controls. The stock is set to zero, but the objective counts all that was taken."
        )
    gone = stocks & (run.states[1:] <= _ROUNDING * run.states[:-1]) & (run.states[:-1] > 0)
    extinctions = {
        name: float(t[1 + column.argmax()]) for name, column in zip(typed.model.states, gone.T) if column.any()
    }
    finished = Finished(field, list(kept), t[[0, -1]], [], extinctions)
    found = report(finished, run.states[0], np.append(run.states[-1], earned.sum(axis=0)))
    return (
        replace(
            found,
            states=ByName("state", list(found.states.items())[:nx]),
            objective_error=_ROUNDING * float(np.abs(earned[:, 0]).sum() + abs(found.objective)),
            discrete=True,
        ),
        earned[:, 0],
        run.states,
    )


def _phase(field: Field, run: Run, t: Array, k: Array) -> tuple[Pieces, Values]:
    """Some periods as pieces, and their values. The closing instant repeats the last period's controls and outputs."""
    step, last = field.scenario.model.steps[run.steps[k[0]]], np.minimum(k, len(run.controls) - 1)
    mixture, x = [(1.0, run.controls[last])], run.states[k]
    for row, variable in defined_variables(step):
        field.variables[variable] -= field.values(step, mixture, t[k], x).path[0, row]  # type: ignore[arg-type]
    values = field.values(step, mixture, t[k], x)  # type: ignore[arg-type]
    if last[0] < k[0]:
        earlier = field.values(step, mixture, t[last], run.states[last])  # type: ignore[arg-type]
        values = values._replace(controls=earlier.controls, outputs=earlier.outputs)
    breaks, rows = np.append(t[k], min(t[k[-1]] + 1, t[-1])), np.repeat(np.arange(len(k)), len(NODES))
    repeated = Values(*(part[rows] for part in values))
    return pieces.flowing(field.scenario, step, "", breaks, t[k][rows], x[rows], repeated), values
