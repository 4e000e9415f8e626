"""Algebraic states of index one, eliminated: each becomes an expression of the states and controls.

All solvers, simulations and analyses then see ordinary equations, with the curvature that the elimination adds.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.model import checks
from ocp.model.nonsmooth import nonsmooth_parts
from ocp.model.series import without_derivative
from ocp.model.statement import Output, Relation, Statement, Unknown
from ocp.runtime.arrays import Array, column

_TRIALS = (7, 0), (60, 20)  # of Newton's method, within the bounds and then without them; and again if those fail
_CONVERGED = 1e-6  # a last step, relatively. The two that follow outside leave nothing of it.


class Eliminated(NamedTuple):
    symbols: ca.SX
    values: ca.SX
    relations: list[Relation]  # those that are left, and the algebraic states' bounds

    def apply(self, expressions: Sequence[ca.SX]) -> list[ca.SX]:
        return ca.substitute(expressions, [self.symbols], [self.values]) if self.symbols.numel() else list(expressions)


def eliminate(statement: Statement, relations: list[Relation], where: str = "") -> Eliminated:
    """`where` says to which phase the relations belong, for a message."""
    unknowns = list(statement.algebraics.values())
    z = column(q.symbol for q in unknowns)
    if not unknowns:
        return Eliminated(z, z, relations)
    equations = [r for r in relations if r.equality]
    occurs = np.array([ca.which_depends(r.excess, z, 1, False) for r in equations], dtype=bool).reshape(-1, z.numel())
    own = _matching(occurs)
    for name in np.array(list(statement.algebraics))[own < 0].tolist():
        raise _undetermined(statement, name, equations, occurs, where)
    values = ca.SX(z)
    for block in _blocks(occurs[own]):
        g = ca.substitute(column(equations[own[j]].excess for j in block), z, values)
        values[block] = _root(g, [unknowns[j] for j in block], statement)
    used = [equations[i] for i in own]
    left = [r for r in relations if not any(r is other for other in used)]
    for name, q in statement.algebraics.items():
        left += [relation for relation, _ in checks.bounds(name, q)]
    return Eliminated(z, values, left)


def _matching(occurs: Array) -> Array:
    """For each algebraic state, an equation of its own; or −1."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    return maximum_bipartite_matching(csr_array(occurs), "row") if len(occurs) else np.full(occurs.shape[1], -1)


def _blocks(needs: Array) -> list[list[int]]:
    """The sets that must be solved together, each after those that it needs."""
    from scipy.sparse.csgraph import shortest_path

    reached = np.isfinite(shortest_path(needs.astype(float)))
    blocks = {tuple(np.flatnonzero(reached[j] & reached[:, j]).tolist()) for j in range(len(needs))}
    return [list(block) for block in sorted(blocks, key=lambda block: (reached[block[0]].sum(), block))]


def _undetermined(statement: Statement, name: str, equations: list[Relation], occurs: Array, where: str) -> ModelError:
    others = column(q.symbol for q in statement.controls.values())
    for relation, row in zip(equations, occurs):
        if not row.any() and not ca.depends_on(relation.excess, others):
            return ModelError(
                f"The algebraic state {name!r} does not occur in {relation.label}, so the problem's index is higher "
                f"than one{where}. Differentiate that equality in time until {name!r} appears, and state the result."
            )
    count = int(occurs.any(axis=1).sum())
    return ModelError(
        f"The algebraic state {name!r} lacks an equation{where}: {len(statement.algebraics)} algebraic "
        f"state(s) occur in {count} equalit{'y' if count == 1 else 'ies'}. Add one that determines it, as in "
        f"p.subject_to({name} == …)."
    )


def _root(g: ca.SX, unknowns: list[Unknown], statement: Statement) -> ca.SX:
    z = column(q.symbol for q in unknowns)
    slopes, given = ca.jacobian(g, z), column(s for s in ca.symvar(g) if not ca.depends_on(z, s))
    kinks = nonsmooth_parts(ca.Function("equations", [z, given], [g]), {})
    if not ca.depends_on(slopes, z) and not any(ca.depends_on(argument, z) for argument, _ in kinks):
        return -ca.solve(slopes, ca.substitute(g, z, ca.SX.zeros(z.numel())))
    limits = [_limits(q, statement) for q in unknowns]
    start, lower, upper = (column(part) for part in zip(*limits))
    given = column(s for s in ca.symvar(ca.vertcat(g, start, lower, upper)) if not ca.depends_on(z, s))
    step = ca.Function("step", [z, given], [ca.densify(-ca.solve(slopes, g))])
    quick, patient = (
        ca.Function("newton", [given], [_newton(step, given, start, lower, upper, *trials)]) for trials in _TRIALS
    )
    known = ca.MX.sym("given", given.numel())
    first, kept = quick(known), ca.MX.sym("first", z.numel())
    branches = (ca.Function("branch", [known, kept], [result]) for result in (kept, patient(known)))
    found = ca.Function.if_else("either", *branches)(ca.sumsqr(first) < math.inf, known, first)
    search = ca.Function("root", [known], [found], {"never_inline": True})
    # The search has no derivative. Two more steps from its result give the implicit function's, up to the third.
    root = without_derivative(search(given))
    for _ in range(2):
        root = root + step(root, given)
    return root


def _limits(q: Unknown, statement: Statement) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Where the search starts, and the bounds that it keeps: those that no algebraic state moves."""
    z = column(other.symbol for other in statement.algebraics.values())
    lower, upper = (
        ca.SX(side * math.inf) if bound is None or ca.depends_on(bound, z) else bound
        for side, bound in ((-1, q.lower), (1, q.upper))
    )
    low = ca.if_else(lower > -math.inf, lower, ca.fmin(upper, 2) - 2 * ca.fmax(ca.fabs(ca.fmin(upper, 0)), 1))
    high = ca.if_else(upper < math.inf, upper, low + 2 * ca.fmax(ca.fabs(low), 1))
    return (low + high) / 2 if q.guess is None else q.guess, lower, upper


def _newton(
    step: ca.Function, given: ca.SX, start: ca.SX, lower: ca.SX, upper: ca.SX, within: int, beyond: int
) -> ca.SX:
    """Damped Newton steps, written out. A trial counts if the step from it is defined, and does not turn back by
    more than half as far. NaN if there is no root."""
    z, ahead, damping = start, step(start, given), ca.SX(1)
    for i in range(within + beyond):
        trial = z + damping * ahead
        if i < within:
            trial = ca.fmin(ca.fmax(trial, 0.1 * z + 0.9 * lower), 0.1 * z + 0.9 * upper)
        onward, moved = step(trial, given), trial - z
        good = ca.logic_and(ca.sumsqr(onward) < math.inf, 2 * ca.dot(onward, moved) >= -ca.sumsqr(moved))
        z, ahead = ca.if_else(good, trial, z), ca.if_else(good, onward, ahead)
        damping = ca.if_else(good, ca.fmin(4 * damping, 1), damping / 4)
    return ca.if_else(ca.fabs(ahead) <= _CONVERGED * ca.fabs(z) + 1e-9 * ca.fabs(start) + 1e-300, z, math.nan)


def resolved(statement: Statement) -> Statement:
    """The problem's own equations without its algebraic states, which become outputs."""
    if not statement.algebraics:
        return statement
    found = eliminate(statement, statement.path_relations)

    def plain(value: Any) -> Any:
        return None if value is None else found.apply([value])[0]

    objective, outputs = (
        statement.objective,
        {name: Output(q.symbol, q.unit) for name, q in statement.algebraics.items()},
    )
    states, controls = (
        {name: replace(q, lower=plain(q.lower), upper=plain(q.upper)) for name, q in group.items()}
        for group in (statement.states, statement.controls)
    )
    return replace(
        statement,
        states=states,  # type: ignore[arg-type]
        controls=controls,
        algebraics={},
        outputs={name: replace(q, expression=plain(q.expression)) for name, q in (statement.outputs | outputs).items()},
        integrals=[replace(q, integrand=plain(q.integrand)) for q in statement.integrals],
        rates={name: plain(rate) for name, rate in statement.rates.items()},
        path_relations=[replace(r, excess=plain(r.excess)) for r in found.relations],
        objective=objective and replace(objective, running=plain(objective.running)),
    )


def rootless(names: Sequence[str] | None) -> str:
    """What to add to a message on equations that have no value."""
    return (
        f" Or no value of the algebraic state {' or '.join(map(repr, names[:3]))} meets its equation." if names else ""
    )
