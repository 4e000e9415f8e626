import math

import numpy as np
import pytest

import ocp


def uncertain_gain():
    p = ocp.Problem()
    b, x, u = p.parameter("b", 2), p.state("x", initial=1), p.control("u")
    p.horizon(1)
    p.dynamics(x=b * u)
    p.minimize(u**2, terminal=x**2)
    return p


@pytest.mark.parametrize(
    ("risk", "u", "objective"),
    [("mean", -1 / 3, 1 / 3), ("worst", -0.5, 0.5), (0.5, -0.5, 0.5), (0.75, -5 / 14, 17 / 42)],
)
def test_an_uncertain_gain(risk, u, objective):
    found = ocp.robust(uncertain_gain(), {"b": [1, 3]}, risk)
    assert found.objective == pytest.approx(objective, rel=1e-7)
    assert found.controls["u"](0.3) == pytest.approx(u, rel=1e-3)
    assert found.objectives == pytest.approx([u**2 + (1 + b * u) ** 2 for b in (1, 3)], rel=1e-3)
    assert found.optima == pytest.approx([1 / 2, 1 / 10], rel=1e-5)


def test_constraints_hold_in_every_scenario():
    p = uncertain_gain()
    p.subject_to(p["x"] >= 0.4)
    found = ocp.robust(p, {"b": [1, 3]})
    assert found.states["x"](1) == pytest.approx([0.8, 0.4], rel=1e-6)
    assert found.loss == pytest.approx(0.44 - (0.5 + 0.2) / 2, rel=1e-5)


def test_it_says_when_no_one_policy_will_do():
    p = uncertain_gain()
    p.subject_to(p.final(p["x"]) == 0)
    with pytest.raises(ocp.SolveError, match="No one policy"):
        ocp.robust(p, {"b": [1, 3]})


@pytest.mark.parametrize("end", [20, math.inf])
def test_each_objective_is_what_the_policy_earns_there(end):
    p, rates = ocp.catalogue.load("compensation", T=end), [1.1, 1.4, 1.7]
    found = ocp.robust(p, {"r": rates})
    earned = [ocp.simulate(p, found, parameters={"r": r}).objective for r in rates]
    assert found.objectives == pytest.approx(earned, rel=1e-6)
    assert found.objective == pytest.approx(np.mean(earned), rel=1e-6)
    assert (found.optima > found.objectives).all()


@pytest.mark.parametrize("risk", ["best", 0, 1.5, True])
def test_a_bad_risk_is_named(risk):
    with pytest.raises(ocp.ModelError, match="risk is"):
        ocp.robust(uncertain_gain(), {"b": [1, 3]}, risk)
