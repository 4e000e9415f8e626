"""Problems from fisheries, bioprocesses and epidemiology."""

import math

import casadi as ca

import ocp


def commercial_fishery() -> ocp.Problem:
    """A fishery with a singular arc between two spells of full effort (APMonitor's course; InfiniteOpt.jl)."""
    m = ocp.Problem("A commercial fishery")
    r, K, c, U = m.parameters(r=0.71, K=80.5, c=17.5, U=20)
    x, u = m.state("x", initial=m.parameter("x0", 70)), m.control("u", lower=0, upper=1)
    m.horizon(m.parameter("T", 10))
    m.dynamics(x=r * x * (1 - x / K) - U * u)
    m.maximize(U * u * (1 - c / x))
    return m


def lotka_fishing() -> ocp.Problem:
    """Fishing a Lotka-Volterra cycle towards its equilibrium (mintOC; PSOPT)."""
    m = ocp.Problem("Lotka-Volterra fishing")
    x, y = m.state("x", initial=m.parameter("x0", 0.5)), m.state("y", initial=m.parameter("y0", 0.7))
    u = m.control("u", lower=0, upper=1)
    m.horizon(m.parameter("T", 12))
    m.dynamics(x=x * (1 - y - 0.4 * u), y=y * (x - 1 - 0.2 * u))
    m.minimize((x - 1) ** 2 + (y - 1) ** 2)
    return m


def bioreactor() -> ocp.Problem:
    """Algae feeding a digester over one day and night: periodic conditions (CTDirect.jl)."""
    m = ocp.Problem("A periodic bioreactor")
    y, s, b = m.state("y", lower=0), m.state("s", lower=0), m.state("b", lower=0.001)
    u = m.control("u", lower=0, upper=1)
    mu = 0.1 * s / (s + 0.05)
    light = ca.fmax(0, ca.sin(math.pi * m.time / 5)) ** 2
    m.horizon(m.parameter("T", 10))
    m.dynamics(y=light * y / (1 + y) - (0.005 + u) * y, s=u * (y - s) - mu * b, b=(mu - u) * b)
    m.subject_to([m.initial(state) == m.final(state) for state in (y, s, b)], m.initial(y) >= 1, m.initial(b) >= 1)
    m.maximize(mu * b / 3)
    return m


def two_strain_tb() -> ocp.Problem:
    """Treating two strains of tuberculosis (Jung, Lenhart and Feng 2002; MAPTOR)."""
    m = ocp.Problem("Two-strain tuberculosis")
    starts = {"S": 19000, "L1": 9000, "I1": 1000, "L2": 500, "I2": 250, "R": 250}
    S, L1, I1, L2, I2, R = (m.state(name, initial=start, unit="people") for name, start in starts.items())
    u1, u2 = (m.control(name, lower=0.05, upper=0.95) for name in ("u1", "u2"))
    mu, a, b = m.parameter("mu", 0.0143), 13 * I1 / 30000, 0.029 * I2 / 30000
    m.horizon(m.parameter("T", 5), unit="yr")
    m.dynamics(
        S=429 - (a + b + mu) * S,
        L1=a * (S + R) - (mu + 0.5 + 2 * u1 + b) * L1 + 0.4 * (1 - u2) * I1,
        I1=0.5 * L1 - (mu + 1) * I1,
        L2=0.1 * (1 - u2) * I1 - (mu + 1) * L2 + b * (S + L1 + R),
        I2=L2 - mu * I2,
        R=2 * u1 * L1 + (1 - 0.5 * (1 - u2)) * I1 - (a + b + mu) * R,
    )
    m.minimize(L2 + I2 + 25 * u1**2 + 250 * u2**2)
    return m


def pulse_logistic() -> ocp.Problem:
    """The best yearly pulse from a logistic stock: a periodic condition (the classical model)."""
    m = ocp.Problem("A yearly pulse from a logistic stock")
    x, psi = m.state("x", lower=0), m.variable("psi", lower=0, upper=1)
    m.horizon(m.parameter("T", 1))
    m.dynamics(x=x * (1 - x))
    m.impulse(at=m["T"], jump={"x": (1 - psi) * x}, payoff=psi * x)
    m.subject_to(m.initial(x) == m.final(x))
    m.maximize()
    return m
