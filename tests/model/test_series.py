import math
import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import PchipInterpolator

import ocp
from tests.examples import integrator

TIMES, VALUES = [0.2, 0.5, 0.55, 0.9], [1.0, 3.0, 2.0, 2.5]


def tracking(price):
    """max ∫ price·u − u²/2, whose optimum is u = price."""
    p, _, u = integrator()
    p.maximize(price(p) * u - u**2 / 2)
    return p


@pytest.mark.parametrize("method", ["collocation", "sweep"])
@pytest.mark.parametrize(
    ("kind", "reference"),
    [
        ("steps", lambda t: VALUES[max(np.searchsorted(TIMES, t, "right") - 1, 0)]),
        ("linear", lambda t: np.interp(t, TIMES, VALUES)),
        ("smooth", lambda t: PchipInterpolator(TIMES, VALUES)(np.clip(t, 0.2, 0.9))),
    ],
)
def test_tables(kind, reference, method):
    p = pickle.loads(pickle.dumps(tracking(lambda p: p.table(TIMES, VALUES, kind))))
    s = ocp.solve(p, method)
    assert s.objective == pytest.approx(quad(lambda t: reference(t) ** 2 / 2, 0, 1, points=TIMES)[0], rel=s.tol)
    assert all(np.abs(s.controls["u"].breaks - corner).min() < 1e-14 for corner in TIMES)


def test_a_long_table():
    t = np.linspace(0, 1, 701)
    y = 2 + np.random.default_rng(0).normal(size=len(t))
    exact = ((y[1:] ** 2 + y[1:] * y[:-1] + y[:-1] ** 2) / 6).mean()
    assert ocp.solve(tracking(lambda p: p.table(t, y))).objective == pytest.approx(exact, rel=1e-10)


def test_a_table_that_repeats():
    p = tracking(lambda p: p.table([0, 0.1], [1, 2], "steps", at=ca.fmod(p.time, 0.25)))
    assert ocp.solve(p).objective == pytest.approx(0.4 * 0.5 + 0.6 * 2, rel=1e-10)


@pytest.mark.parametrize("method", ["collocation", "sweep"])
def test_a_date_that_is_a_parameter(method):
    p = tracking(lambda p: p.piecewise([p.parameter("date", 1 / 3)], [1, 3 * p.time]))
    s = ocp.solve(p, method)
    assert s.objective == pytest.approx(1 / 6 + 1.5 * (1 - 1 / 27), rel=1e-9)
    p = tracking(lambda p: p.piecewise([p.parameter("date", 1 / 3)], [1, 2]))
    s = ocp.solve(p, method)
    assert s.sensitivities["date"] == pytest.approx(-1.5, rel=1e-6)
    assert ocp.solve(p, method, parameters={"date": 0.7}, guess=s).objective == pytest.approx(0.95, rel=1e-9)


def test_corners_are_found_in_plain_expressions():
    s = ocp.solve(tracking(lambda p: ca.fabs(ca.sin(5 * p.time))))
    assert np.abs(s.controls["u"].breaks - math.pi / 5).min() < 1e-13


def test_a_price_cut_on_a_singular_arc():
    p = ocp.catalogue.load("schaefer")
    p.maximize(p.piecewise([8], [600, 450]) * p["catch"] - p["c"] * p["E"], discount=p["delta"])
    arcs = ocp.solve(p).arcs["E"]
    assert [arc.kind for arc in arcs] == ["upper", "singular", "upper", "lower", "singular", "upper"]
    assert arcs[2].end == pytest.approx(8, abs=1e-12)


@pytest.mark.parametrize("goal", [1.0, 2.5, 6.0])
def test_a_free_final_time_passes_corners(goal):
    p = ocp.Problem()
    p.state("x", initial=0, final=goal)
    u, end = p.control("u", lower=0, upper=1), p.variable("T", lower=0, upper=10)
    p.horizon(end)
    p.dynamics(x=p.table([0, 2, 3, 7], [1, 2, 0.5, 1], "steps") * u)
    p.minimize(terminal=end)
    assert ocp.solve(p).objective == pytest.approx(np.interp(goal, [0, 2, 4, 6], [0, 2, 3, 7]), rel=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [1]), "as many values"),
        (([0, 0], [1, 2]), "must increase"),
        (([0, 1], [1, math.nan]), "value number 2 is NaN"),
        (([0, 1], [1, 2], "cubic"), "steps, linear, smooth"),
    ],
)
def test_bad_tables(arguments, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.Problem().table(*arguments)
