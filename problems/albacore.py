"""A surplus-production model for albacore.csv, beside this file. The economics are our own invention."""

import math

import ocp


def problem() -> ocp.Problem:
    """South Atlantic albacore: rough guesses of r, K and q, to be fitted to albacore.csv."""
    m = ocp.Problem("South Atlantic albacore")
    r, K, q = m.parameters(r=0.5, K=400, q=0.2)
    price, cost, delta = m.parameters(price=2, cost=30, delta=0.05)
    x = m.state("x", initial=K, lower=0, unit="1000 t")
    E = m.control("E", lower=0, upper=2, unit="10⁸ hooks/yr")
    catch = m.output("catch", q * E * x, unit="1000 t/yr")
    m.output("cpue", q * x, unit="kg per 100 hooks")
    m.horizon(math.inf, unit="yr")
    m.dynamics(x=r * x * (1 - x / K) - catch)
    m.maximize(price * catch - cost * E, discount=delta)
    return m
