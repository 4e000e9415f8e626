"""The thresholds of the lake and the fishery come from shooting along the stable manifolds."""

import json
import math

import casadi as ca
import pytest
from typer.testing import CliRunner

import ocp
from ocp import analysis
from ocp.cli.app import app
from tests.examples import integrator


def test_the_shallow_lake(tmp_path):
    points = analysis.skiba_points(ocp.catalogue.load("shallow-lake"), between=(0.6, 1.0))
    ((start, value, solutions),) = [(point.states["x"], point.value, point.solutions) for point in points]
    assert start == pytest.approx(0.8183588959, abs=1e-9)
    assert value == pytest.approx(-76.636599271, abs=1e-8)
    assert [s.controls["u"](0) for s in solutions] == pytest.approx([0.0920963380, 0.1947289788], rel=1e-5)
    assert [s.states["x"](math.inf) for s in solutions] == pytest.approx([0.4530102917, 1.4369614661], rel=1e-7)
    values, controls = points.plot(tmp_path / "basins.png").axes
    assert "0.818359" in values.get_title("left") and "u at the start" in controls.get_ylabel()


def test_the_command_finds_the_range_itself():
    result = CliRunner().invoke(app, ["analyze", "conserve-or-exhaust", "--json"])
    (point,) = json.loads(result.stdout)["skiba_points"]
    assert point["states"]["x"] == pytest.approx(0.3105040561, abs=1e-9)
    assert point["value"] == pytest.approx(0.2673999509, abs=1e-9)


def test_three_wells_on_a_finite_horizon():
    # By symmetry, the thresholds lie half-way between the wells.
    p, x, u = integrator(lower=-20, upper=20)
    p.minimize(u**2, terminal=-5 * ca.cos(x))
    points = analysis.skiba_points(p, between=(-4, 5))
    assert [point.states["x"] for point in points] == pytest.approx([-math.pi, math.pi], abs=1e-8)


def test_along_a_segment_of_two_states():
    p = ocp.Problem()
    x, y, u, v = p.state("x", initial=0), p.state("y", initial=0), p.control("u"), p.control("v")
    p.horizon(1)
    p.dynamics(x=u, y=v)
    p.minimize(u**2 + v**2, terminal=((x - y) ** 2 - 4) ** 2)
    (point,) = analysis.skiba_points(p, between={"x": (-1, 2), "y": (1, 0.5)})
    assert dict(point.states) == pytest.approx({"x": 5 / 7, "y": 5 / 7}, abs=1e-8)


def test_a_concave_problem_has_none():
    points = analysis.skiba_points(ocp.catalogue.load("hager-lq"), between=(-1, 2))
    assert points == [] and "none found" in str(points)


@pytest.mark.parametrize(
    ("name", "between", "message"),
    [
        ("shallow-lake", (1, 1), "the same"),
        ("shallow-lake", 0.8, "two starts"),
        ("shallow-lake", (-1, 1), "'x'"),
        ("shallow-lake", {"z": (0, 1)}, "'z'"),
        ("predator-prey", None, "segment"),
    ],
)
def test_a_bad_segment_is_named(name, between, message):
    with pytest.raises(ocp.ModelError, match=message):
        analysis.skiba_points(ocp.catalogue.load(name), between)
