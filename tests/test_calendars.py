from itertools import pairwise

import numpy as np
import pytest

import ocp


def test_lotka_calendars_approach_the_relaxed_optimum_from_above():
    p = ocp.catalogue.load("lotka-fishing")
    relaxed = ocp.solve(p)
    calendars = [ocp.calendar(p, seasons, relaxed=relaxed) for seasons in (1, 2, 4, 8, 16)]
    losses = [found.loss for found in calendars]
    assert all(0 < later < earlier for earlier, later in pairwise(losses))
    assert losses[-1] < 1e-4
    found = calendars[2]
    assert len(found.seasons) == 4
    assert set(found.solution.controls["u"](np.linspace(0, 12, 500))) == {0, 1}
    assert ocp.simulate(p, {"u": found.solution.controls["u"]}).objective == pytest.approx(found.objective, rel=1e-8)


def test_a_shortest_season():
    found = ocp.calendar(ocp.catalogue.load("schaefer", T=8), shortest=0.75)
    assert np.diff(np.ravel(found.seasons)).min() >= 0.75 - 1e-8
    assert 0 < found.loss < 0.05 * found.objective
    assert "Loss" in str(found)


def test_a_calendar_needs_a_limit_and_bounds():
    with pytest.raises(ocp.ModelError, match="needs a limit"):
        ocp.calendar(ocp.catalogue.load("schaefer"))
    with pytest.raises(ocp.ModelError, match="finite bounds"):
        ocp.calendar(ocp.catalogue.load("mine"), 2)
