"""From the finest grid to a rule's tables: with the jumps put in their places, and without rows that add nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator

from ocp.bellman.equation import Block
from ocp.bellman.jumps import Jump, find_jumps, jumping
from ocp.bellman.refining import Solved
from ocp.model.compiled import Observed
from ocp.runtime.arrays import Array, call_rows
from ocp.solution.curve import ByName
from ocp.solution.rule import FeedbackRule, GridRule
from ocp.solution.surface import CUBIC, LINEAR, along_axis

_KEPT = 0.15  # of the value's tolerance, or of its error: what leaving rows out may cost
_AT_REST = 1e-7  # of the range: the stretch on which a singular control is given
_NEAR = 2e-3  # relative: how near a steady state must be to count as the same stock
_GONE = 1e-4  # of the lowest stock in the range
# Relative errors allowed in a control: in the range, beyond it, and where it jumps.
_CONTROL, _OUTSIDE, _SMEARED = 1e-6, 1e-4, 1e-4


def applied(solved: Solved, block: Block) -> Array:
    """The controls, with those that a phase fixes."""
    if not any(block.flow.fixed):
        return block.controls
    x, p = solved.equation.stencils.nodes.T, solved.equation.setting.scenario.p
    rows = (
        call_rows(block.flow.observe, len(x), t, x, u.reshape(len(x), -1), np.zeros(0), p)
        for t, u in zip(block.times, block.controls)
    )
    return np.reshape([Observed(*row).controls for row in rows], block.controls.shape)


def _thinned(count: int, fails: Callable[[Array], Array], needed: Array) -> Array:
    """Rows, among which every gap is halved for as long as a row in it `fails`."""
    kept = np.union1d(needed, np.linspace(0, count - 1, 9).astype(int))
    while len(gaps := np.unique(np.searchsorted(kept, np.setdiff1d(np.flatnonzero(fails(kept)), kept)))):
        kept = np.union1d(kept, (kept[gaps - 1] + kept[gaps]) // 2)
    return kept


def stock_rule(solved: Solved, steady: Sequence[Array] | None) -> FeedbackRule:
    """`steady` has the stock and the controls of each steady state, if there is no noise."""
    setting, (nodes,), block = solved.equation.setting, solved.equation.axes, solved.blocks[0]
    model, (low, high), jumps = setting.scenario.model, setting.ranges[0], find_jumps(solved.equation, block)
    controls, values = applied(solved, block)[0], model.sense * block.values[0]
    targets = [] if steady is None else _targets(solved, steady)
    low, high = min([low, *(x for x, _ in targets if x)]), max([high, *(x for x, _ in targets)])
    x = np.union1d(
        np.interp(np.arange(4 * len(nodes) - 3) / 4, np.arange(len(nodes)), nodes),
        np.clip([low, high], *nodes[[0, -1]]),
    )
    table = np.column_stack([x, *(np.interp(x, nodes, u) for u in controls.T)])
    for jump in jumps:
        rest = next(((y, u) for y, u in targets if abs(y - jump.stock) < _NEAR * setting.length(0, np.array(y))), None)
        table = _with_jump(table, jump, nodes, controls, rest, _AT_REST * (high - low))
    x, smooth = table[:, 0], PchipInterpolator(nodes, values)
    inside, prices = (x >= low) & (x <= high), np.interp(x, nodes, np.gradient(values, nodes))
    table = np.column_stack([table, smooth(x), prices])
    sizes = np.abs(table[:, 1:]) + np.abs(table[inside, 1:]).mean(axis=0) * [*[1e-3] * controls.shape[1], 1, 1]
    allowed = sizes * [*[_CONTROL] * controls.shape[1], _KEPT * setting.tol, 10 * _CONTROL]
    allowed[~inside] = (sizes * [*[_OUTSIDE] * controls.shape[1], np.inf, np.inf])[~inside]
    twice = np.flatnonzero((np.diff(x) == 0) | (np.diff(inside) != 0))

    def fails(kept: Array) -> Array:
        lines = np.transpose([np.interp(x, x[kept], own) for own in table[kept, 1:].T])
        return np.asarray((np.abs(lines - table[:, 1:]) > allowed).any(axis=1))

    kept = _thinned(len(x), fails, np.union1d(twice, twice + 1))
    table[~inside, -2:] = np.nan
    x, *columns, values, prices = table[kept].T
    checked = (nodes >= (low or setting.checked[0, 0])) & (nodes <= high)
    error = solved.errors[checked].max(initial=solved.error) + allowed[inside, -2].max()
    places = tuple(float(x) for x, _ in targets)
    parameters = setting.scenario.parameters
    return FeedbackRule(
        model.title,
        model.states[0],
        x,
        dict(zip(model.controls, columns)),
        values,
        prices,
        places,
        dict(model.units),
        parameters,
        float(error),
    )


def _with_jump(
    table: Array, jump: Jump, nodes: Array, controls: Array, rest: tuple[float, Array] | None, width: float
) -> Array:
    """Where the stock rests at the jump, a narrow stretch has the controls that hold it."""
    sides = controls[[jump.below, jump.above]]
    at, middle = (
        ([jump.stock] * 2, sides)
        if rest is None
        else (rest[0] + width * np.array([-1, -1, 1, 1]), np.insert(sides, 1, [rest[1]] * 2, axis=0))
    )
    before, after = table[:, 0] < min(nodes[jump.below], at[0]), table[:, 0] > max(nodes[jump.above], at[-1])
    return np.vstack([table[before], np.column_stack([at, middle]), table[after]])


def _targets(solved: Solved, steady: Sequence[Array]) -> list[tuple[float, Array]]:
    """The stocks to which paths from the range lead, with their controls."""
    equation, block = solved.equation, solved.blocks[0]
    setting, (x,), u = equation.setting, equation.axes, block.controls[0]
    drifts = equation.choosers[block.flow].policy(block.times[0], u.T).drifts[0]
    signs = np.sign(np.where(np.abs(drifts) > 1e-11 * np.abs(drifts[equation.asked]).max(), drifts, 0.0))
    signs[[0, -1]] = max(signs[0], 0), min(signs[-1], 0)
    starts, found = np.flatnonzero(equation.asked), list[tuple[float, Array]]()
    stops = np.flatnonzero(signs <= 0), np.flatnonzero(signs >= 0)
    upwards = stops[0][np.searchsorted(stops[0], starts[signs[starts] > 0])]
    downwards = stops[1][np.searchsorted(stops[1], starts[signs[starts] < 0]) - 1]
    for k in np.union1d(upwards - 1, downwards).tolist():  # the cells in which paths end
        share = float(np.clip(np.nan_to_num(drifts[k] / (drifts[k] - drifts[k + 1])), 0, 1))
        stock, held = x[k] + share * (x[k + 1] - x[k]), u[k] + share * (u[k + 1] - u[k])
        reach = _NEAR * max(setting.length(0, np.array(stock)), _NEAR * np.ptp(setting.ranges))
        stock, *held = next((point for point in steady if abs(point[0] - stock) < reach), [stock, *held])
        if setting.bounds[0, 0] == 0 and stock <= max(x[2**equation.level + 1], _GONE * setting.checked[0, 0]):
            stock = 0.0
        elif min(k, len(x) - 2 - k) < 2**equation.level and not np.isclose(stock, setting.bounds[0], rtol=_NEAR).any():
            continue  # it goes on beyond the grid
        if not found or stock - found[-1][0] > reach:
            found.append((float(stock), np.array(held)))
    return found


def grid_rule(solved: Solved) -> GridRule:
    equation, setting = solved.equation, solved.equation.setting
    model, blocks = setting.scenario.model, [block for block in solved.blocks if block.times[0] < setting.until]
    times = np.concatenate([block.times for block in blocks])
    times[-1] = times[-2] if len(blocks) > 1 and len(blocks[-1].times) == 1 else times[-1]
    values = model.sense * np.concatenate([block.values for block in blocks])
    controls, axes = np.concatenate([applied(solved, block) for block in blocks]), [times, *equation.axes]
    asked = setting.asks(equation.axes)[None].repeat(len(times), 0)
    allowed = _KEPT * max(solved.error, setting.tol * np.abs(values[asked]).mean())
    switching = [equation.choosers[flow].switches for flow in setting.flows]
    for axis, nodes in enumerate(axes):
        kept = _needed_rows(
            axis, nodes, values, controls, asked, allowed, _SMEARED if any(switching) or len(axes) > 2 else _CONTROL
        )
        values, controls, asked, axes[axis] = (
            *(part.take(kept, axis) for part in (values, controls, asked)),
            nodes[kept],
        )
    switches: dict[str, list[float]] = {name: [] for name in model.controls}
    for stock, below, above in find_jumps(equation, blocks[0]) if len(equation.axes) == 1 else ():
        for name, u in zip(model.controls, applied(solved, blocks[0])[0].T):
            switches[name] += [stock] * bool(
                jumping(u)[below:above].any() and setting.ranges[0, 0] < stock < setting.ranges[0, 1]
            )
    return GridRule(
        title=model.title,
        states=model.states,
        times=axes[0],
        nodes=tuple(axes[1:]),
        control_values=dict(zip(model.controls, np.moveaxis(controls, -1, 0))),
        values=values,
        ranges=setting.ranges,
        end=setting.until,
        cycle=setting.cycle,
        switches=ByName("control", switches if len(equation.axes) == 1 else {}),
        units=dict(model.units),
        parameters=setting.scenario.parameters,
        value_error=solved.error + len(axes) * float(allowed),
    )


def _needed_rows(
    axis: int, nodes: Array, values: Array, controls: Array, asked: Array, allowed: float, smear: float
) -> Array:
    """Of one axis. The controls count by their mean error over the others, since a jump cannot be interpolated."""
    others = tuple(np.delete(np.arange(values.ndim), axis).tolist())
    sizes = np.abs(controls) + np.abs(controls[asked]).mean(axis=0) + 1e-300
    limits = np.where(asked.any(axis=others), smear, 10 * _OUTSIDE)
    twice = np.flatnonzero((np.diff(nodes) == 0) | (np.diff(asked.any(axis=others)) != 0))

    def fails(kept: Array) -> Array:
        misses = np.abs(along_axis(values.take(kept, axis), axis, nodes[kept], nodes, CUBIC) - values) * asked
        smeared = np.abs(along_axis(controls.take(kept, axis), axis, nodes[kept], nodes, LINEAR) - controls) / sizes
        return np.asarray((misses.max(axis=others) > allowed) | (smeared.sum(axis=-1).mean(axis=others) > limits))

    return _thinned(len(nodes), fails, np.union1d(twice, twice + 1))
