import json
import shutil
from pathlib import Path

import pytest

import ocp
from tests.stocks import ALBACORE


def test_from_a_table_to_scenarios(run):
    shutil.copy(ALBACORE, "data.csv")
    files = "--out fit.json --plot fit.png --report fit.html --samples samples.csv --count 3"
    found = json.loads(run(f"fit albacore data.csv --estimate r,K,q --observed cpue=mean {files} --json").stdout)
    assert found["parameters"]["K"] == ocp.load("fit.json").parameters["K"] == pytest.approx(238.107, rel=1e-5)
    assert found["derived"]["MSY"]["interval"][0] < 19.6 < found["derived"]["MSY"]["interval"][1]
    assert "238.107" in Path("fit.html").read_text(encoding="utf-8")
    assert Path("fit.png").exists()
    assert len(json.loads(run("robust albacore --scenarios samples.csv --json").stdout)["objectives"]) == 3


def test_bounds_priors_and_refusals(run):
    shutil.copy(ALBACORE, "data.csv")
    line = "fit albacore data.csv --estimate r,K,q"
    assert "rests on its bound" in run(f"{line} --bound r=:0.25 --prior K=300:0.5 --errors normal").output
    for more in ("--out data.csv", "--column cpue=-", "--count 5", "--prior r=1", "--bound r=a:b"):
        assert run(f"{line} {more}").exit_code == 2
