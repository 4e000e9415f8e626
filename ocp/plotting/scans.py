"""A scan's objective against its parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ocp.plotting import style
from ocp.runtime.arrays import Array
from ocp.scanning.result import Scan
from ocp.solution.summary import figure as written


def plot_scan(scan: Scan, path: str | PathLike[str] | None = None) -> Figure:
    """Curves for a grid in one or two parameters, and otherwise a point for each scenario."""
    values = {
        name: np.array([row.parameters.get(name, default) for row in scan]) for name, default in scan.defaults.items()
    }
    varied = sorted((name for name in values if len(set(values[name])) > 1), key=lambda name: -len(set(values[name])))
    gridded = 0 < len(varied) <= 2 and math.prod([len(set(values[name])) for name in varied]) <= 2 * len(scan)
    gridded = gridded and bool(np.isfinite(values[varied[0]]).all()) and not any(row.label for row in scan)
    figure, (ax,) = style.new_figure()
    across, objectives = values[varied[0]] if gridded else np.arange(1.0, len(scan) + 1), scan.objectives
    if not gridded:
        ax.plot(across, objectives, "o", color=style.COLOURS[0])
        if len(scan) <= 20:
            ax.set_xticks(
                across, [style.literal(row.label or str(i + 1)) for i, row in enumerate(scan)], rotation=30, ha="right"
            )
    else:
        _draw_grid(ax, scan, values, varied)
    status = np.array([row.status for row in scan])
    if (rough := status == "inaccurate").any():
        ax.plot(across[rough], objectives[rough], "o", markersize=10, mfc="none", color="black", label="inaccurate")
    if (failed := status == "failed").any():  # it has no objective, so it stands on the axis
        along = {"transform": ax.get_xaxis_transform(), "color": "black"}
        ax.vlines(across[failed], 0, 1, linestyle=":", linewidth=0.8, **along)
        ax.plot(across[failed], np.zeros(failed.sum()), "X", markersize=9, clip_on=False, label="failed", **along)
    ax.set(xlabel=style.label(varied[0], scan.units) if gridded else "scenario", ylabel="objective")
    ax.set_title(style.literal(scan.title), fontsize=11)
    if ax.get_legend_handles_labels()[0]:
        style.legend(ax)
    return style.finish(figure, path)


def _draw_grid(ax: Any, scan: Scan, values: Mapping[str, Array], varied: list[str]) -> None:
    """A curve along the first varied parameter for each value of the second."""
    across, objectives = values[varied[0]], scan.objectives
    second = values[varied[1]] if len(varied) == 2 else np.zeros(len(scan))
    levels = np.unique(second)
    few = len(levels) <= len(style.COLOURS) or np.isinf(levels).any()
    shades = ScalarMappable(Normalize(levels[0], levels[-1]), colormaps["viridis"])
    for i, level in enumerate(levels):
        chosen = np.flatnonzero(second == level)[np.argsort(across[second == level])]
        look = (
            style.line(i) | {"label": style.literal(f"{varied[-1]} = {written(level, 5)}")}
            if few
            else {"color": shades.to_rgba(level)}
        )
        ax.plot(
            across[chosen],
            objectives[chosen],
            marker="o",
            markersize=3,
            **look | ({} if len(varied) == 2 else {"label": None}),
        )
    if not few:
        ax.figure.colorbar(
            shades, ax=ax, label=style.label(varied[1], scan.units), format=ax.yaxis.get_major_formatter()
        )
    ax.locator_params(axis="x", nbins=6)
