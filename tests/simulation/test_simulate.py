import math

import casadi as ca
import pytest

import ocp
from tests.examples import integrator


@pytest.fixture
def fishery():
    return ocp.catalogue.load("schaefer")


def test_constant_effort_follows_the_logistic_curve(fishery):
    run = ocp.simulate(fishery, {"E": 351328}, {"E_max": 351328})
    rate = 1.42 - 1.8e-6 * 351328
    level = 1e6 * rate / 1.42
    assert run.states["x"](3.0) == pytest.approx(level / (1 + (level / 750_000 - 1) * math.exp(-3 * rate)), rel=1e-9)
    assert run.objective == pytest.approx(967783590.913, rel=1e-9)
    assert (run.controls["E"](5), run.violations) == (351328, ())


def test_a_solution_and_its_file_earn_the_objective(fishery, sardinella, tmp_path):
    sardinella.save(tmp_path / "s.json")
    for policy in (sardinella, tmp_path / "s.json"):
        assert ocp.simulate(fishery, policy).objective == pytest.approx(sardinella.objective, rel=1e-9)


def test_every_form_of_feedback_rule_is_the_same():
    p, x, u = integrator(initial=1)
    p.minimize(x**2 + u**2)
    rules = [
        {"u": -x},
        {"u": lambda t, x: -x["x"]},
        {"u": lambda x: -x},
        lambda t, x: -x,
        lambda t, state: {"u": -state[0]},
    ]
    for rule in rules:
        assert ocp.simulate(p, rule).objective == pytest.approx(1 - math.exp(-2), rel=1e-9)
    assert ocp.simulate(p, lambda t: -math.exp(-t)).objective == pytest.approx(1 - math.exp(-2), rel=1e-9)


def test_a_stock_stops_at_zero_and_earns_no_more():
    p = ocp.Problem()
    p.state("x", initial=3, lower=0)
    h = p.control("h", lower=0)
    p.horizon(5)
    p.dynamics(x=-h)
    p.maximize(h)
    run = ocp.simulate(p, {"h": 2})
    assert run.extinctions["x"] == pytest.approx(1.5, rel=1e-10)
    assert (run.states["x"](4), run.controls["h"](4), run.objective) == (0, 0, pytest.approx(3))


def test_a_stock_can_come_back_from_zero():
    p = ocp.Problem()
    p.state("x", initial=0.25, lower=0)
    p.horizon(2)
    p.dynamics(x=p.time - 1)
    run = ocp.simulate(p)
    assert run.extinctions["x"] == pytest.approx(1 - math.sqrt(0.5))
    assert run.states["x"](2) == pytest.approx(0.5, rel=1e-7)


def test_the_printed_rates_empty_lake_albert_from_low_starts():
    low = {"N1_0": 3, "N2_0": 3, "N3_0": 3}
    run = ocp.simulate(ocp.catalogue.load("albert-yield"), {"h1": 1.5875, "h2": 0.357143, "h3": 1.785714}, low)
    assert set(run.extinctions) == {"N2", "N3"}
    assert run.states["N3"](run.extinctions["N3"] - 0.01) > 0 == run.states["N3"](100)


def test_decay_towards_zero_is_not_extinction(fishery):
    assert not ocp.simulate(fishery, {"E": 5e6}, {"E_max": 5e6}).extinctions


def test_broken_constraints_are_listed(fishery, sardinella):
    fishery.subject_to(fishery["x"] >= 300_000)
    broken = {v.constraint: v for v in ocp.simulate(fishery, sardinella, scale=1.5).violations}
    assert broken["E <= 646450"].amount == pytest.approx(323_225)
    assert broken["x >= 300000"].time == pytest.approx(20)


def test_a_stiff_model():
    p = ocp.Problem()
    x = p.state("x", initial=0)
    p.horizon(100)
    p.dynamics(x=1e5 * (ca.cos(p.time / 50) - x))
    assert ocp.simulate(p).states["x"](100) == pytest.approx(math.cos(2), rel=1e-5)


def test_bad_policies(fishery, sardinella):
    for policy, parameters, message in [
        ({}, {}, "nothing of the control 'E'"),
        ({"e": 1}, {}, "Did you mean 'E'"),
        ({"E": lambda t: math.nan}, {}, "NaN"),
        (sardinella, {"T": 30}, "covers t from 0 to 20"),
    ]:
        with pytest.raises(ocp.ModelError, match=message):
            ocp.simulate(fishery, policy, parameters)


def test_a_blow_up_is_an_error():
    p, x, _ = integrator(initial=1, horizon=2)
    with pytest.raises(ocp.SolveError, match=r"t = (1|0\.9999)"):
        ocp.simulate(p, {"u": x**2})
