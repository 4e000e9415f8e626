"""The default solve against known optima: eight digits, the arcs, and a truthful estimate of the error."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_bvp
from scipy.optimize import brentq

import ocp
from tests.known import PUBLIC, STUDIES, check_against


@pytest.mark.parametrize("row", STUDIES + PUBLIC, ids=lambda row: row.id)
def test_known_optima(row):
    check_against(ocp.solve(ocp.catalogue.load(row.name, **row.settings)), row)


def test_the_singular_arc_does_not_ring(sardinella):
    t = np.linspace(0.46186, 18.95104, 2001)
    assert sardinella.controls["E"](t) == pytest.approx(351328.303928, rel=1e-6)
    assert sardinella.costates["x"](t) == pytest.approx(404.683132118, rel=1e-6)


def test_the_one_year_fishery():
    s = ocp.solve(ocp.catalogue.load("schaefer", x0=200000, E_max=800000, T=1))
    assert (s.costates["x"](0), s.states["x"](1)) == (
        pytest.approx(392.583171, abs=1e-6),
        pytest.approx(290924.44, abs=5e-3),
    )


def test_no_effort_at_all():
    s = ocp.solve(ocp.catalogue.load("schaefer", E_max=0))
    assert (s.objective, s.controls["E"](3)) == (0, 0)


def test_a_stock_rests_on_its_unstable_point():
    assert ocp.solve(ocp.catalogue.load("depensation", x0=1e5)).states["x"](10) == pytest.approx(1e5, rel=1e-8)


def test_discounting_does_not_hide_the_end_of_a_long_horizon():
    s = ocp.solve(ocp.catalogue.load("schaefer", T=200))
    assert [arc.kind for arc in s.arcs["E"]] == ["upper", "singular", "upper"]
    assert s.arcs["E"][1].end == pytest.approx(198.951041882, abs=1e-5)


def test_an_arc_far_shorter_than_any_interval():
    s = ocp.solve(ocp.catalogue.load("schaefer", x0=554700))
    assert [arc.kind for arc in s.arcs["E"]] == ["upper", "singular", "upper"]
    assert s.arcs["E"][0].end == pytest.approx((554700 - 554654.2626) / (1.8e-6 * 554677 * (646450 - 351328)), rel=1e-2)


@pytest.mark.parametrize(("most", "junction"), [(631344, 19.696679), (295384, 0.0074)])
def test_junctions_of_compensation_by_the_indirect_method(most, junction):
    """A second derivation of two times in `known`, from Pontryagin's conditions written out by hand."""
    r, K, q, p1, p2, c, delta = 1.42, 1e6, 1.8e-6, 600, 5.07e-4, 195, 0.15

    def unbounded(x, price):
        return ((p1 - price) * q * x - c) / (p2 * (q * x) ** 2)

    def canonical(t, y):
        x, price = 1e6 * y[0], 100 * y[1]
        effort = np.clip(unbounded(x, price), 0, most)
        h = q * effort * x
        return [
            (r * x * (1 - x / K) - h) / 1e6,
            (delta * price - (p1 - p2 * h - price) * q * effort - price * r * (1 - 2 * x / K)) / 100,
        ]

    t = np.linspace(0, 20, 2000)
    path = solve_bvp(
        canonical, lambda a, b: [a[0] - 0.55, b[1]], t, np.outer([0.59, 2.4], t * 0 + 1), tol=1e-7, max_nodes=50_000
    ).sol
    indirect = brentq(lambda t: unbounded(1e6 * path(t)[0], 100 * path(t)[1]) - most, 0, 20)
    assert indirect == pytest.approx(junction, abs=5e-5)
    assert ocp.solve(ocp.catalogue.load("compensation", E_max=most)).arcs["E"][0].end == pytest.approx(
        indirect, abs=2e-5
    )


def test_a_looser_tolerance_is_met_with_less_work():
    p = ocp.catalogue.load("hypersensitive")
    loose, tight = ocp.solve(p, tol=1e-4), ocp.solve(p, tol=1e-10)
    assert math.isclose(loose.objective, 3.362056904943, rel_tol=1e-4)
    assert math.isclose(tight.objective, 3.362056904943, rel_tol=1e-10)
    assert loose.states["x"].coefficients.size < tight.states["x"].coefficients.size
