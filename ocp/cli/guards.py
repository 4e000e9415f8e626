"""What keeps a command from ignoring an option, or writing over what it reads."""

from __future__ import annotations

import os
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from typer.core import TyperCommand

from ocp.errors import ModelError


class Command(TyperCommand):
    """Refuses a second use of an option that takes one value, where the parser would keep only the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for option, count in Counter(self.make_parser(ctx).parse_args(list(args))[2]).items():
            if count > 1 and not (option.multiple or getattr(option, "is_flag", False)):
                ctx.fail(f"{option.opts[0]} is given {count} times, but takes one value.")
        return super().parse_args(ctx, args)


def refuse(reason: str, **options: object) -> None:
    """Raise if any of the options was given. `reason` completes a sentence that starts with its name."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise ModelError(f"--{name.replace('_', '-')} {reason}")


def _same(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def keep_apart(outputs: Iterable[Path | None], inputs: Iterable[str | Path | None]) -> None:
    """Refuse to write over an input, or to write one file twice."""
    written, read = [path for path in outputs if path is not None], {Path(path) for path in inputs if path is not None}
    for i, path in enumerate(written):
        if path.exists() and any(_same(path, other) for other in read):
            raise ModelError(f"{path} is read by this command, which will not write over it. Choose another name.")
        if any(_same(path, other) for other in written[:i]):
            raise ModelError(f"{path} is named for two outputs. Give each a name of its own.")


_watchers: list[list[str]] = []


@cache
def _watch_opens() -> None:
    """An audit hook cannot be removed, so there is only ever one."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if _watchers and event == "open" and not isinstance(arguments[0], int) and not arguments[2] & os.O_WRONLY:
            _watchers[-1].append(os.fsdecode(arguments[0]))

    sys.addaudithook(hook)


@contextmanager
def files_read() -> Iterator[list[str]]:
    """Yields a list of the files that a user's own code reads or imports meanwhile, by whatever library."""
    _watch_opens()
    modules, paths = set(sys.modules), list[str]()
    _watchers.append(paths)
    try:
        yield paths
    finally:
        _watchers.pop()
    paths += filter(None, (getattr(sys.modules[name], "__file__", None) for name in sys.modules.keys() - modules))
