"""Equilibria and bifurcations."""

import math

import numpy as np
import pytest

import ocp
from ocp.analysis import bifurcations, equilibria


def at(points, **states):
    (found,) = [point for point in points if dict(point.states) == pytest.approx(states, abs=5e-3)]
    return found


def kinds(diagram):
    return [(point.kind, pytest.approx(point.value, abs=5e-3)) for point in diagram.points]


@pytest.mark.parametrize(
    ("effort", "stable", "persistent"),
    [
        (800_000, {"x": 0, "y": 0}, False),
        (500_000, {"x": 366197.18, "y": 0}, False),
        (100_000, {"x": 444117.65, "y": 16035.60}, True),
    ],
)
def test_the_three_regimes_of_predator_and_prey(effort, stable, persistent):
    found = equilibria(ocp.catalogue.load("predator-prey"), {"E": effort})
    assert [point for point in found if point.stable] == [at(found, **stable)]
    assert found.persistent is persistent
    assert "there may be others" in str(found)


def test_invasion_rates():
    found = equilibria(ocp.catalogue.load("predator-prey"), {"E": 1e5})
    assert at(found, x=0, y=0).invasion_rates == pytest.approx({"x": 1.24, "y": -0.151})
    assert at(found, x=873239.437, y=0).kind == "saddle"


def test_all_the_faces_of_lake_albert():
    found = equilibria(ocp.catalogue.load("albert-effort"))
    assert len(found) == 8
    (stable,) = [point for point in found if point.stable]
    assert list(stable.states.values()) == pytest.approx([32.36551, 7.02524, 13.08690], abs=2e-5)


def test_a_non_hyperbolic_point():
    (only,) = equilibria(ocp.catalogue.load("schaefer"), {"E": 1.42 / 1.8e-6})
    assert (only.kind, only.stable, only.states["x"]) == ("non-hyperbolic", None, pytest.approx(0, abs=1e-2))


@pytest.mark.parametrize(("price", "stable"), [(5.3107, False), (2.5, True)])
def test_open_access_without_an_objective_or_a_horizon(price, stable):
    p = ocp.Problem()
    x, u = p.state("x", lower=0), p.state("u", lower=0)
    p.dynamics(x=0.01 * x**2 * (1 - x / 100) - 0.3 * u * x, u=u * (price * 0.3 * x - 45.23))
    found, level = equilibria(p), 45.23 / (price * 0.3)
    inner = at(found, x=level, u=0.01 * level * (1 - level / 100) / 0.3)
    assert (len(found), inner.kind, inner.stable) == (3, "focus", stable)


def test_the_thresholds_of_the_studies():
    assert kinds(bifurcations(ocp.catalogue.load("schaefer"), "E")) == [("transcritical", 788888.89)]
    assert kinds(bifurcations(ocp.catalogue.load("predator-prey"), "E")) == [
        ("transcritical", 175557.99),
        ("transcritical", 788888.89),
    ]
    fold = bifurcations(ocp.catalogue.load("depensation"), "E")
    assert kinds(fold) == [("saddle-node", 1597500)]
    assert fold.points[0].states["x"] == pytest.approx(550_000, abs=0.01)


def test_the_hopf_point_of_rosenzweig_and_macarthur():
    p = ocp.Problem()
    K = p.parameter("K", 3)
    a, h, e, m = 1.0, 0.8, 0.6, 0.3
    x, y = p.state("x", lower=0), p.state("y", lower=0)
    eaten = a * x * y / (1 + a * h * x)
    p.dynamics(x=x * (1 - x / K) - eaten, y=e * eaten - m * y)
    prey = m / (a * (e - m * h))
    invasion, hopf = bifurcations(p, "K").points
    assert (invasion.kind, invasion.value) == ("transcritical", pytest.approx(prey, rel=1e-9))
    assert (hopf.kind, hopf.value) == ("Hopf", pytest.approx(2 * prey + 1 / (a * h), rel=1e-9))
    assert hopf.frequency == pytest.approx(math.sqrt(m * (1 - prey / hopf.value) / (1 + a * h * prey)), rel=1e-8)


def test_a_pitchfork_and_a_closed_branch():
    p = ocp.Problem()
    a, x = p.parameter("a", 1), p.state("x", initial=1)
    p.dynamics(x=a * x - x**3)
    assert kinds(bifurcations(p, "a", (-1, 1))) == [("pitchfork", 0)]
    p.dynamics(x=1 - a**2 - x**2)
    assert kinds(bifurcations(p, "a", (-2, 2))) == [("saddle-node", -1), ("saddle-node", 1)]


def test_what_does_not_apply_is_refused():
    with pytest.raises(ocp.ModelError, match="depend on time"):
        equilibria(ocp.catalogue.load("bioreactor"))
    with pytest.raises(ocp.ModelError, match="Did you mean 'E'"):
        bifurcations(ocp.catalogue.load("schaefer"), "e")


def test_a_continuum_is_named_and_not_listed():
    p = ocp.Problem()
    x, y = p.state("x", initial=0.9, lower=0), p.state("y", initial=0.1, lower=0)
    p.dynamics(x=x * (1 - x - y), y=2 * y * (1 - x - y))
    found = ocp.analysis.equilibria(p)
    assert [dict(point.states) for point in found] == [{"x": 0, "y": 0}]
    assert len(found.continua) == 1
    assert "A continuum of equilibria, along which x, y can vary" in str(found)


def test_three_competitors_that_cycle_are_not_said_to_persist():
    p = ocp.Problem("May and Leonard")
    x = [p.state(name, lower=0, initial=0.3) for name in "xyz"]
    p.dynamics({x[i]: x[i] * (1 - x[i] - 0.8 * x[i - 2] - 1.5 * x[i - 1]) for i in range(3)})
    assert "may still die out" in str(equilibria(p))


def test_pictures_of_a_period_doubling_and_a_delayed_catch():
    p = ocp.Problem("Ricker")
    x, r = p.state("x", initial=0.5, lower=0), p.parameter("r", 1)
    p.transitions(x=x * np.exp(r * (1 - x)))
    assert "period-doubling" in bifurcations(p, "r", (0.5, 3)).plot().axes[0].get_legend_handles_labels()[1]

    p = ocp.Problem()
    x, E = p.state("x", initial=0.5, lower=0), p.control("E", lower=0, upper=1)
    catch = p.output("catch", E * p.delayed(x, 0.1))
    p.dynamics(x=x * (1 - x) - catch)
    p.maximize(catch - 0.1 * E)
    catches = np.concatenate([line.get_ydata() for line in ocp.plotting.yield_curves(p).axes[1].lines])
    assert np.nanmax(catches) == pytest.approx(0.25, rel=1e-3)
