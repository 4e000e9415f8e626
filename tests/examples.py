"""Small problems that several tests share."""

import math

import casadi as ca

import ocp


def integrator(initial=0, final=None, lower=None, upper=None, horizon=1):
    """x' = u, with no objective yet."""
    p = ocp.Problem("integrator")
    x, u = p.state("x", initial=initial, final=final), p.control("u", lower=lower, upper=upper)
    p.horizon(horizon)
    p.dynamics(x=u)
    return p, x, u


def reinvestment(horizon):
    """Shares that sum to one. All is reinvested until one unit of time is left, and then consumed."""
    p = ocp.Problem()
    x, a, b = p.state("x", initial=1), p.control("a", lower=0, upper=1), p.control("b", lower=0, upper=1)
    p.horizon(horizon)
    p.dynamics(x=a * x)
    p.subject_to(a + b == 1)
    p.maximize(b * x)
    return p


def unstable_lq():
    p = ocp.Problem("a damped sweep diverges")
    x, u = p.state("x", initial=2), p.control("u")
    p.horizon(5, start=1)
    p.dynamics(x=x + u)
    p.maximize(u * x - u**2 - x**2)
    return p


def epidemic():
    p = ocp.Problem("a hand-written adjoint lost a term")
    infected, u = p.state("I", initial=10), p.control("u", lower=0, upper=100)
    p.horizon(1)
    p.dynamics(I=0.05 * (100 - infected) * infected - 0.51 * infected - u * infected)
    p.minimize(infected + u**2)
    return p


def consumption(final=None):
    p = ocp.Problem("log utility")
    k, c = p.state("k", initial=10, final=final), p.control("c", lower=0)
    p.horizon(10)
    p.dynamics(k=0.5 * k - c)
    p.maximize(ca.log(c), discount=0.33)
    return p


def hager_costate(t):
    return 2 * math.sinh(1 - t) / math.cosh(1)
