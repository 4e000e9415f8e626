"""Kernels: small functions y = F(z, p), differentiated once and for all, that the NLP applies at many points."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.compiled import Flow, Jump, Limits, Model, Point, accumulating, cached
from ocp.model.hamiltonian import path_derivatives
from ocp.model.series import without_lookups
from ocp.runtime.arrays import Array

Mask = tuple[bool, ...]


@dataclass(frozen=True, eq=False)
class Kernel:
    z: ca.SX
    p: ca.SX
    y: ca.SX
    lookups: ca.Function | None = None  # (t, p) → the last entries of z, which hold still during a solve
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)

    @cached_property
    def _jacobian(self) -> ca.SX:
        return ca.jacobian(self.y, self.z)

    @cached_property
    def jacobian(self) -> ca.Function:
        return ca.Function("jacobian", [self.z, self.p], [self.y, self._jacobian])

    @cached_property
    def _weighted(self) -> tuple[ca.SX, ca.SX]:
        weights = ca.SX.sym("weights", self.y.numel())
        return weights, ca.dot(weights, self.y)

    @cached_property
    def _hessian(self) -> ca.SX:
        return ca.hessian(self._weighted[1], self.z)[0]

    @property
    def entries(self) -> int:
        """The nonzeros of its derivatives."""
        return int(self._jacobian.nnz() + self._hessian.nnz())

    # IPOPT asks for the objective and the constraints apart, and evaluation takes most of its time. So each of these
    # computes only the outputs that are asked for, and the derivatives in the inputs that can move.

    @cached
    def value(self, outputs: Mask) -> ca.Function:
        return ca.Function("value", [self.z, self.p], [ca.densify(_only(self.y, outputs, (True,)))])

    @cached
    def slopes(self, outputs: Mask, inputs: Mask) -> ca.Function:
        return ca.Function("slopes", [self.z, self.p], [_only(self._jacobian, outputs, inputs)], {"cse": True})

    @cached
    def hessian(self, inputs: Mask) -> ca.Function:
        """(z, p, weights) → the Hessian in z of weights · y."""
        arguments = [self.z, self.p, self._weighted[0]]
        return ca.Function("hessian", arguments, [_only(self._hessian, inputs, inputs)], {"cse": True})

    @cached_property
    def adjoint(self) -> ca.Function:
        """(z, p, weights) → y, and the gradient of weights · y in z and then p."""
        weights, total = self._weighted
        gradient = ca.densify(ca.gradient(total, ca.vertcat(self.z, self.p)))
        return ca.Function("adjoint", [self.z, self.p, weights], [self.y, gradient])

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """The rows and columns of the Jacobian's nonzeros."""
        rows, columns = self._jacobian.sparsity().get_triplet()
        return np.array(rows, dtype=int), np.array(columns, dtype=int)


def _only(matrix: ca.SX, rows: Mask, columns: Mask) -> ca.SX:
    """With the other rows and columns structurally zero."""
    kept = [(i, j) for i, j in zip(*matrix.sparsity().get_triplet()) if rows[i] and columns[j]]
    return ca.project(matrix, ca.Sparsity.triplet(*matrix.shape, [i for i, _ in kept], [j for _, j in kept]))


def _z(point: Point, width: ca.SX) -> ca.SX:
    """A kernel's input, in the order in which `Unknowns.gather` fills it."""
    return ca.vertcat(point.t, width, point.x, point.u, point.v)


def _discounting(model: Model, t: ca.SX, p: ca.SX) -> ca.SX:
    return Limits(*model.limits.call([p])).discounting(t)


@cached
def flow_kernel(model: Model, flow: Flow) -> Kernel:
    """z = (t, width, x, u, v) → width × (rates, discounted running term, integrands), then the path constraints."""
    equations, width = flow.apply(point := flow.symbols()), ca.SX.sym("h")
    y = ca.vertcat(width * accumulating(equations, _discounting(model, point.t, point.p)), equations.path)
    if model.free_times.any() or not model.tables:
        return Kernel(_z(point, width), point.p, ca.densify(y))
    # A table's rows begin at breaks, so no point leaves its row, and the table is read before the solve.
    y, symbols, rows = without_lookups(ca.densify(y), ca.vertcat(point.x, point.u, point.v))
    lookups = ca.Function("lookups", [point.t, point.p], [rows])
    return Kernel(ca.vertcat(_z(point, width), symbols), point.p, y, lookups)


@cached
def constraint_kernel(flow: Flow) -> Kernel:
    """z = (t, width, x, u, v) → the path constraints, then their first and their second derivatives in time."""
    point = flow.symbols()
    y = ca.vertcat(*(path_derivatives(flow, order)(*point) for order in range(3)))
    return Kernel(_z(point, ca.SX.sym("h")), point.p, y)


@cached
def jump_kernel(model: Model, jump: Jump) -> Kernel:
    """z = (t, width, x, u, v) → the change in x, and the discounted payoff."""
    t, x, v, p = jump.function.sx_in()
    after, payoff = jump.function(t, x, v, p)
    z = _z(Point(t=t, x=x, u=ca.SX.sym("u", len(model.controls)), v=v, p=p), ca.SX.sym("h"))
    return Kernel(z, p, ca.densify(ca.vertcat(after - x, _discounting(model, t, p) * payoff)))


@cached
def ends_kernel(model: Model) -> Kernel:
    """z = (first x, last x, integrals, v) → the terminal term, the end constraints, and the boundaries that are
    free."""
    *unknowns, p = model.ends.sx_in()
    times = model.times(unknowns[3], p)
    free = times[np.flatnonzero(model.free_times).tolist(), 0] if model.free_times.any() else ca.SX(0, 1)
    return Kernel(ca.vertcat(*unknowns), p, ca.densify(ca.vertcat(*model.ends(*unknowns, p), free)))
