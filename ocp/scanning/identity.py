"""What a scan is a scan of: a digest of the model's expressions and data, and of the options that steer a solve."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass
from numbers import Real
from os import PathLike
from typing import Any

import casadi as ca
import numpy as np

from ocp.files.saving import load
from ocp.model.compiled import Model, steps_by_law
from ocp.runtime.arrays import call
from ocp.runtime.settings import Settings
from ocp.solution.curve import Curve
from ocp.solution.result import Solution

# Every other field of a model counts, so a new one is covered as it comes. These do not change a row.
_PASSED_OVER = ("title", "units", "label", "cache", "table_arguments", "based", "unused_controls", "vectors")
_OPERATIONS = {getattr(ca, name): name.encode() for name in sorted(dir(ca)) if name.startswith("OP_")}
_FOREIGN = ("Callback", "External", "Fmu", "Jit")  # in the names of CasADi's classes whose code lies elsewhere
_SAMPLES = 33  # of a function that cannot be read


@dataclass(frozen=True)
class Identity:
    digest: str
    unread: tuple[str, ...]  # in words, the functions of which the digest holds only some values


def identify(model: Model, settings: Settings, options: Mapping[str, Any], warm: bool) -> Identity:
    reader = _Reader()
    parts = {
        "model": model,
        "settings": {f.name: value for f in fields(settings) if (value := getattr(settings, f.name)) is not None},
        "method": options.get("method", "collocation"),
        "parameters": {**model.parameters, **(options.get("parameters") or {})},
        "order of the parameters": list(model.parameters),
        "guess": reader.guess(options.get("guess"), model),
        "warm": warm,
    }
    return Identity(reader.digest(parts).hex(), tuple(reader.unread))


def _joined(kind: bytes, *digests: bytes) -> bytes:
    return hashlib.sha256(kind + b"\0" + b"".join(digests)).digest()


def _number(value: float) -> bytes:
    return _joined(b"number", float(value).hex().encode())


class _Reader:
    def __init__(self) -> None:
        self.known: dict[int, tuple[Any, bytes]] = {}  # thousands of steps may share one law
        self.unread: list[str] = []

    def digest(self, value: Any) -> bytes:
        """Alike for equal data, whether in a list or an array, and whatever a mapping's order."""
        if isinstance(value, ca.DM):
            value = value.full().squeeze()
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, Real) and not (isinstance(value, int) and abs(value) > 2**53):
            return _number(float(value))
        if isinstance(value, Mapping):
            return _joined(b"mapping", *sorted(self.digest(item) for item in value.items()))
        if isinstance(value, ca.Function):
            return self.function(value)
        if is_dataclass(value):
            if id(value) not in self.known:
                kept = {f.name: getattr(value, f.name) for f in fields(value) if f.name not in _PASSED_OVER}
                # A field that a later release adds is None where it is not used, so released journals still match.
                kept = {name: item for name, item in kept.items() if item is not None}
                self.known[id(value)] = value, self.digest(kept)
            return self.known[id(value)][1]
        if hasattr(value, "__len__") and not isinstance(value, str):
            return _joined(b"list", *map(self.digest, value))
        return _joined(b"text", ascii(value).encode())

    def function(self, function: ca.Function) -> bytes:
        if (key := hash(function)) not in self.known:
            self.known[key] = function, (self.expressions if function.is_a("SXFunction") else self.whole)(function)
        return self.known[key][1]

    def expressions(self, function: ca.Function) -> bytes:
        """Each node by its operation and operands. The order of evaluation and the sharing of terms do not count."""
        work: dict[int, bytes] = {}
        results, nodes = {}, None
        for k in range(function.n_instructions()):
            code, reads, writes = (
                function.instruction_id(k),
                function.instruction_input(k),
                function.instruction_output(k),
            )
            if code == ca.OP_OUTPUT:
                results[tuple(writes)] = work[reads[0]]
            elif code == ca.OP_INPUT:
                work[writes[0]] = _joined(b"input %d %d" % tuple(reads))
            elif code == ca.OP_CONST:
                work[writes[0]] = _number(function.instruction_constant(k))
            elif code == ca.OP_CALL:
                nodes = function.instructions_sx() if nodes is None else nodes
                called = _joined(b"call", self.function(nodes[k].which_function()), *(work[i] for i in reads))
                work |= {i: _joined(b"result %d" % n, called) for n, i in enumerate(writes) if i >= 0}
            else:
                work[writes[0]] = _operation(code, [work[i] for i in reads])
        patterns = [function.sparsity_in(i) for i in range(function.n_in())]
        patterns += [function.sparsity_out(i) for i in range(function.n_out())]
        layout = [function.n_in(), *((pattern.shape, pattern.find()) for pattern in patterns)]
        return _joined(b"function", self.digest([layout, sorted(results)]), *(results[i] for i in sorted(results)))

    def whole(self, function: ca.Function) -> bytes:
        """A long table, or a CasADi function of the user's. Only CasADi's own serialisation holds all of its data."""
        if not any(word in f.class_name() for f in (function, *function.find_functions()) for word in _FOREIGN):
            return _joined(b"serialised", function.serialize().encode())
        self.unread.append(f"the function {function.name()!r}")

        def values(at: float) -> list[Any]:
            return list(call(function, *(np.full(function.nnz_in(i), at) for i in range(function.n_in()))))

        return self.digest([_tried(values, at) for at in np.geomspace(1e-2, 1e6, _SAMPLES).tolist()])

    def guess(self, guess: Any, model: Model) -> Any:
        """The guess as data. A file counts by what it holds."""
        if isinstance(guess, str | PathLike):
            guess = load(guess)
        if isinstance(guess, Solution):
            return [list(guess.states), list(guess.controls), guess.variables, guess._trajectory, guess._restart]
        if not isinstance(guess, Mapping):
            return guess
        times = call(model.times, np.ones(len(model.variables)), np.array(list(model.parameters.values())))[0]
        start = float(times[0]) if math.isfinite(times[0]) else 0.0
        points = np.linspace(start, times[-1] if math.isfinite(times[-1]) else start + 100, _SAMPLES).tolist()
        opaque = {name: path for name, path in guess.items() if callable(path) and not isinstance(path, Curve)}
        self.unread += [f"the guess for {name!r}" for name in opaque]
        return {**guess, **{name: [_tried(path, t) for t in points] for name, path in opaque.items()}}


def _operation(code: int, operands: list[bytes]) -> bytes:
    """CasADi's versions differ in which of some exactly equal forms they choose."""
    if code in (ca.OP_SQ, ca.OP_TWICE):
        code, operands = ca.OP_MUL, [operands[0], operands[0] if code == ca.OP_SQ else _number(2)]
    return _joined(_OPERATIONS[code], *(sorted(operands) if code in (ca.OP_ADD, ca.OP_MUL) else operands))


def _tried(function: Callable[[float], Any], at: float) -> Any:
    try:
        return np.asarray(function(at), dtype=float)
    except Exception:  # the user's function need not be defined where no solve would call it
        return None


def sampled_fingerprint(model: Model, settings: Settings, options: Mapping[str, Any]) -> str:
    """What journals of version 1 hold, so it must never change. Eight points of each function miss many edits."""
    names = ("tol", "time_limit", "seed", "mesh", "degree", "ipopt", "starts", "step", "damping", "max_iterations")
    parts: list[object] = [
        dict(model.parameters),
        model.sense,
        model.states,
        model.controls,
        dict(model.tables),
        {name: getattr(settings, name, 1.0) for name in names}
        | {"method": options.get("method", "collocation"), "parameters": dict(options.get("parameters") or {})},
    ]
    if model.based:  # version 1 knew no base year, so none of its journals is of this problem
        return ""
    random = np.random.default_rng(0)
    for function in [*(law.function for law in steps_by_law(model)), model.limits, model.times, model.ends]:
        for _ in range(8):
            arguments = [
                random.uniform(0.5, 1.5, function.nnz_in(i)) * 10 ** random.uniform(-1, 2)
                for i in range(function.n_in())
            ]
            results = call(function, *arguments)[: 9 if function is model.limits else None]  # `Limits` had nine fields
            parts.append([f"{value:.9g}" for result in results for value in result])
    return hashlib.sha256(repr(parts).encode()).hexdigest()
