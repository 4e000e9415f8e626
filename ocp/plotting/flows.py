"""Pictures of the flow under constant controls."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.analysis.equilibria import Equilibrium, equilibria, typical_pace
from ocp.errors import ModelError, unknown_name
from ocp.model.problem import Problem
from ocp.model.system import Region, System, Values, flow_of
from ocp.plotting import style
from ocp.runtime.arrays import Array, call, call_rows
from ocp.runtime.calls import public
from ocp.solution.summary import listed

Path = str | PathLike[str] | None


@public
def solution_curves(
    problem: Problem,
    controls: Values = None,
    starts: Sequence[float] | None = None,
    until: float | None = None,
    parameters: Values = None,
    region: Region = None,
    path: Path = None,
    ax: Axes | None = None,
    *,
    time_limit: float | None = None,
) -> Figure:
    """One state against time from several starts, on its slope field, with the equilibria."""
    system = flow_of(problem, parameters, "A phase portrait")
    if len(system.states) != 1:
        raise ModelError("A slope field is for one state. For more, use phase_portrait.")
    u, found = system.controls(controls), equilibria(problem, controls, parameters)
    (low,), (high,) = _view(system, found, region, [0], unfished=True)
    until = until or 12 / typical_pace(
        system, system.controls(None), system.scenario.p, np.array([0.8 * max(high, -low)])
    )
    ax = ax or style.new_figure()[1][0]
    t, x = np.meshgrid(np.linspace(0, until, 25), np.linspace(low, high, 21))
    slope = call_rows(system.field, x.size, x.ravel(), u, system.scenario.p)[0].reshape(x.shape) * until / (high - low)
    length = np.hypot(1, 0.65 * slope) * 40
    ax.quiver(
        t,
        x,
        until / length,
        slope * (high - low) / length,
        angles="xy",
        scale_units="xy",
        scale=1,
        pivot="mid",
        headwidth=1,
        headlength=0,
        headaxislength=0,
        width=0.002,
        color="#b0b0b0",
    )
    for start in np.linspace(low, high, 10)[1:-1] if starts is None else starts:
        times, states = _orbit(system, u, np.array([start], dtype=float), until, np.array([high - low]))
        ax.plot(times, states[0], color=style.COLOURS[0], linewidth=1.4)
    for point in found:
        level = next(iter(point.states.values()))
        words = "non-hyperbolic" if point.stable is None else "stable" if point.stable else "unstable"
        ax.axhline(
            level,
            color=style.COLOURS[1],
            linestyle="-" if point.stable else "--",
            linewidth=1.6,
            label=f"{words} at {level:,.6g}",
        )
    ax.set(xlim=(0, until), ylim=(low - 0.02 * (high - low), high))
    return _finish(ax, system, found.controls, "t", system.states[0], path)


@public
def phase_portrait(
    problem: Problem,
    controls: Values = None,
    axes: tuple[str, str] | None = None,
    starts: Sequence[Sequence[float]] | None = None,
    parameters: Values = None,
    region: Region = None,
    path: Path = None,
    ax: Axes | None = None,
    *,
    time_limit: float | None = None,
) -> Figure:
    """Two states against each other, with the flow, the nullclines, the equilibria, and the orbits from `starts`.

    With more states, the flow is that of the slice through a stable equilibrium, and orbits are projected.
    """
    system = flow_of(problem, parameters, "A phase portrait")
    names = axes or system.states[:2]
    if len(names) != 2:
        raise ModelError("A phase portrait needs two states. For one, use solution_curves.")
    for name in set(names) - set(system.states):
        raise ModelError(unknown_name("state", name, system.states))
    shown, u, found = (
        [system.states.index(name) for name in names],
        system.controls(controls),
        equilibria(problem, controls, parameters),
    )
    low, high = _view(system, found, region, shown, unfished=not any(all(point.states.values()) for point in found))
    ax = ax or style.new_figure(size=(6.4, 4.8))[1][0]
    base = np.array(
        next(
            (list(point.states.values()) for point in found if point.stable),
            np.nan_to_num(system.scenario.limits.initial),
        )
    )
    # The grid stops just short of the axes, along which a stock's rate vanishes too.
    a, b = np.meshgrid(*(np.linspace(low[i] + 1e-6 * (high[i] - low[i]), high[i], 160) for i in (0, 1)))
    x = np.tile(base, (a.size, 1))
    x[:, shown] = np.column_stack([a.ravel(), b.ravel()])
    rates = call_rows(system.field, len(x), x, u, system.scenario.p)[0][:, shown].T.reshape(2, *a.shape)
    across, up = np.nan_to_num(rates)
    ax.streamplot(a[0], b[:, 0], across, up, color="#b8b8b8", linewidth=0.6, density=1.0, arrowsize=0.8)
    for i, name in enumerate(names):
        if np.nanmin(rates[i]) < 0 < np.nanmax(rates[i]):
            look: dict[str, Any] = {"color": style.COLOURS[i + 1], "linestyle": style.DASHES[i + 1]}
            ax.contour(a, b, rates[i], [0], colors=[look["color"]], linestyles=[look["linestyle"]], linewidths=1.6)
            ax.plot([], [], **look, label=style.literal(f"{name}′ = 0"))
    initial, sizes = system.scenario.limits.initial, system.sizes(u)
    slowest = min((abs(value.real) for point in found if point.stable for value in point.eigenvalues), default=0.0)
    pace = typical_pace(system, u, system.scenario.p, sizes)
    for start in [initial] * (not np.isnan(initial).any()) if starts is None else starts:
        orbit = _orbit(system, u, np.array(start, dtype=float), min(8 / (slowest or 1e-300), 400 / pace), sizes)[1][
            shown
        ]
        ax.plot(*orbit, color=style.COLOURS[0], linewidth=1.5, marker="s", markersize=4, markevery=[0])
    _mark_equilibria(ax, found, names)
    ax.set(xlim=(low[0] - 0.02 * (high[0] - low[0]), high[0]), ylim=(low[1] - 0.03 * (high[1] - low[1]), high[1]))
    ax.locator_params(axis="x", nbins=4)
    return _finish(ax, system, found.controls, *names, path)


def _mark_equilibria(ax: Any, found: Sequence[Equilibrium], names: Sequence[str]) -> None:
    for words in dict.fromkeys(point.describe() for point in found):
        points = [[point.states[name] for name in names] for point in found if point.describe() == words]
        marker = "X" if words == "saddle" else "D" if words == "non-hyperbolic" else "o"
        ax.plot(
            *np.transpose(points),
            marker,
            color="black",
            markerfacecolor="black" if words.startswith("stable") else "white",
            markersize=8,
            label=words,
            zorder=5,
        )


def _view(
    system: System, found: Sequence[Equilibrium], region: Region, shown: list[int], unfished: bool
) -> tuple[Array, Array]:
    """Ranges that take in the start and the equilibria; with `unfished`, those without controls too."""
    points = [*found, *(equilibria(system.problem, None, system.scenario.parameters) if unfished else ())]
    reached = np.abs(
        [np.nan_to_num(system.scenario.limits.initial), *(list(point.states.values()) for point in points)]
    ).max(axis=0)
    low, high = system.box(
        region, np.where(reached > 0, reached, system.sizes(system.controls(None))), 1.2 if len(shown) == 1 else 1.5
    )
    return low[shown], high[shown]


def _orbit(system: System, u: Array, start: Array, until: float, sizes: Array) -> tuple[Array, Array]:
    from scipy.integrate import solve_ivp

    floor = system.scenario.limits.state_lower

    def rates(t: float, x: Array) -> Array:
        slope = np.nan_to_num(call(system.field, np.maximum(x, floor), u, system.scenario.p)[0])
        return np.where(x <= floor, np.maximum(slope, 0), slope)

    def escaped(t: float, x: Array) -> float:
        return 1e3 - np.abs(x / sizes).max()

    escaped.terminal = True  # type: ignore[attr-defined]
    result = solve_ivp(
        rates, (0, until), start, "LSODA", dense_output=True, events=escaped, rtol=1e-7, atol=1e-10 * sizes
    )
    # The integrator's own steps are short where the orbit is fast, which even spacing would draw as a polygon.
    times = np.union1d(result.t, np.linspace(0, result.t[-1], 1500))
    return (times, result.sol(times)) if len(result.t) > 1 else (result.t, result.y)


def _finish(ax: Any, system: System, controls: Mapping[str, float], across: str, up: str, path: Path) -> Figure:
    units = system.scenario.model.units
    ax.set(xlabel=style.label(across, units), ylabel=style.label(up, units))
    ax.set_title(style.literal(listed(controls, digits=7) or system.scenario.model.title), fontsize=10, loc="left")
    ax.grid(False)
    if ax.get_legend_handles_labels()[0]:
        style.legend(ax)
    return style.finish(ax.figure, path)
