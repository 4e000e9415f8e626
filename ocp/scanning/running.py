"""`scan`: many scenarios, recorded as they finish."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from ocp.files.saving import suffix_of
from ocp.model.compiled import Model
from ocp.model.compiler import compile_problem
from ocp.model.problem import Problem
from ocp.runtime import arguments
from ocp.runtime.calls import ONE_AT_A_TIME, calling, checked_limit, counting, warn_of
from ocp.scanning import journal
from ocp.scanning.result import Row, Scan
from ocp.scanning.scenarios import Grid, Values, chains, scenarios_from
from ocp.scanning.workers import solved_rows
from ocp.solving.solve import DEFAULT_TIME_LIMIT, Options, checked_settings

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
              CSV file with a column for each parameter.
    out:      a .csv file that receives the results as they come. Beside it, a file ending in .journal lets the same
              call resume where it stopped.
    jobs:     the number of local processes; −1 for one a core.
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
        with ONE_AT_A_TIME:
            model = compile_problem(problem)
            identity = "" if out is None else journal.fingerprint(model, settings, options)
        tally = _Tally(model, *scenarios_from(grid, list(model.parameters)))
        record = stack.enter_context(_recording(tally, out, identity))
        warm = warm and not (len(model.steps) > 1 and model.declared_variables)
        advance = stack.enter_context(counting("Scenarios", len(tally.keys), tally.resumed, progress))
        for row in stack.enter_context(closing(solved_rows(problem, tally.work(warm), passed, jobs, client))):
            record(row)
            advance()
    late = f"{call.limit_text} ran out before this scenario was solved."
    left = {key: Row(dict(key), "failed", message=late) for key in tally.keys if key not in tally.done}
    if left:
        call.note(f"{call.limit_text} ran out with {len(left):,} of {len(tally.keys):,} scenarios unsolved.")
    tally.done |= left
    warn_of(call)
    return tally.result()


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


@contextmanager
def _recording(tally: _Tally, out: str | os.PathLike[str] | None, identity: str) -> Iterator[Callable[[Row], None]]:
    """Takes up the rows of an earlier run. Yields a function that adds a row to the tally and to the files."""
    if out is None:
        yield tally.add
        return
    suffix_of(out, (".csv",))
    path, due = Path(f"{os.fspath(out)}.journal"), 0.0
    for row in journal.reopen(path, identity):
        tally.add(row)
    tally.resumed = sum(key in tally.done for key in tally.keys)

    def record(row: Row) -> None:
        nonlocal due
        tally.add(row)
        file.write(journal.line_of(row))
        file.flush()
        if (now := time.monotonic()) > due:  # the table is rewritten whole, so not too often
            tally.result().save(out)
            due = time.monotonic() + max(1.0, 20 * (time.monotonic() - now))

    try:
        with path.open("a", encoding="utf-8", newline="") as file:
            yield record
    finally:
        if tally.done:
            tally.result().save(out)
