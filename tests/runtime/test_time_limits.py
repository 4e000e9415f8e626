"""Time here is a count of the clock's readings, so no outcome depends on the machine."""

import math
from itertools import count

import pytest
from typer.testing import CliRunner

import ocp
from ocp.cli.app import app
from ocp.runtime import calls
from tests.stocks import ALBACORE, RKQ

load = ocp.catalogue.load


@pytest.fixture
def ticking(monkeypatch):
    """Makes each reading of the clock take so many seconds."""

    def start(tick):
        readings = count()
        monkeypatch.setattr(calls, "clock", lambda: tick * next(readings))

    return start


LONG = {
    "solve": lambda **limit: ocp.solve(load("periodic-harvest", m=200), **limit),
    "sweep": lambda **limit: ocp.solve(load("schaefer"), "sweep", **limit),
    "classic": lambda **limit: ocp.solve(load("compensation"), "classic", **limit),
    "endless": lambda **limit: ocp.solve(load("depensation", T=math.inf), **limit),
    "cross_check": lambda **limit: ocp.cross_check(load("predator-prey"), **limit),
    "verify": lambda **limit: ocp.verify(*SOLVED, **limit),
    "simulate": lambda **limit: ocp.simulate(load("schaefer"), lambda t: 3e5, **limit),
    "best_threshold": lambda **limit: ocp.best_threshold(load("on-off"), "x", **limit),
    "best_count": lambda **limit: ocp.best_count(lambda m: load("pulse-harvest", m=m), **limit),
    "calendar": lambda **limit: ocp.calendar(load("lotka-fishing"), 3, **limit),
    "feedback": lambda **limit: ocp.feedback(load("schaefer", T=math.inf), **limit),
    "paths": lambda **limit: ocp.simulate(load("noisy-sardinella"), {"E": 3e5}, **limit),
    "robust": lambda **limit: ocp.robust(load("schaefer"), {"r": [1.2, 1.4, 1.6]}, **limit),
    "fit": lambda **limit: ocp.fit(load("albacore"), ALBACORE, RKQ, **limit),
    "report": lambda **limit: ocp.report(load("schaefer"), "never.html", **limit),
    "bifurcations": lambda **limit: ocp.analysis.bifurcations(load("predator-prey"), "E", **limit),
    "conditions": lambda **limit: ocp.analysis.conditions(load("predator-prey"), **limit),
    "steady_states": lambda **limit: ocp.analysis.steady_states(load("albert-effort"), **limit),
}
SOLVED = load("schaefer"), ocp.solve(load("schaefer"))


@pytest.mark.parametrize("name", LONG)
def test_every_long_function_ends_in_time_and_says_why(name, ticking, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ticking(0.1)
    with pytest.raises((ocp.SolveError, ocp.AccuracyWarning), match="time limit of 1 s"):
        LONG[name](time_limit=1)
    assert calls.clock() < 3


def test_the_best_so_far_comes_with_a_truthful_error(ticking):
    ticking(1e-5)
    with pytest.warns(ocp.AccuracyWarning, match="time limit") as caught:
        s = ocp.solve(load("schaefer"), time_limit=1e-6)
    assert abs(s.objective - 982138998.593) <= 10 * s.objective_error
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("method", ["collocation", "sweep"])
def test_a_search_that_the_clock_ends_says_so(method, ticking):
    ticking(1e-4)
    ocp.solve(load("pulse-harvest", m=2), method)
    needed = calls.clock()
    with pytest.warns(ocp.AccuracyWarning, match="cut the search short"):
        ocp.solve(load("pulse-harvest", m=2), method, time_limit=needed / 2)


def test_a_cross_check_that_runs_out_is_unchecked(ticking):
    ticking(1e-3)
    ocp.solve(load("schaefer"))
    check = ocp.cross_check(load("schaefer"), time_limit=1.2 * calls.clock())
    assert check.verdict == "unchecked"
    assert "time limit" in check.reason


def test_a_scan_keeps_what_it_has_and_resumes(ticking, tmp_path):
    grid, out = {"delta": [0.05 + 0.01 * i for i in range(30)]}, tmp_path / "scan.csv"
    ticking(1e-3)
    with pytest.warns(ocp.AccuracyWarning, match="scenarios unsolved"):
        first = ocp.scan(load("schaefer"), grid, out=out, total_time_limit=1)
    solved = sum(row.status == "ok" for row in first)
    assert 0 < solved < len(first) == 30
    second = ocp.scan(load("schaefer"), grid, out=out)
    assert (second.resumed, {row.status for row in second}) == (solved, {"ok"})


@pytest.mark.parametrize(
    "line",
    [
        "solve pulse-harvest --set m=10000",
        "solve pulse-harvest --choose m",
        "solve schaefer --set T=inf --feedback",
        "compare predator-prey",
        "simulate on-off --threshold x=best",
        "analyze predator-prey",
        "robust schaefer r=1.2,1.4,1.6",
        "reproduce --jobs 1",
    ],
)
def test_every_long_command_takes_a_limit(line, ticking, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ticking(0.1)
    result = CliRunner().invoke(app, [*line.split(), "--time-limit", "1"], catch_exceptions=False)
    assert (result.exit_code, "time limit of 1 s" in result.output) == (1, True)


@pytest.mark.parametrize("limit", [0, -1, "3", math.nan])
def test_a_bad_limit(limit):
    with pytest.raises(ocp.ModelError, match="time_limit"):
        ocp.solve(load("mine"), time_limit=limit)
