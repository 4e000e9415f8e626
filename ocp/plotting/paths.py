"""States, controls, shadow prices and outputs against time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ocp.model.vectors import grouped
from ocp.plotting import style
from ocp.runtime.arrays import Array, ragged
from ocp.solution.curve import Curve, VectorCurve, breaks_until

_OWN_PANELS = 5  # up to so many of a kind get a panel each
_FEW_ENTRIES = 3
_TURNS = 3  # of a cycle, shown after the path has joined it


def polyline(curve: Curve, end: float | None = None) -> tuple[Array, Array]:
    """Points along a curve, with both sides of every break, so that a jump is drawn as one."""
    breaks = np.unique(curve.breaks if end is None else breaks_until(curve, end))
    breaks = breaks[np.isfinite(breaks)]
    if end is not None:
        breaks = np.append(breaks[breaks < end], min(end, curve.end))
    counts = np.ceil(600 * np.diff(breaks) / np.ptp(breaks)).astype(int) + (7 if len(breaks) < 200 else 1)
    piece, position = ragged(counts)
    last = position == counts[piece] - 1
    t = np.where(last, breaks[piece + 1], breaks[piece] + np.diff(breaks)[piece] * position / (counts[piece] - 1))
    values = np.where(last, curve(t, "left"), curve(t))
    return np.concatenate([t[:1], t, t[-1:]]), np.concatenate([[curve(t[0], "left")], values, [curve(t[-1])]])


def _panels(
    kind: str, given: Mapping[str, Any], result: Any, price: bool
) -> list[tuple[str, Mapping[str, Curve] | VectorCurve]]:
    """A vector has a panel of its own: a heat map, unless its entries are few enough for lines."""
    units, names = result.units, grouped(given, result.vectors)
    curves = {name: given[name] for name, entries in names.items() if not entries}

    def title(name: str) -> str:
        if not price:
            return style.label(name, units)
        return style.literal(f"shadow price of {name}" + (f" [per {units[name]}]" if units[name] else ""))

    vectors = [
        (title(name), given[name] if len(entries) > _FEW_ENTRIES else given[name].entries)
        for name, entries in names.items()
        if entries
    ]
    if len(curves) <= _OWN_PANELS:
        return [*vectors, *((title(name), {name: curve}) for name, curve in curves.items())]
    by_unit: dict[str, dict[str, Curve]] = {}
    for name, curve in curves.items():
        by_unit.setdefault(units[name], {})[name] = curve
    return vectors + [
        (style.literal(kind + (f" [{'per ' * price}{unit}]" if unit else "")), group) for unit, group in by_unit.items()
    ]


def plot_paths(result: Any, path: str | PathLike[str] | None = None, beside: Any = None) -> Figure:
    """Plot a solution or a simulation. `beside` is another solution to draw over it, dashed."""
    panels = [
        (title, curves, group)
        for group, kind in (
            ("states", "states"),
            ("controls", "controls"),
            ("costates", "shadow prices"),
            ("outputs", "outputs"),
        )
        for title, curves in _panels(kind, getattr(result, group, {}), result, group == "costates")
    ]
    figure, axes = style.panels(len(panels), style.label("t", result.units))
    end = shown_until(result)
    for ax, (title, curves, group) in zip(axes, panels):
        ax.set_title(title, fontsize=10, loc="left")
        if isinstance(curves, VectorCurve):
            _heat_map(ax, curves, result.start, result.end if end is None else end)
            continue
        shade_closures(ax, result, end)
        _draw_curves(ax, curves, end, result, beside, group)
        _steady_limits(ax, result, group, curves)
        if len(curves) > 1:
            style.legend(ax, ncols=2 if 4 < len(curves) <= len(style.COLOURS) else 1)
        elif ax is axes[0] and len(ax.get_legend_handles_labels()[0]) > 1:
            style.legend_below(ax)
    failed = "" if getattr(result, "converged", True) else " (last iterate; NOT a solution)"
    cycle = getattr(result, "cycle", None)
    repeats = f" (repeats every {cycle.period:.6g})" if cycle else ""
    figure.suptitle(style.literal(result.title) + failed + repeats, fontsize=12)
    return style.finish(figure, path)


def _heat_map(ax: Any, vector: VectorCurve, start: float, end: float) -> None:
    breaks = breaks_until(vector[0], end)
    edges = np.union1d(np.linspace(start, end, 400), breaks[(breaks > start) & (breaks < end)][:2000])
    values = vector((edges[1:] + edges[:-1]) / 2).T
    image = ax.pcolormesh(edges, np.arange(len(vector) + 1) - 0.5, values, cmap="viridis", rasterized=True)
    ax.figure.colorbar(image, ax=ax, pad=0.02)
    ax.set_ylabel("index")
    ax.locator_params(axis="y", integer=True)
    ax.grid(False)


def _draw_curves(ax: Any, curves: Mapping[str, Curve], end: float | None, result: Any, beside: Any, group: str) -> None:
    for i, (name, curve) in enumerate(curves.items()):
        many = len(curves) > len(style.COLOURS)
        look = {"color": _viridis(i / len(curves)), "linewidth": 1.2} if many else style.line(i)
        named = not many or i in (0, len(curves) // 2, len(curves) - 1)
        shown = result.method if beside is not None and len(curves) == 1 else style.literal(name)
        ax.plot(*polyline(curve, end), label=shown if named else None, **look)
        if beside is not None:
            other = getattr(beside, group)[name]
            ax.plot(
                *polyline(other, end),
                color=style.COLOURS[4],
                linestyle=(0, (2, 2)),
                linewidth=1.4,
                label=None if i else beside.method,
            )


def shown_until(result: Any) -> float | None:
    """On an infinite horizon, a time by which the states have visibly settled."""
    if math.isfinite(result.end):
        return None
    if result.cycle:
        return _cycling_from(result) + _TURNS * result.cycle.period
    t = np.linspace(result.start, result.start + result._trajectory.span, 1000)
    moving = np.zeros(len(t), dtype=bool)
    for curve in (*result.states.values(), *result.controls.values()):
        moving |= np.abs(curve(t) - curve(math.inf)) > 2e-3 * np.ptp(curve(t)) + 1e-6 * abs(curve(math.inf))
    return float(result.start + 2 * (t[moving].max() - result.start)) if moving[1:].any() else float(t[-1])


def _cycling_from(result: Any) -> float:
    """The time after which the states cannot be told from their cycle."""
    cycle = result.cycle
    t = np.linspace(result.start, cycle.start, 4001)
    in_cycle, apart = cycle.start + np.mod(t - cycle.start, cycle.period), t == result.start
    for x in result.states.values():
        apart |= np.abs(x(t) - x(in_cycle)) > 2e-3 * np.ptp(x(t)) + 1e-6 * np.abs(x(t)).max()
    return float(max([t[apart].max(), *(phase.start for phase in result.phases), *(i.time for i in result.impulses)]))


def shade_closures(ax: Any, result: Any, end: float | None = None) -> None:
    spans = [
        (p.start, min(p.end, end or p.end) - p.start) for p in result.phases if p.closed and p.start < (end or math.inf)
    ]
    if spans:
        ax.broken_barh(
            spans, (0, 1), transform=ax.get_xaxis_transform(), color="#000000", alpha=0.09, linewidth=0, label="closed"
        )


def _steady_limits(ax: Any, result: Any, group: str, curves: Mapping[str, Curve]) -> None:
    """A constant must look constant, not like its rounding errors magnified."""
    low, high = ax.dataLim.intervaly
    size = max(abs(low), abs(high))
    if group == "costates":
        worth = abs(result.objective) / max(np.abs(polyline(result.states[name])[1]).max() or 1.0 for name in curves)
        if size < 1e-9 * worth:
            ax.set_ylim(-1 if worth > 1e3 else -1e-3 * worth, 1 if worth > 1e3 else 1e-3 * worth)
            return
    if size > 0 and high - low < 1e-5 * size:
        ax.set_ylim(low - 0.05 * size, high + 0.05 * size)


def _viridis(share: float) -> Any:
    from matplotlib import colormaps

    return colormaps["viridis"](0.9 * share)
