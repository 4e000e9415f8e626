"""Hard problems and a family of ordinary ones with default options, beside plain RK4 shooting."""

import json
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from joblib import Parallel, delayed

import ocp
from benchmarks import cases, results, variant_judge
from benchmarks.hard_problems import HARD, Hard, monthly_prices
from benchmarks.hard_scripts import REFINED, SCRIPTS
from benchmarks.results import Row
from benchmarks.shooting import Script, replay, shoot
from benchmarks.timing import median_time
from benchmarks.variants import Variant, variant
from ocp.files.atomic import write_text

Table = list[list[str]]
PARTS = ("problems", "script", "rows", "family")
_ACCURACY = 1e-8
_QUICK = 2.0  # seconds
_ROWS = (24, 240, 2400)


def solved(build: Callable[[], ocp.Problem], limit: float) -> tuple[ocp.Solution | None, str]:
    """The default solve, and whatever it warns of or raises."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solution = ocp.solve(build(), time_limit=limit, progress=False)
        except ocp.SolveError as error:
            return None, str(error)
    return solution, " ".join(str(warning.message) for warning in caught)


def timed(build: Callable[[], ocp.Problem], limit: float, repeats: int) -> Row:
    seconds, (s, warning) = median_time(partial(solved, build, limit), repeats)
    row = {"seconds": seconds, "warning": warning, "objective": None}
    if s is None:
        return row
    return row | {"objective": s.objective, "stated error": s.objective_error / abs(s.objective), "sense": s.sense}


def against_reference(hard: Hard, row: Row) -> Row:
    """`gain` is relative, and positive where the objective is better than the reference."""
    if row["objective"] is None or hard.reference is None:
        return {}
    gain = (row["objective"] - hard.reference) / abs(hard.reference) * (1 if row["sense"] == "maximize" else -1)
    loose = hard.trust > _ACCURACY
    return {"gain": gain, "right": gain >= -hard.trust if loose else abs(gain) <= _ACCURACY}


def script_run(script: Script, steps: int, limit: float) -> Row:
    """From cold, with the building of the program."""
    began, times = time.perf_counter(), np.linspace(0, script.horizon, steps + 1)
    shot = shoot(script, times, max_wall_time=limit)
    row = {"steps": steps, "seconds": time.perf_counter() - began, "solved": shot.solved, "objective": shot.objective}
    return row | {"attained": replay(script, times, shot.controls)[0]}


def doubled(script: Script, steps: int, optimum: float | None, limit: float) -> list[Row]:
    """Runs on twice the steps each time, until one attains the optimum or the next would outlast the limit."""
    runs = [script_run(script, steps, limit)]
    while runs[-1]["solved"] and 2 * runs[-1]["seconds"] < limit and not _reached(runs[-1], optimum):
        runs.append(script_run(script, 2 * runs[-1]["steps"], limit))
    return runs


def _reached(run: Row, optimum: float | None) -> bool:
    return optimum is not None and run["solved"] and optimum - run["attained"] <= _ACCURACY * abs(optimum)


def beside_script(name: str, ours: Row, limit: float) -> Row:
    """The script's error is from a reference that has the digits, else from our result if that came with no warning."""
    hard, (script, steps) = HARD[name], SCRIPTS[name]
    known = hard.reference is not None and hard.trust <= _ACCURACY
    checked = ours.get("objective") is not None and not ours["warning"] and ours.get("right", True)
    optimum = ours["objective"] if checked and not known else hard.reference
    runs = doubled(script, steps, optimum, limit) if name in REFINED else [script_run(script, steps, limit)]
    return {"optimum": optimum, "runs": runs}


def problems_table(rows: list[Row]) -> Table:
    table = [["Problem", "Time [s]", "Stated error", "Better than the reference by", "Its trust", "Outcome"]]
    for row in rows:
        outcome = ["fails"] if row["objective"] is None else ["warns"] * bool(row["warning"])
        outcome += ["wrong"] * (not row.get("right", True))
        figures = (row.get("stated error"), row.get("gain"), HARD[row["problem"]].trust or None)
        table.append([row["problem"], f"{row['seconds']:.2f}", *map(_small, figures), ", ".join(outcome) or "ok"])
    seconds = [row["seconds"] for row in rows]
    return [*table, ["Median, longest", f"{median(seconds):.2f}, {max(seconds):.2f}", "", "", "", ""]]


def script_table(rows: list[Row]) -> Table:
    table = [["Problem", "ocp [s]", "ocp's objective", "Script [s]", "Steps", "Script's objective", "Script's error"]]
    for row in rows:
        run = next((run for run in reversed(row["runs"]) if run["solved"]), row["runs"][-1])
        value = run["attained" if row["problem"] in REFINED else "objective"]
        error = _small(row["optimum"] and cases.relative_error(value, row["optimum"])) if run["solved"] else "fails"
        ours = [
            f"{row[key]:{form}}" if row.get(key) else "–" for key, form in (("seconds", ".2f"), ("objective", ".11g"))
        ]
        table.append([row["problem"], *ours, f"{run['seconds']:.2f}", str(run["steps"]), f"{value:.11g}", error])
    return table


def _small(value: float | None) -> str:
    return "–" if value is None else f"{value:.0e}"


def growth_with_rows(limit: float, repeats: int) -> tuple[list[Row], Table]:
    rows, table = [], [["Rows", "Years", "Time [s]", "Ratio", "Outcome"]]
    measured: dict[tuple[int, float], Row] = {}
    for spans in ([20.0] * len(_ROWS), [count / 12 for count in _ROWS]):  # the same horizon, then the same spacing
        before = None
        for count, years in zip(_ROWS, spans):
            if (count, years) not in measured:
                measured[count, years] = timed(partial(monthly_prices, "steps", count, years), limit, repeats)
            rows.append(row := {"rows": count, "years": years, **measured[count, years]})
            ratio = f"{row['seconds'] / before:.1f}" if before else ""
            outcome = "fails" if row["objective"] is None else "warns" if row["warning"] else "ok"
            table.append([str(count), f"{years:g}", f"{row['seconds']:.2f}", ratio, outcome])
            before = row["seconds"]
    return rows, table


def judged(case: Variant, path: Path) -> Row:
    """The judge's verdict is kept, for as long as the seed gives a variant of that label."""
    if not path.exists() or json.loads(path.read_text())["label"] != case.label:
        write_text(path, json.dumps({"label": case.label, **variant_judge.verdict(case)}))
    return json.loads(path.read_text())


def trial(seed: int, limit: float, kept: Path) -> Row:
    case = variant(seed)
    row = {"seed": seed, "stocks": len(case.initial), **judged(case, kept / f"{seed}.json")}
    cases.warm_up()
    began = time.process_time()
    solution, warning = solved(case.problem, limit)
    row |= {"seconds": time.process_time() - began, "warning": warning}
    return row | (variant_judge.examined(case, solution, row["attained"]) if solution else {"fault": "fails"})


def family_tables(rows: list[Row]) -> list[Table]:
    """The counts, and each feasible variant that did not end right with no warning."""
    header = [
        "Stocks",
        "Feasible",
        "Right, no warning",
        f"And within {_QUICK:g} s",
        "Warned",
        "Failed",
        "Wrong, no warning",
    ]
    table, feasible = [[*header, "Median [s]", "Longest [s]"]], [row for row in rows if row["feasible"]]
    groups = {str(n): [row for row in feasible if row["stocks"] == n] for n in (1, 2, 3)} | {"All": feasible}
    for name, own in groups.items():
        if not own:
            continue
        right = [row for row in own if not row["fault"] and not row["warning"]]
        shares = (f"{k} ({k / len(own):.1%})" for k in (len(right), sum(row["seconds"] <= _QUICK for row in right)))
        failed, warned = (sum(row["fault"] == "fails" for row in own), sum(bool(row["warning"]) for row in own))
        counts, seconds = (warned - failed, failed, len(own) - len(right) - warned), [row["seconds"] for row in own]
        table.append([name, str(len(own)), *shares, *map(str, counts), f"{median(seconds):.2f}", f"{max(seconds):.2f}"])
    troubles = [["Seed", "Variant", "Time [s]", "Fault", "Message"]]
    troubles += [
        [str(row["seed"]), row["label"], f"{row['seconds']:.2f}", row["fault"], " ".join(row["warning"].split())[:100]]
        for row in feasible
        if row["fault"] or row["warning"]
    ]
    return [table, troubles]


def main(argv: list[str] | None = None) -> None:
    parser = cases.parser(__doc__, None)
    parser.add_argument(
        "--parts", nargs="+", choices=[*PARTS, "judge"], default=PARTS, help="judge only fills its cache"
    )
    parser.add_argument("--problems", nargs="+", choices=HARD, default=list(HARD), metavar="NAME")
    parser.add_argument("--count", type=int, default=300, help="variants")
    parser.add_argument("--first", type=int, default=900, help="the first seed; lower ones are for tuning")
    parser.add_argument("--limit", type=float, default=40.0, help="seconds for each solve, ours or the script's")
    parser.add_argument("--jobs", type=int, default=2, help="processes for the variants")
    given = parser.parse_args(argv)
    seeds, kept = range(given.first, given.first + given.count), given.out / "judged_variants"
    data, tables = {}, []
    cases.warm_up()
    rows: list[Row] = [{"problem": name} for name in given.problems]
    if "problems" in given.parts:
        for row in rows:
            row |= timed(HARD[row["problem"]].problem, given.limit, given.repeats)
            row |= against_reference(HARD[row["problem"]], row)
        data["problems"] = rows
        tables.append(problems_table(rows))
    if "script" in given.parts:
        data["problems"] = [row | beside_script(row["problem"], row, given.limit) for row in rows]
        tables.append(script_table(data["problems"]))
    if "rows" in given.parts:
        data["rows"], table = growth_with_rows(given.limit, given.repeats)
        tables.append(table)
    if "judge" in given.parts:
        Parallel(given.jobs)(delayed(judged)(variant(seed), kept / f"{seed}.json") for seed in seeds)
    if "family" in given.parts:
        data["family"] = Parallel(given.jobs)(delayed(trial)(seed, given.limit, kept) for seed in seeds)
        tables += family_tables(data["family"])
    if data:  # a run of some parts leaves the results of the others in place
        name = "hard" if set(given.parts) >= set(PARTS) else "-".join(["hard", *given.parts])
        results.save(given.out / name, data, *tables)


if __name__ == "__main__":
    main()
