"""A short fishery for each further kind of statement. Where no source is named, the numbers are only illustrative."""

import math

import casadi as ca

import ocp


def delayed_fishery() -> ocp.Problem:
    """Crowding acts with a delay (Göllmann, Kern and Maurer 2009), and the stock may not fall below its start."""
    m = ocp.Problem("A fishery with delayed crowding")
    r, K, tau, price, cost, delta = m.parameters(r=3, K=5, tau=0.5, price=2, cost=0.2, delta=0.05)
    x, u = m.state("x", initial=2, lower=2), m.control("u", lower=0)
    m.horizon(m.parameter("T", 20))
    m.dynamics(x=r * x * (1 - m.delayed(x, tau) / K) - u)
    m.output("catch", u)
    m.minimize(cost * u**3 / x - price * u, discount=delta)
    return m


def delayed_recruitment() -> ocp.Problem:
    """Ricker's recruits join the stock one lag after spawning. The best effort holds it on a singular arc."""
    m = ocp.Problem("Delayed recruitment")
    a, mortality, tau, delta = m.parameters(a=2, mortality=0.5, tau=1, delta=0.1)
    x, E = m.state("x", initial=1.2, lower=0), m.control("E", lower=0, upper=2)
    m.horizon(m.parameter("T", math.inf))
    m.dynamics(x=m.delayed(a * x * ca.exp(-x), tau) - (mortality + E) * x)
    m.maximize(m.output("catch", E * x), discount=delta)
    return m


def market() -> ocp.Problem:
    """A sole owner's catch sets the price, which clears a market with falling demand."""
    m = ocp.Problem("A fishery that moves its price")
    r, demand, cost, delta = m.parameters(r=1, demand=1, cost=0.1, delta=0.05)
    x, E = m.state("x", initial=0.9, lower=0), m.control("E", lower=0, upper=2)
    price, catch = m.algebraic("price", guess=1, lower=0), m.output("catch", E * x)
    m.horizon(m.parameter("T", 20))
    m.dynamics(x=r * x * (1 - x) - catch)
    m.subject_to(demand * ca.exp(-price) - 0.05 * price == catch)
    m.maximize(price * catch - cost * E, discount=delta)
    return m


def escapement() -> ocp.Problem:
    """What escapes each year's harvest breeds by Beverton and Holt's law. The best escapement is constant."""
    m = ocp.Problem("Escapement in discrete time")
    a, interest, x0 = m.parameters(a=2, interest=0.1, x0=1)
    x = m.state("x", initial=x0, lower=0)
    h = m.control("h", lower=0, upper=x)
    spawners = m.output("escapement", x - h)
    m.horizon(m.parameter("N", math.inf))
    m.transitions(x=a * spawners / (1 + spawners))
    m.maximize(m.output("catch", h), discount_factor=1 / (1 + interest))
    return m
