"""Tied controls, infinite slopes, tiny stocks and open horizons, against closed forms. Any warning fails a test."""

import math

import casadi as ca
import numpy as np
import pytest

import ocp
from tests.examples import integrator, reinvestment

T = np.linspace(0.05, 0.95, 10)


def three_uses(gain):
    p = ocp.Problem()
    shares = [p.control(name, lower=0, upper=1) for name in "abc"]
    p.state("x", initial=0)
    p.horizon(1)
    p.dynamics(x=shares[0])
    p.subject_to(sum(shares) == 1)
    p.maximize(gain(p.time, *shares))
    return p


def test_shares_go_to_the_best_use():
    s = ocp.solve(three_uses(lambda t, a, b, c: (1 - t) * a + 0.7 * b + t * c))
    assert s.objective == pytest.approx(2 * (0.3 - 0.045) + 0.4 * 0.7, rel=1e-9)
    assert [arc.kind for arc in s.arcs["b"]] == ["lower", "upper", "lower"]
    assert [arc.end for arc in s.arcs["b"]] == pytest.approx([0.3, 0.7, 1], abs=1e-6)


def test_shares_with_diminishing_returns():
    s = ocp.solve(three_uses(lambda t, a, b, c: (1 + t) * ca.log(a) + (2 - t) * ca.log(b) + ca.log(c)))
    assert s.controls["a"](T) == pytest.approx((1 + T) / 4, rel=1e-6)
    assert s.optimality == "global"


def test_reinvest_then_consume():
    s = ocp.solve(reinvestment(3), starts=0)
    assert s.objective == pytest.approx(math.exp(2), rel=1e-9)
    assert s.costates["x"](1.0) == pytest.approx(math.e, rel=1e-6)


def test_two_efforts_within_one_fleet():
    p = ocp.Problem()
    p.state("x", initial=0)
    a, b = p.control("a", lower=0, upper=1), p.control("b", lower=0, upper=1)
    p.horizon(2)
    p.dynamics(x=a + b)
    p.subject_to(a + b <= 1.5)
    p.maximize(p.time * a + (2 - p.time) * b)
    assert ocp.solve(p).objective == pytest.approx(2 * (1.5 + 0.5 * 0.5), rel=1e-9)


def test_a_power_of_a_control_that_falls_to_zero():
    """u = (0.6 (1 − t))^2.5 until t = 1, where the slope of u^0.6 is infinite, and 0 from then on."""
    p, _, u = integrator(lower=0, upper=2, horizon=2)
    p.maximize((1 - p.time) * u**0.6 - u)
    s = ocp.solve(p, starts=0)
    assert s.objective == pytest.approx((0.6**1.5 - 0.6**2.5) / 3.5, rel=1e-8)
    assert s.controls["u"](T) == pytest.approx((0.6 * (1 - T)) ** 2.5, abs=1e-6)
    assert s.controls["u"](1.5) == 0


def test_log_utility_of_a_stock_that_runs_out():
    """c = δ e^(−δt) for ever, and the shadow price grows without limit."""
    p = ocp.Problem()
    p.state("x", initial=1, lower=0)
    c = p.control("c", lower=0)
    p.horizon(math.inf)
    p.dynamics(x=-c)
    p.maximize(ca.log(c), discount=0.1)
    s = ocp.solve(p, starts=0)
    assert s.objective == pytest.approx((math.log(0.1) - 1) / 0.1, rel=1e-8)
    assert s.controls["c"](30.0) == pytest.approx(0.1 * math.exp(-3), rel=1e-5)


def test_a_tumour_that_falls_by_twenty_powers_of_ten():
    p = ocp.Problem()
    cells, dose = p.state("N", initial=1e9), p.control("v", lower=0, upper=10)
    p.horizon(10)
    p.dynamics(N=(0.4 - dose) * cells)
    p.minimize(dose**2 / 10, terminal=ca.log(cells))
    s = ocp.solve(p, starts=0)
    assert s.objective == pytest.approx(math.log(1e9) + 4 - 25, rel=1e-8)
    assert s.states["N"](10.0) == pytest.approx(1e9 * math.exp(-46), rel=1e-5)


@pytest.mark.parametrize("distance", [1e-3, 1.0, 1e4])
def test_a_free_time_without_a_bound_or_a_guess(distance):
    p = ocp.Problem()
    p.state("x", initial=0, final=distance)
    v, u = p.state("v", initial=0, final=0), p.control("u", lower=-1, upper=1)
    p.horizon(end := p.variable("T", lower=0))
    p.dynamics(x=v, v=u)
    p.minimize(terminal=end)
    s = ocp.solve(p, starts=0)
    assert s.objective == pytest.approx(2 * math.sqrt(distance), rel=1e-8)
    assert len(s.history) <= 6
