import numpy as np
import pytest

import ocp


def legend(ax):
    return ax.get_legend_handles_labels()[1]


def test_yield_curves_mark_the_reference_points():
    axes = ocp.plotting.yield_curves(ocp.catalogue.load("schaefer")).axes
    assert {"MSY", "MEY", "open access"} <= set(legend(axes[1]))
    assert axes[0].lines[0].get_ydata().max() == pytest.approx(355_000, rel=1e-4)


def test_flows():
    (ax,) = ocp.plotting.solution_curves(ocp.catalogue.load("depensation"), {"E": 1e6}).axes
    assert [label.split()[0] for label in legend(ax)] == ["stable", "unstable", "stable"]
    (ax,) = ocp.plotting.phase_portrait(ocp.catalogue.load("predator-prey"), {"E": 1e5}).axes
    assert {"x′ = 0", "y′ = 0", "saddle", "stable node"} == set(legend(ax))


def test_the_shadow_price_meets_the_net_revenue_on_the_singular_arc(sardinella):
    price, revenue = ocp.plotting.shadow_price(ocp.catalogue.load("schaefer"), sardinella).axes[0].lines
    singular = (price.get_xdata() > 0.5) & (price.get_xdata() < 18.9)
    assert np.allclose(price.get_ydata()[singular], revenue.get_ydata()[singular], rtol=1e-7)
    assert revenue.get_ydata()[0] == pytest.approx(600 - 195 / 1.35)
