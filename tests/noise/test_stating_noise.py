import math
import pickle

import pytest

import ocp
from tests.noisy import oscillator, pindyck, stock


@pytest.mark.parametrize(
    "function",
    [ocp.solve, ocp.cross_check, ocp.analysis.conditions, lambda p: ocp.scan(p, {"r": [1.0]})],
    ids=["solve", "cross_check", "conditions", "scan"],
)
def test_noise_is_never_ignored(function):
    with pytest.raises(ocp.ModelError, match="without_noise"):
        function(ocp.catalogue.load("noisy-sardinella"))


def test_solve_points_to_feedback():
    with pytest.raises(ocp.ModelError, match=r"ocp\.feedback"):
        ocp.solve(pindyck())


def test_without_its_noise_it_is_the_plain_problem():
    p = ocp.catalogue.load("noisy-sardinella")
    for plain in (p.without_noise(), ocp.catalogue.load("noisy-sardinella", sigma=0)):
        assert ocp.solve(plain).objective == pytest.approx(1_026_642_825, rel=1e-8)
    with pytest.raises(ocp.ModelError, match="noise"):
        ocp.solve(p)


@pytest.mark.parametrize(
    ("diffusions", "correlation", "message"),
    [
        ({"z": 1}, None, "'z'"),
        ({"x": 1, "y": 1}, [[1, 2], [2, 1]], "correlation"),
        ({"x": 1, "y": 1}, [[1, 0.5], [0.1, 1]], "correlation"),
        ({"x": 1, "y": 1}, [[1]], "correlation"),
    ],
)
def test_bad_noise_is_named(diffusions, correlation, message):
    def run():
        (p := oscillator()).noise(diffusions, correlation=correlation)
        ocp.simulate(p, {"u": 0}, paths=10)

    with pytest.raises(ocp.ModelError, match=message):
        run()


def test_noise_with_a_delay_is_refused():
    p, x, u = stock(end=5)
    p.dynamics(x=p.delayed(x, 1) - u)
    p.noise(x=0.1 * x)
    p.maximize(u)
    with pytest.raises(ocp.ModelError, match="delay"):
        ocp.simulate(p, {"u": 0}, paths=10)


def test_noise_survives_pickling():
    one, other = (ocp.simulate(p, {"u": 0}, paths=50) for p in (oscillator(), pickle.loads(pickle.dumps(oscillator()))))
    assert one.objective == other.objective
    assert 0 < one.objective_error < math.inf
