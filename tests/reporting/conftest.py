import csv

import pytest

import ocp
from ocp.reporting.reproduction import reproduce


@pytest.fixture(scope="module")
def solved():
    """What `tables` solves with default options, by the catalogue's name and settings, so as not to solve it again."""
    load, solve, loaded, found = ocp.catalogue.load, ocp.solve, {}, {}

    def loading(name, **settings):
        loaded[problem := load(name, **settings)] = name, frozenset(settings.items())
        return problem

    def solving(problem, *method, **options):
        solution = solve(problem, *method, **options)
        if problem in loaded and not method and not options:
            found[loaded[problem]] = solution
        return solution

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ocp.catalogue, "load", loading)
        patch.setattr(ocp, "solve", solving)
        yield lambda name, **settings: found[name, frozenset(settings.items())]


@pytest.fixture(scope="module")
def tables(request, tmp_path_factory, solved):
    """Reproduces the test module's STUDY. Gives its CSV tables by name, each a list of rows by column."""
    folder = tmp_path_factory.mktemp("reproduction")
    reproduce(request.module.STUDY, folder, jobs=1)
    files = folder / request.module.STUDY
    assert {path.stem for path in files.glob("*.png")} == {path.stem for path in files.glob("*.pdf")} != set()
    return {
        path.stem: list(csv.DictReader(path.read_text(encoding="utf-8").splitlines())) for path in files.glob("*.csv")
    }


def row(table, first):
    """The one row that begins with this cell."""
    (found,) = (entry for entry in table if next(iter(entry.values())) == first)
    return found
