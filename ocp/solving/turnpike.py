"""An infinite horizon from the first half of a long finite one, for where no discounted tail can stand for the rest.

An optimal path stays near its steady state for most of a long horizon, and leaves it only before the end. So the first
half is the infinite horizon's path, and holding its last values is what follows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp.errors import ModelError
from ocp.evidence.finding import Failure, Finding
from ocp.evidence.samples import Samples
from ocp.evidence.steady import SteadyState, optimal_steady_states
from ocp.evidence.tail import last_disturbance
from ocp.model.corners import is_autonomous
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario, truncated
from ocp.model.system import system_of
from ocp.model.typical import own_time, typical
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current
from ocp.runtime.settings import Settings
from ocp.solution import polynomials
from ocp.solution.curve import ByName, Curve
from ocp.solution.result import Evidence, Form, Restated, Solution
from ocp.solution.summary import figure, listed
from ocp.solution.trajectory import CURVES
from ocp.solving.assembly import impulses_of

Solver = Callable[[Scenario, Settings], tuple[Finding, Solution]]

_DOUBLINGS, _FIRST = 11, 4.0  # of the horizon; and its first length, in the equations' own times or in 1/δ
_STEADY = 1e-5  # the relative change of a running term that has come to rest
_SLOW = 0.9  # of what the last doubling earned: earnings that fall no faster have no sum
_FADING = 1.2  # of the same: up to this, earnings are being put off; a sustained running term would give 2


@dataclass(frozen=True)
class Half:
    """What the first half of a finite optimum says. `cut` is the first interval that is left out."""

    cut: int
    earned: float  # with what holding the last values earns for ever
    left_out: float  # what the whole earns more
    late: float  # the gross earnings of its second half; or with discounting, the doubt about what follows
    gross: float
    motion: float  # of the states at the cut, relatively, over the half's own length
    running: float
    steady: bool  # the running term no longer changes


def first_half(samples: Samples, tol: float) -> Half:
    scenario, path, running = samples.scenario, samples.trajectory, samples.terms.running[:, :, 0]
    onset = samples.t[np.searchsorted(path.step, path.step[-1] - bool(scenario.model.discrete)), 0]
    shares = (path.breaks[:-1] - onset) / (path.breaks[-1] - onset)
    first, cut = (min(max(int(np.searchsorted(shares, share)), 1), len(shares) - 1) for share in (0.25, 0.5))
    first = min(first, cut - 1)
    earned, parts = samples.integral(running), samples.integral(np.abs(running))
    pace = np.abs(samples.terms.rates / path.scales.states).max(axis=(1, 2))
    payoffs = _payoffs(samples)
    rest, late, span = 0.0, float(parts[first:cut].sum()), float(path.breaks[cut] - path.breaks[0])
    if scenario.discount > 0:
        cut = first + int(pace[first : cut + 1].argmin())
        rest, span = float(samples.discounting[cut, 0] * running[cut, 0] / scenario.discount), 1 / scenario.discount
        late = abs(rest) * min(float(pace[cut]) * span, 1.0)
    steady = np.ptp(running[first : cut + 1]) <= max(_STEADY, math.sqrt(tol)) * abs(running[cut, 0])
    total, gross = float(earned[:cut].sum() + payoffs + rest), float(parts[:cut].sum() + abs(payoffs))
    return Half(
        cut,
        total,
        float(earned[cut:].sum() - rest),
        late,
        gross,
        float(pace[cut]) * span,
        float(running[cut, 0]),
        bool(steady),
    )


def _payoffs(samples: Samples) -> float:
    return sum(i.payoff * float(samples.scenario.discounting(i.time)) for i in impulses_of(samples))


def finite(scenario: Scenario, end: float) -> Scenario:
    return truncated(scenario, float(math.ceil(end)) if scenario.model.discrete else end)


def on_the_turnpike(
    problem: Problem, scenario: Scenario, settings: Settings, solve: Solver
) -> tuple[Finding, Solution]:
    onset, local = float(scenario.times(scenario.some_variables)[-2]), replace(settings, starts=0)
    length, halves, slopes, disturbed = _first_length(scenario, onset), list[Half](), list[Mapping[str, float]](), None
    for doubling in range(_DOUBLINGS):
        own = finite(scenario, onset + length * 2**doubling)
        try:
            found, solution = solve(own, local)
        except Failure:
            if len(halves) < 2:
                raise
            break
        halves.append(half := first_half(found.samples, settings.tol))
        slopes.append(solution.sensitivities)
        disturbed = last_disturbance(scenario, found.samples, half.cut, half.gross, settings.tol)
        settled = half.late <= settings.tol * half.gross / 10 and disturbed is None
        if (settled and (doubling or scenario.discount or not len(scenario.p))) or current().expired:
            break
        if not scenario.discount and _is_resting(scenario, halves, settings.tol):
            raise _divergent(problem, scenario, found.samples, half)
    half, ratio = halves[-1], _ratio(problem, scenario, found.samples, halves, settings.tol)
    if disturbed is not None and not scenario.discount:
        raise Failure(
            f"The equations still change near t = {disturbed:.4g}, far beyond where the path could be followed. Give a "
            "finite horizon, or a positive discount rate.",
            "unconverged",
        )
    if settings.starts != 0 and solution.method == "collocation" and not current().expired:
        found, solution = solve(finite(scenario, solution.end), settings)
        half = first_half(found.samples, settings.tol)
    if disturbed is not None:  # time ran out before the path got there
        half = replace(half, late=half.late + half.gross * math.exp(-scenario.discount * (disturbed - solution.start)))
    if not scenario.discount and len(slopes) > 1:
        solution = _without_growing_slopes(solution, slopes[-2], half.gross)
    return _held(problem, scenario, found, solution, half, min(ratio, _SLOW), settings)


def _first_length(scenario: Scenario, onset: float) -> float:
    trial = finite(scenario, onset + 1)
    length = _FIRST * (2 / scenario.discount if scenario.discount > 0 else own_time(trial, typical(trial)))
    return max(length, 8 * scenario.lags.max(initial=0.0), 16.0 * bool(scenario.model.discrete))


def _is_resting(scenario: Scenario, halves: list[Half], tol: float) -> bool:
    """A path that is slow to start looks at rest on a short horizon, but moves more on each longer one."""
    half = halves[-1]
    still = half.steady and half.motion < math.sqrt(tol) and is_autonomous(scenario.model.steps[-1].flow)
    return still and len(halves) > 1 and half.motion <= max(halves[-2].motion, tol)


def _without_growing_slopes(solution: Solution, shorter: Mapping[str, float], gross: float) -> Solution:
    """A sensitivity that grows with the horizon has no limit: any change of its parameter leaves no finite sum."""

    def limit(name: str, slope: float) -> float:
        least = math.sqrt(solution.tol) * gross / (abs(solution.parameters[name]) or 1.0)
        return math.nan if abs(slope - shorter[name]) > max(abs(slope) / 10, least) else slope

    slopes = {name: limit(name, slope) for name, slope in solution.sensitivities.items()}
    return replace(solution, sensitivities=ByName("parameter", slopes))


def _ratio(problem: Problem, scenario: Scenario, samples: Samples, halves: list[Half], tol: float) -> float:
    """What the last doubling earned, against the one before. It raises if the earnings have no sum."""
    half, ratio = halves[-1], halves[-1].late / halves[-2].late if len(halves) > 1 else math.inf
    if half.late > tol * half.gross and not scenario.discount and ratio >= _SLOW:
        if current().expired:
            raise current().out_of_time()
        raise _divergent(problem, scenario, samples, half) if ratio > _FADING else _postponed()
    return ratio if len(halves) > 1 else 0.0


def _steady_states(problem: Problem, scenario: Scenario) -> list[SteadyState]:
    try:
        return optimal_steady_states(system_of(problem, scenario.parameters))
    except ModelError:
        return []


def _divergent(problem: Problem, scenario: Scenario, samples: Samples, half: Half) -> Failure:
    unit = "period" if scenario.model.discrete else "unit of time"
    message = (
        f"Without discounting, the objective does not converge on the infinite horizon: at t = "
        f"{samples.t[half.cut, 0]:.4g} the best path still earns {figure(half.running, 6)} per {unit}."
    )
    for best in _steady_states(problem, scenario)[:1]:
        message += (
            f" The best steady state is {listed({**best.states, **best.controls}, digits=8)}, where the running term "
            f"is {figure(best.running, 12)}. Subtract that from the running term for the best way there; "
            "analysis.steady_states gives it in full."
        )
    return Failure(f"{message} A positive discount rate, or a finite horizon, would give it a value.", "unbounded")


def _postponed() -> Failure:
    return Failure(
        "Without discounting there may be no optimum: the longer the horizon, the more of the earnings it pays to put "
        "off. Give a positive discount rate, or a finite horizon.",
        "unconverged",
    )


def _held(
    problem: Problem,
    scenario: Scenario,
    found: Finding,
    solution: Solution,
    half: Half,
    ratio: float,
    settings: Settings,
) -> tuple[Finding, Solution]:
    assert found.report is not None
    report, size = found.report, max(abs(half.earned), 1e-3 * half.gross, 1e-6 * found.report.magnitude)
    error = report.error + (half.late if scenario.discount else 2 * half.late / (1 - ratio))
    # What the finite optimum gains at its end, an endless path may have too, unless its steady state is the only one.
    windfall = not scenario.discount and abs(found.objective - half.earned) > 10 * max(error, settings.tol * size)
    if (
        windfall
        and sum(abs(point.running) <= math.sqrt(settings.tol) * size for point in _steady_states(problem, scenario))
        != 1
    ):
        raise _postponed()
    evidence, cut = (
        shifted_objective(report.evidence, half.earned - found.objective),
        float(found.samples.trajectory.breaks[half.cut]),
    )
    caveat = (
        f"The path has not settled by t = {cut:.6g} (it still moves by {half.motion:.1e}, relatively). The "
        "objective's error allows for that, but after that time the solution only holds its last values."
    ) * (half.motion > math.sqrt(settings.tol))
    found = replace(
        found,
        objective=half.earned,
        report=replace(report, evidence=evidence, error=error, magnitude=size),
        caveat=caveat,
    )
    slopes = {name: math.nan if windfall else slope for name, slope in solution.sensitivities.items()}
    return found, replace(
        _until(solution, cut),
        objective=half.earned,
        objective_error=error if report.optimal else math.inf,
        evidence=evidence,
        sensitivities=ByName("parameter", slopes),
        other_optima=(),
        _restart={},
        _restated=solution._restated or Restated(Form(), found.samples.trajectory),
    )


def shifted_objective(evidence: Evidence, change: float) -> Evidence:
    """The whole finite horizon's evidence, with its objective moved to that of the first half."""
    attained = evidence.simulated_objective + change
    check = replace(evidence.checks["objective"], detail=f"integrating the control gives {attained:.12g}")
    return Evidence({**evidence.checks, "objective": check}, attained)


def _until(solution: Solution, cut: float) -> Solution:
    """With its values at the cut held for ever."""

    def holding(breaks: Array, coefficients: Array) -> tuple[Array, Array]:
        k = int(np.searchsorted(breaks, cut))
        tail = np.zeros_like(coefficients[[k]])
        tail[:, 0] = polynomials.at_starts(coefficients[[k]])
        return np.append(breaks[: k + 1], math.inf), np.concatenate([coefficients[:k], tail])

    def curve(own: Curve) -> Curve:
        breaks, coefficients = holding(own.breaks, own.coefficients)
        return replace(own, breaks=breaks, coefficients=coefficients)

    def spans(given: Iterable[Any]) -> list[Any]:
        return [replace(span, end=math.inf) if span.end > cut else span for span in given if span.start <= cut]

    def held(what: str, curves: Mapping[str, Curve]) -> ByName[Curve]:
        return ByName(what, {name: curve(own) for name, own in curves.items()})

    old = solution._trajectory
    breaks = holding(old.breaks, old.states)[0]
    curves: dict[str, Any] = {name: holding(old.breaks, getattr(old, name))[1] for name in CURVES}
    active = {label: kept for label, arcs in solution.constraint_arcs.items() if (kept := spans(arcs))}
    return replace(
        solution,
        states=held("state", solution.states),
        controls=held("control", solution.controls),
        costates=held("state", solution.costates),
        outputs=held("output", solution.outputs),
        arcs=ByName("control", {name: spans(arcs) for name, arcs in solution.arcs.items()}),
        constraint_arcs=ByName("active constraint", active),
        phases=tuple(spans(solution.phases)),
        _trajectory=replace(old, breaks=breaks, step=old.step[: len(breaks) - 1], **curves),
    )
