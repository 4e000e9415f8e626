"""An age-structured stock. The model is the usual one of fisheries science; its numbers are only illustrative."""

import math

import ocp


def problem(classes: int = 5) -> ocp.Problem:
    """A stock in age classes, with Beverton-Holt recruitment and gear that selects older fish."""
    if classes < 2:
        raise ocp.ModelError(f"An age-structured stock needs at least 2 classes, but classes is {classes}.")
    m = ocp.Problem(f"A stock in {classes} age classes")
    M, R_max, S_half, q = m.parameters(M=0.3, R_max=2e8, S_half=4e4, q=1e-5)
    p, c1, c2, delta = m.parameters(p=900, c1=300, c2=4e-3, delta=0.05)
    width = 10 / classes  # years; the last class keeps all older fish
    ages = [(i + 0.5) * width for i in range(classes)]
    weight = [3e-3 * (1 - math.exp(-0.35 * age)) ** 3 for age in ages]  # t, by von Bertalanffy's curve
    mature = [1 / (1 + math.exp(-2 * (age - 3))) for age in ages]
    selected = [1 / (1 + math.exp(-1.5 * (age - 2.5))) for age in ages]

    N = [
        m.state(f"N{i + 1}", initial=1e8 * width * math.exp(-0.4 * age), lower=0, unit="fish")
        for i, age in enumerate(ages)
    ]
    E = m.control("E", lower=0, upper=m.parameter("E_max", 1e5), unit="days/yr")
    m.horizon(m.parameter("T", 20), unit="yr")
    spawners = m.output("spawners", sum(w * share * n for w, share, n in zip(weight, mature, N)), unit="t")
    entering = [R_max * spawners / (S_half + spawners), *(n / width for n in N[:-1])]
    leaving = [*entering[1:], 0]
    m.dynamics({n: entering[i] - leaving[i] - (M + q * selected[i] * E) * n for i, n in enumerate(N)})
    catch = m.output("catch", q * E * sum(w * share * n for w, share, n in zip(weight, selected, N)), unit="t/yr")
    m.maximize(m.output("rent", p * catch - c1 * E - c2 * E**2, unit="$/yr"), discount=delta)
    return m
