import math

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq

import ocp
from tests.examples import integrator


def spans(solution):
    (arcs,) = solution.constraint_arcs.values()
    return [time for arc in arcs for time in (arc.start, arc.end)]


def test_a_second_order_state_constraint():
    s = ocp.solve(ocp.catalogue.load("bryson-denham"))
    assert spans(s) == pytest.approx([1 / 3, 2 / 3], abs=1e-6)
    assert s.states["x"](np.linspace(0, 1, 999)).max() <= 1 / 9
    assert s.sensitivities["limit"] == pytest.approx(-4 / (9 * (1 / 9) ** 2), rel=1e-6)


def test_a_constraint_that_is_only_touched():
    assert ocp.solve(ocp.catalogue.load("bryson-denham", limit=0.2)).objective == pytest.approx(
        2 + 96 * 0.05**2, rel=1e-9
    )


def test_a_speed_limit():
    p = ocp.Problem()
    p.state("x", initial=0, final=300)
    v, u, end = p.state("v", initial=0, final=0), p.control("u", lower=-2, upper=1), p.variable("T", lower=0)
    p.horizon(end)
    p.dynamics(x=v, v=u)
    p.subject_to(v <= 15)
    p.minimize(terminal=end)
    s = ocp.solve(p)
    assert s.objective == pytest.approx(31.25, rel=1e-10)
    assert spans(s) == pytest.approx([15, 23.75], abs=1e-7)
    assert [arc.kind for arc in s.arcs["u"]] == ["upper", "interior", "lower"]


def test_a_resource_that_runs_out():
    p = ocp.Problem("Hotelling's rule")
    p.state("x", initial=100, lower=0)
    q = p.control("q", lower=0)
    p.horizon(40)
    p.dynamics(x=-q)
    p.maximize(10 * q - q**2 / 2, discount=0.1)
    s = ocp.solve(p)
    end = s.arcs["q"][0].end
    assert 10 * end - 100 * (1 - math.exp(-0.1 * end)) == pytest.approx(100, rel=1e-7)
    assert s.costates["x"](5) == pytest.approx(10 * math.exp(-0.1 * (end - 5)), rel=1e-7)


def test_a_mixed_constraint_is_released_where_it_should_be():
    p = ocp.Problem("Rayleigh's problem")
    a, b, u = p.state("a", initial=-5), p.state("b", initial=-5), p.control("u")
    p.horizon(4.5)
    p.dynamics(a=b, b=-a + b * (1.4 - 0.14 * b**2) + 4 * u)
    p.subject_to(u + a / 6 <= 0)
    p.minimize(a**2 + u**2)
    s = ocp.solve(p)
    assert len(spans(s)) == 4
    run = ocp.simulate(p, s)
    assert (run.objective, run.violations) == (pytest.approx(s.objective, rel=1e-8), ())


def test_a_stock_floor_above_the_singular_stock():
    p = ocp.catalogue.load("schaefer")
    p.subject_to(p["x"] >= 600_000)
    s = ocp.solve(p)
    assert s.controls["E"](10) == pytest.approx(1.42 * 0.4 / 1.8e-6, rel=1e-8)
    assert spans(s)[1] == 20


def test_a_bound_that_moves_with_the_state():
    p = ocp.Problem()
    x = p.state("x", initial=1)
    u = p.control("u", lower=0, upper=x)
    p.horizon(3)
    p.dynamics(x=u)
    p.maximize(x - u)
    s = ocp.solve(p)
    assert s.objective == pytest.approx(math.e**2, rel=1e-9)
    assert [(arc.kind, pytest.approx(arc.end)) for arc in s.arcs["u"]] == [("upper", 2), ("lower", 3)]


def test_a_path_equality():
    p = ocp.Problem()
    x, y, a, b = p.state("x", initial=0), p.state("y", initial=0), p.control("a"), p.control("b")
    p.horizon(1)
    p.dynamics(x=a, y=b)
    p.subject_to(a**2 + b**2 == 1)
    p.maximize(terminal=3 * x + 4 * y)
    assert ocp.solve(p).objective == pytest.approx(5, rel=1e-9)


def test_a_path_constraint_on_an_end_value():
    p, x, u = integrator(initial=None, lower=-5, upper=5)
    p.subject_to(x >= p.initial(x) / 2, p.initial(x) == 2)
    p.minimize(x + 0 * u)
    assert ocp.solve(p).objective == pytest.approx(1.1, rel=1e-9)


def test_two_controls_with_arcs_of_their_own():
    p = ocp.Problem()
    x, y = p.state("x", initial=1), p.state("y", initial=-0.5)
    p.horizon(2)
    p.dynamics(x=p.control("a", lower=-1, upper=1), y=p.control("b", lower=-1, upper=1))
    p.minimize(x**2 + y**2)
    s = ocp.solve(p)
    assert [(arc.kind, pytest.approx(arc.end, abs=1e-7)) for arc in s.arcs["a"]] == [("lower", 1), ("singular", 2)]
    assert [(arc.kind, pytest.approx(arc.end, abs=1e-7)) for arc in s.arcs["b"]] == [("upper", 0.5), ("singular", 2)]


def test_a_constraint_is_left_just_before_a_corner_in_the_data_with_a_continuous_price():
    p, months = ocp.Problem("Reservoir"), range(13)
    inflow = p.table(months, [80, 95, 140, 210, 260, 170, 80, 45, 40, 55, 70, 75, 80], "smooth")
    price = p.table(months, [72, 68, 55, 41, 35, 44, 58, 63, 66, 70, 78, 82, 72])
    demand = p.table(months, [5, 5, 10, 25, 45, 70, 90, 80, 40, 15, 5, 5, 5])
    V = p.state("V", initial=350, final=350, lower=100, upper=600)
    turbine, irrigation = p.control("turbine", lower=0, upper=160), p.control("irrigation", lower=0, upper=demand)
    p.horizon(12)
    p.dynamics(V=inflow - turbine - irrigation - 0.004 * V)
    p.maximize(price * 2.4 * (60 + 2 * ca.sqrt(V)) * turbine - 20 * turbine**2 - 800 * (demand - irrigation) ** 2)
    solution = ocp.solve(p, tol=1e-6)
    assert 5.9 < solution.constraint_arcs["V <= 600"][0].end < 5.99
    assert solution.costates["V"](5.999) == pytest.approx(solution.costates["V"](6.001), rel=1e-4)


def test_a_start_that_runs_away_does_not_end_the_search():
    # The straight chain is degenerate, and IPOPT may run away from it. The optimum is a catenary.
    solution = ocp.solve(ocp.catalogue.load("hanging-chain", length=4.8))
    slopes = np.arcsinh(solution.controls["u"](np.linspace(0, 1, 5)))
    assert np.diff(slopes) == pytest.approx(np.diff(slopes).mean(), rel=1e-5)


@pytest.mark.parametrize("length", [4.5, 4.6, 8])
def test_arcs_that_run_away_do_not_end_the_solve(length):
    # From a good survey, the first solve of high degree can end far from any chain.
    solution = ocp.solve(ocp.catalogue.load("hanging-chain", length=length), starts=0)
    # The catenary has the slope sinh(a + kt).
    k = brentq(lambda k: 2 * np.sinh(k / 2) / k - np.sqrt(length**2 - 4), 0.1, 50, xtol=1e-14)
    a = np.arctanh(2 / length) - k / 2
    energy = (1 - np.cosh(a) / k) * length + (2 * k + np.sinh(2 * (a + k)) - np.sinh(2 * a)) / (4 * k**2)
    assert solution.objective == pytest.approx(energy, rel=1e-8)
