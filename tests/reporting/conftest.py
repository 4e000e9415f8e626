import csv

import pytest

from ocp.reporting.reproduction import reproduce


@pytest.fixture(scope="module")
def tables(request, tmp_path_factory):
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
