import pytest

import ocp
from ocp.evidence.finding import Failure
from ocp.solving.comparison import compare
from tests.examples import integrator


def test_the_methods_agree_on_a_singular_problem():
    check = ocp.cross_check(ocp.catalogue.load("schaefer"))
    assert check.agree
    assert 0 < check.objective_difference < 1e-6
    assert max(check.state_differences["x"], check.costate_differences["x"]) < 1e-4
    assert "Verdict: agree" in str(check)


def test_the_methods_agree_under_a_path_constraint():
    check = ocp.cross_check(ocp.catalogue.load("bryson-denham"))
    assert check.agree and check.sweep.objective == pytest.approx(4)


def test_costates_that_are_not_unique_do_not_count():
    p, x, u = integrator(initial=1, lower=-1, upper=0, horizon=3)
    p.subject_to(x >= 0)
    p.maximize(-u * (4 - p.time))
    assert ocp.cross_check(p).agree


def test_what_the_sweep_cannot_solve_is_unchecked(monkeypatch):
    def refuse(*_):
        raise Failure("The sweep cannot start.", "unconverged")

    monkeypatch.setattr("ocp.sweep.safeguarded.solve_by_sweep", refuse)
    check = ocp.cross_check(ocp.catalogue.load("hager-lq"))
    assert (check.verdict, check.agree, check.sweep) == ("unchecked", False, None)
    assert "cannot start" in str(check)


def test_different_solutions_disagree(sardinella):
    other = ocp.solve(ocp.catalogue.load("schaefer", c=196))
    assert compare(sardinella, other, 0.15, {}).verdict == "disagree"
