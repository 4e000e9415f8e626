"""Many paths in one picture: under noise, or in scenarios."""

from __future__ import annotations

import math
from os import PathLike
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ocp.errors import ModelError
from ocp.plotting import style
from ocp.plotting.paths import polyline, shade_closures, shown_until

_BANDS = ((0.05, 0.95, 0.18), (0.25, 0.75, 0.3))  # two shares, and the opacity between them
_MOST_PANELS = 12


def plot_fans(ensemble: Any, path: str | PathLike[str] | None = None) -> Figure:
    """The mean and quantile bands of each quantity, or of an even selection if there are many."""
    groups = [list(group.items()) for group in (ensemble.states, ensemble.controls, ensemble.outputs)]
    most = _MOST_PANELS if sum(map(len, groups)) <= _MOST_PANELS else _MOST_PANELS // len(groups)
    means = dict(pair for group in groups for pair in group[:: math.ceil(len(group) / most) or 1])
    figure, axes = style.panels(len(means), style.label("t", ensemble.units))
    t = ensemble._times
    for ax, (name, mean) in zip(axes, means.items()):
        for low, high, opacity in _BANDS:
            edges = (ensemble.quantile(name, share)(t) for share in (low, high))
            label = f"{high - low:.0%} of the paths"
            ax.fill_between(t, *edges, color=style.COLOURS[0], alpha=opacity, linewidth=0, label=label)
        ax.plot(t, mean(t), label="mean", **style.line(0))
        ax.set_title(style.label(name, ensemble.units), fontsize=10, loc="left")
    style.legend_below(axes[0])
    figure.suptitle(style.literal(f"{ensemble.title}: {ensemble.paths:,} paths"), fontsize=12)
    return style.finish(figure, path)


def plot_scenarios(robust: Any, path: str | PathLike[str] | None = None) -> Figure:
    """The states in every scenario, with the worst one marked; and the controls."""
    solution, end = robust.solution, shown_until(robust.solution)
    groups = [list(group.items()) for group in (robust.states, robust.controls)]
    curves = dict(pair for group in groups for pair in group[:: math.ceil(2 * len(group) / _MOST_PANELS) or 1])
    figure, axes = style.panels(len(curves), style.label("t", solution.units))
    worst = int((robust.objectives if solution.sense == "maximize" else -robust.objectives).argmin())
    for ax, (name, curve) in zip(axes, curves.items()):
        ax.set_title(style.label(name, solution.units), fontsize=10, loc="left")
        shade_closures(ax, solution, end)
        if name in robust.controls:
            ax.plot(*polyline(curve, end), **style.line(0))
            continue
        for k in range(len(curve)):
            ax.plot(*polyline(curve[k], end), color=style.COLOURS[0], linewidth=0.8, alpha=max(len(curve) ** -0.3, 0.1))
        ax.plot(*polyline(curve[worst], end), label="worst scenario", **style.line(1))
    style.legend_below(axes[0])
    figure.suptitle(
        f"{style.literal(solution.title)}\nbest {robust.measure} of {len(robust.scenarios):,} scenarios", fontsize=12
    )
    return style.finish(figure, path)


def plot_density(long_run: Any, path: str | PathLike[str] | None = None) -> Figure:
    if long_run.density is None:
        raise ModelError(f"There is no density to draw: {long_run.state} dies out.")
    figure, (ax,) = style.new_figure()
    x = np.linspace(long_run.quantile(2e-4), long_run.quantile(1 - 2e-4), 800)
    ax.plot(x, long_run.density(x), **style.line(0))
    inside = (x >= long_run.quantile(0.05)) & (x <= long_run.quantile(0.95))
    ax.fill_between(
        x, long_run.density(x), where=inside, color=style.COLOURS[0], alpha=0.18, linewidth=0, label="90% of the time"
    )
    ax.axvline(long_run.mean, label="mean", **style.line(1))
    ax.set(xlabel=style.label(long_run.state, long_run.units), ylabel="density", ylim=(0, None))
    ax.locator_params(axis="x", nbins=5)
    style.legend(ax)
    figure.suptitle(style.literal(f"{long_run.title}: the long run"), fontsize=12)
    return style.finish(figure, path)
