"""How time and memory grow with ten times the horizon, the intervals, pulses, seasons, states and periods."""

from typing import Any, NamedTuple

import ocp
from benchmarks import cases, results
from benchmarks.results import Row
from benchmarks.timing import in_new_process, median_time, peak_megabytes
from ocp.plotting import style
from ocp.solving.solve import quietly


class Growth(NamedTuple):
    what: str
    problem: str
    setting: str  # a parameter, an argument of the problem's function, or "mesh"
    small: float
    others: tuple[tuple[str, float], ...] = ()  # settings that stay


GROWTHS = (
    Growth("Horizon", "schaefer", "T", 20),
    Growth("Intervals", "compensation", "mesh", 200),
    Growth("Pulses", "periodic-harvest", "m", 180),
    Growth("Seasons", "closed-seasons", "T", 10),
    Growth("Age classes", "age-structured", "classes", 5),
    Growth("Patches", "marine-reserve", "patches", 5, (("reserve", 0),)),
    Growth("Many patches", "marine-reserve", "patches", 20, (("reserve", 0),)),
    Growth("Periods", "escapement", "N", 100),
    Growth("Horizon with a delay", "delayed-fishery", "T", 20),
)


def measure(growth: Growth, size: float, repeats: int) -> Row:
    ocp.solve(ocp.catalogue.load("hager-lq"))  # so that imports are not timed
    options: dict[str, Any] = {"mesh": int(size)} if growth.setting == "mesh" else {}
    settings = {} if options else {growth.setting: size, **dict(growth.others)}
    seconds, (solution, warning) = median_time(
        lambda: quietly(ocp.catalogue.load(growth.problem, **settings), **options), repeats, 6.0
    )
    measured = {"seconds": seconds, "megabytes": peak_megabytes(), "objective": solution.objective, "warning": warning}
    return {"what": growth.what, "problem": growth.problem, "setting": growth.setting, "size": size} | measured


def main(argv: list[str] | None = None) -> None:
    parser = cases.parser(__doc__, None)
    parser.add_argument(
        "--grow", nargs=3, metavar=("PROBLEM", "SETTING", "SIZE"), help="your own case, such as: stock.py T 20"
    )
    given = parser.parse_args(argv)
    growths = [Growth(given.grow[1], given.grow[0], given.grow[1], float(given.grow[2]))] if given.grow else GROWTHS
    rows, table = [], [["Ten times the", "Case", "Time [s]", "Ratio", "Memory [MB]", "Ratio"]]
    figure, axes = results.log_panels(2)
    for i, growth in enumerate(growths):
        small, large = (in_new_process(measure, growth, growth.small * k, given.repeats) for k in (1, 10))
        rows += [small, large]
        line = [growth.what, f"{growth.problem}, {growth.setting} = {small['size']:g} → {large['size']:g}"]
        for ax, key, digits in zip(axes, ("seconds", "megabytes"), (2, 0)):
            line += [f"{small[key]:.{digits}f} → {large[key]:.{digits}f}", f"{large[key] / small[key]:.1f}"]
            ax.plot([1, 10], [small[key], large[key]], marker="o", label=style.literal(growth.what), **style.line(i))
        table.append(line)
    results.save(given.out / "growth", rows, table)
    axes[0].set(xlabel="relative size", ylabel="time [s]")
    axes[1].set(xlabel="relative size", ylabel="peak memory [MB]", ylim=(50, 2000))
    style.legend(axes[1])
    style.finish(figure, given.out / "growth.png")


if __name__ == "__main__":
    main()
