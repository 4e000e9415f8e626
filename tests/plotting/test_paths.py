import numpy as np

import ocp
from ocp.plotting.paths import polyline


def test_panels_carry_units(sardinella, tmp_path):
    figure = sardinella.plot(tmp_path / "plot.png")
    titles = [ax.get_title("left") for ax in figure.axes]
    assert titles[:3] == ["x [10³ t]", "E [10³ trips/yr]", "shadow price of x [per t]"]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_switch_is_drawn_upright(sardinella):
    t, effort = polyline(sardinella.controls["E"])
    assert (np.diff(t)[np.abs(np.diff(effort)) > 1000] == 0).all()


def test_dollar_signs_are_not_mathematics(tmp_path):
    p = ocp.Problem(r"costs in $ and $\nonsense{")
    u = p.control("_u", unit=r"$/$^")
    p.state("x", initial=0, final=1)
    p.horizon(1)
    p.dynamics(x=u)
    p.minimize(u**2)
    ocp.solve(p).plot(tmp_path / "plot.svg")
    assert "costs in $ and $" in (tmp_path / "plot.svg").read_text()


def test_jumps_are_upright_and_closures_shaded():
    t, x = polyline(ocp.solve(ocp.catalogue.load("pulse-harvest", m=2)).states["x"])
    assert (np.diff(t)[np.diff(x) < -1] == 0).all()
    assert (np.diff(x) < -1).sum() == 2
    axes = ocp.solve(ocp.catalogue.load("closed-seasons", T=3)).plot().axes
    assert len(axes[0].collections[0].get_paths()) == 3
