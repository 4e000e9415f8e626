import math
import warnings

import numpy as np
import pytest

import ocp
from tests.examples import integrator
from tests.known import STUDIES

# From its low starts, a stock of `albert-yield` all but reaches zero.
ROWS = [row for row in STUDIES if "N1_0" not in row.settings]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.id)
def test_the_studies(row):
    s = ocp.solve(ocp.catalogue.load(row.name, **row.settings), "sweep")
    error = max(abs(s.objective - row.objective) - row.uncertainty, 0)
    assert error <= 1e-6 * abs(row.objective)
    assert error <= 10 * s.objective_error or error <= 1e-10 * abs(row.objective)


def test_the_singular_arc_and_the_history():
    s = ocp.solve(ocp.catalogue.load("schaefer"), "sweep")
    assert [arc.kind for arc in s.arcs["E"]] == ["upper", "singular", "upper"]
    assert s.controls["E"](7.3) == pytest.approx(351328.30, rel=1e-2)
    assert s.costates["x"](7.3) == pytest.approx(404.683132, rel=1e-4)
    assert s.controls["E"](np.linspace(0, 20, 20_001)).min() > 0.998 * 351328.30  # no undershoot at the junctions
    first_grid = [step.objective for step in s.history if step.intervals == s.history[0].intervals]
    assert len(first_grid) > 10
    assert (np.diff(first_grid) >= 0).all()


def test_a_singular_arc_with_a_free_time_and_a_fixed_end():
    s = ocp.solve(ocp.catalogue.load("goddard"), "sweep")
    assert s.objective == pytest.approx(18550.8718638, rel=1e-6)
    (thrust,) = s.controls.values()
    assert np.diff(thrust(np.linspace(0, s.end, 5001))).max() < 1e-3 * thrust(0)  # it only ever falls


def test_a_shortest_time():
    s = ocp.solve(ocp.catalogue.load("brachistochrone"), "sweep", guess={"theta": 0.7, "T": 1})
    assert s.objective == pytest.approx(0.824759143157, rel=1e-6)


def test_fourth_order():
    def errors(step):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ocp.AccuracyWarning)
            s = ocp.solve(ocp.catalogue.load("hager-lq", T=2), "sweep", tol=1e-11, step=step)
        return np.abs([s.objective - math.tanh(2), s.costates["x"](0) - 2 * math.tanh(2)])

    assert np.log2(errors(0.1) / errors(0.05)) == pytest.approx([4, 4], abs=0.2)


def test_an_idle_path_constraint_is_no_obstacle():
    assert ocp.solve(ocp.catalogue.load("bryson-denham", limit=0.3), "sweep").objective == pytest.approx(2, rel=1e-6)


def test_a_control_that_rests_on_a_kink_is_never_silent():
    p, x, u = integrator(lower=-1, upper=1)
    p.minimize(abs(u - 0.3) + u**2 / 10 + x * p.time)
    with pytest.raises(ocp.SolveError, match=r"'u' meets a kink or step at 0\.3"):
        ocp.solve(p, "sweep")


def test_an_iteration_limit_is_never_silent():
    with pytest.warns(ocp.AccuracyWarning, match="limit of time or iterations"):
        ocp.solve(ocp.catalogue.load("two-strain-tb"), "sweep", max_iterations=1)
