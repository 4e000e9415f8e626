"""The best estimate, from many starts, on steps that are short enough."""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.errors import SolveError
from ocp.fitting.likelihood import EXACT, Likelihood, Trial
from ocp.fitting.tracing import MOST_STEPS, Equations, Tracer
from ocp.fitting.unknowns import Unknowns
from ocp.model.compiled import Point
from ocp.runtime.arrays import call
from ocp.runtime.calls import current

_REACHES = (12, 40, 400, 1e4)  # factors around the guess, which widen until enough trials survive
_SCREENED, _STARTS = 16, 4  # for each unknown: trial points in a reach; and starts
_ROUGH, _FINE = 1e-4, 1e-15  # tolerances of a climb
_SOUND, _SETTLED = 3e-3, 1e-6  # of a series' deviation: what halving the step may change in a search, and in the end
_SHORTER = 3  # searches on ever shorter steps, if nothing survives


def best_estimate(
    equations: Equations, unknowns: Unknowns, starts: int | None, seed: int
) -> tuple[Likelihood, list[Trial]]:
    """On the final steps. The best comes first, and then the other maxima that were met."""
    count = _STARTS * (1 + len(unknowns.names)) if starts is None else starts
    likelihood, failures = Likelihood(Tracer(equations, _first_length(equations)), unknowns), 0
    while True:
        found = _maxima(likelihood, count, seed)
        if found and _change(found[0], _halved(likelihood)) <= _SOUND:
            break
        failures += not found
        if equations.design.scenario.model.discrete or failures > _SHORTER or not _can_halve(likelihood):
            if found:
                break
            raise SolveError(
                "At every value tried, up to 10,000 times the guesses, a stock is exhausted or the equations have no "
                "value. Check the units of the applied controls, the guesses and the bounds.",
                "infeasible",
            )
        likelihood = _halved(likelihood)
        likelihood = _halved(likelihood) if _can_halve(likelihood) else likelihood
    likelihood, best = _polished(likelihood, found[0])
    return likelihood, [best, *found[1:]]


def _first_length(equations: Equations) -> float:
    """A row's, or less if the equations are quick at the guess."""
    design, scenario = equations.design, equations.design.scenario
    point, row = Point(*design.equations.sx_in()), float(np.median(np.diff(design.times)))
    jacobian = ca.Function("jacobian", [*point], [ca.densify(ca.jacobian(design.equations(*point)[0], point.x))])
    u = np.resize(np.append(design.applied[0], scenario.limits.initial), point.u.numel())
    (slopes,) = call(jacobian, design.times[0], scenario.limits.initial, u, np.zeros(point.v.numel()), scenario.p)
    pace = np.abs(np.nan_to_num(slopes, posinf=0.0, neginf=0.0)).reshape(point.x.numel(), -1).diagonal().max()
    return row / 2 ** int(np.clip(math.ceil(math.log2(max(pace * row, 1))), 1, 6))


def _halved(likelihood: Likelihood) -> Likelihood:
    return replace(likelihood, tracer=replace(likelihood.tracer, length=likelihood.tracer.length / 2))


def _can_halve(likelihood: Likelihood) -> bool:
    return bool(np.ptp(likelihood.tracer.equations.design.times) < MOST_STEPS / 4 * likelihood.tracer.length)


def _change(trial: Trial, finer: Likelihood) -> float:
    """Of the fitted values, in their series' deviations; beyond what counts as exact."""
    if (other := finer(trial.point)) is None:
        return math.inf
    owners = finer.observations[1]
    return float(((np.abs(other.misses - trial.misses) - finer.floors[owners] / 10) / trial.deviations[owners]).max())


def _maxima(likelihood: Likelihood, count: int, seed: int) -> list[Trial]:
    """From the guess, the best of many trial points, and others of them at random."""
    size, box = len(likelihood.unknowns.names), likelihood.unknowns.box
    random, trials = np.random.default_rng(seed), list[Trial]()
    guess = likelihood(np.zeros(size))
    for reach in np.log(_REACHES):
        if len(trials) >= max(count, guess is None):
            break
        low, high = box.clip(-reach, reach)
        shares = np.linspace(0, 1, max(_SCREENED * size, 2 * count))  # a Latin hypercube
        points = low + (high - low) * np.transpose([random.permutation(shares) for _ in range(size)])
        trials += filter(None, map(likelihood, points))
    best = sorted(range(len(trials)), key=lambda k: trials[k].cost)[: (count + 1) // 2]
    chosen = [trials[k] for k in dict.fromkeys([*best, *range(len(trials))])][: max(count, guess is None)]
    found: list[Trial] = []
    for done, start in enumerate([guess, *chosen] if guess else chosen):
        if found and not current().may_search():
            break
        current().show(f"Fitting from start {done + 1} of {len(chosen) + bool(guess)}")
        found.append(likelihood.climbed(start, _ROUGH, 20 + 10 * size))
    found.sort(key=lambda trial: trial.cost)
    # A climb along a ridge may have been cut short, so the leaders go on.
    found[:3] = (likelihood.climbed(trial, 1e-9) for trial in found[:3])
    return sorted(found, key=lambda trial: trial.cost)


def _polished(likelihood: Likelihood, best: Trial) -> tuple[Likelihood, Trial]:
    while True:
        best = likelihood.climbed(best, _FINE, 400)
        if (change := _change(best, finer := _halved(likelihood))) <= _SETTLED:
            return likelihood, best
        if not _can_halve(likelihood) or current().expired or (again := finer(best.point)) is None:
            if change > _SOUND and best.deviations.min() > 100 * EXACT:
                current().note(
                    f"Halving the time step still moves the fitted values by {change:.1g} of their deviation. The "
                    "equations may be stiff, or a stock may be on the brink of exhaustion."
                )
            return likelihood, best
        likelihood, best = finer, again
