"""Calendar years, and statements that are allowed but probably a slip."""

import math

import casadi as ca
import pandas as pd
import pytest

import ocp
from tests.examples import integrator


def fishery(start, end, **base):
    p = ocp.Problem("calendar")
    x, E = p.state("x", initial=0.6, lower=0), p.control("E", lower=0, upper=1)
    p.horizon(end, start=start)
    p.dynamics(x=x * (1 - x - E))
    p.impulse(at=start + 1, jump={"x": 0.9 * x}, payoff=0.1 * x)
    if end < math.inf:
        p.subject_to(p.integral(E) <= 1.5)
    p.maximize(E * x - E**2 / 4, terminal=ca.log(x) / 10, discount=p.parameter("delta", 0.4), **base)
    return p


@pytest.mark.parametrize(("method", "rel"), [("collocation", 1e-8), ("sweep", 1e-5)])
@pytest.mark.parametrize("length", [5, math.inf])
def test_calendar_years_with_a_base_are_the_same_problem(method, rel, length):
    plain, dated = fishery(0, length), fishery(2025, 2025 + length, base=2025)
    right, s = ocp.solve(plain), ocp.solve(dated, method)
    assert s.objective == pytest.approx(right.objective, rel=rel)
    assert s.costates["x"](2027) == pytest.approx(right.costates["x"](2), rel=1e3 * rel)
    assert s.sensitivities["delta"] == pytest.approx(right.sensitivities["delta"], rel=1e2 * rel)
    assert ocp.simulate(dated, s).objective == pytest.approx(right.objective, rel=rel)


def test_the_base_may_be_a_parameter():
    p, _, u = integrator(horizon=1)
    p.maximize(u - u**2, discount=0.1, base=p.parameter("base", 3))
    check = ocp.cross_check(p)
    assert check.collocation.objective == pytest.approx(2.5 * (math.exp(0.3) - math.exp(0.2)))
    assert check.agree
    for s in (check.collocation, check.sweep, ocp.solve(p, "classic")):
        assert s.sensitivities["base"] == pytest.approx(0.1 * s.objective)


def test_a_missing_base():
    with pytest.warns(ocp.AccuracyWarning, match="base=2025") as caught:
        ocp.solve(fishery(2025, 2030), parameters={"delta": 0.14})
    assert len(caught) == 1
    with pytest.warns(ocp.AccuracyWarning, match="base=2025"):
        ocp.simulate(fishery(2025, 2030), 0.2, {"delta": 0.001})
    with pytest.raises(ocp.ModelError, match="base=2025"):
        ocp.solve(fishery(2025, 2030))
    assert ocp.solve(fishery(2025, 2030, base=0), parameters={"delta": 0.01}).objective < 1e-8


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_scan_warns_once_and_its_rows_are_accurate(jobs):
    with pytest.warns(ocp.AccuracyWarning, match="base=2025") as caught:
        result = ocp.scan(fishery(2025, 2030), {"delta": [0.1, 0.1001]}, jobs=jobs, warm=False)
    assert (len(caught), {row.status for row in result}) == (1, {"ok"})


def test_a_table_outside_the_horizon():
    p, _, u = integrator()
    p.maximize(p.table([0, 0.5], [1, 2], at=ca.fmod(p.time, 1)) * u - u**2)
    ocp.solve(p)
    p.maximize(p.table([2018, 2019], [1, 2]) * u - u**2)
    with pytest.warns(ocp.AccuracyWarning, match="2018 to 2019.*first value"):
        ocp.solve(p)


def test_a_policy_that_ends_before_the_horizon():
    frame = pd.DataFrame({"t": [0, 5], "E": [0.1, 0.2]})
    with pytest.warns(ocp.AccuracyWarning, match="only its last row"):
        ocp.simulate(fishery(2025, 2030, base=2025), frame, steps=True)


def test_a_control_that_nothing_uses():
    p, _, u = integrator(final=1)
    p.output("shown", p.control("spare", lower=0, upper=1))
    p.minimize(u**2)
    with pytest.warns(ocp.AccuracyWarning, match="uses the control 'spare'"):
        ocp.solve(p)


def test_running_a_failed_solve(tmp_path):
    p = ocp.catalogue.load("schaefer")
    with pytest.raises(ocp.SolveError) as caught:
        ocp.solve(p, "classic", max_iterations=2, step=1)
    caught.value.last_iterate.save(tmp_path / "s.json")
    with pytest.warns(ocp.AccuracyWarning, match="not a solution"):
        ocp.simulate(p, tmp_path / "s.json")


@pytest.mark.parametrize("options", [{"maxiter": 5}, {"linear_solver": "nonsense"}, {"linear_solver": "ma97"}])
def test_bad_options_for_ipopt(options):
    with pytest.raises(ocp.ModelError, match=r"IPOPT refused.*(maxiter|linear.solver)"):
        ocp.scan(ocp.catalogue.load("mine"), {"T": [1]}, ipopt=options)


def test_a_final_value_in_the_running_term():
    p = ocp.Problem()
    x, u = p.state("x", initial=1), p.control("u")
    p.minimize(u**2 + (x - p.final(x)) ** 2)
    with pytest.warns(ocp.AccuracyWarning, match="belongs in `terminal=`"):
        p.minimize(u**2 + 5 * p.final(x))
