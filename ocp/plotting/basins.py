"""The value's branches, the basins and the jump in the controls, around Skiba points."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from os import PathLike
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.analysis.skiba import Sample, Segment, SkibaPoints
from ocp.plotting import style
from ocp.runtime.calls import calling
from ocp.solution.summary import figure as written

_SAMPLES = 24  # over the whole segment
_BEYOND = np.array([0.01, 0.025, 0.045, 0.07, 0.1, 0.14])  # of the segment: where a beaten branch is followed


def plot_basins(points: SkibaPoints, path: str | PathLike[str] | None = None, axes: Sequence[Axes] = ()) -> Figure:
    """`axes` are one for the value, and one for the first control if it is to be drawn."""
    segment = points.segment
    with calling():
        basins = [_basin(points, i) for i in range(len(points) + 1)]
    first = basins[0][0][0].solution
    along = int(
        np.argmax(
            np.abs(segment.last - segment.first) / np.maximum(np.abs(segment.last), np.abs(segment.first) + 1e-300)
        )
    )
    name, controls = list(segment.names)[along], list(first.controls)[: len(axes) - 1 if axes else 3]
    axes = axes or style.new_figure(1 + len(controls), 1, (6.4, 3 + 2.2 * len(controls)), sharex=True)[1]
    edges = [segment.states(place)[along] for place in (0, *points.places, 1)]
    for ax, control in zip(axes, [None, *controls]):
        for i, ((best, *beaten), span) in enumerate(zip(basins, pairwise(edges))):
            colour, end = style.COLOURS[i % len(style.COLOURS)], best[0].solution.states[name](best[0].solution.end)
            ax.axvspan(*span, color=colour, alpha=0.08, linewidth=0)
            goal = (
                f"{name} → {written(round(end / np.ptp(edges), 6) * np.ptp(edges), 4)}"
                if first.end == np.inf
                else f"policy {i + 1}"
            )
            _draw(ax, segment, along, best, control, color=colour, linewidth=1.8, label=style.literal(goal))
            for other in beaten:
                _draw(ax, segment, along, other, control, color=colour, linewidth=1.1, linestyle="--")
        for edge in edges[1:-1]:
            ax.axvline(edge, color="black", linewidth=0.8, linestyle=":")
        ax.set(xlim=sorted((edges[0], edges[-1])), xlabel=style.label(name, first.units, f"{name} at the start"))
        ax.set_ylabel(style.label(control, first.units, f"{control} at the start") if control else "value")
        if ax.get_shared_x_axes().joined(ax, axes[-1]) and ax is not axes[-1]:
            ax.set_xlabel("")
    if points:
        axes[0].plot([], [], "--", color="grey", linewidth=1.1, label="beaten branch")
    where = ", ".join(written(edge, 6) for edge in edges[1:-1])
    axes[0].set_title(
        style.literal(f"Skiba point at {name} = {where}" if points else "No Skiba point"), fontsize=10, loc="left"
    )
    style.legend(axes[0])
    return style.finish(axes[0].figure, path)


def _draw(ax: Axes, segment: Segment, along: int, branch: list[Sample], control: str | None, **look: Any) -> None:
    """The value along a branch, or else a control's first value."""
    solutions = [sample.solution for sample in branch]
    y = [s.controls[control](s.start) if control else s.objective for s in solutions]
    ax.plot([segment.states(sample.place)[along] for sample in branch], y, **look)


def _basin(points: SkibaPoints, i: int) -> list[list[Sample]]:
    """The samples of the i-th branch where it is best, then those beyond each of its thresholds."""
    segment, (low, high) = points.segment, [0.0, *points.places, 1.0][i : i + 2]
    ends = [(Sample(low, points[i - 1].solutions[1]), -1)] if i else []
    ends += [(Sample(high, points[i].solutions[0]), 1)] if i < len(points) else []
    # Denser beside the thresholds, where the controls change fastest.
    places = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, int(_SAMPLES * (high - low)) + 4))) / 2
    best: list[Sample] = []
    for place in places.tolist():
        if all(abs(place - end.place) > 1e-9 for end, _ in ends):
            best.append(segment.solve(place, best[-1] if best else None, search=True))
    beaten = [
        segment.branch(end, (beyond := end.place + side * _BEYOND)[(beyond > 0) & (beyond < 1)]) for end, side in ends
    ]
    return [sorted(best + [end for end, _ in ends], key=lambda sample: sample.place), *beaten]
