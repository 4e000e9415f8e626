"""Vectors. Each entry is a state, control or output of its own; a vector is a name for a column of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from ocp.errors import ModelError

Vectors: TypeAlias = Mapping[str, tuple[str, ...]]  # the names of each one's entries

MAX_SIZE = 10_000


def entry_names(name: str, size: Any, names: Sequence[str] | None) -> tuple[str, ...]:
    if isinstance(size, bool) or not isinstance(size, int | np.integer) or not 0 < size <= MAX_SIZE:
        raise ModelError(f"The size of {name!r} must be a whole number from 1 to {MAX_SIZE:,}, but is {size!r}.")
    if names is None:
        return tuple(f"{name}[{i}]" for i in range(size))
    if isinstance(names, str) or len(names) != size or len({name, *names}) != size + 1:
        raise ModelError(f"The entries of {name!r} need {size} different names, none of which is {name!r}.")
    return tuple(names)


def is_vector(value: Any) -> bool:
    """Whether it has several entries."""
    if isinstance(value, ca.SX | ca.DM):
        return value.numel() > 1 and value.is_vector()
    return isinstance(value, list | tuple | range) or (hasattr(value, "__array__") and np.size(value) > 1)


def length(value: Any) -> int:
    return value.numel() if isinstance(value, ca.SX | ca.DM) else len(value)


def entries(value: Any, size: int, what: str) -> list[Any]:
    """One value for all entries, or one for each."""
    if isinstance(value, ca.SX | ca.DM) and value.numel() > 1:
        shape, found = value.shape, ca.vertsplit(ca.densify(ca.vec(value)))
    elif isinstance(value, list | tuple | range):
        shape, found = (len(value),), list(value)
    elif is_vector(value):
        shape, found = np.shape(value), list(np.ravel(value))
    else:
        return [value] * size
    if len(found) != size or max(shape) != size:
        raise ModelError(f"{what} must be one value or {size}, but has the shape {shape}.")
    return found


def each(value: Any, function: Callable[[Any], ca.SX]) -> ca.SX:
    """A function of one expression, applied to it or to each of its entries."""
    if not is_vector(value):
        return function(value)
    return ca.vertcat(*map(function, entries(value, length(value), "The expression")))


def grouped(names: Iterable[str], vectors: Vectors | None) -> dict[str, tuple[str, ...] | None]:
    """The names in their order, with each vector in the place of its entries; None stands beside a scalar."""
    owners = {entry: name for name, own in (vectors or {}).items() for entry in own}
    return {owners.get(name, name): (vectors or {})[owners[name]] if name in owners else None for name in names}


def spread(named: Mapping[Any, Any], vectors: Vectors | None) -> dict[Any, Any]:
    """Values by name, with each vector's dealt out to its entries. One given for an entry itself comes first."""
    result = {}
    for key, value in named.items():
        if isinstance(key, ca.SX) and key.is_scalar() and key.is_symbolic():
            result[key.name()] = value[0] if isinstance(value, list) and len(value) == 1 else value
            continue
        if isinstance(key, ca.SX) and key.is_symbolic():  # a column of symbols
            names, what = tuple(symbol.name() for symbol in ca.vertsplit(ca.vec(key))), "The value for a vector"
        elif vectors and key in vectors:
            names, what = vectors[key], f"The value for {key!r}"
        else:
            result[key] = value
            continue
        parts = _dealt(value, len(names), what) if callable(value) else entries(value, len(names), what)
        result |= {name: part for name, part in zip(names, parts) if name not in named}
    return result


def _dealt(function: Any, size: int, what: str) -> list[Any]:
    """A function for each entry. They share one call of the vector's, which is asked for all its entries in turn."""
    if hasattr(function, "entries"):  # a result's curves
        return entries(list(function.entries.values()), size, what)
    last: list[Any] = [None, None]

    def part(i: int) -> Callable[..., Any]:
        @wraps(function)
        def value(*arguments: Any) -> Any:
            if (key := [np.asarray(argument).tobytes() for argument in arguments]) != last[0]:
                last[:] = key, entries(function(*arguments), size, what)
            return last[1][i]

        return value

    return [part(i) for i in range(size)]
