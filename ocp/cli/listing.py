"""`ocp list`."""

from __future__ import annotations

from typing import Annotated

import typer

import ocp
from ocp.cli.common import Json, replying


def list_problems(
    name: Annotated[
        str | None, typer.Argument(metavar="[PROBLEM]", help="Show this problem's parameters instead.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the catalogue, or one problem's names and parameters."""
    from ocp.model.compiled import chosen_controls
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
            "controls": chosen_controls(model),
            "variables": model.variables[: model.declared_variables],
            "outputs": model.outputs,
        }
        reply.data = {"title": model.title, **names, "parameters": model.parameters}
        listed = columns((kind, ", ".join(abridged(found))) for kind, found in names.items() if found)
        values = columns((parameter, figure(value, 12)) for parameter, value in model.parameters.items())
        reply.text = "\n".join([model.title, *listed, "", "Parameters", *values])
