"""The Gordon-Schaefer model of Ghana's sardinella (Ibrahim, Commun. Math. Biol. Neurosci. 2019:22)."""

import math

import ocp


def problem() -> ocp.Problem:
    """Ghana's sardinella: logistic growth and linear revenue, with a singular arc."""
    return _fishery("Ghana sardinella (Gordon-Schaefer)", start=750_000, most=646_450, years=20)


def closed_seasons(T: int = 10) -> ocp.Problem:
    """The same stock, depleted: each year is closed until a date to be chosen, then fished at full effort."""
    m = _fishery("Ghana sardinella with closed seasons", start=200_000, most=800_000, years=T)
    m.seasons(T, opens="yearly", when_open={"E": m["E_max"]})
    return m


def noisy() -> ocp.Problem:
    """The same stock for ever, in an environment that shakes its growth."""
    m = _fishery("Ghana sardinella with noise", start=750_000, most=646_450, years=math.inf)
    m.noise(x=m.parameter("sigma", 0.2) * m["x"])
    return m


def _fishery(title: str, start: float, most: float, years: float) -> ocp.Problem:
    m = ocp.Problem(title)
    r, K, q = m.parameters(r=1.42, K=1e6, q=1.8e-6)
    p, c, delta = m.parameters(p=600, c=195, delta=0.15)
    x0, E_max, T = m.parameters(x0=start, E_max=most, T=years)
    x = m.state("x", initial=x0, lower=0, unit="t")
    E = m.control("E", lower=0, upper=E_max, unit="trips/yr")
    catch = m.output("catch", q * E * x, unit="t/yr")
    rent = m.output("rent", p * catch - c * E, unit="$/yr")
    m.horizon(T, unit="yr")
    m.dynamics(x=r * x * (1 - x / K) - catch)
    m.maximize(rent, discount=delta)
    return m
