"""`ocp list`, `ocp solve` and `ocp compare`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import ocp
from ocp.cli.common import (
    NO_SOLUTION,
    Json,
    Plot,
    Sets,
    Source,
    TimeLimit,
    Tol,
    check_formats,
    numbers,
    problem_from,
    replying,
    value_list,
)


def list_problems(
    name: Annotated[
        str | None, typer.Argument(metavar="[PROBLEM]", help="Show this problem's parameters instead.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the catalogue, or one problem's names and parameters."""
    from ocp.model.compiler import compile_problem
    from ocp.solution.summary import abridged, columns, figure

    with replying(as_json) as reply:
        if name is None:
            groups = ocp.catalogue.groups()
            reply.data = {
                "problems": [{"name": n, "group": g, "description": d} for g in groups for n, d in groups[g].items()]
            }
            reply.text = "\n\n".join("\n".join([group, *columns(entries.items())]) for group, entries in groups.items())
            from ocp.reporting.reproduction import studies

            reply.data["studies"] = list(found := studies())
            reply.text += "\n\n" + "\n".join(
                ["For `ocp reproduce`", *columns((s.name, s.title) for s in found.values())]
            )
            return
        model = compile_problem(ocp.catalogue.load(name))
        names = {
            "states": model.states,
            "controls": model.controls,
            "variables": model.variables[: model.declared_variables],
            "outputs": model.outputs,
        }
        reply.data = {"title": model.title, **names, "parameters": model.parameters}
        listed = columns((kind, ", ".join(abridged(found))) for kind, found in names.items() if found)
        values = columns((parameter, figure(value, 12)) for parameter, value in model.parameters.items())
        reply.text = "\n".join([model.title, *listed, "", "Parameters", *values])


def solve(
    source: Source,
    sets: Sets = None,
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
        bool, typer.Option("--feedback", help="Find the controls as functions of the stock instead.")
    ] = False,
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
    from ocp.files.json_format import overview, plain
    from ocp.files.saving import FORMATS

    with replying(as_json, time_limit) as reply:
        check_formats(out, FORMATS, plot)
        check_formats([schedule] if schedule else None, (".csv",))
        check_formats([report] if report else None, (".html", ".htm"))
        start = None if not guess else guess[0] if guess[0].lower().endswith(".json") else numbers(guess, "--guess")
        options: dict[str, Any] = {
            "starts": starts,
            "seed": seed,
            "mesh": mesh,
            "degree": degree,
        }
        options |= {"method": method, "step": step, "damping": damping, "max_iterations": max_iterations}
        options |= {"tol": tol, "guess": start}
        if feedback:
            rule = ocp.feedback(problem_from(source, sets))
            reply.text, reply.data = str(rule), {"objective": None, **plain(rule)}
            _write(rule, out, plot)
            return
        if choose is not None:
            best = ocp.best_count(lambda count: problem_from(source, [*(sets or ()), f"{choose}={count}"]), **options)
            solution, reply.text, reply.data = (
                best.solution,
                str(best),
                {choose: best.count, "objectives": best.objectives},
            )
            problem = problem_from(source, [*(sets or ()), f"{choose}={best.count}"])
        else:
            solution = ocp.solve(problem := problem_from(source, sets), **options)
            reply.text = str(solution)
            if seasons is not None or shortest:
                found = ocp.calendar(problem, seasons, shortest, relaxed=solution)
                problem = found.problem
                solution, reply.text, reply.data = (
                    found.solution,
                    str(found),
                    {"seasons": found.seasons, "loss": found.loss},
                )
        reply.data |= overview(solution)
        if schedule:
            solution.schedule(schedule)
        _write(solution, out, plot, value_list(times, "--times") if times else None)
        if report:
            ocp.report(problem, report, solution)


def _write(result: Any, out: list[Path] | None, plot: Path | None, grid: list[float] | None = None) -> None:
    for path in out or ():
        result.save(path, *[grid] * (grid is not None and path.suffix.lower() in (".csv", ".mat", ".npz")))
    if plot:
        result.plot(plot)


def compare(
    source: Source,
    sets: Sets = None,
    tol: Tol = None,
    out: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Save the collocation solution, as `ocp solve` does.")
    ] = None,
    plot: Plot = None,
    time_limit: TimeLimit = None,
    as_json: Json = False,
) -> None:
    """Solve by collocation and by the sweep, and compare."""
    from ocp.files.json_format import overview
    from ocp.files.saving import FORMATS

    with replying(as_json, time_limit) as reply:
        check_formats(out, FORMATS, plot)
        check = ocp.cross_check(problem_from(source, sets), tol=tol)
        reply.text, reply.code = str(check), 0 if check.agree else NO_SOLUTION
        reply.data = {"objective": check.collocation.objective, **vars(check)}
        reply.data |= {"collocation": overview(check.collocation), "sweep": check.sweep and overview(check.sweep)}
        for path in out or ():
            check.collocation.save(path)
        if plot:
            check.plot(plot)
