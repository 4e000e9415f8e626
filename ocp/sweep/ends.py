"""Everything that the sweep settles at the horizon's ends: the terminal term, and constraints kept by multipliers."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.model.compiled import Limits, Point
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Ends:
    """Both functions take z = (first x, last x, integrals, v, tail x, tail u), the tail's start, and p.

    The constraints are the model's own, then final values, the states' bounds at the end, and the tail's balance.
    """

    value: ca.Function  # → terminal term, constraints
    adjoint: ca.Function  # also takes weights → the gradients of terminal + weights · constraints in z and p
    equality: Array
    labels: list[str]


def make_ends(scenario: Scenario) -> Ends:
    model = scenario.model
    first, last, integrals, v, p = model.ends.sx_in()
    tail_x = ca.SX.sym("tail_x", len(model.states) * scenario.endless)
    tail_u, cut = ca.SX.sym("tail_u", len(model.controls) * scenario.endless), ca.SX.sym("cut")
    terminal, own = model.ends(first, last, integrals, v, p)
    limits = Limits(*model.limits.call([p]))
    rows = [(own[i], c.equality, c.label) for i, c in enumerate(model.end_constraints)]
    for i, name in enumerate(model.states):
        if not np.isnan(scenario.limits.final[i]):
            rows.append((last[i] - limits.final[i], True, f"the final value of {name!r}"))
        elif not scenario.endless:
            if np.isfinite(scenario.limits.state_lower[i]):
                rows.append((limits.state_lower[i] - last[i], False, f"the lower bound of {name!r}"))
            if np.isfinite(scenario.limits.state_upper[i]):
                rows.append((last[i] - limits.state_upper[i], False, f"the upper bound of {name!r}"))
    if scenario.endless:
        # The tail is the one-point Gauss-Laguerre rule: one implicit step of width 1/δ.
        step = model.steps[-1]
        local = ca.vertcat(*(v[int(i)] for i in step.variables))
        tail = step.flow.apply(Point(t=cut, x=tail_x, u=tail_u, v=local, p=p))
        terminal += limits.discounting(cut) * tail.running / limits.discount
        balance = tail_x - last - tail.rates / limits.discount
        rows += [(balance[i], True, f"the long-run balance of {name!r}") for i, name in enumerate(model.states)]
    z, constraints = ca.vertcat(first, last, integrals, v, tail_x, tail_u), ca.SX(ca.vertcat(*(row[0] for row in rows)))
    constraints, weights = ca.densify(ca.vec(constraints)), ca.SX.sym("weights", len(rows))
    total = terminal + ca.dot(weights, constraints)
    return Ends(
        ca.Function("value", [z, cut, p], [ca.densify(terminal), constraints]),
        ca.Function(
            "adjoint", [z, cut, p, weights], [ca.densify(ca.gradient(total, z)), ca.densify(ca.gradient(total, p))]
        ),
        np.array([row[1] for row in rows], dtype=bool),
        [row[2] for row in rows],
    )
