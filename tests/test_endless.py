import math

import casadi as ca
import numpy as np
import pytest

import ocp
from tests.known import ENDLESS, check_against


@pytest.mark.parametrize("row", ENDLESS, ids=lambda row: row.id)
def test_known_optima_by_both_methods(row):
    check = ocp.cross_check(ocp.catalogue.load(row.name, **row.settings))
    check_against(check.collocation, row)
    assert check.agree
    assert check.objective_difference < 1e-5


def test_the_policy_has_no_end_effect():
    s = ocp.solve(ocp.catalogue.load("ramsey"))
    t = np.array([0, 1, 10, 30, 60, 100, 200, 1e4, math.inf])
    assert s.controls["c"](t) == pytest.approx(0.85 / 3 * s.states["k"](t), rel=1e-6)
    assert s.states["k"](1e9) == pytest.approx(3 ** (1 / 0.7), rel=1e-7)
    assert (s.end, s.arcs["c"][-1].end) == (math.inf, math.inf)


def test_the_singular_arc_goes_on_for_ever():
    p = ocp.catalogue.load("schaefer", T=math.inf)
    s = ocp.solve(p)
    assert s.controls["E"]([1, 13, 14, 500]) == pytest.approx(351328.303928, rel=1e-7)
    assert s.costates["x"](500) == pytest.approx(404.683132118, rel=1e-8)
    assert ocp.simulate(p, s).objective == pytest.approx(s.objective, rel=1e-9)
    low, high = (ocp.solve(p, parameters={"delta": 0.15 + d}, guess=s).objective for d in (-1e-5, 1e-5))
    assert s.sensitivities["delta"] == pytest.approx((high - low) / 2e-5, rel=1e-6)


def test_the_threshold_rule_earns_the_same():
    run = ocp.simulate(ocp.catalogue.load("schaefer", T=math.inf), ocp.OnOff("x", 554654.262627))
    assert run.objective == pytest.approx(1026642824.92, rel=1e-10)


def test_a_path_to_extinction():
    s = ocp.solve(ocp.catalogue.load("depensation", T=math.inf, x0=90_000))
    assert s.objective == pytest.approx(0, abs=1e-6)
    assert s.states["x"](1e3) < 1e-2


def test_a_path_that_never_settles_gets_a_warning():
    p = ocp.Problem()
    p.state("x", initial=0)
    u = p.control("u")
    p.horizon(math.inf)
    p.dynamics(x=u - p["x"])
    p.maximize((ca.sin(p.time) + ca.sin(math.sqrt(2) * p.time)) * u - u**2 / 2, discount=1)  # no common period
    with pytest.warns(ocp.AccuracyWarning, match="not settled"):
        assert ocp.solve(p).objective == pytest.approx(1 / 5 + 2 / 9 + math.sqrt(2) / 4, rel=1e-8)


def growth(rate):
    p = ocp.Problem()
    k, c = p.state("k", initial=1, lower=0), p.control("c", lower=0)
    p.horizon(math.inf)
    p.dynamics(k=rate * k - c)
    p.maximize(ca.sqrt(c), discount=0.05)
    return p


def test_growth_without_end_but_with_a_finite_value():
    with pytest.warns(ocp.AccuracyWarning, match="no steady state"):
        s = ocp.solve(growth(0.06))
    assert abs(s.objective - 5) <= 10 * s.objective_error < 1e-4


def test_a_value_that_diverges():
    with pytest.raises(ocp.SolveError, match="diverges"):
        ocp.solve(growth(0.2))


def test_what_an_infinite_horizon_cannot_have():
    with pytest.raises(ocp.SolveError, match="does not converge"):
        ocp.solve(ocp.catalogue.load("schaefer", T=math.inf, delta=0))
    p = ocp.catalogue.load("schaefer", T=math.inf)
    p.subject_to(p.final(p["x"]) >= 1)
    with pytest.raises(ocp.ModelError, match="no final values"):
        ocp.solve(p)
