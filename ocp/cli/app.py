"""The command's table of contents."""

from __future__ import annotations

from typing import Annotated

import typer

from ocp._version import __version__
from ocp.cli import analyzing, comparing, fitting, listing, reproducing, robust, scanning, simulating, solving
from ocp.cli.guards import Command

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ocp {__version__}")
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Optimal control for harvesting and mathematical biology.

    Start with `ocp list`, then `ocp solve schaefer --plot schaefer.png`.

    Exit codes: 0 done; 1 no solution, or the methods do not agree; 2 bad input; 130 interrupted.
    """


app.command("list", cls=Command)(listing.list_problems)
app.command(cls=Command)(solving.solve)
app.command(cls=Command)(comparing.compare)
app.command(cls=Command)(simulating.simulate)
app.command(cls=Command)(analyzing.analyze)
app.command(cls=Command)(scanning.scan)
app.command(cls=Command)(robust.robust)
app.command(cls=Command)(fitting.fit)
app.command(cls=Command)(reproducing.reproduce)
