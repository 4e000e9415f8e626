"""A run of a policy that repeats for ever can stop once the states repeat too. The rest is a geometric series."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ocp.model.scenario import Scenario
from ocp.model.seasons import find_seasons
from ocp.runtime.arrays import Array
from ocp.simulation.controllers import ByControl, Controller, Gridded
from ocp.simulation.result import Simulation
from ocp.simulation.running import resolutions, run_checked, run_once
from ocp.solution.curve import ByName, Curve, Cycle

_TURNS = (3, 12, 48, 192)  # after the policy's cycle has begun: the lengths that are tried
_NOISE, _RETURNED = 100.0, 10.0  # a run's error, in its tolerances; and states that have come back, in those errors
_GONE = 1e-10  # of a stock's size


def run_repeating(
    scenario: Scenario, controller: Controller, variables: Array, times: Array, start: Array
) -> Simulation | None:
    """None unless the policy, the equations and in the end the states all repeat with one period."""
    laws = controller.laws if isinstance(controller, ByControl) else []
    tables = [law.surface if isinstance(law, Gridded) else law for law in laws if not isinstance(law, float)]
    cycles, blur = {getattr(table, "cycle", None) for table in tables}, resolutions(controller)[0][1].tolerance
    if len(cycles) != 1 or (cycle := cycles.pop()) is None:
        return None
    if (seasons := find_seasons(scenario)) is None or not seasons.repeat_after(cycle.period):
        return None
    begun = max(math.ceil((max(seasons.onset, times[-2]) - cycle.start) / cycle.period), 0)
    for turns in _TURNS:
        marks = cycle.start + cycle.period * (begun + turns - np.array([2, 1, 0]))
        if marks[-1] > times[-1] / 2 + times[0] / 2:
            break
        shorter = np.append(times[:-1], marks[-1])
        run, engine = run_once(scenario, controller, variables, shorter, start)
        if all(_has_returned(x, marks, size, blur) for x, size in zip(run.states.values(), engine.field.sizes)):
            b, (both, last) = math.exp(-scenario.discount * cycle.period), map(engine.earned_since, marks[:2])
            run, turn = (
                run_checked(scenario, controller, variables, shorter, start, last * b / (1 - b)),
                Cycle(float(marks[1]), cycle.period),
            )
            return replace(
                run,
                # As if the earnings went on changing for ever as they did in the last turn.
                objective_error=run.objective_error + abs(last - b * (both - last)) * b / (1 - b) ** 2,
                states=_with_cycle("state", run.states, turn),
                controls=_with_cycle("control", run.controls, turn),
                outputs=_with_cycle("output", run.outputs, turn) if seasons.outputs.all() else run.outputs,
                cycle=turn,
            )
    return None


def _has_returned(state: Curve, marks: Array, size: float, tolerance: float) -> bool:
    """A stock that is tiny but grows has not, nor has one that is leaving an unstable cycle."""
    x, own = state(marks), np.abs(state(np.linspace(marks[1], marks[2], 33))).max()
    earlier, later = np.abs(np.diff(x))
    dying = own <= _GONE * size and abs(x[2]) <= abs(x[1])
    noise = _NOISE * tolerance * own
    return bool(dying or later <= min(_RETURNED * noise, max(earlier, noise)))


def _with_cycle(what: str, curves: Mapping[str, Curve], cycle: Cycle) -> ByName[Curve]:
    return ByName(what, {name: replace(curve, cycle=cycle) for name, curve in curves.items()})
