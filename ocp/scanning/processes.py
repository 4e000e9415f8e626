"""Work in local processes, which end with their parent and are replaced if they die."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from ocp.errors import SolveError

_FRUITLESS = 3  # deaths in a row with no task finished, after which more tries are pointless
_WATCH_SECONDS = 0.2

Result = TypeVar("Result")


class WorkersLost(SolveError):
    """Workers died, and trying again did not help. All that could be finished has been handed over."""


def in_processes(
    function: Callable[..., Result],
    tasks: Sequence[tuple[Any, ...]],
    jobs: int,
    wanted: Callable[[], bool] = lambda: True,
) -> Iterator[tuple[int, Result]]:
    """Each task's index and result, as they finish. A task is handed out only while more are `wanted`."""
    from joblib import Parallel, delayed, effective_n_jobs

    left, deaths = dict.fromkeys(range(len(tasks))), 0
    while deaths < _FRUITLESS:
        calls = (delayed(_numbered)(index, function, tasks[index]) for index in list(left) if wanted())
        try:
            for index, result in Parallel(jobs, _backend(), return_as="generator_unordered", batch_size=1)(calls):
                del left[index]
                deaths = 0
                yield index, result
            return
        except BrokenProcessPool:
            deaths += 1
            for index in list(left)[: effective_n_jobs(jobs)]:  # one of these may be the cause, so the rest go first
                left[index] = left.pop(index)
    raise WorkersLost(
        f"A worker process was killed {_FRUITLESS} times in a row, perhaps for lack of memory. Try fewer jobs."
    )


def _numbered(index: int, function: Callable[..., Result], task: tuple[Any, ...]) -> tuple[int, Result]:
    return index, function(*task)


def _backend() -> Any:
    from joblib.parallel import LokyBackend

    class Watching(LokyBackend):  # before joblib 1.5, `Parallel` passes on no initializer
        def configure(self, *args: Any, **options: Any) -> Any:
            return super().configure(*args, **options, initializer=_end_with, initargs=(os.getpid(),))

    return Watching()


def _end_with(parent: int) -> None:
    """A parent that is killed cannot tell its workers, so each one watches."""

    def watch() -> None:
        if sys.platform == "win32":
            import _winapi

            _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE)
        else:
            while os.getppid() == parent:
                time.sleep(_WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
