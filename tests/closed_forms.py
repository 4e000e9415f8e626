"""The Gordon-Schaefer optimum from its closed-form flows, by quadrature and root finding."""

import math

from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar

SARDINELLA = {
    "r": 1.42,
    "K": 1e6,
    "q": 1.8e-6,
    "p": 600,
    "c": 195,
    "delta": 0.15,
    "x0": 750_000,
    "E_max": 646_450,
    "T": 20,
}


def schaefer(r, K, q, p, c, delta, x0, E_max, T):
    """The value of the most rapid approach to the singular stock, followed by the best final spell of full effort.

    Returns None unless the singular arc is feasible and has some length, which is when that policy is optimal.
    """
    open_access = c / (p * q * K)
    b = open_access + 1 - delta / r
    level = K / 4 * (b + math.sqrt(b**2 + 8 * open_access * delta / r))
    singular = r / q * (1 - level / K)
    if not 0 < singular < E_max:
        return None

    def stock(start, effort, t):
        a = r - q * effort
        return start * math.exp(a * t) / (1 + r * start / K * math.expm1(a * t) / a)

    def earned(start, effort, begin, duration):
        def rent(t):
            return math.exp(-delta * (begin + t)) * (p * q * stock(start, effort, t) - c) * effort

        return quad(rent, 0, duration, epsabs=0, epsrel=1e-13)[0] if effort and duration else 0.0

    first = E_max if x0 > level else 0.0
    if (stock(x0, first, min(T, 200)) - level) * (x0 - level) > 0:
        return None
    arrival = brentq(lambda t: stock(x0, first, t) - level, 0, min(T, 200), xtol=1e-14)

    def value(last):
        steady = (p * q * level - c) * singular * (math.exp(-delta * arrival) - math.exp(-delta * (T - last))) / delta
        return earned(x0, first, 0, arrival) + steady + earned(level, E_max, T - last, last)

    if math.isinf(T):
        return value(0)
    best = minimize_scalar(
        lambda last: -value(last), bounds=(0, T - arrival), method="bounded", options={"xatol": 1e-10}
    )
    return -best.fun if best.x < T - arrival - 1e-3 else None
