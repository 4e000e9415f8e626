"""Which path constraints the sweep imposes, where on its grid, and what their multipliers are as functions of time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.evidence.linearity import uncrossable_bounds
from ocp.evidence.samples import Samples
from ocp.model.compiled import Model, equalities, path_width
from ocp.model.hamiltonian import reach
from ocp.runtime.arrays import Array
from ocp.solution import polynomials
from ocp.sweep.grid import SNAPPED, Grid

# Legendre coefficients of a unit mass at an interval's start and at its end: cubics integrate against them exactly.
_ATOMS = polynomials.basis(np.array([-1.0, 1.0]), 4).T * np.array([[1], [3], [5], [7]])


@dataclass(frozen=True, eq=False)
class Imposed:
    """Indexed [the model's step, constraint]."""

    kept: Array  # all but bounds that the dynamics keep by themselves
    mixed: Array  # a control appears in it
    equality: Array


@dataclass(frozen=True, eq=False)
class PathMultipliers:
    """In current value."""

    density: Array  # [interval, its start and its end, constraint]: μ
    atoms: Array  # the same shape: what is concentrated in that instant, so that the costates jump
    coefficients: Array  # both together, as a trajectory holds them


def none_imposed(model: Model) -> Imposed:
    return Imposed(*np.zeros((3, len(model.steps), path_width(model)), dtype=bool))


def to_impose(samples: Samples) -> Imposed:
    model, idle = samples.scenario.model, uncrossable_bounds(samples)
    imposed = none_imposed(model)
    for flow, group in samples.flow_groups():
        steps, count = samples.trajectory.step[group.intervals], len(flow.constraints)
        infinite = (samples.terms.path[group.intervals, :, :count] == -np.inf).all(axis=(0, 1))
        imposed.kept[steps, :count] = ~idle[group.intervals, :count] & ~infinite
        imposed.mixed[steps, :count] = reach(flow).order == 0
        imposed.equality[steps, :count] = equalities(flow)
    return imposed


def rows_on(grid: Grid, imposed: Imposed | None) -> tuple[Array, Array]:
    """[interval, its start, middle and end, constraint]: where a constraint is imposed, and where as an equality."""
    if imposed is None:
        return np.zeros((len(grid), 3, 0), dtype=bool), np.zeros((len(grid), 3, 0), dtype=bool)
    rows = imposed.kept[grid.step, None] & (quadrature(grid, imposed) > 0)
    return rows, rows & imposed.equality[grid.step, None]


def quadrature(grid: Grid, imposed: Imposed) -> Array:
    """[interval, point, constraint]: the share of the interval that a point stands for."""
    return np.where(imposed.mixed[grid.step, None], np.array([[3], [0], [3]]), np.array([[1], [4], [1]])) / 6


def gathered(grid: Grid, variables: Array, masses: Array) -> Array:
    """The multipliers [interval, point, constraint], with those of a phase of no length moved to its two ends.

    Its points coincide, so they share the multiplier at random, and only the share at either end has a meaning.
    """
    times, masses = grid.scenario.times(grid.scenario.snapped(variables, SNAPPED)), masses.copy()
    for step in np.flatnonzero(np.diff(times) <= 0):
        k = np.flatnonzero(grid.step == step)
        shares = grid.shares[k] @ [[1, 0.5, 0], [0, 0.5, 1]]
        total, late = masses[k].sum(axis=(0, 1)), np.einsum("kq,kqj->j", shares, masses[k])
        masses[k] = 0
        masses[k[0], 0], masses[k[-1], -1] = total - late, late
    return masses


def adjoin(grid: Grid, imposed: Imposed, breaks: Array, masses: Array, in_tail: Array) -> PathMultipliers:
    """From the present-value multipliers at the grid's points, and those of an endless tail."""
    scenario, count = grid.scenario, len(grid)
    widths = np.diff(breaks)[:count, None, None]
    discounting = scenario.discounting(breaks[:count, None, None] + widths * np.array([[0], [0.5], [1]]))
    ends, middle = (masses / discounting)[:, ::2], (masses / discounting)[:, 1:2]
    # A smooth multiplier puts a quarter as much on an end as on the middle. What an end has beyond that is an atom.
    smooth = np.where(imposed.equality[grid.step, None], middle / 4, np.minimum(ends, middle / 4))
    mixed = imposed.mixed[grid.step, None]
    atoms = np.where(mixed, 0.0, ends - smooth)
    line = (4 * masses[:, ::2] - 2 * masses[:, ::-2]) / discounting[:, ::2]  # with a mixed constraint's two moments
    spread = np.where(mixed, line, middle + smooth.sum(axis=1, keepdims=True))
    density = np.divide(spread, widths, out=np.zeros_like(spread), where=widths > 0)
    if scenario.endless:
        tail = np.tile(in_tail / scenario.discounting(breaks[-2]), (1, 2, 1))
        spread, atoms = np.concatenate([spread, tail]), np.concatenate([atoms, 0 * tail])
        density = np.concatenate([density, tail * scenario.discount])
    coefficients = _ATOMS @ atoms
    coefficients[:, 0] += spread.mean(axis=1)
    coefficients[:, 1] += (spread[:, 1] - spread[:, 0]) / 2
    return PathMultipliers(density, atoms, coefficients)
