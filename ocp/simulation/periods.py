"""Running a policy in discrete time, period by period."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ocp.model.compiled import Equations, Point, Step, path_width
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array
from ocp.simulation.field import callers
from ocp.solution import polynomials
from ocp.solution.trajectory import Scales, Trajectory

_HALVINGS = 60

Choice = Callable[[Step, float, Array], Array]  # the controls of a period, from its time and states
Test = Callable[[Array, Equations], bool]  # whether the next states and a period's equations will do


class Run(NamedTuple):
    steps: Array  # for each period, and then the closing instant
    states: Array  # at the start of each
    controls: Array  # of each period


def run_periods(
    scenario: Scenario, variables: Array, start: Array, choose: Choice, allowed: Test, caution: float = 1.0
) -> Run:
    """Through a `window`. Controls that are not `allowed` are cut back towards rest, to `caution` times as much as will
    do. The states are NaN from where the equations have no value."""
    model, limits, times = scenario.model, scenario.limits, scenario.times(variables)
    steps = np.repeat(np.arange(len(model.steps)), np.append(np.diff(times[:-1]), 1).astype(int))
    states = np.full((len(steps), len(start)), math.nan)
    controls, rest = (
        np.zeros((len(steps) - 1, len(model.controls))),
        np.clip(0.0, limits.control_lower, limits.control_upper),
    )
    states[0] = start
    for k, index in enumerate(steps[:-1].tolist()):
        step, t, x = model.steps[index], times[0] + k, states[k]
        point = Point(t=t, x=x, u=choose(step, t, x), v=variables[step.variables], p=scenario.p)
        controls[k], after = _eased(step, point, rest, allowed, caution)
        if not np.isfinite(after).all():
            break
        states[k + 1] = np.where(limits.state_lower == 0, np.maximum(after, 0.0), after)
    return Run(steps, states, controls)


def _eased(step: Step, point: Point, rest: Array, allowed: Test, caution: float) -> tuple[Array, Array]:
    def tried(share: float) -> tuple[bool, Array, Array]:
        u = point.u if share == 1 else rest + share * (point.u - rest)
        equations = Equations(*callers(step.flow)[0](*point._replace(u=u)))
        return allowed(after := point.x + equations.rates, equations), u, after

    good, u, after = tried(1.0)
    low, high = 0.0, 1.0
    for _ in range(0 if good else _HALVINGS):
        low, high = ((low + high) / 2, high) if tried((low + high) / 2)[0] else (low, (low + high) / 2)
        if caution < 1 and low > caution * high:
            break
    eased = None if good else tried(caution * low)
    return eased[1:] if eased and eased[0] else (u, after)


def trajectory_of(scenario: Scenario, run: Run, variables: Array, scales: Scales) -> Trajectory:
    """As the solvers hold one: the states run straight from one period to the next. It has no prices."""
    model, count = scenario.model, len(run.steps)
    x, u = np.vstack([run.states, run.states[-1]]), np.vstack([run.controls, run.controls[-1]])
    return Trajectory(
        breaks=scenario.times(variables)[0] + np.minimum(np.arange(count + 1.0), count - 1),
        step=run.steps,
        states=polynomials.lines(x),
        controls=polynomials.held(u),
        costates=np.zeros((count, 2, x.shape[1])),
        path_multipliers=np.zeros((count, 2, path_width(model))),
        variables=variables,
        integrals=np.zeros(len(model.integrals)),
        integral_prices=np.zeros(len(model.integrals)),
        end_multipliers=np.zeros(len(model.end_constraints)),
        scales=scales,
    )
