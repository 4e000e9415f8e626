import json
import pickle
import runpy

import casadi as ca
import numpy as np
import pytest
from scipy import io, sparse
from scipy.linalg import expm, solve_continuous_are

import ocp

A = np.array([[-0.5, 1.0, 0.0], [0.0, -0.2, 1.0], [0.3, 0.0, -1.0]])
START = np.array([1.0, 0.0, -2.0])
RICCATI = solve_continuous_are(A, np.eye(3), np.eye(3), np.eye(3))


def regulator(matrix=A):
    """Its terminal term is the value of going on for ever."""
    p = ocp.Problem()
    x, u = p.state("x", size=3, initial=START), p.control("u", size=3)
    p.horizon(2)
    p.dynamics(x=matrix @ x + u)
    p.output("twice", 2 * x)
    p.minimize(ca.sumsqr(x) + ca.sumsqr(u), terminal=ca.dot(x, RICCATI @ x))
    return p


@pytest.fixture(scope="module")
def s():
    return ocp.solve(regulator())


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.csc_matrix, ca.DM])
def test_matrices_of_any_kind(form):
    assert ocp.solve(regulator(form(A))).objective == pytest.approx(START @ RICCATI @ START, rel=1e-9)


def test_curves_keep_their_shape(s):
    x, t = expm(A - RICCATI) @ START, np.linspace(0, 2, 5)
    assert s.states["x"](1) == pytest.approx(x, abs=1e-7)
    assert s.controls["u"](1) == pytest.approx(-RICCATI @ x, abs=1e-6)
    assert s.costates["x"](1) == pytest.approx(2 * RICCATI @ x, abs=1e-6)
    assert s.outputs["twice"](t).shape == (5, 3)
    assert s.states["x[2]"](t) == pytest.approx(s.states["x"](t)[:, 2])


def test_files_keep_the_shape(s, tmp_path):
    for suffix in ("json", "mat", "npz", "py"):
        s.save(tmp_path / f"policy.{suffix}")
    for kept in (ocp.load(tmp_path / "policy.json"), pickle.loads(pickle.dumps(s))):
        assert kept.states["x"](0.3) == pytest.approx(s.states["x"](0.3), abs=0)
    assert json.loads((tmp_path / "policy.json").read_text())["version"] == 3
    for data in (io.loadmat(tmp_path / "policy.mat"), np.load(tmp_path / "policy.npz")):
        assert data["x"] == pytest.approx(s.states["x"](data["t"].ravel()))
    assert runpy.run_path(str(tmp_path / "policy.py"))["u"](0.3) == pytest.approx(s.controls["u"](0.3))


def test_it_is_simulated_and_cross_checked():
    p = regulator()
    assert ocp.cross_check(p).agree
    assert ocp.simulate(p, {"u": 0}).states["x"](2) == pytest.approx(expm(2 * A) @ START, abs=1e-8)
    assert ocp.simulate(p, {"u": -RICCATI @ p["x"]}).objective == pytest.approx(START @ RICCATI @ START, rel=1e-8)


def test_entries_are_chosen_as_in_numpy():
    p = regulator()
    x = p["x"]

    def value(expression):
        return ca.Function("f", [x], [expression])(START).full().ravel().tolist()

    assert value(x[np.arange(3) >= 1]) == [0, -2]
    assert value(sum(x * x)) == [5]
    assert value(np.roll(x, 1)) == [-2, 1, 0]
    with pytest.raises(ocp.ModelError, match="mask of 2"):
        x[[True, False]]


def test_a_coast():
    coast = ocp.solve(ocp.catalogue.load("marine-reserve", reserve=0), starts=0)
    assert coast.objective == pytest.approx(8.493702868899, rel=1e-9)
    assert len(str(coast).splitlines()) < 30
    assert sum(bool(ax.collections or ax.images) for ax in coast.plot().axes) >= 3  # heat maps


def test_a_reserve_is_not_fished():
    effort = ocp.solve(ocp.catalogue.load("marine-reserve", patches=5), starts=0).controls["e"](5)
    assert effort[2] == 0
    assert effort == pytest.approx(effort[::-1], abs=1e-6)


def test_wrong_sizes_are_named():
    p = regulator()
    with pytest.raises(ocp.ModelError, match="'y'"):
        p.state("y", size=3, initial=[1, 2])
    with pytest.raises(ocp.ModelError, match="'x'"):
        p.dynamics(x=p["x"][:2])
    with pytest.raises(ocp.ModelError, match="size"):
        p.control("v", size=0)
