"""Finding many roots of a small system, by damped Newton steps from many starts at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp.runtime.arrays import Array

# Points, one a row → residuals [point, equation] and Jacobians [point, equation, unknown].
Residual = Callable[[Array], tuple[Array, Array]]


def scatter(lower: Array, upper: Array, count: int) -> Array:
    """Seeded points in a box: some even, some crowding towards zero on a logarithmic scale, some on its lower faces."""
    random = np.random.default_rng(0)
    even, origin = random.uniform(lower, upper, (count, len(lower))), np.clip(0.0, lower, upper)
    shrink = np.where(
        random.random((count, 1)) < 0.3,
        1.0,
        10 ** -(random.uniform(0, 5, even.shape) ** random.choice([0.3, 1], (count, 1))),
    )
    points = origin + (even - origin) * shrink
    on_face = (random.random(even.shape) < 0.4) & (random.random((count, 1)) < 0.4)
    return np.where(on_face, origin, points)


def newton(equations: Residual, starts: Array, sizes: Array, iterations: int = 70) -> Array:
    """The roots that the starts lead to, with repeats. `sizes` are the unknowns' magnitudes."""
    z, found = starts.copy(), []
    for _ in range(iterations):
        residual, jacobian = equations(z)
        local = np.maximum(np.abs(z), 1e-3 * sizes)
        jacobian = np.nan_to_num(jacobian, posinf=1e150, neginf=-1e150) * local[:, None, :]
        norms = np.abs(jacobian).max(axis=2)
        scaled = residual / np.where(norms > 0, norms, 1.0)
        alive = np.isfinite(np.hstack([scaled, norms])).all(axis=1) & (np.abs(z) < 1e9 * sizes).all(axis=1)
        z, local, scaled, jacobian = (
            z[alive],
            local[alive],
            scaled[alive],
            (jacobian / np.where(norms > 0, norms, 1.0)[..., None])[alive],
        )
        if not len(z):
            break
        step = -(np.linalg.pinv(jacobian, 1e-13) @ scaled[..., None])[..., 0]
        length = np.abs(step).max(axis=1)
        done = (np.abs(scaled).max(axis=1) < 1e-11) & (length < 1e-7)
        moved = z + local * step / np.maximum(length / 2, 1.0)[:, None]
        # Many models are undefined below zero, so a step that leads there is cut short.
        undefined = ~np.isfinite(equations(moved)[0]).all(axis=1)
        moved[undefined] = np.where(moved * z < 0, z / 10, (moved + z) / 2)[undefined]
        found.append(moved[done])
        z = moved[~done]
        if not len(z):
            break
    return np.concatenate(found) if found else starts[:0]


def unique(points: Array, sizes: Array) -> Array:
    """One of each, in order. Values that are zero but for rounding become zero."""
    points = np.where(np.abs(points) < 1e-11 * sizes, 0.0, points)
    kept = []
    while len(points):
        same = (np.abs(points - points[0]) <= 1e-6 * np.maximum(np.abs(points[0]), 1e-3 * sizes)).all(axis=1)
        kept.append(np.median(points[same], axis=0))
        points = points[~same]
    return np.array(sorted(kept, key=lambda z: tuple(np.round(z / sizes, 7)))).reshape(-1, len(sizes))
