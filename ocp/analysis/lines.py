"""Formulas as text and as LaTeX."""

from __future__ import annotations

from typing import Any

import sympy as sp

from ocp.analysis.symbolic import as_latex, as_text
from ocp.model.latex import latex_text
from ocp.model.stating import Line

_SIGNS = {"=": "=", ">=": r"\ge", "<=": r"\le", ">": ">", "<": "<"}
Written = tuple[str, str]  # as text and as LaTeX


def written(value: Any) -> Written:
    return value if isinstance(value, tuple) else (as_text(value), as_latex(value))


def line_of(words: str, *parts: Any) -> Line:
    """A line from expressions, pairs of text and LaTeX, signs, and words."""
    pieces = [
        (part, _SIGNS.get(part, rf"\ {latex_text(part)}\ "))
        if isinstance(part, str)
        else written(sp.sympify(part) if isinstance(part, int) else part)
        for part in parts
    ]
    return Line(words, " ".join(text for text, _ in pieces), " ".join(latex for _, latex in pieces))


def marked(value: Any, text: str, latex: str) -> Written:
    return as_text(value) + text, f"{{{as_latex(value)}}}{latex}"


def partial_of_h(z: Any) -> Written:
    return f"dH/d{z.name}", rf"\partial H / \partial {as_latex(z)}"
