"""Phases and impulses, by both methods."""

import math

import numpy as np
import pytest

import ocp
from tests.examples import integrator
from tests.known import HYBRID, check_against

BOTH = pytest.mark.parametrize(("method", "rel"), [("collocation", 1e-9), ("sweep", 1e-6)])


@pytest.mark.parametrize("row", [row for row in HYBRID if row.name != "pulse-harvest"], ids=lambda row: row.id)
def test_known_optima(row):
    """The harvests by pulses are checked in tests/reporting, whose study solves them all."""
    check_against(ocp.solve(ocp.catalogue.load(row.name, **row.settings)), row)


def test_the_dates_of_the_closed_seasons():
    p = ocp.catalogue.load("closed-seasons")
    s = ocp.solve(p)
    right = [0.946649, 0.538223, 0.561061, 0.556067, 0.557197, 0.556656, 0.558371, 0.549363, 0.597059, 0.203045]
    assert list(s.variables.values()) == pytest.approx(right, abs=1e-6)
    assert [phase.closed for phase in s.phases] == [True, False] * 10
    assert s.controls["E"](10) == 800_000
    assert {arc.kind for arc in s.arcs["E"]} == {"fixed"}
    assert ocp.simulate(p, dict.fromkeys(s.variables, 0.5)).objective == pytest.approx(519352221.59, rel=1e-10)


def test_the_default_pulses_and_the_other_optima():
    p = ocp.catalogue.load("pulse-harvest")
    s = ocp.solve(p)
    assert [s.variables[f"tau{i}"] for i in (1, 2, 3)] == pytest.approx([1.817178, 3.317492, 5], abs=1e-6)
    assert [s.variables[f"psi{i}"] for i in (1, 2, 3)] == pytest.approx([0.264464, 0.264464, 0.397680], abs=1e-6)
    assert s.other_optima[0].objective == pytest.approx(253.5833, abs=5e-5)
    assert ocp.simulate(p, s).objective == pytest.approx(s.objective, rel=1e-9)

    pulse, psi = s.impulses[0], s.variables["psi1"]
    assert (s.states["x"](pulse.time, "left"), s.states["x"](pulse.time)) == pytest.approx(
        (pulse.before["x"], pulse.after["x"])
    )
    assert pulse.costates_before["x"] == pytest.approx(5.3107 * psi + (1 - psi) * pulse.costates_after["x"])
    assert s.costates["x"](pulse.time, "left") == pytest.approx(pulse.costates_before["x"], rel=1e-6)
    assert s.states["x"](5) == pytest.approx(50)
    assert s.sensitivities["H"] == pytest.approx(-3)


@pytest.mark.parametrize("name", ["closed-seasons", "pulse-harvest"])
def test_the_sweep_agrees(name):
    check = ocp.cross_check(ocp.catalogue.load(name))
    assert check.agree
    assert check.objective_difference < 1e-6


@BOTH
@pytest.mark.parametrize("name", ["schaefer", "compensation"])
def test_phases_that_change_nothing(name, method, rel):
    whole, cut = ocp.solve(ocp.catalogue.load(name)), ocp.catalogue.load(name)
    for i, until in enumerate((0.2, 7, 7, 19.9)):
        cut.phase(f"part {i}", until)
    cut.impulse(at=19.95, jump={"x": cut["x"]})
    s, t = ocp.solve(cut, method), np.linspace(0.5, 18, 40)
    assert s.objective == pytest.approx(whole.objective, rel=rel)
    assert s.costates["x"](t) == pytest.approx(whole.costates["x"](t), rel=1000 * rel)
    assert [arc.kind for arc in s.arcs["E"]] == [arc.kind for arc in whole.arcs["E"]]


def test_a_free_cut_that_changes_nothing(sardinella):
    p = ocp.catalogue.load("schaefer")
    p.phase("first", until=p.variable("cut", lower=0, upper=20))
    assert ocp.solve(p).objective == pytest.approx(sardinella.objective, rel=1e-8)


@BOTH
def test_a_phase_has_its_own_dynamics_and_running_term(method, rel):
    p, _, u = integrator(final=1, horizon=2)
    p.minimize(u**2)
    p.phase("first", until=1)
    p.phase("second").dynamics(x=2 * u).running(2 * u**2)
    assert ocp.solve(p, method).objective == pytest.approx(1 / 3, rel=rel)


@BOTH
def test_a_phase_shrinks_to_nothing(method, rel):
    p, _, u = integrator(final=1)
    p.minimize(u**2)
    p.phase("idle", until=p.variable("wait", lower=0, upper=1)).fix(u=0)
    s = ocp.solve(p, method)
    assert (s.objective, s.variables["wait"]) == (pytest.approx(1, rel=rel), pytest.approx(0, abs=1e-6))


def test_a_phase_has_its_own_constraint_and_may_fix_a_feedback():
    p, x, u = integrator(initial=1, lower=-5, upper=5, horizon=2)
    p.maximize(terminal=x)
    p.phase("growth", until=1).fix(u=x)
    p.phase("capped").subject_to(u <= 2)
    s = ocp.solve(p)
    assert s.objective == pytest.approx(math.e + 2, rel=1e-9)
    assert s.controls["u"](0.5) == pytest.approx(math.exp(0.5), rel=1e-7)


@BOTH
def test_impulses_at_both_ends_with_a_control_and_discounting(method, rel):
    p, x, u = integrator(initial=3, final=0)
    first, last = p.variable("first"), p.variable("last")
    p.minimize(u**2, discount=1)
    p.impulse(at=0, jump={"x": x - first}, payoff=first**2)
    p.impulse(at=1, jump={"x": x - last}, payoff=last**2)
    s = ocp.solve(p, method)
    share = 3 / (1 + (math.e - 1) + math.e)
    assert s.objective == pytest.approx(3 * share, rel=rel)
    assert [s.states["x"](0, "left"), s.states["x"](0), s.states["x"](1)] == pytest.approx([3, 3 - share, 0], abs=1e-4)


def test_a_path_constraint_holds_after_every_pulse():
    p = ocp.Problem()
    x = p.state("x", initial=1)
    p.horizon(2)
    p.dynamics(x=1)
    p.pulses(2, lambda psi: {"x": (1 - psi) * x}, lambda psi: psi * x, period=1)
    p.subject_to(x >= 0.5)
    p.maximize(discount=0.1)
    assert ocp.solve(p).objective == pytest.approx(1.5 * math.exp(-0.1) + math.exp(-0.2), rel=1e-9)


def test_the_best_repeating_cycle():
    assert ocp.solve(ocp.catalogue.load("pulse-logistic")).variables["psi"] == pytest.approx(
        1 - math.exp(-0.5), abs=1e-7
    )


def test_the_number_of_pulses_is_chosen():
    best = ocp.best_count(lambda m: ocp.catalogue.load("pulse-harvest", m=m))
    assert (best.count, list(best.objectives)) == (3, [1, 2, 3, 4, 5])
    assert best.objective == pytest.approx(256.59039508, rel=1e-9)


def seasonal(opens, closes):
    p = ocp.catalogue.load("schaefer", T=4, x0=400_000)
    p.seasons(4, opens, closes)
    return ocp.solve(p)


def test_more_freedom_in_the_seasons_is_worth_more():
    given, shared, yearly = seasonal(0.25, 0.5), seasonal("shared", 0.5), seasonal("yearly", "yearly")
    assert given.objective < shared.objective < yearly.objective
    assert list(shared.variables) == ["opens"]
    assert [given.controls["E"](t) for t in (0.1, 1.6, 3.9)] == [0, 0, 0]
    unrestricted = ocp.solve(ocp.catalogue.load("schaefer", T=4, x0=400_000))
    assert yearly.objective == pytest.approx(unrestricted.objective, rel=1e-8)


def test_a_season_over_the_turn_of_the_year():
    assert [(phase.closed, phase.end) for phase in seasonal(0.75, 0.25).phases[:3]] == [
        (False, 0.25),
        (True, 0.75),
        (False, 1),
    ]


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda p: (p.phase("a", until=0.7), p.phase("b", until=0.3)), "'b', 0.3, is out of order"),
        (lambda p: (p.impulse(at=0.7), p.impulse(at=0.3)), "impulse 2, 0.3, is out of order"),
        (lambda p: p.impulse(at=1.5), "impulse 1, 1.5, lies outside the horizon"),
        (lambda p: p.impulse(at=-1), "outside the horizon"),
        (lambda p: p.phase("a", until=p.variable("v", lower=2, upper=3)), "between 2 and 3, lies outside"),
        (lambda p: p.impulse(at=0.5, jump={"y": 0}), "Unknown state 'y'"),
        (lambda p: p.phase("a").fix(x=0), "Unknown control 'x'"),
        (lambda p: p.phase("a").fix(u=7), "fixes 'u' at 7, outside its bounds"),
        (lambda p: p.seasons(1, opens=1.5), "within the cycle"),
        (lambda p: p.seasons(3, opens=0.5), "outside the horizon"),
        (lambda p: p.pulses(0, lambda psi: {}), "number of pulses"),
    ],
)
def test_bad_timelines(state, message):
    p, _, u = integrator(lower=-1, upper=1)
    p.minimize(u**2)
    with pytest.raises(ocp.ModelError, match=message):
        state(p)
        ocp.solve(p)
