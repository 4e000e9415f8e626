"""Recomputing published studies. A package offers them through the entry-point group "ocp.studies"."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path

from ocp.errors import ModelError, unknown_name
from ocp.reporting.blocks import CLOSE, Block, Page, Study
from ocp.reporting.rendering import Section, write_page
from ocp.runtime.calls import Limit, calling, counting, within
from ocp.scanning.processes import in_processes


def studies() -> dict[str, Study]:
    return {study.name: study for point in entry_points(group="ocp.studies") for study in point.load()}


def reproduce(name: str | None, folder: Path, jobs: int) -> dict[str, Counter[str]]:
    """Write `folder`/index.html for one study or all. Returns how many printed numbers got each verdict."""
    known = studies()
    if name is not None and name not in known:
        raise ModelError(unknown_name("study", name, known))
    chosen = list(known.values()) if name is None else [known[name]]
    folder.mkdir(parents=True, exist_ok=True)
    parts = [part for study in chosen for part in study.parts]
    done: dict[int, list[Block]] = {}
    with calling(computes=False) as call, counting("Reproducing", len(parts)) as advance:
        limit = call.handed_on()
        for index, blocks in in_processes(_run, [(part, limit) for part in parts], jobs):
            done[index] = blocks
            advance()
    in_order = (done[index] for index in sorted(done))
    sections = [
        Section([block for _ in study.parts for block in next(in_order)], study.title, study.citation, study.name)
        for study in chosen
    ]
    verdicts = {section.folder: _verdicts(section) for section in sections}
    write_page(folder / "index.html", "Published studies, recomputed", [_introduction(sections, verdicts), *sections])
    return verdicts


def _run(part: Callable[[Page], None], limit: Limit) -> list[Block]:
    with within(limit) as call:
        part(page := Page())
        if call.expired:  # a part may have taken a solve that time ended for one that fails
            raise call.out_of_time()
    return page.blocks


def _verdicts(section: Section) -> Counter[str]:
    tables = [block for block in section.blocks if "Printed" in block.header and "Verdict" in block.header]
    return Counter(row[block.header.index("Verdict")] for block in tables for row in block.rows)


def _introduction(sections: list[Section], verdicts: dict[str, Counter[str]]) -> Section:
    page, kinds = Page(), ("agrees", "close", "differs")
    page.text(
        "Only the printed values are stored. Every other number on this page was computed when it was made: optimal "
        "paths by collocation and again by an independent Runge-Kutta sweep, equilibria by Newton's method, and "
        "given policies by simulation."
    )
    page.text(
        f"A printed number “agrees” if it is within one unit of its last digit, and is “close” within {CLOSE:.1%}, "
        "which a fixed grid, a stopping rule or rounded inputs can account for. Otherwise it “differs”."
    )
    rows = [
        (
            s.folder,
            s.title,
            *(verdicts[s.folder][kind] for kind in kinds),
            sum(n for kind, n in verdicts[s.folder].items() if kind not in kinds),
        )
        for s in sections
    ]
    page.table(
        "contents",
        "Printed numbers, by verdict.",
        ("Study", "Subject", "Agree", "Close", "Differ", "Not comparable"),
        rows,
    )
    return Section(page.blocks)
