"""The Hamiltonian and what follows from it, derived from a compiled flow, jump or end function."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.arrays import Array
from ocp.model.compiled import Flow, Jump, Model, cached


class Terms(NamedTuple):
    """What `hamiltonian` returns. The derivatives include the path constraints' terms; H itself does not."""

    rates: Any
    running: Any
    integrands: Any
    path: Any
    H: Any
    H_x: Any
    H_u: Any
    H_v: Any
    H_uu: Any  # the diagonal
    H_u_size: Any  # the sum of the magnitudes of the terms of H_u
    path_size: Any  # how much each constraint changes when x, u and v change by their scales


@cached
def hamiltonian(flow: Flow) -> ca.Function:
    """(t, x, u, v, p, weights, scales of x, u and v) → `Terms`.

    The weights multiply the rates, the running term, the integrands and the path constraints, in this order.
    """
    t, x, u, v, p = flow.function.sx_in()
    results = flow.function(t, x, u, v, p)
    everything, path, unknowns = ca.vertcat(*results), results[3], ca.vertcat(x, u, v)
    weights, scales = ca.SX.sym("weights", everything.numel()), ca.SX.sym("scales", unknowns.numel())
    unconstrained = everything.numel() - path.numel()
    gradient = ca.gradient(ca.dot(weights, everything), unknowns)
    H_x, H_u, H_v = ca.vertsplit(gradient, np.cumsum([0, x.numel(), u.numel(), v.numel()]).tolist())
    terms = Terms(
        results[0],
        results[1],
        results[2],
        path,
        H=ca.dot(weights[:unconstrained], everything[:unconstrained]),
        H_x=H_x,
        H_u=H_u,
        H_v=H_v,
        H_uu=ca.diag(ca.jacobian(H_u, u)),
        H_u_size=ca.mtimes(ca.fabs(ca.jacobian(everything, u)).T, ca.fabs(weights)),
        path_size=ca.mtimes(ca.fabs(ca.jacobian(path, unknowns)), scales),
    )
    return ca.Function("hamiltonian", [t, x, u, v, p, weights, scales], [ca.densify(term) for term in terms])


@cached
def path_normals(flow: Flow) -> ca.Function:
    """(t, x, u, v, p) → the gradient in x of each path constraint, one after another."""
    arguments = flow.function.sx_in()
    normals = ca.jacobian(flow.function(*arguments)[3], arguments[1])
    return ca.Function("path_normals", arguments, [ca.densify(normals.T)])


class Reach(NamedTuple):
    """How the controls act on each path constraint."""

    order: Array  # the number of time derivatives until a control appears; `UNREACHED` if more than two
    controls: Array  # [constraint, control]: whether it appears in that derivative


UNREACHED = 3


@cached
def path_derivatives(flow: Flow, order: int) -> ca.Function:
    """(t, x, u, v, p) → a time derivative of the path constraints, with the controls held still."""
    t, x, u, v, p = flow.function.sx_in()
    rates, _, _, path = flow.function(t, x, u, v, p)
    for _ in range(order):
        path = ca.jtimes(path, ca.vertcat(t, x), ca.vertcat(1, rates))
    return ca.Function("path_derivatives", [t, x, u, v, p], [ca.densify(path)])


@cached
def reach(flow: Flow) -> Reach:
    order = np.full(len(flow.constraints), UNREACHED)
    controls = np.zeros((len(flow.constraints), len(flow.fixed)), dtype=bool)
    for level in range(UNREACHED):
        if controls.size == 0 or (order < UNREACHED).all():
            break
        appears = np.zeros_like(controls)
        appears[tuple(path_derivatives(flow, level).jac_sparsity(0, 2).get_triplet())] = True
        found = (order == UNREACHED) & appears.any(axis=1)
        order[found], controls[found] = level, appears[found]
    return Reach(order, controls)


@cached
def acting_controls(flow: Flow) -> Array:
    """Whether each control appears anywhere in the flow."""
    acts = np.zeros(len(flow.fixed), dtype=bool)
    for output in range(4):
        acts[flow.function.jac_sparsity(output, 2).get_col()] = True
    return acts


@cached
def legendre_clebsch(flow: Flow) -> ca.Function:
    """(t, x, u, v, p, costates, integral prices, δ) → ∂/∂u (d²H_u/dt²) for each control, and the size of its terms."""
    t, x, u, v, p = flow.function.sx_in()
    rates, running, integrands, _ = flow.function(t, x, u, v, p)
    costates, prices, discount = ca.SX.sym("l", x.numel()), ca.SX.sym("n", integrands.numel()), ca.SX.sym("d")
    H = running + ca.dot(costates, rates) + ca.dot(prices, integrands)
    moving = ca.vertcat(t, x, costates, prices)
    motion = ca.vertcat(1, rates, discount * costates - ca.gradient(H, x), discount * prices)
    slope = ca.jacobian(ca.jtimes(ca.gradient(H, u), moving, motion), moving)
    terms = slope * ca.jacobian(motion, u).T
    results = [ca.densify(ca.sum2(terms)), ca.densify(ca.sum2(ca.fabs(terms)))]
    return ca.Function("legendre_clebsch", [t, x, u, v, p, costates, prices, discount], results)


@cached
def jump_adjoint(jump: Jump) -> ca.Function:
    """(t, x, v, p, costates after) → x after, payoff, and the gradients of payoff + costates · x after in t, x, v,
    p."""
    arguments = jump.function.sx_in()
    after, payoff = jump.function(*arguments)
    costates = ca.SX.sym("l", after.numel())
    value = payoff + ca.dot(costates, after)
    gradients = [ca.densify(ca.gradient(value, argument)) for argument in arguments]
    return ca.Function("jump_adjoint", [*arguments, costates], [after, payoff, *gradients])


@cached
def ends_adjoint(model: Model) -> ca.Function:
    """(the arguments of `ends`, weights) → terminal, constraints, and the gradient in each argument of
    terminal + weights · constraints."""
    arguments = model.ends.sx_in()
    terminal, constraints = model.ends(*arguments)
    weights = ca.SX.sym("weights", constraints.numel())
    value = terminal + ca.dot(weights, constraints)
    gradients = [ca.densify(ca.gradient(value, argument)) for argument in arguments]
    return ca.Function("ends_adjoint", [*arguments, weights], [terminal, constraints, *gradients])


@cached
def ends_size(model: Model) -> ca.Function:
    """(the arguments of `ends`, scales of all but p) → how much the terminal term and each constraint change."""
    arguments = model.ends.sx_in()
    unknowns = ca.vertcat(*arguments[:4])
    scales = ca.SX.sym("scales", unknowns.numel())
    sizes = ca.mtimes(ca.fabs(ca.jacobian(ca.vertcat(*model.ends(*arguments)), unknowns)), scales)
    return ca.Function("ends_size", [*arguments, scales], [ca.densify(sizes)])
