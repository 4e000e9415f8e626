"""The record from which an interrupted scan resumes: a line of JSON for the scan, then one for each finished row."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import casadi as ca

from ocp.errors import ModelError
from ocp.files import json_format, validation
from ocp.files.atomic import write_text
from ocp.scanning.result import Row
from ocp.solution.result import Optimality

FORMAT, VERSION = "ocp-scan", 2

Key = tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class Entry:
    row: Row
    time_limit: float  # under which it was solved; 0 if that is not known
    identified: bool = True  # false for a row that began in a journal of version 1

    def stands(self, time_limit: float) -> bool:
        """Whether there is nothing to gain by solving it again under this limit."""
        return self.row.status == "ok" or time_limit <= self.time_limit


def key(parameters: Mapping[str, float]) -> Key:
    return tuple(sorted(parameters.items()))


def reopen(path: Path, digest: str, fingerprint: Callable[[], str]) -> dict[Key, Entry]:
    """The latest entry for each scenario. It leaves the file ready to be added to, without a line that a kill cut
    short. `fingerprint` gives what a journal of version 1 would hold in the place of `digest`."""
    first, *lines = path.read_bytes().split(b"\n") if path.exists() else [b""]
    entries = {}
    if first:
        header = json_format.document(first, str(path), {FORMAT: VERSION})
        if header.get("problem") != (fingerprint() if header["version"] == 1 else digest):
            moved = header.get("casadi", ca.__version__) != ca.__version__
            raise ModelError(
                f"{path} records a scan of other equations, values or options"
                + ", or else its version of CasADi wrote them in another form" * moved
                + ". Delete it, or write this scan elsewhere."
            )
        with json_format.intact(str(path)):
            found = (_entry(json.loads(line), header["version"]) for line in lines[:-1])
            entries = {key(entry.row.parameters): entry for entry in found}
    header = {"format": FORMAT, "version": VERSION, "problem": digest, "casadi": ca.__version__}
    write_text(path, json.dumps(header) + "\n" + "".join(map(line_of, entries.values())))
    return entries


def line_of(entry: Entry) -> str:
    data = json_format.plain(entry)
    return json.dumps(data.pop("row") | data) + "\n"


def _entry(data: dict[str, Any], version: int) -> Entry:
    numbers = {
        group: {name: validation.number(value, group) for name, value in data[group].items()}
        for group in ("parameters", "variables", "final", "costates")
    }
    row = Row(
        status=validation.one_of(data["status"], "a row's status", ("ok", "inaccurate", "failed")),
        objective=validation.number(data["objective"], "objective"),
        objective_error=validation.number(data["objective_error"], "objective_error"),
        message=validation.text(data["message"], "message"),
        arcs=validation.texts(data["arcs"], "arcs"),
        label=validation.text(data["label"], "label"),
        optimality=validation.one_of(data.get("optimality", "local"), "optimality", get_args(Optimality)),
        **numbers,
    )
    if version == 1:
        return Entry(row, 0.0, identified=False)
    return Entry(
        row, validation.number(data["time_limit"], "time_limit"), validation.flag(data["identified"], "identified")
    )
