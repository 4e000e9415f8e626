"""A stock that spreads along a coast. The model is Fisher's equation on a grid; its numbers are only illustrative."""

import casadi as ca
import numpy as np
from scipy import sparse

import ocp


def marine_reserve(patches: int = 20, reserve: float = 0.2) -> ocp.Problem:
    """Effort in each patch of a coast, of which the share `reserve` in the middle is closed to fishing."""
    if patches < 2:
        raise ocp.ModelError(f"A coast needs at least 2 patches, but patches is {patches}.")
    m = ocp.Problem(f"A coast in {patches} patches")
    r, D, c1, c2, delta, e_max = m.parameters(r=1, D=1, c1=0.05, c2=0.05, delta=0.05, e_max=2)
    place, width = np.arange(1, patches + 1) / (patches + 1), 8 / (patches + 1)
    spreading = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (patches, patches)) / width**2  # no stock beyond the ends
    fished = np.abs(place - 0.5) >= reserve / 2

    x = m.state("x", size=patches, initial=0.8 * np.sin(np.pi * place), lower=0)
    e = m.control("e", size=patches, lower=0, upper=e_max * fished.astype(float))
    m.horizon(m.parameter("T", 10))
    m.dynamics(x=r * x * (1 - x) - e * x + D * (spreading @ x))
    catch = m.output("catch", width * ca.dot(e, x))
    m.maximize(catch - width * ca.sum1(c1 * e + c2 * e**2), discount=delta)
    return m
