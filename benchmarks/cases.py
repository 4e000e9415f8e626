"""What is benchmarked, and the optimum that errors are measured from."""

import argparse
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import ocp
from benchmarks.hard_problems import HARD
from ocp.solving.solve import quietly
from tests import known

STUDY_MODELS = ("schaefer", "compensation", "depensation", "predator-prey", "albert-yield", "albert-effort")
_KNOWN = {row.name: row for row in (*known.STUDIES, *known.PUBLIC, *known.HYBRID, *known.ENDLESS) if not row.settings}


def parser(description: str | None, problems: Sequence[str] | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    if problems is not None:
        arguments.add_argument("problems", nargs="*", default=problems, help="catalogue names, or your own .py files")
    arguments.add_argument("--out", type=Path, default=Path("out/benchmarks"), help="the folder for the results")
    arguments.add_argument("--repeats", type=int, default=5, help="runs behind each median")
    return arguments


@cache
def warm_up() -> None:
    """Imports and the loading of IPOPT are not timed, in any process."""
    ocp.solve(ocp.catalogue.load("compensation"), progress=False)


def load(source: str) -> ocp.Problem:
    """One of the hard problems, a catalogue name or a file."""
    return HARD[source].problem() if source in HARD else ocp.catalogue.load(source)


def optimum(source: str) -> float:
    """The known optimum where it has ten digits. Otherwise our own at tol = 1e-10, which must agree with any known
    digits."""
    row = _KNOWN.get(source)
    if row is not None and row.uncertainty <= 1e-10 * abs(row.objective):
        return float(row.objective)
    found = quietly(load(source), tol=1e-10)[0].objective
    if row is not None and abs(found - row.objective) > row.uncertainty + 1e-9 * abs(found):
        raise SystemExit(f"{source}: the reference solve gave {found!r}, and the known optimum is {row.objective!r}.")
    return found


def relative_error(objective: float, reference: float) -> float:
    return abs(objective - reference) / (abs(reference) or 1.0)
