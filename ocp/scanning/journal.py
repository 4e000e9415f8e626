"""The record from which an interrupted scan resumes: a line of JSON for the scan, then one for each finished row."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ocp.errors import ModelError
from ocp.files import json_format
from ocp.files.atomic import write_text
from ocp.model.compiled import Model, steps_by_law
from ocp.runtime.arrays import call
from ocp.runtime.settings import Settings
from ocp.scanning.result import Row

FORMAT = "ocp-scan"
_SETTINGS = ("tol", "time_limit", "seed", "mesh", "degree", "ipopt", "starts", "step", "damping", "max_iterations")

Key = tuple[tuple[str, float], ...]


def fingerprint(model: Model, settings: Settings, options: Mapping[str, Any]) -> str:
    """Changes with the equations, the parameters' own values and the options, but not with CasADi's version."""
    functions = [*(law.function for law in steps_by_law(model)), model.limits, model.times, model.ends]
    parts: list[object] = [
        dict(model.parameters),
        model.sense,
        model.states,
        model.controls,
        dict(model.tables),
        {name: getattr(settings, name, 1.0) for name in _SETTINGS}
        | {"method": options.get("method", "collocation"), "parameters": dict(options.get("parameters") or {})},
    ]
    # What the functions give at a fixed, arbitrary point tells equations apart well enough.
    random = np.random.default_rng(0)
    for function in functions:
        for _ in range(8):
            arguments = [
                random.uniform(0.5, 1.5, function.nnz_in(i)) * 10 ** random.uniform(-1, 2)
                for i in range(function.n_in())
            ]
            parts.append([f"{value:.9g}" for result in call(function, *arguments) for value in result])
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def key(parameters: Mapping[str, float]) -> Key:
    return tuple(sorted(parameters.items()))


def reopen(path: Path, identity: str) -> list[Row]:
    """The rows so far. It leaves the file ready to be added to, without a line that a kill cut short."""
    header, *lines = path.read_bytes().split(b"\n") if path.exists() else [b""]
    if header and json_format.document(header, str(path)).get("problem") != identity:
        raise ModelError(
            f"{path} records a scan of other equations, values or options. Delete it, or write this scan elsewhere."
        )
    with json_format.intact(str(path)):
        rows = [_row(json.loads(line)) for line in lines[:-1]]
    write_text(
        path,
        json.dumps({"format": FORMAT, "version": json_format.VERSION, "problem": identity})
        + "\n"
        + "".join(map(line_of, rows)),
    )
    return rows


def line_of(row: Row) -> str:
    return json.dumps(json_format.plain(row)) + "\n"


def _row(data: dict[str, Any]) -> Row:
    numbers = {
        group: {name: float(value) for name, value in data[group].items()}
        for group in ("parameters", "variables", "final", "costates")
    }
    return Row(
        **{**data, **numbers, "objective": float(data["objective"]), "objective_error": float(data["objective_error"])}
    )
