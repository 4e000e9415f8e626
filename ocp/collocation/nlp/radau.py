"""Radau IIA points and matrices for every degree, padded into arrays whose first index is the degree."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ocp.runtime.arrays import Array
from ocp.runtime.settings import MAX_DEGREE
from ocp.solution import polynomials


class Tables(NamedTuple):
    """For n points. A state has n + 1 nodes: the interval's start and the points."""

    points: Array  # [n, point] in (−1, 1]; the last is 1
    weights: Array  # [n, point], summing to 1
    defect: Array  # [n, point, node]: the point's weight times the derivative there, on an interval of width 1
    fit_points: Array  # [n, coefficient, point]: from values at the points to Legendre coefficients
    fit_nodes: Array  # [n, coefficient, node]


@cache
def tables() -> Tables:
    size = MAX_DEGREE + 1
    result = Tables(*(np.zeros((size,) * dimensions) for dimensions in (2, 2, 3, 3, 3)))
    for n in range(1, size):
        series = np.zeros(n + 1)
        series[n], series[n - 1] = 1, -1  # the points are the roots of P_n − P_(n−1)
        points = np.sort(legendre.legroots(series).real)
        points -= legendre.legval(points, series) / legendre.legval(points, legendre.legder(series))
        points[-1] = 1.0
        fit_points, fit_nodes = polynomials.fitting(points), polynomials.fitting(np.append(-1.0, points))
        result.points[n, :n], result.weights[n, :n] = points, fit_points[0]
        slopes = 2 * polynomials.basis(points, n) @ legendre.legder(fit_nodes)
        slopes[:, 0] -= slopes.sum(axis=1)  # constants must have no slope, to the last bit
        result.defect[n, :n, : n + 1] = fit_points[0][:, None] * slopes
        result.fit_points[n, :n, :n], result.fit_nodes[n, : n + 1, : n + 1] = fit_points, fit_nodes
    return result


@cache
def control_nodes() -> tuple[Array, Array]:
    """Where a control's m values lie, [basis, m, value], and the fits from them, [basis, m, coefficient, value].

    A free control's are the Radau points. A singular one's are Lobatto's, which include both ends of the interval:
    bounds hold only at the values, and beside a junction the optimiser would profit by overshooting at an open end.
    The third basis is Bernstein's: a polynomial keeps the bounds of those values all along its interval.
    """
    nodes, fits = np.array([tables().points] * 3), np.array([tables().fit_points] * 3)
    nodes[:, 1, 0] = 0.0
    for m in range(2, MAX_DEGREE + 1):
        nodes[1, m, :m] = [-1.0, *np.sort(legendre.legroots(legendre.legder(np.eye(m)[-1])).real), 1.0]
        fits[1, m, :m, :m] = polynomials.fitting(nodes[1, m, :m])
        nodes[2, m, :m], s, i = np.linspace(-1, 1, m), nodes[1, m, :m, None], np.arange(m)
        shapes = np.array([math.comb(m - 1, j) for j in range(m)]) * ((1 + s) / 2) ** i * ((1 - s) / 2) ** i[::-1]
        fits[2, m, :m, :m] = fits[1, m, :m, :m] @ shapes
    return nodes, fits
