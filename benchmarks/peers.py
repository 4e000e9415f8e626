"""Our solve, with and without its search, beside YAPSS, rockit, MAPTOR, GEKKO and a plain CasADi script, in one run."""

import json
import subprocess
import sys
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import ocp
from benchmarks import cases, portable, results
from benchmarks.methods import attempt
from benchmarks.results import Row

PUBLIC = ("hager-lq", "commercial-fishery", "bryson-denham", "hypersensitive", "lotka-fishing", "two-strain-tb")
SERIES = ("monthly_prices", "monthly_prices_linear", "monthly_prices_smooth", "seasonal_growth")
OURS = {"ocp": "ocp", "local": "ocp, starts=0"}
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
    print(f"Running {PEERS[peer]}", flush=True)
    command = [str(python.absolute()), "-m", "benchmarks.rivals.worker", peer]
    done = subprocess.run(command, input=json.dumps(request), capture_output=True, text=True, cwd=_HERE.parent)
    if done.returncode:
        raise SystemExit(f"{PEERS[peer]} could not be run:\n{done.stderr}")
    return json.loads(done.stdout)


def time_to(rows: list[Row], error: float) -> float | None:
    """The time of the fastest single run that is that accurate. The search for its mesh is free."""
    return min((row["seconds"] for row in rows if row.get("error", 1.0) <= error), default=None)


def _runs(rows: list[Row], problem: str, solver: str) -> list[Row]:
    return [row for row in rows if (row["problem"], row["solver"]) == (problem, solver)]


def ratios(rows: list[Row], problems: list[str], limit: float) -> tuple[float | None, float]:
    """Our time without the search over YAPSS's default, and the fastest package's time to 1e-8 over our default's.
    Whoever does not get there counts as the limit."""

    def seconds(problem: str, solver: str) -> float:
        return time_to(_runs(rows, problem, solver), 1e-8) or limit

    yapss = {problem: _runs(rows, problem, "yapss")[0] for problem in problems}
    # A failure has no time to compare with.
    local = [
        seconds(p, "local") / row.get("seconds", limit) for p, row in yapss.items() if row.get("failure") != "fails"
    ]
    best = [min(seconds(problem, name) for name in PACKAGES) / seconds(problem, "ocp") for problem in problems]
    return geometric_mean(local) if local else None, geometric_mean(best)


def tables(rows: list[Row], limit: float) -> list[list[list[str]]]:
    solvers, problems = OURS | PEERS, list(dict.fromkeys(row["problem"] for row in rows))
    defaults, reaching = [["Problem", *solvers.values()]], [["Problem", "ocp", *PEERS.values()]]
    for problem in problems:
        firsts = [_runs(rows, problem, name)[0] for name in solvers]
        defaults.append([problem, *(r.get("failure") or f"{r['seconds']:.2f} s, {r['error']:.0e}" for r in firsts)])
        times = [[time_to(_runs(rows, problem, name), error) for error in (1e-6, 1e-8)] for name in ("ocp", *PEERS)]
        reaching.append([problem, *(" / ".join(f"{t:.2f}" if t else "–" for t in pair) for pair in times)])
    groups = {
        "Without series or seasons": [problem for problem in problems if problem not in SERIES],
        "With series or seasons": [problem for problem in problems if problem in SERIES],
        "All": problems,
    }
    means = [["Problems", "`starts=0` over YAPSS's default", "The fastest package to 1e-8 over our default"]]
    for name, group in groups.items():
        if group:
            means.append([name, *("–" if mean is None else f"{mean:.3g}" for mean in ratios(rows, group, limit))])
    return [defaults, reaching, means]


def run_ours(optima: dict[str, float], repeats: int) -> list[Row]:
    return [
        {"problem": source, "solver": solver, **attempt(source, optimum, repeats, starts=starts)}
        for source, optimum in optima.items()
        for solver, starts in zip(OURS, (None, 0))
    ]


def main(argv: list[str] | None = None) -> None:
    parser = cases.parser(__doc__, [*cases.STUDY_MODELS, *PUBLIC, *SERIES])
    parser.add_argument("--limit", type=float, default=30.0, help="the time limit of a solve, in seconds")
    parser.add_argument("--jobs", type=int, default=2, help="solvers that run at a time, ours among them")
    parser.add_argument("--python", type=Path, help="a Python that has the peers; by default they go into OUT/env")
    given = parser.parse_args(argv)
    optima = {source: cases.optimum(source) for source in given.problems}
    described = {}
    for source, optimum in optima.items():
        try:
            described[source] = portable.describe(cases.load(source), optimum) | {"optimum": optimum}
        except ocp.ModelError as error:
            sys.exit(f"{source}: {error}")
    python = given.python or environment(given.out / "env")
    cases.warm_up()
    warm_up = portable.describe(ocp.catalogue.load("hager-lq"), 1.0)
    request = {"problems": described, "warm_up": warm_up, "limit": given.limit, "repeats": given.repeats}
    with ThreadPoolExecutor(given.jobs) as pool:
        tasks = [pool.submit(run_ours, optima, given.repeats)]
        tasks += [pool.submit(run_peer, python, peer, request) for peer in PEERS]
        rows = [row for task in tasks for row in task.result()]
    results.save(given.out / "peers", rows, *tables(rows, given.limit))
    results.work_precision(given.out / "peers.png", rows, {"ocp": "ocp"} | PEERS)


if __name__ == "__main__":
    main()
