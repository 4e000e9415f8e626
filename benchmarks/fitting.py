"""How long the albacore's fit takes, and how often its intervals hold the truth on simulated data."""

import warnings
from importlib.resources import files

import numpy as np

import ocp
from benchmarks import cases, results
from benchmarks.timing import median_time
from ocp.solution.fit import Fit

_ESTIMATED = ["r", "K", "q"]


def coverage(found: Fit, copies: int) -> tuple[dict[str, float], float]:
    """For data that are the fitted index with fresh errors: the share of the intervals that hold each true number, and
    the share of the fits that warn."""
    random, index = np.random.default_rng(0), found.series["cpue"]
    truth = {name: own.value for name, own in {**found.estimates, **found.derived}.items()}
    held, warned = dict.fromkeys(truth, 0), 0
    for _ in range(copies):
        cpue = index.fitted.values[:-1] * np.exp(index.deviation * random.standard_normal(len(found.rows) - 1))
        data = {"year": found.rows[:-1], "catch": found.applied["catch"][:-1], "cpue": cpue}
        with warnings.catch_warnings(action="ignore"):
            again = ocp.fit(ocp.catalogue.load("albacore"), data, _ESTIMATED)
        warned += bool(again.notes)
        for name, own in {**again.estimates, **again.derived}.items():
            held[name] += own.interval[0] <= truth[name] <= own.interval[1]
    return {name: count / copies for name, count in held.items()}, warned / copies


def main(argv: list[str] | None = None) -> None:
    parser = cases.parser(__doc__, None)
    parser.add_argument("--copies", type=int, default=300, help="simulated tables")
    given, path = parser.parse_args(argv), str(files("ocp_problems") / "albacore.csv")
    seconds, found = median_time(lambda: ocp.fit(ocp.catalogue.load("albacore"), path, _ESTIMATED), given.repeats, 8.0)
    shares, warned = coverage(found, given.copies)
    table = [
        ["Time [s]", *shares, "Fits that warn"],
        [f"{seconds:.2f}", *(f"{share:.1%}" for share in (*shares.values(), warned))],
    ]
    results.save(given.out / "fitting", {"seconds": seconds, "coverage": shares, "warned": warned}, table)


if __name__ == "__main__":
    main()
