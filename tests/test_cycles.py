"""Infinite horizons with seasons, whose solutions repeat for ever."""

import json
import math
import pickle
import runpy

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad

import ocp
from ocp.model.scenario import bind
from ocp.model.seasons import find_seasons

TURN = 2 * math.pi
LATE = np.array([0.3, 5.1, 17.9, 333.3, 10_000.77])


def forced(forcing=None):
    """x′ = u − x, earning a sin(ωt) x − u²/2. The shadow price is a wave, and so is the control u = λ."""
    p = ocp.Problem()
    x, u = p.state("x", initial=1), p.control("u")
    a, period, trend = p.parameter("a", 2), p.parameter("period", 3), p.parameter("trend", 0)
    wave = forcing(p) if forcing else ca.sin(TURN * p.time / period) * ca.exp(trend * p.time)
    p.horizon(math.inf)
    p.dynamics(x=u - x)
    p.maximize(a * wave * x - u**2 / 2, discount=p.parameter("delta", 0.1))
    p.output("effort", u**2)
    p.output("present", u * ca.exp(-0.1 * p.time))
    return p


def price(t, a=2, period=3, delta=0.1):
    return (a * np.exp(1j * TURN / period * t) / (1 + delta - 1j * TURN / period)).imag


def worth(a=2, period=3, delta=0.1):
    """λ(0) x(0) + ∫ e^(−δt) λ²/2 dt"""
    c = a / (1 + delta - 1j * TURN / period)
    return c.imag + (abs(c) ** 2 / delta - (c**2 / (delta - 2j * TURN / period)).real) / 4


def fishery(growth, initial, horizon=math.inf, most=lambda t: 1.2):
    p = ocp.Problem()
    x, E = p.state("x", initial=initial), p.control("E", lower=0, upper=most(p.time))
    p.horizon(horizon)
    p.dynamics(x=growth(p.time, x) - E * x)
    p.maximize(E * x - 0.02 * E - 0.1 * E**2, discount=0.05)
    return p


def allee(t, x):
    return 0.9 * (1 + 0.5 * ca.sin(TURN * t)) * x * (4 * x - 1) * (1 - x)


@pytest.fixture(scope="module")
def solved():
    return (p := forced()), ocp.solve(p)


@pytest.mark.parametrize(
    ("forcing", "period", "onset"),
    [
        (lambda p: ca.sin(math.pi * p.time) ** 2, 1, 0),
        (lambda p: ca.sin(TURN * p.time / 2) + ca.cos(TURN * p.time / 3), 6, 0),
        (lambda p: ca.sin(3 * ca.fmod(p.time, 1)), 1, 0),
        (lambda p: p.time - ca.floor(p.time), 1, 0),
        (lambda p: ca.fmod(ca.floor(4 * p.time), 4) == 0, 1, 0),
        (lambda p: ca.fmod(p.time, 1) < 1e-5, 1, 0),
        (lambda p: p.table(np.arange(20) / 20, np.arange(20) % 7, at=ca.fmod(p.time, 1)), 1, 0),
        (lambda p: p.table([0, 7.5], [1, 2], kind="linear") * ca.sin(TURN * p.time), 1, 7.5),
        (lambda p: ca.sin(p.time) + ca.sin(math.sqrt(2) * p.time), None, None),
        (lambda p: ca.sin(p.time) * (1 + 1e-8 * p.time), None, None),
        (lambda p: ca.sin(p.time) * (p.time < 10), None, None),
    ],
)
def test_the_period_and_its_onset(forcing, period, onset):
    seasons = find_seasons(bind(forced(forcing)))
    if period is None:
        assert seasons is None
    else:
        assert (seasons.period, seasons.onset) == (pytest.approx(period, rel=1e-14), pytest.approx(onset, abs=0.2))


def test_a_forced_regulator_has_its_closed_form(solved):
    _, s = solved
    assert abs(s.objective - worth()) <= s.objective_error <= 1e-8 * s.objective
    assert (s.end, s.cycle.period, s.optimality, s.arcs["u"][-1].end) == (
        math.inf,
        pytest.approx(3),
        "global",
        math.inf,
    )
    for values in (s.controls["u"](LATE), s.costates["x"](LATE), s.policy(LATE)[0]):
        assert values == pytest.approx(price(LATE), abs=1e-6)
    assert s.outputs["effort"](LATE) == pytest.approx(price(LATE) ** 2, abs=1e-6)
    t = np.array([1.0, 50.5, 100.2])
    assert s.outputs["present"](t) * np.exp(0.1 * t) == pytest.approx(price(t), abs=1e-5)
    assert "repeats every 3," in str(s)


def test_sensitivities_are_right_or_not_given(solved):
    _, s = solved
    for name in ("a", "period", "delta"):
        low, high = (worth(**{name: s.parameters[name] + step}) for step in (-1e-6, 1e-6))
        assert s.sensitivities[name] == pytest.approx((high - low) / 2e-6, rel=1e-6)
    assert math.isnan(s.sensitivities["trend"])  # with a trend there is no cycle


def test_every_form_repeats(solved, tmp_path):
    p, s = solved
    for suffix in ("json", "py", "csv"):
        s.save(tmp_path / f"policy.{suffix}")
    loaded, program = ocp.load(tmp_path / "policy.json"), runpy.run_path(str(tmp_path / "policy.py"))
    for copy in (loaded, pickle.loads(pickle.dumps(s))):
        assert (copy.cycle, str(copy)) == (s.cycle, str(s))
        assert all((copy.outputs[name](LATE) == curve(LATE)).all() for name, curve in s.outputs.items())
    for policy in (loaded.controls["u"], program["u"], s.to_casadi()):
        assert [float(policy(t)) for t in LATE] == pytest.approx(s.controls["u"](LATE), abs=1e-10)
    assert ocp.verify(p, loaded).passed
    assert not ocp.verify(p, loaded, scale=1.01).passed
    assert ocp.simulate(p, loaded).objective == pytest.approx(s.objective, rel=1e-8)
    assert ocp.solve(p, parameters={"period": 2.5}, guess=loaded).objective == pytest.approx(worth(period=2.5), 1e-8)
    assert s.plot().axes[0].get_xlim()[1] > 3 * s.cycle.period
    s.save(tmp_path / "late.csv", grid=LATE)
    assert np.loadtxt(tmp_path / "late.csv", delimiter=",", skiprows=1)[:, 2] == pytest.approx(s.controls["u"](LATE))
    with pytest.raises(ocp.ModelError, match="equations do not"):
        ocp.verify(forced(lambda p: ca.sin(p.time)), s)


def test_a_table_can_say_that_it_repeats(tmp_path):
    """Under u = 1 for the first half of each period, J = λ(0) + ∫ e^(−δt) (λ − 1/2) u dt."""
    (table := tmp_path / "policy.csv").write_text("t,u,repeats_every\n0,1,3\n1.5,1,3\n1.5,0,3\n3,0,3\n")
    earned = quad(lambda t: math.exp(-0.1 * t) * (price(t) - 0.5), 0, 1.5)[0] / -math.expm1(-0.3)
    run = ocp.simulate(forced(), table)
    assert abs(run.objective - price(0) - earned) <= run.objective_error < 1e-7
    assert run.controls["u"]([3001, 3002]).tolist() == [1, 0]


@pytest.mark.parametrize("cycle", [{"period": 0}, {"period": "inf"}, {"period": 2}, {"start": "nan"}, {"start": None}])
def test_a_cycle_needs_a_new_version_and_must_fit(solved, tmp_path, cycle):
    solved[1].save(path := tmp_path / "s.json")
    data = json.loads(path.read_text())
    assert data["version"] == 2
    path.write_text(json.dumps(data | {"cycle": data["cycle"] | cycle}))
    with pytest.raises(ocp.ModelError, match="damaged"):
        ocp.load(path)


def test_a_closed_season_after_a_moratorium():
    def closing(horizon):
        p = fishery(lambda t, x: 2 * x * (1 - x), 0.2, horizon, lambda t: ca.if_else(ca.fmod(t, 1) < 0.25, 0, 2))
        p.phase("moratorium", until=1.5).fix(E=0)
        p.phase("fishing")
        return p

    s, finite = ocp.solve(closing(math.inf)), ocp.solve(closing(18), starts=0)
    assert (s.phases[-1].end, s.impulses, s.optimality) == (math.inf, (), "global")
    t = 9.01 + np.arange(10) / 10  # far from both ends of the finite horizon
    for group, name in (("states", "x"), ("controls", "E"), ("costates", "x")):
        assert getattr(s, group)[name](t + 500) == pytest.approx(getattr(finite, group)[name](t), abs=1e-6)
    assert s.controls["E"](500.0) < 1e-8 < 0.1 < s.controls["E"](500.0, "left")


def test_a_kink_in_a_cycle_is_verified():
    p = fishery(lambda t, x: (1 + 0.5 * ca.sin(TURN * t)) * ca.fmin(2 * x, 0.7) - 0.6 * x, 0.2)
    assert ocp.verify(p, ocp.solve(p, starts=0)).passed


@pytest.mark.parametrize(("initial", "survives"), [(0.2, False), (0.3, True)])
def test_a_threshold_in_growth_decides_the_basin(initial, survives):
    s = ocp.solve(fishery(allee, initial))
    assert (s.states["x"](1000.0) > 0.25, s.optimality) == (survives, "global")
    if not survives:  # nothing is left to earn after thirty years
        assert s.objective == pytest.approx(ocp.solve(fishery(allee, initial, 30), starts=0).objective, rel=1e-8)


def test_a_cycle_of_two_periods():
    """The states turn by half a circle in each period, and are paid to keep off the centre."""
    p = ocp.Problem()
    x, y, u, v = p.state("x", initial=0.5), p.state("y", initial=0.1), p.control("u"), p.control("v")
    p.horizon(math.inf)
    p.dynamics(x=u - math.pi * y, y=v + math.pi * x)
    p.minimize(4 * (x**2 + y**2 - 1) ** 2 + u**2 + v**2 - ca.cos(TURN * p.time) * (x**2 - y**2), discount=0.1)
    s = ocp.solve(p, starts=0)
    assert s.cycle.period == 2
    assert s.states["x"](100.0) == pytest.approx(-s.states["x"](101.0), rel=1e-6)
    assert abs(s.states["x"](100.0)) > 0.5
