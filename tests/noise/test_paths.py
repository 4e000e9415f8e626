"""Monte Carlo against closed forms. Each run is seeded, and may miss by four standard errors."""

import math

import casadi as ca
import numpy as np
import pytest
from scipy.stats import gamma, norm

import ocp
from tests.noisy import drifting, oscillator, stock

IDLE = {"u": 0}


def assert_mean(run, exact):
    assert abs(run.objective - exact) <= 4 * run.objective_error
    assert run.step_bias < run.objective_error


def assert_share(found, exact, paths=10_000):
    assert found == pytest.approx(exact, abs=4 * math.sqrt(exact * (1 - exact) / paths))


@pytest.fixture(scope="module")
def brownian():
    p = ocp.Problem()
    x, y, u = p.state("x", initial=1), p.state("y", initial=1), p.control("u", lower=0, upper=1)
    p.horizon(20)
    p.dynamics(x=u, y=0)
    p.noise(x=0.3, y=0.3)
    p.maximize(x * y)
    return ocp.simulate(p, IDLE), x, y


def test_geometric_growth():
    p, _ = drifting(lambda x: 0.1 * x, lambda x: 0.3 * x, end=5)
    run = ocp.simulate(p, IDLE, paths=10_000, seed=1)
    assert_mean(run, 10 * math.expm1(0.5))
    for t in (0.01, 1, 5):
        assert math.log(run.quantile("x", 0.05)(t)) == pytest.approx(
            0.055 * t + 0.3 * norm.ppf(0.05) * t**0.5, rel=0.08
        )
    assert run.quantile("x", 0)(5) > 0


def test_correlated_noise_under_the_best_rule():
    p = oscillator()
    assert_mean(ocp.simulate(p, {"u": -0.363434456752 * p["x"] - 0.874559199719 * p["y"]}, paths=2000), 2.994583732404)


def test_a_risk_counts_what_happens_between_steps(brownian):
    run, x, y = brownian
    one = 2 * norm.cdf(-1)
    assert_share(run.risk(x <= 0.7, until=1), one)
    assert_share(run.risk(ca.logic_and(x <= 0.7, y <= 50), until=1), one)
    assert_share(run.risk(ca.logic_not(x > 0.7), until=1), one)
    assert_share(run.risk(x == 0.7, until=1), one)
    assert_share(run.risk(ca.logic_or(x <= 0.7, y <= 0.7), until=1), 1 - (1 - one) ** 2)
    assert_share(run.risk(ca.fabs(x - 1) >= 0.3, until=1), 2 * one - 4 * norm.cdf(-3))
    assert_share(run.risk(x <= 0), 2 * norm.cdf(-1 / 0.3 / 20**0.5))


def test_a_risk_needs_a_condition(brownian):
    run, x, _ = brownian
    with pytest.raises(ocp.ModelError, match="condition"):
        run.risk(x)
    with pytest.raises(ocp.ModelError, match="until"):
        run.risk(x <= 0, until=21)


def test_ruin_is_final():
    p, _ = drifting(lambda x: 0.2, lambda x: 0.8, end=4)
    run = ocp.simulate(p, IDLE)
    assert_share(run.extinctions["x"], norm.cdf(-1.8 / 1.6) + math.exp(-0.4 / 0.64) * norm.cdf(-0.2 / 1.6))
    assert run.quantile("x", 0)(4) == 0


def test_one_seed_is_one_noise():
    p, x, u = stock(end=10, most=1)
    p.dynamics(x=x * (1 - x) - u * x)
    p.noise(x=0.3 * x)
    p.maximize(u * x)
    one, same, near, other = (
        ocp.simulate(p, {"u": effort}, paths=500, seed=seed).objectives
        for effort, seed in ((0.5, 1), (0.5, 1), (0.501, 1), (0.5, 2))
    )
    assert (one == same).all()
    assert np.std(near - one) < 0.01 * np.std(other - one)


def test_a_short_strong_season_is_resolved():
    p, x, u = stock(end=5, most=500)
    catch = u * x * (ca.fmod(p.time, 1) < 0.01)
    p.dynamics(x=x * (1 - x) - catch)
    p.noise(x=0.01 * x)
    p.maximize(catch)
    plain = ocp.simulate(p.without_noise(), {"u": 80}).objective
    assert ocp.simulate(p, {"u": 80}, paths=400).objective == pytest.approx(plain, rel=2e-3)


def test_every_kind_of_policy_runs_alike():
    p = ocp.catalogue.load("noisy-sardinella", T=3)
    policies = (
        ocp.OnOff("x", 551_641),
        {"E": ca.if_else(p["x"] > 551_641, 646_450, 0)},
        {"E": lambda t, states: 646_450 if states["x"] > 551_641 else 0},
    )
    first, *others = (ocp.simulate(p, policy, paths=100).objective for policy in policies)
    assert others == pytest.approx([first] * 2, rel=1e-9)


def test_a_mean_that_rare_paths_dominate_is_called_doubtful():
    p, _ = drifting(lambda x: 0.02 * x, lambda x: 0.6 * x, lambda x: x**2, discount=0.2, end=10)
    with pytest.warns(ocp.AccuracyWarning, match="extreme paths"):
        ocp.simulate(p, IDLE, seed=1)


def test_results_are_tables_and_pictures(brownian, tmp_path):
    run = brownian[0]
    run.save(tmp_path / "paths.csv", grid=[0, 20])
    table = ocp.read_table(tmp_path / "paths.csv")
    assert table["x 5%"] == pytest.approx(run.quantile("x", 0.05)([0, 20]))
    assert len(run.plot().axes) >= 3
    assert "standard error" in str(run)


def test_the_long_run_under_constant_effort_is_a_gamma_distribution():
    effort = 317_669.753086
    found = ocp.analysis.long_run(ocp.catalogue.load("noisy-sardinella"), {"E": effort})
    exact = gamma(2 * (1.4 - 1.8e-6 * effort) / 0.04, scale=1e6 * 0.04 / 2.84)
    assert (found.mean, found.deviation) == pytest.approx((583_235.524257, exact.std()), rel=1e-9)
    assert (found.quantile(0.05), found.below(4e5)) == pytest.approx((exact.ppf(0.05), exact.cdf(4e5)), rel=1e-4)


def test_a_stock_that_only_noise_dooms_dies_out():
    p = ocp.catalogue.load("noisy-sardinella", sigma=0.8)
    assert [ocp.analysis.long_run(p, {"E": effort}).dies_out for effort in (6.1e5, 6.12e5)] == [False, True]


@pytest.mark.parametrize(("sigma", "deviation"), [(1.3, (1.69 / 0.31) ** 0.5), (1.6, math.inf)])
def test_heavy_tails_in_the_long_run(sigma, deviation):
    found = ocp.analysis.long_run(drifting(lambda x: 1 - x, lambda x: sigma * x, discount=0.1)[0], IDLE)
    assert (found.mean, found.deviation) == pytest.approx((1, deviation), rel=1e-7)


def test_the_share_of_paths_that_miss_a_target():
    p, x, u = stock(x0=0, end=2, lower=None)
    p.dynamics(x=u)
    p.noise(x=1)
    p.maximize(-u)
    p.subject_to(p.at(1, x) >= -1, ca.sqrt(x + 0.5) <= 100)
    run = ocp.simulate(p, IDLE, paths=10_000, seed=1)
    dated, undefined = sorted(run.violations.values())
    assert_share(dated, norm.cdf(-1))
    assert 0.6 < undefined < 2 * norm.cdf(-0.5 / 2**0.5) + 0.02  # steps miss some of the crossings
