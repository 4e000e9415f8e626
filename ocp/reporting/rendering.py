"""From blocks to HTML, and to the files beside it."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment

from ocp.files.atomic import replacing, write_text
from ocp.files.csv_format import csv_text
from ocp.files.json_format import library_versions
from ocp.reporting.blocks import Block


@dataclass(frozen=True)
class Section:
    blocks: Sequence[Block]
    title: str = ""
    citation: str = ""
    folder: str = ""  # for its tables and figures; without one they are only in the page


def write_page(path: Path, title: str, sections: Sequence[Section]) -> None:
    for section in sections:
        for block in section.blocks if section.folder else ():
            if block.kind == "table":
                write_text(path.parent / section.folder / f"{block.name}.csv", csv_text(block.header, block.rows))
            for suffix, content in block.files.items():
                with replacing(path.parent / section.folder / f"{block.name}.{suffix}") as file:
                    file.write(content)
    environment = Environment(autoescape=True, trim_blocks=True)
    environment.filters |= {
        "base64": lambda content: base64.b64encode(content).decode(),
        "shown_width": lambda png: round(int.from_bytes(png[16:20]) * 0.62),
        "numeric_columns": lambda block: [
            any(isinstance(cell, int | float) for cell in column) for column in zip(*block.rows)
        ],
    }
    template = environment.from_string(files("ocp.reporting").joinpath("page.html").read_text(encoding="utf-8"))
    write_text(path, template.render(title=title, sections=sections, libraries=library_versions()))
