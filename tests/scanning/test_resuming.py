import json
import subprocess
import sys
from itertools import count
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import ocp
from ocp.model.compiler import compile_problem
from ocp.runtime import calls
from ocp.scanning.identity import identify
from ocp.solving.solve import checked_settings
from tests.released import problems

MINE = {"T": [1, 2]}


def stated(
    date=8,
    short=2.0,
    long=2.0,
    cap=1e9,
    guess=0.5,
    share=0.1,
    first=0,
    equal=False,
    sense="minimize",
    a=1.0,
    name="x",
    output=1,
    end=10,
    title="A",
):
    p = ocp.Problem(title)
    x, u = p.state(name, initial=1, guess=guess), p.control("u")
    sizes = [p.variable(f"v{i}", lower=0, upper=1) for i in range(2)]
    p.output("y", output * x)
    p.horizon(end)
    p.dynamics({name: p.parameter("a", a) * u})
    for i in range(2):
        p.impulse(at=1 + i, jump={name: x - share * sizes[(first + i) % 2]})
    p.subject_to(p.final(x) == 1 if equal else p.final(x) <= 1)
    values = np.where(np.arange(700) == 650, long, 1.0)
    price = p.piecewise([date], [2, 1]) * p.table([0, 500, 501], [1, 1, short]) * p.table(np.arange(700), values)
    getattr(p, sense)(price * u**2 + ca.fmax(x - cap, 0))
    return p


def digest(problem, warm=True, settings=None, **options):
    return identify(compile_problem(problem), checked_settings(**settings or {}), options, warm).digest


def test_every_edit_changes_the_identity():
    edits = {"date": 9, "short": 3, "long": 2 + 1e-15, "cap": 2e9, "guess": 0.6, "share": 0.2, "first": 1}
    edits |= {"equal": True, "sense": "maximize", "a": 1 + 1e-15, "name": "z", "output": 2, "end": 11}
    p = stated()
    found = [digest(p), *(digest(stated(**{name: value})) for name, value in edits.items())]
    found += [digest(p, warm=False), digest(p, guess={"u": 1}), digest(p, guess={"u": 2}), digest(p, method="sweep")]
    meshes = [np.linspace(0, 10, 2000), np.linspace(0, 10, 2000) + 1e-9 * (np.arange(2000) == 1000)]
    found += [digest(p, parameters={"a": 2}), *(digest(p, settings={"mesh": mesh}) for mesh in meshes)]
    assert len(set(found)) == len(found)


def test_what_changes_no_row_leaves_the_identity():
    assert digest(stated()) == digest(stated(title="B"), parameters={"a": 1})


@pytest.mark.other_processes
def test_the_identity_survives_a_solve_and_another_process():
    p = problems.long_table()
    ocp.solve(p)
    code = "from tests.scanning.test_resuming import *; print(digest(problems.long_table()), digest(stated()))"
    other = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert other.stdout.split() == [digest(p), digest(stated())], other.stderr


def test_a_guess_counts_by_what_its_file_holds(tmp_path):
    p, guess, out = ocp.catalogue.load("mine"), tmp_path / "guess.json", tmp_path / "scan.csv"
    (s := ocp.solve(p)).save(guess)
    ocp.scan(p, MINE, out=out, guess=s)
    assert ocp.scan(p, MINE, out=out, guess=guess).resumed == 2
    ocp.solve(p, parameters={"T": 3}).save(guess)
    with pytest.raises(ocp.ModelError, match="other equations"):
        ocp.scan(p, MINE, out=out, guess=guess)


def test_a_python_function_as_a_guess_resumes_with_a_warning(tmp_path):
    p, out = ocp.catalogue.load("mine"), tmp_path / "scan.csv"
    ocp.scan(p, MINE, out=out, guess={"u": lambda t: 0.1})
    with pytest.warns(ocp.AccuracyWarning, match="the guess for 'u'"):
        assert ocp.scan(p, MINE, out=out, guess={"u": lambda t: 0.1}).resumed == 2
    with pytest.raises(ocp.ModelError, match="other equations"):
        ocp.scan(p, MINE, out=out, guess={"u": lambda t: 0.2})


def test_a_longer_limit_solves_short_rows_again(tmp_path, monkeypatch):
    readings = count()
    monkeypatch.setattr(calls, "clock", lambda: float(next(readings)))

    def run(limit):
        result = ocp.scan(ocp.catalogue.load("schaefer"), {"delta": [0.15]}, out=tmp_path / "s.csv", time_limit=limit)
        return result[0].status == "ok", result.resumed

    assert [run(limit) for limit in (3, 3, 2, 1e9, 1e10, 3)] == [(0, 0), (0, 1), (0, 1), (1, 0), (1, 1), (1, 1)]
    assert json.loads((tmp_path / "s.csv.journal").read_text().splitlines()[0])["version"] == 2


def test_a_locked_table_loses_nothing(tmp_path, monkeypatch):
    p, out, replace = ocp.catalogue.load("mine"), tmp_path / "scan.csv", Path.replace

    def locked(draft, target):
        if target.suffix == ".csv":
            raise PermissionError(13, "Permission denied")
        return replace(draft, target)

    with monkeypatch.context() as patch, pytest.warns(ocp.AccuracyWarning, match="Cannot write.*results are safe"):
        patch.setattr(Path, "replace", locked)
        assert [row.status for row in ocp.scan(p, MINE, out=out)] == ["ok", "ok"]
    assert ocp.scan(p, MINE, out=out).resumed == 2
    assert len(out.read_text().splitlines()) == 3


@pytest.mark.parametrize("given", [str, ocp.read_table])
def test_the_scenarios_are_never_written_over(given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "cases.csv").write_text("T\n1\n2\n")
    with pytest.raises(ocp.ModelError, match="holds the scenarios"):
        ocp.scan(ocp.catalogue.load("mine"), given(path), out="./cases.csv")
    assert (path.read_text(), list(tmp_path.iterdir())) == ("T\n1\n2\n", [path])
