import math

import numpy as np
import pytest

import ocp
from tests import closed_forms
from tests.examples import integrator


@pytest.mark.parametrize("name", ["schaefer", "closed-seasons", "pulse-harvest", "goddard", "pulse-logistic"])
def test_our_own_csv_comes_back(name, tmp_path):
    p = ocp.catalogue.load(name)
    s = ocp.solve(p)
    s.save(tmp_path / "policy.csv")
    run = ocp.simulate(p, tmp_path / "policy.csv")
    assert (run.objective, run.violations) == (pytest.approx(s.objective, rel=1e-6), ())


def test_lines_steps_and_jumps(tmp_path):
    p, x, _ = integrator(horizon=2)
    p.maximize(terminal=x)
    (path := tmp_path / "policy.csv").write_text("Time,U\n0,0\n1,2\n1,5\n2,5\n")
    assert [ocp.simulate(p, path, steps=steps).objective for steps in (False, True)] == pytest.approx([6, 5])
    assert ocp.simulate(p, path, scale=0.5, initial={"x": 1}).objective == pytest.approx(4)
    path.write_text("t,u\n0,0\n1,2\n")
    with pytest.raises(ocp.ModelError, match="covers t from 0 to 1"):
        ocp.simulate(p, path)
    path.write_text("t,u\n0,0\n2,2\n1,2\n")
    with pytest.raises(ocp.ModelError, match=r"row 4, column 1.*rising order"):
        ocp.simulate(p, path)


def test_the_loss_is_against_the_optimum_from_the_same_start(sardinella):
    run = ocp.simulate(ocp.catalogue.load("schaefer"), sardinella, initial={"x": 300_000}, loss=True)
    assert run.optimum == pytest.approx(closed_forms.schaefer(**closed_forms.SARDINELLA | {"x0": 300_000}), rel=1e-9)
    assert run.loss == run.optimum - run.objective > 0


def test_the_feedback_rule_of_a_singular_problem(tmp_path):
    p = ocp.catalogue.load("schaefer", T=math.inf)
    rule = ocp.feedback(p)
    assert rule.controls["E"]([3e5, 554654.262627, 8e5]) == pytest.approx([0, 351328.303928, 646450])
    for x0 in (5e4, 4e5, 9e5):
        assert rule.value(x0) == pytest.approx(
            closed_forms.schaefer(**closed_forms.SARDINELLA | {"x0": x0, "T": math.inf}), rel=1e-6
        )
    for suffix in ("json", "csv"):
        rule.save(tmp_path / f"rule.{suffix}")
        assert ocp.simulate(p, tmp_path / f"rule.{suffix}").objective == pytest.approx(1026642824.92, rel=1e-9)
    assert len(rule.plot().axes) == 2


def test_the_feedback_rule_of_ramsey_is_linear():
    p = ocp.catalogue.load("ramsey")
    rule, k = ocp.feedback(p, (0.5, 9)), np.linspace(0.5, 9, 50)
    assert rule.controls["c"](k) == pytest.approx(0.85 / 3 * k, rel=1e-5)
    assert ocp.simulate(p, rule).objective == pytest.approx(31.28267752036, rel=1e-8)


def test_a_feedback_rule_with_two_basins():
    rule = ocp.feedback(ocp.catalogue.load("depensation", T=math.inf), (9e4, 1e6))
    assert rule.targets == pytest.approx([0, 912459.178], abs=1e-2)
    assert rule.value([9.9e4, 2e5]) == pytest.approx([0, 1404519894], rel=1e-6, abs=1e-3)
