"""Stand-alone policies in Python, MATLAB and R. The user's text enters them only as escaped string literals."""

from __future__ import annotations

import keyword
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ocp._version import __version__
from ocp.errors import ModelError
from ocp.files import surface_code
from ocp.model.vectors import Vectors
from ocp.solution.curve import Curve, pieces
from ocp.solution.identifiers import LONGEST, MATLAB_WORDS, identifiers
from ocp.solution.surface import Surface


@dataclass(frozen=True, eq=False)
class Export:
    """Functions of one argument, and data: texts, numbers, arrays, and mappings of those by name."""

    argument: str  # in words
    functions: Mapping[str, Curve]
    data: Mapping[str, Any]
    vectors: Vectors = field(default_factory=dict)  # functions that give the values of several others
    surfaces: Mapping[str, Surface] = field(default_factory=dict)  # functions of the states and time

    def words(self, taken: Iterable[str], python: bool = False) -> dict[str, str]:
        """The identifier of each function."""
        return identifiers([*self.functions, *self.vectors, *self.surfaces], taken, python)


def _numbers(values: Any, infinity: str, nan: str) -> list[str]:
    return [
        nan if math.isnan(v) else "-" * (v < 0) + infinity if math.isinf(v) else repr(v)
        for v in np.ravel(values).astype(float).tolist()
    ]


def _wrapped(words: list[str], joint: str) -> str:
    return joint.join(", ".join(words[i : i + 5]) for i in range(0, len(words), 5))


def _argument(curve: Curve | Surface, folding: str) -> str:
    """`at`, or for a curve with a cycle the expression that moves it back into the first turn."""
    return folding.format(start=f"({curve.cycle.start!r})", period=repr(curve.cycle.period)) if curve.cycle else "at"


def _states(surface: Surface) -> str:
    return "a, b" if len(surface.states) > 1 else "a"


def _header(program: Export, mark: str, usage: str) -> str:
    lines = [
        f"A policy exported by ocp {__version__}. It needs nothing else.",
        usage,
        f"Each function takes {program.argument}. It is a Legendre series on each piece, is continuous from the right,",
        "and keeps its end values beyond its range.",
    ]
    if any(curve.cycle for curve in program.functions.values()):
        lines[-1] = "and repeats its cycle for ever. The switches after the cycle's start come again in every period."
    if program.surfaces:
        lines[-2:] = [
            f"Each function takes {program.argument}.",
            "It interpolates a table, and keeps its end values beyond it.",
        ]
    return "".join(f"{mark} {line}\n" for line in lines)


_PYTHON_FOLDING = "_builtins.min(at, {start} + (at - {start}) % {period})"
_MATLAB_FOLDING = "min(at, {start} + builtin('mod', at - {start}, {period}))"
_R_FOLDING = "pmin(at, {start} + (at - {start}) %% {period})"
_PYTHON = """
import bisect as _bisect
import builtins as _builtins
import math as _math


def _evaluate(at, lower, upper, breaks, rows):
    at = _builtins.min(_builtins.max(at, breaks[0]), breaks[-1])
    k = _builtins.min(_bisect.bisect_right(breaks, at), _builtins.len(rows)) - 1
    width = breaks[k + 1] - breaks[k]
    s = 2 * (at - breaks[k]) / width - 1 if width < _math.inf else 0.0
    total, earlier, present = 0.0, 0.0, 1.0
    for n, coefficient in _builtins.enumerate(rows[k]):
        total += coefficient * present
        earlier, present = present, ((2 * n + 1) * s * present - n * earlier) / (n + 1)
    return _builtins.min(_builtins.max(total, lower), upper)
"""


def python(program: Export, module: str) -> str:
    def literal(value: Any) -> str:
        if isinstance(value, str):
            return ascii(value)
        if isinstance(value, Mapping):
            return "{" + ", ".join(f"{name!a}: {literal(item)}" for name, item in value.items()) + "}"
        if np.ndim(value) == 2:
            return "[\n" + "".join(f"    {literal(row)},\n" for row in value) + "]"
        words = _numbers(value, "_math.inf", "_math.nan")
        return "[" + _wrapped(words, ",\n    ") + "]" if np.ndim(value) else words[0]

    importable = module.isidentifier() and not keyword.iskeyword(module)
    opening = "Import it" if importable else "Read it with runpy.run_path, since `import` cannot spell its name"
    parts = [_header(program, "#", f"{opening}, and call a function by its name.") + _PYTHON]
    parts.append("".join(f"{name.upper()} = {literal(value)}\n" for name, value in program.data.items()))
    names = program.words(map(str.upper, program.data), python=True)
    for i, (name, curve) in enumerate(program.functions.items()):
        at = _argument(curve, _PYTHON_FOLDING)
        parts.append(f"def {names[name]}(at):\n    return _evaluate({at}, *_PIECES_{i})\n")
        parts.append(f"_PIECES_{i} = " + ", ".join(map(literal, (curve.lower, curve.upper, *pieces(curve)))) + "\n")
    for name, entries in program.vectors.items():
        # The functions are bound here, since a control may itself be called `at`.
        listed = _wrapped([names[entry] for entry in entries], ",\n    ")
        parts.append(f"def {names[name]}(at, _entries=[{listed}]):\n    return [entry(at) for entry in _entries]\n")
    parts += [surface_code.PYTHON] * bool(program.surfaces)
    for i, (name, surface) in enumerate(program.surfaces.items()):
        at, axes = _argument(surface, _PYTHON_FOLDING), ", ".join(map(literal, surface.axes))
        states = _states(surface)
        parts.append(
            f"def {names[name]}({states}, t={literal(surface.axes[0][0])}):\n    at = t\n"
            f"    return _interpolate([{at}, {states}], *_TABLE_{i})\n"
        )
        parts.append(f"_TABLE_{i} = {surface.order}, [{axes}], {literal(surface.table.ravel())}\n")
    return "\n\n".join(parts)


_MATLAB = """end

function value = evaluate(at, lowest, highest, breaks, rows)
  value = zeros(size(at));
  for i = 1:numel(at)
    here = min(max(at(i), breaks(1)), breaks(end));
    k = find(breaks(1:end - 1) <= here, 1, 'last');
    width = breaks(k + 1) - breaks(k);
    s = 0;
    if isfinite(width)
      s = 2 * (here - breaks(k)) / width - 1;
    end
    total = 0; earlier = 0; present = 1;
    for n = 0:size(rows, 2) - 1
      total = total + rows(k, n + 1) * present;
      later = ((2 * n + 1) * s * present - n * earlier) / (n + 1);
      earlier = present; present = later;
    end
    value(i) = min(max(total, lowest), highest);
  end
end
"""


# A file of one of these names would be called in the place of what the policy itself needs.
_MATLAB_NEEDS = ("zeros", "size", "numel", "min", "max", "find", "isfinite", "struct", "native2unicode", "uint8")


def check_matlab_name(path: Path) -> None:
    """MATLAB finds a function by the name of its file."""
    name = path.stem
    if not re.fullmatch(rf"[a-zA-Z]\w{{0,{LONGEST - 1}}}", name, re.ASCII):
        fault = f"that must be a letter and then up to {LONGEST - 1} plain letters, digits or underscores"
    elif name in (*MATLAB_WORDS, *_MATLAB_NEEDS, "Inf", "NaN"):
        fault = f"{name!r} has a meaning there already"
    elif path.suffix != ".m":
        fault = "that must end in a small .m"
    else:
        return
    mend = path.with_name(identifiers([name], _MATLAB_NEEDS)[name] + ".m")
    raise ModelError(
        f"MATLAB could not call {str(path)!r}: a function goes by its file's name, and {fault}. Use {str(mend)!r}."
    )


def matlab(program: Export, function: str) -> str:
    def literal(value: Any) -> str:
        if isinstance(value, str):
            if value.isascii() and value.isprintable():
                return "'" + value.replace("'", "''") + "'"
            return f"native2unicode(uint8({list(value.encode())}), 'UTF-8')"
        if isinstance(value, Mapping):
            return (
                "struct("
                + ", ...\n    ".join(f"'{word}', {literal(value[key])}" for key, word in identifiers(value).items())
                + ")"
            )
        if np.ndim(value) == 2:
            return "[ ...\n" + "".join(f"    {', '.join(_numbers(row, 'Inf', 'NaN'))}; ...\n" for row in value) + "  ]"
        words = _numbers(value, "Inf", "NaN")
        return "[" + _wrapped(words, ", ...\n    ") + "]" if np.ndim(value) else words[0]

    helper = "evaluate" + "_" * (function == "evaluate")
    lines = [
        f"function policy = {function}()\n"
        + _header(program, "%", f"Call p = {function}(); its fields are the functions and the data.")
    ]
    lines += [f"  policy.{word} = {literal(program.data[key])};" for key, word in identifiers(program.data).items()]
    names = program.words(identifiers(program.data).values())
    for key, curve in program.functions.items():
        word, (breaks, rows) = names[key], map(literal, pieces(curve))
        lines += [f"  breaks = {breaks};", f"  rows = {rows};"]
        at = _argument(curve, _MATLAB_FOLDING)
        lines.append(
            f"  policy.{word} = @(at) {helper}({at}, {literal(curve.lower)}, {literal(curve.upper)}, breaks, rows);"
        )
    for key, entries in program.vectors.items():
        listed = _wrapped([f"policy.{names[entry]}(at(:))" for entry in entries], ", ...\n    ")
        lines.append(f"  policy.{names[key]} = @(at) [{listed}];")
    for key, surface in program.surfaces.items():
        states, at = _states(surface), _argument(surface, _MATLAB_FOLDING)
        lines += [
            f"  nodes = {{{', '.join(map(literal, surface.axes))}}};",
            f"  rows = {literal(surface.table.ravel())};",
        ]
        lines.append(f"  turn = @(at) {at};")
        lines.append(
            f"  policy.{names[key]} = @({states}, varargin) "
            f"{helper}({surface.order}, nodes, rows, turn, {{{states}}}, varargin);"
        )
    code = "end\n" + surface_code.MATLAB if program.surfaces else _MATLAB
    return "\n".join([*lines, code.replace("evaluate", helper)])


_R = """policy <- local(envir = new.env(parent = baseenv()), {
  curve <- function(lower, upper, breaks, rows) function(at) {
    at <- pmin(pmax(at, breaks[1]), breaks[length(breaks)])
    k <- pmin(findInterval(at, breaks), nrow(rows))
    width <- breaks[k + 1] - breaks[k]
    s <- ifelse(is.finite(width), 2 * (at - breaks[k]) / width - 1, 0)
    total <- 0; earlier <- 0; present <- 1
    for (n in seq_len(ncol(rows)) - 1) {
      total <- total + rows[k, n + 1] * present
      later <- ((2 * n + 1) * s * present - n * earlier) / (n + 1)
      earlier <- present; present <- later
    }
    pmin(pmax(total, lower), upper)
  }
  functions <- list(
"""


def r(program: Export) -> str:
    def literal(value: Any) -> str:
        if isinstance(value, str):
            return (
                '"'
                + "".join(
                    c if c.isascii() and c.isprintable() and c not in '"\\' else f"\\U{{{ord(c) or 0xFFFD:x}}}"
                    for c in value
                )
                + '"'
            )
        if isinstance(value, Mapping):
            return (
                "list("
                + ",\n      ".join(f"{word} = {literal(value[key])}" for key, word in identifiers(value).items())
                + ")"
            )
        words = _numbers(value, "Inf", "NaN")
        vector = "c(" + _wrapped(words, ",\n      ") + ")" if words else "numeric(0)"
        return (
            f"matrix(nrow = {len(value)}, byrow = TRUE, {vector})"
            if np.ndim(value) == 2
            else vector
            if np.ndim(value)
            else words[0]
        )

    entries = [f"    {word} = {literal(program.data[key])}" for key, word in identifiers(program.data).items()]
    names = program.words(identifiers(program.data).values())
    for key, curve in program.functions.items():
        function = "curve(" + ", ".join(map(literal, (curve.lower, curve.upper, *pieces(curve)))) + ")"
        if curve.cycle:
            at = _argument(curve, _R_FOLDING)
            function = f"(function(turn) function(at) turn({at}))({function})"
        entries.append(f"    {names[key]} = {function}")
    for key, own in program.vectors.items():
        listed = _wrapped([f"functions${names[entry]}(at)" for entry in own], ",\n      ")
        entries.append(f"    {names[key]} = function(at) drop(cbind({listed}))")
    for key, surface in program.surfaces.items():
        states, axes = _states(surface), ", ".join(map(literal, surface.axes))
        turn = f"function(at) {_argument(surface, _R_FOLDING)}"
        table = f"surface({surface.order}, list({axes}), {literal(surface.table.ravel())}, {turn})"
        entries.append(
            f"    {names[key]} = (function(f) function({states}, t = {literal(surface.axes[0][0])}) "
            f"f(t, {states}))({table})"
        )
    return (
        _header(program, "#", "source() it; the list `policy` holds the functions and the data.")
        + _R.replace("  functions <- ", surface_code.R * bool(program.surfaces) + "  functions <- ")
        + ",\n".join(entries)
        + "\n  )\n})\n"
    )
