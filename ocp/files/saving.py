"""Saving and loading. The suffix picks the format."""

from __future__ import annotations

import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError
from ocp.files import json_format, programs
from ocp.files.atomic import read_bytes, replacing, write_text
from ocp.files.csv_format import columns_as_csv, csv_text
from ocp.files.mat_format import write_mat
from ocp.files.programs import Export
from ocp.model.vectors import grouped
from ocp.runtime.arrays import Array
from ocp.solution import sampling
from ocp.solution.result import Solution

FORMATS = (".json", ".csv", ".mat", ".npz", ".py", ".m", ".R")
PICTURES = (".png", ".pdf", ".svg")
_CELLS_AT_ONCE = 500_000  # as text, a number takes over ten times its room in an array


def suffix_of(path: str | PathLike[str], known: tuple[str, ...]) -> str:
    """The path's format, spelt as in `known`."""
    for suffix in known:
        if Path(path).suffix.lower() == suffix.lower():
            return suffix
    raise ModelError(f"Cannot tell the format of {str(path)!r}. Its name must end in one of: {', '.join(known)}.")


def check_target(path: str | PathLike[str]) -> str:
    """Refuse a path that `save` would refuse by its name alone. Returns its format."""
    if (suffix := suffix_of(path, FORMATS)) == ".m":
        programs.check_matlab_name(Path(path))
    return suffix


def save(solution: Solution, path: str | PathLike[str], grid: ArrayLike | None = None) -> None:
    suffix = check_target(path)
    if grid is not None and suffix not in (".csv", ".mat", ".npz"):
        raise ModelError(f"A grid is for .csv, .mat and .npz. A {suffix} file holds the polynomials themselves.")
    if suffix == ".json":
        write_text(path, json_format.dumps(solution))
        return
    if not solution.converged:
        raise ModelError(
            "This is the last iterate of a failed solve. Only .json can mark it as that, so save it there."
        )
    impulses, states = solution.impulses, solution.states
    data = {
        name: getattr(solution, name)
        for name in ("title", "objective", "objective_error", "units", "parameters", "variables")
    }
    data |= {"horizon": [solution.start, solution.end], "switches": sampling.switches(solution)}
    if solution.cycle:
        data["cycle"] = {"start": solution.cycle.start, "period": solution.cycle.period}
    data["impulses"] = {"time": [i.time for i in impulses], "payoff": [i.payoff for i in impulses]}
    data["impulses"] |= {
        side: {name: [getattr(i, side)[name] for i in impulses] for name in states} for side in ("before", "after")
    }

    def table() -> Mapping[str, Array]:
        columns = sampling.solution_columns(solution, grid, suffix == ".csv")
        return columns if suffix == ".csv" else sampling.with_matrices(columns, solution)

    vectors = {name: own for name, own in grouped(solution.controls, solution.vectors).items() if own}
    export(path, Export("a time", solution.controls, data, vectors), table)


def save_table(path: str | PathLike[str], header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    suffix_of(path, (".csv",))
    write_text(path, csv_text(header, rows))


def write_columns(path: str | PathLike[str], columns: Mapping[str, Array]) -> None:
    """As CSV, some rows at a time."""
    header, step = csv_text(list(columns), ()), max(_CELLS_AT_ONCE // len(columns), 1)
    with replacing(path) as file:
        file.write(header.encode())
        for start in range(0, len(next(iter(columns.values()))), step):
            part = {name: column[start : start + step] for name, column in columns.items()}
            file.write(columns_as_csv(part).removeprefix(header).encode())


def export(path: str | PathLike[str], program: Export, columns: Callable[[], Mapping[str, Array]]) -> None:
    """Write any format but JSON."""
    suffix = suffix_of(path, FORMATS)
    if suffix == ".csv":
        write_columns(path, columns())
    elif suffix == ".npz":
        _write_npz(path, columns(), program.data)
    elif suffix == ".mat":
        table = columns()
        with replacing(path) as file:
            write_mat(file, table, program.data)
    elif suffix == ".R":
        write_text(path, programs.r(program))
    else:
        write_text(path, (programs.matlab if suffix == ".m" else programs.python)(program, Path(path).stem))


def _write_npz(path: str | PathLike[str], columns: Mapping[str, Array], data: Mapping[str, Any]) -> None:
    """Mappings are flattened to names like "parameters.r". `numpy.savez` would mistake a column named "file"."""
    arrays, waiting = dict(columns), list(data.items())
    for name, value in waiting:
        if isinstance(value, Mapping):
            waiting += [(f"{name}.{key}", item) for key, item in value.items()]
        else:
            arrays[name + "_" * (name in arrays)] = np.asarray(value)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)


def load(path: str | PathLike[str]) -> Any:
    """The solution, feedback rule or fit in a JSON file that `save` wrote. Loading never runs code."""
    from ocp.files.fits import fit_from

    if Path(path).suffix.lower() in map(str.lower, FORMATS[1:]):
        raise ModelError(f"Only a .json file holds a whole solution, and {str(path)!r} is not one.")
    data = json_format.document(read_bytes(path, json_format.MAX_BYTES), str(path), json_format.RESULTS)
    with json_format.intact(str(path)):
        readers = {json_format.RULE_FORMAT: json_format.rule_from, json_format.FIT_FORMAT: fit_from}
        return readers.get(data["format"], json_format.solution_from)(data)
