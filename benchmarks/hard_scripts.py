"""The hard problems as a practised user restates them for plain shooting: scaled, with slack controls for kinks."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca

from benchmarks.hard_problems import MOST_EFFORT, Q, fermenter, prices
from benchmarks.shooting import Script
from benchmarks.variants import Series

Terms = tuple[list[Any], Any, list[Any]]
INF = math.inf
# Stocks are in millions of tonnes, efforts in full fleets, and money in units of 600 million.
_Q, _COST, _MONEY = Q * MOST_EFFORT, 195 * MOST_EFFORT / 6e8, 6e8
_ENDLESS_YEARS = 400  # discounting leaves 2e-9 of the value after them


def _logistic(x: Any) -> Any:
    return 1.42 * x * (1 - x)


def _fishery(equations: Callable[..., Terms], initial: float = 0.75, **others: Any) -> Script:
    return replace(Script(equations, [initial], 20, [0.5], discount=0.15, worth=_MONEY, averaged=True), **others)


def _priced(t: Any, x: list[Any], u: list[Any], price: Any) -> Terms:
    catch = _Q * u[0] * x[0]
    return [_logistic(x[0]) - catch], price / 600 * catch - _COST * u[0], []


def _seasonal(t: Any, x: list[Any], u: list[Any], _: Any) -> Terms:
    catch = _Q * u[0] * x[0]
    return [(1 + 0.8 * ca.sin(2 * math.pi * t)) * _logistic(x[0]) - catch], catch - _COST * u[0], []


def _two_prices(t: Any, x: list[Any], u: list[Any], _: Any) -> Terms:
    catch, within_quota = _Q * u[0] * x[0], u[1]
    return [_logistic(x[0]) - catch], (catch + 2 * within_quota) / 3 - _COST * u[0], [within_quota - catch]


def _hockey_stick(t: Any, x: list[Any], u: list[Any], _: Any) -> Terms:
    catch, recruits = _Q * u[0] * x[0], 2 * x[0] - u[1]
    cost = _COST * u[0] + 2e-4 * MOST_EFFORT**2 / _MONEY * u[0] ** 2
    return [recruits - 0.6 * x[0] - catch], catch - cost, [recruits - 0.7]


def _cobb_douglas(t: Any, x: list[Any], u: list[Any], _: Any) -> Terms:
    catch = 0.002 * MOST_EFFORT**0.6 * 1e6**-0.15 * u[0] ** 0.6 * x[0] ** 0.85
    return [_logistic(x[0]) - catch], catch - _COST * u[0], []


def _fleet_capital(t: Any, x: list[Any], u: list[Any], _: Any) -> Terms:
    (stock, fleet), (effort, investment) = x, u  # all in millions
    catch = 1.8 * effort * stock
    return [_logistic(stock) - catch, investment - 0.15 * fleet], catch - effort / 6 - investment / 2, [effort - fleet]


def _least_fuel(t: Any, x: list[Any], u: list[Any], _: Any) -> Terms:
    return [u[0] - u[1] - x[0]], -(u[0] + u[1]) / 2, []


def _saturating_kill(t: Any, x: list[Any], u: list[Any], _: Any) -> Terms:
    """The state is ln(Y / 1e9) / 10, as RK4 could not follow Y itself near zero."""
    cells = ca.exp(10 * x[0])
    return [(0.18 * (1 - cells) - 0.1 * u[0] / (1e-4 + cells)) / 10], -(cells + 0.1 * u[0]) / 10, []


def _three_tanks(t: Any, x: list[Any], u: list[Any], _: Any) -> Terms:
    (a, b, c), diverted = map(ca.sqrt, x), (1 - u[0] - u[1]) * ca.sqrt(0.8 * x[0])
    rates = [u[0] + 2 * u[1] - diverted - a, a - b, b + diverted - c]
    return rates, -(2 * (x[1] - 3) ** 2 + (x[2] - 3) ** 2) / 10, [u[0] + u[1] - 1]


def _shares(t: Any, x: list[Any], u: list[Any], _: Any) -> Terms:
    return [u[0] * x[0]], (1 - u[0]) * x[0], []


def _wheat_trading(t: Any, x: list[Any], u: list[Any], _: Any) -> Terms:
    (cash, wheat), (buy, sell), price = x, u, 1 - 0.5 * ca.cos(math.pi * t / 3)
    return [0.01 * cash - 0.2 * wheat - (price + 0.01) * buy + (price - 0.05) * sell, buy - sell - 0.05 * wheat], 0, []


def _penicillin(t: Any, x: list[Any], u: list[Any], _: Any) -> Terms:
    """Time runs to 1, and the last state is the batch's length in units of 130 hours. It is too stiff for RK4."""
    return [130 * x[4] * rate for rate in fermenter(x[:4], 50 * u[0])] + [0], 0, []


def _drug_scheduling(t: Any, x: list[Any], u: list[Any], _: Any) -> Terms:
    kill, drug = x[0], 50 * x[1]
    return [8.4e-3 * ca.fmax(drug - 10, 0) - 9.9e-4 * kill, u[0] - 0.27 * x[1], drug / 2100], 0, []


# Each with its first number of steps, which divides the rows and the years evenly.
REFINED = {
    "monthly_prices": (_fishery(_priced, series=Series(*prices(), "steps")), 240),
    "monthly_prices_linear": (_fishery(_priced, series=Series(*prices(), "linear")), 240),
    "monthly_prices_smooth": (_fishery(_priced, series=Series(*prices(), "smooth")), 240),
    "seasonal_growth": (_fishery(_seasonal, horizon=50, discount=0.05), 600),
    "seasonal_growth_endless": (_fishery(_seasonal, horizon=_ENDLESS_YEARS, discount=0.05), 12 * _ENDLESS_YEARS),
}
SCRIPTS = REFINED | {
    "two_prices": (_fishery(_two_prices, guess=[0.5, 0.2], controls=(0, [1, 0.3])), 600),
    "hockey_stick": (_fishery(_hockey_stick, 0.2, guess=[0.5, 0.1], controls=(0, [1, INF])), 600),
    "cobb_douglas": (_fishery(_cobb_douglas, 0.1), 600),
    "fleet_capital": (
        replace(_fishery(_fleet_capital, horizon=30, discount=0.1), initial=[0.75, 0.1], guess=[0.1, 0.1]),
        600,
    ),
    "least_fuel": (
        Script(_least_fuel, [0], 2, [0.5, 0.1], states=(-INF, INF), dated=[(2, 0, 0.5, 0.5)], worth=-1),
        600,
    ),
    "saturating_kill": (Script(_saturating_kill, [0], 100, [0.5], states=(-INF, INF), worth=-1e10, substeps=4), 600),
    "three_tanks": (Script(_three_tanks, [2, 2, 2], 12, [0.3, 0.3], worth=-10, averaged=True), 600),
    "shares": (Script(_shares, [1], 1.5, [0.5]), 600),
    "wheat_trading": (Script(_wheat_trading, [1, 0], 12, [0.1, 0.1], terminal=lambda x: x[0] + 0.5 * x[1]), 600),
    "penicillin": (
        Script(
            _penicillin,
            [1.5, 0, 0, 7, math.nan],
            1,
            [0.23],
            states=(0, [40, 50, 25, 10, INF]),
            terminal=lambda x: x[1] * x[3] / 100,
            worth=100,
            substeps=4,
        ),
        600,
    ),
    "drug_scheduling": (
        Script(
            _drug_scheduling,
            [math.log(100), 0, 0],
            84,
            [0.13],
            controls=(0, INF),
            states=(-INF, [INF, 1, 1]),
            dated=[(21 * k, 0, math.log(100 * 2**k), INF) for k in (1, 2, 3)],
            terminal=lambda x: x[0] / 10,
            worth=10,
        ),
        600,
    ),
}
