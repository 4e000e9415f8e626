"""Itô noise: stating it, and what it is at the parameters' values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.model import checks
from ocp.model.compiled import Flow, Model, flows, steps_by_law
from ocp.model.statement import Statement
from ocp.runtime.arrays import Array, call, call_rows, column

if TYPE_CHECKING:
    from ocp.model.scenario import Scenario

_ROUNDING, _POINTS = 1e-10, 16


def correlations(matrix: Any, names: Sequence[str], kinds: checks.Kinds) -> dict[tuple[str, str], ca.SX]:
    """By pair of states, from a matrix in the order of `names`."""
    if isinstance(matrix, ca.SX | ca.DM):
        matrix = [[matrix[i, j] for j in range(matrix.shape[1])] for i in range(matrix.shape[0])]
    try:
        rows = [list(row) for row in (matrix if isinstance(matrix, list | tuple) else np.asarray(matrix))]
    except TypeError:
        rows = []
    if [len(row) for row in rows] != [len(names)] * len(names):
        raise ModelError(
            f"The correlation must be a matrix with a row and a column for each of the {len(names)} noises, in the "
            "order in which they are given."
        )
    entries = [[checks.expression(value, "A correlation", kinds, checks.CONSTANT) for value in row] for row in rows]

    def same(a: ca.SX, b: ca.SX) -> bool:
        return ca.is_equal(a, b, 8) or ((a - b).is_constant() and abs(float(a - b)) < _ROUNDING)

    pairs = list(combinations(range(len(names)), 2))
    if not all(same(row[i], ca.SX(1)) for i, row in enumerate(entries)):
        raise ModelError("The correlation matrix must have ones on its diagonal. The diffusions give the sizes.")
    if not all(same(entries[i][j], entries[j][i]) for i, j in pairs):
        raise ModelError("The correlation matrix must be symmetric.")
    return {(names[i], names[j]): entries[i][j] for i, j in pairs if not entries[i][j].is_zero()}


def is_noisy(statement: Statement, parameters: Mapping[str, float]) -> bool:
    """Whether any diffusion is left at these values."""
    if not statement.diffusions:
        return False
    p = column(q.symbol for q in statement.parameters.values())
    return not ca.substitute(column(statement.diffusions.values()), p, column(parameters.values())).is_zero()


def correlation_function(statement: Statement, p: ca.SX) -> ca.Function:
    """p → the matrix over all the states."""
    if statement.discrete or statement.delayed:
        kind = "discrete time (p.transitions)" if statement.discrete else "delays (p.delayed)"
        raise ModelError(
            f"Noise (p.noise) cannot be combined with {kind}. ocp.robust handles uncertain parameters there."
        )
    names, matrix = list(statement.states), ca.SX.eye(len(statement.states))
    for (one, other), value in statement.correlations.items():
        i, j = names.index(one), names.index(other)
        matrix[i, j] = matrix[j, i] = value
    return ca.Function("correlation", [p], [ca.densify(matrix)])


def correlation_matrix(model: Model, p: Array) -> Array:
    if model.correlation is None:
        return np.eye(len(model.states))
    matrix = call(model.correlation, p)[0].reshape(len(model.states), -1)
    if not (np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > -_ROUNDING):
        raise ModelError(
            "No noises can have these correlations. Each must lie between −1 and 1, and their matrix must be positive "
            "semidefinite."
        )
    return matrix


def noisy_states(model: Model) -> Array:
    """For each state, whether it has a diffusion."""
    found = np.zeros(len(model.states), dtype=bool)
    for flow in flows(model):
        if flow.noise is not None:
            found |= [not entry.is_zero() for entry in ca.vertsplit(flow.noise(*flow.symbols()))]
    return found


def shaken_at(scenario: Scenario, levels: Array, sizes: Array) -> Array:
    """For each state, whether it still has noise at its level. `sizes` are those of the states."""
    model, random, found = scenario.model, np.random.default_rng(0), np.zeros(len(levels), dtype=bool)
    times = scenario.times(scenario.some_variables)
    t = times[0] + random.random(_POINTS) * min(np.ptp(times), 10 * scenario.lifetime)
    for flow, steps in steps_by_law(model).items():
        if not isinstance(flow, Flow) or flow.noise is None:
            continue
        for i in np.flatnonzero(np.isfinite(levels)).tolist():
            x = np.where(np.arange(len(sizes)) == i, levels, sizes * random.random((_POINTS, len(sizes))))
            u = random.random((_POINTS, len(model.controls)))
            v = scenario.some_variables[model.steps[steps[0]].variables]
            diffusions = call_rows(flow.noise, _POINTS, t, np.vstack([x[1:], sizes]), u, v, scenario.p)[0][:, i]
            found[i] |= (np.abs(diffusions[:-1]) > _ROUNDING * np.nan_to_num(np.abs(diffusions[-1]))).any()
    return found
