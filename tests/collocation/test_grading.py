"""The graded mesh must reach the accuracy of the arcs without them."""

import math

import casadi as ca
import numpy as np
import pytest

import ocp
from benchmarks.variants import variant
from tests.examples import integrator


@pytest.mark.parametrize("name", ["schaefer", "compensation", "bryson-denham", "goddard"])
def test_it_agrees_with_the_arcs(name, monkeypatch):
    on_arcs = ocp.solve(ocp.catalogue.load(name), starts=0)
    monkeypatch.setattr("ocp.collocation.polish._on_arcs", lambda *_: None)
    s = ocp.solve(ocp.catalogue.load(name), starts=0)
    assert s.evidence.passed
    assert abs(s.objective - on_arcs.objective) <= s.objective_error + on_arcs.objective_error


def test_a_mixed_constraint_holds_between_the_points(monkeypatch):
    """x = eᵗ while the constraint binds, until the price turns negative at t = 1."""
    monkeypatch.setattr("ocp.collocation.polish._on_arcs", lambda *_: None)
    p, x, u = integrator(initial=1, lower=0, horizon=2)
    p.subject_to(u <= x)
    p.maximize((1 - p.time) * u)
    s = ocp.solve(p, starts=0)
    assert s.objective == pytest.approx(math.e - 2, rel=1e-8)
    assert s.evidence.checks["constraints"].passed


def test_switches_among_singular_arcs(monkeypatch):
    """x follows each step of its target as fast as it can, centred on the step. v is on while its cost is negative."""
    monkeypatch.setattr("ocp.collocation.polish._on_arcs", lambda *_: None)
    p, x, _ = integrator(lower=-1, upper=1, horizon=12)
    v = p.control("v", lower=0, upper=1)
    target = p.table(np.arange(12.0), 0.3 * (np.arange(12) % 2), "steps")
    p.minimize((x - target) ** 2 + ca.sin(3 * p.time) * v)
    s = ocp.solve(p, starts=0)
    negative = 5 * 2 / 3 + (1 - math.cos(36 - 11 * math.pi)) / 3
    assert s.objective == pytest.approx(11 * 2 * 0.15**3 / 3 - negative, rel=1e-8)
    assert len(s.arcs["v"]) == 12


def test_a_floor_that_holds_for_ever_needs_no_longer_horizon(monkeypatch):
    """The stock falls as e^(−t) to its floor at t = ln 2, where a catch of 1 holds it."""
    monkeypatch.setattr("ocp.collocation.polish._on_arcs", lambda *_: None)
    p, x, u = integrator(initial=2, lower=0, upper=2, horizon=math.inf)
    p.dynamics(x=x - u * x)
    p.subject_to(x >= 1)
    p.maximize(u * x, discount=2)
    s = ocp.solve(p, starts=0)
    assert s.objective == pytest.approx(4 / 3 * (1 - 1 / 8) + 1 / 8, rel=1e-8)
    assert len(s.history) <= 4  # no rounds are spent where the tail begins


def test_a_floor_that_is_touched_where_a_quota_begins_to_bind():
    """The costate jumps there, and would ring if it had to within an interval."""
    assert ocp.solve(variant(330).problem(), starts=0).evidence.passed
