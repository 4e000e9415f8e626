"""Progress on a terminal or in a notebook, for work that turns out to be long. Silent anywhere else."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from typing import Any

_PATIENCE, _PAUSE = 1.5, 0.3  # seconds: before anything is shown, and between two messages to a notebook


@contextmanager
def status(wanted: bool | None) -> Iterator[Callable[[str], None]]:
    """Yields a function that says what is going on. `wanted` forces the display on or off."""
    if not _shown(wanted):
        yield lambda text: None
        return
    if notebook():
        with _in_a_notebook(wanted) as show:
            yield show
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
def bar(what: str, total: int, done: int, wanted: bool | None) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each of so many pieces of work."""
    if not _shown(wanted):
        yield lambda: None
        return
    if notebook():
        with _in_a_notebook(wanted) as show:
            counter = count(done + 1)
            yield lambda: show(f"{what}: {next(counter):,} of {total:,}")
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as display:
        task = display.add_task(what, total=total, completed=done)
        yield lambda: display.advance(task)


def notebook() -> Any:
    """IPython's shell if this is a notebook's kernel, and otherwise None."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return shell if getattr(shell, "kernel", None) else None


@contextmanager
def _in_a_notebook(wanted: bool | None) -> Iterator[Callable[[str], None]]:
    """One line that is rewritten, and wiped at the end. Rich would need ipywidgets for that."""
    due, name, shown = time.monotonic() + (0 if wanted else _PATIENCE), {"display_id": os.urandom(16).hex()}, False

    def show(text: str) -> None:
        nonlocal due, shown
        if time.monotonic() >= due:
            notebook().display_pub.publish({"text/plain": text}, transient=name, update=shown)
            due, shown = time.monotonic() + _PAUSE, True

    try:
        yield show
    finally:
        if shown:
            notebook().display_pub.publish({"text/plain": "", "text/html": ""}, transient=name, update=True)


def _shown(wanted: bool | None) -> bool:
    return wanted if wanted is not None else bool(notebook()) or (sys.stderr is not None and sys.stderr.isatty())
