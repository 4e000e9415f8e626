"""Pictures of a fishery's economics, and bifurcation diagrams."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from typing import Any

import casadi as ca
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.analysis.bifurcations import Diagram, bifurcations
from ocp.analysis.reference import reference_points
from ocp.errors import ModelError, unknown_name
from ocp.model.problem import Problem
from ocp.model.system import Values, at_rest, flow_of, system_of
from ocp.plotting import style
from ocp.plotting.paths import polyline, shown_until
from ocp.runtime.arrays import Array, call_rows
from ocp.runtime.calls import public
from ocp.solution.result import Solution

Path = str | PathLike[str] | None
_MARKERS = {
    "MSY": "o",
    "MEY": "s",
    "open access": "^",
    "saddle-node": "o",
    "transcritical": "s",
    "pitchfork": "D",
    "Hopf": "^",
    "period-doubling": "v",
}


def _mark(ax: Any, kind: str, x: Any, y: Any) -> None:
    colour = style.COLOURS[1 + list(_MARKERS).index(kind) % 3]
    ax.plot(
        x,
        y,
        _MARKERS[kind],
        color=colour,
        markeredgecolor="black",
        markeredgewidth=0.6,
        markersize=7,
        label=kind,
        zorder=5,
    )


def _by_stability(ax: Any, x: Array, y: Array, stable: Array) -> None:
    """Solid where stable and dashed where not, with each in the legend once."""
    for wanted, dashes, words in ((True, "-", "stable"), (False, "--", "unstable")):
        chosen = stable == wanted
        if chosen.sum() > 1:
            chosen |= np.append(False, chosen[:-1])
            new = words not in ax.get_legend_handles_labels()[1]
            ax.plot(
                np.where(chosen, x, np.nan),
                y,
                dashes,
                color=style.COLOURS[0] if wanted else style.GREY,
                linewidth=1.8 if wanted else 1.2,
                label=words if new else None,
                zorder=2 + wanted,
            )


def plot_diagram(diagram: Diagram, path: Path = None, axes: Sequence[Axes] | None = None) -> Figure:
    if not diagram.branches:
        raise ModelError("There is no branch of equilibria to draw.")
    names = list(diagram.branches[0].states)[: len(axes) if axes else 4]
    axes = axes or style.new_figure(len(names), 1, (6.4, 1.4 + 2.6 * len(names) ** 0.8), sharex=True)[1]
    for ax, name in zip(axes, names):
        for branch in diagram.branches:
            _by_stability(ax, branch.values, branch.states[name], branch.stable)
        for kind in dict.fromkeys(point.kind for point in diagram.points):
            _mark(
                ax, kind, *zip(*((point.value, point.states[name]) for point in diagram.points if point.kind == kind))
            )
        ax.set_ylabel(style.label(name, diagram.units))
    axes[-1].set_xlabel(style.label(diagram.name, diagram.units))
    axes[-1].locator_params(axis="x", nbins=5)
    style.legend(axes[0])
    return style.finish(axes[0].figure, path)


@public
def yield_curves(
    problem: Problem,
    catch: str = "catch",
    parameters: Values = None,
    path: Path = None,
    axes: Sequence[Axes] | None = None,
    *,
    time_limit: float | None = None,
) -> Figure:
    """For one control: growth against the stock, and the sustainable catch and rent against effort, with the
    reference points. With several states the growth curve is left out."""
    system, points = system_of(problem, parameters), reference_points(problem, catch, parameters)
    if len(system.inputs) != 1:
        raise ModelError(f"Yield curves are for one control, and the problem has {len(system.inputs)}.")
    (effort,), units, p = system.inputs, system.scenario.model.units, system.scenario.p
    single, marked = len(system.states) == 1, {"MSY": points.msy, "MEY": points.mey, "open access": points.open_access}
    axes = axes or style.new_figure(1, 2 + single, (4.3 * (2 + single), 3.7))[1]
    landed = at_rest(system.statement, problem[catch])
    measures, largest = system.function(landed, system.scenario.model.sense * system.running), 0.0
    for branch in bifurcations(problem, effort, parameters=parameters).branches:
        x = np.column_stack(list(branch.states.values()))
        if x.any():
            largest = max(largest, x.max())
            for ax, values in zip(axes[-2:], call_rows(measures, len(x), x, branch.values, p)):
                _by_stability(ax, branch.values, values[:, 0], branch.stable)
    axes[-2].set(xlabel=style.label(effort, units), ylabel=style.label(catch, units, "sustainable catch"))
    axes[-1].set(xlabel=style.label(effort, units), ylabel=style.label("rent", units, "sustainable rent"))
    if single:
        stock = np.linspace(0, largest, 400)
        growth = system.function(system.rates)
        axes[0].plot(stock, call_rows(growth, len(stock), stock, system.controls(None), p)[0], **style.line(0))
        axes[0].set(xlabel=style.label(system.states[0], units), ylabel=style.label(catch, units, "natural growth"))
    for kind, point in marked.items():
        if point is not None:
            _mark(axes[-2], kind, point.controls[effort], point.catch)
            _mark(axes[-1], kind, point.controls[effort], point.rent)
            if single:
                level = point.states[system.states[0]]
                _mark(axes[0], kind, level, call_rows(growth, 1, level, system.controls(None), p)[0][0, 0])
    for ax in axes:
        ax.axhline(0, color="black", linewidth=0.6)
        ax.locator_params(axis="x", nbins=4)
    style.legend(axes[-2])
    return style.finish(axes[0].figure, path)


@public
def shadow_price(
    problem: Problem,
    solution: Solution,
    state: str | None = None,
    control: str | None = None,
    path: Path = None,
    ax: Axes | None = None,
    *,
    time_limit: float | None = None,
) -> Figure:
    """A stock's shadow price against the net revenue from taking one more unit of it by a control, along a solution.

    Harvesting pays where the net revenue is the higher. With several stocks, that revenue is net of what the control
    does to the others.
    """
    shared = {name: value for name, value in solution.parameters.items() if name in problem}
    system = flow_of(problem, shared, "A plot of the marginal revenue")
    state, control = state or system.states[0], control or next(iter(solution.controls), "")
    for name, kind, known in ((state, "state", system.states), (control, "control", solution.controls)):
        if name not in known:
            raise ModelError(unknown_name(kind, name, known))
    i, others = system.states.index(state), ca.SX.sym("l", len(system.states))
    effect = ca.jacobian(system.rates, problem[control])
    gain = ca.gradient(system.running, problem[control]) + ca.dot(others, effect) - others[i] * effect[i]
    t, price = polyline(solution.costates[state], shown_until(solution))
    x, costates = (
        np.column_stack([curve(t) for curve in group.values()]) for group in (solution.states, solution.costates)
    )
    u = np.column_stack(
        [
            solution.controls[name](t) if name in solution.controls else np.full(len(t), solution.variables[name])
            for name in system.inputs
        ]
    )
    revenue = call_rows(system.function(-gain / effect[i], extra=[others]), len(t), x, u, system.scenario.p, costates)[
        0
    ][:, 0]
    ax = ax or style.new_figure()[1][0]
    ax.plot(t, price, label="shadow price", **style.line(0))
    ax.plot(t, revenue, label="marginal net revenue", **style.line(1))
    unit = solution.units[state]
    ax.set(
        xlabel=style.label("t", solution.units),
        ylabel=style.literal(f"value of {state}" + (f" [per {unit}]" if unit else "")),
    )
    style.legend(ax)
    return style.finish(ax.figure, path)
