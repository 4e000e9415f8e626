"""Solving chains of scenarios: one after another, in processes, or on a Dask cluster."""

from __future__ import annotations

import pickle
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import lru_cache
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any

from ocp.errors import ModelError, SolveError
from ocp.model.problem import Problem
from ocp.runtime.calls import ONE_AT_A_TIME, Limit, current, within
from ocp.scanning.processes import WorkersLost, in_processes
from ocp.scanning.result import Row
from ocp.scanning.scenarios import Values
from ocp.solving.solve import quietly

if TYPE_CHECKING:
    from distributed import Client

_POLL_SECONDS = 1.0
_DESERTED_POLLS = 120  # how long a cluster that has lost all its workers may take to get new ones


def solved_rows(
    problem: Problem, work: list[list[Values]], options: Mapping[str, Any], jobs: int, client: Client | None
) -> Generator[Row, None, None]:
    """The rows as they finish. It stops early when the scan's own time is up, and may raise `WorkersLost`."""
    call = current()
    if client is None and (jobs == 1 or len(work) < 2):
        for chain in work:
            yield from _solve_chain(problem, chain, options)
        return
    with ONE_AT_A_TIME:
        pickled, limit = pickle.dumps(problem), call.handed_on()
    tasks = [(pickled, chain, options, limit) for chain in work]
    if client is not None:
        yield from _on_cluster(client, tasks)
    else:
        for _, rows in in_processes(_remotely, tasks, jobs, lambda: not call.expired):
            yield from rows


def _on_cluster(client: Client, tasks: list[tuple[Any, ...]]) -> Iterator[Row]:
    """Dask itself gives the task of a worker that dies to another, a few times."""
    from distributed import KilledWorker

    staffed, lost = bool(client.nthreads()), ""
    finished: SimpleQueue[Any] = SimpleQueue()
    futures = [client.submit(_remotely, *task, pure=False) for task in tasks]
    try:
        for future in futures:
            future.add_done_callback(finished.put)
        for done in range(len(futures)):
            if (future := _next_finished(client, finished, staffed or done > 0)) is None:
                return
            try:
                yield from future.result()
            except KilledWorker:
                lost = "Dask's workers were killed again and again on the same scenarios, perhaps for lack of memory."
    except (CancelledError, OSError) as error:
        raise WorkersLost(f"The Dask cluster cancelled the work or went away ({type(error).__name__}).") from None
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.cancel(futures)
    if lost:
        raise WorkersLost(lost)


def _next_finished(client: Client, finished: SimpleQueue[Any], staffed: bool) -> Any:
    """None if time is up with no worker to say so. A cluster that was never `staffed` may be queueing for workers."""
    deserted = 0
    while deserted < _DESERTED_POLLS:
        with suppress(Empty):
            return finished.get(timeout=_POLL_SECONDS)
        if client.status == "running" and client.nthreads():
            staffed, deserted = True, 0
        elif current().expired:
            return None
        else:
            deserted += staffed
    raise WorkersLost("All of Dask's workers were killed or left, and no others came.")


@lru_cache(maxsize=2)
def _unpickled(pickled: bytes) -> Problem:
    """So that a worker compiles the problem once."""
    return pickle.loads(pickled)


def _remotely(pickled: bytes, chain: list[Values], options: Mapping[str, Any], limit: Limit) -> list[Row]:
    with ONE_AT_A_TIME, within(limit):  # a Dask worker may have several threads
        return list(_solve_chain(_unpickled(pickled), chain, options))


def _solve_chain(problem: Problem, chain: list[Values], options: Mapping[str, Any]) -> Iterator[Row]:
    guess = options.get("guess")
    search = True if guess is None else None  # a neighbour's solution only saves time, and must not choose the basin
    for values in chain:
        if current().expired:
            return
        parameters = {**(options.get("parameters") or {}), **values}
        try:
            s, message = quietly(
                problem, **{**options, "parameters": parameters, "guess": guess, "progress": False, "search": search}
            )
        except (ModelError, SolveError) as error:
            s, message = None, str(error)
        if message and current().expired:
            return  # the scan's time ended it, so it says nothing of the scenario
        if s is None:
            yield Row(values, "failed", message=message)
            continue
        guess = options.get("guess") if message else s
        yield Row(
            values,
            "inaccurate" if message else "ok",
            s.objective,
            s.objective_error,
            message,
            optimality=s.optimality,
            arcs={name: " ".join(arc.kind for arc in arcs) for name, arcs in s.arcs.items()},
            variables=dict(s.variables),
            final={name: x(s.end) for name, x in s.states.items()},
            costates={name: price(s.start, "left") for name, price in s.costates.items()},
        )
