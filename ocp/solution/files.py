"""Saving and loading. The suffix picks the format."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import Any

from ocp.errors import ModelError
from ocp.solution import json_format, tables
from ocp.solution.atomic import write_text
from ocp.solution.result import Solution

FORMATS = (".json", ".csv")
PICTURES = (".png", ".pdf", ".svg")
MAX_JSON_BYTES = 1_000_000_000


def suffix_of(path: str | PathLike[str], known: tuple[str, ...]) -> str:
    """The path's format, spelt as in `known`."""
    for suffix in known:
        if Path(path).suffix.lower() == suffix.lower():
            return suffix
    raise ModelError(f"Cannot tell the format of {str(path)!r}. Its name must end in one of: {', '.join(known)}.")


def save(solution: Solution, path: str | PathLike[str], grid: Any = None) -> None:
    suffix = suffix_of(path, FORMATS)
    if suffix == ".json":
        write_text(path, json_format.dumps(solution))
    else:
        write_text(path, tables.columns_as_csv(tables.sampled(tables.named_curves(solution), grid)))


def read_bytes(path: str | PathLike[str], limit: int) -> bytes:
    try:
        if (size := Path(path).stat().st_size) > limit:
            raise ModelError(f"{path} has {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB.")
        with Path(path).open("rb") as file:
            return file.read(limit)
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None


def load(path: str | PathLike[str]) -> Solution:
    """A solution from the JSON file that `save` wrote. Loading never runs code."""
    if Path(path).suffix.lower() in FORMATS[1:]:
        raise ModelError(f"Only a .json file holds a whole solution, and {str(path)!r} is not one.")
    return json_format.solution_from(json_format.document(read_bytes(path, MAX_JSON_BYTES), str(path)), str(path))
