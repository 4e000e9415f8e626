import math
import runpy
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import ocp
from ocp import analysis

load = ocp.catalogue.load
ESCAPEMENT = 0.348399724926


def growth(periods=math.inf):
    p = ocp.Problem()
    x, c = p.state("x", initial=0.5), p.control("c", lower=0)
    p.horizon(periods)
    p.transitions(x=ca.sqrt(x - c))
    p.maximize(ca.log(c), discount_factor=p.parameter("beta", 0.9))
    return p


def regulator(periods, factor):
    p = ocp.Problem()
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(periods)
    p.transitions(x=1.2 * x + u)
    p.minimize(x**2 + u**2, terminal=3 * x**2, discount_factor=factor)
    return p


def riccati(periods, factor):
    """The values per x², from the first period to the end."""
    values = [3.0]
    for _ in range(periods):
        values.append(1 + 1.2**2 * factor * values[-1] / (1 + factor * values[-1]))
    return np.array(values[::-1])


@pytest.mark.parametrize(("periods", "factor"), [(1, 0.9), (12, 0.9), (12, 1.0), (1000, 0.95)])
def test_the_riccati_recursion(periods, factor):
    s, values, t = ocp.solve(regulator(periods, factor)), riccati(periods, factor), np.arange(min(periods, 12) + 1)
    assert s.objective == pytest.approx(values[0], rel=1e-10)
    assert s.costates["x"](t) == pytest.approx(2 * values[t] * s.states["x"](t), abs=1e-7)


def test_optimal_growth_by_both_methods():
    check = ocp.cross_check(growth())
    s, t = check.collocation, np.arange(30)
    assert check.agree
    assert s.objective == pytest.approx(-13.77188239581, abs=1e-9)
    assert s.controls["c"](t) == pytest.approx(0.55 * s.states["x"](t), rel=1e-7)
    assert s.controls["c"](t + 0.7) == pytest.approx(s.controls["c"](t))


@pytest.mark.parametrize(("start", "value"), [(1, 2.33520605162), (0.1, 1.35671997514)])
def test_constant_escapement(start, value):
    s = ocp.solve(load("escapement", x0=start))
    assert s.objective == pytest.approx(value, abs=1e-9)
    assert s.outputs["escapement"]([5, 500]) == pytest.approx(ESCAPEMENT, abs=1e-7)


def test_the_sensitivity_in_the_discount_factor():
    low, s, high = (ocp.solve(growth(), parameters={"beta": 0.9 + side * 1e-5}) for side in (-1, 0, 1))
    assert s.sensitivities["beta"] == pytest.approx((high.objective - low.objective) / 2e-5, rel=1e-6)


def test_a_lag_is_a_state_for_each_period():
    def stock(remembering):
        p = ocp.Problem()
        x, h = p.state("x", initial=1, lower=0), p.control("h", lower=0)
        earlier = p.state("earlier", initial=1) if remembering else p.delayed(x, 1)
        p.horizon(15)
        p.transitions(x=0.8 * x + 0.6 * earlier / (1 + earlier) - h, **({"earlier": x} if remembering else {}))
        p.maximize(h - h**2, discount=0.05)
        return ocp.solve(p)

    delayed = stock(False)
    assert delayed.objective == pytest.approx(stock(True).objective, rel=1e-9)
    assert list(delayed.states) == ["x"]


def test_phases_dates_and_sums_hold():
    p = load("escapement", N=20)
    x, h = p["x"], p["h"]
    p.phase("open", 5)
    p.phase("closed", 8).fix(h=0)
    p.phase("again")
    p.subject_to(p.at(12, x) >= 0.8, p.integral(h) <= 3)
    s = ocp.solve(p)
    assert s.controls["h"]([5, 6, 7]) == pytest.approx(0)
    assert s.states["x"](12) == pytest.approx(0.8)
    assert s.controls["h"](np.arange(20)).sum() == pytest.approx(3)
    assert ocp.simulate(p, s).objective == pytest.approx(s.objective, rel=1e-9)


@pytest.mark.parametrize("periods", [8, math.inf])
def test_it_is_saved_verified_and_exported(periods, tmp_path):
    p = load("escapement", N=periods)
    s = ocp.solve(p)
    for suffix in ("json", "csv", "py"):
        s.save(tmp_path / f"policy.{suffix}")
    saved = ocp.load(tmp_path / "policy.json")
    assert saved.discrete
    assert ocp.verify(p, saved).passed
    assert not ocp.verify(p, saved, scale=0.999).passed
    assert ocp.simulate(p, tmp_path / "policy.csv").objective == pytest.approx(s.objective, rel=1e-9)
    assert runpy.run_path(str(tmp_path / "policy.py"))["h"](3) == pytest.approx(s.controls["h"](3))


def test_a_rule_is_simulated():
    p = load("escapement")
    assert ocp.simulate(p, {"h": ca.fmax(p["x"] - ESCAPEMENT, 0)}).objective == pytest.approx(2.33520605162, abs=1e-9)


def test_the_printed_conditions_hold_along_the_solution():
    p, t = regulator(6, 0.9), np.arange(6)
    s, derived = ocp.solve(p), analysis.conditions(p)
    assert derived.evaluate(derived.adjoint["x"], s, t) == pytest.approx(s.costates["x"](t), abs=1e-8)
    assert derived.evaluate(derived.optimal["u"], s, t) == pytest.approx(s.controls["u"](t), abs=1e-8)


def test_steady_states_and_their_stability():
    best = analysis.steady_states(load("escapement"))[0]
    assert best.outputs["escapement"] == pytest.approx(ESCAPEMENT, abs=1e-11)

    p = ocp.Problem()
    x = p.state("x", initial=0.5, lower=0)
    p.transitions(x=x * ca.exp(p.parameter("r", 1.5) * (1 - x)))
    empty, full = analysis.equilibria(p)
    assert (empty.stable, full.stable, full.eigenvalues[0]) == (False, True, pytest.approx(-0.5))
    (flip,) = analysis.bifurcations(p, "r", (1, 2.4)).points
    assert (flip.kind, flip.value) == ("period-doubling", pytest.approx(2))


def test_bad_statements_are_named():
    p = growth(5)
    with pytest.raises(ocp.ModelError, match=r"either p\.dynamics.*or p\.transitions"):
        p.dynamics(x=0)
    with pytest.raises(ocp.ModelError, match="discount"):
        p.maximize(p["c"], discount=0.1, discount_factor=0.9)
    with pytest.raises(ocp.ModelError, match="whole numbers"):
        ocp.solve(growth(2.5))
    with pytest.raises(ocp.ModelError, match="does not handle discrete time"):
        ocp.calendar(p, 2)


def test_a_file_of_version_3_opens():
    s = ocp.load(Path(__file__).parent / "solution" / "data" / "periods-v3.json")
    assert (s.discrete, s.vectors) == (True, {"x": ("x[0]", "x[1]"), "u": ("u[0]", "u[1]")})
    assert s.objective == pytest.approx(5 * riccati(2, 0.9)[0])
    assert s.states["x"](0).tolist() == [1, 2]


def test_a_default_history_follows_the_start_of_a_run():
    p = ocp.Problem()
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(3)
    p.transitions(x=p.delayed(x, 1) + u)
    p.minimize(x**2 + u**2)
    run = ocp.simulate(p, {"u": 0}, initial={"x": 2}, loss=True)
    assert (run.objective, run.loss) == pytest.approx((12, 4))


def test_no_sensitivity_leaves_out_periods_that_count(monkeypatch):
    monkeypatch.setattr("ocp.solving.periods._MOST_PERIODS", 60)
    s = ocp.solve(growth(), parameters={"beta": 0.99})
    assert math.isnan(s.sensitivities["beta"])


def fishery(transition, periods, initial=1.0):
    p = ocp.Problem()
    x = p.state("x", initial=initial, lower=0)
    h = p.control("h", lower=0, upper=x)
    p.horizon(periods)
    p.transitions(x=transition(x - h))
    p.maximize(h, discount_factor=1 / 1.1)
    return p


def test_the_sweep_rests_on_a_kink():
    """Hockey-stick recruitment: the escapement is 1/3, which leaves a stock of ½."""
    s = ocp.solve(fishery(lambda s: 0.6 * s + ca.fmin(0.9 * s, 0.3), math.inf), "sweep")
    assert s.objective == pytest.approx(2 / 3 + 10 / 6, rel=1e-8)


def test_the_sweep_eats_a_cake_for_ever():
    p = fishery(lambda s: s, math.inf)
    p.maximize(ca.log(p["h"]), discount_factor=0.8)
    value = math.log(0.2) / 0.2 + 0.8 * math.log(0.8) / 0.2**2
    assert ocp.solve(p, "sweep").objective == pytest.approx(value, rel=1e-8)


def test_the_sweep_holds_an_unstable_state_for_long():
    assert ocp.solve(regulator(1000, 1), "sweep").objective == pytest.approx(riccati(1000, 1)[0], rel=1e-8)


@pytest.mark.parametrize("method", ["collocation", "sweep"])
def test_a_far_target(method):
    p = fishery(lambda s: 2 * s / (1 + s), 400)
    p.subject_to(p.final(p["x"]) >= 0.9)
    s = ocp.solve(p, method)
    assert s.objective == pytest.approx(2.33520605162, rel=1e-9)
    assert s.states["x"](400) == pytest.approx(0.9)


def test_pulses_are_as_good_as_any_regular_rule():
    p, ages = ocp.Problem(), np.arange(8)
    n, f = p.state("n", size=8, initial=np.exp(-0.2 * ages), lower=0), p.control("F", lower=0, upper=0.9)
    weights, ageing = (1 - np.exp(-0.3 * (ages + 1))) ** 3, np.diag(np.full(7, 0.82), -1)
    p.horizon(math.inf)
    p.transitions(n=ageing @ (n * (1 - f)) + np.eye(8)[0])
    p.maximize(f * ca.dot(weights, n), discount_factor=0.97)

    def worth(interval, first):
        stock, total = np.exp(-0.2 * ages), 0.0
        for t in range(1000):
            share = 0.9 * (t % interval == first)
            total, stock = total + 0.97**t * share * weights @ stock, ageing @ (stock * (1 - share)) + np.eye(8)[0]
        return total

    best = max(worth(interval, first) for interval in range(5, 11) for first in range(2))
    assert ocp.solve(p).objective >= best * (1 - 1e-9)


def test_the_price_on_a_floor_is_that_of_the_steady_state():
    p = ocp.Problem()
    x, u = p.state("x", initial=0.9, lower=0.7), p.control("u", lower=0)
    p.horizon(math.inf)
    p.transitions(x=x + 0.5 * x * (1 - x) - u)
    p.maximize(u - u**2 / 2, discount_factor=0.9)
    assert ocp.solve(p).costates["x"](20) == pytest.approx((1 - 0.105) / 0.9)


@pytest.mark.parametrize(("name", "horizon"), [("escapement", {}), ("schaefer", {"T": math.inf})])
def test_an_output_of_time_goes_on_after_the_path_has_settled(name, horizon):
    p, t = load(name, **horizon), np.array([1, 20, 50])
    p.output("fading", p["x"] * ca.exp(-0.1 * p.time))
    s = ocp.solve(p)
    assert s.outputs["fading"](t) == pytest.approx(s.states["x"](t) * np.exp(-0.1 * t), rel=1e-6)


def _cull():
    p = ocp.Problem()
    r, cost, damage = p.parameters(r=0.35, cost=8e5, damage=0.004)
    n = p.state("n", initial=p.parameter("n0", 3000), lower=0)
    h = p.control("h", lower=0, upper=n)
    p.horizon(30)
    p.transitions(n=(n - h) * np.exp(r * (1 - (n - h) / 12_000)))
    p.maximize((300 - cost / n) * h - damage * n**2, discount_factor=0.95)
    return p


@pytest.mark.parametrize(
    ("parameters", "attained", "years"),
    [
        ({}, 1_193_686.97, [4, 11, 17, 23, 29]),
        ({"r": 0.3, "n0": 10_000, "cost": 1e6, "damage": 0.001}, 2_997_689.44, [0, 8, 15, 22, 29]),
    ],
)
def test_irregular_pulses(parameters, attained, years):
    """Against a separate dynamic programme on 2,000 stocks."""
    s = ocp.solve(_cull(), parameters=parameters)
    assert attained <= s.objective <= attained * (1 + 1e-5)
    assert np.flatnonzero(s.controls["h"](np.arange(30)) > 1).tolist() == years


def test_reference_points_where_some_starts_overflow():
    found = analysis.reference_points(_cull(), "h", parameters={"r": 0.5, "cost": 4e5})
    assert found.open_access.states["n"] == pytest.approx(4e5 / 300)
