"""What release 92d47d4 saved still opens, whole."""

import pickle
import shutil
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import ocp
from tests.released import problems

SAVED = Path(__file__).parent / "92d47d4"
OPTIMUM = 0.8852545837165

# Pickles hold CasADi's and NumPy's own serialisations, which older versions of those cannot read.
OLDER = ca.__version__.startswith("3.7") or np.__version__.startswith("1.")


def unpickled(name):
    if OLDER:
        pytest.skip("pickled with CasADi 3.8 and NumPy 2")
    return pickle.loads((SAVED / f"{name}.pickle").read_bytes())


def test_a_problem_solves_and_can_be_extended():
    p = unpickled("problem")
    assert ocp.solve(p).objective == pytest.approx(OPTIMUM, rel=1e-9)
    assert "table1" in str(ocp.analysis.conditions(p))
    p.subject_to(p.final(p["x"]) >= 0.5)
    assert ocp.solve(pickle.loads(pickle.dumps(p))).states["x"](4) == pytest.approx(0.5)


def test_a_problem_with_a_long_table():
    assert ocp.solve(unpickled("long-table")).objective == pytest.approx(0.76408970215, rel=1e-9)


@pytest.mark.parametrize("read", [lambda: unpickled("solution"), lambda: ocp.load(SAVED / "solution.json")])
def test_a_solution_does_all_that_a_new_one_does(read, tmp_path):
    s, p = read(), problems.everything()
    assert (s.objective, s.impulses[0].after["x"]) == pytest.approx((OPTIMUM, 0.5718123))
    assert "Pêche côtière" in str(s)
    assert ocp.verify(p, s).passed
    assert ocp.simulate(p, s).objective == pytest.approx(OPTIMUM, rel=1e-8)
    assert ocp.solve(p, guess=s).objective == pytest.approx(OPTIMUM, rel=1e-9)
    for suffix in ("json", "csv", "mat", "npz", "py", "m", "R"):
        s.save(tmp_path / f"s.{suffix}")
    assert str(ocp.load(tmp_path / "s.json")) == str(s)
    assert s.plot().axes


def test_the_other_results():
    results = unpickled("results")
    assert all(str(result) for result in results.values())
    objectives = [results[name].objective for name in ("calendar", "best_count", "best_threshold", "simulation")]
    assert objectives == pytest.approx([418804264.87, 223.0132335, 183.9435095, 259.1133468])
    assert results["cross_check"].agree
    assert results["feedback"].value(500_000) == pytest.approx(924_617_895)
    assert results["table"]["E"].tolist() == [1, 2]
    assert results["scan"].to_pandas()["objective"][0] == pytest.approx(1_900_060_370.462)
    assert not results["error"].last_iterate.converged


def test_a_journal_resumes(tmp_path):
    shutil.copy(SAVED / "scan.csv.journal", tmp_path)
    result = ocp.scan(ocp.catalogue.load("schaefer"), problems.SCANNED, out=tmp_path / "scan.csv")
    assert result.resumed == 2
    assert result.objectives == pytest.approx([1_900_060_370.462, 982_138_998.593])
