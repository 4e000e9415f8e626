"""The best estimate, from many starts, on steps that are short enough."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ocp.errors import SolveError
from ocp.fitting.likelihood import EXACT, Likelihood, Trial
from ocp.fitting.tracing import MOST_STEPS, Equations, Tracer
from ocp.fitting.unknowns import Unknowns
from ocp.runtime.calls import current

_REACHES = (12, 40, 400, 1e4)  # factors around the guess, which widen until enough trials survive
_SCREENED, _STARTS = 16, 4  # for each unknown: trial points in a reach; and starts
_ROUGH, _FINE = 1e-4, 1e-15  # tolerances of a climb
_SOUND, _SETTLED = 3e-3, 1e-6  # of a series' deviation: what halving the step may change in a search, and in the end
_ROUNDS, _SAME = 4, 0.05  # of starts, while they end at maxima whose costs differ by more
_SHORTER = 3  # searches on ever shorter steps, if nothing survives


def best_estimate(
    equations: Equations, unknowns: Unknowns, starts: int | None, seed: int
) -> tuple[Likelihood, list[Trial]]:
    """On the final steps. The best comes first, and then the other maxima that were met."""
    count = _STARTS * (1 + len(unknowns.names)) if starts is None else starts
    likelihood, failures = Likelihood(Tracer(equations, _first_length(equations)), unknowns), 0
    while True:
        found = _maxima(likelihood, count, seed)
        if found and _change(found[0], _halved(likelihood, found[0])) <= _SOUND:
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
    likelihood, best = polished(likelihood, found[0])
    return likelihood, [best, *found[1:]]


def _first_length(equations: Equations) -> float:
    """A row's, or less if the equations are quick at the guess."""
    row = float(np.median(np.diff(equations.design.times)))
    return row / 2 ** min(max(equations.halvings(row, equations.design.scenario.p), 1), 6)


def _halved(likelihood: Likelihood, trial: Trial | None = None) -> Likelihood:
    """With steps half as long as those that a trial took."""
    tracer, halvings = likelihood.tracer, 1
    if trial is not None:
        halvings += tracer.equations.halvings(tracer.length, likelihood.unknowns.parameters(trial.point))
    return replace(likelihood, tracer=replace(tracer, length=tracer.length / 2**halvings))


def _can_halve(likelihood: Likelihood) -> bool:
    return bool(np.ptp(likelihood.tracer.equations.design.times) < MOST_STEPS / 4 * likelihood.tracer.length)


def _change(trial: Trial, finer: Likelihood) -> float:
    """Of the fitted values, in their series' deviations; beyond what counts as exact."""
    if (other := finer(trial.point)) is None:
        return math.inf
    owners = finer.observations[1]
    return float(((np.abs(other.misses - trial.misses) - finer.floors[owners] / 10) / trial.deviations[owners]).max())


def _maxima(likelihood: Likelihood, count: int, seed: int) -> list[Trial]:
    """From the guess and other starts. Where many of them end at lower maxima, there may be higher ones too."""
    size, random, found = len(likelihood.unknowns.names), np.random.default_rng(seed), list[Trial]()
    guess = likelihood(np.zeros(size))
    starts = ([guess] if guess else []) + _starts(likelihood, max(count, guess is None), _REACHES, random)
    delayed = len(likelihood.tracer.equations.design.scenario.lags) > 0  # then a trial takes ten times as long
    for _ in range(_ROUNDS // (1 + delayed)):
        for start in starts:
            if found and not current().may_search():
                break
            current().show(f"Fitting from start {len(found) + 1}")
            found.append(likelihood.climbed(start, _ROUGH, 20 + 10 * size))
        found.sort(key=lambda trial: trial.cost)
        # A climb along a ridge may have been cut short, so the leaders go on.
        found[:3] = (likelihood.climbed(trial, 1e-9) for trial in found[:3])
        found.sort(key=lambda trial: trial.cost)
        if not (found and count) or current().expired:
            break
        beyond = np.abs(found[0].point).max() > math.log(_REACHES[0])
        if not beyond and found[len(found) // 2].cost < found[0].cost + _SAME:
            break
        starts = _starts(likelihood, count, _REACHES[int(beyond) :], random)
    return found


def _starts(likelihood: Likelihood, count: int, reaches: Sequence[float], random: np.random.Generator) -> list[Trial]:
    """The best of many trial points, and others of them at random."""
    size, trials = len(likelihood.unknowns.names), list[Trial]()
    for reach in np.log(reaches):
        if len(trials) >= count:
            break
        low, high = likelihood.unknowns.box.clip(-reach, reach)
        shares = np.linspace(0, 1, max(_SCREENED * size, 2 * count))  # a Latin hypercube
        points = low + (high - low) * np.transpose([random.permutation(shares) for _ in range(size)])
        trials += filter(None, map(likelihood, points))
    best = sorted(range(len(trials)), key=lambda k: trials[k].cost)[: (count + 1) // 2]
    return [trials[k] for k in dict.fromkeys([*best, *range(len(trials))])][:count]


def polished(likelihood: Likelihood, best: Trial) -> tuple[Likelihood, Trial]:
    """The nearest maximum, on steps that are short enough for it."""
    while True:
        best = likelihood.climbed(best, _FINE, 400)
        if (change := _change(best, finer := _halved(likelihood, best))) <= _SETTLED:
            return likelihood, best
        if not _can_halve(likelihood) or current().expired or (again := finer(best.point)) is None:
            if change > _SOUND and best.deviations.min() > 100 * EXACT:
                current().note(
                    f"Halving the time step still moves the fitted values by {change:.1g} of their deviation. The "
                    "equations may be stiff, or a stock may be on the brink of exhaustion."
                )
            return likelihood, best
        likelihood, best = finer, again
