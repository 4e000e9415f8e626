"""The Hamiltonian and what follows from it, derived from a compiled flow, jump or end function."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.model.compiled import Equations, Flow, Jump, Model, Point, cached, point_function, wall_count
from ocp.runtime.arrays import Array, call_rows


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
    """(`Point`, weights, scales of x, u and v) → `Terms`.

    The weights multiply the rates, the running term, the integrands and the path constraints, in this order.
    """
    point = flow.symbols()
    results, x, u, v = flow.apply(point), point.x, point.u, point.v
    everything, path, unknowns = ca.vertcat(*results), results.path, ca.vertcat(x, u, v)
    weights, scales = ca.SX.sym("weights", everything.numel()), ca.SX.sym("scales", unknowns.numel())
    unconstrained = everything.numel() - path.numel()
    gradient = ca.gradient(ca.dot(weights, everything), unknowns)
    H_x, H_u, H_v = ca.vertsplit(gradient, np.cumsum([0, x.numel(), u.numel(), v.numel()]).tolist())
    terms = Terms(
        **results._asdict(),
        H=ca.dot(weights[:unconstrained], everything[:unconstrained]),
        H_x=H_x,
        H_u=H_u,
        H_v=H_v,
        H_uu=ca.diag(ca.jacobian(H_u, u)),
        H_u_size=ca.mtimes(ca.fabs(ca.jacobian(everything, u)).T, ca.fabs(weights)),
        path_size=ca.mtimes(ca.fabs(ca.jacobian(path, unknowns)), scales),
    )
    dense = {name: ca.densify(term) for name, term in terms._asdict().items()}
    return point_function("hamiltonian", point, dense, cse=True, weights=weights, scales=scales)


def hamiltonian_terms(flow: Flow, count: int, points: Point, weights: Any, scales: Any = 1.0) -> Terms:
    """`hamiltonian` at so many points, a row for each."""
    return Terms(*call_rows(hamiltonian(flow), count, *points, weights, scales))


@cached
def path_normals(flow: Flow, of: str = "x") -> ca.Function:
    """`Point` → the gradient in t, x, u or v of each path constraint, one after another."""
    point = flow.symbols()
    normals = ca.jacobian(flow.apply(point).path, getattr(point, of))
    return point_function("path_normals", point, {"normals": ca.densify(normals.T)})


class Reach(NamedTuple):
    """How the controls act on each path constraint."""

    order: Array  # the number of time derivatives until a control appears; `UNREACHED` if more than two
    controls: Array  # [constraint, control]: whether it appears in that derivative


UNREACHED = 3


@cached
def path_derivatives(flow: Flow, order: int) -> ca.Function:
    """`Point` → a time derivative of the path constraints, with the controls held still."""
    equations = flow.apply(point := flow.symbols())
    path = equations.path
    for _ in range(order):
        path = ca.jtimes(path, ca.vertcat(point.t, point.x), ca.vertcat(1, equations.rates))
    return point_function("path_derivatives", point, {"path": ca.densify(path)})


@cached
def reach(flow: Flow) -> Reach:
    order = np.full(len(flow.constraints), UNREACHED)
    controls = np.zeros((len(flow.constraints), len(flow.fixed)), dtype=bool)
    for level in range(UNREACHED):
        if controls.size == 0 or (order < UNREACHED).all():
            break
        appears = np.zeros_like(controls)
        appears[tuple(path_derivatives(flow, level).jac_sparsity(0, Point._fields.index("u")).get_triplet())] = True
        appears &= _choosable(flow)
        found = (order == UNREACHED) & appears.any(axis=1)
        order[found], controls[found] = level, appears[found]
    return Reach(order, controls)


@cached
def acting_controls(flow: Flow) -> Array:
    """Whether each control appears in the flow or acts later, and is neither a wall's side nor a delayed value."""
    acts = np.zeros(len(flow.fixed), dtype=bool)
    for output in Equations._fields:
        acts[flow.sparsity(output, "u").get_col()] = True
    for _, source in flow.delayed or ():
        if (j := source - flow.function.numel_in("x")) >= 0:
            acts[j] = not flow.fixed[j]
    return acts & _choosable(flow)


def _choosable(flow: Flow) -> Array:
    slots = np.arange(len(flow.fixed))
    return (slots < len(slots) - wall_count(flow)) & ~np.isin(slots, [slot for slot, _ in flow.delayed or ()])


@cached
def legendre_clebsch(flow: Flow) -> ca.Function:
    """(`Point`, costates, integral prices, δ) → ∂/∂u (d²H_u/dt²) for each control, and the size of its terms."""
    equations = flow.apply(point := flow.symbols())
    t, x, u, rates, integrands = point.t, point.x, point.u, equations.rates, equations.integrands
    costates, prices, discount = ca.SX.sym("l", x.numel()), ca.SX.sym("n", integrands.numel()), ca.SX.sym("d")
    H = equations.running + ca.dot(costates, rates) + ca.dot(prices, integrands)
    moving = ca.vertcat(t, x, costates, prices)
    motion = ca.vertcat(1, rates, discount * costates - ca.gradient(H, x), discount * prices)
    slope = ca.jacobian(ca.jtimes(ca.gradient(H, u), moving, motion), moving)
    terms = slope * ca.jacobian(motion, u).T
    results = {"value": ca.densify(ca.sum2(terms)), "size": ca.densify(ca.sum2(ca.fabs(terms)))}
    return point_function("legendre_clebsch", point, results, costates=costates, prices=prices, discount=discount)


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
