"""The compiled forward and backward passes.

The backward pass is the exact adjoint of the forward one. It is itself a fourth-order Runge-Kutta method for the
costate equation, and the gradient that it gives is exact for the discrete problem, so a line search can rely on it.
At an impulse it applies the costates' jump condition.

A pass that is `constrained` also gives each step's path constraints, at its start, middle and end.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.model.compiled import Flow, Jump, Limits, Model, Point, accumulating, cached, path_width, steps_by_law
from ocp.model.corners import INSIDE
from ocp.model.hamiltonian import reach

RECORDED = (0.0, 1 / 3, 2 / 3, 1.0)
_DENSE = ((2 / 3, -3 / 2, 1), (-2 / 3, 1, 0), (2 / 3, -1 / 2, 0))  # RK4's weights within a step, over its share


@cached
def advance(model: Model, law: Flow | Jump, constrained: bool) -> ca.Function:
    """(x, data, p) → x after one step, what the step adds to the objective and the integrals, and its constraints.

    data = (start, end, controls at the start, controls at the end, the law's variables, delayed values at the middle)
    With delays, their sources at the `RECORDED` shares of the step follow the constraints.
    """
    nx, nu = len(model.states), len(model.controls)
    sources = model.delays.sources.tolist() if model.delays else []
    slots = max(len(step.variables) for step in model.steps)
    x, data, p = (
        ca.SX.sym("x", nx),
        ca.SX.sym("data", 2 + 2 * nu + slots + len(sources)),
        ca.SX.sym("p", len(model.parameters)),
    )
    used = law.function.numel_in("v")
    start, end, first, last, v, _ = ca.vertsplit(data, [0, 1, 2, 2 + nu, 2 + 2 * nu, 2 + 2 * nu + used, data.numel()])
    discounting = Limits(*model.limits.call([p])).discounting
    path = ca.SX.zeros(path_width(model) * constrained, 3)
    if isinstance(law, Jump):
        after, payoff = law.function(start, x, v, p)
        earned = ca.vertcat(discounting(start) * payoff, ca.SX.zeros(len(model.integrals)))
        return ca.Function(
            "advance",
            [x, data, p],
            [after, earned, ca.vertcat(ca.vec(path), ca.SX.zeros(len(RECORDED) * len(sources)))],
        )

    def slope(t: ca.SX, state: ca.SX, u: ca.SX) -> ca.SX:
        return accumulating(law.apply(Point(t=t, x=state, u=u, v=v, p=p)), discounting(t))

    h, middle, mean = end - start, (start + end) / 2, (first + last) / 2
    if model.delays is not None:
        mean[model.delays.slots.tolist()] = data[data.numel() - len(sources) :]
    margin = INSIDE * (ca.fabs(start) + h)  # so that a corner at either end is seen from within
    if model.discrete:
        equations = law.apply(Point(t=start, x=x, u=mean, v=v, p=p))
        change = h * accumulating(equations, discounting(start))
        path[: equations.path.numel() * constrained, :] = ca.repmat(equations.path, int(constrained), 3)
        return ca.Function("advance", [x, data, p], [*map(ca.densify, (x + change[:nx], change[nx:], ca.vec(path)))])
    k1 = slope(start + margin, x, first)
    k2 = slope(middle, x + h / 2 * k1[:nx], mean)
    k3 = slope(middle, x + h / 2 * k2[:nx], mean)
    k4 = slope(end - margin, x + h * k3[:nx], last)
    change = h / 6 * (k1 + 2 * (k2 + k3) + k4)
    after = x + change[:nx]
    if constrained and law.constraints:
        halfway = x + h / 24 * (5 * k1 + 4 * (k2 + k3) - k4)[:nx]  # RK4's own dense output
        places = ((start + margin, x, first), (middle, halfway, mean), (end - margin, after, last))
        values = [law.apply(Point(t=t, x=state, u=u, v=v, p=p)).path for t, state, u in places]
        # A linear control can hold a mixed constraint at two points only. Those of its best line keep the fourth order.
        bulge = (2 * values[1] - values[0] - values[2]) / 3
        for j, order in enumerate(reach(law).order):
            path[j, :] = ca.horzcat(*(value[j] if order else value[j] + bulge[j] for value in values))
    records = []
    for share in RECORDED if sources else ():
        b1, b2, b4 = (share * np.polyval(terms, share) for terms in _DENSE)
        state = x + h * (b1 * k1 + b2 * (k2 + k3) + b4 * k4)[:nx]
        point = Point(t=start + margin + share * (h - 2 * margin), x=state, u=first + share * (last - first), v=v, p=p)
        records.append(ca.vertcat(state, law.observe(*point)[0])[sources])
    results = [ca.densify(result) for result in (after, change[nx:], ca.vertcat(ca.vec(path), *records))]
    return ca.Function("advance", [x, data, p], results, {"cse": True})


def _retreat(forward: ca.Function) -> ca.Function:
    """(costates after, x, data, p, prices of the earnings and constraints) → costates before, and the gradients in
    data and p."""
    x, data, p = forward.sx_in()
    after, *others = forward(x, data, p)
    earned = ca.vertcat(*others)
    costates, prices = ca.SX.sym("l", x.numel()), ca.SX.sym("prices", earned.numel())
    gradient = ca.densify(ca.gradient(ca.dot(costates, after) + ca.dot(prices, earned), ca.vertcat(x, data, p)))
    parts = ca.vertsplit(gradient, [0, x.numel(), x.numel() + data.numel(), gradient.numel()])
    return ca.Function("retreat", [costates, x, data, p, prices], parts)


def _by_law(functions: list[ca.Function]) -> ca.Function:
    """One function that takes the position of the law to apply as an extra, last argument."""
    if len(functions) == 1:
        arguments = functions[0].sx_in()
        return ca.Function("step", [*arguments, ca.SX.sym("law")], functions[0].call(arguments))
    arguments, law = functions[0].mx_in(), ca.MX.sym("law")
    switch = ca.Function.conditional("switch", functions[:-1], functions[-1])
    return ca.Function("step", [*arguments, law], switch.call([law, *arguments]))


@cached
def single_steps(model: Model, constrained: bool) -> tuple[ca.Function, ca.Function]:
    """One step of the forward and of the backward pass."""
    advances = [advance(model, law, constrained) for law in steps_by_law(model)]
    return _by_law(advances), _by_law([_retreat(forward) for forward in advances])
