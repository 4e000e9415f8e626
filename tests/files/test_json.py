import json
import math
import os
from pathlib import Path

import numpy as np
import pytest

import ocp

# Files as each released format version wrote them. They must open in every later release, so never regenerate one.
DATA = Path(__file__).parent.parent / "solution" / "data"


@pytest.mark.parametrize(
    ("name", "settings"), [("schaefer", {"T": math.inf}), ("pulse-harvest", {"m": 2}), ("bryson-denham", {})]
)
def test_a_round_trip_is_exact(name, settings, tmp_path):
    p = ocp.catalogue.load(name, **settings)
    s = ocp.solve(p)
    s.save(tmp_path / "a.json")
    loaded = ocp.load(tmp_path / "a.json")
    loaded.save(tmp_path / "b.json")
    assert (tmp_path / "a.json").read_bytes() == (tmp_path / "b.json").read_bytes()
    t = np.linspace(0, min(s.end, 50), 101)
    for group in ("states", "controls", "costates", "outputs"):
        assert all((curve(t) == getattr(loaded, group)[key](t)).all() for key, curve in getattr(s, group).items())
    assert (str(loaded), loaded.evidence, loaded.impulses, loaded.arcs) == (str(s), s.evidence, s.impulses, s.arcs)
    assert len(ocp.solve(p, guess=loaded).history) == 1


def test_version_1_opens():
    s = ocp.load(DATA / "solution-v1.json")
    assert (s.objective, s.controls["E"](7.3), s.costates["x"](7.3)) == pytest.approx(
        (982138998.593, 351328.303928, 404.683132)
    )
    assert s.evidence.passed
    assert len(s.plot().axes) == 5
    assert ocp.solve(ocp.catalogue.load("schaefer"), guess=s).objective == pytest.approx(s.objective, rel=1e-10)
    assert ocp.load(DATA / "pulses-v1.json").states["x"](5) == pytest.approx(50)
    assert ocp.load(DATA / "feedback-v1.json").value(560_000) == pytest.approx(948468000, rel=1e-4)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: text.replace('"version": 1', '"version": 4'), "version 4, which is newer"),
        (lambda text: text.replace('"breaks"', '"brakes"'), "lacks the field 'breaks'"),
        (lambda text: json.dumps(json.loads(text) | {"breaks": [0, 1]}), "do not match"),
        (lambda text: "[1, 2]", "not saved by ocp"),
    ],
)
def test_a_bad_file_gets_a_message(spoil, message, tmp_path):
    (tmp_path / "s.json").write_text(spoil((DATA / "solution-v1.json").read_text()))
    with pytest.raises(ocp.ModelError, match=message):
        ocp.load(tmp_path / "s.json")


@pytest.mark.parametrize("suffix", ["json", "csv", "mat", "npz", "py", "m", "R"])
def test_a_failed_write_leaves_the_earlier_file(sardinella, suffix, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / f"s.{suffix}").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"Cannot write.*No space"):
        sardinella.save(path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("earlier", [path])


def test_a_failed_iterate_is_never_exported_as_a_policy(tmp_path):
    with pytest.raises(ocp.SolveError) as caught:
        ocp.solve(ocp.catalogue.load("schaefer"), "classic", max_iterations=2)
    caught.value.last_iterate.save(tmp_path / "s.json")
    assert not ocp.load(tmp_path / "s.json").converged
    with pytest.raises(ocp.ModelError, match="failed solve"):
        caught.value.last_iterate.save(tmp_path / "s.csv")
