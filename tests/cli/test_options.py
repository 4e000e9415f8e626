"""Every option is honoured or refused, whatever other option comes with it, and no input is written over."""

import json
import math
from contextlib import nullcontext
from functools import cache
from itertools import combinations
from pathlib import Path

import pytest
import typer.main

import ocp
from ocp.cli.app import app
from ocp.runtime.calls import current

MODEL = """
import ocp

def problem(m=1):
    p = ocp.Problem(f"{m} of them")
    r, c = p.parameters(r=1, c=0.1)
    x, u = p.state("x", initial=0.5, lower=0), p.control("u", lower=0, upper=1)
    p.horizon(2)
    p.dynamics(x=r * x * (1 - x) - p.output("catch", u * x))
    p.noise(x=p.parameter("sigma", 0) * x)
    p.output("landed", 0.9 * u * x)
    p.maximize(u * x - c * u**2, discount=0.1)
    return p
"""
SHARED = ["--set c=0.2", "--plot a.png", "--json", "--time-limit 1e5", "--no-noise"]
OPTIONS = {
    "solve": [
        *SHARED,
        *("--method sweep", "--tol 1e-5", "--out a.csv", "--guess u=0.3", "--report a.html", "--times 0,1"),
        *("--schedule b.csv", "--feedback", "--between 0.1:0.9", "--choose m", "--seasons 2", "--shortest 0.1"),
        *("--starts 3", "--seed 4", "--mesh 9", "--degree 5", "--step 0.1", "--damping 0.2", "--max-iterations 7"),
    ],
    "compare": [*SHARED, "--tol 1e-5", "--out a.csv"],
    "simulate": [
        *SHARED,
        *("--policy policy.csv", "--policy u=0.3", "--initial x=0.2", "--scale 2", "--steps", "--decimal ,", "--loss"),
        *("--sheet one", "--threshold x=0.4", "--threshold x=best", "--hysteresis 0.1", "--out a.csv"),
        *("--paths 50", "--seed 4", "--risk x<=0.1", "--until 1"),
    ],
    "scan": [
        *SHARED,
        *("--grid r=1,2", "--grid r=3", "--grid c=1", "--scenarios cases.csv", "--decimal ,", "--sheet one"),
        *("--method sweep", "--tol 1e-5", "--jobs 2", "--out a.csv", "--total-time-limit 1e6", "--dask 127.0.0.1:1"),
    ],
    "analyze": [
        *SHARED,
        "--at u=0.3",
        "--vary r",
        "--catch landed",
        "--between 0.2:0.7",
        "--latex",
        "--policy policy.csv",
        "--set sigma=0.1",
    ],
    "robust": [
        *SHARED,
        *("--grid r=1,2", "--grid c=1", "--scenarios cases.csv", "--decimal ,", "--sheet one", "--risk 0.5"),
        *("--tol 1e-5", "--out a.csv"),
    ],
}


def shown(value):
    if isinstance(value, ocp.Problem):
        return value.title, [q.value for q in value._statement.parameters.values()], len(value._statement.diffusions)
    if hasattr(value, "stock"):  # a table's policy
        return value.reading, value.controls["u"].coefficients.tolist()
    return getattr(value, "decimal", None), value if isinstance(value, dict | ocp.OnOff) else repr(value)


@cache
def results():
    """One real result of each function, which stands for all."""
    scope = {}
    exec(MODEL, scope)
    p, analysis = scope["problem"](), ocp.analysis
    s, endless = ocp.solve(p), scope["problem"]()
    endless.horizon(math.inf)
    found = {"solve": s, "report": None, "cross_check": ocp.cross_check(p), "simulate": ocp.simulate(p, s)}
    found |= {"feedback": ocp.feedback(endless, (0.4, 0.6)), "calendar": ocp.calendar(p, 1, relaxed=s)}
    found |= {"best_count": ocp.best_count(lambda m: p, 1), "scan": ocp.scan(p, {"r": [1]})}
    found |= {"best_threshold": ocp.best_threshold(p, "x", (0.3, 0.6))}
    found |= {"robust": ocp.robust(p, {"r": [1, 2]})}
    parts = ("equilibria", "reference_points", "steady_states", "skiba_points", "conditions")
    analyses = {name: getattr(analysis, name)(p) for name in parts} | {"bifurcations": analysis.bifurcations(p, "u")}
    return found, analyses | {"long_run": analysis.long_run(p, 0.2, {"sigma": 0.1})}, ocp.simulate(p, s, paths=2)


@pytest.fixture
def effects(run, monkeypatch):
    """Runs a line with the library replaced by recorders. Gives what was asked of it, or None for a refusal."""
    Path("model.py").write_text(MODEL)
    Path("policy.csv").write_text("t,u\n0,1.125\n2,1.250\n")
    Path("cases.csv").write_text("r;c\n1,5;0,1\n")
    log = []

    def recorder(name, result):
        def record(*arguments, **keywords):
            if name == "best_count":
                arguments = [arguments[0](1)]
            log.append(
                (name, [*map(shown, arguments)], {k: shown(v) for k, v in keywords.items()}, current().time_limit)
            )
            return results()[2] if keywords.get("paths") else result

        return record

    for owner, found in zip((ocp, ocp.analysis), results()):
        for name, result in found.items():
            monkeypatch.setattr(owner, name, recorder(name, result))
            for method in {"save", "plot", "schedule"} & set(dir(result)):
                monkeypatch.setattr(type(result), method, recorder(method, None))
    for method in ("save", "plot", "risk"):
        monkeypatch.setattr(type(results()[2]), method, recorder(method, 0.5))
    monkeypatch.setattr("ocp.cli.analyzing._draw", recorder("draw", None))
    monkeypatch.setattr("distributed.Client", nullcontext)

    @cache
    def effects(command, *options):
        log.clear()
        result = run(" ".join([command, "model.py", *options]))
        assert result.exit_code in (0, 2), result.output
        return None if result.exit_code else (repr(log), result.stdout)

    return effects


@pytest.mark.parametrize("command", OPTIONS)
def test_all_pairs_of_options(command, effects):
    declared = {option.opts[0] for option in typer.main.get_command(app).commands[command].params}
    assert {name for name in declared if name.startswith("--")} == {line.split()[0] for line in OPTIONS[command]}
    ignored, accepted = [], set()
    for pair in combinations(OPTIONS[command], 2):
        if (both := effects(command, *pair)) is not None:
            accepted.update(pair)
            ignored += [f"{a} beside {b}" for a, b in (pair, pair[::-1]) if both == effects(command, b)]
    assert not ignored
    assert set(OPTIONS[command]) - accepted <= {"--sheet one", "--until 1"}  # which need a workbook, and two others


def test_the_best_threshold_starts_where_it_is_told(run):
    Path("model.py").write_text(MODEL)
    found = json.loads(run("simulate model.py --threshold x=best --initial x=0.1 --scale 0.5 --json").stdout)
    right = ocp.best_threshold(ocp.catalogue.load("model.py"), "x", on={"u": 0.5}, initial={"x": 0.1})
    assert (found["threshold"], found["objective"]) == pytest.approx((right.threshold, right.objective), rel=1e-5)


def test_a_repeated_axis_keeps_all_its_values(run):
    rows = json.loads(run("scan mine T=1,2 T=3 --json").stdout)["rows"]
    assert [row["parameters"]["T"] for row in rows] == [1, 2, 3]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve model.py --out model.py", "will not write over"),
        ("solve model.py --out ./link.py", "will not write over"),
        ("solve priced.py --out prices.csv", "will not write over"),
        ("solve priced.py --out helper_of_priced.py", "will not write over"),
        ("solve model.py --guess s.json --out s.json", "will not write over"),
        ("compare model.py --out model.py", "will not write over"),
        ("simulate model.py policy.csv --out policy.csv", "will not write over"),
        ("scan model.py --scenarios prices.csv --out prices.csv", "will not write over"),
        ("solve model.py --out a.csv --schedule a.csv", "two outputs"),
        ("solve model.py --out my-policy.m", "my_policy"),
        ("solve model.py --plot a.png --plot b.png", "given 2 times"),
        ("solve model.py --set r=1 --set r=2", "twice"),
        ("solve model.py --guess s.json --guess u=1", "one .json file"),
        ("solve model.py --feedback --method nonsense", "--method does not apply"),
    ],
)
def test_refusals_come_before_anything_is_written(line, message, run):
    Path("model.py").write_text(MODEL)
    Path("link.py").hardlink_to("model.py")
    Path("helper_of_priced.py").write_text("PRICE = 1\n")
    Path("priced.py").write_text(
        f"open('prices.csv').close()\n{'import helper_of_priced' * ('helper' in line)}\n{MODEL}"
    )
    for name in ("prices.csv", "policy.csv", "s.json"):
        Path(name).write_text("t,u\n0,1\n2,1\n")
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    result = run(line)
    assert (result.exit_code, message in result.stderr) == (2, True)
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


def test_commands_say_how_they_read_a_table(run):
    Path("policy.csv").write_text("Proposal\nyr;x;E\n0;4;100000,5\n20;6;300000\n")
    assert "'yr'" in run("simulate schaefer policy.csv").stdout.splitlines()[0]
    Path("cases.csv").write_text("name,T\n#1,1\n#2,2\n")
    assert "'name'" in json.loads(run("scan mine --scenarios cases.csv --json").stdout)["reading"]
