import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

import ocp
from ocp.scanning import processes, workers

GRID = {"T": [1, 2]}


def dying(mark=None):
    """A guess that ends the worker that asks for it: once if there is a file to mark, or else always."""

    def guess(t):
        if mark is None or not mark.exists():
            if mark is not None:
                mark.touch()
            os._exit(1)
        return 0.1

    return {"u": guess}


def test_the_work_of_a_killed_process_is_done_again(tmp_path):
    result = ocp.scan(ocp.catalogue.load("mine"), GRID, jobs=2, warm=False, guess=dying(tmp_path / "mark"))
    assert (tmp_path / "mark").exists()
    assert [row.status for row in result] == ["ok", "ok"]


def test_processes_that_keep_dying_get_a_message(monkeypatch):
    monkeypatch.setattr(processes, "_FRUITLESS", 1)
    with pytest.warns(ocp.AccuracyWarning, match="worker process was killed.*2 of 2 scenarios unsolved"):
        result = ocp.scan(ocp.catalogue.load("mine"), GRID, jobs=2, warm=False, guess=dying())
    assert all(row.status == "failed" and "killed" in row.message for row in result)


def test_workers_end_with_a_killed_parent():
    code = """if True:
    import time
    from ocp.scanning.processes import in_processes
    list(in_processes(lambda: print("busy", flush=True) or time.sleep(100), [()], 2))"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        assert parent.stdout.readline().strip() == b"busy"
        parent.kill()
        parent.communicate(timeout=60)  # the pipe closes only when the busy worker and the idle one are gone


@contextmanager
def own_client(**options):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.other_processes
def test_a_dask_client_that_is_not_the_default_and_a_worker_that_dies():
    p = ocp.catalogue.load("mine")
    with own_client(scheduler_kwargs={"allowed_failures": 0}) as client:
        assert ocp.scan(p, GRID, client=client).rows == ocp.scan(p, GRID).rows
        with pytest.warns(ocp.AccuracyWarning, match="Dask's workers were killed again"):
            assert ocp.scan(p, GRID, client=client, guess=dying())[0].status == "failed"


def test_a_cluster_that_loses_all_its_workers(monkeypatch):
    monkeypatch.setattr(workers, "_POLL_SECONDS", 0.01)
    monkeypatch.setattr(workers, "_DESERTED_POLLS", 3)
    with own_client(processes=False, protocol="tcp://") as client:
        submit = client.submit

        def deserted(*args, **options):
            client.retire_workers(list(client.nthreads()), close_workers=True)
            return submit(*args, **options)

        monkeypatch.setattr(client, "submit", deserted)
        with pytest.warns(ocp.AccuracyWarning, match="no others came"):
            ocp.scan(ocp.catalogue.load("mine"), GRID, client=client)
