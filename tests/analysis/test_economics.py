"""Reference points and optimal steady states."""

import pytest

import ocp
from ocp.analysis import reference_points, steady_states

load = ocp.catalogue.load


def whole(*values):
    return pytest.approx(values, abs=1.0)


def test_the_reference_points_of_schaefer():
    points = reference_points(load("schaefer"))
    rows = [
        (point.states["x"], point.controls["E"], point.catch) for point in (points.mey, points.msy, points.open_access)
    ]
    assert rows == [
        whole(590_278, 323_225, 343_427),
        whole(500_000, 394_444, 355_000),
        whole(180_556, 646_450, 210_096),
    ]


def test_the_reference_points_with_quadratic_revenue():
    points = reference_points(load("compensation"))
    assert (points.mey.controls["E"], points.open_access.controls["E"]) == pytest.approx(
        (295383.79, 631344.38), abs=5e-3
    )
    assert (points.mey.rent, points.msy.rent) == pytest.approx((113921495, 104135996), abs=0.5)
    msy = reference_points(load("depensation")).msy
    assert (msy.states["x"], msy.controls["E"]) == pytest.approx((684646.40, 1454477.18), abs=5e-3)


def test_the_bionomic_point_of_two_species():
    point = reference_points(load("predator-prey")).open_access
    assert (*point.states.values(), point.controls["E"]) == pytest.approx((173825.42, 29038.08, 38733.76), abs=5e-3)


@pytest.mark.parametrize(
    ("name", "right", "kind"),
    [
        ("schaefer", (554654.262627, 351328.303928, 404.683132118), "singular"),
        ("compensation", (596591.916, 318244.156, 245.145044), "interior"),
        ("depensation", (912459.178, 561084.159, 14.052699), "interior"),
    ],
)
def test_optimal_steady_states(name, right, kind):
    best = steady_states(load(name))[0]
    assert (best.states["x"], best.controls["E"]) == pytest.approx(right[:2], abs=5e-4)
    assert best.costates["x"] == pytest.approx(right[2], abs=5e-7)
    assert (best.kinds["E"], best.saddle) == (kind, True)
    assert sum(best.eigenvalues) == pytest.approx(0.15 * len(best.eigenvalues) / 2)


@pytest.mark.parametrize(
    ("delta", "stock", "effort"),
    [
        (0, 590_278, 323_225),
        (0.05, 578_170, 332_777),
        (0.25, 532_119, 369_106),
        (0.95, 404_926, 469_447),
        (1e7, 180_556, 646_450),
    ],
)
def test_the_optimal_stock_against_the_discount_rate(delta, stock, effort):
    best = steady_states(load("schaefer", delta=delta, E_max=7e5))[0]
    assert (best.states["x"], best.controls["E"]) == whole(stock, effort)


def test_derivatives_in_the_parameters():
    p = load("schaefer")
    best = steady_states(p)[0]
    assert [best.derivatives["x"][name] > 0 for name in ("p", "c", "delta")] == [False, True, False]
    low, high = (steady_states(p, {"c": c})[0] for c in (194.99, 195.01))
    assert best.derivatives["E"]["c"] == pytest.approx((high.controls["E"] - low.controls["E"]) / 0.02, rel=1e-6)
    assert best.derivatives["lambda_x"]["c"] == pytest.approx((high.costates["x"] - low.costates["x"]) / 0.02, rel=1e-6)


def test_at_a_control_bound_and_on_a_constraint():
    capped = steady_states(load("schaefer", E_max=300_000))[0]
    assert (capped.kinds["E"], capped.states["x"]) == ("upper", pytest.approx(1e6 * (1 - 0.54 / 1.42)))
    p = load("schaefer")
    p.subject_to(p["x"] >= 600_000)
    floored = steady_states(p)[0]
    assert (floored.constraints, floored.states["x"]) == (("x >= 600000",), pytest.approx(600_000))


def test_the_tuna_is_fished_out_given_room():
    best = steady_states(load("predator-prey", E_max=500_000))[0]
    assert (*best.states.values(), best.kinds["E"]) == (pytest.approx(589180.5, abs=0.5), 0, "singular")


def test_ramsey_converges_at_its_known_rate():
    (best,) = steady_states(load("ramsey"))
    assert best.eigenvalues[0] == pytest.approx(-0.7 / 3)
