"""Everything that the sweep settles at the horizon's ends: the terminal term, and constraints kept by multipliers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.model.compiled import Limits, Point
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Ends:
    """Both functions take z = (first x, last x, integrals, v, tail x, tail u), the tail's start, and p.

    The constraints are the model's own, then final values, the states' bounds at the end, and the tail's balance.
    Last come the path constraints that are imposed in the tail.
    """

    value: ca.Function  # → terminal term, constraints
    adjoint: ca.Function  # also takes weights → the gradients of terminal + weights · constraints in z and p
    equality: Array
    labels: list[str]
    in_tail: Array  # which of the last phase's path constraints those are

    @cached_property
    def curvature(self) -> ca.Function:
        """Also takes weights for the terminal term and the constraints → their Jacobian in z, by rows, and their
        weighted Hessian."""
        z, cut, p = self.value.sx_in()
        results = ca.vertcat(*self.value(z, cut, p))
        weights = ca.SX.sym("weights", results.numel())
        slopes = [ca.jacobian(results, z).T, ca.hessian(ca.dot(weights, results), z)[0]]
        return ca.Function("curvature", [z, cut, p, weights], [ca.densify(slope) for slope in slopes])


def make_ends(scenario: Scenario, imposed: Array | None = None) -> Ends:
    """`imposed` says for each path constraint of the last phase whether the sweep keeps it."""
    in_tail = np.flatnonzero(imposed) if imposed is not None and scenario.endless else np.zeros(0, dtype=int)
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
        kept = [(tail.path[j], step.flow.constraints[j]) for j in in_tail.tolist()]
        rows += [(excess, c.equality, f"{c.label} in the long run") for excess, c in kept]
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
        in_tail,
    )
