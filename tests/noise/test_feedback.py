"""Rules against closed forms, and against values that two independent methods gave."""

import math

import casadi as ca
import numpy as np
import pytest

import ocp
from tests.noisy import drifting, gompertz, oscillator, pindyck, regulator, stock


def assert_value(rule, exact, *at, rel=1e-7, rounding=0.0, **named):
    """To its tolerance, and within the error that it claims."""
    assert abs(rule.value(*at, **named) - exact) <= min(rel * abs(exact), rule.value_error) + rounding
    assert rule.evidence.passed


def test_the_sardinella():
    rule = ocp.feedback(ocp.catalogue.load("noisy-sardinella"))
    assert_value(rule, 832_484_251, 250_000, rounding=0.5)
    assert_value(rule, 1_036_685_230, x=750_000, rounding=0.5)
    assert rule.switches["E"] == pytest.approx([551_640.975], rel=1e-5)
    assert rule.controls["E"]([551_000, 552_000]).tolist() == [0, 646_450]


def test_as_the_noise_vanishes_it_meets_collocation():
    rule = ocp.feedback(ocp.catalogue.load("noisy-sardinella", sigma=1e-4))
    assert rule.value(750_000) == pytest.approx(1_026_642_825, rel=1e-7)


@pytest.mark.parametrize(
    ("is_gompertz", "share", "value"), [(False, 0.2102966695486, -211.3416467310), (True, 0.44 / 3, -59.83394259760)]
)
def test_pindyck(is_gompertz, share, value):
    rule = ocp.feedback(pindyck(is_gompertz), (0.2, 1.2))
    assert_value(rule, value, 0.5)
    assert rule.controls["u"](0.7) == pytest.approx(0.7 * share, rel=1e-5)


def test_a_regulator():
    rule = ocp.feedback(regulator(), (-2, 2))
    assert_value(rule, 2.938512658949, 1)
    assert rule.controls["u"](-1.5) == pytest.approx(1.5 * 1.546585609973, rel=1e-5)


def test_two_states_with_correlated_noise():
    rule = ocp.feedback(oscillator(), {"x": (-2, 2), "y": (-2, 2)})
    assert_value(rule, 2.994583732404, x=1, y=0, rel=1e-4)
    assert rule.controls["u"](1, -1) == pytest.approx(0.874559199719 - 0.363434456752, rel=1e-4)


def test_a_finite_horizon():
    rule = ocp.feedback(gompertz(), (0.2, 1.2))
    assert_value(rule, -13.81513473050, 0.5, t=0)
    assert_value(rule, math.log(0.5), 0.5, t=10, rel=1e-6)
    assert rule.controls["u"](0.5, t=0) == pytest.approx(0.551013339510, rel=1e-5)


def test_seasons_without_noise_meet_collocation():
    p, x, u = stock(most=2)
    p.dynamics(x=(1 + 0.5 * ca.sin(2 * np.pi * p.time)) * x * (1 - x) - u * x)
    p.maximize(u * x - 0.3 * u**2, discount=0.1)
    rule, best = ocp.feedback(p, (0.2, 1), tol=1e-5), ocp.solve(p, starts=0).objective
    assert_value(rule, best, 0.5, t=0, rel=1e-5)
    assert rule.value(0.5, t=40.3) == pytest.approx(rule.value(0.5, t=0.3), rel=1e-12)
    assert ocp.simulate(p, rule).objective == pytest.approx(best, rel=1e-5)


def test_noise_that_ends_a_stock_ends_its_value():
    """A dividend problem: below the switch V is a sum of two exponentials that vanishes at zero."""
    p, _, u = stock(x0=1, most=1)
    p.dynamics(x=0.5 - u)
    p.noise(x=0.8)
    p.maximize(u, discount=0.1)
    rule, (low, high) = ocp.feedback(p, (0, 3)), np.sort(np.roots([0.32, 0.5, -0.1]))
    (switch,) = rule.switches["u"]
    slope = high * math.exp(high * switch) - low * math.exp(low * switch)
    assert rule.value([0, 1]) == pytest.approx([0, (math.exp(high) - math.exp(low)) / slope], rel=1e-6)
    assert rule.value(switch) == pytest.approx(10 + 1 / np.roots([0.32, -0.5, -0.1]).min(), rel=1e-5)


def test_a_narrow_band_of_the_state_is_not_missed():
    def band(x):
        return ca.if_else(ca.fabs(x - 0.337) < 0.01, 100, 0)

    p, _ = drifting(lambda x: 0, lambda x: 1, band, discount=0.5, x0=0, lower=None)
    assert_value(ocp.feedback(p, (-5, 5)), 200 * math.exp(-0.337) * math.sinh(0.01), 0, rel=1e-5)


def test_a_value_that_comes_from_far_away_is_found():
    p, _ = drifting(lambda x: 0.03 * x, lambda x: 0.4 * x, discount=0.05)
    assert ocp.feedback(p, (0.5, 2)).value(1) == pytest.approx(50, rel=1e-7)


def test_a_brief_smooth_event_is_not_stepped_over():
    p, x, u = stock(x0=0, end=50, most=1, lower=None)
    p.dynamics(x=u)
    p.minimize(x**2 + u**2 - ca.exp(-(((p.time - 13.37) / 0.002) ** 2)) / 0.002 / math.sqrt(math.pi))
    assert ocp.solve(p).objective == pytest.approx(-1, rel=1e-7)
    assert ocp.simulate(p, {"u": 0}).objective == pytest.approx(-1, rel=1e-7)


def test_what_has_no_rule_is_refused():
    p = ocp.Problem()
    x, u = p.state("x", size=3, initial=1), p.control("u")
    p.horizon(1)
    p.dynamics(x=u - x)
    p.noise(x=0.1 * x)
    p.minimize(u**2)
    with pytest.raises(ocp.ModelError, match=r"one or two states.*ocp\.simulate"):
        ocp.feedback(p)
    p, x, u = stock()
    p.dynamics(x=x * (1 - x) - u)
    p.noise(x=0.2 * x)
    p.maximize(u, discount=0.1)
    with pytest.raises(ocp.SolveError, match="bound"):
        ocp.feedback(p)
    with pytest.raises(ocp.ModelError, match="'z'"):
        ocp.feedback(p, {"z": (0, 1)})


def test_a_singular_arc_in_two_states_meets_collocation():
    p, x, u = stock(x0=0.8, most=2)
    y = p.state("y", initial=0.2, lower=0)
    p.dynamics(x=x * (1 - x) - u * x + 0.3 * (y - x), y=y * (1 - y) - 0.3 * (y - x))
    p.maximize(u * (x - 0.1), discount=0.08)
    assert_value(ocp.feedback(p), ocp.solve(p, starts=0).objective, 0.8, 0.2, rel=1e-4)
