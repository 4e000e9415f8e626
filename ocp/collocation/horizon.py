"""Moving the start of an infinite horizon's tail out until the path has settled."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.collocation.mesh import Knot, Mesh
from ocp.collocation.nlp.iterate import Iterate
from ocp.model.corners import find_corners, is_autonomous
from ocp.model.typical import LONGEST
from ocp.runtime.arrays import Array
from ocp.solution import polynomials
from ocp.solution.trajectory import Trajectory

_DECAYING = 3.0  # the fall of the drift over the last quarter of the horizon from which its rate can be read
_OVERSHOOT = 1.3  # on the time that this rate predicts, since one more lengthening costs a whole solve
_DEAR = 150  # intervals, from which on such a solve costs more than a horizon that is too long
_MOVING = 1e-2  # a drift that still needs intervals as short as those before it; less gets a few long ones
_AT_REST = 1e-3  # of the speed before the tail
_NOISE = 10.0  # times the stillness that is asked for
_FEW, _MOST = 12, 2000  # new intervals


def lengthened(iterate: Iterate, mesh: Mesh, accuracy: float) -> Mesh | None:
    """The mesh with more intervals before its tail; None if the path has settled to `accuracy`, or never will."""
    scenario, samples, motion = iterate.scenario, iterate.samples, iterate.residuals.tail_drift
    room = LONGEST / scenario.discount - mesh.span if scenario.endless else 0.0
    if motion <= accuracy or room < 0.01 * mesh.span:
        return None
    # After a rest, so slight a motion is the solver's own noise, which a longer horizon only makes worse.
    if motion < _NOISE * accuracy and samples.widths[_speed(iterate) <= accuracy].sum() * scenario.discount > 1:
        return None
    cut, extra = mesh.breaks[-2], mesh.span
    # If the motion is dying away, go just far enough at its present rate of decay.
    earlier = _speed(iterate)[:-1][samples.t[:-1, -1] > cut - mesh.span / 4].max()
    if earlier > _DECAYING * motion and len(mesh) > 8:
        extra = np.clip(
            _OVERSHOOT * np.log(motion / accuracy * 3) / np.log(earlier / motion) * mesh.span / 4,
            mesh.span / (4 if len(mesh) < _DEAR else 1),
            2 * mesh.span,
        )
    extra = min(extra, room)
    width = np.mean(mesh.widths[:-1][-3:]) if motion > _MOVING else max(mesh.widths[-2], extra / _FEW)
    corners = find_corners(scenario, cut - 1e-9 * mesh.span, cut + extra).times
    inner = np.linspace(cut, cut + extra, int(np.clip(np.ceil(extra / width), 1, _MOST)) + 1)
    near = np.abs(inner[:, None] - corners).min(axis=1, initial=np.inf) < 1e-6 * width
    added = np.union1d(inner[1:-1][~near[1:-1]], corners[corners > cut + 1e-9 * mesh.span])
    breaks = np.concatenate([mesh.breaks[:-1], added, [cut + extra, np.inf]])
    knots = np.concatenate(
        [
            mesh.knots[:-2],
            [Knot.CORNER if near[0] else Knot.INNER],
            np.where(np.isin(added, corners), Knot.CORNER, Knot.INNER),
            mesh.knots[-2:],
        ]
    )
    last = len(mesh) - 2
    return mesh.select(np.concatenate([np.arange(last + 1), np.full(len(added) + 1, last), [last + 1]]), breaks, knots)


def held(iterate: Iterate) -> Trajectory:
    """A guess for a longer mesh, which stays at the values just before the tail, or at those of an earlier rest.

    The tail's implicit step can have far roots, and a path may leave its steady state only to reach one.
    """
    trajectory, speed, mesh = iterate.trajectory, _speed(iterate), iterate.mesh
    last = len(mesh) - 2
    if is_autonomous(iterate.scenario.model.steps[-1].flow):
        speed = np.where(mesh.divisible & (mesh.step == mesh.step[-1]), speed, np.inf)
        last = int(speed.argmin()) if speed.min() < _AT_REST * min(speed[last], 1.0) else last
    curves = {name: getattr(trajectory, name).copy() for name in ("states", "controls", "costates")}
    for coefficients in curves.values():
        values = polynomials.at_ends(coefficients[[last]])[0]
        coefficients[last + 1 :] = 0
        coefficients[last + 1 :, 0] = values
    return replace(trajectory, **curves)


def _speed(iterate: Iterate) -> Array:
    """For each interval, the states' relative change in a time 1/δ at their present rates."""
    return (
        np.abs(iterate.samples.terms.rates / iterate.trajectory.scales.states).max(axis=(1, 2))
        / iterate.scenario.discount
    )
