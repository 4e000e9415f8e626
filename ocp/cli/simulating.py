"""`ocp simulate`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Any

import typer

import ocp
from ocp.cli.common import (
    Decimal,
    Json,
    NoNoise,
    Plot,
    Reply,
    Sets,
    Sheet,
    Source,
    TimeLimit,
    check_formats,
    number,
    pairs,
    problem_from,
    replying,
)
from ocp.cli.guards import refuse

_SHOWN = ("title", "objective", "objective_error", "optimum", "loss", "start", "end", "extinctions", "violations")
_OF_A_PATH, _OF_PATHS = ("variables", "phases", "impulses"), ("paths", "seed", "step", "step_bias", "loss_error")


def simulate(
    source: Source,
    policy: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[POLICY]...",
            help="A .json, .csv or .xlsx file, or NAME=VALUE for each control and variable. A vector takes NAME=A,B,C.",
        ),
    ] = None,
    named_policy: Annotated[
        list[str] | None, typer.Option("--policy", metavar="POLICY", help="The same, as an option.")
    ] = None,
    sets: Sets = None,
    initial: Annotated[list[str] | None, typer.Option(metavar="STATE=VALUE", help="Start a state elsewhere.")] = None,
    scale: Annotated[float, typer.Option(help="Multiply the controls by this.")] = 1.0,
    steps: Annotated[
        bool, typer.Option("--steps", help="Hold each row of a table until the next; do not interpolate.")
    ] = False,
    decimal: Decimal = None,
    sheet: Sheet = None,
    loss: Annotated[bool, typer.Option("--loss", help="Also report the loss against the optimum.")] = False,
    threshold: Annotated[
        str | None,
        typer.Option(metavar="STATE=VALUE", help="Run an on/off rule: open above this level. VALUE may be `best`."),
    ] = None,
    hysteresis: Annotated[float, typer.Option(help="The width of a band around that threshold.")] = 0.0,
    no_noise: NoNoise = False,
    paths: Annotated[int | None, typer.Option(help="How many paths to run under noise. Default 10,000.")] = None,
    seed: Annotated[int, typer.Option(help="The seed of that noise.")] = 0,
    risk: Annotated[
        list[str] | None,
        typer.Option(metavar="'NAME<=VALUE'", help="Give the share of paths on which this ever holds; or with >=."),
    ] = None,
    until: Annotated[float | None, typer.Option(metavar="TIME", help="Count that risk only up to this time.")] = None,
    out: Annotated[list[Path] | None, typer.Option(metavar="FILE", help="Save the paths as .csv.")] = None,
    plot: Plot = None,
    time_limit: TimeLimit = None,
    as_json: Json = False,
) -> None:
    """Run a policy, and report what it earns and breaks.

    For example: ocp simulate schaefer E=350000
    """
    from ocp.model.compiler import compile_problem

    with replying(as_json, time_limit) as reply:
        check_formats(out, (".csv",), plot)
        files, values = _file_and_values([*(policy or ()), *(named_policy or ())])
        problem = problem_from(source, sets, [*(out or ()), plot], files, no_noise)
        options: dict[str, Any] = {"initial": _entries(initial, "--initial"), "scale": scale}
        if paths is None and compile_problem(problem).correlation is None:
            refuse("is for a problem with noise.", seed=seed or None, risk=risk)
        refuse("is for --risk.", until=None if risk else until)
        conditions = _conditions(problem, risk)
        chosen: Any = files[0] if files else values
        if files and not files[0].lower().endswith(".json"):
            chosen = _table(problem, files[0], decimal, sheet, steps, reply)
        else:
            refuse("is for a policy that is a table.", steps=steps, decimal=decimal, sheet=sheet)
        if threshold is None:
            refuse("is for --threshold.", hysteresis=hysteresis or None)
            options["variables"] = values if files else None
        elif files:
            raise ocp.ModelError(f"--threshold is a policy of its own, so {files[0]} would not be run.")
        else:
            options["variables"] = _take_variables(problem, values)
            chosen = _on_off(problem, threshold, {"hysteresis": hysteresis, "on": values or None}, options)
            reply.text, reply.data = f"Threshold: {chosen.threshold:.9g}\n", {"threshold": chosen.threshold}
        run = ocp.simulate(problem, chosen, steps=steps, loss=loss, paths=paths, seed=seed, **options)
        _tell(run, conditions, until, reply)
        for path in out or ():
            run.save(path)
        if plot:
            run.plot(plot)


def _tell(run: Any, conditions: dict[str, Any], until: float | None, reply: Reply) -> None:
    shown = (*_SHOWN, *(_OF_PATHS if hasattr(run, "risk") else _OF_A_PATH))
    reply.data |= {name: getattr(run, name) for name in shown}
    reply.data["final"] = {name: x(run.end) for name, x in run.states.items()}
    reply.text += str(run)
    for text, condition in conditions.items():
        reply.data.setdefault("risks", {})[text] = share = run.risk(condition, until)
        reply.text += f"\nRisk of {text} by t = {run.end if until is None else until:.6g}: {share:.2%}"


def _take_variables(problem: ocp.Problem, values: dict[str, Any]) -> dict[str, Any]:
    return {name: values.pop(name) for name in problem._statement.variables if name in values}


def _conditions(problem: ocp.Problem, texts: list[str] | None) -> dict[str, Any]:
    return {text: _condition(problem, text) for text in texts or ()}


def _condition(problem: ocp.Problem, text: str) -> Any:
    if not (found := re.fullmatch(r"\s*([^<>]+?)\s*([<>])=?\s*([^<>=]+)", text)):
        raise ocp.ModelError(f"--risk takes NAME<=VALUE or NAME>=VALUE, in quotes, but got {text!r}.")
    quantity, level = problem[found[1]], number(found[3], "The level of --risk")
    return quantity <= level if found[2] == "<" else quantity >= level


def _file_and_values(parts: list[str]) -> tuple[list[str], dict[str, Any]]:
    files = [part for part in parts if "=" not in part or Path(part).is_file()]
    if len(files) > 1:
        raise ocp.ModelError(f"A policy is one file, or NAME=VALUE pairs, but got {' and '.join(files)}.")
    return files, _entries([part for part in parts if part not in files], "The policy")


def _entries(texts: list[str] | None, option: str) -> dict[str, Any]:
    """Numbers by name; for a vector, one or a list with commas."""
    lists = {
        name: [number(part, f"{option} {name}") for part in text.split(",")]
        for name, text in pairs(texts, option).items()
    }
    return {name: values if len(values) > 1 else values[0] for name, values in lists.items()}


def _table(problem: ocp.Problem, path: str, decimal: str | None, sheet: str | None, steps: bool, reply: Reply) -> Any:
    from ocp.model.scenario import bind
    from ocp.simulation.tabulated import from_table, names_in

    scenario = bind(problem, noise=True)
    table = ocp.read_table(path, decimal=decimal, expected=names_in(scenario), sheet=sheet)
    reply.tell((policy := from_table(scenario, table, steps)).reading)
    if not policy.controls:
        refuse(f"is for rows of controls, and {path} gives only variables.", steps=steps)
    return policy


def _on_off(problem: ocp.Problem, threshold: str, rule: dict[str, Any], options: dict[str, Any]) -> ocp.OnOff:
    ((state, level),) = pairs([threshold], "--threshold").items()
    if level == "best":
        return ocp.best_threshold(problem, state, **rule, **options).rule
    return ocp.OnOff(state, number(level, "--threshold"), **rule)
