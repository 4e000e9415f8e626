import math

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.stats import t as student

import ocp
from tests.stocks import ALBACORE, RKQ, albacore_table, simulated, surplus

YEARS = np.arange(2000.0, 2024)
EFFORT = 0.3 + 0.25 * np.sin(np.arange(24) / 2.5)


@pytest.fixture(scope="module")
def albacore():
    return ocp.fit(surplus(), ALBACORE, RKQ)


@pytest.mark.parametrize(
    ("discrete", "observed", "values", "squares", "errors"),
    [
        (False, "start", [0.3265635, 238.5604, 0.2633027], 0.290960230, [0.271, 0.209]),
        (False, "mean", [0.3298000, 238.1070, 0.2686003], 0.285214537, [0.263, 0.203]),
        (True, "start", [0.3197243, 243.3664, 0.2642031], 0.280149970, [0.253, 0.196]),
    ],
)
def test_the_albacore(discrete, observed, values, squares, errors):
    """Against two independent methods."""
    found = ocp.fit(surplus(discrete), ALBACORE, RKQ, observed=observed)
    r, K, _ = found.parameters.values()
    assert list(found.parameters.values()) == pytest.approx(values, rel=1e-5)
    assert 23 * found.series["cpue"].deviation ** 2 == pytest.approx(squares, rel=1e-6)
    assert [found.standard_errors["r"] / r, found.standard_errors["K"] / K] == pytest.approx(errors, abs=6e-4)
    assert found.derived["MSY"].value == pytest.approx(r * K / 4, rel=1e-9)
    logs = np.log(albacore_table()["cpue"]).sum()
    assert found.aic == pytest.approx(8 + 23 * math.log(2 * math.pi * math.e * squares / 23) + 2 * logs, abs=1e-4)


@pytest.mark.parametrize("factors", [(0.1, 0.1, 10), (10, 0.1, 0.1), (0.1, 10, 10)])
def test_guesses_that_are_ten_times_off(factors, albacore):
    guesses = {name: value * factor for (name, value), factor in zip(albacore.parameters.items(), factors)}
    assert ocp.fit(surplus(**guesses), ALBACORE, RKQ).parameters == pytest.approx(albacore.parameters, rel=1e-5)


def test_effort_follows_from_the_catch(albacore):
    found = ocp.fit(ocp.catalogue.load("albacore"), ALBACORE, RKQ)
    assert found.parameters == pytest.approx(albacore.parameters, rel=1e-5)
    assert found.derived["MSY"].interval == pytest.approx(albacore.derived["MSY"].interval, rel=1e-3)


def _copy_of(albacore, number):
    """The fitted index with fresh errors."""
    index = albacore.series["cpue"]
    errors = index.deviation * np.random.default_rng(0).standard_normal((number + 1, 23))[number]
    cpue = index.fitted.values[:-1] * np.exp(errors)
    return {"year": albacore.rows[:-1], "catch": albacore.applied["catch"][:-1], "cpue": cpue}


@pytest.mark.parametrize("copy", [None, 17], ids=["as recorded", "a stock that is all but exhausted"])
def test_intervals_end_where_the_likelihood_has_fallen_by_enough(albacore, copy):
    data = ALBACORE if copy is None else _copy_of(albacore, copy)
    albacore = ocp.fit(surplus(), data, RKQ)
    p = ocp.Problem()
    r, most, q = p.parameters(r=0.5, most=20, q=0.2)
    x = p.state("x", initial=4 * most / r, lower=0)
    p.output("cpue", q * x)
    p.dynamics(x=r * x * (1 - x * r / (4 * most)) - p.control("catch"))
    fall = 23 * math.log1p(student.ppf(0.975, 20) ** 2 / 20)
    for fixed, others, ends in (
        ("r", "most", albacore.intervals["r"]),
        ("most", "r", albacore.derived["MSY"].interval),
    ):
        for end in ends:
            held = ocp.fit(p, data, [others, "q"], parameters={fixed: end})
            assert 2 * (albacore.log_likelihood - held.log_likelihood) == pytest.approx(fall, abs=0.01)


@pytest.mark.parametrize("copy", [7, 55])
def test_if_growth_may_be_zero_so_may_the_yield(albacore, copy):
    with pytest.warns(ocp.AccuracyWarning, match="cannot tell"):
        found = ocp.fit(surplus(), _copy_of(albacore, copy), RKQ)
    assert found.intervals["r"][0] == found.derived["MSY"].interval[0] == 0


def test_a_line_has_the_textbook_errors():
    p = ocp.Problem()
    a, b = p.parameters(a=0, b=0)
    p.state("x", initial=a)
    p.dynamics(x=b)
    t = np.arange(12.0)
    y = 3 - 0.5 * t + np.random.default_rng(0).standard_normal(12)
    found, ((slope, level), inverse) = (
        ocp.fit(p, {"t": t, "x": y}, "a,b", errors="normal"),
        np.polyfit(t, y, 1, cov="unscaled"),
    )
    errors = np.sqrt(inverse.diagonal() * np.mean((y - level - slope * t) ** 2))
    assert found.parameters == pytest.approx({"a": level, "b": slope}, rel=1e-7)
    assert [found.standard_errors["b"], found.standard_errors["a"]] == pytest.approx(errors, rel=1e-5)
    reach = errors[0] * math.sqrt(12 / 10) * student.ppf(0.975, 10)
    assert found.intervals["b"] == pytest.approx((slope - reach, slope + reach), abs=1e-3 * reach)
    assert (found.end, "MSY" in found.derived) == (11, False)


def test_series_have_their_own_variances_and_a_prior_counts():
    p = ocp.Problem()
    p.state("x", initial=p.parameter("a", 1))
    p.dynamics(x=0)
    random = np.random.default_rng(1)
    sharp, blunt = np.log(2) + 0.05 * random.standard_normal(10), np.log(3) + 0.5 * random.standard_normal(10)
    blunt[[2, 5]] = np.nan
    data = {"t": range(10), "sharp": np.exp(sharp), "blunt": np.exp(blunt)}
    found = ocp.fit(p, data, ["a"], columns={"sharp": "x", "blunt": "x"}, priors={"a": (2.5, 0.1)})

    def cost(a):
        return (
            5 * np.log(np.mean((sharp - a) ** 2))
            + 4 * np.log(np.nanmean((blunt - a) ** 2))
            + 50 * (a - np.log(2.5)) ** 2
        )

    assert math.log(found.parameters["a"]) == pytest.approx(minimize_scalar(cost, (0.6, 0.7)).x, abs=1e-6)


def test_totals_over_periods_under_effort():
    p, truth = ocp.catalogue.load("albacore"), {"r": 0.8, "K": 1000, "q": 1.1}
    data, run = simulated(p, truth, YEARS, {"E": EFFORT})
    data["catch"] = [quad(run.outputs["catch"], t, t + 1)[0] for t in YEARS]
    found = ocp.fit(p, data, RKQ, observed="total")
    assert found.parameters == pytest.approx(truth, rel=1e-5)
    assert (found.end, found.final["x"]) == pytest.approx((2024, run.states["x"](2024)), rel=1e-5)


def test_two_stocks_with_a_season_and_a_start_to_estimate():
    p = ocp.Problem()
    r, a, m, y0 = p.parameters(r=4, a=0.2, m=1, y0=0.1)
    x, y, E = p.state("x", initial=0.8, lower=0), p.state("y", initial=y0, lower=0), p.control("E")
    p.dynamics(x=r * x * (1 - x) * (ca.fmod(p.time, 1) < 0.6) - a * x * y - E * x, y=(a * x - m) * y)
    truth = {"r": 1.8, "a": 0.9, "m": 0.3, "y0": 0.4}
    data, _ = simulated(p, truth, YEARS, {"E": EFFORT}, "x", "y")
    data["y"][1::2] = np.nan
    assert ocp.fit(p, data, list(truth)).parameters == pytest.approx(truth, rel=1e-5)


def delayed(discrete):
    p = ocp.Problem()
    b, m, lag = p.parameters(b=3, m=0.3, lag=2)
    x, E = p.state("x", initial=1, lower=0, history=0.7), p.control("E", lower=0, history=0.1)
    past = p.delayed(x, lag)
    change = b * past * ca.exp(-past) - (m + (E + p.delayed(E, 1)) / 2) * x
    p.transitions(x=x + change / 2) if discrete else p.dynamics(x=change)
    return p


@pytest.mark.parametrize(
    ("discrete", "truth"), [(False, {"b": 2, "m": 0.5}), (False, {"b": 2, "lag": 1.63}), (True, {"b": 2, "m": 0.5})]
)
def test_delays(discrete, truth):
    p = delayed(discrete)
    data, _ = simulated(p, truth, YEARS[:12], {"E": EFFORT[:12]}, "x")
    found = ocp.fit(p, data, list(truth), starts=2)
    assert found.parameters == pytest.approx(truth, rel=1e-5)
    (later := found.continued(p)).horizon(5)
    whole = simulated(p, truth, YEARS[:18], {"E": np.append(EFFORT[:12], [0.2] * 6)})[1]
    assert ocp.simulate(later, {"E": 0.2}).states["x"](5) == pytest.approx(whole.states["x"](2017), rel=1e-4)


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    p = ocp.catalogue.load("albacore")
    p.output("index", p.parameter("share", 0.5) * p["x"])
    data, _ = simulated(p, {"r": 0.8, "q": 1.1}, YEARS, {"E": EFFORT}, "index", noise=0.05)
    with pytest.warns(ocp.AccuracyWarning, match="cannot tell K and share apart"):
        found = ocp.fit(p, data, [*RKQ, "share"])
    assert (found.standard_errors["K"], found.intervals["K"]) == (math.inf, (0, math.inf))
    held = ocp.fit(p, data, RKQ)
    assert found.intervals["r"] == pytest.approx(held.intervals["r"], rel=1e-3)
    assert found.standard_errors["r"] == pytest.approx(held.standard_errors["r"], rel=1e-3)
    assert found.derived["MSY"].standard_error == math.inf
    samples = np.array([[own["K"], own["share"]] for own in found.samples(20)])
    assert np.std(np.log(samples[:, 0])) > 0.5 > 5 * np.std(np.log(samples.prod(axis=1)))


def test_an_estimate_on_a_bound():
    with pytest.warns(ocp.AccuracyWarning, match="r rests on its bound of 0.25"):
        found = ocp.fit(surplus(), ALBACORE, RKQ, bounds={"r": (0.01, 0.25)})
    held = ocp.fit(surplus(r=0.25), ALBACORE, ["K", "q"])
    assert found.parameters == pytest.approx({"r": 0.25, **held.parameters}, rel=1e-5)
    low, high = found.intervals["r"]
    fall = 2 * (found.log_likelihood - ocp.fit(surplus(r=low), ALBACORE, ["K", "q"]).log_likelihood)
    assert high == 0.25 and fall == pytest.approx(23 * math.log1p(student.ppf(0.975, 20) ** 2 / 20), rel=5e-3)
    assert max(own["r"] for own in found.samples(20)) <= 0.25


def test_a_false_equilibrium_of_the_integrator_is_no_estimate():
    """These data say little of r, and steps that are unstable at a large one would fit them far better."""
    catches = {"catch": np.linspace(10, 75, 30)}
    truth, years = {"r": 0.15, "K": 1500, "q": 0.01}, np.arange(30.0)
    data, _ = simulated(surplus(), truth, years, catches, "cpue", noise=0.25, seed=3)
    with pytest.warns(ocp.AccuracyWarning, match="cannot tell"):
        found = ocp.fit(surplus(K=2000, q=0.02), data, RKQ)
    exact, _ = simulated(surplus(), found.parameters, years, catches, "cpue")
    assert found.series["cpue"].fitted.values[:-1] == pytest.approx(exact["cpue"], rel=1e-4)
    assert found.intervals["r"] == (0, math.inf)


def test_a_stock_that_cycles_has_many_maxima_and_gets_more_starts():
    def ricker(**values):
        p = ocp.Problem()
        r, K, q = p.parameters(**values)
        x, catch = p.state("x", initial=K, lower=0), p.control("catch", lower=0)
        p.output("cpue", q * x)
        p.transitions(x=(x - catch) * ca.exp(r * (1 - (x - catch) / K)))
        return p

    stocks, shares = [1000.0], np.interp(range(30), [0, 12, 18, 29], [0.03, 0.61, 0.15, 0.23])
    for share in shares[:-1]:
        stocks.append((left := (1 - share) * stocks[-1]) * math.exp(2.3 * (1 - left / 1000)))
    errors = np.exp(0.05 * np.random.default_rng(1).standard_normal(30))
    data = {"t": range(30), "catch": shares * stocks, "cpue": 0.01 * errors * stocks}
    near = ocp.fit(ricker(r=2.3, K=1000, q=0.01), data, RKQ, starts=0)
    assert ocp.fit(ricker(r=1, K=3000, q=0.05), data, RKQ).parameters == pytest.approx(near.parameters, rel=1e-5)


def test_samples_follow_the_ridge_and_survive_the_catches(albacore):
    samples, table = albacore.samples(200, final=True), albacore_table()
    r, K, now = (np.array([own[name] for own in samples]) for name in ("r", "K", "x_now"))
    assert np.corrcoef(np.log(r), np.log(K))[0, 1] < -0.98
    assert np.std(np.log(r)) == pytest.approx(0.271, rel=0.2)
    p, worst = surplus(), int(now.argmin())
    run = simulated(p, albacore.samples(200)[worst], table["year"], {"catch": table["catch"]})[1]
    assert not run.extinctions
    assert run.states["x"](1990) == pytest.approx(now[worst], rel=1e-5)


def test_from_a_fit_to_a_robust_policy(albacore):
    p = ocp.catalogue.load("albacore")
    now, samples = albacore.continued(p), albacore.samples(3, final=True)
    assert ocp.solve(now).states["x"](0) == pytest.approx(albacore.final["x"])
    assert ocp.robust(now, samples).states["x"](0) == pytest.approx([own["x_now"] for own in samples])
    assert ocp.solve(p, parameters=albacore.parameters).states["x"](0) == pytest.approx(238.56, rel=1e-4)
    assert [row.status for row in ocp.scan(p, albacore.samples(2))] == ["ok"] * 2


def test_a_trend_needs_the_calendar_of_the_data(albacore):
    p = ocp.catalogue.load("albacore")
    p.dynamics(x=p["r"] * p["x"] * (1 - p["x"] / p["K"]) * (1 + 1e-3 * (p.time - 1967)) - p["catch"])
    with pytest.warns(ocp.AccuracyWarning, match="start=1990"):
        albacore.continued(p)
