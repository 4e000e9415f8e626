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


def test_a_journal_resumes_and_its_rows_stay_in_doubt(tmp_path):
    shutil.copy(SAVED / "scan.csv.journal", tmp_path)
    p, out = ocp.catalogue.load("schaefer"), tmp_path / "scan.csv"
    for grid, resumed in [(problems.SCANNED, 2), ({"delta": [0.05, 0.15, 0.2]}, 2), ({"delta": [0.05, 0.15, 0.2]}, 3)]:
        with pytest.warns(ocp.AccuracyWarning, match="2 of the rows.*cannot be ruled out"):
            result = ocp.scan(p, grid, out=out)
        assert result.resumed == resumed
        assert result.objectives[:2] == pytest.approx([1_900_060_370.462, 982_138_998.593])
    assert ocp.scan(p, {"delta": [0.2]}, out=out).resumed == 1  # a new row, so no warning


def test_a_journal_of_another_problem_is_refused_and_left_alone(tmp_path):
    shutil.copy(SAVED / "scan.csv.journal", tmp_path)
    with pytest.raises(ocp.ModelError, match="other equations"):
        ocp.scan(ocp.catalogue.load("schaefer", r=1), problems.SCANNED, out=tmp_path / "scan.csv")
    assert (tmp_path / "scan.csv.journal").read_bytes() == (SAVED / "scan.csv.journal").read_bytes()
