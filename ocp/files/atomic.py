"""Reading files within a limit, and writing them so that a failure leaves what was there before."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ocp.errors import ModelError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yields a file that takes the place of `path` only once it is complete. Missing folders are made."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, f"Cannot write {os.fspath(path)}: {error.strerror or error}") from None
    finally:
        if draft.exists():
            draft.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    """A file that is over the limit is refused before any of it is read."""
    try:
        if (size := Path(path).stat().st_size) > limit:
            raise ModelError(f"{path} has {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB.")
        with Path(path).open("rb") as file:
            content = file.read(size + 1)  # `read` sets aside as much as it is asked for
            if len(content) > size:  # a pipe, which has no size
                content += file.read(limit + 1 - len(content))
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
    if len(content) > limit:
        raise ModelError(f"{path} has more than the limit of {limit / 1e6:,.0f} MB.")
    return content
