"""Feedback rules: the optimal controls and the value as functions of the states."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.runtime.arrays import Array
from ocp.solution.curve import ByName, Curve, Cycle, Side, through_points
from ocp.solution.display import Shown
from ocp.solution.result import Evidence
from ocp.solution.summary import checks_table, columns, figure
from ocp.solution.surface import CUBIC, LINEAR, Surface, by_state

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_JUMP, _SAME = 5e-3, 1e-6  # of a control; and of the range: two jumps so close are one, with a singular arc between


@dataclass(frozen=True, eq=False)
class StockCurve(Curve):
    """A curve of the stock, which may be given by name. A time makes no difference."""

    def __call__(self, stock: Any = None, side: Side = "right", /, **by_name: Any) -> Any:  # type: ignore[override]
        side, t = by_name.pop("side", side) if self.argument != "side" else side, by_name.pop("t", None)
        given = [stock] if stock is not None else [] if by_name else [t]
        return super().__call__(*by_state([self.argument], given, by_name), side)  # type: ignore[call-overload]


class _Handing(Shown):
    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the controls and the value. Returns the figure, and writes it if given a path."""
        from ocp.plotting.rules import plot_rule

        return plot_rule(self, path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the rule in any of a solution's formats. The suffix picks one."""
        from ocp.files.rules import save_rule

        save_rule(self, path)


@dataclass(frozen=True, eq=False, repr=False)
class FeedbackRule(_Handing):
    """Of one stock, and not of time. `controls[name](x)`, `value(x)` and `shadow_price(x)` interpolate a table, which
    has two rows at a jump. Beyond the range that was asked for it gives only the controls, for paths that noise takes
    there."""

    title: str
    state: str
    stocks: Array
    control_values: Mapping[str, Array]
    values: Array  # NaN beyond the range, as the shadow prices are
    shadow_prices: Array
    targets: tuple[float, ...]  # the stocks at which optimal paths come to rest, if there is no noise
    units: Mapping[str, str]
    parameters: Mapping[str, float]
    value_error: float = math.inf  # absolute; infinite if it is not known
    evidence: Evidence | None = None

    def _curve(self, values: Array) -> StockCurve:
        known = ~np.isnan(values)
        return StockCurve(**vars(through_points(self.stocks[known], values[known], self.state)))

    @cached_property
    def controls(self) -> Mapping[str, StockCurve]:
        return ByName("control", {name: self._curve(u) for name, u in self.control_values.items()})

    @cached_property
    def value(self) -> StockCurve:
        return self._curve(self.values)

    @cached_property
    def shadow_price(self) -> StockCurve:
        return self._curve(self.shadow_prices)

    @property
    def ranges(self) -> Array:
        return self.value.breaks[None, [0, -1]]

    @cached_property
    def switches(self) -> Mapping[str, list[float]]:
        """By control, the stocks in the range at which it jumps."""
        ((low, high),), found = self.ranges, {}
        twice = (np.diff(self.stocks) == 0) & (self.stocks[1:] > low) & (self.stocks[1:] < high)
        for name, u in self.control_values.items():
            at = self.stocks[1:][twice & (np.abs(np.diff(u)) > _JUMP * (np.abs(u[1:]) + np.abs(u[:-1])))]
            groups = np.split(at, np.flatnonzero(np.diff(at) > _SAME * (high - low)) + 1)
            found[name] = [float(group.mean()) for group in groups if len(group)]
        return ByName("control", found)

    def __repr__(self) -> str:
        ((low, high),) = self.ranges
        stocks = sorted({*np.linspace(low, high, 9).tolist(), *(x for x in self.targets if low <= x <= high)})
        rows = [
            (
                figure(x, 7),
                *(figure(u(x), 7) for u in self.controls.values()),
                figure(self.value(x)),
                "at rest" * (x in self.targets),
            )
            for x in stocks
        ]
        return _described(self, "", [(self.state, *self.controls, "value"), *rows], self.state)


@dataclass(frozen=True, eq=False, repr=False)
class GridRule(_Handing):
    """Of two states, or of time. `controls[name](x, y, t=…)` and `value(x, y, t=…)` interpolate tables, which have two
    slices at a time where they may jump. The value is the current one, from that time on."""

    title: str
    states: tuple[str, ...]
    times: Array  # one, if the rule does not depend on time
    nodes: tuple[Array, ...]  # of each state
    control_values: Mapping[str, Array]  # [time, an axis for each state]
    values: Array
    ranges: Array  # [state, low and high]: where the value is checked. The controls reach further.
    end: float  # of the time for which it is. After the last of `times` it stays as it is, or follows the cycle.
    cycle: Cycle | None
    switches: Mapping[str, list[float]]  # with one state: by control, the stocks at which it jumps at the start
    units: Mapping[str, str]
    parameters: Mapping[str, float]
    value_error: float  # absolute
    evidence: Evidence | None = None

    @property
    def start(self) -> float:
        return float(self.times[0])

    @cached_property
    def controls(self) -> Mapping[str, Surface]:
        axes, tables = (self.times, *self.nodes), self.control_values.items()
        return ByName("control", {name: Surface(self.states, axes, u, LINEAR, self.cycle, None) for name, u in tables})

    @cached_property
    def value(self) -> Surface:
        ranges = np.vstack([[self.start if len(self.times) > 1 else -math.inf, self.end], self.ranges])
        return Surface(self.states, (self.times, *self.nodes), self.values, CUBIC, self.cycle, ranges)

    def __repr__(self) -> str:
        points = product(*(np.linspace(a, b, 9 if len(self.states) == 1 else 3).tolist() for a, b in self.ranges))
        rows = [
            (
                *(figure(x, 7) for x in point),
                *(figure(u(*point), 6) for u in self.controls.values()),
                figure(self.value(*point), 8),
            )
            for point in points
        ]
        when = f", at t = {figure(self.start)}" * (len(self.times) > 1)
        when += f"; it repeats every {figure(self.cycle.period)}" if self.cycle else ""
        return _described(self, when, [(*self.states, *self.controls, "value"), *rows], self.states[0])


def _described(rule: FeedbackRule | GridRule, when: str, rows: list[tuple[str, ...]], state: str) -> str:
    lines = [f"{rule.title}: feedback rule{when}", *columns(rows), ""]
    for name, stocks in rule.switches.items():
        lines += [f"{name} jumps at {state} = {', '.join(figure(x, 7) for x in stocks[:8])}"] * bool(stocks)
    lines += [f"The value's error is at most about {rule.value_error:.1g}."] * (rule.value_error < math.inf)
    if rule.evidence:
        lines += ["", "Checks (relative residuals)", *columns(checks_table(rule.evidence))]
    return "\n".join(lines).rstrip()
