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
    NoNoise,
    Plot,
    Reply,
    Sets,
    Sheet,
    Source,
    TimeLimit,
    Tol,
    check_formats,
    pairs,
    problem_from,
    replying,
    split_pairs,
    value_list,
)
from ocp.cli.guards import refuse

Axes = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[NAME=VALUES]...", help="A list, as in x0=2e5,5e5, or a range with a count, as in delta=0.05:0.5:10."
    ),
]
Grids = Annotated[list[str] | None, typer.Option(metavar="NAME=VALUES", help="The same, as an option.")]
Scenarios = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A table with a column for each parameter, instead.")
]


def scan(
    source: Source,
    axes: Axes = None,
    grid: Grids = None,
    scenarios: Scenarios = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    sets: Sets = None,
    no_noise: NoNoise = False,
    method: Annotated[str, typer.Option(help="collocation or sweep.")] = "collocation",
    tol: Tol = None,
    jobs: Annotated[int, typer.Option(help="Local processes; -1 for one per core.")] = 1,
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
        problem = problem_from(source, sets, [out, plot], [scenarios], no_noise)
        chosen = scenarios_of(problem, [*(axes or ()), *(grid or ())], scenarios, decimal, sheet, sets, reply)
        client = None
        if dask is not None:
            refuse("counts local processes, and --dask uses the cluster's.", jobs=None if jobs == 1 else jobs)
            try:
                from distributed import Client
            except ImportError:
                raise ocp.ModelError("--dask needs Dask. Install this package with its extra [dask].") from None
            client = stack.enter_context(Client(dask))
        options: dict[str, Any] = {"method": method, "tol": tol}
        result = ocp.scan(problem, chosen, out=out, jobs=jobs, client=client, time_limit=time_limit, **options)
        reply.text = str(result)
        reply.data |= {
            "title": result.title,
            "objective": result.objectives,
            "rows": result.rows,
            "resumed": result.resumed,
        }
        reply.code = NO_SOLUTION if all(row.status == "failed" for row in result) else 0
        if plot:
            result.plot(plot)


def scenarios_of(
    problem: ocp.Problem,
    axes: list[str],
    file: Path | None,
    decimal: str | None,
    sheet: str | None,
    sets: list[str] | None,
    reply: Reply,
) -> Any:
    from ocp.scanning.scenarios import describe

    if bool(chosen := _axes(axes)) == (file is not None):
        raise ocp.ModelError("Give either NAME=VALUES for one or more parameters, or --scenarios FILE.")
    if file is None:
        refuse("is for the file of --scenarios.", decimal=decimal, sheet=sheet)
        for name in chosen.keys() & pairs(sets, "--set").keys():
            raise ocp.ModelError(f"{name} is scanned, so --set {name} would have no effect.")
        return chosen
    known = list(problem._statement.parameters)
    table = ocp.read_table(file, decimal=decimal, expected=known, sheet=sheet)
    reply.tell(describe(table, known))
    return table


def _axes(texts: list[str]) -> dict[str, list[float]]:
    """A name that comes twice takes the values of both."""
    axes: dict[str, list[float]] = {}
    for name, text in split_pairs(texts, "A scan"):
        axes[name] = list(dict.fromkeys([*axes.get(name, ()), *value_list(text, name)]))
    return axes
