"""`ocp reproduce`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ocp.cli.common import Json, TimeLimit, replying


def reproduce(
    study: Annotated[
        str | None, typer.Argument(metavar="[STUDY]", help="A study from `ocp list`. Default: all.")
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for index.html, the tables and the figures.")
    ] = Path("reproduction"),
    jobs: Annotated[int, typer.Option(min=1, help="Processes to use.")] = 2,
    time_limit: TimeLimit = None,
    as_json: Json = False,
) -> None:
    """Recompute published studies, and write a page that compares them."""
    from ocp.reporting import reproduction
    from ocp.solution.summary import columns

    with replying(as_json, time_limit) as reply:
        verdicts = reproduction.reproduce(study, out, jobs)
        reply.data = {"page": str(out / "index.html"), "verdicts": verdicts}
        rows = (
            (name, ", ".join(f"{verdict}: {count}" for verdict, count in found.most_common()))
            for name, found in verdicts.items()
        )
        reply.text = "\n".join(["Printed numbers, by verdict", *columns(rows), f"The page is {out / 'index.html'}."])
