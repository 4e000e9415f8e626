"""A sparse nonlinear program, made of kernels between linear maps.

With unknowns w, the objective (row 0) and the constraints are

    rows = L w + S F(A w + b, p)

where F applies kernels point by point. The exact Jacobian and Hessian are then products of constant sparse matrices
and block-diagonal ones, so nothing is differentiated when the mesh changes.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ocp.collocation.nlp.kernels import Kernel, Mask
from ocp.runtime.arrays import Array, call_rows
from ocp.runtime.calls import checkpoint

_OFFSET = 0.1  # of the scales. A quadratic cost has no slope at its minimum, so sizes are also taken this far off.
_STEEPEST = 1e3  # times the slope there. That of a logarithm near zero says nothing of its size.
_CONTRADICTION = 1e-9  # relative: what fixed values may miss a constraint by


class Triplets:
    """A sparse matrix under construction."""

    def __init__(self) -> None:
        self._parts: list[list[Array]] = [[np.zeros(0, dtype=int)] * 2 + [np.zeros(0)]]

    def add(self, rows: Any, columns: Any, values: Any = 1.0) -> None:
        checkpoint()
        if (shape := np.broadcast(rows, columns, values)).size:
            rows, columns, values = (np.full(shape.shape, part) for part in (rows, columns, values))
            keep = values != 0
            self._parts.append([rows[keep], columns[keep], values[keep]])

    def entries(self) -> tuple[Array, ...]:
        return tuple(np.concatenate(part) for part in zip(*self._parts))

    def matrix(self, rows: int, columns: int) -> sparse.csc_array:
        checkpoint()
        i, j, values = self.entries()
        return sparse.csc_array((values, (i, j)), shape=(rows, columns))


class Columns(NamedTuple):
    """A matrix in compressed columns, without the checks that make a small one of SciPy's slow to build."""

    height: int
    starts: Array
    rows: Array
    values: Array

    def select(self, first: int, stop: int) -> Columns:
        """The rows from `first` up to `stop`."""
        kept = (self.rows >= first) & (self.rows < stop)
        return Columns(
            stop - first, np.append(0, np.cumsum(kept))[self.starts], self.rows[kept] - first, self.values[kept]
        )

    def symbol(self) -> ca.MX:
        # Lists cross into CasADi many times faster than arrays do.
        return ca.MX.sym(
            "matrix", ca.Sparsity(self.height, len(self.starts) - 1, self.starts.tolist(), self.rows.tolist())
        )


@dataclass(frozen=True, eq=False)
class Batch:
    """One kernel at some points. The arrays are indexed [point, output] and describe the starting point."""

    kernel: Kernel
    outputs: Array  # positions in F
    values: Array
    sizes: Array  # how much each output changes when the unknowns change by their scales
    movable: Array  # whether it depends on an unknown that is not fixed


class Builder:
    """Collects batches and rows. `start`, `scale` and `free` describe the unknowns."""

    def __init__(self, start: Array, scale: Array, free: Array, p: Array) -> None:
        self.start, self.scale, self.free, self.p = start, scale, free, p
        self.linear, self.scatter, self.gather = Triplets(), Triplets(), Triplets()
        self.offsets: list[Array] = []
        self.batches: list[Batch] = []
        self.lower, self.sizes = [np.zeros(1)], [np.ones(1)]
        self.row_count, self.output_count, self.input_count = 1, 0, 0
        self.contradicted = False  # a constraint is violated by fixed values alone

    def batch(self, kernel: Kernel, gather: Triplets, offset: Array, z_scale: Array) -> Batch:
        """Apply a kernel at z = gather · w + offset. The last two arguments are indexed [point, input]."""
        count, width = len(offset), kernel.y.numel()
        i, j, weights = gather.entries()
        z = offset + np.bincount(i, weights * self.start[j], offset.size).reshape(offset.shape)
        z_free = np.bincount(i, self.free[j], offset.size).reshape(offset.shape)
        values, slopes = call_rows(kernel.jacobian, 2 * count, np.vstack([z, z + _OFFSET * z_scale]), self.p)
        here, off = np.abs(np.where(np.isfinite(slopes), slopes, 0.0)).reshape(2, count, -1)
        slopes = np.maximum(np.where(off > 0, np.minimum(here, _STEEPEST * off), here), off)
        rows, columns = kernel.pattern
        cells = (np.arange(count)[:, None] * width + rows).ravel()

        def by_output(entries: Array) -> Array:
            return np.bincount(cells, entries.ravel(), count * width).reshape(count, width)

        outputs = self.output_count + np.arange(count * width).reshape(count, width)
        batch = Batch(
            kernel, outputs, values[:count], by_output(slopes * z_scale[:, columns]), by_output(z_free[:, columns]) > 0
        )
        self.gather.add(i + self.input_count, j, weights)
        self.offsets.append(offset.ravel())
        self.batches.append(batch)
        self.output_count, self.input_count = self.output_count + outputs.size, self.input_count + offset.size
        return batch

    def rows(self, sizes: Array, equality: Any = True) -> Array:
        """New rows, = 0 or ≤ 0, in the shape of their typical sizes."""
        self.sizes.append(np.where(sizes > 0, sizes, 1.0).ravel())
        self.lower.append(np.where(np.broadcast_to(equality, sizes.shape), 0.0, -np.inf).ravel())
        self.row_count += sizes.size
        return self.row_count - sizes.size + np.arange(sizes.size).reshape(sizes.shape)

    def constrain(
        self, batch: Batch, columns: slice, wanted: Array, equality: Any, sizes: Array | None = None
    ) -> Array:
        """Make rows of some of a batch's outputs. Returns the row of each, or −1 where it has none."""
        values = batch.values[:, columns]
        sizes = np.broadcast_to(batch.sizes[:, columns].max(axis=0) if sizes is None else sizes, values.shape)
        equality, wanted = np.broadcast_to(equality, values.shape), wanted & (values != -np.inf)
        movable = batch.movable[:, columns]
        excess = np.where(equality, np.abs(values), values)
        self.contradicted |= bool((wanted & ~movable & (excess > _CONTRADICTION * sizes + 1e-300)).any())
        chosen = wanted & movable
        rows = np.full(values.shape, -1)
        rows[chosen] = self.rows(sizes[chosen], equality[chosen])
        self.scatter.add(rows[chosen], batch.outputs[:, columns][chosen])
        return rows

    def constrain_means(
        self, batch: Batch, columns: slice, wanted: Array, equality: Array, owners: Array, weights: Array
    ) -> Array:
        """A row for the weighted sum over each run of points with one owner, if all of them are wanted and can move.
        Returns each point's row, or −1."""
        first = np.flatnonzero(np.diff(owners, prepend=-1))
        usable = wanted & batch.movable[:, columns] & (batch.values[:, columns] != -np.inf)
        chosen, rows = np.logical_and.reduceat(usable, first), np.full((len(first), wanted.shape[1]), -1)
        sizes = np.broadcast_to(batch.sizes[:, columns].max(axis=0), rows.shape)
        rows[chosen] = self.rows(sizes[chosen], equality[first][chosen])
        rows = np.repeat(rows, np.diff(first, append=len(owners)), axis=0)
        self.scatter.add(rows, batch.outputs[:, columns], weights[:, None] * (rows >= 0))
        return rows


class Program:
    """The program in the problem's own units, and its scaled form for a solver: w = fixed + scale · y."""

    def __init__(self, builder: Builder, objective_factor: float, discount_scaling: Array) -> None:
        """`discount_scaling` multiplies the unknowns' scales, and each row's by the largest among its unknowns."""
        count = len(builder.start)
        self.kernels = [(batch.kernel, len(batch.outputs)) for batch in builder.batches]
        self.gather = builder.gather.matrix(builder.input_count, count)
        self.offset = np.concatenate(builder.offsets)
        self.linear = builder.linear.matrix(builder.row_count, count)
        self.scatter = builder.scatter.matrix(builder.row_count, builder.output_count)
        self.free, self.scale = builder.free, (builder.scale * discount_scaling)[builder.free]
        self.discount_scaling = discount_scaling[builder.free]
        self.row_factor = 1 / np.concatenate(builder.sizes)
        if discount_scaling.max() > 1:
            self.row_factor /= self._largest_by_row(builder, discount_scaling)
        self.row_factor[0] = objective_factor
        self.row_lower = np.concatenate(builder.lower)[1:]

    @staticmethod
    def _largest_by_row(builder: Builder, factors: Array) -> Array:
        by_input, by_output, by_row = (
            np.ones(n) for n in (builder.input_count, builder.output_count, builder.row_count)
        )
        i, j, _ = builder.gather.entries()
        np.maximum.at(by_input, i, factors[j])
        for batch, offset in zip(builder.batches, builder.offsets):
            by_output[batch.outputs] = (
                by_input[: offset.size].reshape(len(batch.outputs), -1).max(axis=1, keepdims=True)
            )
            by_input = by_input[offset.size :]
        for triplets, source in ((builder.scatter, by_output), (builder.linear, factors)):
            i, j, _ = triplets.entries()
            np.maximum.at(by_row, i, source[j])
        return by_row

    def lagrangian(self, w: Array, p: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """The kernels' outputs F, and the gradients in w and p of multipliers · rows."""
        gather, linear, scatter = self._transposed
        z, weights = self.gather @ w + self.offset, scatter @ multipliers
        outputs, in_z, in_p = [], [], np.zeros(len(p))
        for kernel, count in self.kernels:
            nz, ny = kernel.z.numel(), kernel.y.numel()
            y, gradient = call_rows(
                kernel.adjoint, count, z[: count * nz].reshape(count, nz), p, weights[: count * ny].reshape(count, ny)
            )
            z, weights = z[count * nz :], weights[count * ny :]
            outputs.append(y.ravel())
            in_z.append(gradient[:, :nz].ravel())
            in_p += gradient[:, nz:].sum(axis=0)
        return np.concatenate(outputs), gather @ np.concatenate(in_z) + linear @ multipliers, in_p

    @cached_property
    def _transposed(self) -> tuple[sparse.csr_array, ...]:
        return self.gather.T, self.linear.T, self.scatter.T

    @cached_property
    def matrices(self) -> tuple[Columns, ...]:
        """The scaled form's A, then L and S for the objective, and L and S for the constraints."""
        linear = _scaled(self.linear, self.row_factor, self.free, self.scale)
        scatter = _scaled(self.scatter, self.row_factor, np.ones(self.scatter.shape[1], dtype=bool), None)
        parts = (matrix.select(*rows) for rows in ((0, 1), (1, linear.height)) for matrix in (linear, scatter))
        return _scaled(self.gather, None, self.free, self.scale), *parts

    @property
    def entries(self) -> int:
        """The nonzeros of the kernels' derivatives, over all points."""
        return sum(count * kernel.entries for kernel, count in self.kernels)

    @property
    def structure(self) -> Hashable:
        """Programs that agree in this differ only in their `constants`, and can share a solver."""
        return tuple(self.kernels), *((m.height, m.starts.tobytes(), m.rows.tobytes()) for m in self.matrices)

    def constants(self, w: Array, p: Array) -> Array:
        """The scaled form's parameters: what the fixed unknowns add to z and to the rows, p, and the matrices."""
        fixed = np.where(self.free, 0.0, w)
        added = self.gather @ fixed + self.offset, self.row_factor * (self.linear @ fixed)
        return np.concatenate([*added, p, *(matrix.values for matrix in self.matrices)])

    def _used(self, positions: Array, widths: list[int]) -> list[Mask]:
        """For each kernel, which of its inputs or outputs are among some positions in z or F, at any of its points."""
        sizes = [count * width for (_, count), width in zip(self.kernels, widths)]
        parts = np.split(np.bincount(positions, minlength=sum(sizes)) > 0, np.cumsum(sizes)[:-1])
        return [tuple(map(bool, np.ravel(part.reshape(-1, width).any(axis=0)))) for part, width in zip(parts, widths)]

    def functions(self) -> dict[str, ca.Function]:
        """The scaled form, as the functions that CasADi's IPOPT interface takes."""
        rows = self.scatter.shape[0]
        y, objective_weight = ca.MX.sym("x", len(self.scale)), ca.MX.sym("lam_f")
        multipliers, p = ca.MX.sym("lam_g", rows - 1), ca.MX.sym("p", self.kernels[0][0].p.numel())
        z_fixed, f_fixed, g_fixed = (ca.MX.sym("fixed", size) for size in (self.gather.shape[0], 1, rows - 1))
        gather, f_linear, f_scatter, g_linear, g_scatter = matrices = [matrix.symbol() for matrix in self.matrices]
        entries = (
            ca.sparsity_cast(m, ca.Sparsity.dense(len(c.rows))) for m, c in zip(matrices, self.matrices) if len(c.rows)
        )
        constants = ca.vertcat(z_fixed, f_fixed, g_fixed, p, *entries)

        z = _split(ca.mac(gather, y, z_fixed), [count * kernel.z.numel() for kernel, count in self.kernels])
        all_weights = ca.densify(ca.mtimes(multipliers.T, g_scatter) + objective_weight * f_scatter).T
        weights = _split(all_weights, [count * kernel.y.numel() for kernel, count in self.kernels])
        points = [ca.reshape(part, -1, count) for (_, count), part in zip(self.kernels, z)]
        moving = self._used(self.matrices[0].rows, [kernel.z.numel() for kernel, _ in self.kernels])

        def some_rows(fixed: ca.MX, direct: ca.MX, summed: ca.MX, pattern: Columns) -> tuple[ca.MX, ca.MX]:
            """Their values and their Jacobian."""
            columns = np.flatnonzero(np.diff(pattern.starts))
            asked = self._used(columns, [kernel.y.numel() for kernel, _ in self.kernels])
            values, slopes = [], []
            for (kernel, count), at, outputs, inputs in zip(self.kernels, points, asked, moving):
                values.append(ca.vec(kernel.value(outputs).map(count)(at, p)))
                slopes.append(_block_diagonal(kernel.slopes(outputs, inputs), count, at, p))
            checkpoint()
            return (
                ca.mac(summed, _joined(ca.vertcat, values), ca.mac(direct, y, fixed)),
                ca.mtimes(summed, ca.mtimes(_joined(ca.diagcat, slopes), gather)) + direct,
            )

        f, gradient = some_rows(f_fixed, f_linear, f_scatter, self.matrices[2])
        g, jacobian = some_rows(g_fixed, g_linear, g_scatter, self.matrices[4])
        hessians = [
            _block_diagonal(kernel.hessian(inputs), count, at, p, ca.reshape(part, -1, count))
            for (kernel, count), at, inputs, part in zip(self.kernels, points, moving, weights)
        ]
        hessian = ca.triu(ca.mtimes(gather.T, ca.mtimes(_joined(ca.diagcat, hessians), gather)))
        # CasADi wants the values beside their derivatives, and passes neither on to IPOPT.
        no_f, no_g = ca.MX.zeros(1), ca.MX.zeros(rows - 1)
        return {
            "nlp": ca.Function("nlp", [y, constants], [f, g], ["x", "p"], ["f", "g"]),
            "grad_f": ca.Function("grad_f", [y, constants], [no_f, ca.densify(gradient).T]),
            "jac_g": ca.Function("jac_g", [y, constants], [no_g, jacobian]),
            "hess_lag": ca.Function("hess_lag", [y, constants, objective_weight, multipliers], [hessian]),
        }


def _split(vector: ca.MX, sizes: list[int]) -> list[ca.MX]:
    return ca.vertsplit(vector, np.cumsum([0, *sizes]).tolist()) if len(sizes) > 1 else [vector]


def _joined(join: Callable[..., ca.MX], parts: list[ca.MX]) -> ca.MX:
    return join(*parts) if len(parts) > 1 else parts[0]


def _block_diagonal(function: ca.Function, count: int, *arguments: ca.MX) -> ca.MX:
    pattern, side_by_side = function.sparsity_out(0), function.map(count).call(list(arguments))[0]
    if side_by_side.nnz() != count * pattern.nnz():  # CasADi drops the entries of a result that it knows to be zero
        side_by_side = ca.project(side_by_side, ca.repmat(pattern, 1, count))
    return ca.sparsity_cast(side_by_side, ca.kron(ca.Sparsity.diag(count), pattern))


def _scaled(matrix: sparse.csc_array, row_scale: Array | None, kept: Array, scale: Array | None) -> Columns:
    """The kept columns, with rows and columns multiplied by their scales."""
    lengths = np.diff(matrix.indptr)
    chosen = np.repeat(kept, lengths)
    values, rows, lengths = matrix.data[chosen], matrix.indices[chosen], lengths[kept]
    values = (
        values * (1.0 if row_scale is None else row_scale[rows]) * (1.0 if scale is None else np.repeat(scale, lengths))
    )
    return Columns(matrix.shape[0], np.append(0, np.cumsum(lengths)), rows, values)
