"""Feedback rules: curves against one stock, or maps over two states or over time and the stock."""

from __future__ import annotations

from os import PathLike
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from ocp.plotting import style
from ocp.solution.rule import FeedbackRule, GridRule

_PIXELS, _TURNS = 400, 2


def plot_rule(rule: Any, path: str | PathLike[str] | None = None) -> Figure:
    panels = {**rule.controls, "value" + "_" * ("value" in rule.controls): rule.value}
    figure, axes = style.new_figure(len(panels), 1, (6.4, 0.8 + 2.5 * len(panels)), sharex=True)
    for ax, (name, function) in zip(axes, panels.items()):
        below = _curve(ax, rule, function) if isinstance(rule, FeedbackRule) else _map(ax, rule, function)
        ax.set_title(style.label(name, rule.units), fontsize=10, loc="left")
    axes[-1].set_xlabel(style.label(below, rule.units))
    axes[-1].locator_params(axis="x", nbins=5)
    if axes[0].get_legend_handles_labels()[0]:
        style.legend(axes[0])
    start = isinstance(rule, GridRule) and len(rule.states) > 1 and len(rule.times) > 1
    figure.suptitle(
        style.literal(f"{rule.title}: feedback rule") + (f" at t = {rule.start:g}" if start else ""), fontsize=12
    )
    return style.finish(figure, path)


def _curve(ax: Any, rule: FeedbackRule, function: Any) -> str:
    x = np.repeat(rule.value.breaks, 2)
    ax.plot(x, np.where(np.arange(len(x)) % 2, function(x), function(x, "left")), **style.line(0))
    if rule.targets:
        targets = np.clip(rule.targets, x[0], x[-1])
        ax.plot(targets, function(targets), "o", color=style.COLOURS[1], label="steady state")
    return rule.state


def _map(ax: Any, rule: GridRule, function: Any) -> str:
    axes = [np.linspace(low, high, _PIXELS) for low, high in rule.ranges]
    if len(axes) > 1:
        names, table = rule.states, function(axes[0], axes[1][:, None])
    else:
        last = rule.cycle.start + _TURNS * rule.cycle.period if rule.cycle else rule.times[-1]
        end = min(rule.end, last if rule.cycle else last + (last - rule.start) / 4)
        axes.insert(0, np.linspace(rule.start, end, _PIXELS))
        names, table = ("t", *rule.states), function(axes[1][:, None], t=axes[0])
    image = ax.pcolormesh(*axes, table, cmap="viridis", rasterized=True)
    ax.figure.colorbar(image, ax=ax, pad=0.02, format=FuncFormatter(lambda value, _: style.tick(value)))
    ax.set_ylabel(style.label(names[1], rule.units))
    ax.grid(False)
    return names[0]
