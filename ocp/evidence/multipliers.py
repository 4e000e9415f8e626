"""The multipliers of mixed constraints, chosen point by point so that the controls' feasible set is judged as a whole.

Any multipliers give an upper bound on what other feasible controls could add to H. A solver's own may give a poor
one: they are arbitrary at a vertex where more constraints meet than are needed, and ring across a junction.
"""

from __future__ import annotations

import numpy as np

from ocp.runtime.arrays import Array

_ROUNDS, _TRIED = 3, 3  # over all constraints; and the controls that would gain most, each of which suggests a value


def best_moves(slope: Array, bend: Array, below: Array, above: Array) -> tuple[Array, Array]:
    """How far each control goes to the peak of a parabola in H, within the room below and above it; and its gain."""
    room = np.where(slope > 0, above, below)
    move = np.minimum(room, np.divide(np.abs(slope), bend, out=np.where(slope == 0, 0.0, np.inf), where=bend > 0))
    return move, np.abs(slope) * move - bend * move**2 / 2


def best_multipliers(
    given: Array, equality: Array, slack: Array, normals: Array, slope: Array, bend: Array, below: Array, above: Array
) -> Array:
    """Multipliers [point, constraint] with a smaller bound than the `given` ones, or else those.

    `normals` [point, constraint, control] are the gradients. `slope` includes the given multipliers' terms.
    """
    best, slope, point = given.copy(), slope.copy(), np.arange(len(given))
    for _ in range(_ROUNDS):
        before = best.copy()
        for j in range(given.shape[1]):
            normal, gains = normals[:, j], best_moves(slope, bend, below, above)[1]
            # The bound is convex in a multiplier, with its corners where a control's slope vanishes.
            ranked = np.argsort(-np.where(normal != 0, gains, -1.0), axis=1)[:, :_TRIED]
            balancing = np.take_along_axis(np.divide(slope, normal, out=0 * slope, where=normal != 0), ranked, axis=1)
            changes = np.column_stack([0 * point, -best[:, j], balancing]).T
            changes = changes if equality[j] else np.maximum(changes, -best[:, j])
            bounds = best_moves(slope - changes[..., None] * normal, bend, below, above)[1].sum(axis=2)
            bounds += np.abs(best[:, j] + changes) * slack[:, j]
            change = changes[np.nan_to_num(bounds, nan=np.inf).argmin(axis=0), point]
            best[:, j], slope = best[:, j] + change, slope - change[:, None] * normal
        if (best == before).all():
            break
    return best
