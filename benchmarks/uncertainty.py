"""Feedback rules, paths under noise and robust policies: time, memory and error."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import ocp
from benchmarks import cases, results
from benchmarks.results import Row
from benchmarks.timing import in_new_process, median_time, peak_megabytes

load = ocp.catalogue.load
_SARDINELLA = 1_036_685_230  # its value from 750,000 t, by two independent methods


def _rule(problem: ocp.Problem, exact: float | None = None, **at: float) -> Callable[[], str]:
    def action() -> str:
        value = (rule := ocp.feedback(problem)).value(**at)
        return f"{rule.value_error / abs(value):.0e}" + (f" (true {abs(value / exact - 1):.0e})" if exact else "")

    return action


def _two_species(sigma: float) -> Callable[[], str]:
    problem = load("predator-prey", T=math.inf)
    solution = ocp.solve(problem)
    starts = {name: state(0) for name, state in solution.states.items()}
    problem.noise({name: sigma * problem[name] for name in starts})
    return _rule(problem, None if sigma else solution.objective, **starts)


def _relative(result: Any) -> str:
    return f"{result.objective_error / abs(result.objective):.0e}"


def _paths(policy: Any) -> Callable[[], str]:
    return lambda: _relative(ocp.simulate(load("noisy-sardinella"), policy, paths=10_000))


def _robust(risk: str | float) -> Callable[[], str]:
    scenarios = {"r": np.linspace(1.1, 1.7, 10), "K": np.linspace(9e5, 1.1e6, 10)}
    return lambda: _relative(ocp.robust(load("schaefer"), scenarios, risk))


CASES: dict[str, Callable[[], Callable[[], str]]] = {
    "Rule for the noisy sardinella": lambda: _rule(load("noisy-sardinella"), _SARDINELLA, x=750_000),
    "The same over 20 years": lambda: _rule(load("noisy-sardinella", T=20), x=750_000),
    "Rule for depensation, without noise": lambda: _rule(load("depensation", T=math.inf), 1_404_519_894, x=200_000),
    "Rule for predator and prey, σ = 0.1": lambda: _two_species(0.1),
    "The same without noise": lambda: _two_species(0.0),
    "10,000 paths under constant effort": lambda: _paths({"E": 317_670}),
    "10,000 paths under the best rule": lambda: _paths(ocp.feedback(load("noisy-sardinella"))),
    "100 scenarios: the mean": lambda: _robust("mean"),
    "100 scenarios: the worst": lambda: _robust("worst"),
    "100 scenarios: the worst tenth": lambda: _robust(0.1),
}


def measure(name: str, repeats: int) -> Row:
    ocp.solve(load("hager-lq"))  # so that imports are not timed
    with warnings.catch_warnings(record=True) as caught:
        seconds, error = median_time(CASES[name](), repeats, 6.0)
    return {"case": name, "seconds": seconds, "megabytes": peak_megabytes(), "error": error, "warned": bool(caught)}


def main(argv: list[str] | None = None) -> None:
    given = cases.parser(__doc__, None).parse_args(argv)
    rows = [in_new_process(measure, name, given.repeats) for name in CASES]
    table = [
        [row["case"], f"{row['seconds']:.1f}", f"{row['megabytes']:.0f}", row["error"] + ", warns" * row["warned"]]
        for row in rows
    ]
    results.save(given.out / "uncertainty", rows, [["Case", "Time [s]", "Memory [MB]", "Relative error"], *table])


if __name__ == "__main__":
    main()
