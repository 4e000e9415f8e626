import pytest

import ocp
from ocp.solving.comparison import compare


def test_the_methods_agree_on_a_singular_problem():
    check = ocp.cross_check(ocp.catalogue.load("schaefer"))
    assert check.agree
    assert 0 < check.objective_difference < 1e-6
    assert max(check.state_differences["x"], check.costate_differences["x"]) < 1e-4
    assert "Verdict: agree" in str(check)


def test_what_the_sweep_refuses_is_unchecked():
    check = ocp.cross_check(ocp.catalogue.load("bryson-denham"))
    assert (check.verdict, check.agree, check.sweep) == ("unchecked", False, None)
    assert check.collocation.objective == pytest.approx(4)
    assert "path constraint" in str(check)


def test_different_solutions_disagree(sardinella):
    other = ocp.solve(ocp.catalogue.load("schaefer", c=196))
    assert compare(sardinella, other, 0.15, {}).verdict == "disagree"
