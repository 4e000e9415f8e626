"""What all figures share: colours, labels and saving."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from os import PathLike
from typing import Any

from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter

from ocp.files.atomic import replacing
from ocp.files.saving import PICTURES, suffix_of
from ocp.solution.summary import figure as written

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart. Dashes help in grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
GREY = "#666666"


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
    make = sys.modules["matplotlib.pyplot"].figure if "matplotlib.pyplot" in sys.modules else _Displayable
    figure = make(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="#e6e6e6", linewidth=0.6)
        ax.set_axisbelow(True)
        ax.tick_params(labelsize=9)
        ax.xaxis.set_major_formatter(
            FuncFormatter(lambda value, _: tick(value) if abs(value) >= 1e4 else tick(value).replace(",", ""))
        )
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: tick(value)))
    return figure, axes


def panels(count: int, below: str) -> tuple[Figure, list[Any]]:
    """So many axes that share the horizontal one, which is labelled `below` each column."""
    columns = 1 if count <= 3 else 2 if count <= 6 else 3
    rows = math.ceil(count / columns)
    figure, axes = new_figure(rows, columns, (6.4 if columns == 1 else 4.6 * columns, 0.6 + 2.1 * rows), sharex=True)
    for ax in axes[count:]:
        ax.remove()
    for ax in axes[max(count - columns, 0) : count]:
        ax.set_xlabel(below)
        ax.tick_params(labelbottom=True)
    return figure, axes[:count]


class _Displayable(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows the figure even if pyplot was never imported."""
        import io

        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def tick(value: float) -> str:
    return written(value, 7).replace("-", "−")


def legend(ax: Any, **options: Any) -> None:
    ax.legend(**{"fontsize": 8.5, "framealpha": 0.9, "edgecolor": "none"} | options)


def finish(drawn: Figure | SubFigure, path: str | PathLike[str] | None) -> Figure:
    """Write the figure if there is a path."""
    figure = drawn.figure  # the whole one, if the user's axes lie in a part
    if path is not None:
        kind = suffix_of(path, PICTURES)[1:]
        with replacing(path) as file:
            figure.savefig(file, format=kind, dpi=150)
        if "matplotlib.pyplot" in sys.modules:
            sys.modules["matplotlib.pyplot"].close(figure)
    return figure
