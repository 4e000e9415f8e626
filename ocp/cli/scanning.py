"""`ocp scan`."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

import ocp
from ocp.cli.common import (
    NO_SOLUTION,
    Decimal,
    Json,
    Plot,
    Sets,
    Source,
    TimeLimit,
    Tol,
    check_formats,
    pairs,
    problem_from,
    replying,
    value_list,
)


def scan(
    source: Source,
    axes: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME=VALUES]...",
            help="A list, as in x0=2e5,5e5, or a range with a count, as in delta=0.05:0.5:10.",
        ),
    ] = None,
    grid: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUES", help="The same, as an option.")] = None,
    scenarios: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A CSV file with a column for each parameter, instead.")
    ] = None,
    decimal: Decimal = None,
    sets: Sets = None,
    method: Annotated[str, typer.Option(help="collocation or sweep.")] = "collocation",
    tol: Tol = None,
    jobs: Annotated[int, typer.Option(help="Local processes; -1 for one a core.")] = 1,
    dask: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask scheduler at this address.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .csv for the results. Run the command again to resume.")
    ] = None,
    plot: Plot = None,
    time_limit: Annotated[float | None, typer.Option(metavar="SECONDS", help="For each scenario. Default 120.")] = None,
    total_time_limit: TimeLimit = None,
    as_json: Json = False,
) -> None:
    """Solve over a grid or a list of parameter values.

    For example: ocp scan schaefer delta=0.05:0.5:10 x0=2e5,5e5,8e5 --out scan.csv
    """
    with replying(as_json, total_time_limit) as reply, ExitStack() as stack:
        check_formats(None, (), plot)
        problem = problem_from(source, sets)
        chosen: Any = {
            name: value_list(text, name) for name, text in pairs([*(axes or ()), *(grid or ())], "A scan").items()
        }
        if bool(chosen) == (scenarios is not None):
            raise ocp.ModelError("Give either NAME=VALUES for one or more parameters, or --scenarios FILE.")
        if scenarios is not None:
            chosen = ocp.read_table(scenarios, decimal=decimal, expected=list(problem._statement.parameters))
        client = None
        if dask is not None:
            try:
                from distributed import Client
            except ImportError:
                raise ocp.ModelError("--dask needs Dask. Install this package with its extra [dask].") from None
            client = stack.enter_context(Client(dask))
        options: dict[str, Any] = {"method": method, "tol": tol}
        result = ocp.scan(problem, chosen, out=out, jobs=jobs, client=client, time_limit=time_limit, **options)
        reply.text, reply.data = (
            str(result),
            {"title": result.title, "objective": result.objectives, "rows": result.rows, "resumed": result.resumed},
        )
        reply.code = NO_SOLUTION if all(row.status == "failed" for row in result) else 0
        if plot:
            result.plot(plot)
