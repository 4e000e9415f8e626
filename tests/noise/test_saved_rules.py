import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import ocp
from tests.noisy import gompertz, oscillator

DATA = Path(__file__).parent.parent / "solution" / "data"


@pytest.fixture(scope="module", params=["time", "two states"])
def case(request):
    """A problem, its rule, and where to ask that."""
    if request.param == "time":
        return (p := gompertz()), ocp.feedback(p, (0.2, 1.2), tol=1e-3), (0.537,), 3.3
    return (p := oscillator()), ocp.feedback(p, {"x": (-2, 2), "y": (-2, 2)}, tol=1e-2), (0.537, -0.41), 0.0


def test_json_and_python(case, tmp_path):
    p, rule, x, t = case
    for suffix in ("json", "py"):
        rule.save(tmp_path / f"rule.{suffix}")
    loaded, program = ocp.load(tmp_path / "rule.json"), runpy.run_path(tmp_path / "rule.py")
    assert (loaded.value(*x, t=t), str(loaded)) == (rule.value(*x, t=t), str(rule))
    assert [program[name](*x, t) for name in ("u", "value")] == pytest.approx(
        [rule.controls["u"](*x, t=t), rule.value(*x, t=t)], rel=1e-12
    )
    run = ocp.simulate(p, tmp_path / "rule.json", paths=200)
    assert abs(run.objective - rule.value(*(x(run.start) for x in run.states.values()))) < 4 * run.objective_error


@pytest.mark.parametrize(
    ("suffix", "command"),
    [
        ("m", ["octave-cli", "-q", "--eval", "p = rule(); printf('%.15g %.15g', p.u(AT), p.value(AT))"]),
        ("R", ["Rscript", "-e", "source('rule.R'); options(digits=15); cat(policy$u(AT), policy$value(AT))"]),
    ],
)
def test_other_languages(case, suffix, command, tmp_path):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    _, rule, x, t = case
    rule.save(tmp_path / f"rule.{suffix}")
    command = [part.replace("AT", ", ".join(map(str, (*x, t)))) for part in command]
    printed = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    assert [*map(float, printed.split())] == pytest.approx(
        [rule.controls["u"](*x, t=t), rule.value(*x, t=t)], rel=1e-12
    )


def test_tables(case, tmp_path):
    p, rule, *_ = case
    for suffix in ("mat", "npz", "csv"):
        rule.save(tmp_path / f"rule.{suffix}")
    u = rule.control_values["u"].squeeze()
    assert (loadmat(tmp_path / "rule.mat")["u"] == u).all()
    assert (np.load(tmp_path / "rule.npz")["u"] == u).all()
    assert ocp.read_table(tmp_path / "rule.csv")["u"] == pytest.approx(u.ravel(), rel=1e-12)
    with pytest.raises(ocp.ModelError, match=r"\.json"):
        ocp.simulate(p, tmp_path / "rule.csv", paths=10)
    assert rule.plot().axes


def test_version_2_opens():
    stock, grid = (ocp.load(DATA / f"{name}-v2.json") for name in ("feedback", "grid-rule"))
    assert stock.value(750_000) == pytest.approx(1_036_685_230, abs=stock.value_error)
    assert stock.switches["E"] == pytest.approx([551_641], rel=1e-3)
    assert grid.value(1, 0) == pytest.approx(2.994583732404, abs=grid.value_error)
    assert stock.evidence.passed
    assert grid.evidence.passed
