"""A damaged file is refused when it is loaded, or else works."""

import copy
import json
import math
import random
import tracemalloc
import warnings
from contextlib import suppress
from pathlib import Path

import pytest

import ocp
from ocp.collocation.mesh import Knot, Mode, Status
from ocp.files import json_format, validation
from tests.released import problems

TESTS = Path(__file__).parent.parent
FILES = {
    "solution": (TESTS / "released/92d47d4/solution.json", problems.everything),
    "rule": (TESTS / "solution/data/feedback-v1.json", lambda: ocp.catalogue.load("schaefer", T=math.inf)),
}
STRANGE = [None, True, -1, 0, 1, 2, 99, 0.5, 1e300, 10**400, "nan", "inf", "-inf", "", "a", "\ud800", [], [[]], [1], {}]


def edited(data, rng):
    """A copy with one entry replaced, removed, repeated or renamed, and the path to it."""
    parent = data = copy.deepcopy(data)
    path = []
    while True:
        keys = list(parent) if isinstance(parent, dict) else range(len(parent))
        path.append(key := "solver" if "solver" in keys and rng.random() < 0.3 else rng.choice(keys))
        if not (isinstance(parent[key], dict | list) and parent[key] and rng.random() < 0.8):
            break
        parent = parent[key]
    if (kind := rng.random()) < 0.6:
        parent[key] = rng.choice(STRANGE)
    elif kind < 0.8:
        del parent[key]
    elif isinstance(parent, list):
        parent.append(parent[key])
    else:
        parent["other"] = parent.pop(key) if kind < 0.9 else parent[key]
    return data, path


def uses(result, problem, folder):
    yield lambda: [result.save(folder / f"a.{suffix}") for suffix in ("json", "mat", "npz", "py", "m", "R")]
    yield result.plot
    yield lambda: ocp.simulate(problem, result)
    if isinstance(result, ocp.Solution):
        yield lambda: ocp.verify(problem, result)
        yield lambda: ocp.solve(problem, guess=result)


@pytest.mark.parametrize("name", FILES)
def test_seeded_edits(name, tmp_path):
    source, problem = FILES[name]
    data, rng, opened = json.loads(source.read_text()), random.Random(0), []
    for _ in range(150):
        (tmp_path / "s.json").write_text(json.dumps(edited(data, rng)[0]))
        with suppress(ocp.ModelError):
            opened.append(ocp.load(tmp_path / "s.json"))
    assert 5 < len(opened) < 75
    with warnings.catch_warnings(action="ignore"):
        assert all(str(result).encode() for result in opened)
        for result in opened[:4]:  # the rest of the uses are slow
            for use in uses(result, problem(), tmp_path):
                with suppress(ocp.ModelError, ocp.SolveError):
                    use()


@pytest.mark.parametrize(
    ("name", "path", "value", "message"),
    [
        ("solution", "format", "ocp-scan", "has the format 'ocp-scan'"),
        ("solution", "solver step", [0], "steps must count up"),
        ("solution", "solver step 1", 9, "steps must count up"),
        ("solution", "solver scales states", [], "scales do not match"),
        ("solution", "solver scales objective", 0, "scales must be positive"),
        ("solution", "solver path_multipliers", [[[0]]], "path_multipliers do not match"),
        ("solution", "solver variables", [], "do not match"),
        ("solution", "solver restart degree 0", 99, "degree must be whole numbers"),
        ("solution", "solver restart knots 0", 0, "knots do not match the steps"),
        ("solution", "solver restart modes", [[1]], "modes do not match"),
        ("solution", "units", {"t": ""}, "units lack 'x'"),
        ("solution", "arcs h 0 kind", "middle", "kind must be one of"),
        ("solution", "impulses 0 after", {}, "impulse does not match"),
        ("solution", "states x coefficients 0 0", None, "a number is missing"),
        ("solution", "states x coefficients 0 0", "nan", "must be finite"),
        ("solution", "converged", "false", "true or false"),
        ("solution", "evidence", None, "no evidence"),
        ("rule", "targets", [1e9], "beyond its stocks"),
        ("rule", "values", [1], "differ in length"),
    ],
)
def test_the_message_names_the_damage(name, path, value, message, tmp_path):
    parent = data = json.loads(FILES[name][0].read_text())
    *above, last = (int(key) if key.isdigit() else key for key in path.split())
    for key in above:
        parent = parent[key]
    parent[last] = value
    (tmp_path / "s.json").write_text(json.dumps(data))
    with pytest.raises(ocp.ModelError, match=message):
        ocp.load(tmp_path / "s.json")


def test_the_codes_of_a_restart_are_the_solvers():
    # The statuses after RESTING are those of surveys and graded meshes, from which no solve resumes.
    codes = {"knots": Knot.PINNED, "modes": Mode.CONSTANT, "continuous": 1, "status": Status.RESTING}
    assert codes == validation.RESTART_CODES
    assert validation.STEP_KNOT == Knot.STEP


@pytest.mark.parametrize("item", ["[]", "[[[[1.5]]]]", "{}", '{"ab":{"cd":1.5}}', '"ab"', "1e1", '"\\u0100a"'])
def test_the_bound_on_memory_holds(item):
    content = ('{"format": "ocp-solution", "version": 1, "a": [' + ",".join([item] * 20_000) + "]}").encode()
    tracemalloc.start()
    json_format.document(content, "a", json_format.RESULTS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak + len(content) < json_format.memory_needed(content)


def test_a_small_file_that_holds_too_much_is_refused(tmp_path):
    (tmp_path / "s.json").write_bytes(b"[" + b"{}," * 10_000_000 + b"{}]")
    with pytest.raises(ocp.ModelError, match="holds too much"):
        ocp.load(tmp_path / "s.json")
