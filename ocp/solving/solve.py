"""`solve`: check the request, run a method, and return a checked solution or say why there is none."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, Literal, TypedDict

import numpy as np

from ocp.errors import ModelError, OutOfTime, SolveError, unknown_name
from ocp.evidence.finding import Failure, Finding
from ocp.model import checks
from ocp.model.delays import check_delays
from ocp.model.doubts import doubts
from ocp.model.lags import zero_lag_parameters
from ocp.model.periods import check_periods
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario, bind, check_timeline, require_objective
from ocp.model.seasons import Seasons, find_seasons
from ocp.runtime import arguments
from ocp.runtime.calls import ONE_AT_A_TIME, calling, checked_limit, current, finishing, public
from ocp.runtime.settings import Settings
from ocp.solution.curve import ByName, Cycle, with_vectors
from ocp.solution.guess import Guess, Guide
from ocp.solution.result import Solution
from ocp.solving.assembly import assemble, repeating, with_dated_outputs
from ocp.solving.elimination import as_typed, eliminated
from ocp.solving.guiding import guide_for

Method = Literal["collocation", "sweep", "classic"]

Start = Solution | Mapping[str, float | Callable[[float], float]] | str | PathLike[str] | None

DEFAULT_TIME_LIMIT = 120.0
_DEFAULT_TOL = {"collocation": 1e-8, "sweep": 1e-6, "classic": 1e-3}
_OPTIONS = {
    "collocation": {"mesh", "degree", "ipopt", "starts"},
    "sweep": {"step", "max_iterations"},
    "classic": {"step", "max_iterations", "damping"},
}


class Options(TypedDict, total=False):
    """The keywords of `solve` that other functions pass on to it."""

    method: Method
    tol: float | None
    parameters: Mapping[str, float] | None
    guess: Start
    mesh: int | Sequence[float] | None
    degree: int | None
    ipopt: Mapping[str, float | str] | None
    starts: int | None
    seed: int
    step: float | None
    damping: float | None
    max_iterations: int | None


@public
def solve(
    problem: Problem,
    method: Method = "collocation",
    tol: float | None = None,
    parameters: Mapping[str, float] | None = None,
    guess: Start = None,
    *,
    mesh: int | Sequence[float] | None = None,
    degree: int | None = None,
    ipopt: Mapping[str, float | str] | None = None,
    starts: int | None = None,
    seed: int = 0,
    step: float | None = None,
    damping: float | None = None,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """Find the best policy that can be had at a fair cost, and check it. Its `optimality` says how sure that is.

    method:      "collocation", the safeguarded "sweep", or the textbook's "classic" sweep.
    tol:         the relative accuracy asked of the objective: by default 1e-8, 1e-6 and 1e-3 for the three methods.
    parameters:  values that replace the problem's for this solve.
    guess:       an earlier solution or its JSON file; or numbers and functions of t, by name.
    time_limit:  seconds (120) after which the best solution so far is returned, with a warning.
    progress:    force the progress display on or off. By default it shows on a terminal, for long work.

    For collocation:
    mesh:        a number of intervals, or their breaks as times. It is used as given, without refinement.
    degree:      the number of Radau points in every interval.
    ipopt:       options for IPOPT, by its own names.
    starts:      more random starts than the default search makes; `seed` seeds them. With 0, as with a `guess`, there
                 is no search, and the result is the local optimum near the start.

    For the sweeps:
    step:            the length of an RK4 step, used as given.
    max_iterations:  the most sweeps to make.
    damping:         the weight of the old control in the classic update, from 0 (none) to below 1. Default 0.5.

    Raises `ModelError` for a bad statement and `SolveError` when there is no solution. A solution that falls short of
    `tol` comes with an `AccuracyWarning`.
    """
    options: dict[str, Any] = {
        "mesh": mesh,
        "degree": degree,
        "ipopt": ipopt,
        "starts": starts,
        "step": step,
        "damping": damping,
    }
    options |= {"seed": seed, "max_iterations": max_iterations, "time_limit": time_limit}
    return noted(problem, method=method, tol=tol, parameters=parameters, guess=guess, **options)


def noted(problem: Problem, **options: Any) -> Solution:
    """`solve`, with its shortfall added to the notes of the call that is under way."""
    solution, shortfall = quietly(problem, **options)
    current().note(shortfall)
    note_doubts(problem, solution.parameters)
    return solution


def note_doubts(problem: Problem, parameters: Mapping[str, float] | None) -> None:
    """They concern the statement, so a function that makes many solves notes them once."""
    with ONE_AT_A_TIME, finishing(), np.errstate(all="ignore"):
        for doubt in doubts(solvable(problem, parameters)):
            current().note(doubt)


def quietly(
    problem: Problem,
    method: str = "collocation",
    tol: float | None = None,
    parameters: Mapping[str, float] | None = None,
    guess: Start = None,
    *,
    time_limit: float | None = None,
    progress: bool | None = None,
    work: float = math.inf,
    search: bool | None = None,
    **options: Any,
) -> tuple[Solution, str]:
    """`solve`, with its shortfall returned as text instead of issued as a warning. `work` bounds a trial solve, and
    `search` asks for a search even from a guess."""
    settings = replace(checked_settings(method, tol, **options), work=work, search=search)
    if time_limit is None and math.isinf(current().time_limit):
        time_limit = DEFAULT_TIME_LIMIT
    with calling(time_limit, progress) as call:
        scenario = solvable(problem, parameters)
        try:
            finding, solution = _in_either_form(problem, method, scenario, settings, _as_guess(guess, scenario))
        except Failure as failure:
            with finishing():
                last = None if failure.last is None else assemble(failure.last, method, settings.tol)
                last = None if last is None else with_vectors(last, scenario.model.vectors)
            if call.expired and failure.reason in ("infeasible", "unconverged"):  # too little was tried to tell which
                raise OutOfTime(str(call.out_of_time()), "unconverged", last) from None
            raise SolveError(str(failure), failure.reason, last) from None
        # A lag cannot fall below zero, so the objective has no derivative in it there.
        unknown = dict.fromkeys(zero_lag_parameters(problem._statement, scenario.parameters), math.nan)
        slopes = {name: unknown.get(name, slope) for name, slope in solution.sensitivities.items()}
        solution = with_vectors(replace(solution, sensitivities=ByName("parameter", slopes)), scenario.model.vectors)
    return solution, " ".join(filter(None, [_shortcoming(finding, settings.tol), *call.notes]))


def _in_either_form(
    problem: Problem, method: str, scenario: Scenario, settings: Settings, guess: Guess | None
) -> tuple[Finding, Solution]:
    """If the result falls short, controls that equalities determine are eliminated. That keeps to one of their roots,
    so it counts only if it does as well."""
    finding, solution = _solved(problem, method, scenario, settings, guess)
    assert finding.report is not None
    if finding.report.meets(settings.tol) or method != "collocation" or settings.mesh is not None:
        return finding, solution
    with suppress(ModelError, SolveError, Failure):
        if (other := eliminated(problem)) is not None:
            found, own = _solved(other, method, solvable(other, scenario.parameters), settings, guess)
            loss = scenario.model.sense * (finding.objective - found.objective)
            if found.report and found.report.meets(settings.tol) and loss <= finding.report.error and not own.cycle:
                return found, as_typed(own, scenario)
    return finding, solution


def _solved(
    problem: Problem, method: str, scenario: Scenario, settings: Settings, guess: Guess | None
) -> tuple[Finding, Solution]:
    if scenario.endless and (
        not scenario.discount or (method == "sweep" and scenario.model.delays and not scenario.model.discrete)
    ):
        from ocp.solving.turnpike import on_the_turnpike

        solver = partial(_solved, problem, method, guess=guess)
        finding, solution = on_the_turnpike(problem, scenario, settings, solver)
    elif scenario.model.discrete:
        from ocp.solving.discrete import find_in_periods

        finding, solution = find_in_periods(method, scenario, settings, guess)
        _refuse_if_unsound(finding, forced=False)
    elif (seasons := _seasons(method, scenario, settings)) and (
        cyclic := _find_cycle(method, scenario, seasons, settings, guess)
    ):
        with finishing():
            solution = repeating(assemble(cyclic[0], method, settings.tol), scenario, cyclic[1])
            return cyclic[0], with_dated_outputs(solution, scenario, seasons.outputs)
    else:
        finding = _find(method, scenario, settings, guess, guide_for(problem, scenario))
        with finishing():
            solution = assemble(finding, method, settings.tol)
    with finishing():
        return finding, with_dated_outputs(solution, scenario)


def checked_settings(
    method: str = "collocation",
    tol: float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    **options: Any,
) -> Settings:
    if method not in _DEFAULT_TOL:
        raise ModelError(unknown_name("method", method, _DEFAULT_TOL))
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() - _OPTIONS[method]:
        if not (owners := " or ".join(repr(other) for other, names in _OPTIONS.items() if name in names)):
            raise ModelError(
                unknown_name("option", name, ["method", "tol", "time_limit", "seed", *sorted(_OPTIONS[method])])
            )
        raise ModelError(f"The option {name!r} belongs to the method {owners}, not to {method!r}.")
    checked_limit(time_limit)
    settings = Settings(_DEFAULT_TOL[method] if tol is None else tol, seed=seed, **given)
    if settings.ipopt:
        from ocp.collocation.nlp.options import check_options

        with ONE_AT_A_TIME:
            check_options(settings.ipopt)
    return settings


def solvable(problem: Problem, parameters: Mapping[str, float] | None) -> Scenario:
    scenario = bind(problem, parameters)
    require_objective(scenario)
    check_timeline(scenario)
    check_periods(scenario)
    check_delays(scenario)
    return scenario


def _method(name: str, guide: Guide | None) -> Callable[[Scenario, Settings, Guess | None], Finding]:
    if name == "collocation":
        from ocp.solving.collocating import collocate

        return partial(collocate, guide=guide)
    if name == "sweep":
        from ocp.sweep.safeguarded import solve_by_sweep

        return solve_by_sweep
    from ocp.sweep.classic import solve_by_classic_sweep

    return solve_by_classic_sweep


def _as_guess(guess: Any, scenario: Scenario) -> Guess | None:
    if guess is None:
        return None
    if isinstance(guess, str | PathLike):
        from ocp.files.saving import load

        guess = load(guess)
    if isinstance(guess, Solution):
        return Guess({**guess.states, **guess.controls}, guess.variables, guess)
    if not isinstance(guess, Mapping):
        raise ModelError(f"guess must be a solution, its JSON file, or values by name, but is {guess!r}.")
    model, paths, variables = scenario.model, {}, {}
    for name, value in checks.by_name(guess, {}, "The guess", model.vectors).items():
        if name not in (known := model.states + model.controls + model.variables):
            raise ModelError(unknown_name("name in the guess", name, known))
        if name in model.variables:
            variables[name] = arguments.number(value, f"The guess for {name!r}")
        else:
            paths[name] = value if callable(value) else arguments.number(value, f"The guess for {name!r}")
    return Guess(paths, variables)


def _seasons(method: str, scenario: Scenario, settings: Settings) -> Seasons | None:
    """A mesh or a step that is to be used as given leaves no room for a cycle."""
    return None if method == "classic" or settings.mesh is not None or settings.step else find_seasons(scenario)


def _find_cycle(
    method: str, scenario: Scenario, seasons: Seasons, settings: Settings, guess: Guess | None
) -> tuple[Finding, Cycle] | None:
    from ocp.solving.cycles import solve_with_seasons

    def solver(finite: Scenario, settings: Settings, guess: Guess | None, guide: Guide | None) -> Finding:
        finding = _method(method, guide)(finite, settings, guess)
        _refuse_if_unsound(finding, forced=False)
        return finding

    return solve_with_seasons(scenario, seasons, settings, guess, solver, searches=method == "collocation")


def _find(method: str, scenario: Scenario, settings: Settings, guess: Guess | None, guide: Guide) -> Finding:
    try:
        finding = _method(method, guide)(scenario, settings, guess)
        _refuse_if_unsound(
            finding, forced=settings.mesh is not None or settings.step is not None or method == "classic"
        )
    except Failure as failure:
        from ocp.evidence.causes import Diagnosis

        if not scenario.endless or failure.reason == "unsupported" or isinstance(failure, Diagnosis):
            raise
        from ocp.solving import endless

        endless.refuse_if_divergent(scenario)
        if method != "collocation" or (shortened := endless.cut_short(scenario, settings)) is None:
            raise
        return shortened
    return finding


def _refuse_if_unsound(finding: Finding, forced: bool) -> None:
    """A result that the independent integration does not even roughly confirm is no solution."""
    report = finding.report
    assert report is not None
    found = report.evidence.checks
    misses = [found[name].value for name in ("objective", "constraints", "states")]
    rough = np.max([*misses, report.error / report.magnitude / 10])  # unlike `max`, it keeps a NaN
    if not math.isfinite(report.error) or (not forced and not rough < 1e-2):
        last = Finding(finding.samples, finding.residuals, finding.objective, finding.history)
        raise Failure(
            f"No solution passed the checks. {_failed_checks(finding)} {finding.obstacle}".strip(), "unconverged", last
        )


def _failed_checks(finding: Finding) -> str:
    assert finding.report is not None
    failed = [
        f"{name} ({check.value:.1e}" + (f"; {check.detail})" if check.detail else ")")
        for name, check in finding.report.evidence.checks.items()
        if not check.passed
    ]
    return f"These checks fail: {', '.join(failed)}." if failed else ""


def _shortcoming(finding: Finding, tol: float) -> str:
    report = finding.report
    assert report is not None
    if report.meets(tol):
        return finding.caveat
    relative = report.error / report.magnitude
    size = f"The objective's error is about {report.error:.2g}, or {relative:.1e} relative, where tol is {tol:g}."
    if not report.optimal:
        attained = report.evidence.simulated_objective
        size = f"This policy attains {attained:.9g}, but its distance to the optimum is not known."
    return " ".join(part for part in (size, _failed_checks(finding), finding.obstacle, finding.caveat) if part)
