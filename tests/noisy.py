"""Problems with noise whose answers are known."""

import math

import casadi as ca

import ocp


def stock(x0=0.5, end=math.inf, most=None, lower=0):
    p = ocp.Problem()
    p.horizon(end)
    return p, p.state("x", initial=x0, lower=lower), p.control("u", lower=0, upper=most)


def pindyck(gompertz=False):
    """Pindyck, Rev. Econ. Stud. 51 (1984) 289, with the parameters of the CompEcon toolbox."""
    p, x, u = stock()
    p.dynamics(x=(-0.5 * x * ca.log(x) if gompertz else 0.5 * x * (1 - x)) - u)
    p.noise(x=0.1 * x)
    p.maximize(ca.log(u) - 5 * u / x if gompertz else -1 / u - 5 * u / x**2, discount=0.05)
    return p


def regulator():
    p = ocp.Problem()
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(math.inf)
    p.dynamics(x=0.5 * x + u)
    p.noise(x=0.3)
    p.minimize(x**2 + u**2, discount=0.1)
    return p


def oscillator():
    p = ocp.Problem()
    x, y, u = p.state("x", initial=1), p.state("y", initial=0), p.control("u")
    p.horizon(math.inf)
    p.dynamics(x=y, y=u - x - 0.5 * y)
    p.noise({"x": 0.2, "y": 0.1**0.5}, correlation=[[1, 0.1**0.5], [0.1**0.5, 1]])
    p.minimize(x**2 + y**2 + u**2, discount=0.1)
    return p


def gompertz():
    p, x, u = stock(end=10)
    p.dynamics(x=(-0.5 * ca.log(x) - u) * x)
    p.noise(x=0.3 * x)
    p.maximize(ca.log(u * x), terminal=ca.log(x), discount=0.05)
    return p


def drifting(rate, diffusion, running=lambda x: x, discount=0.0, **options):
    """The control does nothing."""
    p, x, u = stock(**{"x0": 1, "most": 1} | options)
    p.dynamics(x=rate(x))
    p.noise(x=diffusion(x))
    p.maximize(running(x) - u**2, discount=discount)
    return p, x
