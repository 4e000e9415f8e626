"""`ocp simulate`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import ocp
from ocp.cli.common import (
    Decimal,
    Json,
    Plot,
    Sets,
    Source,
    TimeLimit,
    check_formats,
    number,
    numbers,
    pairs,
    problem_from,
    replying,
)


def simulate(
    source: Source,
    policy: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[POLICY]...", help="A .json or .csv file, or NAME=VALUE for each control and variable."
        ),
    ] = None,
    named_policy: Annotated[
        list[str] | None, typer.Option("--policy", metavar="POLICY", help="The same, as an option.")
    ] = None,
    sets: Sets = None,
    initial: Annotated[list[str] | None, typer.Option(metavar="STATE=VALUE", help="Start a state elsewhere.")] = None,
    scale: Annotated[float, typer.Option(help="Multiply the controls by this.")] = 1.0,
    steps: Annotated[
        bool, typer.Option("--steps", help="Hold each row of a CSV until the next; do not interpolate.")
    ] = False,
    decimal: Decimal = None,
    loss: Annotated[bool, typer.Option("--loss", help="Also report the loss against the optimum.")] = False,
    threshold: Annotated[
        str | None,
        typer.Option(metavar="STATE=VALUE", help="Run an on/off rule: open above this level. VALUE may be `best`."),
    ] = None,
    hysteresis: Annotated[float, typer.Option(help="The width of a band around that threshold.")] = 0.0,
    out: Annotated[list[Path] | None, typer.Option(metavar="FILE", help="Save the paths as .csv.")] = None,
    plot: Plot = None,
    time_limit: TimeLimit = None,
    as_json: Json = False,
) -> None:
    """Run a policy, and report what it earns and breaks.

    For example: ocp simulate schaefer E=350000
    """
    with replying(as_json, time_limit) as reply:
        check_formats(out, (".csv",), plot)
        files, values = _file_and_values([*(policy or ()), *(named_policy or ())])
        problem = problem_from(source, sets)
        chosen: Any = files[0] if files else values
        if files and decimal:
            chosen = ocp.read_table(files[0], decimal=decimal)
        if threshold is not None:
            ((state, level),) = pairs([threshold], "--threshold").items()
            rule: dict[str, Any] = {"hysteresis": hysteresis, "on": values or None}
            found = (
                ocp.best_threshold(problem, state, **rule).threshold
                if level == "best"
                else number(level, "--threshold")
            )
            chosen, reply.text, reply.data = (
                ocp.OnOff(state, found, **rule),
                f"Threshold: {found:.9g}\n",
                {"threshold": found},
            )
        run = ocp.simulate(
            problem,
            chosen,
            variables=values if files else None,
            initial=numbers(initial, "--initial"),
            scale=scale,
            steps=steps,
            loss=loss,
        )
        shown = (
            "title",
            "objective",
            "optimum",
            "loss",
            "start",
            "end",
            "variables",
            "extinctions",
            "violations",
            "phases",
            "impulses",
        )
        reply.data |= {name: getattr(run, name) for name in shown} | {
            "final": {n: x(run.end) for n, x in run.states.items()}
        }
        reply.text += str(run)
        for path in out or ():
            run.save(path)
        if plot:
            run.plot(plot)


def _file_and_values(parts: list[str]) -> tuple[list[str], dict[str, float]]:
    files = [part for part in parts if "=" not in part or Path(part).is_file()]
    if len(files) > 1:
        raise ocp.ModelError(f"A policy is one file, or NAME=VALUE pairs, but got {' and '.join(files)}.")
    return files, numbers([part for part in parts if part not in files], "The policy")
