"""The speed of everyday work: re-solving, the sweep against NumPy loops, start-up, and a scan on two processes."""

import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np

import ocp
from benchmarks import cases, results
from benchmarks.loops import seconds_in_passes
from benchmarks.results import Row, target
from benchmarks.timing import median_time
from ocp.plotting import style


def re_solve(source: str, repeats: int) -> Row:
    """The first parameter that matters moves by 1%."""
    problem = ocp.catalogue.load(source)
    last = ocp.solve(problem)
    name = next((name for name, value in last.parameters.items() if value * last.sensitivities[name]), None)
    changed = {} if name is None else {name: 1.01 * last.parameters[name]}
    cold = median_time(lambda: ocp.solve(ocp.catalogue.load(source), parameters=changed), repeats)[0]
    warm = median_time(lambda: ocp.solve(problem, parameters=changed, guess=last), repeats)[0]
    return {"problem": source, "parameter": name, "cold": cold, "warm": warm}


def against_loops(source: str, repeats: int) -> Row:
    ocp.solve(ocp.catalogue.load("hager-lq"), "sweep")  # imports aside
    seconds, sweep = median_time(lambda: ocp.solve(ocp.catalogue.load(source), "sweep"), repeats)
    return {"sweep": seconds, **seconds_in_passes(ocp.catalogue.load(source), sweep, repeats)}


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
        rows = [re_solve(source, given.repeats) | against_loops(source, given.repeats) for source in given.problems]
    except (ocp.ModelError, ocp.SolveError) as error:
        sys.exit(str(error))
    starts, scans = start_up(given.repeats), scan_times(given.repeats)
    columns = {
        "cold": "Cold solve",
        "warm": "Re-solve",
        "sweep": "Whole sweep",
        "passes": "Its passes",
        "loops": "As NumPy loops",
    }
    table = [["Problem", *(f"{label} [s]" for label in columns.values())]]
    table += [[row["problem"], *(f"{row[key]:.4f}" for key in columns)] for row in rows]
    targets = [
        results.TARGET_HEADER,
        target("Cold solve over re-solve", geometric_mean(row["cold"] / row["warm"] for row in rows), "≥", 5),
        target(
            "NumPy loops over the sweep's passes", geometric_mean(row["loops"] / row["passes"] for row in rows), "≥", 20
        ),
        target(
            "NumPy loops over the whole sweep, with its checks",
            geometric_mean(row["loops"] / row["sweep"] for row in rows),
            "≥",
            20,
        ),
        *(
            target(f"`{name}` over `import casadi`", starts[name] / starts["import casadi"], "≤", 2)
            for name in ("import ocp", "ocp --help")
        ),
        target("A scan on one process over two", scans["1"] / scans["2"], "≥", 1.6),
    ]
    results.save(given.out / "everyday", {"problems": rows, "start_up": starts, "scan": scans}, table, targets)
    figure, (ax,) = style.new_figure(size=(7, 1.6 + 0.4 * len(rows)))
    for i, (key, label) in enumerate(columns.items()):
        ax.plot([row[key] for row in rows], range(len(rows)), "osD^v"[i], color=style.COLOURS[i], label=label)
    ax.set(xscale="log", xlabel="time [s]")
    ax.set_yticks(range(len(rows)))
    ax.yaxis.set_major_formatter(lambda y, _: style.literal(rows[round(y)]["problem"]))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    style.finish(figure, given.out / "everyday.png")


if __name__ == "__main__":
    main()
