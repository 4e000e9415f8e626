import csv
import subprocess
import sys
import time

import numpy as np
import pytest

import ocp
from ocp.scanning import workers
from tests import closed_forms

GRID = {"delta": np.linspace(0.05, 0.5, 10).round(2).tolist(), "x0": np.linspace(150_000, 910_000, 20).tolist()}


@pytest.fixture(scope="module")
def serial():
    return ocp.scan(ocp.catalogue.load("schaefer"), GRID)


def test_it_matches_the_closed_form_across_changes_of_arcs(serial):
    right = [closed_forms.schaefer(**closed_forms.SARDINELLA | row.parameters) for row in serial]
    assert serial.objectives == pytest.approx(right, rel=1e-8)
    assert {(row.status, row.arcs["E"]) for row in serial} == {
        ("ok", "lower singular upper"),
        ("ok", "upper singular upper"),
    }
    assert serial.to_pandas().shape[0] == len(serial.plot().axes[0].lines) * 20 == 200


@pytest.mark.other_processes
def test_processes_give_the_same(serial):
    assert ocp.scan(ocp.catalogue.load("schaefer"), GRID, jobs=2).rows == serial.rows


@pytest.mark.other_processes
def test_dask_gives_the_same(serial):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )
    with cluster, distributed.Client(cluster) as client:
        assert ocp.scan(ocp.catalogue.load("schaefer"), GRID, client=client).rows == serial.rows


@pytest.mark.other_processes
def test_a_killed_scan_resumes(serial, tmp_path, monkeypatch):
    out, journal = tmp_path / "scan.csv", tmp_path / "scan.csv.journal"
    with subprocess.Popen(
        [sys.executable, "-c", f"import ocp; ocp.scan(ocp.catalogue.load('schaefer'), {GRID}, out={str(out)!r})"]
    ) as process:
        while process.poll() is None and (not journal.exists() or journal.read_text().count("\n") <= 100):
            time.sleep(0.02)
        process.kill()
    finished = journal.read_text().count("\n") - 1
    assert 100 <= finished < 200
    assert out.read_text().startswith("delta,x0,objective")
    with journal.open("a") as file:
        file.write('{"parameters": {"del')

    solves, quietly = [], workers.quietly
    monkeypatch.setattr(workers, "quietly", lambda *args, **options: solves.append(1) or quietly(*args, **options))
    result = ocp.scan(ocp.catalogue.load("schaefer"), GRID, out=out)
    assert (result.resumed, len(solves)) == (finished, 200 - finished)
    assert [float(row["objective"]) for row in csv.DictReader(out.read_text().splitlines())] == pytest.approx(
        serial.objectives, rel=1e-10
    )


def test_another_problem_does_not_resume(tmp_path):
    p = ocp.catalogue.load("mine")
    ocp.scan(p, {"T": [1]}, out=tmp_path / "scan.csv")
    p.dynamics(x=-2 * p["u"])
    with pytest.raises(ocp.ModelError, match="other equations"):
        ocp.scan(p, {"T": [1]}, out=tmp_path / "scan.csv")


def test_a_failure_is_recorded_and_the_rest_go_on(tmp_path):
    (tmp_path / "cases.csv").write_text("My scenarios\nScenario;e_max;Delta\nnone;-1;\n=cheap;323225;0,15\n")
    result = ocp.scan(ocp.catalogue.load("schaefer"), tmp_path / "cases.csv", out=tmp_path / "out.csv")
    assert [(row.label, row.status) for row in result] == [("none", "failed"), ("=cheap", "ok")]
    assert "crossed" in result[0].message
    assert result[1].objective == pytest.approx(956458422.781)
    assert "\n'=cheap," in (tmp_path / "out.csv").read_text()


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"detla": [1]}, {}, "Did you mean 'delta'"),
        ({"delta": []}, {}, "at least one"),
        ({"delta": ["a"]}, {}, "must be a number"),
        ({"r": range(2000), "K": range(2000)}, {}, "limit is 1,000,000"),
        ({"r": [1]}, {"toll": 1e-3}, "Did you mean 'tol'"),
    ],
)
def test_bad_requests(grid, options, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.scan(ocp.catalogue.load("schaefer"), grid, **options)
