"""A feedback rule: the optimal controls and the value as functions of the stock."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from ocp.runtime.arrays import Array
from ocp.solution.curve import ByName, Curve, through_points
from ocp.solution.summary import columns, figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class FeedbackRule:
    """`controls[name](x)`, `value(x)` and `shadow_price(x)` interpolate a table, which has two rows at a jump."""

    title: str
    state: str
    stocks: Array
    control_values: Mapping[str, Array]
    values: Array
    shadow_prices: Array
    targets: tuple[float, ...]  # the stocks at which optimal paths come to rest
    units: Mapping[str, str]
    parameters: Mapping[str, float]

    @cached_property
    def controls(self) -> Mapping[str, Curve]:
        return ByName(
            "control", {name: through_points(self.stocks, u, self.state) for name, u in self.control_values.items()}
        )

    @cached_property
    def value(self) -> Curve:
        return through_points(self.stocks, self.values, self.state)

    @cached_property
    def shadow_price(self) -> Curve:
        return through_points(self.stocks, self.shadow_prices, self.state)

    def __repr__(self) -> str:
        stocks = sorted(
            {
                *np.linspace(self.stocks[0], self.stocks[-1], 9).tolist(),
                *(x for x in self.targets if self.stocks[0] <= x),
            }
        )
        rows = [
            (
                figure(x, 7),
                *(figure(u(x), 7) for u in self.controls.values()),
                figure(self.value(x)),
                "at rest" * (x in self.targets),
            )
            for x in stocks
        ]
        return "\n".join([f"{self.title}: feedback rule", *columns([(self.state, *self.controls, "value"), *rows])])

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the controls and the value against the stock. Returns the figure, and writes it if given a path."""
        from ocp.plotting.paths import plot_rule

        return plot_rule(self, path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the rule in any of a solution's formats, with the stock in the place of time."""
        from ocp.files.saving import save_rule

        save_rule(self, path)
