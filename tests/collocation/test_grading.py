"""The graded mesh must reach the accuracy of the arcs without them."""

import pytest

import ocp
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
    assert s.objective == pytest.approx(2.718281828459045 - 2, rel=1e-8)
    assert s.evidence.checks["constraints"].passed
