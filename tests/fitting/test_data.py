import json
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ocp
from tests.stocks import ALBACORE, RKQ, albacore_table, surplus


@pytest.fixture(scope="module")
def albacore():
    return ocp.fit(surplus(True), ALBACORE, RKQ)


def changed(name, row, value):
    table = albacore_table()
    table[name][row] = value
    return table


def test_tables_of_every_kind(albacore, tmp_path):
    frame = pd.DataFrame(albacore_table()).rename(columns={"cpue": "Index"}).assign(notes="ok", boats=3)
    frame[::-1].to_csv(tmp_path / "data.csv", sep=";", decimal=",", index=False)
    for data in (frame, frame.set_index("year"), tmp_path / "data.csv", frame.to_dict("list")):
        found = ocp.fit(surplus(True), data, RKQ, columns={"Index": "cpue", "boats": None}, starts=0)
        assert found.parameters == pytest.approx(albacore.parameters, rel=1e-6)


def test_the_last_row_may_hold_only_an_observation(albacore):
    found = ocp.fit(surplus(True), changed("catch", -1, math.nan), RKQ)
    assert (found.end, albacore.end) == (1989, 1990)
    assert found.final["x"] == pytest.approx(albacore.states["x"](1989), rel=1e-6)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (albacore_table() | {"cpeu": range(23)}, {}, "'cpeu' matches nothing"),
        ({name: values[:4] for name, values in albacore_table().items()}, {}, "too few rows"),
        ({name: values[:1] for name, values in albacore_table().items()}, {}, "too few rows"),
        (changed("cpue", 3, 0), {}, "'cpue'.*1970 is zero.*lognormal"),
        (changed("catch", 3, math.nan), {}, "gap in the applied 'catch' at t = 1970"),
        (changed("catch", 3, -99), {}, "-99 is negative"),
        (changed("year", 3, 1969), {}, "1969 comes twice"),
        (changed("cpue", 3, math.inf), {}, "'cpue'"),
        (albacore_table() | {"cpue": [1, 2]}, {}, "'cpue' has 2"),
        (ALBACORE, {"columns": {"catch": None}}, "control 'catch'"),
        (ALBACORE, {"columns": {"cpue": None}}, "no observation"),
        (ALBACORE, {"columns": {"cpue": "z"}}, "'z'"),
        (ALBACORE, {"columns": {"cpue": ["x"]}}, "`columns` gives"),
        (ALBACORE, {"estimate": ["r", "k"]}, "'k'"),
        (ALBACORE, {"errors": "gamma"}, "'lognormal' or 'normal'"),
        (ALBACORE, {"observed": {"catch": "mean"}}, "'catch'"),
        (ALBACORE, {"bounds": {"r": (2, 1)}}, "bounds of 'r'"),
        (ALBACORE, {"priors": {"r": (0.3, 0)}}, "prior of 'r'"),
        (ALBACORE, {"level": 95}, "level"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.fit(surplus(), data, **{"estimate": RKQ} | options)


def test_what_cannot_be_fitted_is_named():
    p = ocp.catalogue.load("albacore")
    with pytest.raises(ocp.ModelError, match="anything of 'price'"):
        ocp.fit(p, ALBACORE, ["r", "price"])
    with pytest.raises(ocp.SolveError, match="exhausted"):
        ocp.fit(p, ALBACORE, RKQ, bounds={"r": (0.01, 0.1), "K": (10, 100)})
    p.noise(x=0.1 * p["x"])
    with pytest.raises(ocp.ModelError, match="without_noise"):
        ocp.fit(p, ALBACORE, RKQ)


def test_a_fit_saves_and_loads(albacore, tmp_path):
    albacore.save(tmp_path / "fit.json")
    loaded = ocp.load(tmp_path / "fit.json")
    assert (str(loaded), loaded.parameters, loaded.final) == (str(albacore), albacore.parameters, albacore.final)
    assert loaded.samples(5, final=True) == albacore.samples(5, final=True)
    assert pickle.loads(pickle.dumps(loaded)).samples(5) == albacore.samples(5)
    assert len(loaded.plot().axes) == 4
    with pytest.raises(ocp.ModelError, match="keeps 500 samples"):
        loaded.samples(501)
    loaded.save(tmp_path / "fit.csv")
    table = ocp.read_table(tmp_path / "fit.csv")
    assert np.nansum(table.with_gaps("cpue residual") ** 2) == pytest.approx(0.280149970, rel=1e-6)
    for use in (lambda p, path: ocp.solve(p, guess=path), ocp.simulate):
        with pytest.raises(ocp.ModelError, match=r"[Ff]it"):
            use(ocp.catalogue.load("albacore"), tmp_path / "fit.json")


def test_version_1_opens_and_damage_is_refused(tmp_path):
    path = Path(__file__).parent.parent / "solution" / "data" / "fit-v1.json"
    assert ocp.load(path).parameters["r"] == pytest.approx(0.3197243, rel=1e-6)
    data = json.loads(path.read_text())
    for key in data.keys() - {"libraries"}:
        (tmp_path / "bad.json").write_text(json.dumps(data | {key: [[1.5]]}))
        with pytest.raises(ocp.ModelError):
            ocp.load(tmp_path / "bad.json")
