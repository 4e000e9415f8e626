"""Critical depensation with a price that falls with the catch (Ibrahim, Appl. Math. Inf. Sci. 14 (2020) 467)."""

import ocp


def problem() -> ocp.Problem:
    """Ghana's sardinella: quadratic revenue, and collapse below a minimum viable stock."""
    m = ocp.Problem("Sardinella with quadratic revenue (critical depensation)")
    r, K, M, q = m.parameters(r=1.42, K=1e6, M=1e5, q=1.8e-6)
    p1, p2, c, delta = m.parameters(p1=600, p2=5.07e-4, c=195, delta=0.15)
    x0, E_max, T = m.parameters(x0=200_000, E_max=1_454_477, T=10)
    x = m.state("x", initial=x0, lower=0, unit="t")
    E = m.control("E", lower=0, upper=E_max, unit="trips/yr")
    h = m.output("catch", q * E * x, unit="t/yr")
    rent = m.output("rent", p1 * h - p2 * h**2 / 2 - c * E, unit="$/yr")
    m.horizon(T, unit="yr")
    m.dynamics(x=r * x * (1 - x / K) * (x / M - 1) - h)
    m.maximize(rent, discount=delta)
    return m
