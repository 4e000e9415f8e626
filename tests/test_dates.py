import pytest

import ocp


def mover(end=3):
    p = ocp.Problem()
    x, u = p.state("x", initial=0), p.control("u")
    p.horizon(end)
    p.dynamics(x=u)
    p.minimize(u**2)
    return p, x, u


@pytest.mark.parametrize("date", [0.5, 2, 3])
def test_a_target_at_a_date(date):
    p, x, _ = mover()
    p.subject_to(p.at(p.parameter("date", 1), x) >= 1)
    check = ocp.cross_check(p, parameters={"date": date})
    s = check.collocation
    assert check.agree
    assert s.objective == pytest.approx(1 / date, rel=1e-9)
    assert not s.impulses
    if date < 3:
        assert s.sensitivities["date"] == pytest.approx(-1 / date**2, rel=1e-6)


def test_two_dates_in_one_constraint():
    p, x, _ = mover()
    p.subject_to(p.at(2.5, x) - p.at(0.5, x) == 1)
    s = ocp.solve(p)
    assert s.objective == pytest.approx(0.5, rel=1e-9)
    assert not s.variables


def test_a_date_in_the_terminal_term():
    p, x, u = mover()
    p.minimize(u**2, terminal=(p.at(2, x) - 3) ** 2)
    assert ocp.solve(p).objective == pytest.approx(3, rel=1e-9)
    assert ocp.simulate(p, {"u": 0.5}).objective == pytest.approx(0.75 + 4, rel=1e-9)


def test_a_run_reports_a_missed_target():
    p, x, _ = mover()
    p.subject_to(p.at(2, x) >= 1)
    assert ocp.simulate(p, {"u": 0.4}).violations
    assert not ocp.simulate(p, {"u": 0.6}).violations


def test_a_date_outside_the_horizon_is_named():
    p, x, _ = mover()
    p.subject_to(p.at(4, x) >= 1)
    with pytest.raises(ocp.ModelError, match="date"):
        ocp.solve(p)
