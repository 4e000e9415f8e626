"""Short seasons, triggers in time and narrow peaks, which an integrator left to itself steps over."""

import math

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq

import ocp
from ocp.simulation.field import Field
from ocp.solution.curve import through_points
from tests.examples import integrator


def slow_stock():
    p = ocp.Problem("slow")
    x, E = p.state("x", initial=750_000, lower=0), p.control("E", lower=0, upper=646_450)
    p.horizon(20)
    p.dynamics(x=0.3 * x * (1 - x / 1e6) - 1.8e-6 * E * x)
    p.maximize((1.08e-3 * x - 195) * E, discount=0.05)
    return p


def time_open(horizon=20):
    """Nothing moves, and the objective is the time for which u is 1."""
    p, x, u = integrator(lower=0, upper=1, horizon=horizon)
    p.dynamics(x=0)
    p.maximize(u)
    return p, x, u


@pytest.mark.parametrize(
    ("policy", "right"),
    [
        (lambda t: {"E": ca.if_else(ca.fmod(t, 1) > 0.9, 3e5, 0)}, 250_784_544.21),
        (lambda _: {"E": lambda t: 3e5 * (t % 1 > 0.9)}, 250_784_544.21),
        (lambda t: ocp.OnOff(ca.sin(2 * math.pi * t), 0.8), 419_465_130.39),
    ],
)
def test_short_seasons(policy, right):
    p = slow_stock()
    run = ocp.simulate(p, policy(p.time))
    assert abs(run.objective - right) <= run.objective_error + 0.005 < 1e-7 * right


@pytest.mark.parametrize(
    ("season", "share"),
    [
        (lambda t: ca.fmod(t, 1) > 1 - 1e-5, 1e-5),
        (lambda t: t - ca.floor(t) < 1e-5, 1e-5),
        (lambda t: ca.fabs(ca.fmod(t, 1) - 0.3) < 1e-5, 2e-5),
        (lambda t: ca.sin(2 * math.pi * t) > 1 - 1e-8, math.acos(1 - 1e-8) / math.pi),
        (lambda t: ca.sin(2 * math.pi * 120 * t) > 0.9, math.acos(0.9) / math.pi),
    ],
)
def test_seasons_far_shorter_than_any_grid(season, share):
    p, _, _ = time_open(50)
    assert ocp.simulate(p, {"u": season(p.time)}).objective == pytest.approx(50 * share, rel=1e-6)


def test_the_solver_finds_such_seasons_in_a_model_too():
    p, _, u = integrator(horizon=5)
    p.maximize(u * (ca.fmod(p.time, 1) > 0.9999) - u**2 / 2)
    assert ocp.solve(p).objective == pytest.approx(2.5e-4, rel=1e-8)


@pytest.mark.parametrize("margin", [1e-2, 1e-5])
@pytest.mark.parametrize("form", ["OnOff", "expression", "model"])
def test_a_peak_that_barely_passes(margin, form):
    p, x, u = time_open()
    p.dynamics(x=ca.cos(p.time))
    policy = {"OnOff": ocp.OnOff("x", 1 - margin), "expression": {"u": x > 1 - margin}, "model": {"u": 1}}[form]
    if form == "model":
        p.maximize(u * (x > 1 - margin))
    # The peaks' heights are good to about 1e-11, and their widths to that over the margin.
    assert ocp.simulate(p, policy).objective == pytest.approx(6 * math.acos(1 - margin), rel=1e-9 / margin)


def test_a_stock_that_barely_runs_out():
    p = ocp.Problem()
    p.state("x", initial=1 - 1e-7, lower=0)
    p.horizon(3)
    p.dynamics(x=2 * (p.time - 1))
    assert ocp.simulate(p).extinctions["x"] == pytest.approx(1 - math.sqrt(1e-7))


def test_a_trigger_that_jumps():
    p, _, _ = time_open()
    assert ocp.simulate(p, ocp.OnOff(ca.fmod(p.time, 1), 0.99)).objective == pytest.approx(0.2, rel=1e-9)
    banded = ocp.OnOff(p.table([0, 3, 3.01, 8], [0, 1, 0.45, 0], "steps"), 0.5, hysteresis=0.2)
    assert ocp.simulate(p, banded).objective == pytest.approx(5, rel=1e-9)


def test_the_best_threshold_of_a_season():
    p, _, u = time_open()
    season = ca.sin(2 * math.pi * p.time)
    p.horizon(5)
    p.maximize(u * (season - 0.9))
    best = ocp.best_threshold(p, season)
    assert best.threshold == pytest.approx(0.9, abs=1e-5)
    assert best.objective == pytest.approx(5 * (math.sqrt(0.19) - 0.9 * math.acos(0.9)) / math.pi, rel=1e-8)


def test_outputs_and_constraints_that_the_states_do_not_feel():
    p, _, u = time_open()
    p.output("tide", ca.sin(7 * p.time))
    p.subject_to(u <= 2 - 1.5 * ca.exp(-(((p.time - 11.3) / 0.01) ** 2)))
    run, t = ocp.simulate(p, {"u": 1}), np.linspace(0, 20, 301)
    assert run.outputs["tide"](t) == pytest.approx(np.sin(7 * t), abs=1e-5)
    assert (run.violations[0].amount, run.violations[0].time) == pytest.approx((0.5, 11.3), rel=1e-2)


def test_a_function_whose_runs_disagree_warns():
    p, _, _ = time_open(1)
    # Seasons of 1e-5 each: the coarser runs find only some of them.
    with pytest.warns(ocp.AccuracyWarning, match="too brief to find"):
        run = ocp.simulate(p, lambda t: float(t * 7.3 % 1 > 1 - 7.3e-5))
    assert abs(run.objective - 7e-5) <= run.objective_error


def test_an_infinite_horizon_without_a_finite_value_warns():
    p, x, u = integrator(initial=1, horizon=math.inf)
    p.maximize(u, discount=0.1)
    with pytest.warns(ocp.AccuracyWarning, match="may not be finite"):
        ocp.simulate(p, {"u": 0.1 * x})


def test_a_daily_policy_is_exact_and_takes_its_rows_together(monkeypatch):
    t, slopes, evaluations = np.linspace(0, 20, 7301), Field.slopes, []
    effort = np.random.default_rng(0).uniform(0, 1.5e5, len(t))
    monkeypatch.setattr(Field, "slopes", lambda *arguments: evaluations.append(1) or slopes(*arguments))
    run, x = ocp.simulate(slow_stock(), {"E": through_points(t, effort, steps=True)}), 750_000
    for rate in 0.3 - 1.8e-6 * effort[:-1]:
        x = 1 / (0.3e-6 / rate + (1 / x - 0.3e-6 / rate) * math.exp(-rate / 365))
    assert run.states["x"](20) == pytest.approx(x, rel=1e-10)
    assert len(evaluations) < len(t) / 4


def test_a_daily_policy_that_empties_the_stock():
    p = ocp.Problem()
    p.state("x", initial=1, lower=0)
    h, t = p.control("h", lower=0), np.linspace(0, 2, 731)
    p.horizon(2)
    p.dynamics(x=0.1 - h)
    p.maximize(h)
    run = ocp.simulate(p, {"h": through_points(t, 1 + t)})
    assert run.extinctions["x"] == pytest.approx(brentq(lambda t: 1 - 0.9 * t - t**2 / 2, 0, 1), rel=1e-10)
    assert (run.objective, run.controls["h"](1.5)) == pytest.approx((1.2, 0.1), rel=1e-10)
