"""Our solve without its search, beside YAPSS, rockit, MAPTOR, GEKKO and a plain CasADi script, in one run."""

import json
import math
import subprocess
import sys
import venv
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import ocp
from benchmarks import cases, portable, results
from benchmarks.methods import attempt
from benchmarks.results import Row

PUBLIC = ("hager-lq", "commercial-fishery", "bryson-denham", "hypersensitive", "lotka-fishing", "two-strain-tb")
PACKAGES = {"yapss": "YAPSS", "rockit": "rockit", "maptor": "MAPTOR", "gekko": "GEKKO"}
PEERS = PACKAGES | {"script": "CasADi script"}
_HERE = Path(__file__).parent


def environment(folder: Path) -> Path:
    """The Python of the peers' own environment, which is made on first use."""
    python, ready = folder / "bin" / "python", folder / "installed"
    if not ready.exists():
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "-r", _HERE / "rivals" / "requirements.txt"], check=True)
        ready.touch()
    return python


def run_peer(python: Path, peer: str, request: dict[str, Any]) -> list[Row]:
    command = [str(python.absolute()), "-m", "benchmarks.rivals.worker", peer]
    done = subprocess.run(command, input=json.dumps(request), capture_output=True, text=True, cwd=_HERE.parent)
    if done.returncode:
        raise SystemExit(f"{PEERS[peer]} could not be run:\n{done.stderr}")
    return json.loads(done.stdout)


def time_to(rows: list[Row], error: float) -> float | None:
    """The time of the fastest single run that is that accurate. The search for its mesh is free."""
    return min((row["seconds"] for row in rows if row.get("error", 1.0) <= error), default=None)


def tables(rows: list[Row], limit: float) -> list[list[list[str]]]:
    header = ["Problem", "ocp", *PEERS.values()]
    defaults, reaching, against_yapss, against_best = [header], [header], [], []
    for problem in dict.fromkeys(row["problem"] for row in rows):
        own = {name: [r for r in rows if (r["problem"], r["solver"]) == (problem, name)] for name in ("ocp", *PEERS)}
        firsts = [runs[0] for runs in own.values()]
        defaults.append([problem, *(r.get("failure") or f"{r['seconds']:.2f} s, {r['error']:.0e}" for r in firsts)])
        times = {name: [time_to(runs, error) for error in (1e-6, 1e-8)] for name, runs in own.items()}
        reaching.append([problem, *(" / ".join(f"{t:.2f}" if t else "–" for t in pair) for pair in times.values())])
        ours = times["ocp"][1] or limit
        if own["yapss"][0].get("failure") != "fails":  # a failure has no time to compare with
            against_yapss.append(ours / own["yapss"][0].get("seconds", limit))
        against_best.append(min(times[name][1] or limit for name in PACKAGES) / ours)
    targets = [
        results.TARGET_HEADER,
        results.target(
            "Our time without the search over YAPSS's default", geometric_mean(against_yapss or [math.nan]), "≤", 1
        ),
        results.target("The fastest package's time to 1e-8 over ours", geometric_mean(against_best), "≥", 10),
    ]
    return [defaults, reaching, targets]


def main(argv: list[str] | None = None) -> None:
    parser = cases.parser(__doc__, [*cases.STUDY_MODELS, *PUBLIC])
    parser.add_argument("--limit", type=float, default=5.0, help="the time limit of a solve, in seconds")
    parser.add_argument("--python", type=Path, help="a Python that has the peers; by default they go into OUT/env")
    given = parser.parse_args(argv)
    optima = {source: cases.optimum(source) for source in given.problems}
    described = {}
    for source, optimum in optima.items():
        try:
            described[source] = portable.describe(ocp.catalogue.load(source), optimum) | {"optimum": optimum}
        except ocp.ModelError as error:
            sys.exit(f"{source}: {error}")
    python = given.python or environment(given.out / "env")
    ocp.solve(ocp.catalogue.load("hager-lq"))  # imports aside
    rows = [
        {"problem": s, "solver": "ocp", **attempt(s, optimum, given.repeats, starts=0)} for s, optimum in optima.items()
    ]
    warm_up = portable.describe(ocp.catalogue.load("hager-lq"), 1.0)
    for peer, label in PEERS.items():
        print(f"Running {label}", flush=True)
        request = {"problems": described, "warm_up": warm_up, "limit": given.limit, "repeats": given.repeats}
        rows += run_peer(python, peer, request)
    results.save(given.out / "peers", rows, *tables(rows, given.limit))
    results.work_precision(given.out / "peers.png", rows, {"ocp": "ocp"} | PEERS)


if __name__ == "__main__":
    main()
