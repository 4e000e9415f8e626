"""The times at which a model's equations have a step or a kink: knots of tables, and the likes of t < 5 or |sin t|."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.model.compiled import Equations, Flow, Model, Point, cached, flows, point_function
from ocp.model.delays import echoes
from ocp.model.nonsmooth import Nonsmooth, nonsmooth_parts
from ocp.model.scenario import Scenario
from ocp.model.series import MAX_CORNERS
from ocp.runtime.arrays import Array, call_rows, column, pointwise, ragged

INSIDE = 1e-14  # a time this much (relatively) short of a corner is safely on its near side
_SAMPLES = (8191, 65_521, 524_287)  # primes, so that they do not keep step with a season
_MOST_NESTING = 4
_SATURATING = (ca.OP_EXP, ca.OP_TANH, ca.OP_ERF, ca.OP_COSH)
_FLANKS = np.array([-20.0, -6.0, -1.5, 1.5, 6.0, 20.0])  # of their arguments. Beyond those, nothing more happens.
_BRIEF, _MOST_EVENTS = 0.03, 8  # of a span. More events than that are seasons, which no mesh misses altogether.
_WATCHED_LEVELS = 64  # a table of a state that has more is as good as smooth


class Switch(NamedTuple):
    """The equations change form whenever a function of t and p passes one of some levels."""

    value: ca.Function  # (t, p) → the function
    slopes: ca.Function  # (t, p) → its derivatives in t and p
    levels: Array | None  # None stands for all integers
    straight: bool  # the function is linear in time


class Corners(NamedTuple):
    times: Array
    gradients: Array  # [corner, parameter]: how each time moves with the parameters


@lru_cache(maxsize=4)
def find_corners(scenario: Scenario, start: float, end: float, echoed: bool = True) -> Corners:
    """The model's corners strictly between two times, in order; if `echoed`, with those that its delays add.

    The flanks of a brief smooth event count too, or a mesh might step over it. Discrete time has none."""
    laws = [] if scenario.model.discrete else flows(scenario.model)
    switches = [switch for flow in laws for switch in _switches(scenario.model, flow)]
    switches += [switch for flow in laws for switch in _events(flow) if _is_brief(switch, scenario.p, start, end)]
    if scenario.model.delays is None or not (laws and echoed):
        return corners_of(switches, scenario.p, start, end)
    return _with_echoes(scenario, switches, start, end)


def _with_echoes(scenario: Scenario, switches: list[Switch], start: float, end: float) -> Corners:
    """The equations jump one lag after whatever is fixed and abrupt, and the adjoint equations one lag before it."""
    model, lags, times = scenario.model, scenario.lags, scenario.times(scenario.some_variables)
    assert model.delays is not None
    point, first, last = flows(model)[0].symbols(), times[0], end + lags.max()
    history = model.delays.histories(point.t, point.p[: model.delays.lags.nnz_in(0)])
    parts = nonsmooth_parts(ca.Function("history", [point.t, point.p], [history]), model.tables)
    old = corners_of(time_switches(parts, point.t, point.p, ca.SX(0, 1)), scenario.p, first - lags.max(), first)
    own = corners_of(switches, scenario.p, first, last if model.free_times[-1] else min(last, times[-1]))
    fixed = np.concatenate([old.times, own.times, times[~model.free_times & np.isfinite(times)]])
    moved = echoes(fixed, np.append(lags, -lags), max(start, first), end, 1)
    inside = (own.times > start) & (own.times < end - 1e-11 * abs(end))
    order = np.argsort(found := np.append(own.times[inside], moved))
    return Corners(found[order], np.vstack([own.gradients[inside], np.zeros((len(moved), len(scenario.p)))])[order])


def corners_of(switches: list[Switch], p: Array, start: float, end: float) -> Corners:
    corners, close = Corners(np.zeros(0), np.zeros((0, len(p)))), 1e-11 * max(abs(start), abs(end))
    if not switches or not end > start:
        return corners
    grids = [_grid(switch, p, start, end) for switch in switches]
    # A brief season lies just before or after another corner, as the last day of fmod(t, 1) does. So each round looks
    # on both sides of the corners that the last one found.
    for _ in range(1 if all(switch.straight for switch in switches) else _MOST_NESTING):
        beside = np.concatenate([corners.times - close / 2, corners.times + close / 2])
        found = [_crossings(switch, p, np.union1d(grid, beside)) for switch, grid in zip(switches, grids)]
        times, gradients = (np.concatenate(parts) for parts in zip(*found))
        order = np.argsort(times, kind="stable")
        times, gradients = times[order], gradients[order]
        keep = (np.diff(times, prepend=start) > close) & (times < end - close)
        before, corners = corners, Corners(times[keep], gradients[keep])
        if len(corners.times) == len(before.times):
            break
    return corners


def inner_times(starts: Array, ends: Array, fractions: Array) -> Array:
    """Times at fractions of intervals, kept just inside them so that a corner at an end is seen from within."""
    widths = np.where(np.isfinite(ends), ends - starts, 0.0)
    margin = np.minimum(INSIDE * (np.abs(starts) + widths), widths / 4)
    return np.clip(starts + widths * fractions, starts + margin, starts + widths - margin)


def _grid(switch: Switch, p: Array, start: float, end: float) -> Array:
    """Times between which the function is monotone but for its jumps: enough even ones, and its extrema."""

    def slope(t: Array) -> Array:
        return np.nan_to_num(call_rows(switch.slopes, len(t), t, p)[0][:, 0])

    if switch.straight:
        return np.linspace(start, end, _SAMPLES[0])
    for count in _SAMPLES:
        grid, width = np.linspace(start, end, count, retstep=True)
        slopes, rises = slope(grid), np.diff(call_rows(switch.value, count, grid, p)[0][:, 0])
        # Where the samples follow the function, its slopes account for its rises.
        if np.mean(np.abs(rises / width - (slopes[1:] + slopes[:-1]) / 2) > 0.1 * np.abs(slopes).max()) < 0.1:
            break
    k = np.flatnonzero(slopes[1:] * slopes[:-1] < 0)
    return np.union1d(grid, bisected(lambda t: (slope(t) > 0) == (slopes[k] > 0), grid[k], grid[k + 1]))


def bisected(unchanged: Callable[[Array], Array], left: Array, right: Array) -> Array:
    """The first time in each bracket at which something has changed. Bisection, since it may do so by a jump."""
    for _ in range(48 if len(left) else 0):
        same = unchanged(middle := (left + right) / 2)
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return right


def _crossings(switch: Switch, p: Array, grid: Array) -> Corners:
    def value(t: Array) -> Array:
        return call_rows(switch.value, len(t), t, p)[0][:, 0]

    sampled = np.nan_to_num(value(grid))
    piece = (
        np.floor(np.clip(sampled, -1e15, 1e15))
        if switch.levels is None
        else switch.levels.searchsorted(sampled, "right")
    )
    first, crossed = np.minimum(piece[:-1], piece[1:]).astype(int), np.abs(np.diff(piece)).astype(int)
    if crossed.sum() > 20 * MAX_CORNERS:
        raise ModelError(
            f"The equations change form more than {MAX_CORNERS} times, which is the limit. Use coarser data."
        )
    cell, position = ragged(crossed)
    index = first[cell] + position
    level = index + 1.0 if switch.levels is None else switch.levels[index]
    right = bisected(lambda t: (value(t) >= level) == (sampled[cell] >= level), grid[cell], grid[cell + 1])
    in_t, in_p = call_rows(switch.slopes, len(right), right, p)
    return Corners(right, -np.divide(in_p, in_t, out=np.zeros_like(in_p), where=in_t != 0))


@cached
def is_autonomous(flow: Flow) -> bool:
    noisy = flow.noise is not None and flow.noise.jac_sparsity(0, 0).nnz()
    return not (noisy or any(flow.sparsity(output, "t").nnz() for output in Equations._fields))


@cached
def _switches(model: Model, flow: Flow) -> list[Switch]:
    if is_autonomous(flow):
        return []
    point, found = _flow_parts(model, flow)
    return time_switches(found, point.t, point.p, _unknowns(point))


@cached
def _events(flow: Flow) -> list[Switch]:
    """The functions of time that may make a bell or a smooth step."""
    if is_autonomous(flow):
        return []
    inlined = point_function("inlined", point := flow.symbols(), {"terms": flow.terms(point)})
    nodes = inlined.instructions_sx()
    found = [nodes[k].dep(0) for k in range(inlined.n_instructions()) if inlined.instruction_id(k) in _SATURATING]
    return time_switches([(argument, _FLANKS) for argument in found], point.t, point.p, _unknowns(point))


def _is_brief(event: Switch, p: Array, start: float, end: float) -> bool:
    if not end > start:
        return False
    times = np.sort(_crossings(event._replace(levels=_FLANKS[[0, -1]]), p, _grid(event, p, start, end)).times)
    if not 2 <= len(times) <= 2 * _MOST_EVENTS:
        return False
    during = np.abs(call_rows(event.value, len(times) - 1, (times[1:] + times[:-1]) / 2, p)[0][:, 0]) < _FLANKS[-1]
    return bool((during & (np.diff(times) < _BRIEF * (end - start))).any())


def state_corners(scenario: Scenario, state: int, low: float, high: float) -> Array:
    """The levels of one state at which the equations change form, whatever the time and the other unknowns."""
    switches = []
    for flow in flows(scenario.model):
        point, found = _flow_parts(scenario.model, flow)
        others = column(symbol for symbol in ca.vertsplit(_unknowns(point)) if not ca.is_equal(symbol, point.x[state]))
        switches += time_switches(found, point.x[state], point.p, ca.vertcat(point.t, others))
    return corners_of(switches, scenario.p, low, high).times


@cached
def state_switches(model: Model, flow: Flow) -> Callable[..., list[Array]] | None:
    """`Point` → the flow's `sign_changes`, if it has any."""
    point, found = _flow_parts(model, flow)
    signs = sign_changes(found, _unknowns(point))
    return pointwise(point_function("state_switches", point, {"signs": signs})) if signs.numel() else None


def time_switches(found: Nonsmooth, t: ca.SX, p: ca.SX, unknowns: ca.SX) -> list[Switch]:
    """The nonsmooth parts that depend on time, and on none of the unknowns."""
    switches = []
    for argument, levels in found:
        if ca.depends_on(argument, t) and not ca.depends_on(argument, unknowns):
            value = ca.Function("switch", [t, p], [argument])
            slopes = [ca.densify(ca.gradient(argument, of)) for of in (t, p)]
            straight = not ca.depends_on(slopes[0], t) and not nonsmooth_parts(value, {})
            switches.append(Switch(value, ca.Function("slopes", [t, p], slopes), levels, straight))
    return switches


def sign_changes(found: Nonsmooth, unknowns: ca.SX) -> ca.SX:
    """For the nonsmooth parts that depend on the unknowns, expressions that pass zero where they pass a level."""
    return column(
        ca.sin(np.pi * argument) if levels is None else argument - ca.DM(levels.tolist())
        for argument, levels in found
        if ca.depends_on(argument, unknowns) and (levels is None or 0 < len(levels) <= _WATCHED_LEVELS)
    )


def _unknowns(point: Point) -> ca.SX:
    return column(symbols for name, symbols in point._asdict().items() if name not in ("t", "p"))


@cached
def _flow_parts(model: Model, flow: Flow) -> tuple[Point, Nonsmooth]:
    point = flow.symbols()
    return point, nonsmooth_parts(point_function("inlined", point, {"terms": flow.terms(point)}), model.tables)
