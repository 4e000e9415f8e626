"""The compiled forward and backward passes.

The backward pass is the exact adjoint of the forward one. It is itself a fourth-order Runge-Kutta method for the
costate equation, and the gradient that it gives is exact for the discrete problem, so a line search can rely on it.
At an impulse it applies the costates' jump condition.
"""

from __future__ import annotations

import casadi as ca

from ocp.model.compiled import Flow, Jump, Limits, Model, Point, accumulating, cached, steps_by_law
from ocp.model.corners import INSIDE


def _advance(model: Model, law: Flow | Jump) -> ca.Function:
    """(x, data, p) → x after one step, and what the step adds to the objective and the integrals.

    data = (start, end, controls at the start, controls at the end, the law's variables)
    """
    nx, nu = len(model.states), len(model.controls)
    slots = max(len(step.variables) for step in model.steps)
    x, data, p = ca.SX.sym("x", nx), ca.SX.sym("data", 2 + 2 * nu + slots), ca.SX.sym("p", len(model.parameters))
    used = law.function.numel_in("v")
    start, end, first, last, v, _ = ca.vertsplit(data, [0, 1, 2, 2 + nu, 2 + 2 * nu, 2 + 2 * nu + used, data.numel()])
    discounting = Limits(*model.limits.call([p])).discounting
    if isinstance(law, Jump):
        after, payoff = law.function(start, x, v, p)
        earned = ca.vertcat(discounting(start) * payoff, ca.SX.zeros(len(model.integrals)))
        return ca.Function("advance", [x, data, p], [after, earned])

    def slope(t: ca.SX, state: ca.SX, u: ca.SX) -> ca.SX:
        return accumulating(law.apply(Point(t=t, x=state, u=u, v=v, p=p)), discounting(t))

    h, middle, mean = end - start, (start + end) / 2, (first + last) / 2
    margin = INSIDE * (ca.fabs(start) + h)  # so that a corner at either end is seen from within
    k1 = slope(start + margin, x, first)
    k2 = slope(middle, x + h / 2 * k1[:nx], mean)
    k3 = slope(middle, x + h / 2 * k2[:nx], mean)
    k4 = slope(end - margin, x + h * k3[:nx], last)
    change = h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return ca.Function("advance", [x, data, p], [ca.densify(x + change[:nx]), ca.densify(change[nx:])], {"cse": True})


def _retreat(advance: ca.Function) -> ca.Function:
    """(costates after, x, data, p, prices of the earnings) → costates before, and the gradients in data and p."""
    x, data, p = advance.sx_in()
    after, earned = advance(x, data, p)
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
def single_steps(model: Model) -> tuple[ca.Function, ca.Function]:
    """One step of the forward and of the backward pass."""
    advances = [_advance(model, law) for law in steps_by_law(model)]
    return _by_law(advances), _by_law([_retreat(advance) for advance in advances])
