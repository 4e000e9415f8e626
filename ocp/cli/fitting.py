"""`ocp fit`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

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
    check_formats,
    number,
    pairs,
    problem_from,
    replying,
)
from ocp.cli.guards import refuse

_SHOWN = ("title", "parameters", "standard_errors", "intervals", "level", "correlations", "derived", "final")
_MORE = ("start", "end", "log_likelihood", "aic")
_SAMPLES = 100


def fit(
    source: Source,
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A .csv or .xlsx table with a column of times.")],
    estimate: Annotated[str, typer.Option(metavar="NAME,NAME…", help="The parameters to estimate.")],
    column: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=NAME", help="The model's name for a column; - leaves it out.")
    ] = None,
    observed: Annotated[
        list[str] | None,
        typer.Option(metavar="[SERIES=]start|mean|total", help="What a value is of its row's period. Default start."),
    ] = None,
    errors: Annotated[
        list[str] | None,
        typer.Option(metavar="[SERIES=]lognormal|normal", help="The errors' distribution. Default lognormal."),
    ] = None,
    bound: Annotated[list[str] | None, typer.Option(metavar="NAME=LOW:HIGH", help="Bounds on an estimate.")] = None,
    prior: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE:DEVIATION", help="A prior. The deviation is that of the logarithm."),
    ] = None,
    catch: Annotated[str | None, typer.Option(metavar="NAME", help="The catch, for MSY. Default: `catch`.")] = None,
    level: Annotated[float, typer.Option(help="The confidence level of the intervals.")] = 0.95,
    starts: Annotated[int | None, typer.Option(help="Random starts in addition to the guess.")] = None,
    seed: Annotated[int, typer.Option(help="The seed of those starts, and of --samples.")] = 0,
    decimal: Decimal = None,
    sheet: Sheet = None,
    sets: Sets = None,
    no_noise: NoNoise = False,
    out: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Save it as .json, or the fitted values as .csv.")
    ] = None,
    samples: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write scenarios for `ocp scan` and `ocp robust` as .csv.")
    ] = None,
    count: Annotated[int | None, typer.Option(help=f"How many scenarios --samples writes. Default {_SAMPLES}.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Write an .html page.")] = None,
    plot: Plot = None,
    time_limit: TimeLimit = None,
    as_json: Json = False,
) -> None:
    """Estimate a problem's parameters from data.

    For example: ocp fit albacore albacore.csv --estimate r,K,q
    """
    from ocp.files.fits import SUFFIXES
    from ocp.files.saving import save_table
    from ocp.fitting.records import read_records, table_of

    with replying(as_json, time_limit) as reply:
        check_formats(out, SUFFIXES, plot)
        check_formats([samples] if samples else None, (".csv",))
        check_formats([report] if report else None, (".html", ".htm"))
        refuse("is for --samples.", count=None if samples else count)
        problem = problem_from(source, sets, [*(out or ()), plot, report, samples], [data], no_noise)
        columns = {title: None if name == "-" else name for title, name in pairs(column, "--column").items()}
        table = table_of(data, problem._statement, columns, decimal=decimal, sheet=sheet)
        reply.tell(read_records(table, problem._statement, columns).reading)
        options: dict[str, Any] = _choices(observed=observed, errors=errors)
        options |= {"bounds": _two_numbers(bound, "--bound"), "priors": _two_numbers(prior, "--prior")}
        found = ocp.fit(
            problem, table, estimate, columns=columns, catch=catch, level=level, starts=starts, seed=seed, **options
        )
        reply.text = str(found)
        reply.data |= {name: getattr(found, name) for name in (*_SHOWN, *_MORE)}
        reply.data["deviations"] = {title: own.deviation for title, own in found.series.items()}
        for path in out or ():
            found.save(path)
        if samples:
            rows = found.samples(_SAMPLES if count is None else count, seed=seed)
            save_table(samples, list(rows[0]), [list(row.values()) for row in rows])
        if plot:
            found.plot(plot)
        if report:
            from ocp.reporting.fit_page import write_fit_page

            write_fit_page(found, report)


def _choices(**options: list[str] | None) -> dict[str, Any]:
    """Each option is one word for all series, or SERIES=WORD pairs."""
    return {
        name: texts[0] if len(texts) == 1 and "=" not in texts[0] else pairs(texts, f"--{name}")
        for name, texts in options.items()
        if texts
    }


def _two_numbers(texts: list[str] | None, option: str) -> dict[str, list[float | None]]:
    return {
        name: [number(part, f"{option} {name}") if part else None for part in text.split(":")]
        for name, text in pairs(texts, option).items()
    }
