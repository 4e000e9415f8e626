"""First guesses: simulations under simple controls, kept inside the bounds and ranked by merit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp.collocation.nlp.scaling import rescaled
from ocp.evidence.samples import group_intervals
from ocp.model.compiled import Flow, Jump, Point, path_width
from ocp.model.hamiltonian import ends_size
from ocp.model.scenario import Scenario
from ocp.model.typical import Typical, between, has_open_end
from ocp.model.typical import typical as usual_values
from ocp.runtime.arrays import Array, call, call_rows
from ocp.simulation.stepper import SAMPLES, Stepper
from ocp.solution import polynomials
from ocp.solution.guess import Guess
from ocp.solution.trajectory import Scales, Trajectory

_FRACTIONS = (0.5, 0.15, 0.02, 0.85)  # of the way through the controls' ranges
_STRETCHES = 10 ** np.arange(-1.5, 2.1, 0.5)  # of the length that the dynamics suggest for an open horizon
_NEAR_TARGET, _AMPLE = 0.5, 10.0  # a relative violation, and a stretch
_PIECES = 4  # of the horizon, each with its own controls
_RUNAWAY = 1e9  # times its size: a state that grows so far has blown up
_ROUGH = 1e-5  # the integrator's accuracy, relative to the states' sizes: a guess needs no more
_PLACE = 0.02  # a place lower in the order of objectives weighs as much as this relative violation


@dataclass(frozen=True, eq=False)
class Trial:
    trajectory: Trajectory
    objective: float
    violation: float  # relative, summed over the constraints


def ranked_guesses(scenario: Scenario, typical: Typical) -> list[Trajectory]:
    """The best first. The last is not simulated at all: its states run straight between their end values."""
    limits, trials = scenario.limits, []
    for fraction in _FRACTIONS if len(limits.control_lower) or typical.adjustable.any() else _FRACTIONS[:1]:
        variables = between(limits.variable_lower, limits.variable_upper, typical.variable_sizes, fraction)
        trials.append(
            simulate(
                scenario, typical, np.array([[fraction]]), np.where(typical.adjustable, variables, typical.variables)
            )
        )
    finished = [trial for trial in trials if trial is not None]
    straight = simulate(scenario, typical, np.array([[0.5]]), typical.variables, integrate=False)
    assert straight is not None
    return [finished[i].trajectory for i in _order(scenario, finished)] + [straight.trajectory]


def with_likely_horizon(scenario: Scenario, usual: Typical) -> Typical:
    """Where nothing in the statement says how long a free horizon is: the length at which simple policies do best."""
    if not has_open_end(scenario):
        return usual
    lengths = [usual_values(scenario, stretch=stretch) for stretch in _STRETCHES.tolist()]
    runs = [(one, simulate(scenario, one, np.array([[f]]), one.variables)) for one in lengths for f in _FRACTIONS[:2]]
    finished = [(one, trial) for one, trial in runs if trial is not None]
    if not finished:
        return usual
    length, trial = finished[_order(scenario, [trial for _, trial in finished])[0]]
    # If none gets near the targets, the best is only the shortest. Too long a horizon is safer: it can reach them.
    return length if trial.violation < _NEAR_TARGET else usual_values(scenario, stretch=_AMPLE)


def _order(scenario: Scenario, trials: list[Trial]) -> Array:
    gains = scenario.model.sense * np.array([trial.objective for trial in trials])
    places = np.argsort(np.argsort(-gains, kind="stable")) * len(_FRACTIONS) / max(len(trials), len(_FRACTIONS))
    return np.argsort(np.array([trial.violation for trial in trials]) + _PLACE * places, kind="stable")


def simulate(
    scenario: Scenario,
    typical: Typical,
    fractions: Array,
    variables: Array,
    integrate: bool = True,
    guess: Guess | None = None,
    stated: bool = True,
) -> Trial | None:
    """Run controls that lie `fractions` [piece of the horizon, control] through their ranges, unless the user guessed
    them, here or (if `stated`) in the problem. None means that the integration broke down."""
    model, limits = scenario.model, scenario.limits
    times = np.maximum.accumulate(scenario.times(variables))
    if np.isinf(times[-1]):
        times[-1] = max(typical.times[-1], times[-2] + 1 / scenario.discount)
    span = max(times[-1] - times[0], 1e-300)
    reach = _RUNAWAY * typical.state_sizes
    accuracy = np.concatenate([_ROUGH * typical.state_sizes, np.full(1 + len(model.integrals), 1e100)])
    stepper = Stepper(
        scenario,
        variables,
        accuracy,
        np.maximum(limits.state_lower, -reach),
        np.minimum(limits.state_upper, reach),
        undelayed=True,
    )
    levels = between(limits.control_lower, limits.control_upper, typical.control_sizes, fractions)
    nodes = polynomials.gauss(4)[0]
    guessed = guess is not None or (stated and not np.isnan(call(model.guesses, times[0], scenario.p)[1]).all())

    state, objective, overshoot, integrals = typical.initial, 0.0, 0.0, np.zeros(len(model.integrals))
    ends, steps, states, controls = [times[:1]], [], [state[None]], []
    for index, step in enumerate(model.steps):
        start, end = times[index], times[index + 1]
        count = int(np.ceil(max(_PIECES, len(levels)) * (end - start) / span - 1e-9))
        for piece in range(max(count, 1)):
            a, b = (start + (end - start) * (piece + side) / max(count, 1) for side in (0, 1))
            level = levels[min(int(len(levels) * ((a + b) / 2 - times[0]) / span), len(levels) - 1)][None]
            if guessed:
                t = (a + b + nodes * (b - a)) / 2
                values = call_rows(model.guesses, len(t), t, scenario.p)[1]
                values = guess.at(model.controls, t, values) if guess else values
                level = polynomials.fitting(nodes) @ np.where(np.isnan(values), level, values)
            path = state[None]
            if isinstance(step.law, Jump) and integrate:
                after, payoff = call(step.law.function, start, state, variables[step.variables], scenario.p)
                path, objective = after[None], objective + scenario.discounting(start) * payoff[0]
            elif count and integrate:
                stretch = stepper.advance(step, a, b, state, level)
                if stretch is None:
                    return None
                path, objective, integrals = stretch.states, objective + stretch.value, integrals + stretch.integrals
                path = path if b - a > span / 50 else path[-1:]
            elif count:
                path = np.tile(state, (SAMPLES, 1))
            inside = np.clip(path, limits.state_lower, limits.state_upper)
            if not (np.abs(path) < reach).all():
                return None
            overshoot += float((np.abs(path - inside) / typical.state_sizes).max())
            state, edges = inside[-1], np.linspace(0, 1, len(path) + 1)
            ends.append(a + (b - a) * edges[1:])
            steps += [index] * len(path)
            states.append(inside)
            controls.append(polynomials.basis(edges[1:] + edges[:-1] - 1, len(level)) @ level)

    breaks, x, u = np.maximum.accumulate(np.concatenate(ends)), np.concatenate(states), np.concatenate(controls)
    u = np.clip(u, limits.control_lower, limits.control_upper)
    arguments = (x[0], x[-1], integrals, variables, scenario.p)
    terminal, constraints = call(model.ends, *arguments)
    unit = np.concatenate([typical.state_sizes, typical.state_sizes, np.abs(integrals), typical.variable_sizes])
    equality = np.array([c.equality for c in model.end_constraints], dtype=bool)
    missed = np.where(equality, np.abs(constraints), constraints) / np.maximum(
        call(ends_size(model), *arguments, unit)[0][1:], 1e-300
    )
    shortfall = np.where(np.isnan(limits.final), 0.0, limits.final - x[-1])
    violation = overshoot + np.clip(missed, 0, 10).sum() + np.abs(shortfall / typical.state_sizes).sum()
    violation += _path_violation(scenario, np.array(steps), breaks, x, u, variables)

    x = x + shortfall * ((breaks - breaks[0]) / span)[:, None]
    user = call_rows(model.guesses, len(breaks), breaks, scenario.p)[0]
    x = np.clip(np.where(np.isnan(user) | (not stated), x, user), limits.state_lower, limits.state_upper)
    zeros = np.zeros((len(steps), 2, 1))
    trajectory = Trajectory(
        breaks,
        np.array(steps),
        states=polynomials.lines(x),
        controls=np.stack([u, 0 * u], axis=1),
        costates=np.repeat(zeros, x.shape[1], axis=2),
        path_multipliers=np.repeat(zeros, path_width(model), axis=2),
        variables=variables,
        integrals=integrals,
        integral_prices=np.zeros(len(integrals)),
        end_multipliers=np.zeros(len(constraints)),
        scales=Scales(
            np.maximum(typical.state_sizes, np.abs(x).max(axis=0)), typical.control_sizes, typical.variable_sizes, 1.0
        ),
    )
    total = objective + terminal[0]
    if integrate and not np.isfinite([total, violation]).all():
        return None
    return Trial(trajectory, float(total), float(violation))


def from_user(scenario: Scenario, typical: Typical, guess: Guess) -> Trajectory:
    """The caller's guess, with the automatic one filling its gaps."""
    model, limits = scenario.model, scenario.limits
    fine = np.full((16, 1), 0.5)
    plain = simulate(scenario, typical, fine, typical.variables, integrate=False)
    assert plain is not None
    trial = None
    if not all(name in guess.paths for name in model.states):
        trial = simulate(scenario, typical, fine, typical.variables, guess=guess)
    base = (trial or plain).trajectory
    x = np.vstack([polynomials.at_starts(base.states[:1]), polynomials.at_ends(base.states)])
    x = np.clip(guess.at(model.states, base.breaks, x), limits.state_lower, limits.state_upper)
    u = guess.at(model.controls, (base.breaks[1:] + base.breaks[:-1]) / 2, base.controls[:, 0])
    u = np.clip(u, limits.control_lower, limits.control_upper)
    return rescaled(replace(base, states=polynomials.lines(x), controls=polynomials.held(u)))


def _path_violation(scenario: Scenario, step: Array, breaks: Array, x: Array, u: Array, variables: Array) -> float:
    """The mean excess of each path constraint over the largest value that it takes."""
    total = 0.0
    for group in group_intervals(scenario.model, step):
        if isinstance(group.law, Flow) and any(c.state is None for c in group.law.constraints):
            k = group.intervals
            points = Point(t=breaks[k + 1], x=x[k + 1], u=u[k], v=variables[group.variables], p=scenario.p)
            path = group.law.along(len(k), points).path
            path = np.maximum(np.nan_to_num(path, neginf=0.0), -1e300)
            total += float((np.maximum(path, 0).mean(axis=0) / np.maximum(np.abs(path).max(axis=0), 1e-300)).sum())
    return total
