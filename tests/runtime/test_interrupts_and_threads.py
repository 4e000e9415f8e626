import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

import ocp
from ocp.simulation import stepper

load = ocp.catalogue.load


@pytest.mark.parametrize("disguise", [RuntimeError, SystemError, None])
def test_an_interrupt_that_an_integrator_hides_still_ends_the_solve(disguise, monkeypatch):
    integrator, calls = stepper._integrator, []

    def interrupted():
        calls.append(1)
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        if disguise:
            raise disguise("the right-hand side failed")

    monkeypatch.setattr(stepper, "_integrator", lambda *key: (*integrator(*key)[:2], interrupted))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ocp.solve(load("lotka-fishing"))
        assert (len(calls), signal.getsignal(signal.SIGINT)) == (1, signal.default_int_handler)
    finally:
        signal.signal(signal.SIGINT, before)
    monkeypatch.undo()
    assert ocp.solve(load("mine")).evidence.passed


def test_threads_may_share_a_problem():
    p = load("schaefer")
    s = ocp.solve(p)
    tasks = [lambda: ocp.verify(p, s), lambda: ocp.solve(p).objective, lambda: ocp.simulate(p, {"E": 3e5}).objective]
    alone = [task() for task in tasks]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda task: task(), tasks * 8)) == alone * 8


def test_scans_in_threads_keep_their_own_statuses_and_leave_warnings_alone():
    def statuses(options):
        return {row.status for row in ocp.scan(load("schaefer"), {"delta": [0.1, 0.15, 0.2, 0.25]}, **options)}

    filters = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(statuses, [{}, {"mesh": 5}])) == [{"ok"}, {"inaccurate"}]
    assert warnings.filters == filters
    with pytest.warns(ocp.AccuracyWarning):
        ocp.solve(load("schaefer"), mesh=5)
