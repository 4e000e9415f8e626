"""Seeded harvesting problems that are not concave: one to three stocks, with thresholds in their growth."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

import ocp
from ocp.runtime.arrays import Array


@dataclass(frozen=True)
class Fishery:
    """Stocks are shares of their capacities, efforts run from 0 to 1, and catchabilities are near 1. `units` are the
    sizes of a stock, an effort, money and time in the problem that `ocp` gets."""

    equations: Callable[[Any, list[Any], list[Any]], tuple[list[Any], Any]]  # (t, stocks, efforts) → rates, rent
    initial: Array
    efforts: int
    discount: float
    horizon: float
    scrap: float  # the worth of a unit of stock at the end
    units: Array

    def problem(self) -> ocp.Problem:
        stock, effort, money, time = self.units.tolist()
        p = ocp.Problem("Random fishery")
        x = [p.state(f"x{i}", initial=stock * start, lower=0) / stock for i, start in enumerate(self.initial)]
        u = [p.control(f"E{j}", lower=0, upper=effort) / effort for j in range(self.efforts)]
        rates, rent = self.equations(p.time / time, x, u)
        p.horizon(time * self.horizon)
        p.dynamics({f"x{i}": stock / time * rate for i, rate in enumerate(rates)})
        p.maximize(money / time * rent, terminal=money * self.scrap * sum(x), discount=self.discount / time)
        return p


def _growth(r: float, a: float, kind: int) -> Callable[[Any], Any]:
    """`a` is about where growth turns from convex to concave."""
    return [
        lambda x: r * x * (1 - x) * (x - a) / (1 - a) * 2,  # critical depensation
        lambda x: 2 * r * x**2 * (1 - x),  # depensation
        lambda x: r * x * (1 - x) - r * (0.16 + a / 6) * x**2 / ((a / 4) ** 2 + x**2),  # a predator pit
        lambda x: r * x * (2.2 * x / (a + x) - 0.7 - x),  # mates are hard to find
    ][kind]


def fishery(seed: int) -> Fishery:
    random, n = np.random.default_rng(seed), 1 + seed % 3
    pace, turns = random.uniform(0.15, 0.5), random.uniform(0.15, 0.35, n)
    growths = [_growth(pace * random.uniform(0.7, 1.3), a, int(random.integers(4))) for a in turns.tolist()]
    efforts = 1 if random.random() < 0.4 else n
    q, prices = random.uniform(0.4, 1.2, n), random.uniform(0.5, 1.5, n)
    cost = random.uniform(0, 0.06) * (random.random() < 0.6)
    # A linear effort is singular. Several of them, on stocks that interact, tend to chatter.
    crowding = random.uniform(0.005, 0.08) * (n > 1 or random.random() < 0.6)
    interactions = pace * random.uniform(-0.25, 0.1, (n, n)) * (1 - np.eye(n))
    migration = pace * random.uniform(0, 0.06) * (random.random() < 0.4)
    horizon = math.inf if random.random() < 0.4 else random.uniform(4, 14) / pace
    season = random.uniform(0.1, 0.4) * (horizon < math.inf and random.random() < 0.25)
    existence = pace * random.uniform(0, 0.05) * (random.random() < 0.3)

    def equations(t: Any, x: list[Any], u: list[Any]) -> tuple[list[Any], Any]:
        catches = [q[i] * u[i % efforts] * x[i] for i in range(n)]
        rates = [
            growths[i](x[i]) * (1 + season * ca.sin(2 * pace * t) if season else 1)
            + x[i] * sum(interactions[i, j] * x[j] for j in range(n))
            + migration * (sum(x) - n * x[i])
            - catches[i]
            for i in range(n)
        ]
        revenue = sum(prices[i] * catches[i] for i in range(n)) + existence * sum(x)
        return rates, revenue - sum(cost * e + crowding * e**2 for e in u)

    scrap = random.uniform(0, 1.5) * (horizon < math.inf and random.random() < 0.4)
    units = 10 ** random.uniform([0, -1, 0, -1], [6, 5, 9, 1])
    # Starts near the turn, and discounting of the order of the growth, leave it open whether rebuilding pays.
    initial, discount = turns * random.uniform(0.6, 1.7, n), pace * random.uniform(0.15, 0.5)
    return Fishery(equations, initial, efforts, discount, horizon, scrap, units)
