"""The textbook forward-backward sweep, to show what published codes do.

It has a fixed grid and fixed damping, averages the neighbouring nodes for RK4's midpoints, and moves each control to
where the Hamiltonian is largest. Unlike those codes, it says when it has not converged.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np

from ocp.evidence.finding import Failure, Finding
from ocp.evidence.report import examine, worst_violation
from ocp.evidence.residuals import measure
from ocp.evidence.samples import sample
from ocp.model.compiled import Flow, Point
from ocp.model.hamiltonian import Terms, ends_adjoint, hamiltonian_terms
from ocp.model.scenario import Scenario, refuse_kinds
from ocp.model.typical import typical
from ocp.runtime.arrays import Array, accumulate, call, call_rows
from ocp.runtime.calls import current
from ocp.runtime.settings import Settings
from ocp.solution.guess import Guess
from ocp.solution.result import Iteration
from ocp.solution.trajectory import Scales
from ocp.sweep.curves import interpolate
from ocp.sweep.ends import make_ends
from ocp.sweep.grid import make_grid
from ocp.sweep.shooting import Policy, Shooting

_STEPS = 1000
_ITERATIONS = 100
_PERIODS = {2: "a two", 3: "a three", 4: "a four", 5: "a five", 6: "a six", 7: "a seven", 8: "an eight"}


def solve_by_classic_sweep(scenario: Scenario, settings: Settings, guess: Guess | None) -> Finding:
    refuse_kinds(scenario, "The classic sweep", "Use method='sweep'.")
    flow = _only_flow(scenario)
    model, limits, usual, nothing = scenario.model, scenario.limits, typical(scenario), np.zeros(0)
    grid = make_grid(scenario, usual.times, settings.step or np.ptp(usual.times) / _STEPS)
    shooting, edges = Shooting(grid, make_ends(scenario)), grid.edges(nothing)
    t, retreat = np.append(edges[:, 0], edges[-1, 1]), _costate_step(scenario, flow)
    u = np.nan_to_num(call_rows(model.guesses, len(t), t, scenario.p)[1])
    u = np.clip(guess.at(model.controls, t, u) if guess else u, limits.control_lower, limits.control_upper)

    history: list[Iteration] = []
    recent: deque[Array] = deque([u], maxlen=max(_PERIODS) + 1)
    x = costates = np.zeros((len(t), len(model.states)))
    change = np.inf
    while change > settings.tol and len(history) < (settings.max_iterations or _ITERATIONS) and not current().expired:
        old = (u, x, costates)
        forward = shooting.forward(Policy(_pairs(u), limits.initial, nothing, nothing))
        x = forward.states
        last = call(ends_adjoint(model), x[0], x[-1], nothing, nothing, scenario.p, nothing)[3] / scenario.discounting(
            t[-1]
        )
        nodes = np.column_stack([t, x, u])
        costates = np.append(last, accumulate(retreat, len(grid), last, nodes[:0:-1], nodes[-2::-1])[0]).reshape(
            x.shape
        )[::-1]
        if not (np.isfinite(costates).all() and np.isfinite(forward.objective)):
            raise Failure(
                f"The classic sweep diverged: its values were no longer finite in iteration {len(history) + 1}.",
                "unconverged",
            )
        best = _maximize_hamiltonian(scenario, flow, t, x, u, costates, usual.control_sizes)
        u = settings.damping * u + (1 - settings.damping) * best
        change = max(_distance(a, b) for a, b in zip((u, x, costates), old))
        history.append(Iteration(forward.objective, change, len(grid)))
        recent.append(u)
        current().show(f"Sweep {len(history)}, on {len(grid)} steps")

    if not history:
        raise current().out_of_time()
    converged = change <= settings.tol
    sizes = (
        np.maximum(np.abs(x).max(axis=0), 1e-3 * usual.state_sizes),
        np.maximum(np.abs(u).max(axis=0), 1e-3 * usual.control_sizes),
    )
    scales = Scales(*sizes, nothing, max(abs(step.objective) for step in history) or 1.0)
    curves = partial(interpolate, scenario, t, grid.step, x)
    trajectory = curves(forward.policy.controls, costates, nothing, scales, nothing, nothing, nothing)
    if not converged:
        # Like the textbook's, a failed run shows the last update of the controls beside the states from before it.
        updated = curves(_pairs(u), costates, nothing, scales, nothing, nothing, nothing)
        trajectory = replace(trajectory, controls=updated.controls)
    samples = sample(scenario, trajectory)
    finding = Finding(samples, measure(samples), forward.objective, tuple(history))
    if not converged:
        raise Failure(_non_convergence(history, recent), "unconverged", finding)
    if not (violation := worst_violation(samples, finding.residuals, settings.tol)).passed:
        raise Failure(
            f"The classic sweep cannot impose a path constraint, and {violation.detail}. Use collocation.",
            "unsupported",
            finding,
        )
    sensitivities = shooting.sensitivities(forward, shooting.backward(forward, np.zeros(len(forward.constraints))))
    return replace(
        finding,
        report=examine(samples, finding.residuals, forward.objective, settings.tol),
        sensitivities=sensitivities,
    )


def _only_flow(scenario: Scenario) -> Flow:
    model, limits = scenario.model, scenario.limits
    beyond = {
        "phases or impulses": len(model.steps) > 1,
        "variables or a free final time": bool(model.variables),
        "an infinite horizon": scenario.endless,
        "fixed final values": not np.isnan(limits.final).all(),
        "free initial values": np.isnan(limits.initial).any(),
        "boundary or integral constraints": bool(model.end_constraints or model.integrals),
    }
    for what, present in beyond.items():
        if present:
            raise Failure(
                f"The classic sweep cannot handle {what}. Use the default sweep or collocation.", "unsupported"
            )
    return model.steps[0].flow


def _pairs(u: Array) -> Array:
    return np.stack([u[:-1], u[1:]], axis=1)


def _distance(new: Array, old: Array) -> float:
    """The textbook's test: the largest relative change of any quantity, in the 1-norm."""
    size = np.maximum(np.abs(new).sum(axis=0), np.abs(old).sum(axis=0))
    return float((np.abs(new - old).sum(axis=0) / np.maximum(size, 1e-300)).max(initial=0.0))


def _costate_step(scenario: Scenario, flow: Flow) -> ca.Function:
    """(costates, the later node, the earlier node) → costates one RK4 step earlier. A node is (t, x, u)."""
    equations = flow.apply(point := flow.symbols()._replace(p=scenario.p))
    costates, node = ca.SX.sym("l", point.x.numel()), ca.vertcat(point.t, point.x, point.u)
    H = equations.running + ca.dot(costates, equations.rates)
    slope = ca.Function("slope", [costates, node], [scenario.discount * costates - ca.gradient(H, point.x)])
    later, earlier = ca.SX.sym("later", node.numel()), ca.SX.sym("earlier", node.numel())
    h, middle = later[0] - earlier[0], (later + earlier) / 2
    k1 = slope(costates, later)
    k2 = slope(costates - h / 2 * k1, middle)
    k3 = slope(costates - h / 2 * k2, middle)
    k4 = slope(costates - h * k3, earlier)
    return ca.Function(
        "costate_step", [costates, later, earlier], [ca.densify(costates - h / 6 * (k1 + 2 * (k2 + k3) + k4))]
    )


def _maximize_hamiltonian(
    scenario: Scenario, flow: Flow, t: Array, x: Array, u: Array, costates: Array, sizes: Array
) -> Array:
    """At each node, by projected Newton steps in one control at a time. A linear control goes to a bound."""
    limits, sense, u = scenario.limits, scenario.model.sense, u.copy()
    weights = np.column_stack([costates, np.ones(len(t)), np.zeros((len(t), len(flow.constraints)))])

    def terms(controls: Array) -> Terms:
        return hamiltonian_terms(flow, len(t), Point(t=t, x=x, u=controls, v=np.zeros(0), p=scenario.p), weights)

    here = terms(u)
    for _ in range(50):
        before = u.copy()
        for j, (lower, upper) in enumerate(zip(limits.control_lower, limits.control_upper)):
            slope, bend = sense * here.H_u[:, j], -sense * here.H_uu[:, j]
            far = np.sign(slope) * (upper - lower if np.isfinite(upper - lower) else sizes[j])
            trial = u.copy()
            trial[:, j] = np.clip(
                u[:, j] + np.nan_to_num(np.divide(slope, bend, out=far, where=bend > 0)), lower, upper
            )
            for _ in range(30):
                there = terms(trial)
                worse = ~(sense * (there.H - here.H) >= -1e-12 * np.abs(here.H))[:, 0]
                if not worse.any():
                    break
                trial[worse, j] = (trial[worse, j] + u[worse, j]) / 2
            u, here = trial, there
        if _distance(u, before) < 1e-12:
            break
    return u


def _non_convergence(history: list[Iteration], recent: deque[Array]) -> str:
    message = (
        f"The classic sweep did not converge in {len(history)} iterations: its last one still changed the result "
        f"by {history[-1].residual:.1%}."
    )
    step = _distance(recent[-1], recent[-2])
    for period, word in _PERIODS.items():
        if period < len(recent) and _distance(recent[-1], recent[-1 - period]) < 1e-3 * step:
            values = ", ".join(f"{iteration.objective:.6g}" for iteration in history[-period:])
            return (
                f"{message} It is caught in {word}-cycle, with the objectives {values}. Use the default sweep "
                "or collocation."
            )
    return f"{message} A singular arc or too little damping is the usual cause. Use the default sweep or collocation."
