"""`ocp robust`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import ocp
from ocp.cli.common import (
    Decimal,
    Json,
    NoNoise,
    Plot,
    Sets,
    Sheet,
    Source,
    TimeLimit,
    Tol,
    check_formats,
    number,
    problem_from,
    replying,
)
from ocp.cli.scanning import Axes, Grids, Scenarios, scenarios_of


def robust(
    source: Source,
    axes: Axes = None,
    grid: Grids = None,
    scenarios: Scenarios = None,
    risk: Annotated[
        str,
        typer.Option(
            metavar="mean|worst|SHARE", help="What to make best. With a share: the mean of that share of worst cases."
        ),
    ] = "mean",
    decimal: Decimal = None,
    sheet: Sheet = None,
    sets: Sets = None,
    no_noise: NoNoise = False,
    tol: Tol = None,
    out: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Save the policy, as `ocp solve` does.")
    ] = None,
    plot: Plot = None,
    time_limit: TimeLimit = None,
    as_json: Json = False,
) -> None:
    """Find one policy for several values of the parameters.

    For example: ocp robust schaefer r=1:1.8:9 --risk worst
    """
    from ocp.files.json_format import overview
    from ocp.files.saving import FORMATS

    with replying(as_json, time_limit) as reply:
        check_formats(out, FORMATS, plot)
        problem = problem_from(source, sets, [*(out or ()), plot], [scenarios], no_noise)
        chosen = scenarios_of(problem, [*(axes or ()), *(grid or ())], scenarios, decimal, sheet, sets, reply)
        found = ocp.robust(problem, chosen, number(risk, "--risk") if risk[:1] in "0123456789." else risk, tol=tol)
        shown = (
            "objective",
            "objective_error",
            "informed",
            "loss",
            "scenarios",
            "labels",
            "objectives",
            "optima",
            "variables",
        )
        reply.text, whole = str(found), overview(found.solution)
        reply.data |= {name: whole[name] for name in ("title", "optimality", "arcs", "evidence")}
        reply.data |= {name: getattr(found, name) for name in shown}
        for path in out or ():
            found.save(path)
        if plot:
            found.plot(plot)
