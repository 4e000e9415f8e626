"""Typical values and magnitudes of a scenario's unknowns, read from the model alone.

Each rule changes with the problem's units just as the unknown does, so a problem solves alike in any units.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.model.compiled import Flow, Model, Point, Step, cached, point_function, steps_by_law
from ocp.model.corners import find_corners
from ocp.model.scenario import Scenario, time_ranges, time_slopes
from ocp.runtime.arrays import Array, call, call_rows

_LIFETIMES = 3.0
LONGEST = 26.0  # δt by which an infinite horizon's tail begins, settled or not; it then weighs 5e-12


@dataclass(frozen=True, eq=False)
class Typical:
    initial: Array  # the states at the start
    variables: Array
    adjustable: Array  # for each variable: neither a time nor guessed by the user
    times: Array  # the steps' boundaries, with an infinite end cut short
    state_sizes: Array
    control_sizes: Array
    variable_sizes: Array


def between(lower: Array, upper: Array, size: Array, fraction: float | Array) -> Array:
    """A point a fraction of the way through each range. An open range ends at twice `size` from its bound, and one
    that is open on both sides is centred on zero."""
    low = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper - 2 * size, -size))
    high = np.where(np.isfinite(upper), upper, low + 2 * size)
    return low + fraction * (high - low)


def typical(
    scenario: Scenario, given: Mapping[str, float] | None = None, horizon: float | None = None, stretch: float = 1.0
) -> Typical:
    """`given` are guesses for variables, `horizon` stands in for an infinite end, and `stretch` multiplies the length
    of a free horizon."""
    usual = _typical(scenario, given, horizon, stretch)
    if given or not has_open_end(scenario):
        return usual
    return _typical(scenario, given, horizon, stretch**2 * own_time(scenario, usual) / np.ptp(usual.times))


def own_time(scenario: Scenario, usual: Typical) -> float:
    """A few times as long as the states take to change by their own sizes, at the start."""
    limits, step = scenario.limits, next(step for step in scenario.model.steps if isinstance(step.law, Flow))
    u, count = between(limits.control_lower, limits.control_upper, usual.control_sizes, 0.3), len(usual.initial)
    point = Point(t=usual.times[0], x=usual.initial, u=u, v=usual.variables[step.variables], p=scenario.p)
    rates, slopes = (np.nan_to_num(part, posinf=0.0, neginf=0.0) for part in call(rate_slopes(step.flow), *point))
    modes = np.linalg.eigvals(slopes[: count**2].reshape(count, count))
    paces = np.abs(np.append((rates / usual.state_sizes)[usual.initial != 0], modes))
    return float(_LIFETIMES / np.median(paces[paces > 0]) if paces.any() else np.ptp(usual.times))


def _typical(scenario: Scenario, given: Mapping[str, float] | None, horizon: float | None, stretch: float) -> Typical:
    model, limits = scenario.model, scenario.limits
    guessed = call(model.variable_guesses, scenario.p)[0]
    if given:
        guessed = np.array([given.get(name, value) for name, value in zip(model.variables, guessed)])
    variable_sizes = largest(guessed, limits.variable_lower, limits.variable_upper)
    variables = between(
        limits.variable_lower, limits.variable_upper, np.where(variable_sizes > 0, variable_sizes, 1.0), 0.5
    )
    variables = np.clip(np.where(np.isnan(guessed), variables, guessed), limits.variable_lower, limits.variable_upper)
    if scenario.endless and horizon is None:
        horizon = _first_cut(scenario, float(scenario.times(variables)[0]))
    variables, is_time = spread_times(scenario, variables, np.isnan(guessed), horizon, stretch)
    times = np.maximum.accumulate(scenario.times(variables))
    if np.isinf(times[-1]):
        times[-1] = max(horizon or 0.0, times[-2] + scenario.lifetime)
    span = times[-1] - times[0]
    variable_sizes = np.where(is_time, np.maximum(np.abs(variables), span / len(model.steps)), variable_sizes)

    instants = np.linspace(times[0], times[-1], 5)
    x_guess, u_guess = call_rows(model.guesses, len(instants), instants, scenario.p)
    initial = np.where(
        np.isnan(limits.initial), np.where(np.isnan(x_guess[0]), limits.final, x_guess[0]), limits.initial
    )
    state_sizes = largest(limits.initial, limits.final, *x_guess)
    state_sizes = np.where(state_sizes > 0, state_sizes, largest(limits.state_lower, limits.state_upper))
    control_sizes = largest(*u_guess)
    ranged = np.isfinite(limits.control_upper - limits.control_lower) & (control_sizes == 0)
    control_sizes[ranged] = largest(limits.control_lower, limits.control_upper)[ranged]

    steps = [model.steps[indices[0]] for law, indices in steps_by_law(model).items() if isinstance(law, Flow)][:4]
    if (unknown := np.isnan(initial)).any():
        balance = _balance(scenario, steps[0], times[0], initial, control_sizes, variables)
        state_sizes = np.where(unknown & (balance > 0), balance / 2, state_sizes)
        sizes = np.where(state_sizes > 0, state_sizes, 1.0)
        middle = between(limits.state_lower, limits.state_upper, sizes, 0.5)
        initial = np.where(unknown, np.where(balance > 0, sizes, middle), initial)
    initial = np.clip(initial, limits.state_lower, limits.state_upper)
    for step in steps:
        as_their_sources(model, state_sizes, control_sizes)
        _propagate(scenario, step, times, initial, variables, state_sizes, control_sizes, variable_sizes)
    if model.delays is not None:  # a control that acts only later is as large as its delayed value must be
        own = model.delays.sources >= len(initial)
        sources, slots = model.delays.sources[own] - len(initial), model.delays.slots[own]
        control_sizes[sources] = np.where(control_sizes[sources] > 0, control_sizes[sources], control_sizes[slots])
    control_sizes = np.maximum(control_sizes, np.abs(np.clip(0.0, limits.control_lower, limits.control_upper)))
    known = (np.where(found > 0, found, 1.0) for found in (state_sizes, control_sizes, variable_sizes))
    return Typical(initial, variables, np.isnan(guessed) & ~is_time, times, *known)


def as_their_sources(model: Model, states: Array, controls: Array) -> None:
    """Give the delayed values among `controls` the sizes of their sources, in place."""
    if model.delays is not None:
        controls[model.delays.slots] = np.append(states, controls)[model.delays.sources]


def has_open_end(scenario: Scenario) -> bool:
    """Whether the final time is free, with no latest value and no guess."""
    model = scenario.model
    if not model.free_times[-1] or scenario.endless:
        return False
    boundary, variable, _ = time_slopes(scenario, scenario.some_variables)
    guessed = call(model.variable_guesses, scenario.p)[0][variable[boundary == len(model.steps)]]
    return bool(np.isinf(time_ranges(scenario)[1][-1]) and np.isnan(guessed).any())


def _first_cut(scenario: Scenario, start: float) -> float:
    """Where to begin an infinite horizon's tail at first: past the last of the data, if they come to an end."""
    last = start + LONGEST * scenario.lifetime
    corners = find_corners(scenario, start, last).times
    ended = len(corners) and corners[-1] < (start + last) / 2
    return float((corners[-1] if ended else start) + 2 * scenario.lifetime)


def random_variables(scenario: Scenario, usual: Typical, random: np.random.Generator) -> Array:
    """Variables anywhere in their ranges, with the times among them still in order."""
    limits, count = scenario.limits, len(usual.variables)
    fractions = random.uniform(0.05, 1) * random.uniform(0.3, 1, count)
    variables = between(limits.variable_lower, limits.variable_upper, usual.variable_sizes, fractions)
    lengths, stretch = random.gamma(1.5, size=len(scenario.model.steps)), 3 ** random.uniform(-1, 1)
    is_time = np.isin(np.arange(count), time_slopes(scenario, variables)[1])
    variables = np.where(is_time, usual.variables, variables)
    return spread_times(scenario, variables, np.ones(count, dtype=bool), usual.times[-1], stretch, lengths)[0]


def largest(*values: Array) -> Array:
    """The largest finite magnitude at each position, or zero."""
    stacked = np.abs(np.array(values))
    return np.where(np.isfinite(stacked), stacked, 0.0).max(axis=0)


def spread_times(
    scenario: Scenario,
    variables: Array,
    open_: Array,
    horizon: float | None,
    stretch: float,
    lengths: Array | float = 1.0,
) -> tuple[Array, Array]:
    """Set the variables that are times so that the phases between fixed times have these relative lengths."""
    model, limits = scenario.model, scenario.limits
    is_time = np.zeros(len(variables), dtype=bool)
    if not model.free_times.any():
        return variables, is_time
    boundary, variable, slope = time_slopes(scenario, variables)
    is_time[variable] = True
    times, variables, open_ = scenario.times(variables), variables.copy(), open_.copy()
    anchored = np.ones(len(times), dtype=bool)
    anchored[boundary[open_[variable]]] = False
    targets = times.copy()
    last_known = times[:-1][anchored[:-1]].max(initial=times[0])
    if np.isinf(times[-1]):
        targets[-1] = max(horizon or 0.0, last_known + scenario.lifetime)
    elif not anchored[-1]:
        length = times[-1] - last_known if times[-1] > last_known else max(last_known - times[0], 1.0)
        targets[-1] = last_known + stretch * length
    anchored[[0, -1]] = True
    elapsed = np.append(0, np.cumsum(~model.instant * lengths))
    targets = np.interp(elapsed, elapsed[anchored], targets[anchored])

    by_boundary = np.argsort(boundary, kind="stable")
    first = np.searchsorted(variable, np.arange(len(variables) + 1))  # the entries come sorted by variable
    for entry in by_boundary[slope[by_boundary] != 0].tolist():
        b, j = boundary[entry], variable[entry]
        if open_[j]:
            value = np.clip(
                variables[j] + (targets[b] - times[b]) / slope[entry],
                limits.variable_lower[j],
                limits.variable_upper[j],
            )
            affected = slice(first[j], first[j + 1])
            times[boundary[affected]] += slope[affected] * (value - variables[j])
            variables[j], open_[j] = value, False
    return variables, is_time


def _balance(scenario: Scenario, step: Step, t: float, initial: Array, control_sizes: Array, variables: Array) -> Array:
    """For each state, the level at which its growth turns to decline when all unknown states are at that level; or
    0."""
    limits, ladder = scenario.limits, 10 ** np.arange(-12, 15, 0.25)
    x = np.where(np.isnan(initial), ladder[:, None], initial)
    u = between(limits.control_lower, limits.control_upper, control_sizes, 0.01)
    rates = step.flow.along(len(ladder), Point(t=t, x=x, u=u, v=variables[step.variables], p=scenario.p)).rates
    turns = (rates[:-1] > 0) & (rates[1:] <= 0)
    return np.where(turns.any(axis=0), ladder[turns.argmax(axis=0) + 1], 0.0)


@cached
def rate_slopes(flow: Flow) -> ca.Function:
    """`Point` → the rates, and their dense Jacobian in x, u and v."""
    rates = flow.apply(point := flow.symbols()).rates
    slopes = ca.densify(ca.jacobian(rates, ca.vertcat(point.x, point.u, point.v)))
    return point_function("rate_slopes", point, {"rates": rates, "slopes": slopes})


def _propagate(scenario: Scenario, step: Step, times: Array, initial: Array, variables: Array, *sizes: Array) -> None:
    """Fill in sizes that are still zero. An unknown is as large as it must be to move a known state by that state's
    size, and a state is as large as the known unknowns can make it."""
    limits, nx, nu = scenario.limits, len(initial), len(sizes[1])
    size = np.concatenate([sizes[0], sizes[1], sizes[2][step.variables]])
    span = times[-1] - times[0]
    for _ in range(nx + 1):
        if size.all():
            break
        x = np.clip(np.where(initial == 0, size[:nx] / 2, initial), limits.state_lower, limits.state_upper)
        u = between(limits.control_lower, limits.control_upper, size[nx : nx + nu], 0.6)
        point = Point(t=times[0] + 0.37 * span, x=x, u=u, v=variables[step.variables], p=scenario.p)
        rates, slopes = call(rate_slopes(step.flow), *point)
        slopes = largest(slopes).reshape(-1, nx).T
        duration = 1 / np.maximum(1 / span, slopes.diagonal())
        effect = slopes * duration[:, None] / np.where(size[:nx] > 0, size[:nx], np.inf)[:, None]
        backward = np.divide(1, effect.max(axis=0), out=np.zeros(len(size)), where=effect.max(axis=0) > 0)
        forward = np.zeros(len(size))
        forward[:nx] = duration * np.maximum(largest(rates), (slopes * size).max(axis=1))
        found = np.where(size > 0, size, np.where(forward > 0, forward, backward))
        if (found == size).all():
            break
        size = found
    sizes[0][:], sizes[1][:], sizes[2][step.variables] = size[:nx], size[nx : nx + nu], size[nx + nu :]
