"""Small problems with closed-form optima."""

import math

import ocp


def hager_lq() -> ocp.Problem:
    """A linear-quadratic problem (Hager 2000; DTQP)."""
    m = ocp.Problem("Hager's linear-quadratic problem")
    x, u = m.state("x", initial=m.parameter("x0", 1)), m.control("u")
    m.horizon(m.parameter("T", 1))
    m.dynamics(x=x / 2 + u)
    m.minimize(u**2 + x * u + 1.25 * x**2)
    return m


def mine() -> ocp.Problem:
    """Extraction from a mine at a cost that rises as the ore runs out (DTQP)."""
    m = ocp.Problem("A mine")
    x, u = m.state("x", initial=m.parameter("x0", 10)), m.control("u")
    m.horizon(m.parameter("T", 2))
    m.dynamics(x=-u)
    m.maximize(u - u**2 / x)
    return m


def bang_bang() -> ocp.Problem:
    """A linear problem with one switch (a textbook example)."""
    m = ocp.Problem("One bang-bang switch")
    x, u = m.state("x", initial=m.parameter("x0", 4)), m.control("u", lower=0, upper=2)
    m.horizon(m.parameter("T", 2))
    m.dynamics(x=x + u)
    m.maximize(2 * x - 3 * u)
    return m


def hypersensitive() -> ocp.Problem:
    """Two thin boundary layers on a very long horizon (Betts 2010; Pycollo)."""
    m = ocp.Problem("The hypersensitive problem")
    x, u = m.state("x", initial=1, final=1.5), m.control("u")
    m.horizon(m.parameter("T", 10_000))
    m.dynamics(x=u - x**3)
    m.minimize((x**2 + u**2) / 2)
    return m


def ramsey() -> ocp.Problem:
    """Optimal growth on an infinite horizon, with a closed form (after Smith 2006)."""
    m = ocp.Problem("Ramsey's growth model")
    alpha, wear, delta = m.parameters(alpha=0.3, wear=0.05, delta=0.05)
    k, c = m.state("k", initial=m.parameter("k0", 1), lower=0), m.control("c", lower=0)
    m.horizon(m.parameter("T", math.inf))
    m.dynamics(k=k**alpha - wear * k - c)
    m.maximize(c ** (1 - alpha) / (1 - alpha), discount=delta)
    return m
