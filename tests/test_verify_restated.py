"""`verify` examines a problem in the form in which it was solved."""

import json
from dataclasses import replace

import casadi as ca
import pytest

import ocp


def fishery(revenue=lambda h: ca.fmin(h, 0.3) + 0.4 * ca.fmax(h - 0.3, 0), growth=lambda x: 1.4 * x * (1 - x), power=1):
    p = ocp.Problem()
    x, E = p.state("x", initial=0.8), p.control("E", lower=0, upper=1.2)
    p.horizon(4)
    p.dynamics(x=growth(x) - E**power * x)
    p.maximize(revenue(E**power * x) - 0.1 * E - 0.05 * E**2, discount=0.1)
    return p


FORMS = {
    "slack": {},
    "wall": {"revenue": lambda h: h, "growth": lambda x: ca.fmin(2 * x, 0.7) - 0.6 * x},
    "power": {"revenue": lambda h: h, "power": 0.6},
}


@pytest.mark.parametrize("form", FORMS)
def test_a_restated_solution_is_saved_and_verified(form, tmp_path):
    p = fishery(**FORMS[form])
    ocp.solve(p, starts=0).save(path := tmp_path / "s.json")
    s, text = ocp.load(path), path.read_text()
    s.save(path)
    assert (path.read_text(), json.loads(text)["version"]) == (text, 1)
    assert ocp.verify(p, s).passed
    assert not ocp.verify(p, s, scale=1.01).passed
    assert not ocp.verify(p, replace(s, _trajectory=replace(s._trajectory, states=1.01 * s._trajectory.states))).passed


def test_another_problem_or_a_damaged_entry_is_noticed(tmp_path):
    s = ocp.solve(fishery(), starts=0)
    assert not ocp.verify(fishery(lambda h: ca.fmin(h, 0.32) + 0.4 * ca.fmax(h - 0.32, 0)), s).passed
    with pytest.raises(ocp.ModelError, match="kinks"):
        ocp.verify(fishery(lambda h: h), s)
    s.save(path := tmp_path / "s.json")
    text = path.read_text()
    for part, field, value in (("form", "logarithms", [3]), ("trajectory", "step", [0]), ("trajectory", "states", [])):
        data = json.loads(text)
        data["solver"]["restated"][part][field] = value
        path.write_text(json.dumps(data))
        with pytest.raises(ocp.ModelError, match="damaged"):
            ocp.load(path)
