"""The sweep under active path constraints, against closed forms."""

import math

import numpy as np
import pytest

import ocp
from tests.examples import integrator, reinvestment

DELTA, COST = 0.1, 0.2


def assert_worth(s, right):
    assert s.objective == pytest.approx(right, rel=1e-6)
    assert abs(s.objective - right) <= 3 * s.objective_error + 1e-10 * abs(right)


def spans(s):
    return [time for arcs in s.constraint_arcs.values() for arc in arcs for time in (arc.start, arc.end)]


def floored_stock(horizon, unit=1.0):
    """Unchecked, the stock would be held at 0.57."""
    p = ocp.Problem()
    x = p.state("x", initial=0.9 * unit, lower=p.parameter("floor", 0.7 * unit))
    E = p.control("E", lower=0, upper=1)
    p.horizon(horizon)
    p.dynamics(x=x * (1 - x / unit) - E * x)
    p.maximize((x / unit - COST) * E, discount=DELTA)
    return p


def worth_of_floor(floor, horizon):
    """Full effort, under which x = 1 / (1/0.9 + t), until the stock is down to the floor."""
    entry = 1 / floor - 1 / 0.9
    nodes, weights = np.polynomial.legendre.leggauss(12)
    t = entry * (nodes + 1) / 2
    first = entry / 2 * weights @ (np.exp(-DELTA * t) * (1 / (1 / 0.9 + t) - COST))
    return first + (floor - COST) * (1 - floor) * (math.exp(-DELTA * entry) - math.exp(-DELTA * horizon)) / DELTA


@pytest.mark.parametrize(("horizon", "unit"), [(5, 1e6), (math.inf, 1.0)])
def test_a_floor(horizon, unit):
    s = ocp.solve(floored_stock(horizon, unit), "sweep")
    assert_worth(s, worth_of_floor(0.7, horizon))
    slope = (worth_of_floor(0.7 + 1e-6, horizon) - worth_of_floor(0.7 - 1e-6, horizon)) / 2e-6
    assert s.sensitivities["floor"] * unit == pytest.approx(slope, rel=1e-3)
    assert spans(s) == pytest.approx([1 / 0.7 - 1 / 0.9, horizon], abs=1e-3)
    assert [arc.kind for arc in s.arcs["E"]] == ["upper", "interior"]
    # Adjoined directly, the costate is a fish's net price, and the multiplier is what keeps it constant.
    price, path = 1 - COST / 0.7, s._trajectory
    assert s.costates["x"](3.0) * unit == pytest.approx(price, rel=1e-4)
    k = path.breaks.searchsorted(3.0)
    multiplier = price * (DELTA + 0.7) - 0.3
    assert path.path_multipliers[k, 0, 0] / path.widths[k] * unit == pytest.approx(multiplier, rel=1e-2)


def test_a_quota():
    p = ocp.Problem()
    x, E = p.state("x", initial=1), p.control("E", lower=0, upper=2)
    p.horizon(2)
    p.dynamics(x=-E * x)
    p.subject_to(E * x <= p.parameter("Q", 0.25))
    p.maximize((x - COST) * E)
    s = ocp.solve(p, "sweep")
    assert_worth(s, 0.5 + COST * math.log(0.5))
    assert s.sensitivities["Q"] == pytest.approx(2 - 4 * COST, rel=1e-4)
    assert spans(s) == [0, 2]
    assert [arc.kind for arc in s.arcs["E"]] == ["interior"]


def test_a_constraint_of_second_order():
    s = ocp.solve(ocp.catalogue.load("bryson-denham", limit=0.12), "sweep")
    assert_worth(s, 4 / 9 / 0.12)
    assert s.sensitivities["limit"] == pytest.approx(-4 / 9 / 0.12**2, rel=1e-4)
    assert spans(s) == pytest.approx([0.36, 0.64], abs=0.01)


def test_shares_that_sum_to_one():
    s = ocp.solve(reinvestment(1.5), "sweep")
    assert_worth(s, math.sqrt(math.e))
    assert s.arcs["a"][0].end == pytest.approx(0.5, abs=1e-3)


def test_a_speed_limit_with_a_free_time():
    p, _, u = integrator(final=3)
    end = p.variable("T", lower=0.1)
    p.horizon(end)
    p.subject_to(u <= 1 + p.time)
    p.minimize(terminal=end)
    assert_worth(ocp.solve(p, "sweep"), math.sqrt(7) - 1)


def test_constraints_in_a_phase_and_at_an_impulse():
    p, x, u = integrator(horizon=3)
    p.phase("slow", until=1).subject_to(u <= 0.5)
    p.impulse(at=2, jump={"x": x}).subject_to(x >= p.parameter("due", 2))
    p.minimize(u**2)
    s = ocp.solve(p, "sweep")
    assert_worth(s, 0.5**2 + 1.5**2)
    assert s.sensitivities["due"] == pytest.approx(3, rel=1e-5)


def test_a_variable_in_a_constraint():
    p, x, u = integrator(initial=1)
    least = p.variable("least")
    p.subject_to(x >= least)
    p.maximize(-u - u**2 / 2, terminal=least / 4)
    assert_worth(ocp.solve(p, "sweep"), 0.25 + 0.75**2 / 2)


def test_an_infeasible_constraint_is_named():
    p, x, u = integrator(lower=-1, upper=1)
    p.subject_to(x >= 2 * p.time)
    p.minimize(u**2)
    with pytest.raises(ocp.SolveError, match=r"infeasible.*x.* is missed by 1 at t = 1\.") as caught:
        ocp.solve(p, "sweep")
    assert caught.value.reason == "infeasible"
