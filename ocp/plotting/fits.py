"""A fit beside its data."""

from __future__ import annotations

import math
from os import PathLike
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ocp.plotting import style
from ocp.runtime.arrays import Array
from ocp.solution.fit import Band, Fit

_MOST = 4  # of the series, and of the states and controls: an even selection


def plot_fit(fit: Fit, path: str | PathLike[str] | None = None) -> Figure:
    """A row for each series, with its residuals on the right. The states and what was applied follow."""
    series, states, applied = (
        [*own][:: math.ceil(len(own) / _MOST) or 1] for own in (fit.series, fit.paths, fit.applied)
    )
    count = 2 * len(series) + len(states) + len(applied)
    figure, axes = style.panels(count, style.label("t", fit.units), columns=2)
    panels, titles = iter(axes), []
    for title in series:
        own, left, right = fit.series[title], next(panels), next(panels)
        t = fit.rows if own.observed == "start" else np.append((fit.rows[1:] + fit.rows[:-1]) / 2, np.nan)
        dense = own.name in fit.paths and own.observed == "start"
        _band(left, *((fit.times, fit.paths[own.name]) if dense else (t, own.fitted)), fit.level)
        left.plot(t, own.values, "o", markersize=3.5, color="black", label="data")
        right.axhline(0, color=style.GREY, linewidth=0.8)
        right.vlines(t, 0, own.residuals, color=style.GREY, linewidth=0.8)
        right.plot(t, own.residuals, "o", markersize=3.5, color="black")
        logged = " of the logarithm" * (own.errors == "lognormal")
        titles += [style.label(own.name, fit.units, title), style.literal(f"{title}: residuals{logged}")]
    for name in states:
        _band(next(panels), fit.times, fit.paths[name], fit.level)
        titles.append(style.label(name, fit.units))
    for name in applied:
        next(panels).stairs(fit.applied[name][:-1], fit.rows, baseline=None, **style.line(0) | {"color": "black"})
        titles.append(style.label(name, fit.units, f"{name}, as applied"))
    for ax, title in zip(axes, titles):
        ax.set_title(title, fontsize=10, loc="left")
    style.legend_below(axes[0])
    figure.suptitle(style.literal(fit.title), fontsize=12)
    return style.finish(figure, path)


def _band(ax: Any, t: Array, band: Band, level: float) -> None:
    """A band that the data hardly limit is cut, so that the fit stays visible."""
    reach = 5 * np.nanmax(np.abs(band.values))
    low, high = np.clip([band.low, band.high], -reach, reach)
    ax.fill_between(t, low, high, color=style.COLOURS[0], alpha=0.2, linewidth=0, label=f"{100 * level:g}% band")
    ax.plot(t, band.values, label="fit", **style.line(0))
