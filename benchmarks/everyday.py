"""The speed of everyday work: re-solving, start-up, and a scan on two processes."""

import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np

import ocp
from benchmarks import cases, results
from benchmarks.results import Row
from benchmarks.timing import median_time


def re_solve(source: str, repeats: int) -> Row:
    """The first parameter that matters moves by 1%."""
    problem = ocp.catalogue.load(source)
    last = ocp.solve(problem)
    name = next((name for name, value in last.parameters.items() if value * last.sensitivities[name]), None)
    changed = {} if name is None else {name: 1.01 * last.parameters[name]}
    cold = median_time(lambda: ocp.solve(ocp.catalogue.load(source), parameters=changed), repeats)[0]
    warm = median_time(lambda: ocp.solve(problem, parameters=changed, guess=last), repeats)[0]
    return {"problem": source, "parameter": name, "cold": cold, "warm": warm}


def start_up(repeats: int) -> Row:
    commands = {
        "import casadi": [sys.executable, "-c", "import casadi"],
        "import ocp": [sys.executable, "-c", "import ocp"],
        "ocp --help": [str(Path(sys.executable).with_name("ocp")), "--help"],
    }
    run = partial(subprocess.run, check=True, capture_output=True)
    return {name: median_time(partial(run, command), repeats)[0] for name, command in commands.items()}


def scan_times(repeats: int) -> Row:
    """Of 200 scenarios. The workers are kept between scans, so the median leaves out their start."""
    grid = {"delta": np.linspace(0.02, 0.3, 20), "x0": np.linspace(2e5, 9e5, 10)}
    scan = partial(ocp.scan, ocp.catalogue.load("schaefer"), grid, progress=False)
    return {jobs: median_time(partial(scan, jobs=int(jobs)), min(repeats, 3), 30)[0] for jobs in "12"}


def main(argv: list[str] | None = None) -> None:
    given = cases.parser(__doc__, cases.STUDY_MODELS).parse_args(argv)
    try:
        rows = [re_solve(source, given.repeats) for source in given.problems]
    except (ocp.ModelError, ocp.SolveError) as error:
        sys.exit(str(error))
    starts, scans = start_up(given.repeats), scan_times(given.repeats)
    table = [["Problem", "Cold solve [s]", "Re-solve [s]", "Ratio"]]
    table += [[r["problem"], f"{r['cold']:.3f}", f"{r['warm']:.3f}", f"{r['cold'] / r['warm']:.1f}"] for r in rows]
    means = {
        "Cold solve over re-solve": geometric_mean(row["cold"] / row["warm"] for row in rows),
        "`import ocp` over `import casadi`": starts["import ocp"] / starts["import casadi"],
        "`ocp --help` over `import casadi`": starts["ocp --help"] / starts["import casadi"],
        "A scan on one process over two": scans["1"] / scans["2"],
    }
    data = {"problems": rows, "start_up": starts, "scan": scans}
    results.save(given.out / "everyday", data, table, results.means_table(means))


if __name__ == "__main__":
    main()
