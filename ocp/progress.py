"""Progress on a terminal, for work that turns out to be long. Silent anywhere else."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_PATIENCE = 1.5  # seconds before anything is shown
_showing = False  # only the outermost piece of work reports


@contextmanager
def interruptible() -> Iterator[None]:
    """Ctrl-C during a call into CasADi can come back as another error. Make it a `KeyboardInterrupt` again."""
    try:
        yield
    except (SystemError, RuntimeError) as error:
        if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt) or "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise


@contextmanager
def status(wanted: bool | None = None) -> Iterator[Callable[[str], None]]:
    """Yields a function that says what is going on. `wanted` forces the display on or off."""
    global _showing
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

        _showing = True
        try:
            yield report
        finally:
            _showing = False


@contextmanager
def bar(what: str, total: int, done: int = 0, wanted: bool | None = None) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each of so many pieces of work."""
    global _showing
    if not _shown(wanted):
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as display:
        task, _showing = display.add_task(what, total=total, completed=done), True
        try:
            yield lambda: display.advance(task)
        finally:
            _showing = False


def _shown(wanted: bool | None) -> bool:
    return not _showing and (wanted if wanted is not None else sys.stderr is not None and sys.stderr.isatty())
