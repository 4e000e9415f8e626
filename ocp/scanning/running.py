"""`scan`: many scenarios, recorded as they finish."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from ocp.errors import ModelError
from ocp.files.reading import Table
from ocp.files.saving import suffix_of
from ocp.model.compiled import Model
from ocp.model.compiler import compile_problem
from ocp.model.problem import Problem
from ocp.model.scenario import bind
from ocp.runtime import arguments
from ocp.runtime.calls import ONE_AT_A_TIME, calling, checked_limit, counting, current, warn_of
from ocp.runtime.settings import Settings
from ocp.scanning import journal
from ocp.scanning.identity import identify, sampled_fingerprint
from ocp.scanning.processes import WorkersLost
from ocp.scanning.result import Row, Scan
from ocp.scanning.scenarios import Grid, Values, chains, scenarios_from
from ocp.scanning.workers import solved_rows
from ocp.solving.solve import DEFAULT_TIME_LIMIT, Options, checked_settings, note_doubts

if TYPE_CHECKING:
    from distributed import Client


def scan(
    problem: Problem,
    grid: Grid,
    *,
    out: str | os.PathLike[str] | None = None,
    jobs: int = 1,
    client: Client | None = None,
    warm: bool = True,
    progress: bool | None = None,
    time_limit: float | None = None,
    total_time_limit: float | None = None,
    **options: Unpack[Options],
) -> Scan:
    """Solve for many values of the parameters. A scenario that fails is recorded, and the rest go on.

    grid:     lists of values by name, of which every combination is solved; a list of scenarios, each a mapping; or a
              table with a column for each parameter, as a file or a DataFrame.
    out:      a .csv file that receives the results as they come. Beside it, a file ending in .journal lets the same
              call resume where it stopped. Under a longer `time_limit`, inaccurate and failed rows are solved again.
    jobs:     the number of local processes; −1 for one per core.
    client:   a `dask.distributed.Client` to run on instead.
    warm:     start each solve from its neighbour's solution. Problems with free times or pulse sizes never do, as
              each needs its own search.
    time_limit:        seconds (120) for each scenario.
    total_time_limit:  seconds for all. Scenarios that are left count as failed, with a warning.
    options:  passed to `solve`.
    """
    passed: dict[str, Any] = {**options, "time_limit": DEFAULT_TIME_LIMIT if time_limit is None else time_limit}
    settings = checked_settings(**{name: v for name, v in passed.items() if name not in ("parameters", "guess")})
    if jobs != -1:
        arguments.whole("jobs", jobs, 1)
    with calling(checked_limit(total_time_limit, "total_time_limit"), computes=False) as call, ExitStack() as stack:
        call.name = "ocp.scan"
        with ONE_AT_A_TIME:
            model = compile_problem(problem)
        tally = _Tally(model, *scenarios_from(grid, list(model.parameters)))
        _refuse_noise(problem, model, [{**(options.get("parameters") or {}), **own} for own in tally.scenarios])
        with suppress(ModelError):  # its row will say what is wrong
            note_doubts(problem, {**(options.get("parameters") or {}), **tally.scenarios[0]})
        warm = bool(warm) and not (len(model.steps) > 1 and model.declared_variables)
        record: Callable[[Row], None] = tally.add
        if out is not None:
            _check_out(out, grid)
            _resume(tally, out, settings, passed, warm)
            record = stack.enter_context(_recording(tally, out, checked_limit(passed["time_limit"])))
        advance = stack.enter_context(counting("Scenarios", len(tally.keys), tally.resumed, progress))
        lost = ""
        try:
            for row in stack.enter_context(closing(solved_rows(problem, tally.work(warm), passed, jobs, client))):
                record(row)
                advance()
        except WorkersLost as error:
            lost = str(error)
    why = lost or f"{call.limit_text} ran out before this scenario was solved."
    left = {key: Row(dict(key), "failed", message=why) for key in tally.keys if key not in tally.done}
    if left:
        cause = f"{lost} The scan ended" if lost else f"{call.limit_text} ran out"
        call.note(f"{cause} with {len(left):,} of {len(tally.keys):,} scenarios unsolved.")
    tally.done |= left
    warn_of(call)
    return tally.result()


def _refuse_noise(problem: Problem, model: Model, scenarios: list[dict[str, float]]) -> None:
    """Raise if every scenario has noise. A parameter may turn it off in some."""
    if model.correlation is None:
        return
    with ONE_AT_A_TIME:
        if all(bind(problem, values, noise=True).model.correlation is not None for values in scenarios):
            bind(problem, scenarios[0])


class _Tally:
    """The scenarios, and the rows of those that are done."""

    def __init__(self, model: Model, scenarios: list[Values], labels: list[str]) -> None:
        self.model, self.scenarios, self.labels = model, scenarios, labels
        self.keys = [journal.key(scenario) for scenario in scenarios]
        self.defaults = {name: model.parameters[name] for scenario in scenarios for name in scenario}
        self.done: dict[journal.Key, Row] = {}
        self.resumed = 0

    def add(self, row: Row) -> None:
        self.done[journal.key(row.parameters)] = row

    def work(self, warm: bool) -> list[list[Values]]:
        """Chains of the scenarios still to do, each of which starts from the last."""
        ordered = chains(self.scenarios, self.model.parameters)
        left = [[self.scenarios[i] for i in chain if self.keys[i] not in self.done] for chain in ordered]
        return list(filter(None, left)) if warm else [[scenario] for chain in left for scenario in chain]

    def result(self) -> Scan:
        rows = (replace(self.done[key], label=label) for key, label in zip(self.keys, self.labels) if key in self.done)
        return Scan(self.model.title, tuple(rows), self.defaults, dict(self.model.units), self.resumed)


def _journal_of(out: str | os.PathLike[str]) -> Path:
    return Path(f"{os.fspath(out)}.journal")


def _check_out(out: str | os.PathLike[str], grid: Grid) -> None:
    suffix_of(out, (".csv",))
    source = grid.source if isinstance(grid, Table) else grid
    if isinstance(source, str | os.PathLike):
        for target in (Path(out), _journal_of(out)):
            with suppress(OSError):  # one of them is no file
                if target.samefile(source):
                    raise ModelError(
                        f"{target} holds the scenarios, and the results would replace them. Write those elsewhere."
                    )


def _resume(
    tally: _Tally, out: str | os.PathLike[str], settings: Settings, options: dict[str, Any], warm: bool
) -> None:
    """Take up the rows of an earlier run, and note what is unsure about them."""
    path, time_limit = _journal_of(out), checked_limit(options["time_limit"])
    with ONE_AT_A_TIME:
        identity = identify(tally.model, settings, options, warm)
        entries = journal.reopen(path, identity.digest, partial(sampled_fingerprint, tally.model, settings, options))
    kept = [entries[key] for key in tally.keys if key in entries and entries[key].stands(time_limit)]
    for entry in kept:
        tally.add(entry.row)
    tally.resumed = len(kept)
    advice = "cannot be ruled out. If there were any, delete that file and scan again."
    if unsure := sum(not entry.identified for entry in kept):
        current().note(
            f"{unsure:,} of the rows in {path} come from an earlier ocp, which did not identify the problem exactly. "
            f"Edits since then {advice}"
        )
    if kept and identity.unread:
        current().note(
            f"Rows were taken from {path}, but ocp cannot read the code of {' or '.join(identity.unread)}. "
            f"Edits to it {advice}"
        )


@contextmanager
def _recording(tally: _Tally, out: str | os.PathLike[str], time_limit: float) -> Iterator[Callable[[Row], None]]:
    """Yields a function that adds a row to the tally and to the files."""
    call, path, due = current(), _journal_of(out), 0.0

    def record(row: Row) -> None:
        nonlocal due
        tally.add(row)
        hurried = call.limit_text in row.message  # by the scan's own limit, so it did not get all of its time
        file.write(journal.line_of(journal.Entry(row, 0.0 if hurried else time_limit)))
        file.flush()
        if (now := time.monotonic()) > due:  # the table is rewritten whole, so not too often
            with suppress(OSError):  # a spreadsheet may have locked it; the last write tells
                tally.result().save(out)
            due = time.monotonic() + max(1.0, 20 * (time.monotonic() - now))

    try:
        with path.open("a", encoding="utf-8", newline="") as file:
            yield record
    finally:
        try:
            if tally.done:
                tally.result().save(out)
        except OSError as error:
            call.note(
                f"{error.strerror}. The results are safe in {path}. Close any program that has the table open, and "
                "run the scan again to write it."
            )
