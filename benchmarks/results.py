"""Writing a benchmark's data, table and plots."""

import json
import os
import platform
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.ticker import LogFormatterSciNotation, NullFormatter

from ocp.files.atomic import write_text
from ocp.files.json_format import library_versions
from ocp.plotting import style

Row = dict[str, Any]


def save(stem: Path, data: Any, *tables: Sequence[Sequence[str]]) -> None:
    """Write STEM.json and STEM.md, and print the tables. A table's first row is its header."""
    machine = {"platform": platform.platform(), "cores": os.cpu_count(), "libraries": library_versions()}
    text = "\n".join(map(_markdown, tables))
    for suffix, content in ((".json", json.dumps({"machine": machine, "data": data}, indent=1)), (".md", text)):
        write_text(stem.with_suffix(suffix), content)
    print(text)


def _markdown(table: Sequence[Sequence[str]]) -> str:
    rows = [table[0], ["---"] * len(table[0]), *table[1:]]
    return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |\n" for row in rows)


def means_table(means: Mapping[str, float]) -> list[list[str]]:
    return [["Ratio", "Measured"], *([what, f"{value:.3g}"] for what, value in means.items())]


def log_panels(count: int) -> tuple[Any, list[Any]]:
    columns = min(count, 4)
    rows = -(-count // columns)
    figure, axes = style.new_figure(rows, columns, (max(3.2 * columns, 7), 0.5 + 2.6 * rows))
    for ax in axes[count:]:
        ax.remove()
    for ax in axes[:count]:
        ax.set(xscale="log", yscale="log")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(LogFormatterSciNotation())
            axis.set_minor_formatter(NullFormatter())
    return figure, axes[:count]


def work_precision(path: Path, rows: Iterable[Row], solvers: Mapping[str, str]) -> None:
    """A panel for each problem, with error against time for each solver. Failed runs have no point, and
    errors are drawn within 1e-15 to 1."""
    rows = list(rows)
    problems = list(dict.fromkeys(row["problem"] for row in rows))
    seconds = [row["seconds"] for row in rows if "error" in row] or [1.0]
    span = min(*seconds, 0.1) / 2, max(*seconds, 1.0) * 2
    figure, axes = log_panels(len(problems))
    for ax, problem in zip(axes, problems):
        ax.set(xlim=span, ylim=(3e-16, 3), xlabel="time [s]", ylabel="relative error")
        ax.set_title(style.literal(problem), fontsize=10)
        for i, (solver, label) in enumerate(solvers.items()):
            own = [row for row in rows if (row["problem"], row["solver"]) == (problem, solver) and "error" in row]
            points = [row["seconds"] for row in own], [min(max(row["error"], 1e-15), 1) for row in own]
            ax.plot(*points, marker="osD^vP"[i % 6], markersize=4, label=label, **style.line(i))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    style.finish(figure, path)
