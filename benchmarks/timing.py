"""Medians of wall time, and peak memory. This needs only the standard library, as the peers' worker uses it too."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

Result = TypeVar("Result")


def median_time(action: Callable[[], Result], repeats: int, budget: float = 3.0) -> tuple[float, Result]:
    """Seconds, and the last result. Runs stop early once they have taken `budget` seconds together."""
    seconds: list[float] = []
    while True:
        began = time.perf_counter()
        result = action()
        seconds.append(time.perf_counter() - began)
        if len(seconds) >= repeats or sum(seconds) > budget:
            return statistics.median(seconds), result


def peak_megabytes() -> float:
    """Of this whole process, with its imports."""
    if sys.platform == "linux":  # getrusage would start from the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_new_process(function: Callable[..., Result], *arguments: Any) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
