import math

import casadi as ca
import numpy as np
import pytest

import ocp
from tests.examples import integrator

OSY = 554654.262627


def test_the_threshold_rule_slides_and_earns_the_optimum():
    run = ocp.simulate(ocp.catalogue.load("schaefer", T=200), ocp.OnOff("x", OSY))
    assert [phase.name for phase in run.phases] == ["open", "sliding"]
    assert run.phases[0].end == pytest.approx(0.461851171, abs=1e-9)
    assert run.controls["E"](50) == pytest.approx(351328.30, abs=5e-3)
    assert run.objective == pytest.approx(1026642824.92, rel=1e-10)


def test_hysteresis_cycles_within_its_band():
    p, _, _ = integrator(lower=-1, upper=1, horizon=10)
    run = ocp.simulate(p, ocp.OnOff("x", 1, on={"u": -2}, off={"u": 1}, hysteresis=1))
    assert [phase.end for phase in run.phases[:4]] == pytest.approx([1.5, 2, 3, 3.5], abs=1e-10)
    x = run.states["x"](np.linspace(2, 10, 500))
    assert 0.5 - 1e-9 <= x.min() < x.max() <= 1.5 + 1e-9


def test_sliding_ends_when_a_flow_turns_away_and_starts_again():
    p, _, u = integrator(lower=0, upper=0.5, horizon=8)
    p.dynamics(x=ca.sin(p.time) - u)
    run = ocp.simulate(p, ocp.OnOff("x", 0))
    assert [phase.name for phase in run.phases if phase.end - phase.start > 1e-6][:3] == ["sliding", "open", "closed"]
    assert run.controls["u"](0.4) == pytest.approx(math.sin(0.4))
    assert next(phase.start for phase in run.phases if phase.name == "open") == pytest.approx(math.pi / 6)


def test_a_threshold_that_both_flows_cross():
    run = ocp.simulate(ocp.catalogue.load("schaefer", x0=1e5, E_max=1e5), ocp.OnOff("x", 3e5))
    assert [(phase.name, phase.closed) for phase in run.phases] == [("closed", True), ("open", False)]


def test_a_rule_that_opens_below():
    p, x, u = integrator(initial=2, lower=0, upper=3, horizon=3)
    p.dynamics(x=u - x)
    assert ocp.simulate(p, ocp.OnOff(2 * x, 2, when="below")).controls["u"](2) == pytest.approx(1)


def test_the_best_threshold():
    best = ocp.best_threshold(ocp.catalogue.load("schaefer", T=150), "x")
    assert best.threshold == pytest.approx(OSY, rel=1e-5)
    assert best.objective == pytest.approx(1026642824.92, rel=1e-9)


def test_the_catalogue_model_has_the_papers_optimal_stock():
    s = ocp.solve(ocp.catalogue.load("on-off"))
    singular = next(arc for arc in s.arcs["u"] if arc.kind == "singular")
    assert s.states["x"]((singular.start + singular.end) / 2) == pytest.approx(72.549, abs=1e-3)
