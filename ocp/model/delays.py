"""What a model's delays say without any path: the values that are given, and the times at which corners come again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.model.compiled import Flow, Model, Observed, cached, delayed_controls, flows, is_jump
from ocp.model.scenario import Scenario, with_values
from ocp.runtime.arrays import Array, call_rows, column

BEFORE = -1  # the step of a time before the start
_SAME = 1e-11  # relative: times that differ only by rounding


def check_delays(scenario: Scenario) -> None:
    """Refuse what a solver cannot look back to."""
    model = scenario.model
    if model.delays is None or model.discrete:
        return
    if model.free_times[0]:
        raise ModelError("With delays the horizon's start cannot be a variable, since the history ends there.")
    for flow in flows(model):
        _given(model, flow)
    start = scenario.times(scenario.some_variables)[0]
    for i, lag in enumerate(scenario.lags):
        t = start - lag * np.linspace(1e-9, 1, 50)
        if not np.isfinite(values := given(scenario, i, np.full(len(t), BEFORE), t)[0]).all():
            name = (model.states + model.controls)[model.delays.sources[i]]
            raise ModelError(f"The history of {name!r} is not finite at t = {t[np.isfinite(values).argmin()]:g}.")


def has_moving_jumps(model: Model) -> bool:
    """Whether a delayed control, or a delayed state under impulses, may jump one lag before or after a free time."""
    abrupt = model.delays is not None and (len(delayed_controls(model)) > 0 or is_jump(model).any())
    return bool(abrupt and model.free_times.any())


def with_histories(scenario: Scenario, values: Mapping[str, float]) -> Scenario:
    """With these constant histories, by the states' names."""
    model, delays = scenario.model, scenario.model.delays
    if delays is None or not values:
        return scenario
    t, p = delays.histories.sx_in()
    names, old = model.states + model.controls, delays.histories(t, p)
    new = column(values.get(names[source], old[i]) for i, source in enumerate(delays.sources.tolist()))
    delays = replace(delays, histories=ca.Function("histories", [t, p], [new]))
    return with_values(replace(model, delays=delays, cache={}), scenario.p)


def is_given(model: Model, delay: int, steps: Array) -> Array:
    """Whether the statement gives a delay's source in these steps: as its history, or as a control that is fixed."""
    assert model.delays is not None
    control = model.delays.sources[delay] - len(model.states)
    fixed = [control >= 0 and isinstance(step.law, Flow) and step.law.fixed[control] for step in model.steps]
    return np.array([*fixed, True])[steps]


def given(scenario: Scenario, delay: int, steps: Array, t: Array) -> tuple[Array, Array, Array]:
    """Where `is_given`: the source's values, and their slopes in time and in the parameters."""
    model, results = scenario.model, np.zeros((len(t), 2 + len(scenario.p)))
    for step in np.unique(steps).tolist():
        function = _given(model, None if step == BEFORE else model.steps[step].law)[delay]
        results[steps == step] = call_rows(function, int((steps == step).sum()), t[steps == step], scenario.p)[0]
    return results[:, 0], results[:, 1], results[:, 2:]


@cached
def _given(model: Model, flow: Flow | None) -> dict[int, ca.Function]:
    """By delay, (t, p) → the value and its gradient."""
    assert model.delays is not None
    point, delays, nx = (flow or flows(model)[0]).symbols(), model.delays, len(model.states)
    if flow is None:
        values = dict(enumerate(ca.vertsplit(delays.histories(point.t, point.p[: delays.lags.nnz_in(0)]))))
    else:
        applied = Observed(*flow.observe(*point)).controls
        values = {i: applied[j - nx] for i, j in enumerate(delays.sources.tolist()) if j >= nx and flow.fixed[j - nx]}
    for i, value in values.items():
        if ca.depends_on(value, ca.vertcat(point.x, point.v)):
            raise ModelError(
                f"A phase fixes the delayed control {model.controls[delays.sources[i] - nx]!r} at an expression of "
                "states or variables. Leave it free there, and tie it to that expression by the phase's subject_to."
            )
    known = ca.vertcat(point.t, point.p)
    results = {i: ca.densify(ca.vertcat(value, ca.gradient(value, known))) for i, value in values.items()}
    return {i: ca.Function("given", [point.t, point.p], [result]) for i, result in results.items()}


def echoes(times: Array, shifts: Array, start: float, end: float, depth: int, most: float = np.inf) -> Array:
    """The times, moved by one of the shifts again and again while they stay between `start` and `end`. It stops at a
    `depth`, or before there are more than `most`."""
    close, found, latest = _SAME * max(abs(start), abs(end)), np.zeros(0), times
    for level in range(depth):
        moved, known = np.sort((latest[:, None] + shifts).ravel()), np.sort(np.concatenate([[-np.inf], times, found]))
        moved = moved[(np.diff(moved, prepend=-np.inf) > close) & (moved > start + close) & (moved < end - close)]
        latest = moved[moved - known[np.searchsorted(known, moved + close) - 1] > close]
        if level and len(found) + len(latest) > most:
            break
        found = np.append(found, latest)
    return np.sort(found)
