"""Python's `abs` and NumPy's functions on a problem's symbols, and a hint where Python asks for their truth.

CasADi returns a plain `SX` from every operation, so a subclass would be lost at the first sum. The first `Problem`
therefore wraps a few special methods of `SX` itself. Each passes on any value that has no symbol of a living problem.
"""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable
from functools import cache, reduce
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import casadi as ca
import numpy as np

from ocp.errors import ModelError

if TYPE_CHECKING:
    from ocp.model.declaring import Declaring

# The living problems, the oldest first. Copies share their symbols, and any of them may outlive the others.
_PROBLEMS: WeakValueDictionary[int, Any] = WeakValueDictionary()


class SymbolAsTruth(ModelError, RuntimeError):
    """Python asked for a symbol's truth value. It is a `RuntimeError` too, as CasADi's own error is."""


def register(problem: Declaring) -> None:
    """Make its symbols known, for as long as it lives."""
    _wrap_methods()
    _PROBLEMS[id(problem)] = problem


def _owner(*values: Any) -> Any:
    """The oldest `Problem` among those that have the most of their symbols, or None if no problem has any."""
    hashes = {symbol.element_hash() for value in values if isinstance(value, ca.SX) for symbol in ca.symvar(value)}
    best, most = None, 0
    for reference in _PROBLEMS.valuerefs():  # a copy, as other threads may be stating problems
        if (problem := reference()) is not None and (count := len(problem._kinds.keys() & hashes)) > most:
            best, most = problem, count
            if most == len(hashes):
                break
    return best


_SAME_NAME = "exp expm1 log log10 log1p sqrt sin cos tan sinh cosh tanh erf fabs sign floor ceil fmin fmax fmod hypot"
# Arithmetic and comparisons are left out: CasADi does those without a warning, and they are too frequent to inspect.
_UFUNCS: dict[str, Callable[..., ca.SX]] = {
    **{name: getattr(ca, name) for name in _SAME_NAME.split()},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **{f"logical_{name}": getattr(ca, f"logic_{name}") for name in ("and", "or", "not")},
    "absolute": ca.fabs,
    "minimum": ca.fmin,
    "maximum": ca.fmax,
    "copysign": ca.copysign,
    "float_power": ca.power,
    "negative": operator.neg,
    "positive": operator.pos,
    "square": lambda x: x**2,
    "reciprocal": lambda x: 1 / x,
    "cbrt": lambda x: ca.sign(x) * ca.fabs(x) ** (1 / 3),
    "exp2": lambda x: 2**x,
    "log2": lambda x: ca.log(x) / math.log(2),
    "expit": lambda x: (1 + ca.tanh(x / 2)) / 2,
    "deg2rad": lambda x: math.pi / 180 * x,
    "radians": lambda x: math.pi / 180 * x,
    "remainder": lambda x, y: x - y * ca.floor(x / y),  # np.mod; CasADi's `remainder` rounds to the nearest
    "matmul": lambda a, b: _dot(a, b),
    "heaviside": lambda x, at_zero: (x > 0) + at_zero * (x == 0),
}


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> ca.SX:
    for limit, bounded in ((a_min, ca.fmax), (min, ca.fmax), (a_max, ca.fmin), (max, ca.fmin)):
        a = a if limit is None else bounded(a, limit)
    return a


def _where(condition: Any, x: Any, y: Any) -> ca.SX:
    return ca.if_else(condition if isinstance(condition, ca.SX) else np.asarray(condition, dtype=float), x, y)


def _over_entries(combine: Callable[[Any, Any], Any]) -> Callable[..., ca.SX]:
    def reduction(a: ca.SX, axis: int | None = None) -> ca.SX:
        return reduce(combine, ca.vertsplit(ca.vec(a)) if axis is None else (ca.vertsplit, ca.horzsplit)[axis](a))

    return reduction


def _dot(a: Any, b: Any) -> ca.SX:
    a, b = ca.SX(a), ca.SX(b)
    return ca.dot(a, b) if a.is_column() and a.shape == b.shape else ca.mtimes(a, b)


def _interp(x: Any, xp: Any, fp: Any, *others: Any, **options: Any) -> ca.SX:
    problem = _owner(x)
    if problem is None or others or options:
        raise ModelError(
            "np.interp takes an expression and two lists of numbers, with no left, right or period. See p.table, "
            "whose `at=casadi.fmod(p.time, period)` repeats a series."
        )
    return problem.table(xp, fp, at=x)


_FUNCTIONS: dict[Any, Callable[..., ca.SX]] = {
    np.clip: _clip,
    np.where: _where,
    np.sum: _over_entries(operator.add),
    np.prod: _over_entries(operator.mul),
    **dict.fromkeys((np.min, np.amin), _over_entries(ca.fmin)),
    **dict.fromkeys((np.max, np.amax), _over_entries(ca.fmax)),
    np.mean: lambda a, axis=None: np.sum(a, axis) / (a.numel() if axis is None else a.shape[axis]),
    np.dot: _dot,
    np.concatenate: lambda parts: ca.vertcat(*parts),
    np.append: ca.vertcat,
    np.roll: lambda a, shift: a[np.roll(np.arange(a.numel()), shift).tolist()],
    np.cumsum: ca.cumsum,
    np.diff: ca.diff,
    np.polyval: lambda p, x: reduce(lambda total, c: total * x + c, ca.vertsplit(ca.vertcat(*p)), 0),
    np.interp: _interp,
}


def _no_abs(self: ca.SX) -> ca.SX:
    raise TypeError(f"bad operand type for abs(): {type(self).__name__!r}")


def _no_override(self: ca.SX, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
    """What NumPy does with a class that has no `__array_function__`."""
    if not all(issubclass(kind, ca.SX | np.ndarray) for kind in types):
        return NotImplemented
    return function._implementation(*arguments, **keywords)


@cache
def _wrap_methods() -> None:
    own_truth, own_ufunc = ca.SX.__bool__, ca.SX.__array_ufunc__
    own_function = getattr(ca.SX, "__array_function__", _no_override)  # CasADi 3.7 has neither this nor `abs`

    def truth(self: ca.SX) -> bool:
        try:
            return own_truth(self)
        except RuntimeError:
            if _owner(self) is None:
                raise
        raise SymbolAsTruth(
            "Python's if, and, or, min, max and a <= x <= b do not work on symbols, which have no truth value. Use "
            "casadi.if_else, casadi.fmin and casadi.fmax, and write a <= x and x <= b as two constraints."
        )

    def ufunc(self: ca.SX, function: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method == "__call__" and not keywords and function.__name__ in _UFUNCS and _owner(*inputs):
            return _UFUNCS[function.__name__](*inputs)
        return own_ufunc(self, function, method, *inputs, **keywords)

    def array_function(self: ca.SX, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        given = arguments[0] if function is np.concatenate else (*arguments, *keywords.values())
        if function in _FUNCTIONS and _owner(*given):
            return _FUNCTIONS[function](*arguments, **keywords)
        return own_function(self, function, types, arguments, keywords)

    ca.SX.__bool__, ca.SX.__array_ufunc__, ca.SX.__array_function__ = truth, ufunc, array_function
    if not hasattr(ca.SX, "__abs__"):
        ca.SX.__abs__ = lambda self: ca.fabs(self) if _owner(self) else _no_abs(self)
    _wrap_for_vectors()


def _wrap_for_vectors() -> None:
    """`n @ weights`, `sparse_matrix @ n`, `sum(n)` and `{n: rates}`, all of which CasADi refuses; and `n[ages >= 2]`,
    whose truth values it would take for the indices 0 and 1."""
    own_entries, own_iteration, own_reflected = ca.SX.__getitem__, ca.SX.__iter__, ca.SX.__rmatmul__
    own_product, own_array, own_hash = ca.SX.__matmul__, ca.SX.__array__, ca.SX.__hash__

    def product(self: ca.SX, other: Any) -> Any:
        like = isinstance(other, ca.SX | np.ndarray) and other.shape in (self.shape, self.shape[:1])
        return _dot(self, other) if like and self.is_column() and _owner(self) else own_product(self, other)

    def reflected(self: ca.SX, other: Any) -> Any:
        # Of SciPy's sparse types, CasADi 3.7 takes only the older ones.
        if type(other).__module__.startswith("scipy.sparse") and _owner(self):
            other = sys.modules["scipy.sparse"].csc_matrix(other)
        return own_reflected(self, other)

    def array(self: ca.SX, *arguments: Any, **keywords: Any) -> Any:
        # SciPy leaves a product to its other factor only if that converts to an array of one unknown object.
        if sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse") and _owner(self):
            return np.array(None)
        return own_array(self, *arguments, **keywords)

    def hashed(self: ca.SX) -> int:
        return id(self) if self.numel() > 1 and _owner(self) else own_hash(self)

    def entries(self: ca.SX, key: Any) -> Any:
        if isinstance(key, list | np.ndarray) and np.asarray(key).dtype == bool and _owner(self):
            if len(key) != self.numel():
                raise ModelError(f"A mask of {len(key)} truth values cannot choose among {self.numel()} entries.")
            key = np.flatnonzero(key).tolist()
        return own_entries(self, key)

    def iteration(self: ca.SX) -> Any:
        return (
            iter(ca.vertsplit(self)) if self.is_column() and self.numel() > 1 and _owner(self) else own_iteration(self)
        )

    ca.SX.__getitem__, ca.SX.__iter__, ca.SX.__rmatmul__ = entries, iteration, reflected
    ca.SX.__matmul__, ca.SX.__array__, ca.SX.__hash__ = product, array, hashed
