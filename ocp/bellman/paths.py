"""Optimal paths of one state under a grid's policy, and their rivals beyond a nearby threshold."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ocp.bellman.grid import Axis
from ocp.bellman.values import Stage
from ocp.runtime.arrays import Array

_BARRIER = 1e6  # the time to cross a cell against the drift, in lengths of the stage
# A grid misplaces a threshold by a few cells. So paths branch off the optimal one, at some shares of the stages, and by
# these distances in the axis' own coordinate, which are relative changes of a stock.
_BRANCHINGS = (0.0, 0.1, 0.25, 0.45, 0.7)
_NUDGES = np.array([0.03, -0.03, 0.08, -0.08, 0.2, -0.2])
_AMPLIFIED = 2.0  # a nudge that grows so much has crossed a threshold
_APART = 0.05  # of the largest stock on either: paths that stay closer are one
_MOST_RIVALS = 4


def in_steps(stages: list[Stage], discount: float) -> list[Stage]:
    """With a last stage without end cut into steps, of growing length, until discounting leaves nothing."""
    last = stages[-1]
    if last.end < np.inf:
        return stages
    edges = last.start + np.append(0, np.geomspace(1e-3, 20, 60)) / discount
    return stages[:-1] + [replace(last, start=a, end=b) for a, b in pairwise(edges.tolist())]


def advance(nodes: Array, stage: Stage, x: Array) -> Array:
    """Exact for a drift that is constant over each cell, so that a path stops at a steady state and never leaps it."""
    drifts, length = stage.drifts, stage.end - stage.start
    if stage.controls is None:
        return np.interp(x, nodes, drifts)
    widths, most = np.diff(nodes), _BARRIER * length
    up, down = np.zeros((2, len(nodes)))
    np.cumsum(np.minimum(widths / np.maximum(drifts[:-1], 1e-300), most), out=up[1:])
    np.cumsum(np.minimum(widths / np.maximum(-drifts[1:], 1e-300), most), out=down[1:])
    rising = np.interp(x, nodes, drifts) > 0
    higher = np.interp(np.interp(x, nodes, up) + length, up, nodes)
    return np.where(rising, higher, np.interp(np.interp(x, nodes, down) - length, down, nodes))


def rival_paths(axis: Axis, stages: list[Stage], start: float) -> list[Array]:
    """The stock at the ends of the stages: on the optimal path, then on those that a nudge sends elsewhere."""
    branchings = np.repeat((np.array(_BRANCHINGS) * len(stages)).astype(int), len(_NUDGES))
    branchings, nudges = np.append(-1, branchings), np.append(0.0, np.tile(_NUDGES, len(_BRANCHINGS)))
    paths, due = np.full((len(stages) + 1, len(nudges)), start), set(branchings.tolist())
    for k, stage in enumerate(stages):
        x = paths[k]
        if k in due:
            x = np.where(branchings == k, axis.at(axis.place(x) + nudges), x)
        paths[k + 1] = advance(axis.nodes, stage, x)
    places = axis.place(paths)
    amplified = np.abs(places - places[:, :1]).max(axis=0) > _AMPLIFIED * np.abs(nudges)
    kept = [paths[:, 0]]
    for j in sorted(np.flatnonzero(amplified), key=lambda j: abs(nudges[j])):
        # Paths into one basin differ at first, by their nudges; what tells basins apart is where they lead.
        later = slice(branchings[j] + 1, None)
        if all(_differ(paths[later, j], other[later], 2 * abs(nudges[j]) + _APART) for other in kept):
            kept.append(paths[:, j])
    return kept[: 1 + _MOST_RIVALS]


def _differ(a: Array, b: Array, share: float) -> bool:
    return bool(np.abs(a - b).max() > share * max(np.abs(a).max(), np.abs(b).max()))
