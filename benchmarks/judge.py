"""The best policies of a random fishery, by means that share nothing with the default search.

They are RK4 shooting from many starts, and for one stock also dynamic programming on a fine grid.
"""

import casadi as ca
import numpy as np

from benchmarks.fisheries import Fishery
from ocp.runtime.arrays import Array, call, call_rows

_STEPS, _STARTS = 80, 40
_ITERATIONS, _HALVINGS = 80, (15, 35)  # at those iterations, the worse half of the starts is dropped
_NODES, _EFFORTS = 1201, 11


def _times(fishery: Fishery) -> Array:
    if fishery.horizon < np.inf:
        return np.linspace(0, fishery.horizon, _STEPS + 1)
    return np.linspace(0, 1, _STEPS + 1) ** 1.3 * min(7 / fishery.discount, 110)


def _step(fishery: Fishery) -> ca.Function:
    """(stocks, efforts, start, length) → the stocks after it, and its discounted rent."""
    x, u, t, h = ca.SX.sym("x", len(fishery.initial)), ca.SX.sym("u", fishery.efforts), ca.SX.sym("t"), ca.SX.sym("h")

    def slope(time: ca.SX, stocks: ca.SX) -> ca.SX:
        rates, rent = fishery.equations(time, ca.vertsplit(stocks), ca.vertsplit(u))
        return ca.vertcat(*rates, ca.exp(-fishery.discount * time) * rent)

    k1 = slope(t, x)
    k2 = slope(t + h / 2, x + h / 2 * k1[:-1])
    k3 = slope(t + h / 2, x + h / 2 * k2[:-1])
    change = h / 6 * (k1 + 2 * (k2 + k3) + slope(t + h, x + h * k3[:-1]))
    return ca.Function("step", [x, u, t, h], [x + change[:-1], change[-1]], {"cse": True})


def _by_dynamic_programming(fishery: Fishery, step: ca.Function, t: Array) -> Array:
    nodes, efforts = 2 * np.linspace(0, 1, _NODES) ** 2, np.linspace(0, 1, _EFFORTS)
    values = [fishery.scrap * np.exp(-fishery.discount * t[-1]) * nodes]

    def totals(x: Array, k: int, later: Array) -> tuple[Array, Array]:
        arguments = np.repeat(x, _EFFORTS), np.tile(efforts, len(x)), t[k], t[k + 1] - t[k]
        after, rent = (part.reshape(len(x), -1) for part in call_rows(step, len(x) * _EFFORTS, *arguments))
        return np.nan_to_num(rent + np.interp(after, nodes, later), nan=-np.inf), after

    for k in reversed(range(1, _STEPS)):
        values.insert(0, totals(nodes, k, values[0])[0].max(axis=1).clip(-1e3))
    x, policy = fishery.initial, []
    for k, later in enumerate(values):
        worth, after = totals(x, k, later)
        x = after[:, worth.argmax()]
        policy.append(efforts[worth.argmax()])
    return np.array(policy)


def best_policies(fishery: Fishery, count: int) -> list[tuple[Array, Array, Array]]:
    """The times, stocks [time, stock] and efforts [step, effort] of the best few that differ."""
    t, step, m, random = _times(fishery), _step(fishery), fishery.efforts, np.random.default_rng(0)
    u = ca.SX.sym("u", m, _STEPS)
    x, rents = step.mapaccum(_STEPS)(fishery.initial, u, t[None, :-1], np.diff(t)[None])
    total = ca.sum2(rents) + fishery.scrap * np.exp(-fishery.discount * t[-1]) * ca.sum1(x[:, -1])
    shoot = ca.Function("shoot", [u], [total, ca.densify(ca.gradient(total, u)), x])
    # Each start holds each effort at one level until a random time, and at another after it.
    levels, switches = random.choice([0, 0, 0.1, 0.3, 1, 1], (2, _STARTS, 1, m)), random.uniform(0, 1, (_STARTS, 1, m))
    policies = np.where(np.linspace(0, 1, _STEPS)[:, None] < switches**2, *levels).reshape(_STARTS, -1)
    if len(fishery.initial) == 1:
        policies[0] = _by_dynamic_programming(fishery, step, t)
    mean = square = np.zeros(policies.shape)
    for k in range(_ITERATIONS):  # projected Adam, with steps that shrink
        totals, gradient, _ = map(np.nan_to_num, _each(shoot, policies))
        if k in _HALVINGS:
            best = np.argsort(-totals[:, 0])[: len(totals) // 2]
            policies, gradient, mean, square = (rows[best] for rows in (policies, gradient, mean, square))
        mean, square = 0.7 * mean + 0.3 * gradient, 0.95 * square + 0.05 * gradient**2
        policies = np.clip(policies + 0.04 * 0.96**k * mean / (np.sqrt(square) + 1e-300), 0, 1)
    totals, _, stocks = _each(shoot, policies)
    kept: list[int] = []
    for i in np.argsort(-np.nan_to_num(totals[:, 0], nan=-np.inf)).tolist():
        close = totals[i, 0] >= np.nanmax(totals) - 0.02 * abs(np.nanmax(totals))
        if close and all(np.abs(stocks[i] - stocks[j])[: stocks.shape[1] * 2 // 3].max() > 0.1 for j in kept):
            kept.append(i)
    return [
        (t, np.vstack([fishery.initial, stocks[i].reshape(_STEPS, -1)]), policies[i].reshape(_STEPS, m))
        for i in kept[:count]
    ]


def _each(function: ca.Function, rows: Array) -> list[Array]:
    return [np.array(results) for results in zip(*(call(function, row) for row in rows))]
