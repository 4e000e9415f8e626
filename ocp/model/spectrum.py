"""The leading roots of a linear equation with delays, in continuous or discrete time."""

from __future__ import annotations

import numpy as np

from ocp.runtime.arrays import Array

_LEADING = 6  # roots, beyond one for each state
_LEAST_POINTS, _MOST_POINTS, _LARGEST = 16, 150, 1500  # on the past; and rows of the matrix


def characteristic_roots(now: Array, earlier: Array, lags: Array) -> Array:
    """The rightmost roots of det(λ − now − Σ earlier e^(−λ lag)) = 0, the rightmost first.

    The equation's generator is discretised on Chebyshev points of the past (Breda, Maset and Vermiglio, SIAM J. Sci.
    Comput. 27 (2005) 482). Newton's method then gives the roots all their digits, and drops what is none.
    """
    n, longest = len(now), lags.max()
    reach = np.abs(
        np.linalg.eigvals(np.abs(now - np.diag(np.minimum(now.diagonal(), 0))) + np.abs(earlier).sum(axis=0))
    ).max()
    count = int(np.clip(_LEAST_POINTS + 2 * reach * longest, _LEAST_POINTS, max(min(_MOST_POINTS, _LARGEST // n), 8)))
    points = longest * (np.cos(np.pi * np.arange(count + 1) / count) - 1) / 2
    weights = (-1.0) ** np.arange(count + 1) * np.r_[0.5, np.ones(count - 1), 0.5]
    slopes = weights / weights[:, None] / (points[:, None] - points + np.eye(count + 1))
    slopes -= np.diag(slopes.sum(axis=1))
    generator = np.kron(slopes, np.eye(n))
    generator[:n] = np.kron(np.eye(1, count + 1), now)
    for matrix, lag in zip(earlier, lags):
        shares = weights / np.where(points == -lag, 1e-300, -lag - points)
        generator[:n] += np.kron(shares / shares.sum(), matrix)
    rough = np.linalg.eigvals(generator)
    rough = np.sort_complex(rough[rough.imag >= 0])[::-1][: n + _LEADING]
    found = [
        root
        for start in rough
        if abs((root := _polished(start, now, earlier, lags)) - start) <= 1e-3 * (abs(start) + 1 / longest)
    ]
    roots = np.sort_complex([*found, *(root.conjugate() for root in found if root.imag)])[::-1]
    return roots[: n + _LEADING + int(len(roots) > n + _LEADING and roots[n + _LEADING - 1].imag > 0)]


def _polished(root: complex, now: Array, earlier: Array, lags: Array) -> complex:
    real, identity = root.imag == 0, np.eye(len(now))
    for _ in range(12):
        terms = earlier * np.exp(-root * lags)[:, None, None]
        matrix, slope = root * identity - now - terms.sum(axis=0), identity + (terms * lags[:, None, None]).sum(axis=0)
        try:  # the least eigenvalue of the linearised problem, which converges fast at a multiple root too
            step = min(np.linalg.eigvals(np.linalg.solve(slope, matrix)), key=abs)
        except np.linalg.LinAlgError:
            return complex(np.nan)
        root -= step.real if real else step
        if abs(step) <= 1e-14 * (abs(root) + 1 / lags.max()):
            break
    return complex(root)


def multipliers(now: Array, earlier: Array, lags: Array) -> Array:
    """In discrete time, where the matrices give a period's change: the map's eigenvalues, the largest first."""
    n, steps = len(now), np.round(lags).astype(int)
    companion = np.eye(n * (1 + steps.max(initial=0)), k=-n)
    companion[:n, :n] = np.eye(n) + now
    for matrix, step in zip(earlier, steps):
        companion[:n, n * step : n * (step + 1)] += matrix
    values = np.sort_complex(np.linalg.eigvals(companion))[::-1]
    return values[np.argsort(-np.abs(values).round(12), kind="stable")][: n + _LEADING]
