"""The Gordon-Schaefer model of Ghana's sardinella (Ibrahim, Commun. Math. Biol. Neurosci. 2019:22)."""

import ocp


def problem() -> ocp.Problem:
    """Ghana's sardinella: logistic growth and linear revenue, with a singular arc."""
    m = ocp.Problem("Ghana sardinella (Gordon-Schaefer)")
    r, K, q = m.parameters(r=1.42, K=1e6, q=1.8e-6)
    p, c, delta = m.parameters(p=600, c=195, delta=0.15)
    x0, E_max, T = m.parameters(x0=750_000, E_max=646_450, T=20)
    x = m.state("x", initial=x0, lower=0, unit="t")
    E = m.control("E", lower=0, upper=E_max, unit="trips/yr")
    catch = m.output("catch", q * E * x, unit="t/yr")
    rent = m.output("rent", p * catch - c * E, unit="$/yr")
    m.horizon(T, unit="yr")
    m.dynamics(x=r * x * (1 - x / K) - catch)
    m.maximize(rent, discount=delta)
    return m
