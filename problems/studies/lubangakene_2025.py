"""Lubangakene (2025): three species in Lake Albert, harvested by yield and by effort."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import ocp
from ocp.analysis import conditions, equilibria
from ocp.plotting import style
from ocp.plotting.paths import polyline
from ocp.reporting.blocks import Page, Printed, Study

from .common import Both, both

SPECIES = ("small pelagic fish", "Nile tilapia", "Nile perch")
STOCKS, RATES = ("N1", "N2", "N3"), ("h1", "h2", "h3")
TIME, BIOMASS, CATCH, EFFORT = "time [months]", "biomass [t]", "catch [t per month]", "harvest rate [per month]"
FINAL = tuple(f"{name}(T) [t]" for name in STOCKS)

# As printed: the rates, then the stocks, all at the final time.
TABLE_3_2 = ("1.58750", "0.35714", "1.78571", "31.16119", "5.17132", "8.87502")
TABLE_4_2 = ("0.10356", "0.13200", "0.41879", "32.36551", "7.02524", "13.08690")
PRINTED_EFFORT = dict(zip(RATES, map(float, TABLE_4_2)))
STARTS_3_4 = ((3, 3, 3), (5, 5, 5), (10, 10, 10), (25, 25, 25), (25, 25, 3), (3, 3, 25))
STARTS_4_4 = ((3, 3, 3), (10, 10, 10), (25, 25, 25), (25, 25, 3), (3, 3, 25))
FACTORS = (0.5, 1.0, 1.5)


def models(page: Page) -> None:
    derived = [conditions(ocp.catalogue.load(name)) for name in ("albert-yield", "albert-effort")]
    a, b = (each.parameters for each in derived)
    page.heading("The lake and its parameters")
    page.text(
        "Small pelagic fish (N1), Nile tilapia (N2) and Nile perch (N3) grow logistically and form a food chain. "
        "The controls h1, h2 and h3 are catches in chapter 3 and shares of the stock per month in chapter 4. Profit J "
        "is not discounted. Biomass is in tonnes (t), and money in the Uganda shillings (USh) of Table 3.1. Months, "
        "the starting stocks, the bounds M and the horizons T come from the appendices. Section 5.2 speaks of two "
        f"years for the yield model; we use the {a['T']:g} months of Appendix B. The dissertation prints no profits "
        "or shadow prices. Our figures follow its text and captions, and are not compared with its images."
    )
    page.figure("food-web", "Figures 3.1 and 4.1. Who eats whom; arrows follow the biomass.", _food_web())
    units = {"r": "per month", "K": "t", "n": "per t per month", "N": "t", "p": "USh per t", "T": "months"}
    units |= {"c": "USh per t; USh", "m": "USh month per t²", "M": "t per month; per month"}
    page.table(
        "parameters",
        "Tables 3.1 and 4.1, with the appendices' settings. Units of rates and costs are inferred from the equations; "
        "where there are two, the second is the effort model's.",
        ("Parameter", "Yield model", "Effort model", "Unit"),
        [(", ".join(names), *(", ".join(f"{p[n]:,.10g}".replace(",", " ") for n in names) for p in (a, b)), unit)
         for letter, unit in units.items() for names in [[n for n in a if n[0] == letter]]],
    )  # fmt: skip
    landed, share = 8000 * 0.7, 2438 / 68800
    page.compare(
        "estimates",
        "Section 3.7: the arithmetic behind the estimates. The capacities cannot be checked, because the values for "
        "Lake Victoria from which they are scaled are not printed.",
        [
            Printed("Mass of 8,000 fish of 0.7 kg [kg]", "5,600", landed),
            Printed("Cost per kg, from a total of 34,528,400", "6,166", 34_528_400 / landed),
            Printed("2,438 km² as a share of Lake Victoria's 68,800 km² [%]", "3.544", 100 * share),
            Printed("The same as a scaling factor", "0.03544", share),
            Printed("p1, from 22,724 per kg [per t]", "22.7e6", 22_724 * 1000),
        ],
    )
    for title, each in zip(("yield model (section 3.6)", "effort model (section 4.6)"), derived):
        page.heading(f"The optimality system of the {title}")
        # The multipliers mu_1, … would be typeset just like the costs mu1, …, so their lines are shown as text.
        page.formulas(replace(line, latex="") if "mu_" in line.text else line for line in each.lines)


def yield_optimum(page: Page) -> None:
    problem, found, catches = ocp.catalogue.load("albert-yield"), both("albert-yield"), _catches()
    best = found.collocation
    page.heading("Harvest by yield (chapter 3)")
    page.compare("table-3-2", "Table 3.2: catches [t per month] and final stocks [t].", _rows(found, TABLE_3_2))
    _summary(page, "yield-optimum", found)
    page.text(
        "Profit does not depend on the stocks, and from this start none runs out. The shadow prices are therefore "
        f"zero, and each catch is the constant (p − c)/(2μ): {_listed(catches.values())} t per month."
    )
    caption = "Figure 3.2. The optimal catches and the stocks."
    page.figure("figure-3-2", caption, _panels([("(a)", CATCH, best.controls), ("(b)", BIOMASS, best.states)], 2))
    runs = _scaled(page, "3-3", "the optimal catches", problem, catches)
    low, high = FACTORS[1:]
    for _ in range(10):  # bisect for the factor at which the stable equilibrium of all three vanishes
        middle = (low + high) / 2
        lasting = _coexistence(problem, {name: middle * h for name, h in catches.items()})
        low, high = (middle, high) if lasting else (low, middle)
    page.text(
        f"As the dissertation reports, the largest catches empty a stock: {_extinctions(runs[-1])} months. We stop a "
        "stock and its catch at zero; the dissertation does not state its own rule. Its abstract "
        f"warns against any slight increase: a stable equilibrium of all three lasts up to {low:.2f} times the optimum."
    )


def yield_starts(page: Page) -> None:
    problem, catches = ocp.catalogue.load("albert-yield"), _catches()
    page.heading("Harvest by yield from other stocks")
    runs = _started(page, "3-4", "the catches of Table 3.2", problem, catches, STARTS_3_4)
    optima = {s: ocp.solve(problem, parameters=_start(s)) for s, run in runs.items() if run.extinctions}
    page.text(
        f"The constant catches empty a stock from {len(optima)} of the {len(runs)} starts. That matches the account in "
        "section 3.8.3, and shows that Theorem 5, by which the stocks stay positive, does not hold for this model. "
        "From those starts the catches of Table 3.2 are not optimal: it pays to take less at first. The optima below "
        "are by collocation alone, because the sweep cannot solve these cases."
    )
    page.table(
        "yield-low-starts",
        "The optimum from the starts of Figure 3.4 that lose a stock (not in the dissertation). Catches are in t per "
        "month, and profits in USh.",
        ("Start [t]", "J, constant catches", "J, optimum", "Share lost [%]", *(f"{name}(0)" for name in RATES)),
        [
            (str(s), runs[s].objective, best.objective, 100 * (1 - runs[s].objective / best.objective),
             *_at(best.controls, 0))
            for s, best in optima.items()
        ],
    )  # fmt: skip
    panels = [(f"from {s} t", CATCH, best.controls) for s, best in optima.items()]
    panels += [("", BIOMASS, best.states) for best in optima.values()]
    page.figure(
        "yield-low-starts",
        "The first two years of those optima, to set beside Figure 3.4. They give up only just enough to keep each "
        "stock going, so the later stocks are sensitive to tiny changes that hardly affect the profit. Nothing in the "
        "objective rewards leaving fish at T.",
        _panels(panels, len(optima), until=24, sharey="row"),
    )


def effort_optimum(page: Page) -> None:
    found = both("albert-effort")
    best, p = found.collocation, found.collocation.parameters
    page.heading("Harvest by effort (chapter 4)")
    caption = "Table 4.2: harvest rates [per month] and stocks [t] at the final time, beside the optimum's."
    page.compare("table-4-2", caption, _rows(found, TABLE_4_2))
    _summary(page, "effort-optimum", found)
    page.text(
        f"The optimum fishes lightly, and earns {best.objective:,.0f} USh. Effort pays only above the stocks c/p, "
        f"which are {_listed(p[f'c{i}'] / p[f'p{i}'] for i in (1, 2, 3))} t, just below those of the unfished lake. "
        f"Tilapia start well above theirs, and are thinned first, at a rate of {best.controls['h2'](0):.3f} per month. "
        "After that theirs is the lowest rate, whereas the dissertation ranks small pelagic fish last."
    )
    page.table(
        "effort-arcs",
        "When each species is fished at the optimum [months]. The sweep places these times on its grid. In its second "
        "spell the rate for tilapia is tiny until near the end.",
        ("Rate", "From", "To", "From, by the sweep", "To, by the sweep"),
        [
            (name, ours.start, ours.end, swept.start, swept.end)
            for name in RATES
            for ours, swept in zip(*([arc for arc in s.arcs[name] if arc.kind != "lower"] for s in found), strict=True)
        ],
    )
    panels = [("(a)", EFFORT, best.controls), ("(b)", BIOMASS, best.states)]
    panels += [("(c) detail of (a)", EFFORT, best.controls), ("(d)", "shadow price [million USh per t]", {})]
    figure = _panels(panels, 2)
    figure.axes[2].set_ylim(np.array([-0.05, 1.15]) * max(_at(best.controls, best.end)))
    for i, curve in enumerate(best.costates.values()):
        t, price = polyline(curve)
        figure.axes[3].plot(t, price / 1e6, **style.line(i))
    page.figure("figure-4-2", "Figure 4.2 as it is at the optimum, with a detail and the shadow prices.", figure)


def two_cycle(page: Page) -> None:
    problem = ocp.catalogue.load("albert-effort")
    before, last, damped = _stopped(problem, 99), _stopped(problem, 100), _stopped(problem, 100, damping=0.5)
    held = ocp.simulate(problem, PRINTED_EFFORT, loss=True)
    unfished, settled = (_coexistence(problem, rates) for rates in (dict.fromkeys(RATES, 0.0), PRINTED_EFFORT))
    profits = [iteration.objective for iteration in last.history]
    page.heading("Where Table 4.2 comes from")
    page.text(
        "Appendix C sweeps without damping, on steps of 0.25 from rates of 0.5, and prints what it has after at most "
        f"{len(profits)} iterations. With those settings our textbook sweep alternates between no harvest, worth "
        f"{profits[-1]:,.0f}, and heavy harvest, which loses {-profits[-2]:,.0f} USh. The last iteration leaves the "
        "stocks of the one beside the rates of the other, and these are the table's figures. Averaging old and new "
        f"rates, as Appendix B does, is not enough: the last iteration still changes {damped.history[-1].residual:.0%}."
    )
    swept = [[*_at(s.controls, s.end), *_at(s.states, s.end)] for s in (last, before)]
    page.table(
        "two-cycle",
        "Table 4.2 beside the textbook sweep's last two iterations, and the stable equilibria with no fishing and with "
        "the printed rates. Rates are per month and stocks in t.",
        ("At T", "Printed", "Iteration 100", "Iteration 99", "Unfished", "Printed rates held"),
        zip(RATES + STOCKS, TABLE_4_2, *swept, [0, 0, 0, *unfished], [*PRINTED_EFFORT.values(), *settled]),
    )
    figure = _panels([("(a) iteration 100", EFFORT, last.controls), ("(b) iteration 100", BIOMASS, last.states)], 3)
    nodes, ax = np.arange(0, last.end + 0.1, 0.25), figure.axes[2]
    for line, stock in zip(figure.axes[1].lines, last.states.values()):
        line.set_data(nodes, stock(nodes))  # between nodes the curves take their slopes from the other half's rates
    ax.plot(range(1, len(profits) + 1), np.array(profits) / 1e9, ".-", color=style.GREY, linewidth=0.3, markersize=4)
    ax.set(xlabel="iteration", ylabel="profit J [billion USh]")
    ax.set_title("(c) the two-cycle", loc="left", fontsize=10)
    page.figure("two-cycle", "Figure 4.2 as the settings of Appendix C give it, and each iteration's profit.", figure)
    page.text(
        "The printed stocks are those of the unfished lake. Held constant, the printed rates lead to "
        f"{_listed(settled)} t instead, and lose {-held.objective:,.0f} USh, where the optimum gains "
        f"{held.optimum:,.0f}."
    )


def effort_runs(page: Page) -> None:
    problem = ocp.catalogue.load("albert-effort")
    page.heading("Harvest by effort at other rates and from other stocks")
    page.text(
        "The appendices have no code for these runs. We assume that the rates of Table 4.2 are held constant over the "
        "same horizon. As the dissertation reports, more effort leaves less of every species, and all starts lead to "
        "one equilibrium, though not to the stocks of Table 4.2. Every one of these runs makes a loss."
    )
    _scaled(page, "4-3", "the rates of Table 4.2", problem, PRINTED_EFFORT)
    runs = _started(page, "4-4", "the rates of Table 4.2", problem, PRINTED_EFFORT, STARTS_4_4)
    best = ocp.solve(problem)
    page.table(
        "effort-scaled-optimum",
        "The runs of Figure 4.3 with multiples of the optimal path of rates (not in the dissertation).",
        ("Factor", *FINAL, "J [USh]", "Stocks emptied [month]"),
        [(k, *_outcome(ocp.simulate(problem, best, scale=k))) for k in FACTORS],
    )
    page.table(
        "effort-low-starts",
        "The optimum from the starts of Figure 4.4, by collocation (not in the dissertation).",
        ("Start [t]", "J, printed rates [USh]", "J, optimum [USh]"),
        [(str(s), run.objective, ocp.solve(problem, parameters=_start(s)).objective) for s, run in runs.items()],
    )


def _catches() -> dict[str, float]:
    """The catches that maximise the rent at each instant."""
    p = conditions(ocp.catalogue.load("albert-yield")).parameters
    return {f"h{i}": (p[f"p{i}"] - p[f"c{i}"]) / (2 * p[f"mu{i}"]) for i in (1, 2, 3)}


def _stopped(problem: ocp.Problem, iterations: int, damping: float = 0.0) -> Any:
    """What the sweep of Appendix C holds when it reaches its limit."""
    start = dict.fromkeys(RATES, 0.5)
    try:
        ocp.solve(problem, "classic", tol=1e-6, guess=start, step=0.25, damping=damping, max_iterations=iterations)
    except ocp.SolveError as error:
        if error.last_iterate is None:
            raise
        return error.last_iterate
    raise RuntimeError("The textbook sweep converged, so this page's account of Table 4.2 no longer holds.")


def _coexistence(problem: ocp.Problem, rates: Mapping[str, float]) -> list[float]:
    """The stable equilibrium with all three species, or nothing."""
    stable = (list(point.states.values()) for point in equilibria(problem, rates) if point.stable)
    return next((stocks for stocks in stable if min(stocks) > 0), [])


def _start(stocks: Sequence[float]) -> dict[str, float]:
    return {f"{name}_0": stock for name, stock in zip(STOCKS, stocks)}


def _at(curves: Mapping[str, Any], t: float) -> list[float]:
    return [float(curve(t)) for curve in curves.values()]


def _listed(values: Iterable[float]) -> str:
    return "({})".format(", ".join(f"{value:.5g}" for value in values))


def _extinctions(run: Any) -> str:
    return ", ".join(f"{name} at {t:.3f}" for name, t in run.extinctions.items()) or "none"


def _outcome(run: Any) -> tuple[Any, ...]:
    return (*_at(run.states, run.end), run.objective, _extinctions(run))


def _rows(found: Both, printed: Sequence[str]) -> list[Printed]:
    ours, swept = ([*_at(s.controls, s.end), *_at(s.states, s.end)] for s in found)
    return [Printed(*row) for row in zip(map("{}, {}".format, RATES + STOCKS, SPECIES * 2), printed, ours, swept)]


def _summary(page: Page, name: str, found: Both) -> None:
    labels = ["Profit J [USh]", *(f"Shadow price of {stock} at the start [USh per t]" for stock in STOCKS)]
    # To the hundredth of a shilling, so that rounding noise around zero shows as zero.
    columns = ([round(value, 2) + 0.0 for value in (s.objective, *_at(s.costates, 0))] for s in found)
    caption = "The optimum's profit and shadow prices (not in the dissertation)."
    page.table(name, caption, ("Quantity", "Ours", "Ours by the sweep"), zip(labels, *columns))


def _scaled(page: Page, number: str, what: str, problem: ocp.Problem, rates: Mapping[str, float]) -> list[Any]:
    runs, title = {k: ocp.simulate(problem, rates, scale=k) for k in FACTORS}, f"Figure {number.replace('-', '.')}"
    panels = [
        (f"({letter}) {species}", BIOMASS, {f"{k:g} × {what}": run.states[name] for k, run in runs.items()})
        for letter, species, name in zip("abc", SPECIES, STOCKS)
    ]
    page.figure(f"figure-{number}", f"{title}. The stocks under multiples of {what}.", _panels(panels, 3))
    header = ("Factor", *FINAL, "J [USh]", "Stocks emptied [month]")
    page.table(f"runs-{number}", f"The runs of {title}.", header, [(k, *_outcome(run)) for k, run in runs.items()])
    return list(runs.values())


def _started(
    page: Page, number: str, what: str, problem: ocp.Problem, rates: Mapping[str, float], starts: Sequence[Any]
) -> dict[Any, Any]:
    runs, title = {s: ocp.simulate(problem, rates, _start(s)) for s in starts}, f"Figure {number.replace('-', '.')}"
    figure = _panels([(f"({x}) from {s} t", BIOMASS, runs[s].states) for x, s in zip("abcdef", starts)], 3)
    for ax in figure.axes[len(starts) :]:
        ax.remove()
    page.figure(f"figure-{number}", f"{title}. The stocks from several starts, with {what} held constant.", figure)
    target, rows = np.array(_coexistence(problem, rates)), []
    for start, run in runs.items():
        t = np.arange(0, run.end, 0.1)
        away = (np.abs(np.column_stack([x(t) for x in run.states.values()]) / target - 1) > 0.01).any(axis=1)
        rows.append((str(start), *_outcome(run), None if away[-1] else round(float(t[away][-1]) + 0.1, 1)))
    caption = f"The runs of {title}. We call a run settled once every stock stays within 1% of {_listed(target)} t."
    header = ("Start [t]", *FINAL, "J [USh]", "Stocks emptied [month]", "Settled [month]")
    page.table(f"runs-{number}", caption, header, rows)
    return runs


def _panels(
    panels: Sequence[tuple[str, str, Mapping[str, Any]]], columns: int, until: float | None = None, **sharing: Any
) -> Any:
    """Each panel is a title, an axis label and curves. All share the first one's legend."""
    rows, names = -(-len(panels) // columns), dict(zip(STOCKS + RATES, SPECIES * 2))
    figure, axes = style.new_figure(rows, columns, (10.0, 0.5 + 2.9 * rows), **sharing)
    for ax, (title, quantity, curves) in zip(axes, panels):
        for i, (name, curve) in enumerate(curves.items()):
            ax.plot(*polyline(curve, until), label=names.get(name, name), **style.line(i))
        if curves:
            ax.update_datalim([(0, 0)])  # stocks and rates are read against zero
        ax.set(xlabel=TIME, ylabel=quantity)
        ax.set_title(title, loc="left", fontsize=10)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def _food_web() -> Any:
    figure, (ax,) = style.new_figure(size=(8.0, 2.8))
    ax.set(xlim=(-0.45, 2.45), ylim=(-0.65, 1.25))
    ax.set_axis_off()
    places, arrow = np.array([(0.0, 0.0), (1.0, 1.0), (2.0, 0.0)]), {"arrowstyle": "-|>", "color": style.GREY}
    boxes = []
    for i, (x, y) in enumerate(places):
        box = {"boxstyle": "round,pad=0.5", "facecolor": "white", "edgecolor": style.COLOURS[i], "linewidth": 1.7}
        boxes.append(ax.text(x, y, f"{SPECIES[i]}, {STOCKS[i]}", ha="center", va="center", bbox=box))
        start = {"patchA": boxes[i].get_bbox_patch()}
        ax.annotate("", (x, y - 0.45), (x, y), arrowprops=arrow | start)
        ax.text(x, y - 0.48, f"harvest, {RATES[i]}", ha="center", va="top")
    for i, j, side in ((0, 1, "right"), (1, 2, "left"), (0, 2, "center")):
        ends = {"patchA": boxes[i].get_bbox_patch(), "patchB": boxes[j].get_bbox_patch()}
        ax.annotate("", places[j], places[i], arrowprops=arrow | ends)
        ax.text(*(places[i] + places[j]) / 2 + (0, 0.05), f"n{i + 1}{j + 1}, n{j + 1}{i + 1}", ha=side, va="bottom")
    return figure


STUDY = Study(
    "lubangakene-2025",
    "Three species in Lake Albert",
    "Geoffrey Lubangakene, Optimal Harvesting of Nile Perch, Nile Tilapia, and Small Pelagic Fish Populations on Lake "
    "Albert, Uganda. MSc dissertation, Muni University, 2025.",
    (models, yield_optimum, yield_starts, effort_optimum, two_cycle, effort_runs),
)
