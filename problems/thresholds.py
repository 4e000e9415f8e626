"""Problems whose best policy depends on which side of a Skiba point the stock starts."""

import math

import casadi as ca

import ocp


def shallow_lake() -> ocp.Problem:
    """A shallow lake that phosphorus can turn from clear to turbid."""
    m = ocp.Problem("The shallow lake")
    b, c, delta, x0, T = m.parameters(b=0.65, c=0.5, delta=0.03, x0=0.8, T=math.inf)
    x, u = m.state("x", initial=x0, lower=0), m.control("u", lower=0)
    m.horizon(T)
    m.dynamics(x=u - b * x + x**2 / (1 + x**2))
    m.maximize(ca.log(u) - c * x**2, discount=delta)
    return m


def conserve_or_exhaust() -> ocp.Problem:
    """A stock with a critical size, which it pays either to rebuild or to fish out."""
    m = ocp.Problem("Conserve or exhaust")
    r, critical, delta, E_max, x0, T = m.parameters(r=0.1, critical=0.25, delta=0.05, E_max=0.5, x0=0.3, T=math.inf)
    x, E = m.state("x", initial=x0, lower=0), m.control("E", lower=0, upper=E_max)
    catch = m.output("catch", E * x)
    m.horizon(T)
    m.dynamics(x=r * x * (1 - x) * (x / critical - 1) - catch)
    m.maximize(catch, discount=delta)
    return m
