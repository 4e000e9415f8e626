"""The value function to a tolerance: on ever finer grids, extrapolated, until two agree."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ocp.bellman.choosing import VAST
from ocp.bellman.equation import Block, Equation
from ocp.bellman.jumps import find_jumps
from ocp.bellman.layout import Survey, graded, last_stretch, moved, widened
from ocp.bellman.setting import Setting
from ocp.errors import OutOfTime, SolveError
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current
from ocp.solution.surface import along_axis

# By the number of states, and whether there is time: the cells of the first grid, and the most work for the last.
_CELLS = {(1, False): 300, (1, True): 56, (2, False): 40, (2, True): 26}
_MOST_WORK = {(1, False): 1.1e5, (1, True): 5e6, (2, False): 1.1e5, (2, True): 8e6}
# Likewise, the last level at which more differences turn central.
_CENTRAL = {(1, False): 0, (1, True): 2, (2, False): 1, (2, True): 1}
_STEP_WORK = 1500  # nodes that a time step costs beside its own
_SAFETY, _LEAST, _SLOWEST = 3.0, 0.7, 0.6  # factors on the difference of two grids; and the slowest fall of that
_STEEP, _BAND = 300.0, 1e-3  # a slope, relative to the value and in `Setting.place`; and what is left out around it
_ROUNDING, _VISITED = 1e-11, 1e-10  # of the value; and of the time
_SWITCH = 50.0  # times the tolerance: by how much a switch may still move
_FUTILE = 1  # levels that gain nothing
_SMOOTH = 1e-2  # of a control: two grids that differ by more have a jump there


@dataclass(frozen=True, eq=False)
class Solved:
    equation: Equation  # on the finest grid
    blocks: list[Block]  # extrapolated
    errors: Array  # at each node, the largest over time
    error: float  # the largest in the range
    shortfall: float  # the largest relative error in the range, over the tolerance


def solve_on_grids(setting: Setting) -> Solved:
    survey = graded(widened(setting), _CELLS[_kind(setting)])
    _refuse_unsound(survey)
    best, earlier = None, 0.0
    for (coarse, before), (finer, better) in pairwise(_extrapolations(survey)):
        solved, earlier = _judged(survey, finer, coarse, better, before, earlier)
        if best is None or solved.shortfall < max(best.shortfall, 1) or not np.isfinite(best.shortfall):
            best = solved
        if finer.level > _FUTILE + best.equation.level:
            break
        enough = solved.shortfall <= 1 or solved.error < 1.1 * survey.edge_error
        if enough and (_kind(setting) != (1, False) or _switches_agree(finer, better[0], coarse, before[0])):
            break
    if best is None or not best.shortfall * setting.tol < 0.1:
        raise SolveError(
            "The grids do not agree on the value, however fine they are. It may jump within the range, or not be "
            "finite. `between` sets the range."
        )
    return best


def _kind(setting: Setting) -> tuple[int, bool]:
    return len(setting.ranges), bool(setting.stretches)


def _extrapolations(survey: Survey) -> Iterator[tuple[Equation, list[Block]]]:
    """On ever finer grids. The first two are needed; the others come for as long as work and time allow."""
    setting, equation, blocks = survey.layout.setting, survey.equation, survey.blocks
    if ahead := _time_ahead(survey):
        blocks = (equation := replace(equation, level=ahead)).solve(last_stretch(setting, blocks))
    most = _MOST_WORK[_kind(setting)] * max(1e-7 / setting.tol, 1) ** 0.5
    for level in range(1, 12):
        share = 2.0 ** min(_CENTRAL[_kind(setting)] - level, 0)
        finer = Equation(setting, survey.layout.axes(level), level=level + ahead, share=share)
        steps = sum(len(stretch.times(finer.level)) - 1 for stretch in setting.stretches)
        work = (len(finer.asked) + _STEP_WORK) * steps * (3 if setting.cycle else 1) if steps else len(finer.asked)
        if level > 2 and (work > most or current().expired):
            return
        try:
            found = finer.solve(moved(last_stretch(setting, blocks), equation.axes, finer.axes))
        except OutOfTime:
            if level <= 2:
                raise
            return
        yield finer, [_extrapolated(*pair) for pair in zip(found, blocks)]
        equation, blocks = finer, found


def _judged(
    survey: Survey, fine: Equation, coarse: Equation, ours: list[Block], theirs: list[Block], earlier: float
) -> tuple[Solved, float]:
    """The finer of two solutions with its errors; and their largest difference, which was `earlier` the last time."""
    setting = fine.setting
    differences, sizes = _differences(setting, fine, coarse, ours, theirs)
    counted = (sound := _resolved(setting, fine, ours[0])) & setting.asks(fine.axes)
    largest = float(differences[counted].max())
    ratio = min(largest / earlier, _SLOWEST) if earlier else 1 / 3
    # What is left if the differences go on falling as they did, with room for doubt.
    errors = differences * max(_SAFETY * ratio / (1 - ratio), _LEAST)
    errors += survey.edge_error + fine.unsettled + _ROUNDING * sizes
    shortfall = float((errors / sizes)[counted].max() / setting.tol)
    return Solved(fine, ours, np.where(sound, errors, 0.0), float(errors[counted].max()), shortfall), largest


def _refuse_unsound(survey: Survey) -> None:
    """The grid cannot forbid a node, or take a control without limit. That does no harm where no path goes."""
    equation, setting = survey.equation, survey.layout.setting
    model, x = setting.scenario.model, equation.stencils.nodes
    visited = equation.occupancy(survey.blocks).ravel() > _VISITED
    for block in survey.blocks:
        chooser, inner = equation.choosers[block.flow], slice(1, -1) if len(block.times) > 2 else slice(None)
        for t, controls in zip(block.times[inner], block.controls[inner]):
            u = controls.reshape(len(visited), -1).T
            for j in np.flatnonzero((np.abs(u) > VAST / 10 * equation.sizes)[:, equation.asked].any(axis=1)).tolist():
                raise SolveError(
                    f"The best rule takes {model.controls[j]!r} without limit. Give it a bound, however high.",
                    "unbounded",
                )
            for label, broken in chooser.broken(t, u):
                for k in np.flatnonzero(broken & visited)[:1].tolist():
                    where = ", ".join(f"{name} = {level:.6g}" for name, level in zip(model.states, x[:, k]))
                    raise SolveError(
                        f"No control keeps {label} near {where}, which paths from the range can reach. A rule keeps "
                        "the constraints that its controls can meet at every state. Put others into the objective as "
                        "penalties; `between` sets the range.",
                        "infeasible",
                    )


def _time_ahead(survey: Survey) -> int:
    """How often the first time steps are halved, so that their error is about that of the nodes."""
    setting, equation = survey.layout.setting, survey.equation
    if not setting.stretches:
        return 0
    start, finer = last_stretch(setting, survey.blocks), Equation(setting, survey.layout.axes(1), level=1)
    in_time, in_both = replace(equation, level=1).solve(start), finer.solve(moved(start, equation.axes, finer.axes))
    asked, changes = setting.asks(equation.axes), np.zeros(2)
    for first, second, third in zip(survey.blocks, in_time, in_both):
        third_values = third.values[(slice(None), *[slice(None, None, 2)] * asked.ndim)]
        pairs = (first.values - second.values[::2], second.values - third_values)
        changes = np.fmax(changes, [np.abs(change[:, asked]).max() for change in pairs])
    return int(np.clip(np.nan_to_num(np.log2(changes[0] / changes[1]) / 2 + 0.75), 0, 2))


def _switches_agree(fine: Equation, ours: Block, coarse: Equation, theirs: Block) -> bool:
    """The value hardly depends on where a control jumps, so it may settle first."""
    setting, others = fine.setting, np.array([jump.stock for jump in find_jumps(coarse, theirs)])
    return all(
        np.abs(others - jump.stock).min(initial=np.inf)
        < _SWITCH * setting.tol * setting.length(0, np.array(jump.stock))
        for jump in find_jumps(fine, ours)
        if fine.asked[jump.below]
    )


def _doubled(table: Array, count: int) -> Array:
    """Linear, along its first axes."""
    for axis in range(count):
        rows = np.arange(2 * table.shape[axis] - 1)
        table = (table.take(rows // 2, axis) + table.take((rows + 1) // 2, axis)) / 2
    return table


def _extrapolated(fine: Block, coarse: Block) -> Block:
    """Richardson's, for an error of second order."""
    count = fine.values.ndim
    shared = (slice(None, None, 2),) * count
    values = fine.values + _doubled(fine.values[shared] - coarse.values, count) / 3
    change = fine.controls[shared] - coarse.controls
    change = _doubled(np.where(np.abs(change) < _SMOOTH * np.abs(coarse.controls), change, 0.0), count) / 3
    low, high = (extreme(fine.controls, axis=tuple(range(count))) for extreme in (np.min, np.max))
    controls = np.where(
        (fine.controls > low) & (fine.controls < high), np.clip(fine.controls + change, low, high), fine.controls
    )
    return fine._replace(values=values, controls=controls)


def _differences(
    setting: Setting, fine: Equation, coarse: Equation, ours: list[Block], theirs: list[Block]
) -> tuple[Array, Array]:
    """At each node: the largest over time, with the coarser interpolated as a rule would; and the value's size."""
    errors, sizes = np.zeros((2, *fine.stencils.shape))
    for own, other in zip(ours, theirs):
        if own.times[0] < setting.until:
            table = other.values
            for axis, (old, new) in enumerate(zip([other.times, *coarse.axes], [own.times, *fine.axes])):
                table = along_axis(table, axis, old, new)
            errors = np.maximum(errors, np.abs(table - own.values).max(axis=0))
            sizes = np.maximum(sizes, np.abs(own.values).max(axis=0))
    return errors, sizes + (sizes[setting.asks(fine.axes)].mean() or 1.0)


def _resolved(setting: Setting, equation: Equation, block: Block) -> Array:
    """For each node. One state's value can rise from a threshold too steeply for any grid, as it does where a
    stock can just no longer recover. The stocks next to that are left out."""
    asked, values = setting.asks(equation.axes), block.values[0]
    if values.ndim == 1:
        places = setting.place(0, equation.axes[0])
        steep = np.abs(np.diff(values) / np.diff(places)) > _STEEP * (np.abs(values[1:]) + np.abs(values[asked]).mean())
        edges = np.append(places[1:][steep], np.inf)
        return edges[np.searchsorted(edges, places - _BAND)] > places + _BAND
    return np.ones_like(asked)
