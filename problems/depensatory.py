"""Pulses and on/off harvesting of a depensatory stock (Gökgöz and Çifdalöz, 2025).

The paper gives c and the starts, but not r, k, p, q, H, u_max or the horizon. Those are our assumptions, with p set so
that the undiscounted optimal stock is the paper's 72.549. Its tables therefore cannot be reproduced.
"""

from typing import Any

import ocp


def pulse_harvest(m: int = 3) -> ocp.Problem:
    """A depensatory stock harvested in m pulses, at times and of sizes to be chosen."""
    return _pulses("Pulse harvesting of a depensatory stock", m, charge=2, periodic=False)


def periodic_harvest(m: int = 10) -> ocp.Problem:
    """The same with m pulses at even intervals, and no fixed charge."""
    return _pulses("Periodic harvesting of a depensatory stock", m, charge=0, periodic=True)


def on_off() -> ocp.Problem:
    """The same stock under continuous effort, for rules that open and close the fishery at a threshold."""
    model = ocp.Problem("On/off harvesting of a depensatory stock")
    x, growth, p, q, c = _stock(model)
    u = model.control("u", lower=0, upper=model.parameter("u_max", 2))
    model.dynamics(x=growth - model.output("catch", q * u * x))
    model.maximize(model.output("rent", (p * q * x - c) * u))
    return model


def _pulses(title: str, m: int, charge: float, periodic: bool) -> ocp.Problem:
    model = ocp.Problem(title)
    x, growth, p, q, c = _stock(model)
    H, x_min = model.parameters(H=charge, x_min=50)
    model.dynamics(x=growth)
    model.pulses(
        m,
        jump=lambda psi: {"x": (1 - psi) * x},
        payoff=lambda psi: p * psi * x - c * psi / q - H,
        period=model["T"] / m if periodic and m else None,
    )
    model.subject_to(model.final(x) >= x_min)
    model.maximize()
    return model


def _stock(model: ocp.Problem) -> tuple[Any, ...]:
    r, k, q, p, c, x0, T = model.parameters(r=0.01, k=100, q=0.3, p=5.3107, c=45.23, x0=55, T=5)
    x = model.state("x", initial=x0, lower=0)
    model.horizon(T, unit="yr")
    return x, r * x**2 * (1 - x / k), p, q, c
