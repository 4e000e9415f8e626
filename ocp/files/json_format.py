"""The JSON format: everything in a solution, losslessly, as plain data. docs/files.md has the schema."""

from __future__ import annotations

import json
import math
import platform
import reprlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass, replace
from typing import Any, get_args

import numpy as np

from ocp._version import __version__
from ocp.errors import ModelError
from ocp.files import validation
from ocp.files.validation import array, count, flag, listed, named, number, numbers, one_of, require, text, texts
from ocp.runtime.arrays import Array
from ocp.solution.curve import ByName, Curve, Cycle, with_vectors
from ocp.solution.result import (
    Arc,
    ArcKind,
    Check,
    Evidence,
    Form,
    Impulse,
    Iteration,
    Optimality,
    Optimum,
    PhaseSpan,
    Restated,
    Solution,
)
from ocp.solution.rule import FeedbackRule, GridRule
from ocp.solution.trajectory import Scales, Trajectory

FORMAT, RULE_FORMAT, VERSION = "ocp-solution", "ocp-feedback", 1
CYCLE_VERSION = 2  # only for a solution with a cycle, which a reader of version 1 would take to end
KINDS_VERSION = 3  # only for one with vectors or in discrete time
RULE_VERSION = 2  # with the error and the evidence; and rules of time or of two states
FIT_FORMAT = "ocp-fit"
RESULTS = {FORMAT: KINDS_VERSION, RULE_FORMAT: RULE_VERSION, FIT_FORMAT: 1}
MAX_BYTES = 500_000_000
MAX_MEMORY = 2_500_000_000  # bytes, for reading one file; it leaves room for the libraries and the work within 4 GB
# The most memory that goes with each mark: a number, a list, an object, an entry, and half a text.
_MEMORY = {b",": 50, b"[": 130, b"{": 250, b":": 150, b'"': 40}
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
        "optimality",
        "objective",
        "objective_error",
        "tol",
        "start",
        "end",
        "parameters",
    )
    more = ("variables", "sensitivities", "units", "arcs", "constraint_arcs", "phases", "impulses", "other_optima")
    data = {name: plain(getattr(s, name)) for name in names + more}
    if s.cycle:
        data["cycle"] = plain(s.cycle)
    if s.vectors or s.discrete:
        data |= {"vectors": plain(s.vectors or {}), "discrete": s.discrete}
    data["evidence"] = s.evidence and {
        "passed": s.evidence.passed,
        "simulated_objective": plain(s.evidence.simulated_objective),
        "checks": {name: plain(check) | {"passed": check.passed} for name, check in s.evidence.checks.items()},
    }
    return data


def dumps(s: Solution) -> str:
    trajectory = s._trajectory
    solver = {name: getattr(trajectory, name) for name in ("step", *_SOLVER_ARRAYS, "scales")}
    if s._restated:
        solver["restated"] = s._restated
    data = {
        "format": FORMAT,
        "version": KINDS_VERSION if s.vectors or s.discrete else CYCLE_VERSION if s.cycle else VERSION,
        "libraries": dict(s.libraries),
        **overview(s),
    }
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


def memory_needed(content: bytes) -> int:
    """An upper bound for reading it. Size alone says little: "[]," takes 25 times its length, and a number twice."""
    # The text is held as bytes, decoded, and as strings. Python widens a whole string to suit its widest character.
    wide = not content.isascii() or b"\0" in content or b"\\ud" in content or b"\\uD" in content
    copies = 12 if wide else 6 if b"\\u" in content else 4
    return copies * len(content) + sum(size * content.count(mark) for mark, size in _MEMORY.items())


def document(content: bytes, name: str, newest: Mapping[str, int]) -> dict[str, Any]:
    """Parse a file of ours. `newest` holds the formats that will do, each with the latest version that we read."""
    if (needed := memory_needed(content)) > MAX_MEMORY:
        raise ModelError(
            f"{name} holds too much to open: it could take {needed / 1e9:.1f} GB of memory, and the limit is "
            f"{MAX_MEMORY / 1e9:.1f} GB."
        )
    try:
        data = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{name} is not complete JSON; it may be truncated or damaged ({error}).") from None
    kind = data.get("format") if isinstance(data, dict) else None
    if not (isinstance(kind, str) and kind.startswith("ocp-")):
        raise ModelError(f'{name} was not saved by ocp: it has no "format": "{next(iter(newest))}".')
    if kind not in newest:
        raise ModelError(f"{name} has the format {reprlib.repr(kind)}, not {' or '.join(map(repr, newest))}.")
    version = data.get("version")
    if isinstance(version, bool) or not isinstance(version, int) or version < 1:
        raise ModelError(f"{name} is damaged: its format version is {reprlib.repr(version)}.")
    if version > newest[kind]:
        raise ModelError(
            f"{name} has format version {version}, which is newer than this ocp ({__version__}) reads "
            f"({newest[kind]}). Upgrade ocp."
        )
    return data


@contextmanager
def intact(name: str) -> Iterator[None]:
    """Turn what goes wrong in reading a file's fields into a message."""
    try:
        yield
    except KeyError as error:
        raise ModelError(f"{name} is damaged: it lacks the field {error}.") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError, RecursionError) as error:
        raise ModelError(f"{name} is damaged: {error}") from None


def _numbers(what: str, values: Any, field: str) -> ByName[float]:
    return ByName(what, numbers(values, field))


def _floats(record: Any, *names: str) -> list[float]:
    return [number(record[name], name) for name in names]


def _records(data: Mapping[str, Any], field: str) -> list[dict[str, Any]]:
    return [named(record, f"an entry of {field}") for record in listed(data[field], field)]


def _breaks(data: Mapping[str, Any], what: str) -> Array:
    validation.check_breaks(breaks := array(data["breaks"], what), what)
    return breaks


def _curves(
    what: str, data: Mapping[str, Any], field: str, cycle: Cycle | None, breaks: Array | None = None
) -> ByName[Curve]:
    """On the given breaks and with bounds, or else each on its own. Those whose breaks end repeat the cycle."""
    curves = {}
    for name, curve in named(data[field], field).items():
        coefficients = array(named(curve, repr(name))["coefficients"], f"the coefficients of {name!r}", 2)
        if breaks is None:
            curves[name] = Curve(_breaks(curve, f"the breaks of {name!r}"), coefficients)
        else:
            curves[name] = Curve(breaks, coefficients, number(curve["lower"], "lower"), number(curve["upper"], "upper"))
        validation.check_curve(curves[name], name)
        if cycle and curves[name].end < math.inf:
            curves[name] = replace(curves[name], cycle=cycle)
    return ByName(what, curves)


def _arcs(what: str, data: Mapping[str, Any], field: str) -> ByName[list[Arc]]:
    def arc(record: Mapping[str, Any]) -> Arc:
        return Arc(one_of(record["kind"], "an arc's kind", get_args(ArcKind)), *_floats(record, "start", "end"))

    groups = named(data[field], field)
    return ByName(what, {name: list(map(arc, _records(groups, name))) for name in groups})


def _impulse(record: Mapping[str, Any]) -> Impulse:
    time, payoff = _floats(record, "time", "payoff")
    sides = ("before", "after", "costates_before", "costates_after")
    return Impulse(time, payoff, *(_numbers("state", record[side], side) for side in sides))


def _phase(record: Mapping[str, Any]) -> PhaseSpan:
    start, end = _floats(record, "start", "end")
    return PhaseSpan(text(record["name"], "a phase's name"), start, end, flag(record["closed"], "closed"))


def _iteration(record: Mapping[str, Any]) -> Iteration:
    objective, residual = _floats(record, "objective", "residual")
    return Iteration(objective, residual, *(count(record[name], name) for name in ("intervals", "iterations")))


def _evidence(data: Any) -> Evidence:
    checks = {
        name: Check(number(c["value"], "value"), number(c["limit"], "limit"), text(c["detail"], "detail"))
        for name, c in named(named(data, "evidence")["checks"], "checks").items()
    }
    return Evidence(checks, *_floats(data, "simulated_objective"))


def _trajectory(solver: Mapping[str, Any], breaks: Array, *groups: Mapping[str, Curve]) -> Trajectory:
    """`groups` are the states, the controls and the costates."""
    shapes = {curve.coefficients.shape for group in groups for curve in group.values()}
    require(groups[0], "it has no states.")
    require(len(shapes) == 1, "its states, controls and costates differ in their number of coefficients.")
    states, controls, costates = (
        np.stack([curve.coefficients for curve in group.values()], axis=2) if group else np.zeros((*min(shapes), 0))
        for group in groups
    )
    return _with_solver_data(solver, breaks, states, controls, costates)


def _with_solver_data(solver: Mapping[str, Any], breaks: Array, *coefficients: Array) -> Trajectory:
    sizes, (states, controls, costates) = named(solver["scales"], "scales"), coefficients
    scales = {name: array(sizes[name], f"the scales of the {name}") for name in ("states", "controls", "variables")}
    return Trajectory(
        breaks,
        validation.whole_numbers(solver["step"], "the solver's steps", 0, len(breaks)),
        states,
        controls,
        costates,
        scales=Scales(**scales, objective=number(sizes["objective"], "the scale of the objective")),
        **{name: array(solver[name], name, 3 if name == "path_multipliers" else 1) for name in _SOLVER_ARRAYS},
    )


def _restated(data: Any) -> Restated:
    form, found = (named(named(data, "restated")[part], f"the restated {part}") for part in ("form", "trajectory"))
    groups = [array(found[name], f"the restated {name}", 3) for name in ("states", "controls", "costates")]
    logarithms = validation.whole_numbers(form["logarithms"], "the restated logarithms", 0, groups[0].shape[2] - 1)
    return Restated(
        Form(tuple(logarithms.tolist()), flag(form["relaxed"], "whether it was relaxed")),
        _with_solver_data(found, _breaks(found, "the restated breaks"), *groups),
    )


def solution_from(data: dict[str, Any]) -> Solution:
    breaks, solver = _breaks(data, "the breaks"), named(data["solver"], "solver")
    kinds = data["version"] >= KINDS_VERSION
    cyclic = "cycle" in data if kinds else data["version"] == CYCLE_VERSION
    vectors = {
        name: tuple(text(entry, f"an entry of {name!r}") for entry in listed(entries, f"the vector {name!r}"))
        for name, entries in named(data["vectors"] if kinds else {}, "vectors").items()
    }
    cycle = Cycle(*_floats(named(data["cycle"], "cycle"), "start", "period")) if cyclic else None
    states, controls, costates = (
        _curves(what, data, field, cycle, breaks)
        for what, field in (("state", "states"), ("control", "controls"), ("state", "costates"))
    )
    end = math.inf if cycle else breaks[-1]
    require(_floats(data, "start", "end") == [breaks[0], end], "its start and end do not match its breaks.")
    solution = Solution(
        title=text(data["title"], "title"),
        method=text(data["method"], "method"),
        sense=one_of(data["sense"], "sense", ("maximize", "minimize")),
        optimality=one_of(data.get("optimality", "local"), "optimality", get_args(Optimality)),
        converged=flag(data["converged"], "converged"),
        objective=number(data["objective"], "objective"),
        objective_error=number(data["objective_error"], "objective_error"),
        tol=number(data["tol"], "tol"),
        states=states,
        controls=controls,
        costates=costates,
        outputs=_curves("output", data, "outputs", cycle),
        variables=_numbers("variable", data["variables"], "variables"),
        parameters=_numbers("parameter", data["parameters"], "parameters"),
        sensitivities=_numbers("parameter", data["sensitivities"], "sensitivities"),
        units=ByName("name", texts(data["units"], "units")),
        arcs=_arcs("control", data, "arcs"),
        constraint_arcs=_arcs("active constraint", data, "constraint_arcs"),
        phases=tuple(map(_phase, _records(data, "phases"))),
        impulses=tuple(map(_impulse, _records(data, "impulses"))),
        evidence=None if data["evidence"] is None else _evidence(data["evidence"]),
        history=tuple(map(_iteration, _records(data, "history"))),
        other_optima=tuple(
            Optimum(number(o["objective"], "objective"), _numbers("variable", o["variables"], "variables"))
            for o in _records(data, "other_optima")
        ),
        libraries=texts(data["libraries"], "libraries"),
        _trajectory=_trajectory(solver, breaks, states, controls, costates),
        _restart=named(solver["restart"], "restart"),
        _restated=_restated(solver["restated"]) if "restated" in solver else None,
        cycle=cycle,
        vectors=vectors or None,
        discrete=kinds and flag(data["discrete"], "discrete"),
    )
    validation.check_solution(solution)
    return with_vectors(solution, vectors)


def rule_from(data: Mapping[str, Any]) -> FeedbackRule | GridRule:
    states = tuple(text(name, "a state") for name in listed(data["states"], "states")) if "states" in data else ()
    dimensions, controls = 1 + len(states), named(data["control_values"], "controls")
    shared: dict[str, Any] = {
        "title": text(data["title"], "title"),
        "control_values": {name: array(u, repr(name), dimensions) for name, u in controls.items()},
        "values": array(data["values"], "values", dimensions),
        "units": texts(data["units"], "units"),
        "parameters": numbers(data["parameters"], "parameters"),
    }
    if data["version"] > 1:
        shared["value_error"] = number(data["value_error"], "value_error")
        shared["evidence"] = None if data["evidence"] is None else _evidence(data["evidence"])
        require(shared["value_error"] >= 0, "its value_error must be zero or more.")
    if "states" not in data:
        stocks, prices, targets = (array(data[name], name) for name in ("stocks", "shadow_prices", "targets"))
        state = text(data["state"], "state")
        rule = FeedbackRule(state=state, stocks=stocks, shadow_prices=prices, targets=tuple(targets.tolist()), **shared)
        validation.check_rule(rule)
        return rule
    switches = {name: array(own, "switches").tolist() for name, own in named(data["switches"], "switches").items()}
    found = GridRule(
        states=states,
        times=array(data["times"], "times"),
        nodes=tuple(array(own, "nodes") for own in listed(data["nodes"], "nodes")),
        ranges=array(data["ranges"], "ranges", 2),
        end=number(data["end"], "end"),
        cycle=None if data["cycle"] is None else Cycle(*_floats(data["cycle"], "start", "period")),
        switches=ByName("control", switches),
        **shared,
    )
    validation.check_grid_rule(found)
    return found
