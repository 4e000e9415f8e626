"""Discrete time. A period is an explicit step of length 1, so that a stretch of periods is a finite scenario like any
other: its flows give the changes over a period, and are evaluated at the period's start."""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.model.compiled import (
    Constraint,
    Equations,
    Flow,
    Limits,
    Model,
    Observed,
    Step,
    cached,
    chosen_controls,
    flows,
    is_jump,
    point_function,
)
from ocp.model.scenario import DEEPEST, Scenario, with_values
from ocp.runtime.arrays import Array, column

_WHOLE = 1e-9
_MOST_LAG = 1000  # periods


def check_periods(scenario: Scenario) -> None:
    """Refuse what has no meaning in discrete time."""
    if not (model := scenario.model).discrete:
        return
    if is_jump(model).any():
        raise ModelError(
            "Discrete time takes no impulses. Put the change into p.transitions, in a phase of one period."
        )
    if model.free_times.any():
        raise ModelError(
            "In discrete time, the horizon and the phases' ends cannot be variables. Scan them as parameters."
        )
    times = scenario.times(scenario.some_variables)
    for what, values in (("time", times[np.isfinite(times)]), ("lag", scenario.lags)):
        for value in values[np.abs(values - np.round(values)) > _WHOLE].tolist():
            raise ModelError(
                f"In discrete time, times and lags are whole numbers of periods, but a {what} is {value:g}."
            )
    if scenario.lags.max(initial=0.0) > _MOST_LAG:
        raise ModelError(f"A lag of {scenario.lags.max():g} periods is beyond the limit of {_MOST_LAG:,}.")


def boundaries(scenario: Scenario) -> Array:
    """The steps' boundaries, as whole numbers."""
    return np.round(scenario.times(scenario.some_variables))


def window(scenario: Scenario, start: float, end: float) -> Scenario:
    """The periods from `start` up to `end`, discounted as if they began the horizon. A last step of no length holds the
    constraints on the final states. The terminal term and the end conditions count only at the horizon's own end."""
    model, times = scenario.model, boundaries(scenario)
    kept = np.flatnonzero(np.minimum(times[1:], end) > np.maximum(times[:-1], start))
    last, closed = model.steps[kept[-1]], end == times[-1]
    steps = (*(model.steps[i] for i in kept), Step("", _closing(last.flow), last.variables))
    *unknowns, p = model.ends.sx_in()
    limits = Limits(*model.limits.call([p]))
    limits = limits._replace(
        base=limits.base + (start - times[0]),
        final=limits.final if closed else math.nan * ca.SX.ones(len(model.states)),
    )
    terminal, constraints = model.ends(*unknowns, p) if closed else (ca.SX(0), ca.SX(0, 1))
    terminal *= ca.exp(ca.fmax(-limits.discount * (end - limits.base), -DEEPEST))
    edges = [start, *np.minimum(times[kept + 1], end).tolist(), end]
    own = replace(
        model,
        steps=steps,
        free_times=np.zeros(len(edges), dtype=bool),
        instant=np.arange(len(steps)) == len(kept),
        end_constraints=model.end_constraints if closed else (),
        limits=ca.Function("limits", [p], list(limits)),
        times=ca.Function("times", [unknowns[3], p], [column(edges)]),
        ends=ca.Function("ends", [*unknowns, p], [terminal, constraints]),
        cache={},
    )
    return with_values(own, scenario.p)


@cached
def _closing(flow: Flow) -> Flow:
    """Nothing moves or is earned, and only the constraints without a control hold."""
    own = flow.apply(point := flow.symbols())
    mixed = np.isin(np.arange(len(flow.constraints)), flow.sparsity("path", "u").row())
    path = column(-math.inf if mixed[j] else own.path[j] for j in range(len(mixed)))
    equations = Equations._make([*(ca.SX.zeros(part.shape) for part in own[:-1]), path])
    constraints = tuple(Constraint(c.label) if gone else c for c, gone in zip(flow.constraints, mixed))
    return replace(flow, function=point_function("flow", point, equations._asdict()), constraints=constraints, cache={})


def without_delays(scenario: Scenario) -> Scenario:
    """The earlier values that the lags reach back to become states, after the problem's own."""
    if scenario.model.delays is None:
        return scenario
    return with_values(_remembering(scenario.model, tuple(np.round(scenario.lags).astype(int).tolist())), scenario.p)


@cached
def _remembering(model: Model, lags: tuple[int, ...]) -> Model:
    assert model.delays is not None
    sources, nx, nu = model.delays.sources.tolist(), len(model.states), len(chosen_controls(model))
    kept = sorted({(source, k) for source, lag in zip(sources, lags) for k in range(1, lag + 1)})
    names = [f"{(model.states + model.controls)[source]}(t - {k})" for source, k in kept]
    x, memory, u = ca.SX.sym("x", nx), ca.SX.sym("memory", len(kept)), ca.SX.sym("u", nu)
    delayed = column(memory[kept.index(pair)] for pair in zip(sources, lags))

    def remembering(flow: Flow) -> Flow:
        typed = flow.symbols()._replace(x=x, u=ca.vertcat(u, delayed))
        equations, observed = flow.apply(typed), Observed(*flow.observe(*typed))
        now, point = ca.vertcat(x, observed.controls), typed._replace(x=ca.vertcat(x, memory), u=u)
        shifted = column(memory[i - 1] if k > 1 else now[source] for i, (source, k) in enumerate(kept))
        equations = equations._replace(rates=ca.vertcat(equations.rates, shifted - memory))
        return Flow(
            point_function("flow", point, equations._asdict()),
            point_function("observe", point, observed._replace(controls=observed.controls[:nu, :])._asdict()),
            flow.constraints,
            flow.fixed[:nu],
        )

    laws, (first, last, integrals, v, p) = {flow: remembering(flow) for flow in flows(model)}, model.ends.sx_in()
    start, t, unknown = model.times(ca.SX.zeros(v.shape), p)[0], ca.SX.sym("t"), math.nan * ca.SX.ones(len(kept))
    history = column(model.delays.histories(start - k, p)[sources.index(source)] for source, k in kept)
    limits, (x_guess, u_guess), free = Limits(*model.limits.call([p])), model.guesses(t, p), ca.SX.ones(len(kept))
    limits = limits._replace(
        state_lower=ca.vertcat(limits.state_lower, -math.inf * free),
        state_upper=ca.vertcat(limits.state_upper, math.inf * free),
        initial=ca.vertcat(limits.initial, history),
        final=ca.vertcat(limits.final, unknown),
        control_lower=limits.control_lower[:nu, :],
        control_upper=limits.control_upper[:nu, :],
    )
    longer = [ca.vertcat(own, ca.SX.sym("memory", len(kept))) for own in (first, last)]
    return replace(
        model,
        states=(*model.states, *names),
        controls=chosen_controls(model),
        units={**model.units, **dict.fromkeys(names, "")},
        steps=tuple(replace(step, law=laws[step.flow]) for step in model.steps),
        limits=ca.Function("limits", [p], list(limits)),
        ends=ca.Function("ends", [*longer, integrals, v, p], model.ends.call([first, last, integrals, v, p])),
        guesses=ca.Function("guesses", [t, p], [ca.vertcat(x_guess, unknown), u_guess[:nu, :]]),
        delays=None,
        cache={},
    )


def counted_parameters(scenario: Scenario) -> Array:
    """For each parameter, whether it is a number of periods, in which the objective has no derivative."""
    model, counted = scenario.model, np.zeros(len(scenario.p), dtype=bool)
    counted[model.times.jac_sparsity(0, 1).get_col()] = True
    if model.delays is not None:
        counted[model.delays.lags.jac_sparsity(0, 0).get_col()] = True
    return counted
