"""What `ocp` raises and warns of."""

from __future__ import annotations

from collections.abc import Iterable
from difflib import get_close_matches
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from ocp.solution.result import Solution

Reason = Literal["infeasible", "unbounded", "unconverged", "unsupported"]


class ModelError(ValueError):
    """The statement of a problem, or something given along with it, is wrong."""


class SolveError(RuntimeError):
    """No solution was found.

    `reason` is "infeasible", "unbounded", "unconverged" or "unsupported" (the method cannot handle the problem).
    `last_iterate` is where the method stopped, if it got anywhere. It samples and plots like a `Solution`, and its
    `converged` is false.
    """

    def __init__(self, message: str, reason: Reason = "unconverged", last_iterate: Solution | None = None) -> None:
        super().__init__(message)
        self.reason = reason
        self.last_iterate = last_iterate


class OutOfTime(SolveError):
    """A time limit ended the work. Code that goes on after a failed solve must not go on after this."""


class AccuracyWarning(UserWarning):
    """A checked solution was returned, but it falls short of the accuracy asked for."""


def unknown_name(what: str, name: object, known: Iterable[str]) -> str:
    """A message for a name that does not exist, with the likeliest mend."""
    names = list(known)
    if not names:
        return f"Unknown {what} {name!r}: there are none."
    close = [n for n in names if n.lower() == str(name).lower()] or get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    listed = ", ".join(names[:24]) + (", …" if len(names) > 24 else "")
    return f"Unknown {what} {name!r}.{hint} The choices are: {listed}."
