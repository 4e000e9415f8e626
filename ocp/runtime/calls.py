"""One object for a call's deadline, interrupt, progress and notes.

A public function opens a `Call`, and all that it runs finds it with `current()`. Time runs out in two steps. At the
deadline the solvers stop improving, and check the best that they have. At the cutoff, a little later, any `checkpoint`
raises `OutOfTime`. Every evaluation of a CasADi function passes a checkpoint.
"""

from __future__ import annotations

import math
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import wraps
from types import FrameType
from typing import NamedTuple, ParamSpec, TypeVar

import numpy as np

from ocp.errors import AccuracyWarning, ModelError, OutOfTime
from ocp.runtime import arguments, progress

# From the deadline to the cutoff. A call promises to end within 2 s, or a tenth of its limit; the rest of that is for
# the steps between checkpoints, and for a command's start and exit.
_GRACE_SECONDS, _GRACE_SHARE = 0.5, 0.04
_EARLIEST_CUTOFF = 1.3  # seconds; under however short a limit, a small problem gets its imports and a first answer
_SEARCH_SHARE = 2 / 3  # of the time; the rest is for taking what a search found to full accuracy

ONE_AT_A_TIME = threading.RLock()  # neither MUMPS nor the cached integrators can serve two threads
clock: Callable[[], float] = time.monotonic


class Limit(NamedTuple):
    """A call's time limit, as other processes can read it."""

    seconds: float
    ends: float  # by the wall clock


@dataclass(eq=False)
class Call:
    time_limit: float = math.inf  # the one that binds, which may be that of an enclosing call
    began: float = 0.0
    deadline: float = math.inf
    cutoff: float = math.inf
    interrupted: threading.Event = field(default_factory=threading.Event)  # shared with the calls around it
    outer: Call | None = None
    display: Callable[[str], None] | None = None
    name: str = "This function"  # the public one that the user called
    short_search: bool = False  # the clock ended a search
    notes: list[str] = field(default_factory=list)  # shortfalls, for the one warning at the end

    @property
    def seconds_left(self) -> float:
        return self.deadline - clock()

    @property
    def expired(self) -> bool:
        return self.seconds_left < 0

    @property
    def limit_text(self) -> str:
        return f"The time limit of {self.time_limit:g} s"

    def shorten(self, time_limit: float, deadline: float) -> None:
        self.time_limit, self.deadline = time_limit, deadline
        self.cutoff = min(
            self.cutoff, deadline + max(_GRACE_SECONDS, _GRACE_SHARE * time_limit, _EARLIEST_CUTOFF - time_limit)
        )

    def expire(self) -> None:
        """Treat the deadline as passed, when what is left is too short to use."""
        if self.outer is not None and self.outer.deadline == self.deadline:
            self.outer.expire()
        self.deadline = min(self.deadline, self.began)

    def handed_on(self) -> Limit:
        return Limit(self.time_limit, time.time() + self.seconds_left)

    def out_of_time(self) -> OutOfTime:
        return OutOfTime(f"{self.limit_text} ran out before there was a checked result. Raise `time_limit`.")

    def afford(self, seconds: float) -> None:
        """Give up now, rather than start a step that cannot be stopped and would end after the cutoff."""
        if clock() + seconds > self.cutoff:
            raise OutOfTime(f"{self.limit_text} is too short for a problem of this size. Raise `time_limit`.")

    def may_search(self) -> bool:
        """Whether there is time for one more start. Ask only if one is wanted, since a no is noted."""
        if clock() - self.began <= _SEARCH_SHARE * (self.deadline - self.began):
            return True
        self.note_short_search()
        return False

    def note_short_search(self) -> None:
        self.short_search = True
        self.note(f"{self.limit_text} cut the search short, so there may be a better optimum.")

    def note(self, text: str) -> None:
        if text and text not in self.notes:
            self.notes.append(text)

    def show(self, text: str) -> None:
        if self.display is not None:
            self.display(text)


_current: ContextVar[Call | None] = ContextVar("ocp_call", default=None)


def current() -> Call:
    """The innermost call of this thread; outside any, one without limits."""
    return _current.get() or Call()


def checkpoint() -> None:
    if (call := _current.get()) is not None:
        if call.interrupted.is_set():
            raise KeyboardInterrupt
        if clock() > call.cutoff:
            raise call.out_of_time()


def checked_limit(time_limit: float | None, name: str = "time_limit") -> float:
    if time_limit is None:
        return math.inf
    if not (seconds := arguments.number(time_limit, name)) > 0:
        raise ModelError(f"{name} must be positive, but is {time_limit}.")
    return seconds


@contextmanager
def calling(time_limit: float | None = None, shown: bool | None = None, *, computes: bool = True) -> Iterator[Call]:
    """A call within the limits of those around it. `shown` forces the progress display on or off.

    A call that `computes` waits until no other thread does, and its clock starts then. One that only hands out work,
    as a scan does, must not: its workers may be threads.
    """
    seconds, outer = checked_limit(time_limit), _current.get()
    with ExitStack() as stack:
        if computes:
            stack.enter_context(ONE_AT_A_TIME)
            stack.enter_context(np.errstate(all="ignore"))  # trial points overflow; the checks judge the result
        call = replace(outer or Call(), began=clock(), outer=outer, short_search=False, notes=[])
        if call.began + seconds < call.deadline:
            call.shorten(seconds, call.began + seconds)
        if computes and call.display is None:
            call.display = stack.enter_context(progress.status(shown))
        if outer is None:
            stack.enter_context(_recording_interrupts(call.interrupted))
        stack.callback(_current.reset, _current.set(call))
        yield call


@contextmanager
def within(limit: Limit) -> Iterator[Call]:
    """A worker's part of a call in another process."""
    with calling(computes=False) as call:
        if (deadline := clock() + limit.ends - time.time()) < call.deadline:
            call.shorten(limit.seconds, deadline)
        yield call


@contextmanager
def finishing() -> Iterator[None]:
    """Lift the cutoff for the short work of handing over a result that is already checked."""
    token = _current.set(replace(current(), cutoff=math.inf))
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def counting(what: str, total: int, done: int = 0, shown: bool | None = None) -> Iterator[Callable[[], None]]:
    """A progress bar in place of the displays of the calls within. Yields a function to call after each piece."""
    call = current()
    before, call.display = call.display, lambda text: None
    try:
        with progress.bar(what, total, done, shown if before is None else False) as advance:
            yield advance
    finally:
        call.display = before


@contextmanager
def _recording_interrupts(interrupted: threading.Event) -> Iterator[None]:
    """CasADi turns a Ctrl-C into a solver's status, a failed right-hand side or some other error. So it is recorded
    as it arrives, and raised again at the next checkpoint."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return

    def record(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except KeyboardInterrupt:
            interrupted.set()
            raise

    signal.signal(signal.SIGINT, record)
    try:
        yield
    except Exception:
        if not interrupted.is_set():
            raise
    finally:
        signal.signal(signal.SIGINT, handler)
    if interrupted.is_set():
        raise KeyboardInterrupt from None


def warn_of(call: Call) -> None:
    """Issue a call's notes as one warning, at the line that called the public function that calls this."""
    if call.notes:
        warnings.warn(" ".join(call.notes), AccuracyWarning, stacklevel=3)


Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def public(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function in a call of its own, under its keywords `time_limit` and `progress`, and warn of its notes."""

    @wraps(function)
    def boundary(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with calling(keywords.get("time_limit"), keywords.get("progress")) as call:  # type: ignore[arg-type]
            if call.outer is None or call.name == Call.name:
                call.name = ("analysis." if ".analysis." in function.__module__ else "ocp.") + function.__name__
            result = function(*args, **keywords)
        warn_of(call)
        return result

    return boundary
