"""Curves as columns of numbers, and a solution's timeline as rows."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError
from ocp.runtime.arrays import Array, ragged
from ocp.solution import polynomials
from ocp.solution.curve import Curve
from ocp.solution.result import Solution

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_VARIABLE_COLUMNS = 200
PERIOD_COLUMN = "repeats_every"  # says that the last so much time of a table is repeated for ever
MAX_CELLS = 50_000_000  # rows times columns; a DataFrame of so many takes about 1 GB to build
_AT_ONCE = 100_000  # times; evaluating a curve takes room for all its coefficients at each
_INTERPOLATION = 2e-7  # relative to a column's largest value; a policy's worth then comes back to better than 1e-6
_FEW_ROWS, _LEAST = 1500, (0.14, 0.022)  # shares of the rows that leave 1e-5 for controls, and 4e-4 for the others


def named_curves(result: Any) -> dict[str, Curve]:
    """A solution's or a simulation's curves by column name. A costate's is its state's name after "lambda_"."""
    curves = {**result.states, **result.controls, **result.outputs}
    for name, curve in getattr(result, "costates", {}).items():
        column = f"lambda_{name}"
        while column in curves:
            column += "_"
        curves[column] = curve
    return curves


def with_matrices(columns: Mapping[str, Array], solution: Solution) -> dict[str, Array]:
    """With a matrix [time, entry] for each vector and its costates. Entries with names of their own stay too."""
    result, prices = dict(columns), dict(zip(solution.costates, list(named_curves(solution))[-len(solution.states) :]))
    for name, entries in (solution.vectors or {}).items():
        for label, own in ((name, entries), (f"lambda_{name}", [prices[e] for e in entries if e in prices])):
            if own:
                take = result.pop if entries[0] == f"{name}[0]" else result.__getitem__
                result[label + "_" * (label in result)] = np.column_stack([take(column) for column in own])
    return result


def columns_of(
    result: Any, grid: ArrayLike | None, constants: Mapping[str, float] | None = None, short: bool = True
) -> dict[str, Array]:
    """A solution's or a simulation's table. In discrete time it has a row for each period."""
    curves = named_curves(result)
    if grid is None and result.discrete:
        grid = np.unique([t for t in next(iter(curves.values())).breaks if t < math.inf])
    return sampled(curves, grid, constants, list(result.controls.values()) if short else None)


def sampled(
    curves: Mapping[str, Curve],
    grid: ArrayLike | None = None,
    constants: Mapping[str, float] | None = None,
    controls: Sequence[Curve] | None = None,
) -> dict[str, Array]:
    """Columns, `t` first: on a grid, or else densely enough for linear interpolation, with two rows at each jump.

    Given the `controls`, it has fewer rows, at the expense of the other columns first."""
    constants = constants or {}
    width = 1 + len(curves) + len(constants)
    if grid is None:
        t, left = _dense_grid(list(curves.values()), controls, width)
    else:
        t = _checked_grid(grid, next(iter(curves.values())), width)
        left = np.zeros(len(t), dtype=bool)
    columns = {"t": t}
    for name, curve in curves.items():
        columns[name] = np.concatenate([curve(part) for part in np.array_split(t, 1 + len(t) // _AT_ONCE)])
        columns[name][left] = curve(t[left], "left")
    return columns | {name + "_" * (name in columns): np.full(len(t), value) for name, value in constants.items()}


def _check_size(rows: int, width: int) -> None:
    if rows * width > MAX_CELLS:
        raise ModelError(
            f"The table would have {rows:,} rows, and with {width:,} columns the limit is {MAX_CELLS // width:,}. "
            "Give a grid with fewer times."
        )


def _checked_grid(grid: Any, curve: Curve, width: int) -> Array:
    """It is counted before it is built, since a range of any length costs its caller nothing."""
    wrong = ModelError(f"The grid must be a list of times from {curve.breaks[0]:g} to {curve.end:g}.")
    try:
        if isinstance(grid, range):  # `len` overflows
            rows = max(-((grid.start - grid.stop) // grid.step), 0)
        else:
            rows = math.prod(grid.shape) if hasattr(grid, "shape") else len(grid)
    except TypeError:
        raise wrong from None
    _check_size(rows, width)
    try:
        flat = isinstance(grid, Sequence) and not isinstance(grid, str)  # `fromiter` does not expand nested ranges
        t = np.fromiter(grid, float, rows) if flat else np.asarray(grid, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise wrong from None
    slack = 1e-9 * np.abs(t[np.isfinite(t)]).max(initial=0.0)
    if t.ndim != 1 or not ((t >= curve.breaks[0] - slack) & (t <= curve.end + slack)).all():
        raise wrong
    return t


def solution_columns(solution: Solution, grid: Any, flat: bool = True) -> dict[str, Array]:
    """A `flat` table, as for CSV, is short. Its variables are constant columns, unless so many would swamp it."""
    shown = flat and len(solution.variables) <= MOST_VARIABLE_COLUMNS
    constants = dict(solution.variables) if shown else {}
    if solution.cycle and flat and grid is None:
        constants[PERIOD_COLUMN] = solution.cycle.period
    return columns_of(solution, grid, constants, short=flat)


def switches(solution: Solution) -> list[float]:
    """The times at which an arc or a phase ends or an impulse comes. An integrator should stop at them.

    Those after the start of a cycle, up to the end of its first turn, come again in every period.
    """
    times = {arc.end for arcs in solution.arcs.values() for arc in arcs} | {phase.end for phase in solution.phases}
    if cycle := solution.cycle:  # the lists of arcs end there, but the last arc may go on as the cycle's first
        spans = [[arc for arc in arcs if arc.end > cycle.start] for arcs in solution.arcs.values()]
        if all(arcs[0].kind == arcs[-1].kind for arcs in spans if arcs):
            times.discard(float(solution._trajectory.breaks[-1]))
    for curve in solution.controls.values():
        at = curve.breaks[np.isfinite(curve.breaks)]
        times.update(at[np.abs(curve(at) - curve(at, "left")) > 1e-3 * np.abs(curve(at)).max()].tolist())
    return sorted((times | {impulse.time for impulse in solution.impulses}) - {solution.start, solution.end})


def schedule(solution: Solution) -> list[dict[str, Any]]:
    """A row for each arc, phase and impulse in the order of time, then one for each variable."""
    spans = [
        (arc.kind, name, arc)
        for group in (solution.arcs, solution.constraint_arcs)
        for name, arcs in group.items()
        for arc in arcs
    ]
    rows: list[dict[str, Any]] = [
        {"event": kind, "name": name, "start": arc.start, "end": arc.end} for kind, name, arc in spans
    ]
    rows += [
        {"event": "phase", "name": phase.name, "start": phase.start, "end": phase.end} for phase in solution.phases
    ]
    if solution.cycle:
        rows.append({"event": "cycle", "name": "cycle", "start": solution.cycle.start, "end": solution.cycle.end})
    for number, impulse in enumerate(solution.impulses, start=1):
        states = {
            f"{name}_{side}": getattr(impulse, side)[name] for name in impulse.before for side in ("before", "after")
        }
        rows.append(
            {
                "event": "impulse",
                "name": f"impulse {number}",
                "start": impulse.time,
                "end": impulse.time,
                "payoff": impulse.payoff,
            }
            | states
        )
    rows.sort(key=lambda row: (row["start"], row["end"]))
    rows += [{"event": "variable", "name": name, "value": value} for name, value in solution.variables.items()]
    names = list(dict.fromkeys(["event", "name", "start", "end", "value", *(name for row in rows for name in row)]))
    return [{name: row.get(name) for name in names} for row in rows]


def data_frame(columns: Mapping[str, Any]) -> DataFrame:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas, which ocp does not install by itself: pip install pandas") from None
    return pandas.DataFrame(columns)


def _dense_grid(curves: list[Curve], controls: Sequence[Curve] | None, width: int) -> tuple[Array, Array]:
    """Times, and which of them stand for the instant before a jump."""
    breaks = np.unique(np.concatenate([curve.breaks for curve in curves]))
    # An output that depends on time has breaks beyond a cycle's first turn, or in the tail.
    breaks = breaks[breaks <= curves[0].breaks[np.isfinite(curves[0].breaks)][-1]]
    s = np.linspace(-1, 1, 9)
    inside = (breaks[:-1, None] + np.diff(breaks)[:, None] * (s * (1 - 1e-9) + 1) / 2).ravel()
    needed, jumps = np.full((2, len(breaks) - 1), 1e-9), np.zeros(len(breaks), dtype=bool)
    for curve in curves:
        own = needed[int(not any(curve is control for control in controls or ()))]
        size = max(np.nanmax(np.abs(curve(inside)), initial=0.0), 1e-300)
        if curve.coefficients.shape[1] > 2:
            k, local = polynomials.locate(curve.breaks, inside)
            bend = polynomials.at_points(
                polynomials.derivative(polynomials.derivative(curve.coefficients[:, :, None])), k, local
            )
            bend = np.abs(bend[:, 0] * 4 / np.diff(curve.breaks)[k] ** 2).reshape(-1, len(s)).max(axis=1)
            own[:] = np.fmax(own, np.diff(breaks) * np.sqrt(bend / (8 * _INTERPOLATION * size)))
        jumps |= np.abs(curve(breaks) - curve(breaks, "left")) > 2 * _INTERPOLATION * size
    # Rows go as the root of the accuracy. Where they would be many, all but the controls give some of it up.
    spare = math.inf if controls is None else max(_FEW_ROWS - len(breaks), _FEW_ROWS / 2)
    exact, others = (
        own * np.clip(share * spare / own.sum(), least, 1) for own, share, least in zip(needed, (0.7, 1), _LEAST)
    )
    counts = np.ceil(np.clip(np.maximum(exact, others), 1, 5000)).astype(int)
    _check_size(int(counts.sum() + jumps.sum()) + 1, width)
    piece, position = ragged(counts)
    t = np.append(breaks[piece] + np.diff(breaks)[piece] * position / counts[piece], breaks[-1])
    doubled = np.append(jumps[piece] & (position == 0), jumps[-1])
    row, copy = ragged(1 + doubled)
    return t[row], doubled[row] & (copy == 0)
