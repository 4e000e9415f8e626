"""What a grid says of a problem with one state: about how much its optimum is worth, and where it may lie."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp.bellman import paths
from ocp.bellman.grid import Axis, control_choices
from ocp.bellman.values import Bellman, Stage
from ocp.model.compiled import Flow, Point, equalities, flows, is_jump
from ocp.model.corners import is_autonomous
from ocp.model.positivity import with_natural_bounds
from ocp.model.scenario import Scenario
from ocp.model.typical import Typical
from ocp.runtime.arrays import Array
from ocp.solution.curve import through_points
from ocp.solution.guess import Guess, Outlook
from ocp.solution.trajectory import Trajectory

# Nodes and values of a control: where one solve serves for all time, and where each time step needs its own.
_STATIONARY, _STEPPED = (385, 64), (160, 24)
# Time steps: even ones; those up to which the known path's intervals are cut in three; and in all.
_STEPS, _MANY_STEPS, _MOST_STEPS = 48, 280, 1200
_FAR = 30.0  # times the largest known size: where the grid ends if nothing stops the state before
_EVEN = 0.1  # of the smallest known size: below it the nodes are evenly spaced
_CLEAR = 0.25  # of the axis' own coordinate: a path that comes nearer to an artificial edge may feel it


def has_grid(scenario: Scenario) -> bool:
    """Whether the state and the time are all that a decision depends on."""
    model = scenario.model
    return (
        len(model.states) == 1
        and not (model.variables or model.integrals or model.delays or np.isnan(scenario.limits.initial).any())
        and not any(equalities(flow).any() for flow in flows(model))
    )


def scout(
    scenario: Scenario, usual: Typical, known: Trajectory, size: float, bellman: Callable[..., Bellman] = Bellman
) -> Outlook:
    """`known` is any path, from which the grid takes its scales, and `size` is the objective's magnitude."""
    model, limits, scales = scenario.model, scenario.limits, known.scales
    stationary = scenario.endless and len(model.steps) == 1 and is_autonomous(model.steps[0].flow)
    count, values = _STATIONARY if stationary else _STEPPED
    sizes = np.sort([scales.controls, usual.control_sizes], axis=0)
    choices = control_choices(limits.control_lower, limits.control_upper, sizes[0], sizes[1], values)
    times = _times(known)
    axis, artificial = _axis(scenario, usual, known, choices, times, count)
    present = float(scenario.discounting(times[0]))
    duration = min(np.ptp(times), 1 / scenario.discount if scenario.discount > 0 else np.inf)
    value, stages = bellman(scenario, axis, choices, size / present, duration).solve(times)
    stages = paths.in_steps(stages, scenario.discount)
    found = paths.rival_paths(axis, stages, float(limits.initial[0]))
    around = axis.interpolate(value, axis.at(axis.place(limits.initial) + np.array([-0.1, 0, 0.1])))
    return Outlook(
        value=float(model.sense * present * around[1]),
        spread=float(present * np.abs(np.diff(around)).min() / 0.1),
        guesses=[_as_guess(scenario, axis, stages, path) for path in found],
        enclosed=bool((np.abs(axis.place(found[0])[:, None] - axis.place(artificial)) > _CLEAR).all()),
    )


def _times(known: Trajectory) -> Array:
    """Even steps, and more where the known path needed many intervals, as it does for seasons and data."""
    breaks = np.unique(known.breaks[np.isfinite(known.breaks)])
    least = np.clip(np.ceil(_MANY_STEPS / len(breaks)), 1, 3)
    pieces = np.clip(np.ceil(np.diff(breaks) / known.span * _STEPS), least, None).astype(int)
    pieces[np.diff(breaks) < known.span / _MOST_STEPS] = 1
    if pieces.sum() > _MOST_STEPS:
        pieces = np.ceil(pieces * _MOST_STEPS / pieces.sum()).astype(int)
    return np.interp(np.arange(pieces.sum() + 1), np.append(0, np.cumsum(pieces)), breaks)


def _axis(
    scenario: Scenario, usual: Typical, known: Trajectory, choices: Array, times: Array, count: int
) -> tuple[Axis, Array]:
    """All that the state can reach, as far as that is finite; and the edges that are only the grid's."""
    scales, start = known.scales, float(scenario.limits.initial[0])
    limits = with_natural_bounds(scenario, times, scales.states, scales.controls, np.zeros(0)).limits
    sizes = [size for size in (abs(start), scales.states[0], usual.state_sizes[0]) if size > 0]
    bounds = np.array([limits.state_lower[0], limits.state_upper[0]])
    signed = bounds[0] < 0 < bounds[1]
    centre, width = float(np.clip(0.0, *bounds)), min(sizes) * (1.0 if signed else _EVEN)
    probe = Axis(-np.inf, np.inf, centre, width, 0)
    ends, artificial = [], []
    for side, bound in zip((-1, 1), bounds):
        far = side * min(side * bound, 1e4 * _FAR * max(sizes))
        ladder = probe.at(np.linspace(probe.place(start), probe.place(far), 120))
        outward = _moves(scenario, ladder, choices, times, side)
        # Growth that ends by itself is followed to its end, however far; a control's push is not.
        if not outward.all() and not is_jump(scenario.model).any():
            end = float(probe.at(probe.place(ladder[outward.argmin()]) + side * _CLEAR))
        else:
            growing = _moves(scenario, ladder, choices[np.abs(choices).sum(axis=1).argmin()][None], times, side)
            natural = np.abs(ladder[:-1][growing[:-1] & ~growing[1:]]).max(initial=0.0)
            end = side * max(_FAR * max(sizes), 3 * natural)
            artificial += [end] if side * end < side * bound else []
        ends.append(float(np.clip(end, *bounds)))
    return Axis(ends[0], ends[1], centre, width, count), np.array(artificial)


def _moves(scenario: Scenario, levels: Array, choices: Array, times: Array, side: int) -> Array:
    """For each level of the state, whether some choice at some time moves it towards a side."""
    choices, moves = choices[np.unique(np.linspace(0, len(choices) - 1, 12).astype(int))], np.zeros(len(levels), bool)
    for flow in flows(scenario.model):
        t = times[:1] if is_autonomous(flow) else np.quantile(times, np.arange(24) * 0.618034 % 1)
        moves |= (side * _rates(scenario, flow, t, levels, choices) > 0).any(axis=1)
    return moves


def _rates(scenario: Scenario, flow: Flow, t: Array, levels: Array, choices: Array) -> Array:
    """[level, time and choice]"""
    i, k, j = np.indices((len(levels), len(t), len(choices))).reshape(3, -1)
    points = Point(t=t[k], x=levels[i], u=choices[j], v=np.zeros(0), p=scenario.p)
    return flow.along(len(i), points).rates.reshape(len(levels), -1)


def _as_guess(scenario: Scenario, axis: Axis, stages: list[Stage], x: Array) -> Guess:
    t = np.array([stages[0].start, *(stage.end for stage in stages)])
    (name,), controls = scenario.model.states, np.zeros((len(t), len(scenario.model.controls)))
    nodes = np.clip(np.searchsorted(axis.nodes, (x[1:] + x[:-1]) / 2), 1, axis.count - 1)
    for k, (stage, node) in enumerate(zip(stages, nodes.tolist())):
        if stage.controls is not None:
            # Of the nodes around the path, the mix that has its drift: at a steady state, what holds it.
            around = slice(max(node - 2, 0), node + 2)
            drifts, wanted = stage.drifts[around], (x[k + 1] - x[k]) / (stage.end - stage.start)
            low, high = drifts.argmin(), drifts.argmax()
            share = min(max((wanted - drifts[low]) / (drifts[high] - drifts[low] or 1.0), 0.0), 1.0)
            controls[k] = (1 - share) * stage.controls[around][low] + share * stage.controls[around][high]
    steps = {control: through_points(t, u, steps=True) for control, u in zip(scenario.model.controls, controls.T)}
    return Guess({name: through_points(t, x), **steps}, {})
