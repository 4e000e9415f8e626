"""The problems behind the saved files in this folder. A release wrote those, so never write them again."""

import casadi as ca
import numpy as np

import ocp

SCANNED = {"delta": [0.05, 0.15]}


def everything():
    """One of each record that a statement holds."""
    p = ocp.Problem("Pêche côtière")
    r, delta = p.parameters(r=1.0, delta=0.05)
    x = p.state("x", initial=0.6, lower=0, upper=2, guess=0.5, unit="t")
    h = p.control("h", lower=0, upper=1)
    catch = p.output("catch", h * x, unit="t/yr")
    p.horizon(4, unit="yr")
    p.dynamics(x=r * x * (1 - x) - catch)
    price = p.table([0, 2, 4], [1.0, 1.2, 0.9]) * p.piecewise([3], [1, 1.1])
    p.phase("closed", until=0.5).fix(h=0)
    p.phase("open", until=2).subject_to(catch <= 0.9).running(price * catch - h**2 / 3)
    psi = p.variable("psi", lower=0, upper=0.5)
    p.impulse(at=2, jump={"x": (1 - psi) * x}, payoff=psi * x - psi**2).subject_to(x >= 0.1)
    p.subject_to(p.integral(catch) <= 3, p.final(x) >= 0.3)
    p.maximize(price * catch - h**2 / 4, terminal=ca.sqrt(x) / 10, discount=delta)
    return p


def long_table():
    """So many rows that the table is a function of its own."""
    p = ocp.Problem("Long table")
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(1)
    p.dynamics(x=u)
    p.minimize(u**2 + p.table(np.linspace(0, 100, 700), np.linspace(1, 2, 700)) * x**2)
    return p
