import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import ocp
from tests import closed_forms

units = st.integers(-6, 6).map(lambda power: 10.0**power)


def fishery(stock, money, time, quadratic, sign):
    """The sardinella with stocks, money and times multiplied by factors. The control is the catch's share, q E."""
    p = ocp.Problem()
    x, rate = p.state("x", initial=750_000 * stock, lower=0), p.control("rate", lower=0, upper=1.16 / time)
    catch = rate * x / stock * time
    p.horizon(20 * time)
    p.dynamics(x=1.42 / time * x * (1 - x / (1e6 * stock)) - rate * x)
    rent = money / time * (600 * catch - quadratic * catch**2 - 195 / 1.8e-6 * rate * time)
    (p.maximize if sign > 0 else p.minimize)(sign * rent, discount=0.15 / time)
    return p


@pytest.fixture(scope="module", params=[0, 2.5e-4], ids=["singular", "regular"])
def reference(request):
    return request.param, ocp.solve(fishery(1, 1, 1, request.param, 1))


@given(stock=units, money=units, time=units, sign=st.sampled_from([1, -1]))
def test_units_and_sense_change_nothing_else(reference, stock, money, time, sign):
    quadratic, plain = reference
    s, t = ocp.solve(fishery(stock, money, time, quadratic, sign)), np.linspace(0, 20, 30)
    assert s.objective == pytest.approx(sign * money * plain.objective, rel=1e-9)
    assert [arc.kind for arc in s.arcs["rate"]] == [arc.kind for arc in plain.arcs["rate"]]
    assert [arc.end / time for arc in s.arcs["rate"]] == pytest.approx(
        [arc.end for arc in plain.arcs["rate"]], abs=1e-6
    )
    assert s.controls["rate"](t * time) * time == pytest.approx(plain.controls["rate"](t), rel=1e-6)
    assert s.costates["x"](t * time) * stock / money * sign == pytest.approx(plain.costates["x"](t), abs=1e-3)


@given(length=units, cost=units, time=units)
def test_units_with_no_bound_or_guess_to_go_by(length, cost, time):
    p = ocp.Problem()
    p.state("x", initial=0, final=length)
    v, u = p.state("v", initial=0, final=0), p.control("u")
    p.horizon(time)
    p.dynamics(x=v, v=u)
    p.minimize(cost * u**2)
    assert ocp.solve(p).objective == pytest.approx(12 * cost * length**2 / time**3, rel=1e-9, abs=0)


@given(factors=st.lists(st.floats(0.6, 1.6), min_size=9, max_size=9))
def test_random_fisheries_match_the_closed_form(factors):
    values = {name: value * factor for (name, value), factor in zip(closed_forms.SARDINELLA.items(), factors)}
    right = closed_forms.schaefer(**values)
    assume(right is not None)
    assert ocp.solve(ocp.catalogue.load("schaefer"), parameters=values).objective == pytest.approx(right, rel=1e-9)
