import math

import pytest

import ocp
from tests.examples import integrator


def failing(evidence):
    return {name for name, check in evidence.checks.items() if not check.passed}


def test_a_solution_passes_again(sardinella):
    assert ocp.verify(ocp.catalogue.load("schaefer"), sardinella).passed


@pytest.mark.parametrize("name", ["schaefer", "compensation", "hager-lq"])
def test_a_perturbed_control_is_flagged(name):
    p = ocp.catalogue.load(name)
    assert {"states", "hamiltonian"} & failing(ocp.verify(p, ocp.solve(p), scale=0.999))


def test_a_solution_of_other_equations_is_flagged(sardinella):
    p = ocp.catalogue.load("schaefer")
    p.maximize(p["rent"], terminal=100 * p["x"], discount=0.1)
    assert {"objective", "adjoint", "transversality"} <= failing(ocp.verify(p, sardinella))


@pytest.mark.parametrize(
    ("name", "right"), [("schaefer", 982138998.593), ("goddard", 18550.8718638), ("bryson-denham", 4)]
)
def test_too_coarse_a_mesh_is_flagged_with_a_truthful_error(name, right):
    with pytest.warns(ocp.AccuracyWarning, match="mesh was used as given"):
        s = ocp.solve(ocp.catalogue.load(name), mesh=7, degree=2)
    assert not s.evidence.passed
    assert "FAILS" in str(s)
    assert 1e-8 * right < abs(s.objective - right) <= 10 * s.objective_error


def test_a_singular_arc_of_the_wrong_kind_fails_legendre_clebsch():
    p, x, _ = integrator(lower=-1, upper=1)
    p.minimize(x**2)
    resting = ocp.solve(p)
    p.maximize(x**2)
    assert "legendre_clebsch" in failing(ocp.verify(p, resting))


def test_chattering_ends_with_a_warning_and_a_truthful_error():
    p, x, u = integrator(lower=-1, upper=1)
    p.minimize(x**2 - u**2)  # the infimum, −1, needs infinitely fast switching
    with pytest.warns(ocp.AccuracyWarning):
        s = ocp.solve(p)
    assert s.objective + 1 <= 10 * s.objective_error


@pytest.mark.parametrize("method", ["collocation", "sweep"])
@pytest.mark.parametrize("name", ["schaefer", "hanging-chain"])
def test_sensitivities_match_finite_differences(name, method):
    p = ocp.catalogue.load(name)
    s = ocp.solve(p, method)
    for parameter, value in s.parameters.items():
        low, high = (ocp.solve(p, parameters={parameter: value * factor}).objective for factor in (0.9999, 1.0001))
        slope = (high - low) / (0.0002 * value)
        # The sweep's are judged as elasticities, since its accuracy is relative to the objective.
        allowed = {"rel": 1e-6} if method == "collocation" else {"abs": 1e-4 * s.objective / value}
        assert s.sensitivities[parameter] == pytest.approx(slope, **allowed), parameter


def test_sensitivity_to_a_final_value_and_a_start_time():
    p = ocp.Problem()
    goal, start = p.parameters(goal=3, start=1)
    p.state("x", initial=0, final=goal)
    u = p.control("u")
    p.horizon(3, start=start)
    p.dynamics(x=u)
    p.minimize(u**2)
    assert dict(ocp.solve(p).sensitivities) == pytest.approx({"goal": 3, "start": 9 / 4})
    assert math.isclose(ocp.solve(p, "sweep").sensitivities["goal"], 3, rel_tol=1e-4)
