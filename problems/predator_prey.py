"""Sardinella (x) and tuna (y) under one effort (Tay-Suka, MPhil thesis, University of Cape Coast, 2024)."""

import ocp


def problem() -> ocp.Problem:
    """Sardinella and the tuna that eat them, caught by one fleet."""
    model = ocp.Problem("Sardinella and tuna (predator-prey)")
    r, K, m, n, s = model.parameters(r=1.42, K=1e6, m=3.8e-5, n=3.4e-7, s=0.001)
    q1, q2, p1, p2, c, delta = model.parameters(q1=1.8e-6, q2=1.5e-6, p1=1000, p2=2000, c=400, delta=0.1)
    x0, y0, E_max, T = model.parameters(x0=150_000, y0=5000, E_max=100_000, T=100)
    x = model.state("x", initial=x0, lower=0, unit="t")
    y = model.state("y", initial=y0, lower=0, unit="t")
    E = model.control("E", lower=0, upper=E_max, unit="trips/yr")
    model.output("catch", (q1 * x + q2 * y) * E, unit="t/yr")
    rent = model.output("rent", (p1 * q1 * x + p2 * q2 * y - c) * E, unit="$/yr")
    model.horizon(T, unit="yr")
    model.dynamics(x=r * x * (1 - x / K) - m * x * y - q1 * E * x, y=n * x * y - s * y - q2 * E * y)
    model.maximize(rent, discount=delta)
    return model
