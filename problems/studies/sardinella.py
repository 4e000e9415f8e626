"""What Ibrahim's two studies of the sardinella share: measures of a solution, table columns and figures."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

import ocp
from ocp import plotting
from ocp.analysis.reference import ReferencePoint
from ocp.plotting import style
from ocp.reporting.blocks import Printed

Measure = Callable[[ocp.Solution], float]
QUANTITIES = ("stock [t]", "effort [trips/yr]", "catch [t/yr]", "rent [$/yr]")


def stock(t: float) -> Measure:
    return lambda s: float(s.states["x"](t))


def price(t: float) -> Measure:
    return lambda s: float(s.costates["x"](t))


def margin(t: float) -> Measure:
    """The net revenue from one more tonne landed. Where the price falls with the catch, that fall counts too."""

    def of(s: ocp.Solution) -> float:
        p = s.parameters
        gross = p["p"] if "p" in p else p["p1"] - p["p2"] * float(s.outputs["catch"](t))
        return gross - p["c"] / (p["q"] * stock(t)(s))

    return of


def opening(s: ocp.Solution) -> float:
    return float(s.arcs["E"][0].end)


def arcs(s: ocp.Solution) -> str:
    return ", ".join(f"{arc.kind} to {arc.end:.3f}" for arc in s.arcs["E"])


def change(quantity: str, printed: str, new: Sequence[ocp.Solution], old: Sequence[ocp.Solution]) -> Printed:
    """The change in revenue in per cent, by each method."""
    ours, sweep = (100 * (a.objective / b.objective - 1) for a, b in zip(new, old))
    return Printed(f"{quantity} [%]", printed, ours, sweep)


def levels(point: ReferencePoint | None) -> tuple[float, ...]:
    assert point is not None
    return point.states["x"], point.controls["E"], point.catch, point.rent


def column(label: str, printed: str, ours: Iterable[float]) -> list[Printed]:
    return [Printed(f"{label}: {name}", text, value) for name, text, value in zip(QUANTITIES, printed.split(), ours)]


def curves(problem: ocp.Problem, efforts: Sequence[float], until: float) -> Any:
    """Solution curves under each constant effort, side by side."""
    figure, axes = style.new_figure(1, len(efforts), (4.2 * len(efforts), 4.1), sharey=True)
    for ax, effort in zip(axes, efforts):
        plotting.solution_curves(problem, {"E": effort}, list(np.linspace(1e5, 1.1e6, 8)), until, ax=ax)
        style.legend(ax)
        ax.label_outer()
    return figure


def prices(name: str, solution: ocp.Solution) -> Any:
    figure = plotting.shadow_price(ocp.catalogue.load(name), solution)
    figure.axes[0].set_ylabel(style.literal("value of a tonne [$/t]"))
    return figure
