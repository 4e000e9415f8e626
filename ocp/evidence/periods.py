"""Paths in discrete time: simple ones to start from, and the conditions that differ from those of continuous time.

A solver's trajectory holds β λ(t + 1) as the costates of period t. With those, and the changes over a period as rates,
H is the discrete Hamiltonian less β λ(t + 1) · x, and the conditions on the controls are the usual ones.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ocp.evidence.samples import Samples
from ocp.evidence.state_constraints import TOUCHING
from ocp.model.compiled import Equations, Point, Step, equalities
from ocp.model.hamiltonian import path_normals
from ocp.model.scenario import Scenario
from ocp.model.typical import Typical, between
from ocp.runtime.arrays import Array, call_rows
from ocp.simulation.field import callers
from ocp.simulation.periods import Run, run_periods, trajectory_of
from ocp.solution.guess import Guess
from ocp.solution.trajectory import Scales, Trajectory

_CAUTION = 0.7  # of the most that a period allows
_RUNAWAY = 1e6  # times its size


def own_prices(samples: Samples) -> Array:
    """[interval, state]: the costates that each period's own equations give it, by λ(t) = ∂H/∂x + β λ(t + 1)."""
    prices = samples.costates[:, 0] + samples.widths[:, None] * samples.terms.H_x[:, 0]
    flow, group = list(samples.flow_groups())[-1]  # the closing instant
    if count := len(flow.constraints):
        normals = call_rows(path_normals(flow), len(samples.s), *samples.points(group))[0][0].reshape(count, -1)
        prices[-1] -= samples.scenario.model.sense * samples.multipliers[-1, 0, :count] @ np.nan_to_num(normals)
    return prices


def passed_prices(samples: Samples) -> Array:
    """[interval, state]: the costates of the period after each, as it sees them."""
    return samples.costates[:, 0] * np.exp(samples.scenario.discount * samples.widths[:, None])


def shadow_prices(samples: Samples) -> Array:
    """[interval, state]: as users see them. After the first period they include the price of a floor on that stock."""
    return np.vstack([own_prices(samples)[:1], passed_prices(samples)[:-1]])


def allow_for_bounds(samples: Samples, excess: Array, push: Array, kicks: Array, sizes: Array) -> tuple[Array, Array]:
    """`allow_for` in discrete time, where all multipliers are the solver's but those of the states' bounds."""
    limits, near = samples.scenario.limits, TOUCHING * samples.trajectory.scales.states
    x, gain = np.vstack([samples.states[:, 0], samples.states[-1, 0]]), samples.scenario.model.sense * kicks
    kicks[np.where(gain > 0, limits.state_upper - x, x - limits.state_lower) < near] = 0
    return np.zeros_like(excess), np.zeros(len(excess))


def simulated_starts(
    scenario: Scenario, usual: Typical, shares: Iterator[Array], guess: Guess | None = None
) -> Iterator[Trajectory]:
    """Runs under controls that lie `shares` [period, control] through their ranges, unless they were guessed. Each is
    held well inside the bounds, so that the equations have values."""
    model, limits, times = scenario.model, scenario.limits, scenario.times(usual.variables)
    t = np.arange(times[0], times[-1] + 1)
    stated, reach = call_rows(model.guesses, len(t), t, scenario.p), _RUNAWAY * usual.state_sizes
    for share in shares:
        levels = between(limits.control_lower, limits.control_upper, usual.control_sizes, share)
        levels = np.resize(levels, (len(t), len(model.controls))) if len(model.controls) else stated[1]
        if guess is not None:
            levels = guess.at(model.controls, t, np.where(np.isnan(stated[1]), levels, stated[1]))
        levels = np.clip(levels, limits.control_lower, limits.control_upper)
        run = _cautious_run(scenario, usual, levels)
        x = np.where(np.abs(run.states) < reach, run.states, usual.initial)
        if not (np.abs(run.states) < reach).all():
            run, x = run._replace(controls=levels[:-1]), np.tile(usual.initial, (len(t), 1))
        if guess is not None:
            x = guess.at(model.states, t, np.where(np.isnan(stated[0]), x, stated[0]))
        x = np.clip(x, limits.state_lower, limits.state_upper)
        scales = Scales(
            np.maximum(usual.state_sizes, np.abs(x).max(axis=0)), usual.control_sizes, usual.variable_sizes, 1.0
        )
        yield trajectory_of(scenario, run._replace(states=x), usual.variables, scales)


def _cautious_run(scenario: Scenario, usual: Typical, levels: Array) -> Run:
    """It keeps the lower bounds, and the constraints that hold while the controls rest."""
    limits, start = scenario.limits, scenario.times(usual.variables)[0]
    rest, kept = np.clip(0.0, limits.control_lower, limits.control_upper), [np.zeros(0, dtype=bool)]

    def choose(step: Step, t: float, x: Array) -> Array:
        idle = Equations(*callers(step.flow)[0](*Point(t, x, rest, usual.variables[step.variables], scenario.p)))
        kept[0] = (idle.path < 0) & ~equalities(step.flow)
        return levels[int(t - start)]

    def allowed(after: Array, equations: Equations) -> bool:
        inside = (after > limits.state_lower).all() and (equations.path[kept[0]] < 0).all()
        return bool(inside and math.isfinite(equations.running[0]))

    return run_periods(scenario, usual.variables, usual.initial, choose, allowed, _CAUTION)
