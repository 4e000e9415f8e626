"""An age-structured stock. The model is the usual one of fisheries science; its numbers are only illustrative."""

import numpy as np

import ocp


def problem(classes: int = 5) -> ocp.Problem:
    """A stock in age classes, with Beverton-Holt recruitment and gear that selects older fish."""
    if classes < 2:
        raise ocp.ModelError(f"An age-structured stock needs at least 2 classes, but classes is {classes}.")
    m = ocp.Problem(f"A stock in {classes} age classes")
    M, R_max, S_half, q = m.parameters(M=0.3, R_max=2e8, S_half=4e4, q=1e-5)
    p, c1, c2, delta = m.parameters(p=900, c1=300, c2=4e-3, delta=0.05)
    width = 10 / classes  # years; the last class keeps all older fish
    ages = (np.arange(classes) + 0.5) * width
    weight = 3e-3 * (1 - np.exp(-0.35 * ages)) ** 3  # t, by von Bertalanffy's curve
    mature = 1 / (1 + np.exp(-2 * (ages - 3)))
    selected = 1 / (1 + np.exp(-1.5 * (ages - 2.5)))
    ageing = (np.eye(classes, k=-1) - np.diag(ages < ages[-1])) / width

    names = [f"N{i + 1}" for i in range(classes)]
    N = m.state("N", size=classes, names=names, initial=1e8 * width * np.exp(-0.4 * ages), lower=0, unit="fish")
    E = m.control("E", lower=0, upper=m.parameter("E_max", 1e5), unit="days/yr")
    m.horizon(m.parameter("T", 20), unit="yr")
    spawners = m.output("spawners", (weight * mature) @ N, unit="t")
    recruits = R_max * spawners / (S_half + spawners) * np.eye(classes)[0]
    m.dynamics(N=recruits + ageing @ N - (M + q * selected * E) * N)
    catch = m.output("catch", q * E * ((weight * selected) @ N), unit="t/yr")
    m.maximize(m.output("rent", p * catch - c1 * E - c2 * E**2, unit="$/yr"), discount=delta)
    return m
