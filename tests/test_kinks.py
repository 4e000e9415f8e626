"""Kinks and steps as typed, against closed forms. Any warning fails a test."""

import math

import casadi as ca
import numpy as np
import pytest

import ocp
from ocp.collocation.solver import solve_by_collocation
from ocp.model.compiled import wall_count
from ocp.model.restating.smooth import without_its_kinks
from ocp.model.scenario import bind
from ocp.runtime.settings import Settings
from ocp.solution.result import Arc, Form
from ocp.solving.restatement import restate
from tests.examples import integrator


def least_fuel():
    """Thrust is worth most at the end, and 1 − e^(−τ) = 1/2."""
    p, x, u = integrator(final=0.5, lower=-1, upper=1, horizon=2)
    p.dynamics(x=u - x)
    p.minimize(abs(u))
    return p, math.log(2)


def lower_price_above_a_quota():
    p, _, u = integrator(lower=0, upper=3, horizon=2)
    p.maximize(2 * ca.fmin(u, 1) - (0.5 + p.time) * u)
    return p, 1.125


def bonus_above_a_quota():
    """All or nothing, until t = 4/3."""
    p, _, u = integrator(lower=0, upper=3, horizon=2)
    p.maximize(2 * ca.fmax(u - 1, 0) - p.time * u)
    return p, 8 / 3


def threshold_dose():
    """The least dose that works, for as long as it pays."""
    p, _, u = integrator(lower=0, upper=1, horizon=3)
    p.maximize(ca.if_else(u >= 0.5, 1, 0) - (0.5 + p.time) * u)
    return p, 0.5625


def quickest(speed):
    p = ocp.Problem()
    x, u = p.state("x", initial=0, final=2), p.control("u", lower=0, upper=1)
    p.horizon(T := p.variable("T", lower=0.1, upper=5))
    p.dynamics(x=u * speed(x))
    p.minimize(terminal=T)
    return p


def crossing_a_kink():
    return quickest(lambda x: ca.fmax(x, 1)), 1 + math.log(2)


def crossing_a_step():
    return quickest(lambda x: ca.if_else(x < 1, 1, 2)), 1.5


def sliding_along_a_kink():
    p, x, _ = integrator(lower=-1, upper=1, horizon=3)
    p.maximize(-ca.fabs(x - 1))
    return p, -0.5


def hockey_stick():
    """The stock is fished down to the kink, where growth is largest, and held there until the last rush."""
    p = ocp.Problem()
    x, h = p.state("x", initial=2, final=1), p.control("h", lower=0, upper=2)
    p.horizon(3)
    p.dynamics(x=ca.fmin(x, 1) - h)
    p.maximize(h, discount=0.1)
    return p, (2 - math.exp(-0.1) - math.exp(-0.3)) / 0.1


def kink_at_the_end():
    p, x, u = integrator()
    p.minimize(u**2, terminal=3 * ca.fabs(x - 1))
    return p, 1.0


def kink_in_a_constraint():
    p, _, u = integrator(horizon=2)
    p.subject_to(ca.fabs(u) <= 1)
    p.maximize((1 - p.time) * u)
    return p, 1.0


def two_prices_by_if_else():
    p, _, u = integrator(lower=0, upper=3, horizon=2)
    p.maximize(ca.if_else(u > 1, 2, 2 * u) - (0.5 + p.time) * u)
    return p, 1.125


def storage_with_losses():
    """Fill it while the price is low, keep it full, and empty it while the price is high."""
    p = ocp.Problem()
    p.state("x", initial=0, lower=0, upper=0.4)
    u = p.control("u", lower=-1, upper=1)
    p.horizon(4)
    p.dynamics(x=ca.if_else(u > 0, 0.8 * u, u / 0.8))
    p.maximize(-p.table([0, 1, 2, 3], [1, 2.5, 2.4, 4], "steps") * u - u**2 / 10)
    return p, -0.5 - 0.025 + 4 * 0.32 - 0.01024


def nested_kinks():
    p, _, u = integrator(lower=-5, upper=5, horizon=2)
    p.maximize(ca.fmax(ca.fmin(u, p.time), -1) - u**2 / 2)
    return p, 1 / 3 + 1 / 2


CASES = [
    least_fuel,
    lower_price_above_a_quota,
    bonus_above_a_quota,
    threshold_dose,
    crossing_a_kink,
    crossing_a_step,
    sliding_along_a_kink,
    hockey_stick,
    kink_at_the_end,
    kink_in_a_constraint,
    two_prices_by_if_else,
    storage_with_losses,
    nested_kinks,
]


@pytest.mark.parametrize("case", CASES)
def test_the_optimum_in_the_users_own_names(case):
    p, exact = case()
    s = ocp.solve(p, starts=0)
    assert s.objective == pytest.approx(exact, rel=1e-8)
    assert s.evidence.passed
    assert len(s.controls) == 1 and s.controls.keys() == s.arcs.keys()
    assert "kink" not in " ".join([str(s), *s.variables, *s.sensitivities, *s.constraint_arcs])


@pytest.mark.parametrize(
    ("case", "slacks", "walls"),
    [
        (least_fuel, 1, 0),
        (two_prices_by_if_else, 1, 0),
        (threshold_dose, 0, 1),
        (bonus_above_a_quota, 0, 1),
        (kink_in_a_constraint, 0, 0),
        (hockey_stick, 0, 1),
    ],
)
def test_a_slack_stands_in_only_where_that_is_exact(case, slacks, walls):
    model = without_its_kinks(bind(case()[0])).model
    assert (len(model.controls), wall_count(model)) == (1 + slacks + walls, walls)


def test_the_costate_jumps_where_a_step_is_crossed():
    s = ocp.solve(crossing_a_step()[0], starts=0)
    assert s.costates["x"](np.array([0.5, 1.25])) == pytest.approx([-1, -0.5], rel=1e-6)


def test_the_sensitivity_to_the_place_of_a_kink():
    p, _, u = integrator(lower=0, upper=3, horizon=2)
    p.maximize(2 * ca.fmin(u, p.parameter("quota", 1)) - (0.5 + p.time) * u)
    assert ocp.solve(p, starts=0).sensitivities == pytest.approx({"quota": 1.125}, rel=1e-6)


def test_a_path_held_on_the_wrong_side_fails_its_check(monkeypatch):
    """Below the kink the best is to do nothing, which meets every condition of the restated problem but that one."""
    p, x, u = integrator(initial=1, lower=-1, upper=1)
    p.maximize(2 * ca.fmax(x - 1, 0) + x / 2 - u**2)
    assert ocp.solve(p, starts=0).evidence.passed
    monkeypatch.setattr("ocp.collocation.sides._read_sides", lambda _: ([[Arc("lower", 0.0, 1.0)]], np.zeros(0)))
    with pytest.raises(ocp.SolveError, match="These checks fail: hamiltonian"):
        ocp.solve(p, starts=0)


@np.errstate(all="ignore")  # as within any public function
def test_a_relaxed_form_that_cheats_fails_its_checks():
    """Here more of the ramp helps, so a slack in its place outgrows it."""
    p, x, u = integrator(lower=0, upper=2)
    p.dynamics(x=(ramp := ca.fmax(u - 1, 0)))
    p.maximize(-(u**2) / 10 - ramp**2 / 4, terminal=x)
    relaxed = restate(bind(p), Form(relaxed=True))
    found = solve_by_collocation(relaxed.scenario, Settings(1e-8, starts=0), None)
    assert found.objective == pytest.approx(1)
    assert not relaxed.finding(found, 1e-8).report.evidence.passed
    assert ocp.solve(p).objective == pytest.approx(0.35, rel=1e-8)
