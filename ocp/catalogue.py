"""Problems by name or from a file.

A package adds problems through the entry-point group "ocp.problems". An entry point names a mapping from group titles
to mappings from problem names to functions (or "module:function" strings) that return a `Problem`. The first line of
a function's docstring describes it.
"""

from __future__ import annotations

import inspect
import runpy
import sys
import traceback
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib.metadata import entry_points
from os import PathLike
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from ocp.errors import ModelError, SolveError, unknown_name
from ocp.model.problem import Problem
from ocp.runtime import arguments

__all__ = ["groups", "load"]


@cache
def _entries() -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {}
    for point in entry_points(group="ocp.problems"):
        for group, entries in point.load().items():
            found.setdefault(group, {}).update(entries)
    return found


def _builder(entry: Any) -> Callable[..., Problem]:
    return resolve_name(entry) if isinstance(entry, str) else entry


def groups() -> dict[str, dict[str, str]]:
    """The installed problems: for each group, their names and descriptions."""
    _entries.cache_clear()
    return {
        group: {name: (inspect.getdoc(_builder(entry)) or "").partition("\n")[0] for name, entry in entries.items()}
        for group, entries in _entries().items()
    }


def load(source: str | PathLike[str], /, **settings: float) -> Problem:
    """A fresh problem from the catalogue or from a .py file.

    Each setting is a parameter's new value, or an argument of the function that builds the problem (such as the
    number of pulses). A file is run as Python. It must define a function `problem()`, or one `ocp.Problem`.
    """
    if str(source).endswith(".py"):
        builder = _from_file(Path(source))
    else:
        if not any(source in group for group in _entries().values()):
            _entries.cache_clear()  # its package may have been installed since
        entries = {name: entry for group in _entries().values() for name, entry in group.items()}
        if source not in entries:
            raise ModelError(unknown_name("problem", source, entries) + " A file's name must end in .py.")
        builder = _builder(entries[str(source)])
    signature = inspect.signature(builder).parameters
    passed = {
        name: _as_whole(name, value, signature[name].default) for name, value in settings.items() if name in signature
    }
    problem = _guarded(source, lambda: builder(**passed))
    if not isinstance(problem, Problem):
        raise ModelError(f"{source}: problem() must return an ocp.Problem, but returned {problem!r}.")
    parameters = problem._edit().parameters
    for name in settings.keys() - passed.keys():
        if name not in parameters:
            raise ModelError(unknown_name("parameter", name, [*parameters, *signature]))
        parameters[name] = replace(parameters[name], value=arguments.number(settings[name], f"The parameter {name!r}"))
    return problem


def _as_whole(name: str, value: Any, default: Any) -> Any:
    """A count stays a whole number, although the command line reads every value as a float."""
    if not isinstance(default, int) or isinstance(default, bool):
        return value
    if not arguments.number(value, name).is_integer():
        raise ModelError(f"{name} is a count and must be a whole number, but is {value}.")
    return int(value)


def _from_file(path: Path) -> Callable[..., Problem]:
    if not path.is_file():
        raise ModelError(f"There is no file {str(path)!r}.")
    sys.path.insert(0, folder := str(path.resolve().parent))
    try:
        names = _guarded(path, lambda: runpy.run_path(str(path), run_name=f"ocp_problem_{path.stem}"))
    finally:
        sys.path.remove(folder)
    if inspect.isfunction(names.get("problem")):
        return names["problem"]
    found = {id(value): value for value in names.values() if isinstance(value, Problem)}
    if isinstance(names.get("problem"), Problem):
        return lambda: names["problem"]
    if len(found) != 1:
        raise ModelError(
            f"{path} defines {len(found)} problems. It needs a function problem(), or just one ocp.Problem."
        )
    return lambda: next(iter(found.values()))


def _guarded(source: str | PathLike[str], action: Callable[[], Any]) -> Any:
    """Run the user's own code, and turn its errors into a message with the line."""
    try:
        return action()
    except SolveError:
        raise
    except Exception as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(Path(source))
        ]
        if not lines and not isinstance(error, SyntaxError):
            raise
        line = error.lineno if isinstance(error, SyntaxError) else lines[-1]
        kind = "" if isinstance(error, ModelError) else f"{type(error).__name__}: "
        raise ModelError(f"{source}, line {line}: {kind}{error}") from error
