"""Where the controls of one state jump."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.bellman.equation import Block, Equation
from ocp.runtime.arrays import Array

_APART = 6  # cells between two jumps that are not one


class Jump(NamedTuple):
    stock: float
    below: int  # the last node on one side, and the first on the other
    above: int


def jumping(u: Array) -> Array:
    """For each cell, whether a control changes far more over it than a few cells away."""
    changes = np.pad(np.abs(np.diff(u)), 3, "edge")
    local = np.maximum(np.abs(u[1:]), np.abs(u[:-1]))
    return changes[3:-3] > np.maximum(8 * np.maximum(changes[:-6], changes[6:]), 1e-3 * local)


def find_jumps(equation: Equation, block: Block) -> list[Jump]:
    """At the block's start, for one state: where the controls on the two sides do equally well."""
    (x,), u, chooser = equation.axes, block.controls[0], equation.choosers[block.flow]
    cells = np.flatnonzero(np.any([jumping(own) for own in u.T], axis=0) & (x[:-1] != 0))
    t = block.times[0] + 1e-9 * np.ptp(block.times)
    slopes, jumps = equation.stencils.slopes(block.values[0]), []
    for group in np.split(cells, np.flatnonzero(np.diff(cells) > _APART) + 1) if len(cells) else ():
        below, above = int(group[0]), int(group[-1]) + 1
        one, other = (chooser.policy(t, np.tile(u[k, :, None], len(x))).hamiltonian(slopes) for k in (below, above))
        gain, loss = (one - other)[[below, above]]
        share = gain / (gain - loss) if gain > loss else 0.5
        jumps.append(Jump(float(x[below] + np.clip(share, 0.01, 0.99) * (x[above] - x[below])), below, above))
    return jumps
