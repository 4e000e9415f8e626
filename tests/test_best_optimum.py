"""The default solve finds the best of several optima, and says how sure that is.

The values for the lake and the fishery come from shooting along the stable manifolds.
"""

import math

import casadi as ca
import numpy as np
import pytest

import ocp
from ocp.solving.comparison import against_sweep
from tests.examples import integrator

LAKE = {
    0.7: (-75.339889944, -75.983370654),
    0.8: (-76.436509675, -76.541395677),
    0.82: (-76.645019729, -76.654412012),
    0.85: (-76.796530487, -76.977277933),
    0.9: (-77.039920022, -77.499603717),
}


def lake(**settings):
    return ocp.catalogue.load("shallow-lake", **settings)


@pytest.fixture(scope="module")
def beaten():
    """The lake kept clear, from a start where it should be let go."""
    return ocp.solve(lake(x0=0.85), guess={"x": 0.45, "u": 0.12})


@pytest.mark.parametrize("start", LAKE)
def test_the_lake_on_either_side_of_its_threshold(start):
    s, (best, other) = ocp.solve(lake(x0=start)), LAKE[start]
    assert s.objective == pytest.approx(best, rel=1e-10)
    assert s.optimality == "global" and "Optimality: global" in str(s)
    assert [optimum.objective for optimum in s.other_optima] in ([], [pytest.approx(other, rel=1e-8)])


@pytest.mark.parametrize(("start", "value", "end"), [(0.3, 0.2574948558, 0), (0.35, 0.3555557228, 0.6371459426)])
def test_conserve_or_exhaust(start, value, end):
    s = ocp.solve(ocp.catalogue.load("conserve-or-exhaust", x0=start))
    assert s.objective == pytest.approx(value, abs=1e-10)
    assert s.states["x"](math.inf) == pytest.approx(end, abs=1e-8)
    assert [arc.kind for arc in s.arcs["E"]] == (["lower", "singular"] if end else ["upper"])


def test_the_basin_does_not_depend_on_the_units():
    p = ocp.Problem()
    x, u = p.state("x", initial=0.82e6, lower=0) / 1e6, p.control("u", lower=0) / 1e-3
    p.horizon(math.inf)
    p.dynamics(x=1e6 / 365 * (u - 0.65 * x + x**2 / (1 + x**2)))
    p.minimize(1e9 / 365 * (0.5 * x**2 - ca.log(u)), discount=0.03 / 365)
    assert ocp.solve(p).objective == pytest.approx(-1e9 * LAKE[0.82][0], rel=1e-9)


@pytest.mark.parametrize("start", [0.8, 0.9])
def test_a_finite_horizon_gets_the_better_of_both_basins(start):
    p = lake(x0=start, T=150)
    p.subject_to(p.final(p["x"]) <= 2)
    local = [ocp.solve(p, guess={"x": x, "u": u}).objective for x, u in ((0.45, 0.12), (1.44, 0.26))]
    s = ocp.solve(p)
    assert abs(local[0] - local[1]) > 1e-3
    assert s.objective == pytest.approx(max(local), rel=1e-9) and s.optimality == "global"


def test_a_guess_or_no_starts_give_the_local_optimum(beaten):
    assert beaten.objective == pytest.approx(LAKE[0.85][1], rel=1e-10)
    assert beaten.optimality == ocp.solve(lake(), starts=0).optimality == "local"
    assert "Optimality: local" in str(beaten)


def test_a_concave_problem_needs_no_search():
    p = ocp.catalogue.load("bryson-denham")
    s = ocp.solve(p)
    assert s.optimality == "global" and len(s.history) == len(ocp.solve(p, starts=0).history)


def test_a_stirred_tank_with_two_optima():
    """Luus and Cormack (1972)."""
    p = ocp.Problem()
    a, b, u = p.state("a", initial=0.09), p.state("b", initial=0.09), p.control("u", lower=0, upper=5)
    p.horizon(0.78)
    reaction = (b + 0.5) * ca.exp(25 * a / (a + 2))
    p.dynamics(a=reaction - (2 + u) * (a + 0.25), b=0.5 - b - reaction)
    p.minimize(a**2 + b**2 + 0.1 * u**2)
    s = ocp.solve(p)
    assert s.objective == pytest.approx(0.13309573, rel=1e-7) and s.optimality == "searched"
    assert [optimum.objective for optimum in s.other_optima] == [pytest.approx(0.2444, abs=1e-4)]


def test_two_lakes_go_separate_ways():
    p = ocp.Problem()
    x, y = p.state("x", initial=0.7, lower=0), p.state("y", initial=0.9, lower=0)
    u, v = p.control("u", lower=0), p.control("v", lower=0)
    p.horizon(math.inf)
    p.dynamics(x=u - 0.65 * x + x**2 / (1 + x**2), y=v - 0.65 * y + y**2 / (1 + y**2))
    p.maximize(ca.log(u * v) - 0.5 * (x**2 + y**2), discount=0.03)
    assert ocp.solve(p).objective == pytest.approx(LAKE[0.7][0] + LAKE[0.9][0], rel=1e-9)


def test_a_loose_bound_on_a_free_time():
    p = ocp.Problem()
    p.state("x", initial=0, final=1)
    u, T = p.control("u", lower=1, upper=2), p.variable("T", lower=0.1, upper=100)
    p.horizon(T)
    p.dynamics(x=u * ca.cos(p.time))
    p.minimize(terminal=T)
    assert ocp.solve(p).objective == pytest.approx(math.pi / 6, rel=1e-10)


def two_peaks():
    """The reward has a peak near either sign of the control, and the higher one is at u > 0 until t = 1/2."""
    p, _, u = integrator(lower=-2, upper=2)
    p.maximize((0.5 - p.time) * u - (u**2 - 1) ** 2)
    return p


def test_a_control_moves_to_the_higher_peak_of_the_hamiltonian():
    s = ocp.solve(two_peaks(), guess={"u": 1})
    t, u = np.linspace(0.0005, 0.9995, 1000)[:, None], np.linspace(-2, 2, 8001)
    assert s.objective == pytest.approx(((0.5 - t) * u - (u**2 - 1) ** 2).max(axis=1).mean(), rel=1e-5)
    assert s.controls["u"](0.4) > 0 > s.controls["u"](0.6)


def test_the_error_is_unknown_when_an_optimality_check_fails(tmp_path):
    with pytest.warns(ocp.AccuracyWarning, match="not known"):
        s = ocp.solve(two_peaks(), mesh=20, guess={"u": 1})
    assert not s.evidence.checks["hamiltonian"].passed
    assert s.objective_error == math.inf and s.optimality == "local"
    s.save(tmp_path / "s.json")
    assert ocp.load(tmp_path / "s.json").objective_error == math.inf


def test_optimality_is_saved(tmp_path, sardinella):
    sardinella.save(tmp_path / "s.json")
    assert ocp.load(tmp_path / "s.json").optimality == sardinella.optimality == "global"


@pytest.mark.parametrize("order", [1, -1])
def test_a_warm_scan_changes_basin_at_the_threshold(order):
    starts = list(LAKE)[::order]
    rows = ocp.scan(lake(), {"x0": starts})
    assert [row.objective for row in rows] == pytest.approx([LAKE[start][0] for start in starts], rel=1e-9)
    assert {row.optimality for row in rows} == {"global"}


def test_the_cross_check_confirms_the_best_optimum():
    check = ocp.cross_check(lake(x0=0.85))
    assert check.agree and check.sweep.objective == pytest.approx(LAKE[0.85][0], rel=1e-6)


def test_the_cross_check_does_not_confirm_a_beaten_one(beaten):
    check = against_sweep(lake(x0=0.85), beaten, 0.0)
    assert check.verdict == "disagree" and "-76.7965" in check.reason
