"""The policy from which the sweep starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.evidence.residuals import measure
from ocp.evidence.samples import sample
from ocp.model.typical import Typical, between
from ocp.runtime.arrays import call_rows
from ocp.solution.guess import Guess
from ocp.sweep.position import Position
from ocp.sweep.shooting import Forward, Policy, Shooting

FRACTIONS = (0.5, 0.3, 0.15, 0.02, 0.85)  # of the controls' ranges
CANNOT_START = (
    "The sweep cannot start: under every constant control that it tried, the states blow up or the equations are "
    "undefined."
)
_RESOLVED = 1e-2  # relative error of a step, from which refining can take over


def best_constant(shooting: Shooting, usual: Typical, guess: Guess | None, fractions: tuple[float, ...]) -> Forward:
    """The pass of the most promising among a few constant policies, with any guess laid over them."""
    policies = (_constant_policy(shooting, usual, fraction, guess) for fraction in fractions)
    return max(map(shooting.forward, policies), key=lambda forward: promise(shooting, usual, forward))


def is_resolved(state: Position) -> bool:
    """Whether the grid is fine enough for RK4 under this policy, which need not keep the states within their bounds."""
    scenario, far = state.samples.scenario, np.full(len(state.forward.policy.initial), np.inf)
    residuals, limits, states = state.residuals, scenario.limits, state.forward.states
    if ((states < limits.state_lower) | (states > limits.state_upper)).any():  # the samples stop at the bounds
        unbounded = replace(scenario, limits=limits._replace(state_lower=-far, state_upper=far))
        residuals = measure(sample(unbounded, state.samples.trajectory))
    return bool(residuals.state[: len(state.shooting.grid)].max() < _RESOLVED)


def _constant_policy(shooting: Shooting, usual: Typical, fraction: float, guess: Guess | None) -> Policy:
    scenario, limits = shooting.scenario, shooting.scenario.limits
    variables = between(limits.variable_lower, limits.variable_upper, usual.variable_sizes, fraction)
    variables = np.where(usual.adjustable, variables, usual.variables)
    edges = shooting.grid.edges(variables)
    t = (edges + 1e-6 * np.diff(edges) * [1, -1]).ravel()
    stated = call_rows(scenario.model.guesses, len(t), t, scenario.p)[1]
    controls = np.where(
        np.isnan(stated), between(limits.control_lower, limits.control_upper, usual.control_sizes, fraction), stated
    )
    initial = usual.initial
    if guess is not None:
        controls = guess.at(scenario.model.controls, t, controls)
        initial = np.where(np.isnan(limits.initial), guess.at(scenario.model.states, t[:1], initial[None])[0], initial)
    controls = np.clip(controls, limits.control_lower, limits.control_upper).reshape(len(edges), 2, controls.shape[1])
    policy = Policy(
        controls,
        initial,
        variables,
        np.append(initial, controls[-1, 1])[: (len(initial) + controls.shape[2]) * scenario.endless],
    )
    if scenario.endless:
        policy = replace(policy, tail=np.append(shooting.forward(policy).states[-1], controls[-1, 1]))
    return policy


def promise(shooting: Shooting, usual: Typical, forward: Forward) -> tuple[bool, bool, bool, float, float]:
    scenario, limits, slack = shooting.scenario, shooting.scenario.limits, 1e-9 * usual.state_sizes
    kept = (shooting.on_steps(forward.constraints * ~shooting.equality) <= 0).all()
    inside = ((forward.states >= limits.state_lower - slack) & (forward.states <= limits.state_upper + slack)).all()
    finite = bool(np.isfinite(forward.objective) and np.isfinite(forward.states).all())
    missed = np.nansum(np.abs(forward.states[-1] - limits.final) / usual.state_sizes)
    return (
        finite,
        bool(inside),
        bool(kept),
        -round(float(missed), 1) if finite else 0.0,
        scenario.model.sense * forward.objective if finite else 0.0,
    )
