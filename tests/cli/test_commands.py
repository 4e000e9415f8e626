import json
from pathlib import Path

import pytest

FILE = """
import ocp
print("stating the problem")
p = ocp.Problem("from a file")
x, u = p.state("x", initial=0, final=p.parameter("goal", 1)), p.control("u", lower=-2, upper=2)
p.horizon(1)
p.dynamics(x=u)
p.minimize(u**2)
"""


def test_list(run):
    assert "albert-effort" in run("list").stdout
    assert json.loads(run("list schaefer --json").stdout)["parameters"]["E_max"] == 646_450


def test_solve_save_and_simulate(run):
    solved = json.loads(
        run("solve schaefer --set x0=200000 --set E_max=8e5 --json --out s.json --out s.csv --plot s.pdf").stdout
    )
    assert solved["objective"] == pytest.approx(754648657.841, rel=1e-10)
    assert solved["evidence"]["passed"]
    assert Path("s.csv").read_text().startswith("t,x,E,catch,rent,lambda_x\n")
    assert Path("s.pdf").stat().st_size > 1000
    simulated = json.loads(run("simulate schaefer s.json --set x0=200000 --json").stdout)
    assert simulated["objective"] == pytest.approx(solved["objective"], rel=1e-9)
    assert simulated["violations"][0]["constraint"] == "E <= 646450"


def test_simulate_constants(run):
    assert "967,783,590.9" in run("simulate schaefer E=351328").stdout


def test_a_file_whose_prints_stay_out_of_the_json(run):
    Path("mine.py").write_text(FILE)
    assert json.loads(run("solve mine.py --set goal=1.5 --method sweep --json").stdout)["objective"] == pytest.approx(
        2.25
    )


def test_compare(run):
    assert json.loads(run("compare mine --json").stdout)["verdict"] == "agree"
    assert run("compare bryson-denham").exit_code == 0
    Path("kink.py").write_text(FILE.replace("x=u", "x=u - x").replace("u**2", "abs(u)"))
    assert run("compare kink.py").exit_code == 1  # the sweep cannot rest on a kink


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("solve shaefer", 2, "Did you mean 'schaefer'"),
        ("solve schaefer --set delta=much", 2, "must be a number"),
        ("solve schaefer --set delta", 2, "NAME=VALUE"),
        ("solve schaefer --set delta=nan", 2, "NaN"),
        ("solve schaefer --out s.doc", 2, "must end in one of"),
        ("solve mine --out mine.py/s.csv", 2, "Cannot write"),
        ("solve missing.py", 2, "no file"),
        ("solve broken.py", 2, "broken.py, line 7: Unknown state 'y'"),
        ("solve mine.py --set goal=5", 1, "infeasible"),
        ("solve schaefer --method classic", 1, "did not converge"),
        ("simulate schaefer missing.json", 2, "Cannot read"),
    ],
)
def test_failures_give_a_message_and_a_code(run, line, code, message):
    Path("mine.py").write_text(FILE)
    Path("broken.py").write_text(FILE.replace("x=u", "y=u"))
    result = run(line)
    assert (result.exit_code, message in result.stderr) == (code, True)
    assert message in json.loads(run(line + " --json").stdout)["error"]


def test_hybrids(run):
    assert json.loads(run("solve pulse-harvest --set m=2 --json").stdout)["objective"] == pytest.approx(255.58331082)
    assert "whole number" in run("solve pulse-harvest --set m=2.5").stderr
    assert json.loads(run("solve pulse-harvest --set H=40 --choose m --json").stdout)["m"] == 1
    assert len(json.loads(run("solve lotka-fishing --seasons 2 --json").stdout)["seasons"]) == 2
    assert "sliding" in run("simulate on-off --threshold x=72.549").stdout


def test_analyze(run):
    data = json.loads(run("analyze schaefer --at E=394444 --json --plot a.png").stdout)
    assert data["bifurcations"]["points"][0]["value"] == pytest.approx(788888.89)
    assert data["steady_states"][0]["controls"]["E"] == pytest.approx(351328.303928)
    assert data["equilibria"]["points"][1]["stable"]
    assert run("analyze schaefer --latex").stdout.startswith("\\begin{align*}")
    assert "Not applicable" in run("analyze bioreactor").stdout
    assert json.loads(run("solve schaefer --set T=inf --json").stdout)["end"] == "inf"


def test_exports_and_a_typed_policy(run):
    assert (
        run(
            "solve pulse-harvest --set m=1 --out p.py --out p.npz --out p.csv --times 0:5:6 --schedule when.csv"
        ).exit_code
        == 0
    )
    assert len(Path("p.csv").read_text().splitlines()) == 7
    assert json.loads(run("simulate pulse-harvest when.csv --set m=1 --json").stdout)["objective"] == pytest.approx(
        223.0132335
    )
    Path("typed.csv").write_text("Year;e\n0;351.328\n")
    assert "--decimal" in run("simulate schaefer typed.csv").stderr
    typed = json.loads(run("simulate schaefer typed.csv --decimal , --loss --json").stdout)
    assert typed["loss"] == pytest.approx(982138998.593 - 967783590.913)


def test_scan(run):
    data = json.loads(
        run("scan schaefer E_max=-1,323225 delta=0.1:0.15:2 --out scan.csv --plot scan.png --json").stdout
    )
    assert [row["status"] for row in data["rows"]] == ["failed", "failed", "ok", "ok"]
    assert data["objective"][3] == pytest.approx(956458422.781)
    assert run("scan schaefer").exit_code == 2
