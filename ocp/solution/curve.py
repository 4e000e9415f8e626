"""A function of time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, Literal, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import unknown_name
from ocp.model.vectors import Vectors, grouped
from ocp.runtime.arrays import Array
from ocp.solution import polynomials

Side = Literal["left", "right"]


@dataclass(frozen=True)
class Cycle:
    """What happens in the `period` from `start` on is repeated for ever."""

    start: float
    period: float

    @property
    def end(self) -> float:
        """Of its first turn."""
        return self.start + self.period

    def folded(self, t: Array, side: Side = "right") -> Array:
        """Each time after the first turn, moved back into it by whole periods. Infinity goes to its start."""
        finite = np.where(np.isinf(t), self.start, t)
        # Rounding must not decide on which side of a repeated jump a time falls.
        nudge = (4 if side == "right" else -4) * np.spacing(np.maximum(np.abs(finite), abs(self.start) + self.period))
        return np.where(t + nudge > self.end, self.start + np.mod(finite - self.start + nudge, self.period), t)

    def repeated(self, times: Array, until: float) -> Array:
        """Times in order, followed by the returns of those in the first turn for as long as turns begin by `until`."""
        turns = np.arange(1, max((until - self.start) // self.period, 0) + 1)
        return np.append(times, times[times > self.start] + self.period * turns[:, None])


@dataclass(frozen=True, eq=False)
class Curve:
    """A piecewise polynomial of time, kept within its bounds. Call it with a number or an array.

    With a `cycle` it goes on for ever, although its breaks end with the cycle's first turn.
    """

    breaks: Array
    coefficients: Array  # Legendre coefficients, a row for each interval
    lower: float = -math.inf
    upper: float = math.inf
    argument: str = "t"
    cycle: Cycle | None = None

    @property
    def end(self) -> float:
        return math.inf if self.cycle else float(self.breaks[-1])

    @overload
    def __call__(self, t: float, side: Side = ...) -> float: ...
    @overload
    def __call__(self, t: Array | Sequence[float], side: Side = ...) -> Array: ...
    def __call__(self, t: ArrayLike, side: Side = "right") -> float | Array:
        """The value at t. At a jump it is the value after, or with side="left" the value before."""
        if side not in ("left", "right"):
            raise ValueError(f"side must be 'left' or 'right', but is {side!r}.")
        times = np.asarray(t, dtype=float)
        flat = times.reshape(-1)
        start, end = self.breaks[0], self.end
        # A free final time is known only to the solver's accuracy, so asking for its rounded value must work.
        slack = 1e-6 * (self.breaks[np.isfinite(self.breaks)][-1] - start)
        outside = ~((flat >= start - slack) & (flat <= end + slack))
        if outside.any():
            raise ValueError(
                f"{self.argument} = {flat[outside][0]:g} lies outside the "
                f"{'horizon' if self.argument == 't' else 'range'}, which runs from {start:g} to {end:g}."
            )
        interval, s = polynomials.locate(self.breaks, self.cycle.folded(flat, side) if self.cycle else flat, side)
        values = polynomials.at_points(self.coefficients[:, :, None], interval, s)[:, 0]
        values = np.clip(values, self.lower, self.upper)
        return values.reshape(times.shape) if times.ndim else float(values[0])

    def __repr__(self) -> str:
        return f"<Curve on [{self.breaks[0]:g}, {self.end:g}] in {len(self.coefficients)} pieces>"


@dataclass(frozen=True, eq=False)
class VectorCurve:
    """A vector's curves as one function. It gives the shape (n,) at a number, and (len(t), n) at an array."""

    entries: Mapping[str, Curve]

    def __call__(self, t: ArrayLike, side: Side = "right") -> Array:
        return np.stack([np.asarray(curve(np.asarray(t), side)) for curve in self.entries.values()], axis=-1)

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: int) -> Curve:
        return list(self.entries.values())[index]

    def __repr__(self) -> str:
        return f"<Vector of {len(self)} curves>"


def breaks_until(curve: Curve, end: float) -> Array:
    """The curve's breaks, with those of as many turns of its cycle as it takes to pass a time."""
    return curve.cycle.repeated(curve.breaks, end) if curve.cycle else curve.breaks


def through_points(at: Array, values: Array, argument: str = "t", steps: bool = False) -> Curve:
    """Straight lines through points, or steps from each to the next. Two points at one place make a jump."""
    ends = values[:-1] if steps else values[1:]
    lasting = np.diff(at) > 0
    coefficients = np.column_stack([values[:-1] + ends, ends - values[:-1]])[lasting] / 2
    return Curve(np.append(at[:-1][lasting], at[-1]), coefficients, argument=argument)


def pieces(curve: Curve) -> tuple[Array, Array]:
    """The curve's breaks and coefficients, without intervals of no length, repeats of a constant or unused degrees."""
    lasting = np.diff(curve.breaks) > 0
    starts, rows = curve.breaks[:-1][lasting], curve.coefficients[lasting]
    new = np.append(True, (rows[1:] != rows[:-1]).any(axis=1) | rows[1:, 1:].any(axis=1))
    return np.append(starts[new], curve.breaks[-1]), rows[
        new, : max(np.flatnonzero(rows.any(axis=0)).max(initial=0) + 1, 2)
    ]


Value = TypeVar("Value")


class UnknownName(KeyError):
    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would print the message as a quoted key


class ByName(Mapping[str, Value]):
    """A read-only mapping that suggests the mend for a misspelt name.

    It lists a vector's entries one by one. The vector's own name gives them together: as a `VectorCurve`, an array or
    a list.
    """

    _vectors: Vectors = MappingProxyType({})

    def __init__(self, what: str, values: Any = (), vectors: Vectors | None = None) -> None:
        self._what, self._values = what, dict(values)
        if own := {name: entries for name, entries in (vectors or {}).items() if entries[0] in self._values}:
            self._vectors = own

    def __getitem__(self, name: str) -> Value:
        if name in self._values:
            return self._values[name]
        if name not in self._vectors:
            raise UnknownName(unknown_name(self._what, name, grouped(self._values, self._vectors)))
        found: Any = {entry: self._values[entry] for entry in self._vectors[name]}
        first = next(iter(found.values()))
        together: Any = VectorCurve(found) if isinstance(first, Curve) else list(found.values())
        return np.array(together) if isinstance(first, float) else together  # type: ignore[return-value]

    def __contains__(self, name: object) -> bool:
        return name in self._values or name in self._vectors

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)


def with_vectors(result: Any, vectors: Vectors | None) -> Any:
    """A solution or a simulation, with its vectors' names known to all that it holds by name."""
    if not vectors:
        return result

    def knowing(holder: Any) -> Any:
        groups = {name: group for name, group in vars(holder).items() if isinstance(group, Mapping) and name in _NAMED}
        return replace(holder, **{name: ByName(_NAMED[name], group, vectors) for name, group in groups.items()})

    return replace(knowing(result), impulses=tuple(map(knowing, result.impulses)), vectors=dict(vectors))


_NAMED = {"controls": "control", "arcs": "control", "outputs": "output"}
_NAMED |= dict.fromkeys(("states", "costates", "before", "after", "costates_before", "costates_after"), "state")
