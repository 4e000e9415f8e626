"""Results in a notebook: what `print` shows, with its columns as tables."""

from __future__ import annotations

import html
from itertools import groupby
from typing import Any

_FOLDED = ("Checks (", "Phases", "Correlations")  # sections that start closed
_CELL = 'style="text-align: left; padding: 1px 14px 1px 0; white-space: pre-wrap"'


class Shown:
    def _verdict(self) -> str:
        """For a result whose text has none of its own."""
        evidence = getattr(self, "evidence", None)
        return "" if evidence is None else evidence._verdict()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        title, *lines = str(self).split("\n")
        lines = [f"Verdict: {verdict}", *lines] if (verdict := self._verdict()) else lines
        parts, heading = [f"<p><strong>{_escaped(title)}</strong></p>"], ""
        for indented, group in groupby(lines, lambda line: line.startswith("  ")):
            if indented:
                table = _table(list(group))
                parts.append(f"<details><summary>{_escaped(heading)}</summary>{table}</details>" if heading else table)
                continue
            own = list(filter(None, group))
            heading = own.pop() if own and own[-1].startswith(_FOLDED) else ""
            parts += [f"<p>{'<br>'.join(map(_escaped, own))}</p>"] * bool(own)
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _escaped(text: str) -> str:
    """Two dollar signs in one element would start a formula."""
    return html.escape(text).replace("$", "<span>$</span>")


def _table(lines: list[str]) -> str:
    """A column starts after two places that are blank in every row. A line with no such gap is a remark."""
    rows = [line for line in lines if "  " in line.strip()]
    used = [any(line[k : k + 1].strip() for line in rows) for k in range(max(map(len, rows), default=0))]
    starts = [k for k in range(2, len(used)) if used[k] and not (used[k - 1] or used[k - 2])] or [0]

    def cells(line: str) -> str:
        if line not in rows:
            return f'<td colspan="{len(starts)}" {_CELL}>{_escaped(line.strip())}</td>'
        return "".join(f"<td {_CELL}>{_escaped(line[a:b].strip())}</td>" for a, b in zip(starts, [*starts[1:], None]))

    return f'<table style="margin-left: 0">{"".join(f"<tr>{cells(line)}</tr>" for line in lines)}</table>'
