import math

import casadi as ca
import numpy as np
import pytest

import ocp


def tracking(equation, **declared):
    """With z = u, the optimum is tanh 1."""
    p = ocp.Problem()
    x, u, z = p.state("x", initial=1), p.control("u"), p.algebraic("z", **declared)
    p.horizon(1)
    p.dynamics(x=z)
    p.subject_to(*equation(x, u, z))
    p.minimize(x**2 + z**2)
    return p


@pytest.mark.parametrize("equation", [lambda x, u, z: [2 * z - x == u], lambda x, u, z: [z + z**3 == u]])
def test_a_closed_form(equation):
    s, t = ocp.solve(tracking(equation)), np.linspace(0, 1, 7)
    assert s.objective == pytest.approx(math.tanh(1), rel=1e-9)
    assert s.outputs["z"](t) == pytest.approx(-np.sinh(1 - t) / math.cosh(1), abs=1e-6)


def test_its_bounds_are_constraints():
    s = ocp.solve(tracking(lambda x, u, z: [ca.sinh(z) == u], lower=-0.3), starts=0)
    assert s.outputs["z"](np.linspace(0, 1, 101)).min() == pytest.approx(-0.3, abs=1e-6)


def test_a_market_clears():
    p, t = ocp.catalogue.load("market"), np.linspace(0, 20, 41)
    check = ocp.cross_check(p)
    price, catch = (check.collocation.outputs[name](t) for name in ("price", "catch"))
    assert check.agree
    assert np.exp(-price) - 0.05 * price == pytest.approx(catch, abs=1e-7)
    assert "dH/dprice" in str(ocp.analysis.conditions(p))


@pytest.mark.parametrize("kind", ["algebraic", "control"])
def test_an_insurance_contract(kind, tmp_path):
    """Martinon and others. Bocop's coarse grid gives 2.0596, so a true optimum is no less."""
    p = ocp.Problem()
    cover, expense = (p.state(name, initial=x, lower=0, upper=1.1) for name, x in (("I", 0), ("m", 0.001)))
    paid, h, t = p.state("paid", initial=0), p.control("h", lower=0, upper=25), p.time
    revenue, utility, slope = (getattr(p, kind)(name, lower=1e-8) for name in ("R", "U", "dU"))
    premium, density = p.variable("P", lower=0), 0.25 * ca.exp(-0.25 * t) + math.exp(-2.5) / 10
    p.horizon(10)
    p.dynamics(I=(1 - 0.4 * t * expense / (1 + expense**2) ** 2 / slope) * h, m=h, paid=cover * density)
    p.subject_to(
        revenue == 1 - premium + cover - expense,
        utility == 2.5 - ca.exp(-10 * revenue) - 0.2 * t / (1 + expense**2),
        slope == 10 * ca.exp(-10 * revenue),
        premium == p.final(paid),
    )
    p.maximize(utility * density)
    s = ocp.solve(p, starts=0)
    assert 2.0596 <= s.objective < 2.06
    assert s.objective_error < 1e-8 * s.objective
    s.save(tmp_path / "s.json")
    saved = ocp.load(tmp_path / "s.json")
    curves = saved.outputs if kind == "algebraic" else saved.controls
    assert curves["dU"](2) == pytest.approx(10 * math.exp(-10 * curves["R"](2)), rel=1e-6)
    assert ocp.verify(p, saved).passed
    assert not ocp.verify(p, saved, scale=1.01).passed


@pytest.mark.parametrize(
    ("equation", "message"),
    [(lambda x, u, z: [x == 1], "index is higher than one"), (lambda x, u, z: [u <= 1], "'z' lacks an equation")],
)
def test_what_does_not_determine_it_is_named(equation, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.solve(tracking(equation))


def test_an_equation_without_a_root_is_named():
    with pytest.raises((ocp.ModelError, ocp.SolveError), match="algebraic state"):
        ocp.solve(tracking(lambda x, u, z: [z**2 + u**2 == -1]))


def test_a_run_stops_where_the_root_is_lost():
    """Baranov's equation, with a catch beyond the stock."""
    p = ocp.Problem()
    x, h, mortality = p.state("x", initial=9e5, lower=0), p.control("h"), p.algebraic("F", guess=0.2, lower=0)
    p.horizon(5)
    p.subject_to(h == mortality / (mortality + 0.2) * x * (1 - ca.exp(-mortality - 0.2)))
    p.transitions(x=x * ca.exp(-mortality - 0.2) + 4e5 * x / (2e5 + x))
    with pytest.raises(ocp.SolveError, match="algebraic state 'F'"):
        ocp.simulate(p, {"h": 6e5})


def test_a_vector_of_them():
    p = ocp.Problem()
    x, u, z = p.state("x", size=2, initial=[1, 2]), p.control("u", size=2), p.algebraic("z", size=2)
    p.horizon(1)
    p.dynamics(x=z)
    p.subject_to(np.array([[2, 1], [1, 3]]) @ z == u)
    p.minimize(ca.sumsqr(x) + ca.sumsqr(z))
    assert ocp.solve(p).outputs["z"](0) == pytest.approx(-math.tanh(1) * np.array([1, 2]), abs=1e-6)
