"""A feedback rule: the optimal controls and the value as functions of the stock."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from ocp.arrays import Array
from ocp.solution import json_format
from ocp.solution.atomic import write_text
from ocp.solution.curve import ByName, Curve, through_points
from ocp.solution.files import FORMATS, export, suffix_of
from ocp.solution.programs import Program
from ocp.solution.summary import columns, figure

FORMAT = "ocp-feedback"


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

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Draw the controls and the value against the stock. Returns the figure, and writes it if given a path."""
        from ocp.plotting.paths import plot_rule

        return plot_rule(self, path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the rule in any of a solution's formats, with the stock in the place of time."""
        if suffix_of(path, FORMATS) == ".json":
            write_text(path, json.dumps({"format": FORMAT, "version": json_format.VERSION} | json_format.plain(self)))
            return
        value, price = (
            name + "_" * (name in (self.state, *self.controls)) for name in ("value", f"lambda_{self.state}")
        )
        data = {
            "title": self.title,
            "state": self.state,
            "targets": self.targets,
            "units": self.units,
            "parameters": self.parameters,
        }
        table = {self.state: self.stocks, **self.control_values, value: self.values, price: self.shadow_prices}
        export(path, Program("a level of the stock", {**self.controls, value: self.value}, data), lambda: table)


def rule_from(data: Mapping[str, Any]) -> FeedbackRule:
    stocks, values, prices = (np.array(data[name], dtype=float) for name in ("stocks", "values", "shadow_prices"))
    controls = {name: np.array(u, dtype=float) for name, u in data["control_values"].items()}
    if (
        any(column.shape != (len(stocks),) for column in (values, prices, *controls.values()))
        or not (np.diff(stocks) >= 0).all()
    ):
        raise ValueError("its columns differ in length, or the stocks are out of order.")
    parameters = {name: float(value) for name, value in data["parameters"].items()}
    return FeedbackRule(
        data["title"],
        data["state"],
        stocks,
        controls,
        values,
        prices,
        tuple(data["targets"]),
        data["units"],
        parameters,
    )
