import math

import numpy as np
import pytest

import ocp
from tests import examples


def test_the_two_cycle_behind_the_lake_albert_table():
    start = {"h1": 0.5, "h2": 0.5, "h3": 0.5}
    with pytest.raises(ocp.SolveError, match=r"100 iterations.*two-cycle") as caught:
        ocp.solve(ocp.catalogue.load("albert-effort"), "classic", step=0.25, damping=0, max_iterations=100, guess=start)
    last = caught.value.last_iterate
    assert [h(46) for h in last.controls.values()] == pytest.approx([0.10356, 0.13200, 0.41879], abs=1e-5)
    assert [n(46) for n in last.states.values()] == pytest.approx([32.36551, 7.02524, 13.08690], abs=1e-5)


@pytest.mark.parametrize("problem", [lambda: ocp.catalogue.load("schaefer"), examples.unstable_lq])
def test_it_reports_that_it_did_not_converge(problem):
    with pytest.raises(ocp.SolveError, match=r"did not converge|diverged"):
        ocp.solve(problem(), "classic")


def test_it_converges_on_a_regular_problem():
    s = ocp.solve(examples.epidemic(), "classic")
    assert s.objective == pytest.approx(22.52095, rel=1e-5)
    assert s.history[-1].residual <= 1e-3


@pytest.mark.filterwarnings("ignore::ocp.AccuracyWarning")
def test_averaged_midpoints_make_it_second_order():
    def error(step):
        s = ocp.solve(ocp.catalogue.load("hager-lq"), "classic", tol=1e-11, step=step, max_iterations=500)
        return abs(s.states["x"](1) - 1 / math.cosh(1))

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(2, abs=0.1)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ocp.SolveError, match="cannot handle fixed final values"):
        ocp.solve(examples.consumption(final=0), "classic")


def test_a_control_that_damping_leaves_just_short_of_its_bound_is_not_called_singular():
    solution = ocp.solve(ocp.catalogue.load("schaefer", E_max=394444, T=4), "classic")
    assert [arc.kind for arc in solution.arcs["E"]] == ["upper"]
