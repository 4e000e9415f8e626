"""What a page is made of. Blocks are plain data, so that separate processes can compute them."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from ocp.runtime.calls import checkpoint
from ocp.solution.summary import figure

CLOSE = 5e-3  # relative: what a sweep's grid and stopping rule, or rounded inputs, can account for


@dataclass(frozen=True)
class Block:
    kind: str  # "heading", "text", "table", "figure" or "formulas"
    text: str = ""  # for a table or a figure, its caption
    name: str = ""  # of its files
    header: tuple[str, ...] = ()
    rows: tuple[tuple[Any, ...], ...] = ()  # for the CSV file
    shown: tuple[tuple[str, ...], ...] = ()  # the same as text
    files: dict[str, bytes] = field(default_factory=dict)  # by suffix


@dataclass(frozen=True)
class Printed:
    """A number as a paper prints it, such as "917.10e6" or "554,654", beside ours.

    `ours` comes from collocation, or from the analysis where the quantity is static and no sweep applies. `verdict`
    replaces the one that the difference gives, for a number that cannot be compared.
    """

    quantity: str
    printed: str
    ours: float
    sweep: float | None = None
    note: str = ""
    verdict: str = ""

    @property
    def value(self) -> float:
        return float(self.printed.replace(",", ""))

    @property
    def decimals(self) -> int:
        return -int(Decimal(self.printed.replace(",", "")).as_tuple().exponent)

    def shown(self) -> tuple[str, str, str, str]:
        """The printed value, ours, the sweep's and the difference. Ours have at least the printed decimals."""
        large = abs(self.value) >= 1e3
        decimals = max(self.decimals, 0) if large else max(self.decimals + 2, 2)

        def fixed(value: float | None) -> str:
            return "–" if value is None else f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("-", "−")

        printed = written(self.value) if "e" in self.printed.lower() and large else self.printed.replace("-", "−")
        return printed, fixed(self.ours), fixed(self.sweep), fixed(self.ours - self.value)

    def judged(self) -> str:
        last_digit, difference = 10.0**-self.decimals, abs(self.ours - self.value)
        return self.verdict or (
            "agrees" if difference <= last_digit else "close" if difference <= CLOSE * abs(self.ours) else "differs"
        )


def written(value: Any) -> str:
    """A cell as text. Amounts from a thousand up are written out to the unit."""
    if value is None or isinstance(value, str):
        return value or "–"
    return (
        (f"{value:,.0f}" if 1e3 <= abs(value) < 1e18 else figure(value, 6)).replace("-", "−")
        if not math.isnan(value)
        else "–"
    )


@dataclass
class Page:
    """Collects blocks. Names become file names, and must differ within one study."""

    blocks: list[Block] = field(default_factory=list)

    def heading(self, text: str) -> None:
        self.blocks.append(Block("heading", text))

    def text(self, text: str) -> None:
        self.blocks.append(Block("text", text))

    def table(self, name: str, caption: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Cells are text, numbers or None."""
        data = tuple(tuple(row) for row in rows)
        self.blocks.append(
            Block("table", caption, name, tuple(header), data, tuple(tuple(map(written, row)) for row in data))
        )

    def compare(self, name: str, caption: str, numbers: Iterable[Printed]) -> None:
        """A table of printed numbers against ours, with the differences and verdicts."""
        header = ("Quantity", "Printed", "Ours", "Ours by the sweep", "Ours − printed", "Verdict", "Note")
        rows, shown = [], []
        for n in numbers:
            rows.append((n.quantity, n.value, n.ours, n.sweep, n.ours - n.value, n.judged(), n.note))
            shown.append((n.quantity, *n.shown(), n.judged(), n.note))
        kept = [i for i in range(len(header)) if any(row[i] not in (None, "") for row in rows)]
        tables: list[list[Any]] = [[header], rows, shown]
        (names,), data, text = (tuple(tuple(row[i] for i in kept) for row in table) for table in tables)
        self.blocks.append(Block("table", caption, name, names, data, text))

    def figure(self, name: str, caption: str, figure: Any) -> None:
        """A Matplotlib figure, kept as PNG and PDF."""
        from matplotlib import rc_context

        figure.waiting = False  # it belongs on the page, not in a notebook
        # Each save would work out the layout afresh and draw twice, which takes longer than the picture itself.
        figure.set_dpi(150)
        if (layout := figure.get_layout_engine()) is not None:
            layout.execute(figure)
            with rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
                figure.set_layout_engine(None)
        files = {}
        for kind in ("png", "pdf"):
            checkpoint()
            figure.savefig(image := io.BytesIO(), format=kind, dpi=150)
            files[kind] = image.getvalue()
        self.blocks.append(Block("figure", caption, name, files=files))

    def formulas(self, lines: Iterable[Any]) -> None:
        """Lines from `ocp.analysis.conditions`: its `statement` or its `lines`."""
        rows = tuple((line.words, line.text, _typeset(line.latex)) for line in lines)
        self.blocks.append(Block("formulas", rows=rows))


def _typeset(latex: str) -> bytes:
    """A formula as SVG, or nothing if it is very long or beyond Matplotlib's typesetting."""
    from matplotlib import rc_context
    from matplotlib.font_manager import FontProperties
    from matplotlib.mathtext import math_to_image

    if not 0 < len(latex) < 900:
        return b""
    checkpoint()
    image = io.BytesIO()
    source = latex.replace(r"\le ", r"\leq ").replace(r"\ge ", r"\geq ").replace(r"\frac", r"\dfrac")
    source = source.replace("}'", r"}\prime ")  # Matplotlib would raise and shrink the prime twice
    try:
        with rc_context({"savefig.transparent": True}):
            math_to_image(f"${source}$", image, FontProperties(size=12.5, math_fontfamily="stix"), format="svg")
    except ValueError:
        return b""
    return image.getvalue()


@dataclass(frozen=True)
class Study:
    """A published study. Each part is a function at a module's top level that computes, and adds blocks to a page."""

    name: str
    title: str
    citation: str
    parts: tuple[Callable[[Page], None], ...]
