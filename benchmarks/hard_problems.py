"""Problems with data series, seasons, kinks, coupled controls, infinite slopes and free times, as a user types them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

import ocp
from ocp.runtime.arrays import Array

Q, MOST_EFFORT = 1.8e-6, 646_450  # the sardinella fleet's catchability and size


@dataclass(frozen=True)
class Hard:
    """`trust` is the reference's relative uncertainty. A loosely trusted one was attained, and may be beaten."""

    problem: Callable[[], ocp.Problem]
    reference: float | None = None
    trust: float = 0.0


def _fishery(title: str, years: float, initial: float = 750_000) -> tuple[ocp.Problem, ca.SX, ca.SX]:
    p = ocp.Problem(title)
    p.horizon(years)
    return p, p.state("x", initial=initial, lower=0), p.control("E", lower=0, upper=MOST_EFFORT)


def _logistic(x: ca.SX) -> ca.SX:
    return 1.42 * x * (1 - x / 1e6)


def prices(rows: int = 240, years: float = 20) -> tuple[Array, Array]:
    """Dates and erratic prices."""
    return np.arange(rows) / (rows / years), 600 + 40 * np.sin(np.arange(rows) ** 2)


def monthly_prices(kind: str = "steps", rows: int = 240, years: float = 20) -> ocp.Problem:
    p, x, E = _fishery("A series of prices", years)
    price, catch = p.table(*prices(rows, years), kind), Q * E * x
    p.dynamics(x=_logistic(x) - catch)
    p.maximize(price * catch - 195 * E, discount=0.15)
    return p


def seasonal_growth(years: float = 50) -> ocp.Problem:
    p, x, E = _fishery("Seasonal growth", years)
    season, catch = 1 + 0.8 * ca.sin(2 * math.pi * p.time), Q * E * x
    p.dynamics(x=season * _logistic(x) - catch)
    p.maximize(600 * catch - 195 * E, discount=0.05)
    return p


def two_prices() -> ocp.Problem:
    p, x, E = _fishery("A lower price above a quota", 20)
    catch, quota = Q * E * x, 300_000
    p.dynamics(x=_logistic(x) - catch)
    p.maximize(600 * ca.fmin(catch, quota) + 200 * ca.fmax(catch - quota, 0) - 195 * E, discount=0.15)
    return p


def hockey_stick() -> ocp.Problem:
    p, x, E = _fishery("Hockey-stick recruitment", 20, initial=200_000)
    recruits, catch = ca.fmin(2 * x, 700_000), Q * E * x
    p.dynamics(x=recruits - 0.6 * x - catch)
    p.maximize(600 * catch - 195 * E - 2e-4 * E**2, discount=0.15)
    return p


def cobb_douglas() -> ocp.Problem:
    p, x, E = _fishery("A Cobb-Douglas catch", 20, initial=100_000)
    catch = 0.002 * E**0.6 * x**0.85
    p.dynamics(x=_logistic(x) - catch)
    p.maximize(600 * catch - 195 * E, discount=0.15)
    return p


def fleet_capital() -> ocp.Problem:
    p = ocp.Problem("Effort within a fleet that wears out")
    x, fleet = p.state("x", initial=750_000, lower=0), p.state("fleet", initial=100_000, lower=0)
    E, investment = p.control("E", lower=0, upper=fleet), p.control("I", lower=0, upper=1e6)
    p.horizon(30)
    p.dynamics(x=_logistic(x) - Q * E * x, fleet=investment - 0.15 * fleet)
    p.maximize(600 * Q * E * x - 100 * E - 300 * investment, discount=0.1)
    return p


def least_fuel() -> ocp.Problem:
    p = ocp.Problem("Fuel in proportion to the size of the thrust")
    x, thrust = p.state("x", initial=0, final=0.5), p.control("u", lower=-1, upper=1)
    p.horizon(2)
    p.dynamics(x=thrust - x)
    p.minimize(0.5 * ca.fabs(thrust))
    return p


def saturating_kill() -> ocp.Problem:
    p = ocp.Problem("A tumour that a drug drives to nothing")
    cells, dose = p.state("Y", initial=1e9), p.control("v", lower=0, upper=1)
    growth, kill = 0.18 * cells * (1 - cells / 1e9), 1e8 * dose * cells / (1e5 + cells)
    p.horizon(100)
    p.dynamics(Y=growth - kill)
    p.minimize(cells + 1e8 * dose)
    return p


def three_tanks() -> ocp.Problem:
    """The relaxed "three tank multimode" problem of mintOC."""
    p = ocp.Problem("Three tanks")
    levels = [p.state(f"x{i}", initial=2) for i in (1, 2, 3)]
    w = [p.control(f"w{i}", lower=0, upper=1) for i in (1, 2, 3)]
    outflows, diverted = [ca.sqrt(level) for level in levels], w[2] * ca.sqrt(0.8 * levels[0])
    inflows = [w[0] + 2 * w[1] - diverted, outflows[0], outflows[1] + diverted]
    p.horizon(12)
    p.dynamics({level: inflow - outflow for level, inflow, outflow in zip(levels, inflows, outflows)})
    p.subject_to(sum(w) == 1)
    p.minimize(2 * (levels[1] - 3) ** 2 + (levels[2] - 3) ** 2)
    return p


def shares() -> ocp.Problem:
    """All is reinvested until one unit of time is left."""
    p = ocp.Problem("Reinvest or consume")
    x, a, b = p.state("x", initial=1), p.control("a", lower=0, upper=1), p.control("b", lower=0, upper=1)
    p.horizon(1.5)
    p.dynamics(x=a * x)
    p.subject_to(a + b == 1)
    p.maximize(b * x)
    return p


def wheat_trading() -> ocp.Problem:
    """From the examples of PSOPT. Sales count as negative."""
    p = ocp.Problem("Wheat trading")
    cash, wheat = p.state("cash", initial=1, lower=0), p.state("wheat", initial=0, lower=0)
    buy, sell = p.control("buy", lower=0, upper=1), p.control("sell", lower=-1, upper=0)
    price = 1 - 0.5 * ca.cos(math.pi * p.time / 3)
    spending = (price + 0.01) * buy + (price - 0.05) * sell
    p.horizon(12)
    p.dynamics(cash=0.01 * cash - 0.2 * wheat - spending, wheat=buy + sell - 0.05 * wheat)
    p.maximize(terminal=cash + 0.5 * wheat)
    return p


def fermenter(states: list[ca.SX], feed: ca.SX) -> list[ca.SX]:
    biomass, product, sugar, volume = states
    growth = 0.11 * sugar / (0.006 * biomass + sugar)
    synthesis, upkeep = 0.0055 * sugar / (1e-4 + sugar * (1 + 10 * sugar)), 0.029 * sugar / (1e-4 + sugar)
    dilution = feed / (500 * volume)
    return [
        (growth - dilution) * biomass,
        synthesis * biomass - (0.01 + dilution) * product,
        dilution * (500 - sugar) - (growth / 0.47 + synthesis / 1.2 + upkeep) * biomass,
        feed / 500,
    ]


def penicillin() -> ocp.Problem:
    """The fed-batch fermenter of Banga et al. (2005), with no bound on the batch's length."""
    p = ocp.Problem("Penicillin")
    ranges = {"biomass": (1.5, 40), "product": (0, 50), "sugar": (0, 25), "volume": (7, 10)}
    states = [p.state(name, initial=start, lower=0, upper=most) for name, (start, most) in ranges.items()]
    p.dynamics(dict(zip(ranges, fermenter(states, p.control("feed", lower=0, upper=50)))))
    p.horizon(p.variable("T", lower=0))
    p.maximize(terminal=p["product"] * p["volume"])
    return p


def drug_scheduling() -> ocp.Problem:
    """Martin's (1992) chemotherapy, as in Banga et al. (2005). `kill` is ln(1e12 / cells)."""
    p = ocp.Problem("Drug scheduling")
    kill, drug = p.state("kill", initial=math.log(100)), p.state("drug", initial=0, upper=50)
    p.state("exposure", initial=0, upper=2100)
    dose = p.control("u", lower=0)
    p.horizon(84)
    p.dynamics(kill=8.4e-3 * ca.fmax(drug - 10, 0) - 9.9e-4 * kill, drug=dose - 0.27 * drug, exposure=drug)
    for day, reduction in ((21, 2), (42, 4), (63, 8)):  # the tumour must halve every three weeks
        p.impulse(at=day, jump={"kill": kill}).subject_to(kill >= math.log(100 * reduction))
    p.maximize(terminal=kill)
    return p


HARD = {
    "monthly_prices": Hard(monthly_prices, 1_022_534_380, 3e-8),
    "monthly_prices_linear": Hard(partial(monthly_prices, "linear")),
    "monthly_prices_smooth": Hard(partial(monthly_prices, "smooth")),
    "seasonal_growth": Hard(seasonal_growth, 2_717_528_565, 2e-9),
    "seasonal_growth_endless": Hard(partial(seasonal_growth, math.inf)),
    "two_prices": Hard(two_prices, 849_476_050.3, 1e-9),
    "hockey_stick": Hard(hockey_stick, 676_360_970, 2e-7),
    "cobb_douglas": Hard(cobb_douglas, 666_558_200, 1e-6),
    "fleet_capital": Hard(fleet_capital, 1_513_081_603.2, 1e-9),
    "least_fuel": Hard(least_fuel, math.log(2) / 2, 1e-15),
    "saturating_kill": Hard(saturating_kill, 8.87354e9, 1e-5),
    "three_tanks": Hard(three_tanks, 8.7759747, 1e-7),
    "shares": Hard(shares, math.sqrt(math.e), 1e-15),
    "wheat_trading": Hard(wheat_trading, 1.750374, 1e-5),
    "penicillin": Hard(penicillin, 88.0448, 1e-3),
    "drug_scheduling": Hard(drug_scheduling, 17.5311, 1e-2),
}
