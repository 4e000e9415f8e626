import dataclasses
import pickle

import numpy as np
import pytest


def test_numbers_and_arrays(sardinella):
    effort = sardinella.controls["E"]
    assert type(effort(7.3)) is float
    assert effort([[1, 2], [3, 4]]).shape == (2, 2)
    assert effort([]).shape == (0,)


def test_bounds_hold_exactly(sardinella):
    effort = sardinella.controls["E"](np.linspace(0, 20, 5001))
    assert effort.max() == 646_450
    assert effort.min() >= 0


def test_continuous_from_the_right(sardinella):
    switch, effort = sardinella.arcs["E"][0].end, sardinella.controls["E"]
    assert (effort(switch, "left"), effort(switch)) == (646_450, pytest.approx(351328.30))


def test_outputs_are_their_expressions(sardinella):
    t = np.linspace(0, 20, 401)
    catch = 1.8e-6 * sardinella.controls["E"](t) * sardinella.states["x"](t)
    assert sardinella.outputs["catch"](t) == pytest.approx(catch, rel=1e-9)


def test_mistakes_are_named(sardinella):
    with pytest.raises(ValueError, match="t = 21 lies outside the horizon"):
        sardinella.states["x"](21)
    with pytest.raises(KeyError, match="Did you mean 'E'"):
        sardinella.controls["e"]


def test_it_is_frozen_and_pickles(sardinella):
    with pytest.raises(dataclasses.FrozenInstanceError):
        sardinella.objective = 0
    assert pickle.loads(pickle.dumps(sardinella)).states["x"](3) == sardinella.states["x"](3)


def test_the_summary(sardinella):
    text = str(sardinella)
    for part in (
        "982,138,998.59",
        "±",
        "upper to 0.46185117, singular to 18.951042",
        "Legendre-Clebsch",
        "Optimality: global",
    ):
        assert part in text
