"""Solving in discrete time, by windows of periods.

Discounting leaves late periods too little weight for any solver to resolve. So a window keeps only its early periods,
and the next one starts from there. An infinite horizon goes on until the path repeats itself. The whole is checked in
current value, each period as strictly as the first.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ocp.collocation.nlp.scaling import rescaled
from ocp.errors import OutOfTime
from ocp.evidence.concavity import is_concave
from ocp.evidence.finding import Failure, Finding
from ocp.evidence.periods import shadow_prices
from ocp.evidence.report import examine
from ocp.evidence.residuals import measure
from ocp.evidence.samples import Samples, sample
from ocp.model.compiled import Model, Point, path_width
from ocp.model.periods import boundaries, window
from ocp.model.scenario import Scenario
from ocp.model.typical import LONGEST
from ocp.runtime.arrays import Array, call
from ocp.runtime.calls import current, finishing
from ocp.runtime.settings import Settings
from ocp.solution import polynomials
from ocp.solution.curve import Cycle
from ocp.solution.guess import Guess
from ocp.solution.result import Iteration, Optimality
from ocp.solution.trajectory import CURVES, Trajectory

Solver = Callable[[Scenario, Settings, Guess | Trajectory | None], Finding]

_KEPT, _WINDOW = 9.0, 23.0  # δt: what a window keeps, and its length. The rest hides its end to a millionth.
_LAST = 13.0  # δt up to which a window that reaches the horizon's end is kept whole
_MOST_PERIODS, _LONGEST_CYCLE = 20_000, 120  # in a window
_FORGOTTEN = 16.0  # δt beyond which periods weigh less than a sensitivity's error
_ROUNDING, _SAME_PRICE = 1e-12, 1e-7
_SHORT, _SEARCHED, _MOST_SEARCHED = 24, 6.0, 200  # periods of the first window; δt and periods of the search's


class Turn(NamedTuple):
    """The last periods of a path, which stand for all that follow."""

    periods: int
    drift: float  # by how much they fail to repeat, relatively


def in_windows(
    scenario: Scenario, settings: Settings, guess: Guess | None, solver: Solver
) -> tuple[Finding, Turn | None]:
    """A finding on one `window` over all the periods that were solved."""
    times, model = boundaries(scenario), scenario.model
    has_target = bool(model.end_constraints or not np.isnan(scenario.limits.final).all())
    whole = scenario.discount <= 0 or bool(model.integrals) or (has_target and _looks_back(model))
    if has_target and not whole and times[0] + _periods(scenario, _WINDOW, _MOST_PERIODS) < times[-1]:
        # A far target has no weight in the early windows, unless it takes all that time to reach.
        with suppress(Failure):
            found = _window_by_window(scenario, settings, guess, solver, _WINDOW)
            if found[0].report.evidence.passed:  # type: ignore[union-attr]
                return found
    return _window_by_window(scenario, settings, guess, solver, math.inf if whole or has_target else _WINDOW)


def _window_by_window(
    scenario: Scenario, settings: Settings, guess: Guess | None, solver: Solver, foresight: float
) -> tuple[Finding, Turn | None]:
    """`foresight` is the δt of a window."""
    times = boundaries(scenario)
    first = _first_window(scenario, settings, guess, solver, foresight)
    found, parts, start, turn, history = first, list[Trajectory](), times[0], None, first.history
    while True:
        path = found.samples.trajectory
        stop = _kept_until(scenario, start, path)
        whole = _joined(scenario, [*parts, path], stop, first.samples.trajectory)
        if stop == times[-1] or (turn := _turn(scenario, whole, settings)) is not None:
            break
        try:
            later = _from(scenario, stop, path, foresight)
            found, start = solver(later, settings, _continued(later, path)), stop
        except (Failure, OutOfTime):
            if not scenario.endless and path.breaks[-1] < times[-1]:
                raise
            # What is left of the last window is good enough for the objective, and the checks will say the rest.
            whole = _joined(scenario, [*parts, path], path.breaks[-1], first.samples.trajectory)
            turn = (whole, Turn(1, 1.0)) if scenario.endless else None
            break
        parts, history = [*parts, path], history + found.history
    with finishing():
        whole, repeated = turn or (whole, None)
        checked = examined(scenario, whole, settings.tol)
    optimality = "local" if current().short_search or not checked.report.optimal else first.optimality  # type: ignore[union-attr]
    reached, slopes = first.samples.trajectory.breaks[-1], first.sensitivities
    if slopes is not None and reached < times[-1] and scenario.discount * (reached - times[0]) < _FORGOTTEN:
        slopes = np.full(len(slopes), math.nan)  # they are the first window's, and what follows it still counts
    own = {"sensitivities": slopes, "other_optima": first.other_optima}
    return replace(checked, history=history, optimality=optimality, **own), repeated  # type: ignore[arg-type]


def _first_window(
    scenario: Scenario, settings: Settings, guess: Guess | None, solver: Solver, foresight: float
) -> Finding:
    """By way of shorter ones. From a cold start, a long run of a stock that a fixed harvest cannot hold goes nowhere.
    The search is made on the first that is long enough to choose between optima."""
    start = boundaries(scenario)[0]
    end, searched = _window_end(scenario, start, foresight) - start, _periods(scenario, _SEARCHED, _MOST_SEARCHED)
    lengths = [n for n in sorted({_SHORT, max(searched, _SHORT)}) if 1.5 * n < end] + [end]
    searched = next(n for n in lengths if n >= searched or n == end)
    searching = settings.wants_search(guess is not None)
    found, best, history = None, None, tuple[Iteration, ...]()
    for length in lengths:
        own, options = (
            window(scenario, start, start + length),
            replace(settings, search=searching and length == searched),
        )
        try:
            found = solver(own, options, _continued(own, found.samples.trajectory) if found else guess)
        except Failure:
            if length == end:
                raise
            continue  # without its end, the problem may have no optimum
        history, best = history + found.history, found if length == searched else best
    assert found is not None
    return replace(found, history=history, optimality=_inherited(best, found))


def _inherited(searched: Finding | None, found: Finding) -> Optimality:
    if searched is None or searched.optimality == "local":
        return "local"
    confirmed = searched.optimality == "global" and (searched is found or is_concave(found.samples))
    return "global" if confirmed else "searched"


def _periods(scenario: Scenario, elapsed: float, most: int) -> int:
    """As many as it takes for δt to reach this."""
    return int(np.clip(math.ceil(elapsed / max(scenario.discount, 1e-9)), 2, most))


def _looks_back(model: Model) -> bool:
    """Whether the ends depend on the start, or on sums over all periods. No later window has those."""
    return any(model.ends.jac_sparsity(result, argument).nnz() for result in (0, 1) for argument in (0, 2))


def _window_end(scenario: Scenario, start: float, foresight: float) -> float:
    end = boundaries(scenario)[-1]
    return end if foresight == math.inf else min(start + _periods(scenario, foresight, _MOST_PERIODS), end)


def _kept_until(scenario: Scenario, start: float, path: Trajectory) -> float:
    end = path.breaks[-1]
    if end == boundaries(scenario)[-1] and (_looks_back(scenario.model) or scenario.discount * (end - start) <= _LAST):
        return end
    return start + min(_periods(scenario, _KEPT, _MOST_PERIODS // 2), max((end - start) // 2, 1))


def _from(scenario: Scenario, start: float, path: Trajectory, foresight: float) -> Scenario:
    """The window that goes on from a path."""
    later, x = (
        window(scenario, start, _window_end(scenario, start, foresight)),
        path.states[[int(start - path.breaks[0])]],
    )
    limits = later.limits._replace(variable_lower=path.variables, variable_upper=path.variables)
    first = np.clip(polynomials.at_starts(x)[0], limits.state_lower, limits.state_upper)
    return replace(later, limits=limits._replace(initial=first))


def _on(scenario: Scenario, like: Trajectory, **curves: Array) -> Trajectory:
    """Curves with a row for each period of a window and its closing instant."""
    times = scenario.times(like.variables)
    breaks = np.append(np.arange(times[0], times[-1] + 1), times[-1])
    step = np.append(np.searchsorted(times, breaks[:-2], "right") - 1, len(times) - 2)
    count = len(scenario.model.end_constraints)
    multipliers = like.end_multipliers if len(like.end_multipliers) == count else np.zeros(count)
    width = path_width(scenario.model)
    masses = np.pad(curves["path_multipliers"], ((0, 0), (0, 0), (0, width)))[:, :, :width]
    fields: dict[str, Any] = curves | {"end_multipliers": multipliers, "path_multipliers": masses}
    return replace(like, breaks=breaks, step=step, **fields)


def _continued(later: Scenario, path: Trajectory) -> Trajectory:
    """A start for a window that ends later: the path, with some periods from its middle repeated. They are those after
    which the states come back most nearly."""
    times, count = later.times(path.variables), len(path.step)
    first, extra = int(times[0] - path.breaks[0]), int(times[-1] - path.breaks[-1])
    middle, x = (first + count) // 2, polynomials.at_starts(path.states) / path.scales.states
    lengths = np.arange(1, max(min(middle // 2, _LONGEST_CYCLE), 1) + 1)
    length = int(lengths[np.argmin((np.abs(x[middle - lengths] - x[middle]).max(axis=1) + 1e-9) * lengths)])
    rows = np.concatenate([np.arange(middle), middle - length + np.arange(extra) % length, np.arange(middle, count)])
    return rescaled(_on(later, path, **{name: getattr(path, name)[rows[first:]] for name in CURVES}))


def _joined(scenario: Scenario, parts: list[Trajectory], end: float, first: Trajectory) -> Trajectory:
    """Each part until the next begins, and the last until `end`."""
    starts, last = [part.breaks[0] for part in parts], parts[-1]
    counts = np.diff([*starts, end + 1]).astype(int)
    width = max(part.path_multipliers.shape[2] for part in parts)
    parts = [
        replace(
            q, path_multipliers=np.pad(q.path_multipliers, ((0, 0), (0, 0), (0, width - q.path_multipliers.shape[2])))
        )
        for q in parts
    ]
    curves = {name: np.concatenate([getattr(q, name)[:count] for q, count in zip(parts, counts)]) for name in CURVES}
    own = window(scenario, starts[0], end)
    multipliers = last.end_multipliers * own.discounting(end) / own.discounting(end - starts[-1] + starts[0])
    scales = replace(
        first.scales,
        states=np.max([q.scales.states for q in parts], axis=0),
        controls=np.max([q.scales.controls for q in parts], axis=0),
    )
    whole = _on(own, replace(first, end_multipliers=multipliers, scales=scales), **curves)
    return whole if end == last.breaks[-1] else _cut(own, whole, len(whole.step) - 1)


def _cut(scenario: Scenario, path: Trajectory, count: int) -> Trajectory:
    """Its first periods, closed by an instant. `scenario` is their window."""
    curves = {name: getattr(path, name)[: count + 1].copy() for name in CURVES}
    for values in curves.values():
        values[-1] = 0
    curves["states"][-1, 0] = polynomials.at_ends(path.states[[count - 1]])[0]
    curves["controls"][-1] = path.controls[count - 1]
    curves["costates"][-1] = path.costates[count - 1] * math.exp(scenario.discount)
    return _on(scenario, path, **curves)


def _turn(scenario: Scenario, path: Trajectory, settings: Settings) -> tuple[Trajectory, Turn] | None:
    """The path up to the end of its first turn, if it repeats itself on an infinite horizon or has gone on for long
    enough."""
    if not scenario.endless or path.breaks[-1] <= boundaries(scenario)[-2] + 2:
        return None
    samples = sample(window(scenario, path.breaks[0], path.breaks[-1]), path)
    running, allowed = samples.terms.running[:-1, 0], max(settings.accuracy / 100, 1e-10)
    values = np.hstack([samples.states[:-1, 0] / path.scales.states, samples.controls[:-1, 0] / path.scales.controls])
    earned = running / max(np.abs(running).max(), 1e-300)
    onset, best = int(boundaries(scenario)[-2] - path.breaks[0]), (len(values), Turn(1, math.inf))
    for length in range(1, min(_LONGEST_CYCLE, (len(values) - onset) // 2) + 1):
        drifts = np.abs(values[length:] - values[:-length]).max(axis=1)
        drift = max(drifts[-length:].max(), _change(scenario, samples, length))
        motion = np.maximum(drifts, np.abs(earned[length:] - earned[:-length])[:, 0])
        if (left := max(drift, motion[-length:].max())) <= allowed:
            still = float(np.clip(10 * left, _ROUNDING, allowed))
            moved = np.flatnonzero(motion > still).max(initial=-1) + 1
            first = max(moved, onset, _last_change(scenario, samples, length))
            best = min(first + _prices_differ(samples, first, length) + length, len(values)), Turn(length, still)
            break
        if drift < best[1].drift / 10:
            best = len(values), Turn(length, float(drift))
    else:
        if scenario.discount * len(values) < LONGEST and len(values) < 2 * _MOST_PERIODS:
            return None
    return _cut(window(scenario, path.breaks[0], path.breaks[0] + best[0]), path, best[0]), best[1]


def _prices_differ(samples: Samples, first: int, length: int) -> bool:
    """Whether the prices change between a period and its return, as on arriving at a floor."""
    prices = shadow_prices(samples)[: len(samples.t) - 1] * samples.trajectory.scales.states
    one, other = prices[np.minimum([first, first + length], len(prices) - 1)]
    return bool(np.abs(one - other).max() > _SAME_PRICE * np.abs(prices).max())


def _changes(scenario: Scenario, samples: Samples, length: int, t: Array) -> Array:
    """At each time, how far the equations at the last turn's points are from what they are in that turn."""
    step, path, count = scenario.model.steps[-1], samples.trajectory, len(samples.t) - 1
    if not any(step.flow.sparsity(part, "t").nnz() for part in ("rates", "running", "path")):
        return np.zeros(len(t))
    k = count - length + (t - path.breaks[count - length]).astype(int) % length
    point = Point(t=t, x=samples.states[k, 0], u=samples.controls[k, 0], v=path.variables[step.variables], p=scenario.p)
    then, now = (np.hstack(step.flow.along(len(t), at)) for at in (point, point._replace(t=path.breaks[k])))
    sizes = np.abs(np.hstack([samples.terms.running[:-1, 0], samples.terms.integrands[:-1, 0]])).max(axis=0)
    sizes = np.concatenate([path.scales.states, sizes, samples.terms.path_size[k, 0].max(axis=0)])[: now.shape[1]]
    return np.nan_to_num(np.abs(then - now) / np.maximum(sizes, 1e-300), nan=0.0).max(axis=1)


def _change(scenario: Scenario, samples: Samples, length: int) -> float:
    """The most that the equations still change, for as long as that counts."""
    start, end = samples.trajectory.breaks[[0, -1]]
    t = np.arange(end, max(start + _periods(scenario, LONGEST, 2 * _MOST_PERIODS), end + 2 * length))
    return float(_changes(scenario, samples, length, t).max())


def _last_change(scenario: Scenario, samples: Samples, length: int) -> int:
    """The period from which the equations repeat."""
    changes = _changes(scenario, samples, length, samples.trajectory.breaks[:-2])
    return int(np.flatnonzero(changes > 1e-12).max(initial=-1)) + 1


def closed(scenario: Scenario, path: Trajectory) -> Scenario:
    """The window of a whole path. If that stands for an endless one, its end is taken as given."""
    own = window(scenario, path.breaks[0], path.breaks[-1])
    if not scenario.endless:
        return own
    return replace(own, limits=own.limits._replace(final=polynomials.at_ends(path.states[-1:])[0]))


def examined(scenario: Scenario, path: Trajectory, tol: float) -> Finding:
    """The checks on a whole path. Its objective is without the turns that follow."""
    own = closed(scenario, path)
    samples = sample(own, path)
    ends = (samples.states[0, 0], samples.states[-1, 0], path.integrals, path.variables, own.p)
    objective = float(samples.integral(samples.terms.running[:, :, 0]).sum() + call(own.model.ends, *ends)[0][0])
    residuals = measure(samples)
    return Finding(samples, residuals, objective, report=examine(samples, residuals, objective, tol), exact=True)


def beyond(samples: Samples, turn: Turn) -> tuple[float, float]:
    """What the turns after a path's last one earn; and how far that may be off."""
    last, factor = slice(-1 - turn.periods, -1), 1 / math.expm1(samples.scenario.discount * turn.periods)
    earned = samples.integral(samples.terms.running[:, :, 0])[last]
    stake = np.abs(samples.costates[-1, 0]) @ samples.trajectory.scales.states * samples.discounting[-1, 0]
    return float(earned.sum() * factor), float((np.abs(earned).sum() * factor + stake) * min(turn.drift, 1.0))


def cycle_of(path: Trajectory, turn: Turn | None) -> Cycle | None:
    return Cycle(float(path.breaks[-1] - turn.periods), float(turn.periods)) if turn and turn.periods > 1 else None
