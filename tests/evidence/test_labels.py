"""An arc's label agrees with the control on it."""

import numpy as np
import pytest

import ocp
from ocp.model.scenario import bind

BY_COLLOCATION = ["schaefer", "compensation", "depensation", "bang-bang", "goddard", "mine", "closed-seasons", "ramsey"]
BY_SWEEP = ["compensation", "bang-bang", "fuller"]


def assert_labels_agree(p, s):
    limits = bind(p).limits
    for (name, arcs), lower, upper in zip(s.arcs.items(), limits.control_lower, limits.control_upper):
        size = upper - lower if np.isfinite(upper - lower) else 1.0
        for arc in arcs:
            u = s.controls[name](arc.start + min(arc.end - arc.start, 50) * np.linspace(0.02, 0.98, 49))
            away = {"lower": np.median(u - lower) / size, "upper": np.median(upper - u) / size}
            if arc.kind in away:
                assert away[arc.kind] < 1e-4, (name, arc)
            elif arc.kind != "fixed":
                assert min(away.values()) > 1e-6, (name, arc)


@pytest.mark.parametrize(
    ("name", "method"), [(name, "collocation") for name in BY_COLLOCATION] + [(name, "sweep") for name in BY_SWEEP]
)
def test_in_the_catalogue(name, method):
    p = ocp.catalogue.load(name)
    assert_labels_agree(p, ocp.solve(p, method))


def test_on_a_bound_that_holds_the_control_with_no_force():
    p = ocp.Problem()
    x, u = p.state("x", initial=1), p.control("u", lower=0)
    p.horizon(3)
    p.dynamics(x=u - x)
    p.minimize(u**2)
    assert [arc.kind for arc in ocp.solve(p).arcs["u"]] == ["lower"]
