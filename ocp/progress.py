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
    if _showing or not (wanted if wanted is not None else sys.stderr is not None and sys.stderr.isatty()):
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
