"""The sweep in discrete time: the transitions forwards, the adjoint equations backwards, and Newton's update."""

from __future__ import annotations

import numpy as np

from ocp.evidence.finding import Failure, Finding
from ocp.evidence.periods import simulated_starts
from ocp.evidence.samples import sample
from ocp.model.compiled import Step
from ocp.model.restating.smooth import sharpening
from ocp.model.scenario import Scenario
from ocp.model.typical import rate_slopes, typical
from ocp.runtime.arrays import Array, call
from ocp.runtime.settings import Settings
from ocp.simulation.periods import run_periods, trajectory_of
from ocp.solution import polynomials
from ocp.solution.guess import Guess
from ocp.solution.trajectory import Trajectory
from ocp.sweep.descent import Descent
from ocp.sweep.grid import make_grid
from ocp.sweep.newton import COLD
from ocp.sweep.path_constraints import to_impose
from ocp.sweep.shooting import Policy
from ocp.sweep.starts import CANNOT_START, FRACTIONS, promise

_NEAR = 1e-4  # the first barrier, from an earlier window
_LEFT = 1e-3  # of its distance from a bound: what steering leaves a control
_AT_BOUND, _INSIDE = 1e-13, 1e-4  # relative distances from a bound: of a control that rests on it, and of its start


def sweep_periods(scenario: Scenario, settings: Settings, guess: Guess | Trajectory | None) -> Finding:
    """On a `window`. The result is not checked: that is for the whole of which it may be a part."""
    descent = Descent(scenario, settings, constrained=True)
    usual = descent.usual = typical(scenario, guess.variables if isinstance(guess, Guess) else None)
    stages = sharpening(scenario)
    if isinstance(guess, Trajectory):
        starts = [_tracking(stages[0], guess)]
    else:
        shares = (np.full((1, len(scenario.model.controls)), fraction) for fraction in FRACTIONS)
        paths = {name: path for name, path in (guess.paths if guess else {}).items() if name in scenario.model.controls}
        starts = list(simulated_starts(stages[0], usual, shares, Guess(paths, {})))
    descent.impose(to_impose(sample(scenario, starts[0])))
    shooting, *sharper = (descent.shooting(make_grid(stage, usual.times, 1.0)) for stage in stages)
    passes = [shooting.forward(_policy(scenario, start)) for start in starts]
    forward, backward = max(passes, key=lambda one: promise(shooting, usual, one)), None
    if not np.isfinite(forward.objective):
        raise Failure(f"{CANNOT_START} Give a guess, or use collocation.", "unconverged")
    if isinstance(guess, Trajectory):  # where a fixed harvest is unstable, a backward pass would give no scale
        known = guess.costates[:, 0] * scenario.discounting(guess.breaks[:-1])[:, None]
        backward = shooting.backward(forward, np.zeros(len(shooting.equality)), known)
    state = descent.converge(descent.position(shooting, forward, None, backward), _NEAR if backward else COLD, sharper)
    sensitivities = state.shooting.sensitivities(state.forward, state.backward)
    return Finding(state.samples, state.residuals, state.objective, tuple(descent.history), sensitivities=sensitivities)


def _tracking(scenario: Scenario, path: Trajectory) -> Trajectory:
    """A run that steers back to the path in each period, since its controls alone may not hold the states to it."""
    limits, scales, nx = scenario.limits, path.scales, path.states.shape[2]
    x, u = polynomials.at_starts(path.states), path.controls[:, 0]
    margin = _INSIDE * np.minimum(scales.controls, limits.control_upper - limits.control_lower)
    resting = np.minimum(u - limits.control_lower, limits.control_upper - u) <= _AT_BOUND * scales.controls
    u = np.where(resting, np.clip(u, limits.control_lower + margin, limits.control_upper - margin), u)
    bounds = np.array([limits.control_lower, limits.control_upper])

    def choose(step: Step, t: float, state: Array) -> Array:
        k = int(t - path.breaks[0])
        rates, slopes = call(rate_slopes(step.flow), t, state, u[k], path.variables[step.variables], scenario.p)
        effects = slopes.reshape(-1, nx)[nx : nx + u.shape[1]].T * scales.controls * ~resting[k]
        miss = (x[k + 1] - state - rates) / scales.states
        if not np.isfinite(effects.sum() + miss.sum()):
            return u[k]
        move = np.linalg.lstsq(effects / scales.states[:, None], miss, rcond=1e-3)[0] * scales.controls
        return np.clip(u[k] + move, *(_LEFT * u[k] + (1 - _LEFT) * bounds))

    first = np.where(np.isnan(limits.initial), x[0], limits.initial)
    run = run_periods(
        scenario, path.variables, first, choose, lambda after, _: bool((after >= limits.state_lower).all()), 0.9
    )
    return trajectory_of(scenario, run, path.variables, scales)


def _policy(scenario: Scenario, start: Trajectory) -> Policy:
    given, first = scenario.limits.initial, polynomials.at_starts(start.states[:1])[0]
    controls = np.repeat(start.controls[:, :1], 2, axis=1)
    return Policy(controls, np.where(np.isnan(given), first, given), start.variables, np.zeros(0))
