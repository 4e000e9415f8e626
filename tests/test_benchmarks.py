"""The benchmarks measure the right things. How fast anything is, is not tested."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ocp
from benchmarks import cases, growth, hard, methods, optima, peers, portable, variant_judge
from benchmarks.hard_problems import HARD, monthly_prices
from benchmarks.hard_scripts import SCRIPTS
from benchmarks.rivals import with_script
from benchmarks.rivals.statement import Statement
from benchmarks.variants import variant

DECAY = """
import ocp
p = ocp.Problem()
x, u = p.state("x", initial=3), p.control("u")
p.horizon(p.parameter("T", 1))
p.dynamics(x=u)
p.minimize(x**2 + u**2)
"""


@pytest.fixture
def own(tmp_path):
    (path := tmp_path / "own.py").write_text(DECAY)
    return str(path)


def test_methods_on_a_users_file(own, tmp_path):
    methods.main([own, "--out", str(tmp_path), "--repeats", "1"])
    rows = json.loads((tmp_path / "methods.json").read_text())["data"]
    assert {row["solver"] for row in rows} == {"collocation", "sweep", "classic"}
    assert all(row["error"] <= 10 * row["tol"] and row["megabytes"] > 20 for row in rows)
    assert (tmp_path / "methods.png").read_bytes().startswith(b"\x89PNG")


def test_methods_leaves_out_a_problem_with_noise(tmp_path, capsys):
    methods.main(["noisy-sardinella", "--out", str(tmp_path)])
    assert "noisy-sardinella has noise, and is left out" in capsys.readouterr().out


def test_methods_records_a_refusal():
    assert methods.attempt("delayed-fishery", 1.0, 1, method="classic")["failure"] == "unsupported"


def test_growth_on_a_users_file(own, tmp_path):
    growth.main(["--grow", own, "T", "0.5", "--out", str(tmp_path), "--repeats", "1"])
    rows = json.loads((tmp_path / "growth.json").read_text())["data"]
    assert [row["objective"] for row in rows] == pytest.approx(9 * np.tanh([0.5, 5]), rel=1e-8)


@pytest.mark.parametrize("name", ["schaefer", "bryson-denham", "two-strain-tb"])
def test_the_peers_are_given_the_same_problem(name):
    optimum = cases.optimum(name)
    statement = Statement(**json.loads(json.dumps(portable.describe(ocp.catalogue.load(name), optimum))))
    assert with_script.solve(statement, 3) * statement.factor == pytest.approx(optimum, rel=1e-4)


def test_a_peers_mesh_is_refined_until_it_is_accurate():
    problem = portable.describe(ocp.catalogue.load("hager-lq"), np.tanh(1)) | {"optimum": np.tanh(1)}
    request = {"problems": {"hager-lq": problem}, "warm_up": problem, "limit": 60, "repeats": 1}
    errors = [row["error"] for row in peers.run_peer(Path(sys.executable), "script", request)]
    assert errors[-1] <= 1e-8 < errors[-2]
    assert errors[1] / errors[2] == pytest.approx(4, rel=0.01)  # one control value an interval is of second order


def test_a_peer_that_misses_the_accuracy_counts_as_the_limit():
    rows = [{"problem": "p", "solver": name, "seconds": t, "error": 1e-9} for name, t in (("ocp", 1), ("local", 0.5))]
    rows += [{"problem": "p", "solver": name, "seconds": 0.25, "error": 1e-7} for name in peers.PEERS]
    assert peers.tables(rows, 4.0)[2][-1] == ["All", "2", "4"]


@pytest.mark.parametrize("kind", ["steps", "smooth"])
def test_the_peers_are_given_the_same_series(kind):
    problem = monthly_prices(kind, rows=24, years=2)
    optimum = ocp.solve(problem, starts=0).objective
    statement = Statement(**json.loads(json.dumps(portable.describe(problem, optimum))))
    assert with_script.solve(statement, 4) * statement.factor == pytest.approx(optimum, rel=1e-5)


def test_what_the_peers_cannot_be_given_is_refused():
    with pytest.raises(ocp.ModelError, match="one phase of fixed length"):
        portable.describe(ocp.catalogue.load("goddard"), 1.0)


def test_the_methods_agree_on_the_age_structured_stock():
    assert ocp.cross_check(ocp.catalogue.load("age-structured")).verdict == "agree"


def test_many_states_are_solved_as_well_without_pivoting_as_with_it():
    problem = ocp.catalogue.load("age-structured", classes=16)
    careful = ocp.solve(problem, ipopt={"mumps_pivtol": 1e-6, "perturb_always_cd": "no"})
    assert ocp.solve(problem).objective == pytest.approx(careful.objective, rel=1e-8)


def test_the_judge_and_the_default_solve_find_the_same_optimum(tmp_path):
    row = optima.trial(0, 60.0, tmp_path)
    assert row["objective"] == pytest.approx(row["judge"], rel=1e-5) and not row["objective misses"]
    (tmp_path / "0.json").write_text(json.dumps({"judge": 1.01 * row["judge"], "local": row["local"]}))
    assert optima.trial(0, 60.0, tmp_path)["objective misses"]


@pytest.mark.parametrize("name", ["seasonal_growth", "two_prices", "fleet_capital", "least_fuel", "wheat_trading"])
def test_the_scripts_state_the_hard_problems(name):
    assert hard.script_run(*SCRIPTS[name], 60)["objective"] == pytest.approx(HARD[name].reference, rel=1e-4)


def test_the_judge_of_variants_finds_each_fault(tmp_path):
    case = variant(15)
    solution, attained = ocp.solve(case.problem()), hard.judged(case, tmp_path / "15.json")["attained"]
    right = variant_judge.examined(case, solution, attained)
    assert case.floors and not right["fault"] and right["lead"] < 1e-3
    assert variant_judge.examined(case, solution, 1.001 * attained)["fault"] == "beaten"
    assert variant_judge.examined(replace(case, scrap=1e-4), solution, attained)["fault"] == "misstated"
    higher = replace(case, floors={0: case.floors[0] + 1e-3})
    assert variant_judge.examined(higher, solution, attained)["fault"] == "violates"
    assert not variant_judge.verdict(replace(case, targets={0: 1.1}))["feasible"]  # above the capacity
