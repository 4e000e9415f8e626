"""Each export must give back the objective when integrated by code that knows nothing of ocp."""

import csv
import json
import runpy
import shutil
import subprocess
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.io import loadmat

import ocp
from ocp.files import saving
from ocp.solution import sampling
from ocp.solution.identifiers import identifiers
from tests.examples import integrator

NAMES = pytest.mark.parametrize("name", ["schaefer", "closed-seasons", "pulse-harvest"])
needs_octave = pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")

# The models written out again, in a syntax that Python, Octave and R share: the stock's rate and the discounted rent.
FISHERY = ("1.42*x*(1-x/1e6) - 1.8e-6*E*x", "exp(-0.15*t) * (600*1.8e-6*x - 195) * E")
MODELS = {
    "schaefer": (750_000, *FISHERY),
    "closed-seasons": (200_000, *FISHERY),
    "pulse-harvest": (55, "0.01*x*x*(1-x/100)", "0"),
}
PAYOFF = "5.3107*psi*x - 45.23*psi/0.3 - 2"


@cache
def solved(name):
    return ocp.solve(ocp.catalogue.load(name))


def worth(name, effort, edges, pulses):
    """`pulses` holds the share taken at each time."""
    x, rate, rent = MODELS[name]
    slopes, total = eval(f"lambda t, x, E: [{rate}, {rent}]", {"exp": np.exp}), 0.0
    for a, b in pairwise(edges):
        x, earned = solve_ivp(
            lambda t, y, b=b: slopes(t, y[0], effort(min(t, b - 1e-11))),
            (a, b),
            [x, 0],
            "DOP853",
            rtol=1e-10,
            atol=1e-6,
        ).y[:, -1]
        psi = pulses.get(b, 0)
        total, x = total + earned + (eval(PAYOFF, {"psi": psi, "x": x}) if psi else 0), (1 - psi) * x
    return total


def worth_of_columns(name, columns):
    t, x, effort = columns["t"], columns["x"], columns.get("E", 0 * columns["t"])
    twice = np.flatnonzero(np.diff(t) == 0)
    pulses = {t[i]: 1 - x[i + 1] / x[i] for i in twice if x[i + 1] < 0.999 * x[i]}
    return worth(name, lambda at: np.interp(at, t, effort), sorted({t[0], *t[twice], t[-1]}), pulses)


@NAMES
@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
def test_tables(name, suffix, tmp_path):
    solved(name).save(path := tmp_path / f"policy{suffix}")
    if suffix == ".csv":
        header, *rows = csv.reader(path.read_text().splitlines())
        columns = dict(zip(header, np.array(rows, dtype=float).T))
    else:
        columns = np.load(path) if suffix == ".npz" else loadmat(path, simplify_cells=True)
    assert worth_of_columns(name, columns) == pytest.approx(solved(name).objective, rel=1e-6)
    t = np.linspace(0.0123, solved(name).end - 0.0123, 777)
    if suffix == ".csv":  # it trades the states' accuracy for fewer rows, and keeps the policy's worth
        assert len(columns["t"]) < 2000
    accuracy = 1e-5 if suffix == ".csv" else 1e-6
    for column, curve in {**solved(name).states, **solved(name).outputs}.items():
        assert np.interp(
            t, columns["t"], columns[column + "_" * (column == "catch" and suffix == ".mat")]
        ) == pytest.approx(curve(t), abs=accuracy * np.abs(curve(t)).max())


@NAMES
def test_python_and_the_callables(name, tmp_path):
    s = solved(name)
    s.save(tmp_path / "policy.py")
    policy = runpy.run_path(tmp_path / "policy.py")
    assert "import ocp" not in (tmp_path / "policy.py").read_text()
    pulses = policy["IMPULSES"]
    shares = {t: 1 - b / a for t, a, b in zip(pulses["time"], pulses["before"]["x"], pulses["after"]["x"])}
    edges, function = [policy["HORIZON"][0], *policy["SWITCHES"], policy["HORIZON"][1]], s.to_casadi()
    for effort in (
        (policy["E"], lambda t: s.policy(t)[0], lambda t: float(function(t))) if s.controls else [lambda t: 0]
    ):
        assert worth(name, effort, edges, shares) == pytest.approx(s.objective, rel=1e-8)


@NAMES
def test_json_by_its_documented_schema(name, tmp_path):
    solved(name).save(tmp_path / "s.json")
    data = json.loads((tmp_path / "s.json").read_text())
    breaks = data["breaks"]

    def effort(t):
        k = np.searchsorted(breaks, t, "right") - 1
        s = 2 * (t - breaks[k]) / (breaks[k + 1] - breaks[k]) - 1
        return np.polynomial.legendre.legval(s, data["controls"]["E"]["coefficients"][k]) if data["controls"] else 0

    shares = {i["time"]: 1 - i["after"]["x"] / i["before"]["x"] for i in data["impulses"]}
    assert worth(name, effort, sorted(set(breaks)), shares) == pytest.approx(data["objective"], rel=1e-8)


def output_of(*command, cwd):
    return subprocess.run(command, cwd=cwd, capture_output=True, encoding="utf-8", check=True).stdout


@needs_octave
@NAMES
@pytest.mark.parametrize("suffix", [".m", ".mat"])
def test_octave(name, suffix, tmp_path):
    s = solved(name)
    s.save(tmp_path / f"policy{suffix}")
    start, rate, rent = MODELS[name]
    opening, effort = (
        ("p = policy();", "p.E(t)") if suffix == ".m" else ("p = load('policy.mat');", "interp1(p.t, p.E, t)")
    )
    script = f"""{opening} x = {start}; total = 0; edges = [p.horizon(1); p.switches(:); p.horizon(2)];
    slopes = @(t, x, E) [{rate}; ({rent})]; effort = @(t) {effort if s.controls else 0};
    for i = 2:numel(edges)
      inside = @(t) min(max(t, edges(i - 1) + 1e-11), edges(i) - 1e-11);
      options = odeset('RelTol', 1e-9, 'AbsTol', 1e-6);
      [~, y] = ode45(@(t, y) slopes(t, y(1), effort(inside(t))), edges(i - 1:i), [x; 0], options);
      x = y(end, 1); total = total + y(end, 2);
      for k = find(p.impulses.time(:)' == edges(i))
        psi = 1 - p.impulses.after.x(k) / p.impulses.before.x(k); total = total + {PAYOFF}; x = (1 - psi) * x;
      end
    end
    printf('%.12g', total);"""
    assert float(output_of("octave-cli", "-q", "--eval", script, cwd=tmp_path)) == pytest.approx(s.objective, rel=1e-6)


@needs_r
@NAMES
def test_r(name, tmp_path):
    s = solved(name)
    s.save(tmp_path / "policy.R")
    start, rate, rent = MODELS[name]
    (tmp_path / "check.R").write_text(f"""source("policy.R"); y <- c({start}, 0)
    edges <- c(policy$horizon[1], policy$switches, policy$horizon[2]); pulses <- policy$impulses
    for (i in 2:length(edges)) {{
      f <- function(t, y) {{
        x <- y[1]; E <- {"policy$E(min(t, edges[i] - 1e-11))" if s.controls else 0}; c({rate}, {rent}) }}
      h <- (edges[i] - edges[i - 1]) / 200
      for (t in edges[i - 1] + h * 0:199) {{
        a <- f(t, y); b <- f(t + h / 2, y + h / 2 * a); d <- f(t + h / 2, y + h / 2 * b)
        y <- y + h / 6 * (a + 2 * b + 2 * d + f(t + h, y + h * d))
      }}
      for (k in which(pulses$time == edges[i])) {{
        x <- y[1]; psi <- 1 - pulses$after$x[k] / pulses$before$x[k]; y <- c((1 - psi) * x, y[2] + {PAYOFF})
      }}
    }}
    cat(sprintf("%.12g", y[2]))""")
    assert float(output_of("Rscript", "check.R", cwd=tmp_path)) == pytest.approx(s.objective, rel=1e-6)


AWKWARD = '=1+1 "a" \'b\' \\n %} #\n""" ); stop(); é€'


@pytest.fixture(scope="module")
def awkward():
    p, _, u = integrator(final=1)
    p._statement.title = AWKWARD
    others = [p.control(name, unit=AWKWARD) for name in ("min", "lambda", "=SUM(A1)", "end", "title", "file", "ψ")]
    p.minimize(u**2 + sum((other - 2) ** 2 for other in others))
    return ocp.solve(p)


def test_text_stays_text(awkward, tmp_path):
    for suffix in ("json", "csv", "py", "npz", "mat"):
        awkward.save(tmp_path / f"s.{suffix}")
    assert ocp.load(tmp_path / "s.json").title == AWKWARD
    assert ",'=SUM(A1)," in (tmp_path / "s.csv").read_text(encoding="utf-8")
    assert ocp.read_table(tmp_path / "s.csv")["=SUM(A1)"][0] == pytest.approx(2)
    policy = runpy.run_path(tmp_path / "s.py")
    assert (policy["TITLE"], policy["UNITS"]["min"]) == (AWKWARD, AWKWARD)
    assert [policy[name](0.5) for name in ("u", "min", "lambda_", "ψ")] == pytest.approx([1, 2, 2, 2])
    assert (
        np.load(tmp_path / "s.npz")["title_"] == loadmat(tmp_path / "s.mat", simplify_cells=True)["title_"] == AWKWARD
    )


@needs_octave
def test_text_stays_text_in_octave(awkward, tmp_path):
    awkward.save(tmp_path / "policy.m")
    assert (
        output_of("octave-cli", "-q", "--eval", "p = policy(); printf('%s|%g', p.title, p.end_(0))", cwd=tmp_path)
        == AWKWARD + "|2"
    )


@needs_r
def test_text_stays_text_in_r(awkward, tmp_path):
    awkward.save(tmp_path / "policy.R")
    codes = output_of(
        "Rscript", "-e", 'source("policy.R"); cat(utf8ToInt(policy$title), policy$min(0))', cwd=tmp_path
    ).split()
    assert ("".join(chr(int(code)) for code in codes[:-1]), codes[-1]) == (AWKWARD, "2")


@pytest.mark.parametrize("title", ["Pêche côtière", "é", "魚 🐟 fish", ""])
def test_a_title_is_whole_in_a_mat_file(sardinella, title, tmp_path):
    replace(sardinella, title=title, units={**sardinella.units, "x": title}).save(tmp_path / "s.mat")
    assert "".join(loadmat(tmp_path / "s.mat")["title"]) == title
    if shutil.which("octave-cli"):
        script = "p = load('s.mat'); printf('%s', [p.title '|' p.units.x])"
        assert output_of("octave-cli", "-q", "--eval", script, cwd=tmp_path) == f"{title}|{title}"


def test_names_lose_their_accents_and_stay_distinct():
    words = identifiers(["pêche", "Été", "Größe", "sjø", "δ", "côte", "cote"])
    assert list(words.values()) == ["peche", "Ete", "Grosse", "sjo", "delta", "cote_", "cote"]
    long = set(identifiers(f"{'a' * 60}{i}" for i in range(30)).values())
    assert (len(long), max(map(len, long))) == (30, 63)


@pytest.mark.parametrize(
    ("name", "mend"),
    [
        ("my-policy.m", "my_policy.m"),
        ("2020.m", "x2020.m"),
        ("pêche.m", "peche.m"),
        ("min.m", "min_.m"),
        ("a.M", "a.m"),
    ],
)
def test_a_name_that_matlab_cannot_call_is_refused(sardinella, name, mend, tmp_path):
    for attempt in (saving.check_target, sardinella.save):
        with pytest.raises(ocp.ModelError, match=f"Use '.*{mend}'"):
            attempt(tmp_path / name)
    sardinella.save(tmp_path / mend)
    assert [path.name for path in tmp_path.iterdir()] == [mend]


@needs_octave
@pytest.mark.parametrize("name", ["evaluate", "next"])
def test_the_call_that_a_matlab_file_advises_works(sardinella, name, tmp_path):
    sardinella.save(tmp_path / f"{name}.m")
    advice = (tmp_path / f"{name}.m").read_text().partition("Call ")[2].partition(";")[0]
    assert output_of("octave-cli", "-q", "--eval", f"{advice}; printf('%.0f', p.E(7.3))", cwd=tmp_path) == "351328"


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (range(10**9), "1,000,000,000 rows"),
        (range(10**30), "the limit is"),
        (np.broadcast_to(0, 10**10), "the limit is"),
        ([range(10**9)], "list of times"),
        (["a"], "list of times"),
        (5, "list of times"),
    ],
)
def test_an_impossible_grid_is_refused(sardinella, grid, message, tmp_path):
    for attempt in (sardinella.to_pandas, lambda grid: sardinella.save(tmp_path / "s.csv", grid)):
        with pytest.raises(ocp.ModelError, match=message):
            attempt(grid)


def test_a_table_written_in_parts_is_the_same(sardinella, tmp_path, monkeypatch):
    sardinella.save(tmp_path / "a.csv", range(21))
    monkeypatch.setattr(saving, "_CELLS_AT_ONCE", 25)
    monkeypatch.setattr(sampling, "_AT_ONCE", 8)
    sardinella.save(tmp_path / "b.csv", range(21))
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()


def test_a_grid_a_frame_and_a_schedule(sardinella):
    frame = sardinella.to_pandas([0, 7.3])
    assert list(frame.columns) == ["t", "x", "E", "catch", "rent", "lambda_x"]
    assert frame["E"].tolist() == pytest.approx([646450, 351328.30])
    assert [row["event"] for row in sardinella.schedule()] == ["upper", "singular", "upper"]
    assert solved("pulse-harvest").schedule()[2]["x_after"] == pytest.approx(50)
