"""What all figures share: colours, labels and saving."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from functools import partial
from os import PathLike
from typing import Any

from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import Formatter

from ocp.files.atomic import replacing
from ocp.files.saving import PICTURES, suffix_of
from ocp.plotting.notebook import Displayable, NotebookFigure
from ocp.runtime.progress import notebook
from ocp.solution.summary import figure as written

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart. Dashes help in grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
GREY = "#666666"
_LONG, _SUPERSCRIPTS = 1e5, str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def line(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)], "linewidth": 1.7}


def literal(text: str) -> str:
    """The user's text, which Matplotlib must not read as mathematics or, from a leading underscore, as hidden."""
    return "\u200b" * text.startswith("_") + " ".join(text.replace("$", r"\$").split())


def label(name: str, units: Mapping[str, str], shown: str | None = None) -> str:
    unit = units.get(name, "")
    return literal((shown or name) + (f" [{unit}]" if unit else ""))


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.2), **sharing: Any
) -> tuple[Figure, list[Any]]:
    """A figure and its axes, row by row. It joins pyplot only if the caller is using that, so that `show` finds it."""
    pyplot = sys.modules.get("matplotlib.pyplot")
    make: Any = NotebookFigure if notebook() else pyplot.figure if pyplot else Displayable
    figure = make(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="#e6e6e6", linewidth=0.6)
        ax.set_axisbelow(True)
        ax.tick_params(labelsize=9)
        ax.xaxis.set_major_formatter(_Ticks(years=True))
        ax.yaxis.set_major_formatter(_Ticks())
    return figure, axes


def panels(count: int, below: str, columns: int | None = None) -> tuple[Figure, list[Any]]:
    """So many axes that share the horizontal one, which is labelled `below` each column. They leave no hole."""
    columns = columns or (1 if count in (1, 2, 3, 5, 7) else 2 if count in (4, 6, 8, 10) else 3)
    rows = math.ceil(count / columns)
    size = (6.4 if columns == 1 else 4.6 * columns, 0.8 + (2.0 if rows <= 3 else 1.5) * rows)
    figure, axes = new_figure(rows, columns, size, sharex=True)
    for ax in axes[count:]:
        ax.remove()
    last = axes[count - 1]
    last.set_subplotspec(last.get_gridspec()[-1, (count - 1) % columns :])
    for ax in axes[(rows - 1) * columns : count]:
        ax.set_xlabel(below)
    return figure, axes[:count]


class _Ticks(Formatter):
    """In multiples of a `unit`. Numbers that may be `years` get no comma."""

    def __init__(self, years: bool = False) -> None:
        self.years, self.unit = years, 1.0
        self.plain: dict[str, str] = {}  # the labels before they got a unit

    def __call__(self, x: float, pos: int | None = None) -> str:
        text = tick(x / self.unit)
        return text.replace(",", "") if self.years and abs(x / self.unit) < 1e4 else text


def _shorten_ticks(figure: Figure) -> None:
    """A power of a thousand moves from long numbers into their label, as in "rent [10⁶ $/yr]"."""
    for ax in figure.axes:
        title = (partial(ax.get_title, "left"), partial(ax.set_title, loc="left", fontsize=10))
        for axis, (read, write) in (
            (ax.xaxis, (ax.get_xlabel, ax.set_xlabel)),
            (ax.yaxis, (ax.get_ylabel, ax.set_ylabel) if ax.get_ylabel() else title),
        ):
            ticks, largest = (
                axis.get_major_formatter(),
                max(map(abs, ax.get_xlim() if axis is ax.xaxis else ax.get_ylim())),
            )
            if isinstance(ticks, _Ticks) and read() and axis.get_scale() == "linear" and largest >= _LONG:
                power = 3 * int(math.log10(largest / 2) // 3)
                ticks.unit, factor = 10.0**power, "10" + str(power).translate(_SUPERSCRIPTS)
                plain = ticks.plain.get(read(), read())
                name, bracket, unit = plain.rpartition(" [") if plain.endswith("]") else ("", "", "")
                write(f"{name} [{factor} {'× ' * unit[:1].isdigit()}{unit}" if bracket else f"{plain} [{factor}]")
                ticks.plain[read()] = plain


def tick(value: float) -> str:
    return written(value, 7).replace("-", "−")


def legend(ax: Any, **options: Any) -> None:
    """Beside the axes, where it covers nothing."""
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, fontsize=8.5, frameon=False, **options)


def legend_below(ax: Any) -> None:
    """For all panels, from one of them."""
    ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, fontsize=9, frameon=False)


def finish(drawn: Figure | SubFigure, path: str | PathLike[str] | None) -> Figure:
    """Write the figure if there is a path."""
    figure = drawn.figure  # the whole one, if the user's axes lie in a part
    _shorten_ticks(figure)
    if path is not None:
        kind = suffix_of(path, PICTURES)[1:]
        with replacing(path) as file:
            figure.savefig(file, format=kind, dpi=150)
        if "matplotlib.pyplot" in sys.modules:
            sys.modules["matplotlib.pyplot"].close(figure)
    return figure
