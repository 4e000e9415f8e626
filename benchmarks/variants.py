"""Seeded harvesting problems of the ordinary kind: one to three stocks, with seasons, data, floors and quotas."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np
from numpy.random import Generator
from scipy.interpolate import PchipInterpolator

import ocp
from ocp.runtime.arrays import Array

# (t, stocks, efforts, the series' value) → rates, rent, catches
Equations = Callable[[Any, list[Any], list[Any], Any], tuple[list[Any], Any, list[Any]]]


@dataclass(frozen=True)
class Series:
    times: Array
    values: Array
    kind: str

    def __call__(self, t: Array) -> Array:
        """What `p.table` means by it, worked out without `ocp`."""
        if self.kind == "steps":
            return self.values[np.maximum(np.searchsorted(self.times, t, "right") - 1, 0)]
        if self.kind == "linear":
            return np.interp(t, self.times, self.values)
        return PchipInterpolator(self.times, self.values)(np.clip(t, self.times[0], self.times[-1]))


@dataclass(frozen=True)
class Variant:
    """Stocks are shares of their capacities, efforts run from 0 to 1, and time is in years. `units` are the sizes of a
    stock, an effort, money and a year in the problem that `ocp` gets."""

    label: str
    equations: Equations
    initial: Array
    efforts: int
    discount: float
    horizon: float
    units: Array
    seasonal: bool
    series: Series | None
    scrap: float = 0.0  # the worth of a unit of stock at the end
    floors: dict[int, float] = field(default_factory=dict)  # by stock
    floors_as_bounds: bool = False
    quota: tuple[tuple[int, ...], float] | None = None  # the stocks that it covers, and their largest catch together
    fleet: float | None = None  # the largest total effort
    targets: dict[int, float] = field(default_factory=dict)  # the least final stocks
    exact_targets: bool = False

    def problem(self) -> ocp.Problem:
        stock, effort, money, year = self.units.tolist()
        p = ocp.Problem(self.label)
        lower, final = self.floors if self.floors_as_bounds else {}, self.targets if self.exact_targets else {}
        stocks = [
            p.state(f"x{i}", stock * start, stock * final[i] if i in final else None, lower=stock * lower.get(i, 0))
            for i, start in enumerate(self.initial.tolist())
        ]
        efforts = [p.control(f"E{j}", lower=0, upper=effort) for j in range(self.efforts)]
        data = p.table(year * self.series.times, self.series.values, self.series.kind) if self.series else 1
        x = [amount / stock for amount in stocks]
        rates, rent, catches = self.equations(p.time / year, x, [e / effort for e in efforts], data)
        p.horizon(year * self.horizon)
        p.dynamics({f"x{i}": stock / year * rate for i, rate in enumerate(rates)})
        p.maximize(money / year * rent, terminal=money * self.scrap * sum(x), discount=self.discount / year)
        p.subject_to([stocks[i] >= stock * least for i, least in self.floors.items() if i not in lower])
        p.subject_to([p.final(stocks[i]) >= stock * least for i, least in self.targets.items() if i not in final])
        if self.quota:
            p.subject_to(stock / year * sum(catches[i] for i in self.quota[0]) <= stock / year * self.quota[1])
        if self.fleet:
            p.subject_to(sum(efforts) <= effort * self.fleet)
        return p


def _pick(random: Generator, **shares: float) -> str:
    return str(random.choice(list(shares), p=np.array(list(shares.values())) / sum(shares.values())))


def _growth(random: Generator, r: float) -> tuple[str, Callable[[Any], Any]]:
    """Each has the capacity 1, and a largest growth of roughly r / 4."""
    a = random.uniform(0.5, 2.5)
    laws = {
        "logistic": lambda x: r * x * (1 - x),
        "Gompertz": lambda x: -0.7 * r * x * ca.log(x),
        "Pella-Tomlinson": lambda x: r * (1 + a) / (2 * a) * x * (1 - x**a),
        "Beverton-Holt": lambda x: r * (1 + 1 / a) * x * ((1 + 2 * a) / (1 + 2 * a * x) - 1) / 2,
        "Ricker": lambda x: r / (2 * math.expm1(a / 2)) * x * (ca.exp(a * (1 - x)) - 1),
    }
    name = str(random.choice(list(laws), p=[0.4, 0.15, 0.15, 0.15, 0.15]))
    return name, laws[name]


def _catch(random: Generator) -> tuple[str, Callable[[Any, Any], Any]]:
    """Each is near e x at half the capacity and half the effort."""
    half, crowding, alpha, beta = random.uniform([0.3, 0.3, 0.5, 0.7], [1.5, 2, 0.9, 1]).tolist()
    laws = {
        "Schaefer": lambda e, x: e * x,
        "stock-saturating": lambda e, x: (half + 0.5) * e * x / (half + x),
        "effort-saturating": lambda e, x: (1 + crowding / 2) * e * x / (1 + crowding * e),
        "Cobb-Douglas": lambda e, x: 0.5 ** (2 - alpha - beta) * e**alpha * x**beta,
    }
    name = str(random.choice(list(laws), p=[0.55, 0.18, 0.18, 0.09]))
    return name, laws[name]


def _coupling(random: Generator, r: Array) -> tuple[str, Array, float]:
    """The effect of stock j on the growth per head of stock i, and the rate of migration."""
    n = len(r)
    name = _pick(random, competition=2, predation=2, migration=1) if n > 1 else ""
    strengths = r[:, None] * random.uniform(0.03, 0.2, (n, n))
    signs = {"competition": np.eye(n) - 1, "predation": np.eye(n, k=-1) / 2 - np.eye(n, k=1)}
    return name, strengths * signs.get(name, 0), float(r.min()) * random.uniform(0.03, 0.3) * (name == "migration")


def _series(random: Generator, most_years: int) -> tuple[str, Series, float]:
    """An autocorrelated factor near 1, and the years that it covers."""
    spacing = _pick(random, yearly=1, quarterly=1, monthly=1)
    per_year, fewest = {"yearly": (1, 10), "quarterly": (4, 16), "monthly": (12, 36)}[spacing]
    rows = int(random.integers(fewest, min(120, most_years * per_year) + 1))
    memory, spread, shocks = random.uniform(0, 0.9), random.uniform(0.04, 0.2), random.normal(size=rows)
    for k in range(1, rows):
        shocks[k] = memory * shocks[k - 1] + math.sqrt(1 - memory**2) * shocks[k]
    kind = _pick(random, steps=1, linear=1, smooth=1)
    series = Series(np.arange(rows) / per_year, np.exp(spread * shocks).round(3), kind)
    return f"{rows} {spacing} {kind}", series, (rows - (kind != "steps")) / per_year


def _unconstrained(random: Generator, n: int) -> Variant:
    r = random.uniform(0.3, 1.3) * random.uniform(0.7, 1.3, n)
    names, growths = zip(*(_growth(random, rate) for rate in r.tolist()))
    (law, catch), (coupling, effects, migration) = _catch(random), _coupling(random, r)
    efforts = 1 if random.random() < 0.4 else n
    q, prices = (r * random.uniform(0.7, 1.6, n)).tolist(), random.uniform(0.5, 1.5, n).tolist()
    # Costs are shares of what a unit of effort earns from full stocks, so that fishing pays.
    takings = [sum(prices[i] * q[i] for i in range(j, n, efforts)) for j in range(efforts)]
    costs = random.uniform(0.08, 0.35, efforts).tolist()
    quadratic = random.uniform(0.03, 0.3) * (random.random() < 0.5)
    demand = (random.uniform(0.2, 1) / r * (random.random() < 0.25)).tolist()  # the price's fall with the catch

    season = _pick(random, growth=1, price=1) if random.random() < 0.25 else ""
    amplitude, phase = random.uniform(0.2, 0.8) / (1 + 2 * (season == "price")), random.uniform(0, 2 * math.pi)
    horizon, series, driven, rows = float(random.integers(5, 31) if season else random.integers(10, 51)), None, "", ""
    if random.random() < 0.25:
        rows, series, horizon = _series(random, 30 if season else 60)
        driven = _pick(random, price=2, cost=1, growth=1)
    if not season and random.random() < 0.25:
        horizon = math.inf

    def equations(t: Any, x: list[Any], u: list[Any], data: Any) -> tuple[list[Any], Any, list[Any]]:
        factors = {"growth": 1, "price": 1, "cost": 1} | {driven: data}
        if season:
            factors[season] *= 1 + amplitude * ca.sin(2 * math.pi * t + phase)
        catches = [q[i] * catch(u[i % efforts], x[i]) for i in range(n)]
        rates = [
            factors["growth"] * growths[i](x[i])
            + x[i] * sum(effect * other for effect, other in zip(effects[i].tolist(), x))
            + migration * (sum(x) - n * x[i])
            - catches[i]
            for i in range(n)
        ]
        revenue = sum(price * (1 - fall * h) * h for price, fall, h in zip(prices, demand, catches))
        cost = sum(size * (linear * e + quadratic * e**2) for size, linear, e in zip(takings, costs, u))
        return rates, factors["price"] * revenue - factors["cost"] * cost, catches

    features = [
        "/".join(names),
        coupling,
        f"{law} catch",
        (n > 1) * ("shared effort" if efforts == 1 else f"{n} efforts"),
        "quadratic cost" if quadratic else "linear cost",
        any(demand) * "demand",
        season and f"seasonal {season}",
        driven and f"{driven} in {rows}",
        f"T={horizon:.3g}",
    ]
    initial, discount = random.uniform(0.2, 0.95, n).round(2), round(random.uniform(0.03, 0.15), 3)
    units = 10 ** random.uniform([0, -1, 0, -1], [7, 6, 9, 2.6])
    label = ", ".join(filter(None, features))
    return Variant(label, equations, initial, efforts, discount, horizon, units, bool(season), series)


def _constant_efforts(case: Variant) -> tuple[Array, Array, Array, float]:
    """The unfished path; and the best constant effort's mean stocks and catches in its second half, with that
    effort."""
    t, x, effort, data = ca.SX.sym("t"), ca.SX.sym("x", len(case.initial)), ca.SX.sym("e"), ca.SX.sym("data")
    rates, rent, catches = case.equations(t, ca.vertsplit(x), [effort] * case.efforts, data)
    times, h = np.linspace(0, min(case.horizon, 80), 2000, retstep=True)  # Euler's method will do for placing limits
    step = ca.Function("step", [x, t, effort, data], [x + h * ca.vertcat(*rates), rent, ca.vertcat(*catches)])
    run, levels = step.mapaccum(len(times)), np.linspace(0, 1, 11).tolist()
    grid, values = ca.DM(times).T, ca.DM(case.series(times)).T if case.series else 1
    paths = [[part.full() for part in run(case.initial, grid, level, values)] for level in levels]
    best = 1 + int(np.nanargmax([rents[0] @ np.exp(-case.discount * times) for _, rents, _ in paths[1:]]))
    stocks, _, caught = (part[:, len(times) // 2 :].mean(axis=1) for part in paths[best])
    return paths[0][0], stocks, caught, levels[best]


def variant(seed: int) -> Variant:
    """Limits cut into what the best constant effort does, so that they bind, and zero effort keeps every inequality."""
    random, n = np.random.default_rng([seed, 1]), 1 + seed % 3
    case = _unconstrained(random, n)
    floor, quota, fleet = (random.random(3) < [0.25, 0.25, 0.25 * (case.efforts > 1)]).tolist()
    ending = _pick(random, free=5, scrap=3, target=2) if case.horizon < math.inf else "free"
    if floor:
        case = replace(case, initial=random.uniform(0.65, 0.95, n).round(2))
    unfished, stocks, catches, effort = _constant_efforts(case)

    def some() -> tuple[int, ...]:
        return tuple(range(n)) if random.random() < 0.4 else (int(random.integers(n)),)

    def between(low: float, high: float) -> float:
        return round(float(min(low + random.uniform(0.15, 0.6) * (high - low), 0.95 * high)), 3)

    features = [case.label]
    if floor:
        floors = {i: between(stocks[i], unfished[i].min()) for i in some()}
        case = replace(case, floors=floors, floors_as_bounds=random.random() < 0.5)
        features.append("floor" if len(floors) == 1 else "floors")
    if quota:
        covered = some()
        case = replace(case, quota=(covered, float(f"{random.uniform(0.7, 1.1) * catches[list(covered)].sum():.3g}")))
        features.append("quota" if n == 1 else "total quota" if len(covered) > 1 else "quota on one")
    if fleet:
        case = replace(case, fleet=round(n * min(effort * random.uniform(0.7, 1.2), 0.9), 2))
        features.append("effort cap")
    if ending == "scrap":
        case = replace(case, scrap=round(random.uniform(0.2, 1), 2))
        features.append("scrap")
    if ending == "target":
        targets = {i: between(max(stocks[i], case.floors.get(i, 0)), unfished[i, -1]) for i in some()}
        case = replace(case, targets=targets, exact_targets=n == 1 and not quota)
        features.append("target")
    return replace(case, label=", ".join(features))
