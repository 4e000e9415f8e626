"""Models and data to fit."""

from importlib.resources import files

import numpy as np

import ocp

ALBACORE = str(files("ocp_problems") / "albacore.csv")
RKQ = ["r", "K", "q"]


def albacore_table():
    return {name: values.copy() for name, values in ocp.read_table(ALBACORE).items()}


def surplus(discrete=False, **guesses):
    p = ocp.Problem("Albacore")
    r, K, q = p.parameters(**{"r": 0.5, "K": 400, "q": 0.2} | guesses)
    x, catch = p.state("x", initial=K, lower=0), p.control("catch", lower=0)
    p.output("cpue", q * x)
    if discrete:
        p.transitions(x=x + r * x * (1 - x / K) - catch)
    else:
        p.dynamics(x=r * x * (1 - x / K) - catch)
    return p


def simulated(p, truth, times, applied, *names, noise=0.0, seed=0):
    """A table from `ocp.simulate`, which shares no integrator with the fit."""
    p = p.without_noise()
    p.horizon(2 * times[-1] - times[-2], times[0])
    p.maximize(0)
    steps = {name: p.table(times, values, "steps") for name, values in applied.items()}
    run, random = ocp.simulate(p, steps, parameters=truth), np.random.default_rng(seed)
    curves = {**run.states, **run.outputs}
    seen = {name: curves[name](times) * np.exp(noise * random.standard_normal(len(times))) for name in names}
    return {"t": times, **applied, **seen}, run
