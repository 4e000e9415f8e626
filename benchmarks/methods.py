"""Collocation against the safeguarded and the classic sweep: error, time, iterations, memory and failures."""

from typing import Any

import ocp
from benchmarks import cases, results
from benchmarks.results import Row
from benchmarks.timing import in_new_process, median_time, peak_megabytes
from ocp.model.compiler import compile_problem
from ocp.solving.solve import quietly

LABELS = {"collocation": "Collocation", "sweep": "Safeguarded sweep", "classic": "Classic sweep"}
TOLERANCES = {"collocation": (1e-8, 1e-4, 1e-10), "sweep": (1e-6, 1e-3, 1e-8), "classic": (1e-3, 1e-6)}  # default first


def attempt(source: str, reference: float, repeats: int, **options: Any) -> Row:
    try:
        seconds, (solution, warning) = median_time(lambda: quietly(cases.load(source), **options), repeats, 2.0)
    except ocp.SolveError as error:
        return {"failure": error.reason, "message": str(error)}
    except ocp.ModelError as error:  # the method refuses this kind of problem
        return {"failure": "unsupported", "message": str(error)}
    return {
        "seconds": seconds,
        "error": cases.relative_error(solution.objective, reference),
        "claimed_error": solution.objective_error / (abs(reference) or 1.0),
        "iterations": sum(step.iterations for step in solution.history),
        "warning": warning,
    }


def measure(source: str, method: str, reference: float, repeats: int, limit: float) -> list[Row]:
    """Run in a process of its own, so that the peak memory is this problem's."""
    quietly(ocp.catalogue.load("hager-lq"), method=method)  # so that imports are not timed
    rows: list[Row] = []
    for tol in TOLERANCES[method]:
        row = attempt(source, reference, repeats, method=method, tol=tol, time_limit=limit)
        rows.append({"problem": source, "solver": method, "tol": tol, **row, "megabytes": peak_megabytes()})
        if "failure" in rows[0]:
            break
    return rows


def cell(row: Row) -> str:
    if "failure" in row:
        return str(row["failure"])
    text = f"{row['seconds']:.2f} s, {row['error']:.0e}, {row['iterations']} it., {row['megabytes']:.0f} MB"
    return text + ", warns" * bool(row["warning"])


def main(argv: list[str] | None = None) -> None:
    parser = cases.parser(__doc__, [name for group in ocp.catalogue.groups().values() for name in group])
    parser.add_argument("--limit", type=float, default=5.0, help="the time limit of a solve, in seconds")
    given = parser.parse_args(argv)
    rows, table = [], [["Problem", *LABELS.values()]]
    for source in given.problems:
        model = compile_problem(cases.load(source))
        if not model.sense or model.correlation is not None:
            print(f"{source} has {'noise' if model.sense else 'no objective'}, and is left out.")
            continue
        reference = cases.optimum(source)
        found = [in_new_process(measure, source, method, reference, given.repeats, given.limit) for method in LABELS]
        rows += [row for runs in found for row in sorted(runs, key=lambda row: -row["tol"])]
        table.append([source, *(cell(runs[0]) for runs in found)])
        print(*table[-1], sep=" | ", flush=True)
    results.save(given.out / "methods", rows, table)
    if rows:
        results.work_precision(given.out / "methods.png", rows, LABELS)


if __name__ == "__main__":
    main()
