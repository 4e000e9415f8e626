"""Saving feedback rules, and reading them back."""

from __future__ import annotations

import json
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np

from ocp.files import json_format
from ocp.files.atomic import write_text
from ocp.files.programs import Export
from ocp.files.saving import check_target, export
from ocp.runtime.arrays import Array
from ocp.solution.rule import FeedbackRule, GridRule


def save_rule(rule: Any, path: str | PathLike[str]) -> None:
    if (suffix := check_target(path)) == ".json":
        head = {"format": json_format.RULE_FORMAT, "version": json_format.RULE_VERSION}
        write_text(path, json.dumps(head | json_format.plain(rule), allow_nan=False))
        return
    states = rule.states if isinstance(rule, GridRule) else (rule.state,)
    value = "value" + "_" * ("value" in (*states, *rule.controls))
    data = {name: getattr(rule, name) for name in ("title", "units", "parameters", "value_error")}
    data["switches"], functions = dict(rule.switches), {**rule.controls, value: rule.value}
    if isinstance(rule, FeedbackRule):
        price = f"lambda_{rule.state}" + "_" * (f"lambda_{rule.state}" in rule.controls)
        table = {rule.state: rule.stocks, **rule.control_values, value: rule.values, price: rule.shadow_prices}
        data |= {"state": rule.state, "targets": rule.targets}
        export(path, Export("a level of the stock", functions, data), lambda: table)
        return
    data |= {"ranges": dict(zip(states, rule.ranges)), "horizon": [rule.start, rule.end]}
    if rule.cycle:
        data["cycle"] = {"start": rule.cycle.start, "period": rule.cycle.period}
    argument = f"{len(states)} state(s), in the order of `ranges`, and then the time"
    export(path, Export(argument, {}, data, surfaces=functions), lambda: _tables(rule, value, suffix == ".csv"))


def _tables(rule: GridRule, value: str, long: bool) -> Mapping[str, Array]:
    """Each axis and each table; or if `long`, a row for each node. Values beyond the ranges are left out."""
    axes = {"t": rule.times, **dict(zip(rule.states, rule.nodes))}
    grids = np.meshgrid(*axes.values(), indexing="ij")
    inside = np.all([(x >= low) & (x <= high) for x, (low, high) in zip(grids[1:], rule.ranges)], axis=0)
    tables = {**rule.control_values, value: np.where(inside, rule.values, np.nan)}
    columns = {name: own.ravel() for name, own in (*zip(axes, grids), *tables.items())} if long else axes | tables
    if len(rule.times) > 1:
        return columns
    return {name: own[0] if name in tables and not long else own for name, own in columns.items() if name != "t"}
