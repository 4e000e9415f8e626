import math
import warnings

import numpy as np
import pytest

import ocp
from tests.examples import hager_costate

# Hager's problem over a longer horizon, so that the errors stay above rounding.
HORIZON = 4


def errors(intervals, degree):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ocp.AccuracyWarning)
        s = ocp.solve(ocp.catalogue.load("hager-lq", T=HORIZON), mesh=intervals, degree=degree)
    t = np.linspace(0, HORIZON, 1001)
    exact = np.cosh(HORIZON - t) / math.cosh(HORIZON)
    return np.array(
        [
            abs(s.objective - math.tanh(HORIZON)),
            abs(s.costates["x"](0) - 2 * math.tanh(HORIZON)),
            np.abs(s.states["x"](t) - exact).max(),
        ]
    )


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_radau_has_order_2n_minus_1_at_the_breaks_and_n_plus_1_between(degree):
    coarse = 128 if degree == 1 else 32
    orders = np.log2(errors(coarse, degree) / errors(2 * coarse, degree))
    assert orders == pytest.approx([2 * degree - 1, 2 * degree - 1, min(degree + 1, 2 * degree - 1)], abs=0.2)


def test_a_mesh_of_given_breaks():
    s = ocp.solve(ocp.catalogue.load("hager-lq"), mesh=[0, 0.1, 0.5, 1], degree=8)
    assert s.states["x"].breaks == pytest.approx([0, 0.1, 0.5, 1])
    assert s.costates["x"](0.3) == pytest.approx(hager_costate(0.3), abs=1e-9)
