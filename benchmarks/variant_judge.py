"""Whether a solution of a variant is right, by plain shooting and SciPy on the variant's own equations."""

import math
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import solve_ivp

import ocp
from benchmarks.results import Row
from benchmarks.shooting import Script, replay, shoot
from benchmarks.variants import Variant
from ocp.runtime.arrays import Array, repeatedly

BEATEN = 1e-6  # relative: how much more the script's policy may attain
MISSTATED = 1e-7  # relative: how far SciPy's objective may be from the stated one
VIOLATED = 1e-5  # in shares of a capacity, or of full effort
_STEPS, _STEPS_A_SEASON = 200, 12
_SCRIPT_END, _SCIPY_END = 14, 21  # δt at which an infinite horizon is cut: 8e-7 and 8e-10 of the value lie beyond
_SMALLEST_VALUE = 1e-2  # errors are relative to no less; a usual value is near 1


def scripted(case: Variant) -> Script:
    def equations(t: Any, x: list[Any], u: list[Any], data: Any) -> tuple[list[Any], Any, list[Any]]:
        rates, rent, catches = case.equations(t, x, u, data)
        limits = [sum(catches[i] for i in case.quota[0]) - case.quota[1]] if case.quota else []
        return rates, rent, limits + ([sum(u) - case.fleet] if case.fleet else [])

    return Script(
        equations,
        case.initial.tolist(),
        case.horizon,
        [0.1] * case.efforts,
        states=([case.floors.get(i, 0) for i in range(len(case.initial))], math.inf),
        dated=[(case.horizon, i, x, x if case.exact_targets else math.inf) for i, x in case.targets.items()],
        terminal=lambda x: case.scrap * sum(x),
        discount=case.discount,
        series=case.series or np.ones_like,
    )


def _times(case: Variant) -> Array:
    """Steps that end on the rows. An infinite horizon's grow to a year, and fishing stops after the last."""
    rows = case.series.times if case.series else np.zeros(1)
    span = case.horizon if case.horizon < math.inf else max(rows[-1], 20)
    longest = span / _STEPS if case.horizon < math.inf else 2 * span / _STEPS
    longest = min(longest, 1 / _STEPS_A_SEASON if case.seasonal else 1, np.diff(rows).min(initial=math.inf) / 2)
    stretches = pairwise(np.union1d(rows, span))
    parts = [np.linspace(a, b, math.ceil((b - a) / longest - 1e-9) + 1)[1:] for a, b in stretches]
    times = [0.0, *np.concatenate(parts).tolist()]
    while case.horizon == math.inf and case.discount * times[-1] < _SCRIPT_END:
        times.append(times[-1] + min(1.1 * (times[-1] - times[-2]), 1))
    return np.array(times)


def verdict(case: Variant) -> Row:
    """`attained` is a value that the optimum has at least, in the variant's own money. What the script's policy gains
    by breaking constraints between its nodes is taken off twice over, at the prices that its multipliers give."""
    script, times = scripted(case), _times(case)
    shot = shoot(script, times, tol=1e-6, max_iter=100)
    if shot.solved:
        value, excess = replay(script, times, shot.controls)
        return {"feasible": True, "attained": value - 2 * float(shot.prices @ excess), "script": shot.status}
    # Without multipliers to trust, the last iterate's effort is cut until it keeps every constraint.
    cut = (replay(script, times, share * shot.controls) for share in (1, 0.999, 0.99, 0.9, 0.5, 0))
    attained = next((value for value, excess in cut if excess.max() <= 0), None)
    feasible = attained is not None or shot.status != "Infeasible_Problem_Detected"  # a mere failure proves nothing
    return {"feasible": feasible, "attained": attained, "script": shot.status}


def integrated(case: Variant, solution: ocp.Solution) -> tuple[float, float]:
    """The objective of the solution's controls by SciPy, and their worst violation of a constraint."""
    script, n, (_, effort, _, year) = scripted(case), len(case.initial), case.units.tolist()
    t, y, u, data = ca.SX.sym("t"), ca.SX.sym("y", n + 1), ca.SX.sym("u", case.efforts), ca.SX.sym("data")
    stocks, efforts = ca.fmax(y[:n], 1e-300), ca.fmin(ca.fmax(u, 0), 1)  # trial steps and rounding leave the domain
    rates, rent, limits = script.equations(t, ca.vertsplit(stocks), ca.vertsplit(efforts), data)
    excess = ca.mmax(ca.vertcat(ca.DM(script.states[0]) - y[:n], *limits))
    slopes = ca.vertcat(*rates, ca.exp(-case.discount * t) * rent)
    evaluate = repeatedly(ca.Function("f", [t, y, u, data], [slopes, excess]))

    controls = [solution.controls[f"E{j}"] for j in range(case.efforts)]
    end = case.horizon if case.horizon < math.inf else _SCIPY_END / case.discount
    corners = np.concatenate([[end], *(c.breaks / year for c in controls), case.series.times if case.series else []])
    # Between corners, the controls and the series are polynomials, and SciPy calls these far faster than the curves.
    degree = max(3, *(c.coefficients.shape[1] - 1 for c in controls))
    nodes, orders = legendre.leggauss(degree + 1)[0], np.arange(degree + 1)
    fit = np.linalg.inv(np.cos(np.arccos(nodes)[:, None] * orders))

    def point(time: float, values: Array, a: float, b: float, chebyshev: Array) -> list[Array]:
        inputs = np.cos(math.acos(min(max(2 * (time - a) / (b - a) - 1, -1), 1)) * orders) @ chebyshev
        return evaluate(time, values, inputs[:-1], inputs[-1])

    def field(*arguments: Any) -> Array:
        return point(*arguments)[0].copy()

    # The bounds are tested on the curves themselves, since a polynomial through a curve that meets one overshoots it.
    applied = solution.policy(year * np.linspace(0, end, 100_001)) / effort
    state, worst = np.append(case.initial, 0), max(0.0, -applied.min(), applied.max() - 1)
    for a, b in pairwise(np.unique(corners[corners <= end])):
        if b - a < 1e-12 * end:
            continue
        at = a + (b - a) * (nodes + 1) / 2
        piece = a, b, fit @ np.column_stack([*(c(year * at) / effort for c in controls), script.series(at)])
        path = solve_ivp(field, (a, b), state, "DOP853", dense_output=True, args=piece, rtol=1e-11, atol=1e-13)
        if not path.success:
            return math.nan, math.inf
        at = np.linspace(a, b, 9)
        # An endless path may be unstable without feedback, so its late violations count as its late payoffs do.
        weights = np.exp(-case.discount * at) if case.horizon == math.inf else np.ones_like(at)
        worst = max(worst, *(w * float(point(s, z, *piece)[1][0]) for w, s, z in zip(weights, at, path.sol(at).T)))
        state = path.y[:, -1]
    worst = max([worst, *(max(least - state[i], state[i] - most) for _, i, least, most in script.dated)])
    return float(state[n] + math.exp(-case.discount * end) * script.terminal(state[:n].tolist())), float(worst)


def examined(case: Variant, solution: ocp.Solution, attained: float | None) -> Row:
    """`fault` is empty if the solution is right."""
    stated, (value, violation) = solution.objective / float(case.units[2]), integrated(case, solution)
    size = max(abs(stated), _SMALLEST_VALUE)
    lead = 0.0 if attained is None else (stated - attained) / size
    misstatement = abs(value - stated) / size
    faults = {"beaten": lead < -BEATEN, "misstated": not misstatement <= MISSTATED, "violates": violation > VIOLATED}
    fault = ", ".join(name for name, found in faults.items() if found)
    return {"objective": stated, "lead": lead, "misstatement": misstatement, "violation": violation, "fault": fault}
