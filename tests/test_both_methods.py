"""What collocation and the sweep must both get right, against closed forms."""

import math

import casadi as ca
import numpy as np
import pytest

import ocp
from tests import examples
from tests.examples import integrator

pytestmark = pytest.mark.parametrize(("method", "rel"), [("collocation", 1e-8), ("sweep", 1e-6)])
T = np.linspace(0, 1, 23)


def test_costates_of_hager(method, rel):
    s = ocp.solve(ocp.catalogue.load("hager-lq"), method)
    assert s.costates["x"](T) == pytest.approx([examples.hager_costate(t) for t in T], abs=10 * rel)


def test_costates_of_the_mine(method, rel):
    s = ocp.solve(ocp.catalogue.load("mine"), method)
    assert s.costates["x"](2 * T) == pytest.approx((2 - 2 * T) / (6 - 2 * T), abs=10 * rel)


def test_a_costate_is_the_slope_of_the_remaining_objective_in_current_value(method, rel):
    p, t = ocp.catalogue.load("compensation"), 6.0
    s = ocp.solve(p, method)
    ahead = [ocp.solve(p, parameters={"T": 20 - t, "x0": s.states["x"](t) + d}).objective for d in (-100, 100)]
    assert s.costates["x"](t) == pytest.approx((ahead[1] - ahead[0]) / 200, rel=100 * rel)


def test_where_a_damped_sweep_diverges(method, rel):
    assert ocp.solve(examples.unstable_lq(), method).objective == pytest.approx(-12.92801797, rel=rel)


def test_where_a_hand_written_adjoint_lost_a_term(method, rel):
    s = ocp.solve(examples.epidemic(), method)
    assert s.objective == pytest.approx(22.52095, abs=5e-6 + 22 * rel)
    assert s.costates["I"](0) == pytest.approx(0.9263, abs=5e-5)


def test_log_utility_with_and_without_an_end(method, rel):
    assert ocp.solve(examples.consumption(final=0), method).objective == pytest.approx(4.9076696982, rel=rel)
    with pytest.raises(ocp.SolveError, match=r"looks unbounded.*'[ck]' runs away") as caught:
        ocp.solve(examples.consumption(), method)
    assert caught.value.reason == "unbounded"
    assert not caught.value.last_iterate.converged


def test_discounted_terminal_term(method, rel):
    p, x, u = integrator(horizon=2)
    p.maximize(-(u**2) / 2, terminal=3 * x, discount=0.5)
    s = ocp.solve(p, method)
    assert s.objective == pytest.approx(9 * math.exp(-2) * (math.e - 1), rel=rel)
    assert s.costates["x"](2) == pytest.approx(3, rel=10 * rel)


def test_free_final_time(method, rel):
    p = ocp.Problem()
    p.state("x", initial=0, final=3)
    u, end = p.control("u"), p.variable("T", lower=0.1)
    p.horizon(end)
    p.dynamics(x=u)
    p.minimize(1 + u**2)
    s = ocp.solve(p, method)
    assert (s.objective, s.variables["T"], s.end) == (
        pytest.approx(6, rel=rel),
        pytest.approx(3, rel=1e-3),
        s.variables["T"],
    )


def test_integral_constraint(method, rel):
    assert ocp.solve(ocp.catalogue.load("hanging-chain"), method).objective == pytest.approx(5.068480110993, rel=rel)


@pytest.mark.parametrize(("budget", "best"), [(0.25, 0.5), (4.0, 1.0)])
def test_integral_inequality_binding_or_not(method, rel, budget, best):
    p, x, u = integrator(lower=0, upper=1)
    p.subject_to(p.integral(u**2) <= budget)
    p.maximize(terminal=x)
    assert ocp.solve(p, method).objective == pytest.approx(best, rel=rel)


def test_periodic_condition(method, rel):
    p, x, u = integrator(initial=None, horizon=2 * math.pi)
    p.subject_to(p.initial(x) == p.final(x))
    p.minimize((x - ca.sin(p.time)) ** 2 + u**2)
    s = ocp.solve(p, method)
    assert s.objective == pytest.approx(math.pi / 2, rel=rel)
    assert s.states["x"](1.0) == pytest.approx(math.sin(1) / 2, abs=100 * rel)


def test_a_constant_to_choose_and_no_control(method, rel):
    p = ocp.Problem()
    x, rate = p.state("x", initial=1), p.variable("rate", lower=0, upper=5)
    p.horizon(1)
    p.dynamics(x=-rate * x)
    p.minimize(terminal=x + rate / 4)
    s = ocp.solve(p, method)
    assert s.objective == pytest.approx((1 + math.log(4)) / 4, rel=rel)
    assert s.variables["rate"] == pytest.approx(math.log(4), rel=1e-4)


def test_infeasible_final_value(method, rel):
    p, _, u = integrator(final=3, lower=-1, upper=1, horizon=2)
    p.minimize(u**2)
    with pytest.raises(ocp.SolveError, match=r"infeasible.*'x'.* 1(\.0+)? .*") as caught:
        ocp.solve(p, method, tol=rel)
    assert caught.value.reason == "infeasible"
    assert "t = 2" in str(caught.value)
