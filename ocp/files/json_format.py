"""The JSON format: everything in a solution, losslessly, as plain data. docs/files.md has the schema."""

from __future__ import annotations

import json
import math
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ocp._version import __version__
from ocp.errors import ModelError
from ocp.runtime.arrays import Array
from ocp.solution.curve import ByName, Curve
from ocp.solution.result import Arc, Check, Evidence, Impulse, Iteration, Optimum, PhaseSpan, Solution
from ocp.solution.rule import FeedbackRule
from ocp.solution.trajectory import Scales, Trajectory

FORMAT, RULE_FORMAT, VERSION = "ocp-solution", "ocp-feedback", 1
_SOLVER_ARRAYS = ("path_multipliers", "variables", "integrals", "integral_prices", "end_multipliers")


def plain(value: Any) -> Any:
    """Data that strict JSON can hold. It has no infinity or NaN, so those become the texts "inf", "-inf" and "nan"."""
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind != "f" or np.isfinite(value).all()
        return value.tolist() if finite else plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, complex):
        return [plain(value.real), plain(value.imag)]
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if is_dataclass(value):
        return {
            field.name: plain(getattr(value, field.name)) for field in fields(value) if not field.name.startswith("_")
        }
    return value


def library_versions() -> dict[str, str]:
    import casadi

    return {
        "ocp": __version__,
        "casadi": casadi.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }


def overview(s: Solution) -> dict[str, Any]:
    """All but the curves and the solver's own data."""
    names = (
        "title",
        "method",
        "sense",
        "converged",
        "objective",
        "objective_error",
        "tol",
        "start",
        "end",
        "parameters",
    )
    more = ("variables", "sensitivities", "units", "arcs", "constraint_arcs", "phases", "impulses", "other_optima")
    data = {name: plain(getattr(s, name)) for name in names + more}
    data["evidence"] = s.evidence and {
        "passed": s.evidence.passed,
        "simulated_objective": plain(s.evidence.simulated_objective),
        "checks": {name: plain(check) | {"passed": check.passed} for name, check in s.evidence.checks.items()},
    }
    return data


def dumps(s: Solution) -> str:
    trajectory = s._trajectory
    solver = {name: getattr(trajectory, name) for name in ("step", *_SOLVER_ARRAYS, "scales")}
    data = {"format": FORMAT, "version": VERSION, "libraries": dict(s.libraries), **overview(s)}
    data["history"], data["breaks"] = plain(s.history), plain(trajectory.breaks)
    for group in ("states", "controls", "costates"):
        data[group] = {
            name: plain({"lower": c.lower, "upper": c.upper, "coefficients": c.coefficients})
            for name, c in getattr(s, group).items()
        }
    data["outputs"] = {
        name: plain({"breaks": c.breaks, "coefficients": c.coefficients}) for name, c in s.outputs.items()
    }
    data["solver"] = plain(solver | {"restart": s._restart})
    return (
        "{\n"
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in data.items())
        + "\n}\n"
    )


def document(content: bytes, name: str) -> dict[str, Any]:
    """Parse a file of ours, whatever it holds."""
    try:
        data = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{name} is not complete JSON; it may be truncated or damaged ({error}).") from None
    if not isinstance(data, dict) or not str(data.get("format")).startswith("ocp-"):
        raise ModelError(f'{name} was not saved by ocp: it has no "format": "{FORMAT}".')
    version = data.get("version")
    if isinstance(version, bool) or not isinstance(version, int) or version < 1:
        raise ModelError(f"{name} is damaged: its format version is {version!r}.")
    if version > VERSION:
        raise ModelError(
            f"{name} has format version {version}, which is newer than this ocp ({__version__}) reads "
            f"({VERSION}). Upgrade ocp."
        )
    return data


@contextmanager
def intact(name: str) -> Iterator[None]:
    """Turn what goes wrong in reading a file's fields into a message."""
    try:
        yield
    except KeyError as error:
        raise ModelError(f"{name} is damaged: it lacks the field {error}.") from None
    except (TypeError, ValueError, AttributeError, IndexError, StopIteration) as error:
        raise ModelError(f"{name} is damaged: {error}") from None


def _array(values: Any) -> Array:
    array = np.array(values, dtype=float)
    if np.isnan(array).any() and "None" in str(values):
        raise ValueError("a number is missing.")
    array.flags.writeable = False
    return array


def _numbers(what: str, values: Mapping[str, Any]) -> ByName[float]:
    return ByName(what, {name: float(value) for name, value in values.items()})


def curve_from(data: Mapping[str, Any], breaks: Array | None = None) -> Curve:
    breaks, coefficients = _array(data["breaks"]) if breaks is None else breaks, _array(data["coefficients"])
    if coefficients.ndim != 2 or len(coefficients) != len(breaks) - 1 or not (breaks[1:] >= breaks[:-1]).all():
        raise ValueError("a curve's coefficients do not match its breaks, or those are out of order.")
    return Curve(breaks, coefficients, float(data.get("lower", -math.inf)), float(data.get("upper", math.inf)))


def solution_from(data: dict[str, Any]) -> Solution:
    breaks, solver, evidence = _array(data["breaks"]), data["solver"], data["evidence"]

    def curves(what: str, group: str) -> ByName[Curve]:
        return ByName(what, {name: curve_from(curve, breaks) for name, curve in data[group].items()})

    states, controls, costates = curves("state", "states"), curves("control", "controls"), curves("state", "costates")
    shape = next(iter(states.values())).coefficients.shape

    def stacked(curves: Mapping[str, Curve]) -> Array:
        return np.stack([curve.coefficients for curve in curves.values()], axis=2) if curves else np.zeros((*shape, 0))

    def arcs(what: str, groups: Mapping[str, Any]) -> ByName[list[Arc]]:
        return ByName(
            what,
            {
                name: [Arc(a["kind"], float(a["start"]), float(a["end"])) for a in group]
                for name, group in groups.items()
            },
        )

    sizes = solver["scales"]
    scales = Scales(
        _array(sizes["states"]), _array(sizes["controls"]), _array(sizes["variables"]), float(sizes["objective"])
    )
    arrays = {name: _array(solver[name]) for name in _SOLVER_ARRAYS}
    sides = ("before", "after", "costates_before", "costates_after")
    return Solution(
        title=str(data["title"]),
        method=str(data["method"]),
        sense=data["sense"],
        converged=bool(data["converged"]),
        objective=float(data["objective"]),
        objective_error=float(data["objective_error"]),
        tol=float(data["tol"]),
        states=states,
        controls=controls,
        costates=costates,
        outputs=ByName("output", {name: curve_from(curve) for name, curve in data["outputs"].items()}),
        variables=_numbers("variable", data["variables"]),
        parameters=_numbers("parameter", data["parameters"]),
        sensitivities=_numbers("parameter", data["sensitivities"]),
        units=ByName("name", {name: str(unit) for name, unit in data["units"].items()}),
        arcs=arcs("control", data["arcs"]),
        constraint_arcs=arcs("active constraint", data["constraint_arcs"]),
        phases=tuple(
            PhaseSpan(p["name"], float(p["start"]), float(p["end"]), bool(p["closed"])) for p in data["phases"]
        ),
        impulses=tuple(
            Impulse(float(i["time"]), float(i["payoff"]), *(_numbers("state", i[side]) for side in sides))
            for i in data["impulses"]
        ),
        evidence=evidence
        and Evidence(
            {name: Check(float(c["value"]), float(c["limit"]), c["detail"]) for name, c in evidence["checks"].items()},
            float(evidence["simulated_objective"]),
        ),
        history=tuple(
            Iteration(float(i["objective"]), float(i["residual"]), i["intervals"], i["iterations"])
            for i in data["history"]
        ),
        other_optima=tuple(
            Optimum(float(o["objective"]), _numbers("variable", o["variables"])) for o in data["other_optima"]
        ),
        libraries=dict(data["libraries"]),
        _trajectory=Trajectory(
            breaks,
            np.array(solver["step"], dtype=int),
            stacked(states),
            stacked(controls),
            stacked(costates),
            scales=scales,
            **arrays,
        ),
        _restart=solver["restart"],
    )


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
