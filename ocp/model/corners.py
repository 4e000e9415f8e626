"""The times at which a model's equations have a step or a kink: knots of tables, and the likes of t < 5 or |sin t|."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.model.compiled import Equations, Flow, Model, Point, cached, flows, point_function
from ocp.model.scenario import Scenario
from ocp.model.series import MAX_CORNERS
from ocp.runtime.arrays import Array, call_rows, column, ragged

INSIDE = 1e-14  # a time this much (relatively) short of a corner is safely on its near side
_SAMPLES = 8191
_OF_A_DIFFERENCE = {ca.OP_LT, ca.OP_LE, ca.OP_FMIN, ca.OP_FMAX}
_AT_ZERO = {ca.OP_FABS, ca.OP_SIGN}
_AT_INTEGERS = {ca.OP_FLOOR, ca.OP_CEIL}
_NONSMOOTH = _OF_A_DIFFERENCE | _AT_ZERO | _AT_INTEGERS | {ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_CALL}


class Switch(NamedTuple):
    """The equations change form whenever a function of t and p passes one of some levels."""

    value: ca.Function  # (t, p) → the function
    slopes: ca.Function  # (t, p) → its derivatives in t and p
    levels: Array | None  # None stands for all integers


class Corners(NamedTuple):
    times: Array
    gradients: Array  # [corner, parameter]: how each time moves with the parameters


@lru_cache(maxsize=4)
def find_corners(scenario: Scenario, start: float, end: float) -> Corners:
    """The corners strictly between two times, in order."""
    switches = [switch for flow in flows(scenario.model) for switch in _switches(scenario.model, flow)]
    if not switches or not end > start:
        return Corners(np.zeros(0), np.zeros((0, len(scenario.p))))
    found = [_crossings(switch, scenario.p, start, end) for switch in switches]
    times, gradients = (np.concatenate(parts) for parts in zip(*found))
    order = np.argsort(times, kind="stable")
    times, gradients = times[order], gradients[order]
    close = 1e-11 * max(abs(start), abs(end))
    keep = (np.diff(times, prepend=start) > close) & (times < end - close)
    return Corners(times[keep], gradients[keep])


def inner_times(starts: Array, ends: Array, fractions: Array) -> Array:
    """Times at fractions of intervals, kept just inside them so that a corner at an end is seen from within."""
    widths = np.where(np.isfinite(ends), ends - starts, 0.0)
    margin = np.minimum(INSIDE * (np.abs(starts) + widths), widths / 4)
    return np.clip(starts + widths * fractions, starts + margin, starts + widths - margin)


def _crossings(switch: Switch, p: Array, start: float, end: float) -> Corners:
    def value(t: Array) -> Array:
        return call_rows(switch.value, len(t), t, p)[0][:, 0]

    grid = np.linspace(start, end, _SAMPLES)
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
    left, right, above_on_left = grid[cell], grid[cell + 1], sampled[cell] >= level
    for _ in range(48 if len(cell) else 0):  # bisection, since the function may itself jump
        middle = (left + right) / 2
        unchanged = (value(middle) >= level) == above_on_left
        left, right = np.where(unchanged, middle, left), np.where(unchanged, right, middle)
    in_t, in_p = call_rows(switch.slopes, len(right), right, p)
    return Corners(right, -np.divide(in_p, in_t, out=np.zeros_like(in_p), where=in_t != 0))


@cached
def is_autonomous(flow: Flow) -> bool:
    return not any(flow.sparsity(output, "t").nnz() for output in Equations._fields)


def has_kinks(model: Model) -> bool:
    """Whether the equations change form depending on a state, control or variable."""
    for flow in flows(model):
        point, found = _nonsmooth_parts(model, flow)
        if any(ca.depends_on(argument, _unknowns(point)) for argument, _ in found):
            return True
    return False


@cached
def _switches(model: Model, flow: Flow) -> list[Switch]:
    if is_autonomous(flow):
        return []
    point, found = _nonsmooth_parts(model, flow)
    t, p, switches = point.t, point.p, []
    for argument, levels in found:
        if ca.depends_on(argument, t) and not ca.depends_on(argument, _unknowns(point)):
            slopes = ca.Function("slopes", [t, p], [ca.densify(ca.gradient(argument, of)) for of in (t, p)])
            switches.append(Switch(ca.Function("switch", [t, p], [argument]), slopes, levels))
    return switches


def _unknowns(point: Point) -> ca.SX:
    return column(symbols for name, symbols in point._asdict().items() if name not in ("t", "p"))


def _nonsmooth_parts(model: Model, flow: Flow) -> tuple[Point, list[tuple[ca.SX, Array | None]]]:
    """A flow's inputs, and each expression in them whose passing a level changes the equations' form."""
    point = flow.symbols()
    inlined = point_function("inlined", point, flow.apply(point)._asdict())
    nodes, found = inlined.instructions_sx(), []
    compared: dict[int, tuple[ca.SX, list[float]]] = {}  # the numbers that each expression is compared with
    for k in range(inlined.n_instructions()):
        if (operation := inlined.instruction_id(k)) not in _NONSMOOTH:
            continue
        node = nodes[k]
        argument, levels = node.dep(0), None
        if operation in _OF_A_DIFFERENCE and (argument.is_constant() or node.dep(1).is_constant()):
            level, argument = (argument, node.dep(1)) if argument.is_constant() else (node.dep(1), argument)
            compared.setdefault(argument.element_hash(), (argument, []))[1].append(float(level))
            continue
        if operation in _OF_A_DIFFERENCE:
            argument, levels = argument - node.dep(1), np.zeros(1)
        elif operation in _AT_ZERO:
            levels = np.zeros(1)
        elif operation == ca.OP_CALL:
            levels = np.array(model.tables.get(node.which_function().name(), ()))
        elif operation not in _AT_INTEGERS:
            argument = argument / node.dep(1) + (0.5 if operation == ca.OP_REMAINDER else 0)
        found.append((argument, levels))
    return point, found + [(argument, np.unique(levels)) for argument, levels in compared.values()]
