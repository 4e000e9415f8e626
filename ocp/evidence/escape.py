"""States that run away: which one, when, and what would hold it."""

from __future__ import annotations

import numpy as np

from ocp.evidence.samples import Samples, rows
from ocp.model.compiled import Jump
from ocp.model.scenario import Scenario
from ocp.model.typical import Typical, between
from ocp.runtime.arrays import Array, call
from ocp.simulation.stepper import Stepper

# Times its size: a state has run away beyond the first, or beyond the second if the integration then breaks down or
# the objective is known to improve without limit.
_VAST, _FAR = 1e12, 1e3
_HALVINGS = 30  # of the stride before a breakdown; a state that blows up in a finite time is far out by then
_STRIDES = 16  # over a phase, so that the time is told roughly right
_ROUGH = 1e-7  # the integrator's accuracy, relative to the states' sizes
_STRONG = 1e3  # times its size: stands in for a control's missing bound
_MOST_CONTROLS = 8  # that are also tried against the others


def escaping_state(scenario: Scenario, usual: Typical) -> str:
    """The state that runs away in one direction, whichever end of their ranges the controls are held at.

    An unstable state that a control can hold runs away in both directions, and is no cause of a failure.
    """
    if scenario.model.discrete or scenario.model.delays:
        return ""
    limits, count = scenario.limits, len(usual.control_sizes)
    corners = np.vstack([np.zeros(count), np.eye(count)[:_MOST_CONTROLS]])
    escapes = []
    for corner in np.unique(np.vstack([corners, 1 - corners]), axis=0) if count else corners:
        u = between(limits.control_lower, limits.control_upper, _STRONG * usual.control_sizes, corner)
        if (escape := _escape(scenario, usual, u)) is None:
            return ""
        escapes.append(escape)
    if len({(i, value > 0) for _, i, value in escapes}) > 1:
        return ""
    t, i, value = max(escapes)
    return (
        f"The state {scenario.model.states[i]!r} runs away: at either end of the controls' ranges it reaches "
        f"{value:.3g} or so by t = {t:.4g}. Check the signs in its rate, end the horizon before then, or widen the "
        "bounds of a control that can hold it."
    )


def _escape(scenario: Scenario, usual: Typical, u: Array) -> tuple[float, int, float] | None:
    """When a state runs away under constant controls, which one, and to what value."""
    model, limits, v, sizes = scenario.model, scenario.limits, usual.variables, usual.state_sizes
    accuracy = np.concatenate([_ROUGH * sizes, np.full(1 + len(model.integrals), 1e100)])
    stepper, state = Stepper(scenario, v, accuracy, limits.state_lower, limits.state_upper), usual.initial
    for step, t, end in zip(model.steps, usual.times, usual.times[1:]):
        if isinstance(step.law, Jump):
            state = call(step.law.function, t, state, v[step.variables], scenario.p)[0]
        stride, halvings = (end - t) / _STRIDES, 0
        while t < end:
            stretch = stepper.advance(step, t, stop := min(t + stride, end), state, u[None])
            if stretch is not None and np.isfinite(stretch.states).all() and stop > t:
                t, state = stop, np.clip(stretch.states[-1], limits.state_lower, limits.state_upper)
            else:
                stride, halvings = stride / 2, halvings + 1
            growth = np.abs(state) / sizes
            if growth.max() > (_FAR if halvings else _VAST):
                return float(t), int(growth.argmax()), float(state[growth.argmax()])
            if halvings > _HALVINGS:
                return None
    return None


def missing_bound(samples: Samples, sizes: Array) -> str:
    """The mend for an objective that improves without limit: what would hold the state that has grown most."""
    states = np.nan_to_num(rows(samples.states))
    k, i = np.unravel_index((np.abs(states) / sizes).argmax(), states.shape)
    if abs(states[k, i]) < _FAR * sizes[i]:
        return "A bound or a cost is probably missing."
    return (
        f"The state {samples.scenario.model.states[i]!r} probably lacks a bound "
        f"({'upper' if states[k, i] > 0 else 'lower'}=…) or a final value, or else a control lacks a bound or a cost."
    )
