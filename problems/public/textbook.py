"""Small problems with closed-form optima."""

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
