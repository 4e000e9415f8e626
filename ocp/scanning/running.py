"""`scan`: solving scenarios one after another, in processes, or on a Dask cluster."""

from __future__ import annotations

import os
import pickle
import time
from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from ocp.errors import ModelError, SolveError
from ocp.model import checks
from ocp.model.compiler import compile_problem
from ocp.model.problem import Problem
from ocp.progress import bar
from ocp.scanning import journal
from ocp.scanning.result import Row, Scan
from ocp.scanning.scenarios import Values, chains, scenarios_from
from ocp.solution.files import suffix_of
from ocp.solving import ONE_AT_A_TIME, checked_settings, quietly


def scan(
    problem: Problem,
    grid: Any,
    *,
    out: str | os.PathLike[str] | None = None,
    jobs: int = 1,
    client: Any = None,
    warm: bool = True,
    progress: bool | None = None,
    **options: Any,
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
    options:  passed to `solve`.
    """
    model = compile_problem(problem)
    settings = checked_settings(
        **{name: value for name, value in options.items() if name not in ("parameters", "guess")}
    )
    if jobs != -1:
        checks.whole("jobs", jobs, 1)
    scenarios, labels = scenarios_from(grid, list(model.parameters))
    defaults = {name: model.parameters[name] for scenario in scenarios for name in scenario}
    warm = warm and not (len(model.steps) > 1 and model.declared_variables)

    def result() -> Scan:
        found = (replace(done[key], label=label) for key, label in zip(keys, labels) if key in done)
        return Scan(model.title, tuple(found), defaults, dict(model.units), resumed)

    with ExitStack() as stack:
        done, keys, record = {}, [journal.key(scenario) for scenario in scenarios], None
        if out is not None:
            suffix_of(out, (".csv",))
            path = Path(f"{os.fspath(out)}.journal")
            chosen = {
                "method": options.get("method", "collocation"),
                "parameters": dict(options.get("parameters") or {}),
            }
            identity = journal.fingerprint(model, vars(replace(settings, time_limit=1.0)) | chosen)
            done = {journal.key(row.parameters): row for row in journal.reopen(path, identity)}
            record = stack.enter_context(path.open("a", encoding="utf-8", newline=""))
            stack.callback(lambda: result().save(out) if done else None)
        resumed = sum(key in done for key in keys)
        work = [
            left
            for chain in chains(scenarios, model.parameters)
            if (left := [scenarios[i] for i in chain if keys[i] not in done])
        ]
        work = work if warm else [[scenario] for chain in work for scenario in chain]
        advance, due = stack.enter_context(bar("Scenarios", len(keys), resumed, progress)), 0.0
        for row in stack.enter_context(closing(_rows(problem, work, options, jobs, client))):
            done[journal.key(row.parameters)] = row
            if record is not None and out is not None:
                record.write(journal.line_of(row))
                record.flush()
                if (now := time.monotonic()) > due:  # the table is rewritten whole, so not too often
                    result().save(out)
                    due = time.monotonic() + max(1.0, 20 * (time.monotonic() - now))
            advance()
    return result()


def _rows(
    problem: Problem, work: list[list[Values]], options: Mapping[str, Any], jobs: int, client: Any
) -> Generator[Row, None, None]:
    if client is not None:
        from distributed import as_completed

        pickled = pickle.dumps(problem)
        futures = [client.submit(_remotely, pickled, chain, options, pure=False) for chain in work]
        try:
            for future in as_completed(futures):
                yield from future.result()
        finally:
            client.cancel(futures)
    elif jobs != 1 and len(work) > 1:
        from joblib import Parallel, delayed

        pickled = pickle.dumps(problem)
        for rows in Parallel(jobs, return_as="generator_unordered", batch_size=1)(
            delayed(_remotely)(pickled, chain, options) for chain in work
        ):
            yield from rows
    else:
        for chain in work:
            yield from _solve_chain(problem, chain, options)


@lru_cache(maxsize=2)
def _unpickled(pickled: bytes) -> Problem:
    """So that a worker compiles the problem once."""
    return pickle.loads(pickled)


def _remotely(pickled: bytes, chain: list[Values], options: Mapping[str, Any]) -> list[Row]:
    with ONE_AT_A_TIME:  # a Dask worker may have several threads
        return list(_solve_chain(_unpickled(pickled), chain, options))


def _solve_chain(problem: Problem, chain: list[Values], options: Mapping[str, Any]) -> Iterator[Row]:
    guess = options.get("guess")
    for values in chain:
        given = {
            **options,
            "parameters": {**(options.get("parameters") or {}), **values},
            "guess": guess,
            "progress": False,
        }
        try:
            s, message = quietly(problem, **given)
        except (ModelError, SolveError) as error:
            yield Row(values, "failed", message=str(error))
            continue
        guess = options.get("guess") if message else s
        yield Row(
            values,
            "inaccurate" if message else "ok",
            s.objective,
            s.objective_error,
            message,
            arcs={name: " ".join(arc.kind for arc in arcs) for name, arcs in s.arcs.items()},
            variables=dict(s.variables),
            final={name: x(s.end) for name, x in s.states.items()},
            costates={name: price(s.start, "left") for name, price in s.costates.items()},
        )
