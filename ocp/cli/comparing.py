"""`ocp compare`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import ocp
from ocp.cli.common import (
    NO_SOLUTION,
    Json,
    NoNoise,
    Plot,
    Sets,
    Source,
    TimeLimit,
    Tol,
    check_formats,
    problem_from,
    replying,
)


def compare(
    source: Source,
    sets: Sets = None,
    no_noise: NoNoise = False,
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
        check = ocp.cross_check(problem_from(source, sets, [*(out or ()), plot], no_noise=no_noise), tol=tol)
        reply.text, reply.code = str(check), 0 if check.agree else NO_SOLUTION
        reply.data = {"objective": check.collocation.objective, **vars(check)}
        reply.data |= {"collocation": overview(check.collocation), "sweep": check.sweep and overview(check.sweep)}
        for path in out or ():
            check.collocation.save(path)
        if plot:
            check.plot(plot)
