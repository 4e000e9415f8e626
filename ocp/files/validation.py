"""Checks of what a JSON file holds. Each raises a `ValueError` that ends the sentence "The file is damaged: …"."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ocp.runtime.arrays import Array
from ocp.runtime.settings import MAX_DEGREE
from ocp.solution.curve import Curve
from ocp.solution.result import Solution
from ocp.solution.rule import FeedbackRule, GridRule
from ocp.solution.trajectory import Trajectory

MOST_COEFFICIENTS = 2 * MAX_DEGREE  # on one interval; more than any solver writes
# The codes of version 1, which are those of `collocation.mesh`: the largest in each array, and the knot between steps.
RESTART_CODES, STEP_KNOT = {"knots": 4, "modes": 5, "continuous": 1, "status": 3}, 3
_LARGEST = 1e150  # beyond it a square overflows


def require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _expect(holds: bool, value: Any, what: str, expected: str) -> Any:
    if not holds:
        raise ValueError(f"{what} must be {expected}, but is {reprlib.repr(value)}.")
    return value


def text(value: Any, what: str) -> str:
    sound = isinstance(value, str) and (value.isascii() or value.encode(errors="replace").decode() == value)
    return _expect(sound, value, what, "text")


def number(value: Any, what: str) -> float:
    return float(_expect(type(value) in (int, float) or value in ("inf", "-inf", "nan"), value, what, "a number"))


def count(value: Any, what: str) -> int:
    return _expect(type(value) is int and value >= 0, value, what, "a whole number")


def flag(value: Any, what: str) -> bool:
    return _expect(isinstance(value, bool), value, what, "true or false")


def one_of(value: Any, what: str, choices: tuple[str, ...]) -> Any:
    return _expect(value in choices, value, what, f"one of {', '.join(choices)}")


def listed(value: Any, what: str) -> list[Any]:
    return _expect(isinstance(value, list), value, what, "a list")


def named(value: Any, what: str) -> dict[str, Any]:
    for name in _expect(isinstance(value, dict), value, what, "entries by name"):
        text(name, f"a name in {what}")
    return value


def texts(value: Any, what: str) -> dict[str, str]:
    return {name: text(item, f"an entry of {what}") for name, item in named(value, what).items()}


def numbers(value: Any, what: str) -> dict[str, float]:
    return {name: number(item, f"an entry of {what}") for name, item in named(value, what).items()}


def array(values: Any, what: str, dimensions: int = 1) -> Array:
    """Read-only. NumPy would take a null for NaN."""
    rows = [values]
    for _ in range(dimensions - 1):
        rows = [row for outer in rows for row in listed(outer, what)]
    require(not any(None in listed(row, what) for row in rows), f"a number is missing from {what}.")
    try:
        result = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be numbers, in rows of one length.") from None
    require(result.ndim == dimensions, f"{what} must be numbers in {dimensions} dimensions.")
    result.flags.writeable = False
    return result


def whole_numbers(values: Any, what: str, low: int, high: int, dimensions: int = 1) -> Array:
    found = array(values, what, dimensions)
    require(
        ((low <= found) & (found <= high) & (found == np.round(found))).all(),
        f"{what} must be whole numbers from {low} to {high}.",
    )
    return found.astype(int)


def _finite(*arrays: Any) -> bool:
    return all((np.abs(values) < _LARGEST).all() for values in arrays)


def check_breaks(breaks: Array, what: str) -> None:
    require(
        len(breaks) > 1 and _finite(breaks[: -1 if breaks[-1] == math.inf else None]),
        f"{what} must be two or more times, of which only the last may be infinite.",
    )
    require((breaks[1:] >= breaks[:-1]).all(), f"{what} are out of order.")


def check_curve(curve: Curve, name: str) -> None:
    pieces, size = curve.coefficients.shape
    require(pieces == len(curve.breaks) - 1, f"the coefficients of {name!r} do not match its breaks.")
    require(2 <= size <= MOST_COEFFICIENTS, f"{name!r} has {size:,} coefficients on each interval.")
    require(
        curve.lower <= curve.upper and curve.lower < _LARGEST and curve.upper > -_LARGEST,
        f"the bounds of {name!r} leave it no value.",
    )


def check_solution(s: Solution) -> None:
    """That the parts fit each other, as all that reads a solution takes for granted."""
    require(0 < s.tol < 1, "tol must lie between 0 and 1.")
    require(not s.objective_error < 0, "objective_error is negative.")
    _check_names(s)
    _check_cycle(s)
    _check_times(s)
    _check_solver(s, s._trajectory, "the solver's")
    if s._restated:
        _check_restated(s, s._restated.trajectory)
    if s._restart:
        _check_restart(s)
    if s.converged:  # the last iterate of a failed solve may hold anything
        found = s._trajectory
        require(s.evidence is not None, "it says that it converged, but has no evidence.")
        require(
            _finite(s.objective, found.states, found.controls, found.variables, list(s.variables.values())),
            "its objective, states, controls and variables must be finite.",
        )
        _check_scales(found, "the solver's")


def _check_scales(found: Trajectory, whose: str) -> None:
    scales = found.scales
    sizes = np.concatenate([scales.states, scales.controls, scales.variables, [scales.objective]])
    require(((sizes > 0) & (sizes < math.inf)).all(), f"{whose} scales must be positive.")


def _check_cycle(s: Solution) -> None:
    if s.cycle:
        breaks = s._trajectory.breaks
        require(
            s.cycle.period > 0 and s.cycle.start in breaks and abs(s.cycle.end - breaks[-1]) < 1e-7 * s.cycle.period,
            "its cycle must start at a break, and end at the last.",
        )
        require(s._restated or s.discrete, "it has a cycle, but lacks the restated solution.")


def _check_restated(s: Solution, found: Trajectory) -> None:
    intervals, size, states = found.states.shape
    require(
        intervals == len(found.widths)
        and (states == len(s.states) or (s.discrete and states > len(s.states)))  # lags add states
        and 2 <= size <= MOST_COEFFICIENTS
        and found.costates.shape == found.states.shape
        and found.controls.shape[:2] == (intervals, size),
        "the restated curves do not match the rest.",
    )
    require(_finite(found.states, found.controls, found.variables), "the restated solution must be finite.")
    _check_solver(s, found, "the restated")
    _check_scales(found, "the restated")


def _check_units(units: Collection[str], names: Collection[str]) -> None:
    for name in names:
        require(name in units, f"the units lack {name!r}.")


def _check_names(s: Solution) -> None:
    names = ["t", *s.states, *s.controls, *s.outputs]
    require(len(set(names)) == len(names), "two of its states, controls and outputs have the same name.")
    _check_units(s.units, [*names, *s.variables])
    entries = [entry for own in (s.vectors or {}).values() for entry in own]
    for name, own in (s.vectors or {}).items():
        whole = any(own and set(own) <= set(group) for group in (s.states, s.controls, s.outputs))
        require(whole and name not in names, f"the vector {name!r} does not match its states, controls or outputs.")
        _check_units(s.units, [name])
    require(len(set(entries)) == len(entries), "two of its vectors share an entry.")
    require(list(s.costates) == list(s.states), "the costates do not match the states.")
    require(s.arcs.keys() <= s.controls.keys(), "it has arcs of a control that it lacks.")
    for impulse in s.impulses:
        sides = (impulse.before, impulse.after, impulse.costates_before, impulse.costates_after)
        require(all(side.keys() == s.states.keys() for side in sides), "an impulse does not match the states.")


def _check_times(s: Solution) -> None:
    slack = 1e-7 * s._trajectory.span
    spans = [(a.start, a.end) for group in (s.arcs, s.constraint_arcs) for arcs in group.values() for a in arcs]
    spans += [(phase.start, phase.end) for phase in s.phases] + [(i.time, i.time) for i in s.impulses]
    require(
        all(s.start - slack <= start <= end + slack and end <= s.end + slack for start, end in spans),
        "an arc, a phase or an impulse lies outside the horizon, or runs backwards.",
    )
    for name, curve in s.outputs.items():
        end = curve.cycle.end if curve.cycle else s.end
        ends = np.isclose(curve.breaks[[0, -1]], [s.start, end], rtol=0, atol=slack)
        require(ends.all(), f"the output {name!r} does not span the horizon.")


def _check_solver(s: Solution, found: Trajectory, whose: str) -> None:
    scales = found.scales
    require(
        len(found.step) == len(found.widths) and found.step[0] == 0 and np.isin(np.diff(found.step), (0, 1)).all(),
        f"{whose} steps must count up from 0, with one for each interval.",
    )
    require(len(s.impulses) <= (found.widths == 0).sum(), "an impulse has no interval of its own.")
    shapes = {
        "path_multipliers": (found.path_multipliers.shape[:2], found.states.shape[:2]),
        "integral_prices": (len(found.integral_prices), len(found.integrals)),
        "scales": (
            (len(scales.states), len(scales.controls), len(scales.variables)),
            (found.states.shape[2], found.controls.shape[2], len(found.variables)),
        ),
        "variables": (len(found.variables[: len(s.variables)]), len(s.variables)),
    }
    for name, (shape, expected) in shapes.items():
        require(shape == expected, f"{whose} {name} do not match the rest.")


def _check_restart(s: Solution) -> None:
    found = s._trajectory
    intervals, size, constraints = found.path_multipliers.shape
    shapes: Mapping[str, tuple[int, ...]] = {
        "knots": (intervals + 1,),
        "degree": (intervals,),
        "modes": (intervals, len(s.controls)),
        "continuous": (intervals, len(s.controls)),
        "status": (intervals, constraints),
    }
    require(s._restart.keys() == shapes.keys(), f"the restart must hold just {', '.join(shapes)}.")
    kept = {}
    for name, shape in shapes.items():
        low, high = (1, min(size, MAX_DEGREE)) if name == "degree" else (0, RESTART_CODES[name])
        kept[name] = whole_numbers(s._restart[name], f"the restart's {name}", low, high, len(shape))
        require(kept[name].shape == shape, f"the restart's {name} do not match the intervals.")
    between_steps = np.diff(found.step, prepend=-1, append=-1) != 0
    require(((kept["knots"] == STEP_KNOT) == between_steps).all(), "the restart's knots do not match the steps.")


def check_rule(rule: FeedbackRule) -> None:
    stocks, controls = rule.stocks, rule.control_values.values()
    require(
        all(len(column) == len(stocks) for column in (rule.values, rule.shadow_prices, *controls)),
        "its columns differ in length.",
    )
    require(_finite(stocks, rule.targets, *controls), "its stocks, targets and controls must be finite.")
    require(
        len(stocks) > 1 and stocks[0] < stocks[-1] and (np.diff(stocks) >= 0).all(),
        "it needs two or more stocks, in rising order.",
    )
    require(
        all(target <= stocks[-1] + 1e-6 * (stocks[-1] - stocks[0]) for target in rule.targets),
        "a target lies beyond its stocks.",
    )
    require(
        all(np.ptp(stocks[~np.isnan(own)]) > 0 for own in (rule.values, rule.shadow_prices)),
        "it needs values at two or more stocks.",
    )
    require(rule.state not in rule.control_values, "its state and a control have the same name.")
    _check_units(rule.units, [rule.state, *rule.control_values])


def check_grid_rule(rule: GridRule) -> None:
    axes, tables = (rule.times, *rule.nodes), (rule.values, *rule.control_values.values())
    names = [*rule.states, *rule.control_values]
    require(
        len(rule.states) in (1, 2) and len(set(names)) == len(names),
        "it needs one or two states, with names of their own.",
    )
    require(
        all(table.shape == tuple(map(len, axes)) for table in tables), "its tables do not match its times and nodes."
    )
    require(
        _finite(*axes, rule.ranges) and all(np.isfinite(table).all() for table in tables), "its numbers must be finite."
    )
    require(
        len(rule.times)
        and (np.diff(rule.times) >= 0).all()
        and all(len(x) > 1 and (np.diff(x) > 0).all() for x in rule.nodes),
        "its times and nodes must be in rising order.",
    )
    require(
        rule.ranges.shape == (len(rule.states), 2) and (np.diff(rule.ranges) > 0).all() and rule.end > rule.start,
        "its ranges or its end do not fit.",
    )
    if cycle := rule.cycle:
        fits = cycle.period > 0 and cycle.start >= rule.start and abs(cycle.end - rule.times[-1]) < 1e-6 * cycle.period
        require(fits, "its cycle must end with its times.")
    require(rule.switches.keys() <= rule.control_values.keys(), "it has switches of an unknown control.")
    _check_units(rule.units, names)
