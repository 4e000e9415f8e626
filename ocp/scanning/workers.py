"""Solving chains of scenarios: one after another, in processes, or on a Dask cluster."""

from __future__ import annotations

import pickle
from collections.abc import Generator, Iterator, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from ocp.errors import ModelError, SolveError
from ocp.model.problem import Problem
from ocp.runtime.calls import ONE_AT_A_TIME, Limit, current, within
from ocp.scanning.result import Row
from ocp.scanning.scenarios import Values
from ocp.solving.solve import quietly

if TYPE_CHECKING:
    from distributed import Client


def solved_rows(
    problem: Problem, work: list[list[Values]], options: Mapping[str, Any], jobs: int, client: Client | None
) -> Generator[Row, None, None]:
    """The rows as they finish. It stops early when the scan's own time is up."""
    call = current()
    if client is None and (jobs == 1 or len(work) < 2):
        for chain in work:
            yield from _solve_chain(problem, chain, options)
        return
    with ONE_AT_A_TIME:
        pickled, limit = pickle.dumps(problem), call.handed_on()
    if client is not None:
        from distributed import as_completed

        futures = [client.submit(_remotely, pickled, chain, options, limit, pure=False) for chain in work]
        try:
            for future in as_completed(futures):
                yield from future.result()
        finally:
            client.cancel(futures)
    else:
        from joblib import Parallel, delayed

        tasks = (delayed(_remotely)(pickled, chain, options, limit) for chain in work if not call.expired)
        for rows in Parallel(jobs, return_as="generator_unordered", batch_size=1)(tasks):
            yield from rows


@lru_cache(maxsize=2)
def _unpickled(pickled: bytes) -> Problem:
    """So that a worker compiles the problem once."""
    return pickle.loads(pickled)


def _remotely(pickled: bytes, chain: list[Values], options: Mapping[str, Any], limit: Limit) -> list[Row]:
    with ONE_AT_A_TIME, within(limit):  # a Dask worker may have several threads
        return list(_solve_chain(_unpickled(pickled), chain, options))


def _solve_chain(problem: Problem, chain: list[Values], options: Mapping[str, Any]) -> Iterator[Row]:
    guess = options.get("guess")
    for values in chain:
        if current().expired:
            return
        parameters = {**(options.get("parameters") or {}), **values}
        try:
            s, message = quietly(problem, **{**options, "parameters": parameters, "guess": guess, "progress": False})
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
            arcs={name: " ".join(arc.kind for arc in arcs) for name, arcs in s.arcs.items()},
            variables=dict(s.variables),
            final={name: x(s.end) for name, x in s.states.items()},
            costates={name: price(s.start, "left") for name, price in s.costates.items()},
        )
