"""Curves as a CasADi function."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from ocp.model.vectors import Vectors, grouped
from ocp.runtime.arrays import column
from ocp.solution.curve import Curve, pieces
from ocp.solution.identifiers import identifiers


def as_function(curves: Mapping[str, Curve], vectors: Vectors | None) -> ca.Function:
    t, values = ca.SX.sym("t"), {}
    for name, curve in curves.items():
        breaks, rows = pieces(curve)
        at = ca.fmin(ca.fmax(t, breaks[0]), min(curve.end, 1e300))
        if cycle := curve.cycle:
            at = ca.if_else(at < cycle.start, at, cycle.start + ca.fmod(at - cycle.start, cycle.period))
        passed = ca.vertcat(1, ca.le(ca.DM(breaks[1:-1].tolist()), at), 0) if len(rows) > 1 else ca.DM([1, 0])
        table = np.column_stack([breaks[:-1], 2 / np.diff(breaks), rows])
        start, stretch, *series = ca.vertsplit(ca.mtimes(ca.DM(table.T), passed[:-1] - passed[1:]))
        s, total, earlier, present = stretch * (at - start) - 1, 0, 0, 1
        for n, coefficient in enumerate(series):
            total += coefficient * present
            earlier, present = present, ((2 * n + 1) * s * present - n * earlier) / (n + 1)
        values[name] = ca.fmin(ca.fmax(total, curve.lower), curve.upper)
    results = {name: column(values[e] for e in own or [name]) for name, own in grouped(curves, vectors).items()}
    return ca.Function("policy", [t], list(results.values()), ["t"], list(identifiers(results).values()))
