import math

import casadi as ca
import numpy as np
import pytest

import ocp
from ocp import analysis

load = ocp.catalogue.load


def bilinear(end=3):
    """Göllmann, Kern and Maurer (2009)."""
    p = ocp.Problem()
    x, u = p.state("x", initial=1), p.control("u", history=0)
    p.horizon(end)
    p.dynamics(x=p.delayed(x, 1) * p.delayed(u, 2))
    p.minimize(x**2 + u**2)
    return p


def hutchinson():
    p = ocp.Problem()
    x, effort = p.state("x", initial=0.5, lower=0), p.control("E", lower=0, upper=2)
    p.horizon(10)
    p.dynamics(x=2.5 * x * (1 - p.delayed(x, p.parameter("tau", 1))) - effort * x)
    p.maximize(effort * x)
    return p


def three_lags():
    """They divide neither the horizon nor each other, and a history depends on time."""
    p = ocp.Problem()
    a, first, second, third = p.parameters(a=0.3, first=1, second=math.sqrt(2), third=0.77)
    x, y = p.state("x", initial=1, history=1 + a * ca.sin(p.time)), p.state("y", initial=0)
    u = p.control("u", history=0.2)
    p.horizon(2.3)
    p.dynamics(x=y - 0.5 * p.delayed(x, first), y=u + 0.5 * p.delayed(u, third) - p.delayed(x, second))
    p.minimize(x**2 + y**2 + 0.5 * u**2)
    return p


@pytest.fixture(scope="module")
def fishery():
    return ocp.solve(load("delayed-fishery"))


def test_a_closed_form_by_both_methods():
    check = ocp.cross_check(bilinear())
    s, t = check.collocation, np.linspace(0, 0.99, 9)
    assert check.agree
    assert abs(s.objective - (2 + math.tanh(1))) <= s.objective_error < 1e-8
    assert s.controls["u"](t) == pytest.approx(-np.sinh(1 - t) / math.cosh(1), abs=1e-7)
    assert list(s.controls) == ["u"]


def test_a_mixed_constraint():
    p = bilinear(6)
    p.subject_to(p["x"] + p["u"] >= 0.3)
    assert ocp.solve(p, starts=0).objective == pytest.approx(3.10812211, abs=2e-8)  # Betts, example 10.50


def test_the_fishery(fishery):
    assert fishery.objective == pytest.approx(-56.876488008, abs=1e-8)
    assert fishery.states["x"](10) == pytest.approx(3.5369550, abs=1e-6)


def test_a_lag_of_zero_is_the_plain_problem():
    s = ocp.solve(load("delayed-fishery", tau=0))
    assert s.objective == pytest.approx(-56.289716535, abs=1e-8)
    assert math.isnan(s.sensitivities["tau"])


def test_a_free_horizon():
    p = load("delayed-fishery")
    end = p.variable("end", lower=1, guess=10)
    p.horizon(end)
    p.minimize(0.2 * p["u"] ** 3 / p["x"] - 2 * p["u"], terminal=0.1 * end**2 * ca.exp(0.05 * end), discount=0.05)
    s = ocp.solve(p, starts=0)
    assert s.objective == pytest.approx(-26.1452142894, abs=1e-8)
    assert s.variables["end"] == pytest.approx(12.2393609, abs=1e-4)


def test_a_singular_arc_for_ever():
    s = ocp.solve(load("delayed-recruitment"), starts=0)
    assert s.objective == pytest.approx(4.334746215051, rel=1e-8)
    assert [arc.kind for arc in s.arcs["E"]] == ["upper", "singular"]
    assert s.arcs["E"][0].end == pytest.approx(0.647372270812, abs=1e-5)
    assert s.states["x"](50) == pytest.approx(0.469686280451, abs=1e-6)
    assert s.controls["E"](50) == pytest.approx(0.750396748945, abs=1e-5)


def test_a_switch_of_a_delayed_control():
    """What is invested arrives a lag later, so investment stops at T − lag − 1."""
    p = ocp.Problem()
    x, u = p.state("x", initial=1), p.control("u", lower=0, upper=1, history=0)
    p.horizon(4)
    p.dynamics(x=p.delayed(u, p.parameter("lag", 0.7)))
    p.maximize(x - u)
    s = ocp.solve(p, starts=0)
    assert s.arcs["u"][0].end == pytest.approx(2.3, abs=1e-5)
    assert s.objective == pytest.approx(4 + 2.3**2 / 2, rel=1e-9)
    assert s.sensitivities["lag"] == pytest.approx(-2.3, rel=1e-5)


def test_phases_and_an_impulse_agree_with_the_sweep_and_a_run():
    p = load("delayed-recruitment", T=6)
    x, effort = p["x"], p["E"]
    p.maximize(effort * x - 0.2 * effort**2, discount=0.1)
    p.phase("open", 2)
    p.phase("closed", 3.3).fix(E=0)
    p.impulse(jump={"x": 0.5 * x}, payoff=0.4 * x)
    p.phase("again")
    check = ocp.cross_check(p)
    assert check.agree
    assert ocp.simulate(p, check.collocation).objective == pytest.approx(check.collocation.objective, rel=1e-8)


def test_sensitivities_in_lags_and_a_history():
    p = three_lags()
    s, step = ocp.solve(p, starts=0), 1e-4
    for name, value in s.parameters.items():
        low, high = (ocp.solve(p, parameters={name: value + side * step}, starts=0).objective for side in (-1, 1))
        assert s.sensitivities[name] == pytest.approx((high - low) / (2 * step), rel=1e-5)


@pytest.mark.parametrize("method", ["collocation", "sweep"])
@pytest.mark.parametrize(
    ("cost", "upper", "worth"),
    [(lambda u: u**2 / 2, None, 0.5), (lambda u: u**4 / 4, None, 0.75), (lambda u: 0.3 * u, 1, 0.7)],
)
def test_a_control_that_stops_one_lag_before_the_end(cost, upper, worth, method):
    """It earns `worth` for T − lag."""
    p = ocp.Problem()
    x, u = p.state("x", initial=0), p.control("u", lower=0, upper=upper, history=0)
    p.horizon(3)
    p.dynamics(x=p.delayed(u, p.parameter("lag", 0.7)))
    p.maximize(-cost(u) - 0.1 * u * (upper is None), terminal=(1 + 0.1 * (upper is None)) * x)
    s = ocp.solve(p, method)
    assert s.objective == pytest.approx(2.3 * worth, rel=1e-6)
    assert s.sensitivities["lag"] == pytest.approx(-worth, rel=1e-4)


@pytest.mark.parametrize("method", ["collocation", "sweep"])
def test_sensitivities_in_times_whose_jumps_have_echoes(method):
    p = ocp.Problem()
    x, u = p.state("x", initial=0.8, lower=0), p.control("u", lower=0, upper=2, history=0.3)
    start, closure, rise, end = p.parameters(start=0, closure=1.1, rise=2.6, end=3.9)
    catch = p.delayed(u, 0.7) * x
    p.horizon(end, start)
    p.dynamics(x=x * (1 - x) - catch)
    p.maximize(p.piecewise([rise], [1, 1.2]) * ca.log(0.1 + catch) - 0.3 * u**3 - 0.1 * u, discount=0.1)
    p.phase("open", closure)
    p.phase("quota", 1.65).fix(u=0.1)
    p.phase("again")
    s = ocp.solve(p, method)
    for name, value in s.parameters.items():
        low, high = (ocp.solve(p, parameters={name: value + step}, starts=0).objective for step in (-1e-3, 1e-3))
        assert s.sensitivities[name] == pytest.approx((high - low) / 2e-3, rel=1e-4)


def test_a_free_horizon_with_a_delayed_control():
    """It earns (T − lag)/2 − T²/10."""
    p = ocp.Problem()
    x, u, end = p.state("x", initial=0), p.control("u", lower=0, history=0), p.variable("T", 1, 10, guess=3)
    p.horizon(end)
    p.dynamics(x=p.delayed(u, 0.7))
    p.maximize(-(u**2) / 2 - 0.1 * u, terminal=1.1 * x - end**2 / 10)
    s = ocp.solve(p, starts=0)
    assert s.objective == pytest.approx(0.275, rel=1e-8)
    assert s.variables["T"] == pytest.approx(2.5, abs=1e-3)


def test_two_pairs_of_roots_that_cross_together():
    p = ocp.Problem()
    x = p.state("x", size=2, initial=0.5, lower=0)
    p.dynamics(x=x * (1 - p.delayed(x, p.parameter("tau", 1))))
    found = analysis.bifurcations(p, "tau", (1, 2)).points
    assert [point.value for point in found if min(point.states.values()) > 0] == pytest.approx([math.pi / 2])


def test_it_is_saved_verified_and_run_from_a_table(fishery, tmp_path):
    p = load("delayed-fishery")
    fishery.save(tmp_path / "s.json")
    fishery.save(tmp_path / "s.csv", grid=np.linspace(0, 20, 401))
    saved = ocp.load(tmp_path / "s.json")
    assert ocp.verify(p, saved).passed
    assert not ocp.verify(p, saved, scale=1.001).passed
    assert ocp.simulate(p, tmp_path / "s.csv").objective == pytest.approx(fishery.objective, rel=1e-4)


def test_the_evidence_sees_a_wrong_lag(fishery):
    p = load("delayed-fishery")
    p.dynamics(x=p["r"] * p["x"] * (1 - p.delayed(p["x"], 1.01 * p["tau"]) / p["K"]) - p["u"])
    checks = ocp.verify(p, fishery).checks
    assert not checks["states"].passed
    assert not checks["adjoint"].passed


def test_the_printed_adjoint_holds_along_the_solution():
    p = three_lags()
    s, derived, t = ocp.solve(p, starts=0), analysis.conditions(p), np.array([0.1, 0.6, 1.05, 1.45, 2.1])
    assert "lambda_y(t + second)" in str(derived)
    slope = (s.costates["x"](t + 1e-5) - s.costates["x"](t - 1e-5)) / 2e-5
    assert derived.evaluate(derived.adjoint["x"], s, t) == pytest.approx(slope, abs=1e-5)
    assert derived.evaluate(derived.optimal["u"], s, t) == pytest.approx(s.controls["u"](t), abs=1e-6)


def test_hutchinsons_equation():
    p = hutchinson()
    assert ocp.simulate(p, {"E": 0.5}).states["x"](10) == pytest.approx(1.675146138832, abs=1e-8)
    assert ocp.simulate(p, {"E": 0.5}, initial={"x": 0.8}).states["x"](10) == pytest.approx(0.8)
    inner = analysis.equilibria(p, {"E": 0.5})[-1]
    assert inner.eigenvalues[0] == pytest.approx(0.172816002840 + 1.673686413741j, abs=1e-10)
    assert not inner.stable


@pytest.mark.parametrize(
    ("name", "controls", "value"), [("E", None, 2.5 - math.pi / 2), ("tau", {"E": 0.5}, math.pi / 4)]
)
def test_hopf_points(name, controls, value):
    (point,) = analysis.bifurcations(hutchinson(), name, (0, 2), controls).points
    assert (point.kind, point.value) == ("Hopf", pytest.approx(value, abs=1e-8))


def test_the_optimal_steady_state():
    best = analysis.steady_states(load("delayed-recruitment"))[0]
    assert best.states["x"] == pytest.approx(0.469686280451, abs=1e-11)


def test_bad_statements_are_named():
    p = ocp.Problem()
    x, u = p.state("x", initial=1), p.control("u")
    with pytest.raises(ocp.ModelError, match=r"'u' is delayed.*history="):
        p.delayed(u, 1)
    with pytest.raises(ocp.ModelError, match="lag"):
        p.delayed(x, -1)
    with pytest.raises(ocp.ModelError, match="lag"):
        p.delayed(x, x)
    with pytest.raises(ocp.ModelError, match="lag"):
        ocp.solve(hutchinson(), parameters={"tau": -0.1})


@pytest.mark.parametrize(("name", "kind"), [("delayed-recruitment", "delays"), ("escapement", "discrete time")])
@pytest.mark.parametrize(
    "call",
    [
        ocp.feedback,
        analysis.skiba_points,
        ocp.plotting.solution_curves,
        ocp.plotting.phase_portrait,
        lambda p: ocp.best_threshold(p, "x"),
        lambda p: ocp.solve(p, "classic"),
        lambda p: ocp.simulate(p, ocp.OnOff("x", 0.5)),
        lambda p: analysis.check_invariant(p, p["x"] >= 0),
        lambda p: analysis.check_lyapunov(p, p["x"] ** 2),
    ],
)
def test_what_does_not_apply_refuses_by_name(call, name, kind):
    with pytest.raises(ocp.ModelError, match=f"does not handle {kind}"):
        call(load(name))


def test_the_least_time_under_a_delayed_control():
    p = ocp.Problem()
    x, v = p.state("x", initial=1, final=0), p.state("v", initial=0, final=0)
    u = p.control("u", lower=-1, upper=1, history=0)
    p.horizon(p.variable("T", lower=0.5, upper=10))
    p.dynamics({x: v, v: p.delayed(u, 0.4)})
    p.minimize(1)
    assert ocp.solve(p, starts=0).objective == pytest.approx(2.4, rel=1e-8)


def test_a_delayed_control_takes_no_more_than_there_is():
    p = ocp.Problem()
    p.state("x", initial=1, lower=0)
    catch = p.delayed(p.control("u", lower=0, upper=1, history=0), 1)
    p.horizon(4)
    p.dynamics(x=-catch)
    p.maximize(catch)
    assert ocp.simulate(p, {"u": 0.8}).objective == pytest.approx(1)
    p = ocp.Problem()
    x, catch = p.state("x", initial=1, lower=0), p.delayed(p.control("u", lower=0, upper=1, history=0), 1)
    p.horizon(4)
    p.transitions(x=x - catch)
    p.maximize(catch)
    with pytest.warns(ocp.AccuracyWarning, match="more is taken from 'x' than there is"):
        ocp.simulate(p, {"u": 0.8})


def _crowded(upper):
    p = ocp.Problem()
    x, u = p.state("x", initial=0.8, lower=0), p.control("u", lower=0, upper=upper)
    p.horizon(5)
    return p, x, u, 1 - p.delayed(x, p.parameter("tau", 0.37))


def test_a_root_of_the_control():
    objectives = []
    for power in (0.5, 1):
        p, x, u, room = _crowded(1)
        p.dynamics(x=x * room - u**power * x)
        p.maximize(u**power * x - 0.5 * u ** (2 * power), discount=0.05)
        objectives.append(ocp.solve(p).objective)
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-8)


def test_a_kink_in_the_state():
    p, x, u, room = _crowded(1)
    p.dynamics(x=ca.fmin(x, 0.7) * room - u * x)
    p.maximize(u * x - 0.1 * u - 0.3 * u**2, discount=0.05)
    s = ocp.solve(p, starts=0)
    high, low = (ocp.simulate(p, s, parameters={"tau": 0.37 + step}).objective for step in (1e-3, -1e-3))
    assert s.sensitivities["tau"] == pytest.approx((high - low) / 2e-3, rel=1e-3)


def test_an_impulse_is_diagnosed():
    p, x, u, room = _crowded(None)
    p.dynamics(x=x * room - u * x)
    p.maximize((x - 0.2) * u, discount=0.05)
    with pytest.raises(ocp.SolveError, match="wants an impulse"):
        ocp.solve(p)
