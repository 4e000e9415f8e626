"""`ocp solve`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import ocp
from ocp.cli.common import (
    Json,
    NoNoise,
    Plot,
    Reply,
    Sets,
    Source,
    Tol,
    check_formats,
    numbers,
    pairs,
    problem_from,
    ranges,
    replying,
    value_list,
)
from ocp.cli.guards import refuse

_TABLES = (".csv", ".mat", ".npz")


def solve(
    source: Source,
    sets: Sets = None,
    no_noise: NoNoise = False,
    method: Annotated[str, typer.Option(help="collocation, sweep, or classic (the textbook's sweep).")] = "collocation",
    tol: Tol = None,
    out: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Save it: .json, .csv, .mat, .npz, .py, .m or .R. May be repeated."),
    ] = None,
    plot: Plot = None,
    as_json: Json = False,
    guess: Annotated[
        list[str] | None, typer.Option(metavar="FILE|NAME=VALUE", help="Start from a saved .json, or from constants.")
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write an .html page with the equations, solution, evidence and cross-check."
        ),
    ] = None,
    times: Annotated[
        str | None, typer.Option(metavar="FIRST:LAST:COUNT", help="The times of saved tables; or a list.")
    ] = None,
    schedule: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the switches and pulses as .csv.")
    ] = None,
    feedback: Annotated[
        bool, typer.Option("--feedback", help="Find the controls as functions of the states instead, also under noise.")
    ] = False,
    between: Annotated[
        list[str] | None, typer.Option(metavar="[STATE=]LOW:HIGH", help="The range for --feedback. One per state.")
    ] = None,
    choose: Annotated[
        str | None,
        typer.Option(metavar="COUNT", help="Find the best value of a count, such as the number of pulses m."),
    ] = None,
    seasons: Annotated[
        int | None, typer.Option(help="Make an open/closed calendar with at most so many seasons.")
    ] = None,
    shortest: Annotated[float, typer.Option(help="Make such a calendar, with no season shorter than this.")] = 0.0,
    starts: Annotated[int | None, typer.Option(help="Random starts in a search for other local optima.")] = None,
    seed: Annotated[int, typer.Option(help="The seed of those starts.")] = 0,
    mesh: Annotated[int | None, typer.Option(help="Collocation: use this many intervals, without refinement.")] = None,
    degree: Annotated[int | None, typer.Option(help="Collocation: Radau points in every interval.")] = None,
    step: Annotated[float | None, typer.Option(help="Sweeps: the length of an RK4 step.")] = None,
    damping: Annotated[float | None, typer.Option(help="Classic sweep: the old control's weight. Default 0.5.")] = None,
    max_iterations: Annotated[int | None, typer.Option(help="Sweeps: the most iterations.")] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Return the best solution so far after this long. Default 120 a solve."),
    ] = None,
) -> None:
    """Solve a problem, and print the result with its evidence."""
    from ocp.files.json_format import overview
    from ocp.files.saving import FORMATS

    with replying(as_json, time_limit) as reply:
        check_formats(out, FORMATS, plot)
        check_formats([schedule] if schedule else None, (".csv",))
        check_formats([report] if report else None, (".html", ".htm"))
        start, grid = _start(guess), _grid(times, out)
        outputs, inputs = [*(out or ()), plot, report, schedule], [start if isinstance(start, str) else None]
        problem = problem_from(source, sets, outputs, inputs, no_noise)
        # A default stands for an option that was not given.
        how = {"method": None if method == "collocation" else method, "mesh": mesh, "degree": degree, "step": step}
        options: dict[str, Any] = how | {"damping": damping, "max_iterations": max_iterations, "tol": tol}
        options |= {"starts": starts, "seed": seed or None, "guess": start}
        calendar = {"seasons": seasons, "shortest": shortest or None}
        if feedback:
            others = {"report": report, "schedule": schedule, "times": times, "choose": choose}
            refuse("does not apply to --feedback.", **options | {"tol": None}, **calendar, **others)
            rule = ocp.feedback(problem, ranges(between), tol=tol)
            reply.text, reply.data = str(rule), _rule_as_data(rule)
            _write(rule, out, plot)
            return
        refuse("is for --feedback.", between=between)
        if method == "classic":
            refuse("has no effect on the classic sweep, which makes no random starts.", seed=seed or None)
        options = {name: value for name, value in options.items() if value is not None}
        if choose is not None:
            refuse("cannot be combined with --choose.", **calendar)
            problem, solution = _best_count(source, sets, no_noise, choose, options, reply)
        elif seasons is not None or shortest:
            refuse("does not apply to a calendar, which is found by collocation on a mesh of its own.", **how)
            found = ocp.calendar(problem, seasons, shortest, relaxed=ocp.solve(problem, **options))
            problem, solution = found.problem, found.solution
            reply.text, reply.data = str(found), {"seasons": found.seasons, "loss": found.loss}
        else:
            reply.text = str(solution := ocp.solve(problem, **options))
        reply.data |= overview(solution)
        if schedule:
            solution.schedule(schedule)
        _write(solution, out, plot, grid)
        if report:
            ocp.report(problem, report, solution)


def _grid(times: str | None, out: list[Path] | None) -> list[float] | None:
    if not any(path.suffix.lower() in _TABLES for path in out or ()):
        refuse("sets the rows of a .csv, .mat or .npz file, and --out names none.", times=times)
    return value_list(times, "--times") if times else None


def _rule_as_data(rule: Any) -> dict[str, Any]:
    tables = ("times", "nodes", "control_values", "values") * hasattr(rule, "nodes")  # too large to print
    shown = {name: getattr(rule, name) for name in rule.__dataclass_fields__ if name not in tables}
    return {"objective": None, **shown, "switches": rule.switches}


def _start(guess: list[str] | None) -> str | dict[str, float] | None:
    if not guess or not any(text.lower().endswith(".json") for text in guess):
        return numbers(guess, "--guess") or None
    if len(guess) > 1:
        raise ocp.ModelError(f"--guess takes one .json file, or NAME=VALUE pairs, but got {' and '.join(guess)}.")
    return guess[0]


def _best_count(
    source: str, sets: list[str] | None, no_noise: bool, name: str, options: dict[str, Any], reply: Reply
) -> tuple[ocp.Problem, ocp.Solution]:
    if name in pairs(sets, "--set"):
        raise ocp.ModelError(f"--choose {name} finds the best {name}, so --set {name} would have no effect.")

    def build(count: int) -> ocp.Problem:
        return problem_from(source, [*(sets or ()), f"{name}={count}"], no_noise=no_noise)

    best = ocp.best_count(build, **options)
    reply.text, reply.data = str(best), {name: best.count, "objectives": best.objectives}
    return build(best.count), best.solution


def _write(result: Any, out: list[Path] | None, plot: Path | None, grid: list[float] | None = None) -> None:
    for path in out or ():
        result.save(path, *[grid] * (grid is not None and path.suffix.lower() in _TABLES))
    if plot:
        result.plot(plot)
