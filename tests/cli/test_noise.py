import json
from pathlib import Path

import pytest


def test_from_a_rule_to_its_risk(run):
    refused = run("solve noisy-sardinella")
    assert (refused.exit_code, "--feedback" in refused.output, "--no-noise" in refused.output) == (2, True, True)
    rule = json.loads(run("solve noisy-sardinella --feedback --tol 1e-5 --out rule.json --json").stdout)
    assert rule["switches"]["E"] == pytest.approx([551_641], rel=1e-4)
    line = "simulate noisy-sardinella rule.json --set T=3 --paths 200 --risk x<=6e5 --risk x<=1e5 --plot fan.png --json"
    paths = json.loads(run(line).stdout)
    assert paths["paths"] == 200
    assert list(paths["risks"].values()) == pytest.approx([1, 0], abs=0.01)
    assert Path("fan.png").exists()
    long_run = json.loads(run("analyze noisy-sardinella --policy rule.json --json").stdout)["long_run"]
    assert long_run["mean"] == pytest.approx(555_000, rel=0.01)


def test_robust(run):
    mean, worst = (
        json.loads(run(f"robust escapement x0=.5,1 --risk {risk} --json").stdout) for risk in ("mean", "worst")
    )
    assert mean["objective"] == pytest.approx(sum(mean["objectives"]) / 2)
    assert min(mean["objectives"]) <= worst["objective"] * (1 + 1e-7)
    assert worst["objective"] == pytest.approx(min(worst["objectives"]))
