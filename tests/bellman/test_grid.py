"""The grid solver on its own, against closed forms."""

import math

import numpy as np
import pytest

import ocp
from ocp.bellman.grid import Axis, control_choices
from ocp.bellman.values import Bellman
from ocp.model.scenario import bind
from tests.examples import integrator


def even(reach, count):
    return Axis(-reach, reach, 0.0, 1e3 * reach, count)


def value_at(problem, grid, choices, times, at):
    scenario = bind(problem)
    values, _ = Bellman(scenario, grid, choices[:, None], 1.0, 1.0).solve(np.asarray(times, dtype=float))
    return scenario.model.sense * grid.interpolate(values, np.array(at))[0]


def regulator(horizon=math.inf):
    p = ocp.Problem()
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(horizon)
    p.dynamics(x=0.5 * x + u)
    p.minimize(x**2 + u**2, discount=0.1)
    return p


def test_an_infinite_horizon_converges_at_first_order():
    exact = 0.45 + math.sqrt(0.45**2 + 1)
    errors = [value_at(regulator(), even(2, n), np.linspace(-4, 4, 801), [0], [1]) - exact for n in (201, 401)]
    assert abs(errors[1]) < 0.01 * exact
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.05)


def test_a_finite_horizon_converges_at_first_order():
    p, x, u = integrator(initial=1)
    p.minimize(x**2 + u**2)
    errors = [
        value_at(p, even(2, 4 * n + 1), np.linspace(-2, 2, 401), np.linspace(0, 1, n + 1), [1]) - math.tanh(1)
        for n in (25, 50)
    ]
    assert abs(errors[1]) < 0.01
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.1)


def test_the_value_has_its_kink_at_the_skiba_point():
    scenario, grid = bind(ocp.catalogue.load("conserve-or-exhaust")), Axis(0.0, 1.0, 0.0, 1e3, 2001)
    values, (stage,) = Bellman(scenario, grid, np.linspace(0, 0.5, 11)[:, None], 1.0, 20.0).solve(np.zeros(1))
    assert grid.nodes[np.argmax(stage.drifts > 0)] == pytest.approx(0.3105040561, abs=2e-3)
    assert grid.interpolate(values, np.array([0.3, 0.35])) == pytest.approx([0.2574948558, 0.3555557228], rel=5e-3)


def test_a_path_constraint_is_kept():
    p, x, u = integrator(initial=0, lower=0, upper=1)
    p.subject_to(u <= 0.5 + x)
    p.maximize(terminal=x)
    found = value_at(p, Axis(0.0, 2.0, 0.0, 1e3, 201), np.linspace(0, 1, 201), np.linspace(0, 1, 101), [0])
    assert found == pytest.approx(1.5 - math.log(2), rel=0.02)


def test_the_choices_hold_the_bounds_and_stay_within_them():
    lower, upper = np.array([0.0, -np.inf]), np.array([5e5, 2.0])
    choices = control_choices(lower, upper, np.array([1e4, 1.0]), np.array([3e5, 1.0]), 24)
    assert np.isfinite(choices).all() and (choices >= lower).all()
    assert choices.max(axis=0).tolist() == upper.tolist() and choices[:, 0].min() == 0
