"""A failure names its real cause and a mend that works; what only resembles a failure is solved."""

import math
import re

import casadi as ca
import pytest

import ocp

pytestmark = pytest.mark.filterwarnings("error::ocp.AccuracyWarning")

POSITIVE = {"lower": 0}


def one_state(horizon, state, control):
    p = ocp.Problem()
    x, u = p.state("x", **state), p.control("u", **control)
    p.horizon(horizon)
    return p, x, u


def refusal(p, *arguments, **options):
    with pytest.raises(ocp.SolveError) as caught:
        ocp.solve(p, *arguments, **options)
    assert not caught.value.last_iterate or not caught.value.last_iterate.converged
    return str(caught.value)


def impulses(message):
    """Their times and sizes, in turn."""
    assert "The control 'u' wants an impulse" in message and "p.impulse" in message
    return [float(x) for pair in re.findall(r"at t = (\S+), of about (\S+)", message) for x in pair]


def logistic(initial, unit=1.0):
    """Its singular arc is x = 0.45, on which it must end."""
    p, x, u = one_state(10, {"initial": initial * unit, "final": 0.45 * unit, "lower": 0}, POSITIVE)
    p.dynamics(x=x * (1 - x / unit) - u)
    p.maximize(u, discount=0.1)
    return p


@pytest.mark.parametrize(("excess", "unit"), [(0.4, 1.0), (0.4, 1e6), (0.004, 1.0)])
def test_an_impulse_onto_the_singular_arc(excess, unit):
    message = refusal(logistic(0.45 + excess, unit), starts=0)
    assert impulses(message) == pytest.approx([0, excess * unit], rel=0.05)
    assert "upper=" in message


@pytest.mark.parametrize("method", ["collocation", "sweep"])
def test_impulses_of_effort_at_both_ends(method):
    p, x, u = one_state(10, {"initial": 0.9, "lower": 0}, POSITIVE)
    p.dynamics(x=x * (1 - x) - u * x)
    p.maximize((x - 0.2) * u, discount=0.05)
    singular = (1.15 + math.sqrt(1.15**2 + 0.08)) / 4
    expected = [0, math.log(0.9 / singular), 10, math.log(singular / 0.2)]
    assert impulses(refusal(p, method)) == pytest.approx(expected, rel=0.1)


def test_an_impulse_at_the_best_price():
    p, _, u = one_state(10, {"initial": 2, "lower": 0}, POSITIVE)
    p.dynamics(x=-u)
    p.maximize(u * (2 + ca.sin(p.time / 3)))
    assert impulses(refusal(p, starts=0)) == pytest.approx([1.5 * math.pi, 2], rel=0.05)


def test_a_downward_impulse_in_a_minimum():
    p, x, u = one_state(2, {"initial": 3}, {})
    p.dynamics(x=u)
    p.minimize(x**2)
    message = refusal(p, starts=0)
    assert impulses(message) == pytest.approx([0, -3], rel=0.05)
    assert "lower=" in message


def test_a_start_on_the_singular_arc_needs_no_bound():
    assert ocp.solve(logistic(0.45)).objective == pytest.approx(2.475 * (1 - math.exp(-1)), rel=1e-8)


def test_a_path_constraint_is_as_good_as_a_bound():
    p, _, u = one_state(10, {"initial": 1, "lower": 0}, POSITIVE)
    p.dynamics(x=-u)
    p.subject_to(2 * u <= 40)
    p.maximize(u, discount=0.05)
    assert ocp.solve(p, starts=0).objective == pytest.approx(400 * (1 - math.exp(-0.0025)), rel=1e-8)


def test_a_tall_but_finite_peak_is_no_impulse():
    p, x, u = one_state(1, {"initial": -1}, {})
    p.dynamics(x=u)
    p.minimize(1 + (x - ca.tanh((p.time - 0.43) / 1e-3)) ** 2)
    assert ocp.solve(p, starts=0).controls["u"](0.43) == pytest.approx(1e3, rel=1e-2)


def test_a_spike_that_gains_nothing_is_no_impulse():
    p, _, u = one_state(10, {"initial": 1, "lower": 0}, POSITIVE)
    p.dynamics(x=-u)
    p.maximize(u)
    assert ocp.solve(p, starts=0).objective == pytest.approx(1)


def cake(subsistence, **bounds):
    p, _, u = one_state(1, {"initial": 1 + subsistence, "final": 0}, bounds)
    p.dynamics(x=-u)
    p.maximize(-1 / (u - subsistence), discount=0.1)
    return p


@pytest.mark.parametrize("subsistence", [0, 0.25])
def test_a_pole_in_a_control(subsistence):
    assert re.search(rf"control 'u' can cross .* pole.* lower={subsistence},", refusal(cake(subsistence)))
    exact = -(((1 - math.exp(-0.05)) / 0.05) ** 2)
    assert ocp.solve(cake(subsistence, lower=subsistence)).objective == pytest.approx(exact, rel=1e-8)


def firm(sign, **bounds):
    p, x, u = one_state(120, {"initial": sign, **bounds}, {})
    capital = sign * x
    p.dynamics(x=sign * (u - 0.1 * capital))
    p.maximize(0.2 * capital - u - capital * (u / capital - 0.1) ** 2, discount=0.15)
    return p


@pytest.mark.parametrize(("sign", "bound"), [(1, "lower"), (-1, "upper")])
def test_a_pole_in_a_state(sign, bound):
    assert re.search(rf"state 'x' can cross 0, .* pole.* {bound}=0,", refusal(firm(sign)))


def test_the_advised_bound_on_a_state_mends_it():
    assert ocp.solve(firm(1, lower=0), starts=0).objective == pytest.approx(0.761483519287, rel=1e-8)


def test_a_pole_that_is_never_approached_is_harmless():
    p, x, u = one_state(1, {"initial": 1}, {})
    p.dynamics(x=u)
    p.minimize(x**2 + u**2 + 1 / (x + 5) - 0.5 / (0.5 * x + 2.5))
    assert ocp.solve(p).objective == pytest.approx(math.tanh(1), rel=1e-8)


def test_a_variable_beyond_a_pole():
    p, x, u = one_state(1, {"initial": 1}, {})
    a = p.variable("a", guess=-1)
    p.dynamics(x=u)
    p.minimize(x**2 + u**2, terminal=1 / a + a)
    assert re.search(r"variable 'a' can cross 0, .* lower=0,", refusal(p, ipopt={"max_iter": 0}))


def test_the_state_that_blows_up_is_named():
    p, x, u = one_state(2, {"initial": 1}, {"lower": -0.1, "upper": 0.1})
    y = p.state("y", initial=1)
    p.dynamics(x=u - x, y=y**2 + u)
    p.minimize(x**2 + u**2)
    assert re.search(r"state 'y' runs away.* by t = 1\.0", refusal(p, ipopt={"max_iter": 5}))


def test_a_debt_without_limit_names_its_bound():
    p, x, u = one_state(5, {"initial": 1}, POSITIVE)
    p.dynamics(x=0.05 * x - u)
    p.maximize(ca.log(u))
    assert "state 'x' probably lacks a bound (lower=" in refusal(p)


def test_a_kink_that_is_never_met_is_not_blamed():
    p, x, u = one_state(1, {"initial": 1}, {"lower": -1, "upper": 1})
    p.dynamics(x=u)
    p.minimize(ca.fabs(x - 50) + u**4)
    message = refusal(p, ipopt={"max_iter": 1})
    assert "kink" not in message and "not known" in message


def test_the_control_that_chatters_is_named():
    p, x, u = one_state(1, {"initial": 0}, {"lower": -1, "upper": 1})
    p.dynamics(x=u)
    p.minimize(x**2 - u**2)
    with pytest.warns(ocp.AccuracyWarning, match="control 'u' chatters"):
        ocp.solve(p, starts=0)


def test_a_tolerance_below_rounding_is_named():
    p, x, u = one_state(1, {"initial": 1}, {})
    p.dynamics(x=u)
    p.minimize(x**2 + u**2)
    with pytest.warns(ocp.AccuracyWarning, match="rounding"):
        ocp.solve(p, tol=1e-16, starts=0)


@pytest.mark.parametrize("method", ["collocation", "sweep"])
@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_target_that_can_be_met_in_many_ways(method, unit):
    p, x, u = one_state(5, {"initial": unit}, {"lower": -1, "upper": 1})
    v = p.state("v", initial=1)
    p.dynamics(x=unit * v, v=u - 0.2 * ca.sin(x / unit))
    p.minimize(terminal=x**2 + (unit * v) ** 2)
    assert ocp.solve(p, method).objective < 1e-12 * unit**2


def test_an_optimum_of_zero_beyond_an_obstacle():
    p, x, u = one_state(2.9, {"initial": 1, "lower": -20, "upper": 10}, {"lower": -50, "upper": 50})
    v = p.state("v", initial=1, lower=-10, upper=10)
    p.dynamics(x=v, v=u - 0.1 * (1 + 2 * x**2) * v)
    p.phase("first", until=1).subject_to(u >= -1, u <= 1, v >= -0.8, 9 * (x - 1) ** 2 + ((v - 0.4) / 0.3) ** 2 >= 1)
    p.minimize(terminal=5 * (x**2 + v**2))
    s = ocp.solve(p, starts=0)
    assert s.objective < 1e-12 and len(s.history) < 10


def test_a_control_that_costs_nothing_at_the_end():
    with pytest.raises(ocp.SolveError, match=r"'u' grows without limit towards the end, t = 100.*an upper bound"):
        ocp.solve(ocp.catalogue.load("shallow-lake", T=100))
