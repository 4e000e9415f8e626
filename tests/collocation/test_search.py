import pytest

import ocp
from tests.examples import integrator


def two_valleys():
    p, x, u = integrator(lower=-3, upper=3)
    p.minimize(u**2 / 10, terminal=(x**2 - 1) ** 2 + x / 4)
    return p


def test_multi_start_reports_the_distinct_optima():
    s = ocp.solve(two_valleys(), starts=10)
    assert s.states["x"](1) < 0
    (other,) = s.other_optima
    assert other.objective == pytest.approx(ocp.solve(two_valleys(), guess={"u": 1}).objective, rel=1e-9)
    assert other.objective > s.objective + 0.4


def test_multi_start_is_seeded():
    first, second = (ocp.solve(two_valleys(), starts=4, seed=7) for _ in range(2))
    assert first.history == second.history


def test_a_warm_start_needs_one_solve(sardinella):
    p = ocp.catalogue.load("schaefer", delta=0.16)
    warm = ocp.solve(p, guess=sardinella)
    assert warm.objective == pytest.approx(ocp.solve(p).objective, rel=1e-11)
    assert len(warm.history) == 1


@pytest.mark.parametrize("change", [{"x0": 200_000}, {"E_max": 300_000}, {"T": 1}, {"T": 60}])
def test_a_warm_start_across_a_change_of_arcs(sardinella, change):
    p = ocp.catalogue.load("schaefer", **change)
    assert ocp.solve(p, guess=sardinella).objective == pytest.approx(ocp.solve(p).objective, rel=1e-9)


def test_a_guess_from_another_problem(sardinella):
    assert ocp.solve(ocp.catalogue.load("predator-prey"), guess=sardinella).objective == pytest.approx(637842153.64)


def test_a_re_solve_keeps_its_mesh_where_gradual_junctions_overshoot():
    p = ocp.catalogue.load("albert-effort")
    last = ocp.solve(p, starts=0)
    changed = {"r1": 1.01 * last.parameters["r1"]}
    warm = ocp.solve(p, parameters=changed, guess=last)
    assert {step.intervals for step in warm.history} == {last.history[-1].intervals}
    assert warm.objective == pytest.approx(ocp.solve(p, parameters=changed, starts=0).objective, rel=1e-9)
