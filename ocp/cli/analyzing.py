"""`ocp analyze`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import ocp
from ocp.cli.common import (
    Json,
    NoNoise,
    Plot,
    Reply,
    Sets,
    Source,
    TimeLimit,
    check_formats,
    number,
    numbers,
    problem_from,
    ranges,
    replying,
)
from ocp.cli.guards import refuse
from ocp.errors import OutOfTime


def analyze(
    source: Source,
    sets: Sets = None,
    no_noise: NoNoise = False,
    policy: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Under noise: a saved rule for the long run, in place of --at.")
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="CONTROL=VALUE", help="Constant controls for the equilibria. Default: none applied."),
    ] = None,
    vary: Annotated[
        str | None,
        typer.Option(metavar="NAME[=LOW:HIGH]", help="The bifurcation parameter. Default: the first control."),
    ] = None,
    catch: Annotated[
        str | None, typer.Option(metavar="OUTPUT", help="The output that is the catch. Default: `catch`.")
    ] = None,
    between: Annotated[
        list[str] | None,
        typer.Option(metavar="[STATE=]LOW:HIGH", help="The starts among which to find Skiba points. One per state."),
    ] = None,
    latex: Annotated[bool, typer.Option("--latex", help="Print only Pontryagin's conditions, as LaTeX.")] = False,
    plot: Plot = None,
    time_limit: TimeLimit = None,
    as_json: Json = False,
) -> None:
    """Find equilibria, reference points, optimality conditions and more."""
    from ocp.model.compiler import compile_problem
    from ocp.model.scenario import bind
    from ocp.model.system import system_of

    with replying(as_json, time_limit) as reply:
        check_formats(None, (), plot)
        problem, controls, analysis = (
            problem_from(source, sets, [plot], [policy], no_noise),
            numbers(at, "--at"),
            ocp.analysis,
        )
        if compile_problem(problem).correlation is not None:
            refuse("needs --no-noise.", vary=vary, catch=catch, between=between, latex=latex)
            refuse("cannot be combined with --policy.", at=at if policy else None)
            _long_run(problem, policy or _at_rest(problem) | controls, plot, reply)
            return
        refuse("is for a problem with noise.", policy=policy)
        if latex and as_json:
            reply.data["latex"] = analysis.conditions(problem).latex()
        if latex and not (as_json or plot):
            refuse(
                "has no effect on the conditions, which are all that --latex prints.",
                at=at,
                vary=vary,
                catch=catch,
                between=between,
            )
            reply.text = analysis.conditions(problem).latex()
            return
        model = bind(problem).model
        name, _, span = (vary or next(iter(model.controls), "")).partition("=")
        varied: Any = tuple(number(end, "--vary") for end in span.split(":")) if span else None
        parts: dict[str, tuple[Callable[[], Any], bool]] = {
            "equilibria": (lambda: analysis.equilibria(problem, controls), bool(at)),
            "bifurcations": (lambda: analysis.bifurcations(problem, name, varied, controls), bool(vary)),
            "reference_points": (lambda: analysis.reference_points(problem, catch or "catch"), bool(catch)),
            "steady_states": (lambda: analysis.steady_states(problem), False),
            "skiba_points": (lambda: _skiba_points(problem, between), bool(between)),
            "conditions": (lambda: analysis.conditions(problem), latex),
        }
        found, skipped = _computed(parts)
        if "bifurcations" in skipped and not name:
            skipped["bifurcations"] = "There is no control; choose a parameter with --vary."
        reply.text = found["conditions"].latex() if latex else _text(model.title, found, skipped)
        reply.data |= {"title": model.title, **_all_as_data(found), "not_applicable": skipped}
        if plot:
            _draw(problem, len(system_of(problem, None).inputs), controls, catch or "catch", found, plot)


def _long_run(problem: ocp.Problem, policy: Any, plot: Path | None, reply: Reply) -> None:
    run = ocp.analysis.long_run(problem, policy)
    reply.text = f"{run}\n\nFor the equilibria and conditions of the model without its noise, add --no-noise."
    shown = ("title", "dies_out", "mean", "deviation", "running", "controls", "outputs")
    reply.data["long_run"] = {name: getattr(run, name) for name in shown}
    if plot:
        run.plot(plot)


def _all_as_data(found: dict[str, Any]) -> dict[str, Any]:
    data = dict(found)
    if "skiba_points" in found:
        data["skiba_points"] = [_point_as_data(point) for point in found["skiba_points"]]
    if "conditions" in found:
        data["conditions"] = _as_data(found["conditions"])
    return data


def _at_rest(problem: ocp.Problem) -> dict[str, float]:
    """Each control at zero, or as near as it may be."""
    from ocp.model.scenario import bind

    scenario = bind(problem, noise=True)
    bounds = zip(scenario.model.controls, scenario.limits.control_lower, scenario.limits.control_upper)
    return {name: float(min(max(0.0, lower), upper)) for name, lower, upper in bounds}


def _computed(parts: dict[str, tuple[Callable[[], Any], bool]]) -> tuple[dict[str, Any], dict[str, str]]:
    """The results, and why the other parts do not apply. If the user asked for such a part, its error is raised."""
    found, skipped = {}, {}
    for part, (compute, asked) in parts.items():
        try:
            found[part] = compute()
        except (ocp.ModelError, ocp.SolveError) as error:
            if asked or isinstance(error, OutOfTime):
                raise
            skipped[part] = str(error)
    return found, skipped


def _text(title: str, found: dict[str, Any], skipped: dict[str, str]) -> str:
    reasons = [f"  {part.replace('_', ' ')}: {why}" for part, why in skipped.items()]
    return "\n\n".join(
        [title, *map(str, found.values()), *(["\n".join(["Not applicable", *reasons])] if reasons else [])]
    )


def _skiba_points(problem: ocp.Problem, between: list[str] | None) -> Any:
    states = list(problem._statement.states)
    texts = [text if "=" in text else f"{states[0]}={text}" for text in between or ()]
    spans = ranges(texts)
    if not spans and (len(states) > 1 or problem._statement.variables):
        raise ocp.ModelError("Give the starts to look between, as in --between x=0:1.")
    return ocp.analysis.skiba_points(problem, spans)


def _point_as_data(point: Any) -> dict[str, Any]:
    from ocp.files.json_format import overview

    return {"states": point.states, "value": point.value, "solutions": [overview(s) for s in point.solutions]}


def _as_data(conditions: Any) -> dict[str, Any]:
    rules = ("adjoint", "optimal", "switching", "singular", "legendre_clebsch")
    data = {rule: {key: str(value) for key, value in getattr(conditions, rule).items()} for rule in rules}
    return data | {"hamiltonian": str(conditions.hamiltonian), "text": str(conditions), "latex": conditions.latex()}


def _draw(
    problem: ocp.Problem, inputs: int, controls: dict[str, float], catch: str, found: dict[str, Any], path: Path
) -> None:
    from ocp.plotting import phase_portrait, solution_curves, style, yield_curves
    from ocp.plotting.analysis import plot_diagram
    from ocp.plotting.basins import plot_basins

    single = len(problem._statement.states) == 1
    diagram = found["bifurcations"] if "bifurcations" in found and found["bifurcations"].branches else None
    flows = not (problem._statement.delayed or problem._statement.discrete)
    branches, curves = (
        (2 - single) * (diagram is not None),
        (2 + single) * ("reference_points" in found and inputs == 1),
    )
    basins = 2 * bool(found.get("skiba_points"))
    if not (flows or branches or curves):
        raise ocp.ModelError("There is nothing to plot: no flow of the present states, and no branch of equilibria.")
    width, rows = max(flows + branches, curves, basins), 1 + bool(curves) + bool(basins)
    figure, axes = style.new_figure(rows, width, (4.6 * width, 3.9 * rows))
    if basins:
        axes, last = axes[:-width], axes[-width:]
        plot_basins(found["skiba_points"], axes=last[:basins])
        for ax in last[basins:]:
            ax.remove()
    if flows:
        (solution_curves if single else phase_portrait)(problem, controls, ax=axes[0])
    if diagram is not None:
        plot_diagram(diagram, axes=axes[flows : flows + branches])
    if curves:
        yield_curves(problem, catch, axes=axes[width : width + curves])
    for ax in axes[flows + branches : width] + axes[width + curves :]:
        ax.remove()
    figure.suptitle(style.literal(problem.title))
    style.finish(figure, path)
