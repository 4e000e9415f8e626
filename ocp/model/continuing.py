"""A problem that starts where a known past ends."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.model.compiled import Flow
from ocp.model.compiler import compile_problem, statement_of
from ocp.model.problem import Problem, copy_of
from ocp.model.timeline import span
from ocp.runtime.arrays import Array, column

Past = Mapping[str, tuple[Array, Array]]  # by name: times and values


def start_name(state: str) -> str:
    return f"{state}_now"


def continued(problem: Problem, parameters: Mapping[str, float], states: Past, controls: Past) -> Problem:
    """The past's end is moved to the horizon's start. A history keeps its shape if a state's start is changed."""
    statement = (copy := copy_of(statement_of(problem)))._statement
    for name, value in parameters.items():
        if name not in statement.parameters:
            raise ModelError(
                "This is not the problem that was fitted. " + unknown_name("parameter", name, statement.parameters)
            )
        statement.parameters[name] = replace(statement.parameters[name], value=value)
    for name in statement.states.keys() - states.keys():
        raise ModelError(f"This is not the problem that was fitted, which has no state {name!r}.")
    delayed, since = {q.source for q in statement.delayed}, statement.time - span(statement)[0]
    for name, state in statement.states.items():
        t, x = states[name]
        statement.states[name] = replace(state, initial=(now := copy.parameter(start_name(name), x[-1], state.unit)))
        if name in delayed:
            shape = copy.table(t - t[-1], x, "linear" if statement.discrete else "smooth", at=since)
            statement.histories[name] = shape * now / x[-1] if x[-1] else shape
    for name in delayed & controls.keys():
        t, u = controls[name]
        known = ~np.isnan(u)
        statement.histories[name] = ca.SX(copy.table(t[known] - t[-1], u[known], "steps", at=since))
    return copy


def other_clock(problem: Problem, end: float) -> str:
    """A warning if the dynamics depend on time, and the horizon does not start at the `end` of the past."""
    statement = statement_of(problem)
    values = [own.value for own in statement.parameters.values()]
    start = ca.substitute(
        span(statement)[0], column(own.symbol for own in statement.parameters.values()), ca.SX(values)
    )
    if not start.is_constant() or np.isclose(float(start), end, 1e-9):
        return ""
    flows = (step.law for step in compile_problem(problem).steps if isinstance(step.law, Flow))
    if not any(flow.sparsity("rates", "t").nnz() for flow in flows):
        return ""
    return (
        f"The dynamics depend on time, and the data end at t = {end:g}, but the horizon starts at "
        f"t = {float(start):g}. For any trend or season to go on as it was fitted, use p.horizon(…, start={end:g}), "
        f"and give the objective base={end:g}."
    )
