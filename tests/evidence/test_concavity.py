"""The sufficient conditions must hold where they do, and above all not where they do not."""

import casadi as ca
import pytest

import ocp
from ocp.evidence.concavity import is_concave
from ocp.evidence.samples import sample
from ocp.model.scenario import bind
from tests.examples import consumption, integrator


def concave(problem):
    return is_concave(sample(bind(problem), ocp.solve(problem, starts=0)._trajectory))


def with_cost(running, terminal=lambda x: 0, **bounds):
    p, x, u = integrator(initial=0.5, **bounds)
    p.minimize(running(x, u), terminal=terminal(x))
    return p


@pytest.mark.parametrize("name", ["hager-lq", "bryson-denham", "ramsey"])
def test_mangasarians_condition(name):
    assert concave(ocp.catalogue.load(name))


def test_logarithmic_utility_with_a_final_value():
    assert concave(consumption(final=0))


def test_arrows_condition_holds_where_mangasarians_does_not():
    # With v = u·e^(x/5) this is a regulator.
    p = ocp.Problem()
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(1)
    p.dynamics(x=u * ca.exp(x / 5))
    p.minimize(x**2 + (u * ca.exp(x / 5)) ** 2)
    assert concave(p)


@pytest.mark.parametrize(
    "problem",
    [
        with_cost(lambda x, u: u**2 + (x**2 - 1) ** 2),
        with_cost(lambda x, u: u**2, terminal=lambda x: (x**2 - 1) ** 2),
        with_cost(lambda x, u: u**2 + x**2 - 40 * ca.exp(-((x - 5) ** 2))),
        ocp.catalogue.load("shallow-lake"),
    ],
    ids=["running term", "terminal term", "a distant well", "dynamics"],
)
def test_what_is_not_concave(problem):
    assert not concave(problem)


def test_a_feasible_set_with_a_hole_is_not_concave():
    p = with_cost(lambda x, u: u**2 + 20 * (x + 0.2) ** 2)
    p.subject_to(p["x"] ** 2 >= 0.09)
    assert not concave(p)
