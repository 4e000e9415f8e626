import math

import pytest

import ocp


def regulator(discrete=False):
    p = ocp.Problem()
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(math.inf)
    (p.transitions if discrete else p.dynamics)(x=x + u)
    p.minimize(x**2 + u**2)
    return p


def fishery(level):
    p = ocp.Problem()
    x, effort = p.state("x", initial=0.9, lower=0), p.control("E", lower=0, upper=1)
    p.horizon(math.inf)
    p.dynamics(x=x * (1 - x) - effort * x)
    p.maximize(effort * x - level)
    return p


@pytest.mark.parametrize(("discrete", "value"), [(False, 1 + math.sqrt(2)), (True, (1 + math.sqrt(5)) / 2)])
def test_a_regulator(discrete, value, tmp_path):
    p = regulator(discrete)
    ocp.solve(p).save(tmp_path / "s.json")
    s = ocp.load(tmp_path / "s.json")
    assert s.objective == pytest.approx(value, rel=1e-10)
    assert s.end == math.inf
    assert s.states["x"](1e3) == pytest.approx(0, abs=1e-5)
    assert ocp.verify(p, s).passed
    assert not ocp.verify(p, s, scale=1.01).passed
    assert ocp.simulate(p, {"u": -(value - discrete) * p["x"]}).objective == pytest.approx(value, rel=1e-8)


def test_with_a_delay():
    p = regulator()
    p.dynamics(x=p["u"] - 0.5 * p.delayed(p["x"], 1))
    s = ocp.solve(p)
    assert ocp.verify(p, s).passed
    p.horizon(25)
    assert s.objective == pytest.approx(ocp.solve(p).objective, rel=1e-9)


def test_the_catch_beyond_the_greatest_sustainable_one():
    """At full effort x′ = −x², and the stock stops at ½. The windfall at a finite horizon's end does not count."""
    assert ocp.solve(fishery(0.25)).objective == pytest.approx(math.log(1.8) - 0.25 * (2 - 1 / 0.9), rel=1e-8)


def test_a_divergent_integral_points_to_the_best_steady_state():
    with pytest.raises(ocp.SolveError, match=r"does not converge.*best steady state is x = 0\.5; E = 0\.5") as error:
        ocp.solve(fishery(0))
    assert error.value.reason == "unbounded"


def test_a_mine_that_is_best_emptied_ever_more_slowly_has_no_optimum():
    p = ocp.Problem()
    p.state("x", initial=100, lower=0)
    h = p.control("h", lower=0)
    p.horizon(math.inf)
    p.dynamics(x=-h)
    p.maximize(10 * h - h**2 / 2)
    with pytest.raises(ocp.SolveError, match="there may be no optimum"):
        ocp.solve(p)


@pytest.mark.parametrize("discrete", [False, True])
def test_data_long_after_the_path_has_settled_count(discrete):
    p = regulator(discrete)
    p.minimize((p["x"] - p.piecewise([70, 80], [0, 1, 0])) ** 2 + p["u"] ** 2)
    endless = ocp.solve(p).objective
    p.horizon(140)
    assert endless == pytest.approx(ocp.solve(p).objective, rel=1e-8)


def test_a_parameter_that_would_make_it_diverge_has_no_sensitivity():
    p = regulator()
    p.minimize(p["x"] ** 2 + p.parameter("w", 1) * p["u"] ** 2 + p.parameter("c", 0))
    slopes = ocp.solve(p).sensitivities
    assert math.isnan(slopes["c"])
    assert slopes["w"] == pytest.approx(1 + 3 / 8**0.5, rel=1e-6)


def test_paying_to_hold_a_state_that_costs_nothing_fails_the_checks():
    p = regulator()
    p.horizon(40)
    p.minimize(1e-9 * p["x"] ** 2 + p["u"] ** 2)
    held = ocp.solve(p, starts=0)
    assert held.objective == pytest.approx(2)
    p.minimize(p["u"] ** 2)
    assert not ocp.verify(p, held).checks["transversality"].passed
