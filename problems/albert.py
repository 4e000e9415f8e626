"""Three species in Lake Albert (Lubangakene, MSc dissertation, Muni University, 2025)."""

from typing import Any

import ocp


def constant_yield() -> ocp.Problem:
    """Three species in Lake Albert, with the catches as controls."""
    m = ocp.Problem("Lake Albert, harvest by yield")
    N, h, growth, p = _lake(m, most=5, months=118, unit="t/month")
    c = m.parameters(c1=10e6, c2=19e6, c3=150e6)
    mu = m.parameters(mu1=4e6, mu2=7e6, mu3=14e6)
    m.dynamics({N[i]: growth[i] - h[i] for i in range(3)})
    m.output("catch", sum(h), unit="t/month")
    m.maximize(m.output("rent", sum((p[i] - c[i]) * h[i] - mu[i] * h[i] ** 2 for i in range(3)), unit="USh/month"))
    return m


def proportional_effort() -> ocp.Problem:
    """Three species in Lake Albert, with the harvest rates as controls."""
    m = ocp.Problem("Lake Albert, harvest by effort")
    N, h, growth, p = _lake(m, most=1, months=46, unit="1/month")
    c = m.parameters(c1=713e6, c2=166e6, c3=2560e6)
    mu = m.parameters(mu1=1e5, mu2=2e5, mu3=4e5)
    catch = [h[i] * N[i] for i in range(3)]
    m.dynamics({N[i]: growth[i] - catch[i] for i in range(3)})
    m.output("catch", sum(catch), unit="t/month")
    m.maximize(
        m.output("rent", sum(p[i] * catch[i] - c[i] * h[i] - mu[i] * catch[i] ** 2 for i in range(3)), unit="USh/month")
    )
    return m


def _lake(m: ocp.Problem, most: float, months: float, unit: str) -> tuple[Any, ...]:
    """The stocks, the controls, the growth before harvest, and the prices."""
    r1, r2, r3 = m.parameters(r1=0.6546, r2=0.1112, r3=0.4770)
    K1, K2, K3 = m.parameters(K1=38.24, K2=3.54, K3=9.36)
    n12, n21, n13, n31, n23, n32 = m.parameters(n12=0.005, n21=0.005, n13=0.005, n31=0.005, n23=0.004, n32=0.004)
    N1, N2, N3 = N = [m.state(f"N{i}", initial=m.parameter(f"N{i}_0", 12), lower=0, unit="t") for i in (1, 2, 3)]
    h = [m.control(f"h{i}", lower=0, upper=m.parameter(f"M{i}", most), unit=unit) for i in (1, 2, 3)]
    m.horizon(m.parameter("T", months), unit="month")
    growth = (
        r1 * N1 * (1 - N1 / K1) - n12 * N1 * N2 - n13 * N1 * N3,
        r2 * N2 * (1 - N2 / K2) + n21 * N1 * N2 - n23 * N2 * N3,
        r3 * N3 * (1 - N3 / K3) + n31 * N1 * N3 + n32 * N2 * N3,
    )
    return N, h, growth, m.parameters(p1=22.7e6, p2=24e6, p3=200e6)
