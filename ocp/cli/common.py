"""Options and behaviour that the commands share. Nothing heavy is imported until a command runs."""

from __future__ import annotations

import json
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ocp.cli.guards import files_read, keep_apart
from ocp.errors import AccuracyWarning, ModelError, SolveError

if TYPE_CHECKING:
    from ocp.model.problem import Problem

Source = Annotated[
    str, typer.Argument(metavar="PROBLEM", help="A name from `ocp list`, or a .py file that states a problem.")
]
Sets = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter, as in T=inf. May be repeated."),
]
Tol = Annotated[
    float | None, typer.Option(help="Relative accuracy of the objective. Default 1e-8; for the sweep, 1e-6.")
]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a plot: .png, .pdf or .svg.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else, on standard output.")]
NoNoise = Annotated[bool, typer.Option("--no-noise", help="Take the model without its noise.")]
TimeLimit = Annotated[float | None, typer.Option(metavar="SECONDS", help="Stop after this long, and say so.")]
Decimal = Annotated[str | None, typer.Option(metavar=".|,", help="The file's decimal mark, if it leaves that open.")]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="The workbook's sheet, if several hold tables.")]

NO_SOLUTION, BAD_INPUT, INTERRUPTED = 1, 2, 130


def split_pairs(texts: list[str] | None, option: str) -> Iterator[tuple[str, str]]:
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise ModelError(f"{option} takes NAME=VALUE, but got {text!r}.")
        yield name, value


def pairs(texts: list[str] | None, option: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, value in split_pairs(texts, option):
        if found.setdefault(name, value) != value:
            raise ModelError(f"{option} gives {name} twice, as {found[name]} and as {value}.")
    return found


def number(text: str, what: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ModelError(f"{what} must be a number, such as 0.15, 1e6 or inf, but is {text!r}.") from None


def numbers(texts: list[str] | None, option: str) -> dict[str, float]:
    return {name: number(value, f"{option} {name}") for name, value in pairs(texts, option).items()}


def ranges(texts: list[str] | None) -> Any:
    """From --between: one range, or ranges by state."""

    def span(text: str) -> tuple[float, ...]:
        return tuple(number(end, "Each end of --between") for end in text.split(":"))

    if texts and len(texts) == 1 and "=" not in texts[0]:
        return span(texts[0])
    return {name: span(text) for name, text in pairs(texts, "--between").items()} or None


def value_list(text: str, what: str) -> list[float]:
    """From A,B,C or from FIRST:LAST:COUNT."""
    import numpy as np

    values = [number(part, f"Each value of {what}") for part in text.split(":" if ":" in text else ",")]
    if ":" not in text:
        return values
    if len(values) != 3 or not np.isfinite(values).all() or not values[2].is_integer() or not 1 <= values[2] <= 1e6:
        raise ModelError(f"A range of {what} is FIRST:LAST:COUNT, with a count up to a million, but got {text!r}.")
    return [float(f"{value:.14g}") for value in np.linspace(values[0], values[1], int(values[2]))]


def problem_from(
    source: str,
    sets: list[str] | None,
    outputs: Iterable[Path | None] = (),
    inputs: Iterable[str | Path | None] = (),
    no_noise: bool = False,
) -> Problem:
    """Also refuses `outputs` that would replace the problem's file, a file that it reads, or the other `inputs`."""
    from ocp import catalogue

    with files_read() as read:
        problem = catalogue.load(source, **numbers(sets, "--set"))
    keep_apart(outputs, [*inputs, *read, source if source.endswith(".py") else None])
    if no_noise and not problem._statement.diffusions:
        raise ModelError("--no-noise has no effect, since the problem has no noise.")
    return problem.without_noise() if no_noise else problem


def check_formats(paths: list[Path] | None, formats: tuple[str, ...], plot: Path | None = None) -> None:
    """Refuse an output of an unknown format before any work is done."""
    from ocp.files.saving import FORMATS, PICTURES, check_target, suffix_of

    for path in paths or ():
        suffix_of(path, formats)
        if formats == FORMATS:
            check_target(path)
    if plot is not None:
        suffix_of(plot, PICTURES)


@dataclass
class Reply:
    """What a command prints when it is done."""

    text: str = ""
    data: dict[str, Any] = field(default_factory=dict)
    code: int = 0

    def tell(self, reading: str) -> None:
        """Say how a file was read, at once, since it may explain an error that follows."""
        self.data["reading"] = reading
        _say(reading)


@contextmanager
def replying(as_json: bool, time_limit: float | None = None) -> Iterator[Reply]:
    """Print the reply, or an error's message without a traceback, and exit with the matching code."""
    from ocp.runtime.calls import calling

    reply = Reply()
    # Whatever the user's own file prints must not spoil the JSON.
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(sys.stderr if as_json else sys.stdout):
        warnings.simplefilter("always", AccuracyWarning)
        try:
            with calling(time_limit, computes=False):
                yield reply
        except (ModelError, SolveError, OSError) as error:
            message = (
                error.strerror if isinstance(error, OSError) and error.strerror and not error.filename else str(error)
            )
            reply.code = NO_SOLUTION if isinstance(error, SolveError) else BAD_INPUT
            reply.data = {"objective": None, "error": message, "reason": getattr(error, "reason", "input")}
            _say(f"Error: {message}", error=True)
        except KeyboardInterrupt:
            _say("Interrupted.", error=True)
            raise typer.Exit(INTERRUPTED) from None
    notes = [str(warning.message) for warning in caught]
    if as_json:
        from ocp.files.json_format import plain

        _say(json.dumps(plain(reply.data | {"warnings": notes}), indent=1))
    elif reply.text:
        _say(reply.text)
    for note in notes:
        _say(f"Warning: {note}", error=True)
    raise typer.Exit(reply.code)


def _say(text: str, error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"  # a Windows console or pipe may lack some characters
    print(text.encode(encoding, "replace").decode(encoding), file=stream)
