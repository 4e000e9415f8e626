import casadi as ca
import pytest

import ocp
from ocp.analysis import check_dulac, check_invariant, check_lyapunov

WEIGHT = 3.8e-5 / 3.4e-7  # m / n


@pytest.fixture
def model():
    p = ocp.catalogue.load("predator-prey")
    return p, p["x"], p["y"]


@pytest.mark.parametrize(("effort", "holds"), [(800_000, True), (788_889, True), (788_000, False), (500_000, False)])
def test_both_stocks_die_out_above_the_first_threshold(model, effort, holds):
    p, x, y = model
    verdict = check_lyapunov(p, x + WEIGHT * y, {"E": effort}, around={"x": 0, "y": 0})
    assert verdict.passed is holds
    if holds:
        assert "not proof" in str(verdict)
    else:
        a, b = verdict.counterexample.values()
        assert a * (1.42 * (1 - a / 1e6) - 1.8e-6 * effort) - WEIGHT * b * (0.001 + 1.5e-6 * effort) > 0


@pytest.mark.parametrize(("effort", "holds"), [(500_000, True), (176_000, True), (175_000, False), (100_000, False)])
def test_the_predator_dies_out_above_the_second(model, effort, holds):
    p, x, y = model
    level = 1e6 * (1 - 1.8e-6 * effort / 1.42)
    V = x - level - level * ca.log(x / level) + WEIGHT * y
    assert check_lyapunov(p, V, {"E": effort}, around={"x": level, "y": 0}).passed is holds


def test_a_function_that_falls_but_is_not_least_at_the_point(model):
    p, x, y = model
    assert "least" in str(check_lyapunov(p, x + WEIGHT * y, {"E": 8e5}, around={"x": 10, "y": 0}))


def test_dulac(model):
    p, x, y = model
    assert check_dulac(p, 1 / (x * y), {"E": 1e5})
    assert not check_dulac(p, 1, {"E": 1e5})
    assert not check_dulac(p, 1 / (x * y), {"E": 1e5}, {"x": (1, 1e6)}, {"r": 0})  # pure Lotka-Volterra has cycles


@pytest.mark.parametrize(("share", "holds"), [(1.0, True), (0.5, False)])
def test_the_invariant_region(model, share, holds):
    p, x, y = model
    eta = 0.151
    mu = 1e6 / (4 * 1.42) * (1.42 + eta - 0.18) ** 2
    assert check_invariant(p, x <= p["K"], x + WEIGHT * y <= share * mu / eta, controls={"E": 1e5}).passed is holds


def test_a_function_common_to_all_modes():
    p = ocp.catalogue.load("on-off")
    both, V = [{"u": 0}, {"u": 2}], p["x"] ** 2 / 2
    assert check_lyapunov(p, V, {"u": 2})
    assert check_lyapunov(p, V, both).mode == "u = 0"
    assert not check_lyapunov(p, V, both)
    assert check_lyapunov(p, V, both, {"x": (100, 300)})


def test_phases_are_modes():
    p = ocp.catalogue.load("closed-seasons")
    assert "closed" in check_lyapunov(p, p["x"], {"E": 8e5}).mode
