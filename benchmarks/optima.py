"""How often the default solve misses the best optimum of a random fishery, and what its search costs."""

import json
import math
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np
from joblib import Parallel, delayed

import ocp
from benchmarks import cases, results
from benchmarks.fisheries import Fishery, fishery
from benchmarks.judge import best_policies
from benchmarks.results import Row
from benchmarks.timing import median_time
from ocp.files.atomic import write_text
from ocp.solving.solve import quietly

_MISS = 1e-5  # relative: above the judge's own accuracy
_JUDGE_WORK = 5e5  # for each local solve, so that a hard one costs little


def attained(solution: ocp.Solution) -> float:
    assert solution.evidence is not None
    return solution.evidence.simulated_objective


def judged(case: Fishery) -> float:
    """What the judge's best policy attains, once a local solve has given it its digits."""
    (stock, effort, _, unit), found = case.units, [-math.inf]
    for t, stocks, efforts in best_policies(case, 3):
        guess = {f"x{i}": partial(np.interp, xp=unit * t, fp=stock * x) for i, x in enumerate(stocks.T)}
        guess |= {f"E{j}": partial(np.interp, xp=unit * t[:-1], fp=effort * u) for j, u in enumerate(efforts.T)}
        with suppress(ocp.SolveError):
            found.append(attained(quietly(case.problem(), tol=1e-6, guess=guess, work=_JUDGE_WORK)[0]))
    return max(found)


def attempt(case: Fishery, time_limit: float, starts: int | None) -> Row:
    began = time.process_time()
    try:
        s, warning = quietly(case.problem(), time_limit=time_limit, starts=starts)
        row = {"objective": attained(s), "optimality": s.optimality, "others": len(s.other_optima), "warning": warning}
    except ocp.SolveError as error:
        row = {"objective": -math.inf, "optimality": "failed", "others": 0, "warning": str(error)}
    return row | {"seconds": time.process_time() - began}


def trial(seed: int, time_limit: float, kept: Path) -> Row:
    """The judge's verdict and the plain local solve are kept, as they take most of the time."""
    case, path = fishery(seed), kept / f"{seed}.json"
    if not path.exists():
        write_text(path, json.dumps({"judge": judged(case), "local": attempt(case, time_limit, 0)["objective"]}))
    row = {"seed": seed, "states": len(case.initial), **json.loads(path.read_text()), **attempt(case, time_limit, None)}
    best = max(row["judge"], row["local"], row["objective"])
    allowed = _MISS * max(abs(best), 1e-3 * case.units[2])
    return row | {f"{name} misses": bool(best - row[name] > allowed) for name in ("objective", "local", "judge")}


def search_cost(source: str, repeats: int) -> Row:
    local, default = (
        median_time(lambda starts=starts: ocp.solve(ocp.catalogue.load(source), starts=starts), repeats)[0]  # type: ignore[misc]
        for starts in (0, None)
    )
    return {"problem": source, "local": local, "default": default}


def main(argv: list[str] | None = None) -> None:
    parser = cases.parser(__doc__, cases.STUDY_MODELS)
    parser.add_argument("--count", type=int, default=300, help="random fisheries")
    parser.add_argument("--first", type=int, default=300, help="the first seed; the search was tuned on lower ones")
    parser.add_argument("--limit", type=float, default=20.0, help="seconds for each solve")
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args(argv)
    seeds = range(given.first, given.first + given.count)
    rows = Parallel(given.jobs)(delayed(trial)(seed, given.limit, given.out / "judged") for seed in seeds)
    table = [
        ["Stocks", "Problems", "Default misses", "`starts=0` misses", "Judge misses", "Warned or failed", "Median [s]"]
    ]
    for n in sorted({row["states"] for row in rows}):
        own = [row for row in rows if row["states"] == n]
        counts = (
            sum(bool(row[key]) for row in own)
            for key in ("objective misses", "local misses", "judge misses", "warning")
        )
        table.append([*map(str, (n, len(own), *counts)), f"{median(row['seconds'] for row in own):.2f}"])
    costs = [search_cost(source, given.repeats) for source in given.problems]
    times = [["Problem", "`starts=0` [s]", "Default [s]", "Ratio"]]
    times += [
        [c["problem"], *(f"{x:.2f}" for x in (c["local"], c["default"], c["default"] / c["local"]))] for c in costs
    ]
    times.append(["Geometric mean", "", "", f"{geometric_mean(c['default'] / c['local'] for c in costs):.2f}"])
    results.save(given.out / "optima", {"fisheries": rows, "costs": costs}, table, times)


if __name__ == "__main__":
    main()
