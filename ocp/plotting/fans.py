"""Fan charts of paths under noise."""

from __future__ import annotations

import math
from os import PathLike
from typing import Any

from matplotlib.figure import Figure

from ocp.plotting import style

_BANDS = ((0.05, 0.95, 0.18), (0.25, 0.75, 0.3))  # two shares, and the opacity between them
_MOST_PANELS = 12


def plot_fans(ensemble: Any, path: str | PathLike[str] | None = None) -> Figure:
    """Of many entries, as a long vector has, an even selection."""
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
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, fontsize=9, frameon=False)
    figure.suptitle(style.literal(f"{ensemble.title}: {ensemble.paths:,} paths"), fontsize=12)
    return style.finish(figure, path)
