import copy
import math
import pickle

import casadi as ca
import numpy as np
import pytest

import ocp
from tests.examples import integrator


def refused(match):
    return pytest.raises(ocp.ModelError, match=match)


def test_state_without_dynamics():
    p, _, u = integrator()
    p.state("y", initial=1)
    p.minimize(u**2)
    with refused(r"'y' has no dynamics.*p\.dynamics\(y="):
        ocp.solve(p)


def test_misspelt_names_get_a_suggestion():
    p = ocp.catalogue.load("schaefer")
    with refused("Did you mean 'x'"):
        p.dynamics(X=0)
    with refused("Did you mean 'delta'"):
        ocp.solve(p, parameters={"detla": 0.1})
    with refused("Did you mean 'sweep'"):
        ocp.solve(p, method="swep")
    with refused("Did you mean 'schaefer'"):
        ocp.catalogue.load("shaefer")


def test_foreign_symbols():
    p, x, _ = integrator()
    _, other, _ = integrator()
    for stranger in (ca.SX.sym("z"), other):
        with refused("does not belong to this problem"):
            p.dynamics(x=x + stranger)
    with refused("MX"):
        p.dynamics(x=ca.MX.sym("z"))


def test_bounds_and_end_values():
    p = ocp.Problem()
    with refused("'u' are crossed"):
        p.control("u", lower=2, upper=1)
    with refused("initial value of 'x', -1, lies outside"):
        p.state("x", initial=-1, lower=0)
    with refused("'E' are crossed"):
        ocp.solve(ocp.catalogue.load("schaefer"), parameters={"E_max": -1})
    with refused("initial value of 'x'"):
        ocp.solve(ocp.catalogue.load("schaefer"), parameters={"x0": -5})


@pytest.mark.parametrize(
    ("value", "message"), [(math.nan, "NaN"), ("1.4", "text"), ([1, 2], "one number"), (None, "one number")]
)
def test_a_parameter_is_a_number(value, message):
    with refused(f"'r'.*{message}"):
        ocp.Problem().parameter("r", value)


def test_math_module_on_a_symbol():
    p, x, _ = integrator()
    for rate in (math.exp(x), x * math.exp(-x) + 1):
        with refused(r"rate of 'x'.*math\.exp.*casadi\.exp"):
            p.dynamics(x=rate)


def test_things_in_the_wrong_place():
    p, x, u = integrator()
    with refused("terminal term contains the control 'u'"):
        p.maximize(terminal=u)
    with refused("discount rate contains the state"):
        p.maximize(u, discount=x)
    with refused("not a comparison"):
        p.subject_to(x + 1)
    with refused("already in use"):
        p.control("x")
    with refused("later end"):
        p.horizon(0)
    with refused("no objective"):
        ocp.solve(p)


def test_missing_horizon():
    p = ocp.Problem()
    p.minimize(p.state("x", initial=1))
    p.dynamics(x=1)
    with refused("no horizon"):
        ocp.solve(p)


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0},
        {"tol": "1e-8"},
        {"mesh": 0},
        {"mesh": [1, 0]},
        {"degree": 99},
        {"step": 0.1},
        {"guess": 3},
        {"ipopt": {"no_such": 1}},
    ],
)
def test_bad_options(options):
    with refused(next(iter(options)) if "ipopt" not in options else "no_such"):
        ocp.solve(ocp.catalogue.load("mine"), **options)


def test_a_problem_pickles_and_solving_leaves_it_alone():
    p = ocp.catalogue.load("hanging-chain")
    before = pickle.dumps(p)
    objective = ocp.solve(p, parameters={"length": 4.5}).objective
    assert pickle.dumps(p) == before
    assert ocp.solve(pickle.loads(before), parameters={"length": 4.5}).objective == objective


def test_a_copy_can_be_extended_by_name():
    p = ocp.catalogue.load("mine")
    capped = copy.deepcopy(p)
    capped.subject_to(capped["u"] <= 1)
    assert ocp.solve(capped).objective < ocp.solve(p).objective - 0.1


def test_a_change_after_a_solve_counts():
    p, _, u = integrator(final=1)
    p.minimize(u**2)
    assert ocp.solve(p).objective == pytest.approx(1)
    p.dynamics(x=2 * u)
    assert ocp.solve(p).objective == pytest.approx(0.25)


def test_a_family_of_states():
    p = ocp.Problem()
    xs = [p.state(f"x{i}", initial=np.float64(i), final=0) for i in range(1, 5)]
    us = [p.control(f"u{i}") for i in range(1, 5)]
    p.horizon(1)
    p.dynamics(dict(zip(xs, us)))
    p.minimize(sum(u**2 for u in us))
    assert ocp.solve(p).objective == pytest.approx(1 + 4 + 9 + 16, rel=1e-10)


def test_an_integral_given_as_the_running_term_is_refused():
    p = ocp.Problem()
    x, u = p.state("x", initial=1), p.control("u")
    for objective in (p.integral(u * x - u**2), p.final(x)):
        with pytest.raises(ocp.ModelError, match="terminal="):
            p.maximize(objective)


def test_pythons_own_comparisons_get_a_hint(tmp_path):
    (path := tmp_path / "own.py").write_text('import ocp\np = ocp.Problem()\np.subject_to(0 <= p.state("x") <= 1)\n')
    with pytest.raises(ocp.ModelError, match=r"line 3: .* two constraints"):
        ocp.catalogue.load(path)
