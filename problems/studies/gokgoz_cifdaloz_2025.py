"""Pulses and on/off harvesting of a depensatory stock (Gökgöz and Çifdalöz, 2025)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import ocp
from ocp import analysis
from ocp.model.scenario import bind
from ocp.plotting import style
from ocp.plotting.paths import polyline
from ocp.reporting.blocks import Page, Printed, Study

from .common import paths

STARTS = (55, 90)
PERIODS = {"6 months": 10, "2 months": 30, "1 month": 60, "12 days": 150, "3 days": 600, "1 day": 1800}
REVENUES = {  # in the order of PERIODS
    55: ("1665.567", "1647.470", "1630.164", "1628.926", "1627.924", "1628.691"),
    90: ("1866.425", "1902.134", "1912.917", "1911.623", "1913.436", "1911.800"),
}
SWEPT = 150  # the longest timetable on which the sweep is run
USED = 1e-6  # the least share of the stock that counts as a harvest
CRITICAL = 10  # our assumption for the stock below which growth is negative
NOT_COMPARABLE = "not comparable"


def _values(name: str = "on-off") -> Mapping[str, float]:
    return bind(ocp.catalogue.load(name), None).parameters


def _assumed(values: Mapping[str, float], names: str = "r k p q H T x_min") -> str:
    return ", ".join(f"{name} = {values[name]:g}" for name in names.split())


def _best_stock() -> float:
    return analysis.steady_states(ocp.catalogue.load("on-off"))[0].states["x"]


def _harvests(solution: ocp.Solution) -> list[tuple[float, float]]:
    """The time and the share taken of each pulse that is used."""
    shares = ((pulse.time, 1 - pulse.after["x"] / pulse.before["x"]) for pulse in solution.impulses)
    return [(time, share) for time, share in shares if share > USED]


def _stocks(panels: Mapping[str, ocp.Solution], columns: int) -> Any:
    """A panel for each solution, with the optimal steady stock."""
    rows, best = -(-len(panels) // columns), _best_stock()
    size = (max(6.4, 3.8 * columns), 1.0 + 2.5 * rows)
    figure, axes = style.new_figure(rows, columns, size, sharex=True, sharey=True)
    for ax, (title, solution) in zip(axes, panels.items()):
        ax.plot(*polyline(solution.states["x"]), label="stock", **style.line(0))
        ax.axhline(best, label=f"optimal steady stock, {best:.3f}", **style.line(1))
        ax.set_title(title, fontsize=10, loc="left")
        ax.set(xlabel="t [yr]", ylabel="x [stock units]")
        ax.label_outer()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


def assumptions(page: Page) -> None:
    values = {**_values("pulse-harvest"), **_values()}
    page.heading("What the paper gives, and what we assume")
    page.text(
        f"The stock grows at F(x) = r x² (1 − x/k). The paper gives the cost c = {values['c']:g}, an optimal stock and "
        f"the starts {STARTS[0]} and {STARTS[1]}. It omits the other parameters, the horizon and the units, so its "
        f"Tables 3.1 and 3.2 cannot be reproduced. We assume {_assumed(values, 'r k p q H T x_min u_max')}, where "
        "x_min is the stock to be left at the end. What follows shows the paper's models at those values."
    )
    page.compare(
        "optimal-stock",
        "The undiscounted optimal stock of Section 3.",
        [Printed("Optimal stock", "72.549", _best_stock(), None, "We chose p to match it.", NOT_COMPARABLE)],
    )


def free_pulses(page: Page) -> None:
    rows, solved = [], {}
    for start in STARTS:
        for m in range(1, 5):
            problem = ocp.catalogue.load("pulse-harvest", m=m, x0=start)
            solved[start, m] = best = ocp.solve(problem)
            harvests = _harvests(best)
            times, shares = (", ".join(f"{pulse[i]:.4f}" for pulse in harvests) for i in (0, 1))
            other = max((optimum.objective for optimum in best.other_optima), default=None)
            rows.append(
                (start, m, best.objective, ocp.solve(problem, "sweep", guess=best).objective, other, times, shares)
            )
    page.heading("Pulses at free times")
    page.text(
        "A pulse takes a share ψ of the stock at a time τ and earns p ψ x − c ψ/q − H. The paper poses this problem "
        "(3.1 and 3.2) without printing a solution. It has several local optima, which collocation searches; the "
        "sweep starts from the best of them, so it checks that value but not the search."
    )
    page.table(
        "pulse-harvest",
        f"Problem 3.1 with m pulses, assuming {_assumed(best.parameters)}. An unused pulse still costs H.",
        ("Start", "m", "Revenue", "By the sweep", "Next optimum found", "Times τ [yr]", "Shares ψ"),
        rows,
    )
    counts = {start: max(range(1, 5), key=lambda m: solved[start, m].objective) for start in STARTS}
    page.figure(
        "free-pulses",
        "Problem 3.1: the stock under the best of these schedules from each start.",
        _stocks({f"from {start}, {m} pulses": solved[start, m] for start, m in counts.items()}, 2),
    )


def _timetables(page: Page, start: int, number: str, pictured: str) -> None:
    rows, solved = [], {}
    for (period, m), printed in zip(PERIODS.items(), REVENUES[start]):
        problem = ocp.catalogue.load("periodic-harvest", m=m, x0=start)
        solved[period] = best = ocp.solve(problem)
        sweep = ocp.solve(problem, "sweep", guess=best).objective if m <= SWEPT else None
        note = f"{len(_harvests(best))} of {m} pulses used"
        rows.append(Printed(f"Revenue, every {period}", printed, best.objective, sweep, note, NOT_COMPARABLE))
    assumed = _assumed(best.parameters)
    page.heading(f"Pulses on a timetable, from a stock of {start}")
    page.compare(
        f"table-{number.replace('.', '-')}",
        f"Table {number}. This is not a reproduction: the paper omits its parameters, and we assume {assumed}, with "
        f"years of 360 days. The sweep starts from the collocation solution, and to save time is left out beyond "
        f"{SWEPT} pulses.",
        rows,
    )
    theirs = max(zip(PERIODS, rows), key=lambda pair: pair[1].value)[0]
    page.text(
        f"The paper's revenue is highest at a period of {theirs}. In our model a pulse can be skipped at no cost, so "
        "a timetable earns at least as much as any that it contains, and the daily one contains all the others. It "
        f"gains {rows[-1].ours / rows[0].ours - 1:.2%} over the half-yearly one. A longer period could come out ahead "
        "if every date were charged for, or if a solver stopped at a local optimum; the paper does not say."
    )
    page.figure(
        f"figure-{number.replace('.', '-')}",
        f"After Figure {number}, which shows the period of {pictured}: the stock from {start} under each timetable, "
        "with our assumed parameters.",
        _stocks({f"period of {period}": solution for period, solution in solved.items()}, 3),
    )


def from_below(page: Page) -> None:
    _timetables(page, STARTS[0], "3.1", "6 months")


def from_above(page: Page) -> None:
    _timetables(page, STARTS[1], "3.2", "3 days")


def _automaton(threshold: float) -> Any:
    figure, (ax,) = style.new_figure(size=(6.4, 2.0))
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.set_axis_off()
    modes = ("closed\n$x' = F(x)$", "open\n$x' = F(x) - q\\,u_{max}\\,x$")
    for at, words, colour in zip((0.16, 0.81), modes, style.COLOURS):
        box = {"boxstyle": "round,pad=1", "facecolor": "white", "edgecolor": colour, "linewidth": 1.7}
        ax.text(at, 0.5, words, ha="center", va="center", bbox=box)
    for start, end, height, relation in ((0.28, 0.62, 0.6, ">"), (0.62, 0.28, 0.4, "≤")):
        ax.annotate("", (end, height), (start, height), arrowprops={"arrowstyle": "-|>", "color": "black"})
        ax.text(0.45, 2 * height - 0.5, f"x {relation} {threshold:.3f}", ha="center", va="center")
    return figure


def on_off(page: Page) -> None:
    problem, values, best = ocp.catalogue.load("on-off"), _values(), _best_stock()
    runs = {f"from {start}": ocp.simulate(problem, ocp.OnOff("x", best), {"x0": start}) for start in STARTS}
    runs[f"from {STARTS[0]}, band of 10"] = ocp.simulate(problem, ocp.OnOff("x", best, hysteresis=10))
    page.heading("The on/off automaton")
    page.figure("figure-2-1", "Figure 2.1: the two modes, with the optimal stock as the threshold.", _automaton(best))
    sliding = runs[f"from {STARTS[0]}"]
    page.text(
        f"With our u_max = {values['u_max']:g} both flows point at the threshold, so the stock slides along it at an "
        f"average effort of {sliding.controls['u'](sliding.end):.4f}. A band between the opening and closing stocks "
        "turns that into seasons of finite length."
    )
    page.table(
        "on-off",
        f"The automaton of Figure 2.1, assuming {_assumed(values, 'r k p q T u_max')}. Revenue leaves out the stock "
        "that remains, so it favours a run that ends lower.",
        ("Run", "Revenue", "Final stock", "First switch [yr]", "Switches"),
        [(name, s.objective, s.states["x"](s.end), s.phases[0].end, len(s.phases) - 1) for name, s in runs.items()],
    )
    figure = paths(runs, ("x", "u"))
    for ax, label in zip(figure.axes, ("x [stock units]", "u [effort units]")):
        ax.set_ylabel(label)
    page.figure("on-off-paths", "Stock and effort under the automaton of Figure 2.1.", figure)
    schaefer = ocp.catalogue.load("schaefer", T=float("inf"))
    level = analysis.steady_states(schaefer)[0].states["x"]
    page.table(
        "on-off-check",
        "A check where the answer is known: in the Gordon-Schaefer model without a horizon, this rule is optimal.",
        ("Threshold [t]", "Revenue of the rule [$]", "Optimum by collocation [$]"),
        [(level, ocp.simulate(schaefer, ocp.OnOff("x", level)).objective, ocp.solve(schaefer).objective)],
    )


def lyapunov(page: Page) -> None:
    problem, values = ocp.catalogue.load("on-off"), _values()
    closed, opened, k = {"u": 0.0}, {"u": values["u_max"]}, values["k"]
    cases = (
        ("open", [opened], 1),
        ("closed", [closed], 1),
        ("both", [closed, opened], 1),
        ("both", [closed, opened], k),
    )
    rows = []
    for name, modes, low in cases:
        verdict = analysis.check_lyapunov(problem, problem["x"] ** 2 / 2, modes, {"x": (low, 3 * k)})
        example = None if verdict else verdict.worst["x"]
        rows.append((name, f"{low:g} to {3 * k:g}", "holds" if verdict else "fails", example))
    page.heading("A common Lyapunov function")
    page.table(
        "lyapunov",
        "Section 4: whether V = x²/2 never rises, at sampled points and with our assumed parameters.",
        ("Mode", "Stocks", "Result", "Counter-example x"),
        rows,
    )
    page.text(
        f"V falls where q u exceeds F(x)/x, whose largest value is {values['r'] * k / 4:g}. The open mode has "
        f"q u = {values['q'] * values['u_max']:g} and meets that everywhere. The closed mode cannot below k = {k:g}, "
        "and the same goes for logistic growth. So V is common to both modes only above k, where it shows that the "
        "stock is bounded. Where V falls throughout, the stable point is extinction."
    )


def _open_access(v: Mapping[str, float], critical: float, cost: float) -> ocp.Problem:
    """Effort follows profit. The growth is the paper's critical depensation with r k_c for its r, or F if k_c = 0."""
    model = ocp.Problem("Open access")
    x = model.state("x", initial=cost / (v["p"] * v["q"]) + 1, lower=0, unit="stock units")
    u = model.state("u", initial=0.7, lower=0, unit="effort units")
    model.horizon(10, unit="yr")
    growth = v["r"] * x * (x - critical) * (1 - x / v["k"])
    model.dynamics(x=growth - v["q"] * u * x, u=u * (v["p"] * v["q"] * x - cost))
    return model


def _spiral(model: ocp.Problem, ax: Any) -> None:
    """One orbit near the bionomic point. Effort moves so fast that a view of all stocks would hide its turns."""
    run = ocp.simulate(model)
    centre = next(point for point in analysis.equilibria(model) if point.states["u"] > 0)
    x, u = (run.states[name](np.linspace(run.start, run.end, 2000)) for name in "xu")
    ax.plot(x, u, label=f"orbit over {run.end:g} years", **style.line(0) | {"linewidth": 1.1})
    ax.plot(x[0], u[0], "s", color=style.COLOURS[1], label="start")
    face = "black" if centre.stable else "white"
    ax.plot(*centre.states.values(), "o", color="black", markerfacecolor=face, label=centre.describe())
    ax.set(xlabel=style.label("x", run.units), ylabel=style.label("u", run.units), ylim=(0, 1.3 * u.max()))
    style.legend(ax)


def open_access(page: Page) -> None:
    v = _values()
    figure, axes = style.new_figure(2, 2, (10, 7.6))
    panels, rows, claims = iter(axes), [], []
    for name, critical in (("depensation", 0), ("critical depensation", CRITICAL)):
        for cost in (v["c"], 2.5 * v["c"]):
            model, ax = _open_access(v, critical, cost), next(panels)
            for point in analysis.equilibria(model):
                rows.append(
                    (name, cost, *point.states.values(), point.describe(), max(e.real for e in point.eigenvalues))
                )
            _spiral(model, ax)
            ax.set_title(f"{name}, c = {cost:g}", fontsize=10, loc="left")
        x = v["c"] / (v["p"] * v["q"])
        growth = v["r"] * x * (x - critical) * (1 - x / v["k"])
        claims.append((name, x, growth / (v["q"] * x), growth))
    page.heading("Open access")
    page.text(
        "Section 4 lets effort follow profit: x′ = F(x) − q u x and u′ = u (p q x − c). For critical depensation we "
        f"assume k_c = {CRITICAL} and a rate r = {v['r'] * CRITICAL:g}. The paper calls the bionomic equilibrium "
        "unstable under depensation. That is so where c/(p q) lies below the stock of fastest growth per head, "
        f"{v['k'] / 2:g} or {(v['k'] + CRITICAL) / 2:g} here; at a higher cost it is stable."
    )
    page.table(
        "open-access",
        "Section 4: all equilibria, at the paper's cost and at a higher one, with our assumed parameters.",
        ("Growth", "c", "x", "u", "Kind", "Largest real part [1/yr]"),
        rows,
    )
    page.table(
        "other-equilibrium",
        "The formulas of Section 4. They give the bionomic point above. The paper also lists (c/(p q), 0) as an "
        "equilibrium, but without effort the stock grows there.",
        ("Growth", "x = c/(p q)", "Bionomic u", "x′ at (c/(p q), 0)"),
        claims,
    )
    page.figure("open-access-flows", "The open-access system of Section 4: orbits near the bionomic point.", figure)


STUDY = Study(
    "gokgoz-cifdaloz-2025",
    "Pulses and on/off harvesting of a depensatory stock",
    "N. Gökgöz and O. Çifdalöz, For a Depensatory Fishery System Hybrid Modeling and Optimal Control of Harvest "
    "Policies, 2025.",
    (assumptions, free_pulses, from_below, from_above, on_off, lyapunov, open_access),
)
