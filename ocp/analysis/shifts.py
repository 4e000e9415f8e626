"""Symbols for values at other times, such as x(t - tau) and lambda_x(t + 1)."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import sympy as sp

from ocp.analysis.symbolic import as_text, symbol


class Shifts:
    """`known` gives each such symbol's name its quantity, and how much later it is taken."""

    def __init__(self) -> None:
        self.known: dict[str, tuple[str, Any]] = {}

    def at(self, name: str, later: Any) -> Any:
        if later == 0:
            return symbol(name)
        text = as_text(later)
        shifted = f"{name}(t {'- ' + text[1:] if text.startswith('-') else '+ ' + text})"
        self.known[shifted] = name, sp.sympify(later)
        return symbol(shifted)

    def advanced(self, expression: Any, lag: Any, moving: Iterable[Any]) -> Any:
        """The expression `lag` later. `moving` are the symbols that depend on time."""
        t, parts = symbol("t"), {z.name: (z.name, 0) for z in moving} | self.known
        own = {z: parts[z.name] for z in expression.free_symbols if z.name in parts}
        return expression.xreplace({t: t + lag} | {z: self.at(name, later + lag) for z, (name, later) in own.items()})
