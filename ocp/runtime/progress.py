"""Progress on a terminal, for work that turns out to be long. Silent anywhere else."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_PATIENCE = 1.5  # seconds before anything is shown


@contextmanager
def status(wanted: bool | None = None) -> Iterator[Callable[[str], None]]:
    """Yields a function that says what is going on. `wanted` forces the display on or off."""
    if not _shown(wanted):
        yield lambda text: None
        return
    began = time.monotonic()
    line: Any = None
    with ExitStack() as stack:

        def report(text: str) -> None:
            nonlocal line
            if line is None and (wanted or time.monotonic() - began > _PATIENCE):
                from rich.console import Console

                line = stack.enter_context(Console(stderr=True).status(""))
            if line is not None:
                from rich.text import Text

                line.update(Text(text))

        yield report


@contextmanager
def bar(what: str, total: int, done: int = 0, wanted: bool | None = None) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each of so many pieces of work."""
    if not _shown(wanted):
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as display:
        task = display.add_task(what, total=total, completed=done)
        yield lambda: display.advance(task)


def _shown(wanted: bool | None) -> bool:
    return wanted if wanted is not None else sys.stderr is not None and sys.stderr.isatty()
