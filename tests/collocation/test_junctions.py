"""Junctions among the corners of a data series."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad

import ocp
from tests.examples import integrator


@pytest.fixture(autouse=True)
def arcs_alone(monkeypatch):
    monkeypatch.setattr("ocp.collocation.polish.graded", lambda *_: pytest.fail("The arcs did not work out."))


def test_switches_just_beside_corners():
    """The survey sees each on a corner. The rent is that of the positive part of a broken line."""
    t = np.arange(41.0)
    price = np.tile([1.0, 0.01, -1.0, -0.02], 11)[:41]
    p, _, u = integrator(lower=0, upper=1, horizon=40)
    p.maximize(p.table(t, price) * u)
    s = ocp.solve(p, starts=0)
    assert s.objective == pytest.approx(10 * (0.505 + 0.01**2 / 2.02 + 1 / 2.04), rel=1e-10)
    assert [arc.end for arc in s.arcs["u"][:2]] == pytest.approx([1 + 0.01 / 1.01, 3 + 0.02 / 1.02], abs=1e-7)


def test_a_cap_that_binds_on_and_off():
    t = np.arange(25.0)
    price = 1 + 0.5 * np.sin(t**2)
    p, _, u = integrator(horizon=24)
    p.subject_to(u <= 1.1)
    p.maximize(p.table(t, price) * u - u**2 / 2)

    def rent(time):
        best = min(now := np.interp(time, t, price), 1.1)
        return now * best - best**2 / 2

    crossings = t[:-1] + np.clip((1.1 - price[:-1]) / np.diff(price), 0, 1)
    exact = quad(rent, 0, 24, points=np.union1d(t, crossings), limit=200)[0]
    assert ocp.solve(p, starts=0).objective == pytest.approx(exact, rel=1e-9)


def test_a_floor_that_is_ridden_briefly_each_season():
    """The stock is sold when the price peaks, and a survey sees only that it touches its floor."""
    p = ocp.Problem()
    x, E = p.state("x", initial=0.6, lower=0.55), p.control("E", lower=0, upper=1.16)
    p.horizon(12)
    p.dynamics(x=1.42 * x * (1 - x) - E * x)
    p.maximize((1 + 0.3 * ca.cos(2 * np.pi * p.time)) * E * x - 0.18 * E, discount=0.06)
    s = ocp.solve(p, starts=0)
    rides = [arc for arcs in s.constraint_arcs.values() for arc in arcs if arc.kind == "active"]
    assert len(rides) >= 12
    assert s.controls["E"]((rides[5].start + rides[5].end) / 2) == pytest.approx(1.42 * 0.45, rel=1e-8)
