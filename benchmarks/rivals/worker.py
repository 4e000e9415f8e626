"""Runs one peer on ever finer meshes. It reads a request as JSON on standard input, and prints the rows."""

import json
import multiprocessing
import os
import resource
import signal
import sys
import tempfile
from collections.abc import Callable
from importlib import import_module
from typing import Any

from benchmarks.rivals.statement import Statement
from benchmarks.timing import median_time

Solve = Callable[[Statement, int], float]
_LEVELS = 12
_BYTES = 6 * 10**9  # the meshes keep doubling, and must not fill the machine's memory


def _attempt(solve: Solve, statement: Statement, level: int, repeats: int, limit: float, sender: Any) -> None:
    os.setsid()  # so that a time-out also ends the solver that GEKKO starts
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_AS, (_BYTES, _BYTES))
    try:
        seconds, value = median_time(lambda: solve(statement, level), repeats, limit / 10)
        error = abs(value * statement.factor - statement.optimum) / abs(statement.factor)
        sender.send({"seconds": seconds, "error": error})
    except Exception as error:  # each peer has its own way to fail
        sender.send({"failure": "fails", "message": str(error)[:300]})


def limited(solve: Solve, statement: Statement, level: int, repeats: int, limit: float) -> dict[str, Any]:
    receiver, sender = multiprocessing.Pipe(duplex=False)
    arguments = (solve, statement, level, repeats, limit, sender)
    child = multiprocessing.get_context("fork").Process(target=_attempt, args=arguments)
    child.start()
    assert child.pid is not None
    sender.close()  # so that a crash is seen at once
    if receiver.poll(limit):
        try:
            row = receiver.recv()
        except EOFError:
            row = {"failure": "fails", "message": "crashed"}
    else:
        row = {"failure": "time-out"}
        os.killpg(child.pid, signal.SIGKILL)
    child.join()
    return row


def ladder(solve: Solve, statement: Statement, repeats: int, limit: float) -> list[dict[str, Any]]:
    """The defaults, then finer meshes until 1e-8, the time limit, or two failures in a row."""
    rows = []
    for level in range(_LEVELS):
        rows.append(row := {"level": level} | limited(solve, statement, level, repeats, limit))
        # Twice the mesh takes at least twice the time.
        too_slow = level > 0 and (row.get("failure") == "time-out" or row.get("seconds", 0) > 0.6 * limit)
        failing = level > 1 and all("failure" in earlier for earlier in rows[-2:])
        if too_slow or failing or row.get("error", 1) <= 1e-8:
            break
    return rows


def main(peer: str) -> None:
    request, rows = json.load(sys.stdin), []
    with os.fdopen(os.dup(1), "w") as answer, tempfile.TemporaryDirectory() as tempfile.tempdir:
        os.dup2(2, 1)  # the peers' own printing must not mix with the answer
        solve = import_module(f"benchmarks.rivals.with_{peer}").solve
        solve(Statement(**request["warm_up"]), 0)  # imports aside
        for name, data in request["problems"].items():
            runs = ladder(solve, Statement(**data), request["repeats"], request["limit"])
            rows += [{"problem": name, "solver": peer} | row for row in runs]
        json.dump(rows, answer)


if __name__ == "__main__":
    main(sys.argv[1])
