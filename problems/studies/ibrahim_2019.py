"""Ibrahim (2019): the Gordon-Schaefer model of Ghana's sardinella, reproduced."""

from typing import Any

import numpy as np

import ocp
from ocp import analysis, plotting
from ocp.plotting import style
from ocp.plotting.paths import polyline
from ocp.reporting.blocks import Page, Printed, Study

from .common import both, paths
from .sardinella import QUANTITIES, arcs, change, column, curves, levels, margin, opening, price, prices, stock

TABLE_2 = {
    "MEY": "590,278 323,225 343,427 143,027,325",
    "MSY": "500,000 394,444 355,000 136,083,420",
    "Open access": "180,556 646,450 210,096 0",
}
TABLE_3 = {
    0.0: TABLE_2["MEY"],
    0.05: "578,170 332,777 346,323 142,902,285",
    0.1: "566,293 342,146 348,759 142,536,930",
    0.15: "554,654 351,328 350,758 141,945,840",
    0.2: "543,261 360,317 352,343 141,143,985",
    0.25: "532,119 369,106 353,535 140,145,330",
    0.5: "480,392 409,913 354,454 132,739,365",
    0.75: "435,645 445,214 349,119 122,654,670",
    0.95: "404,926 469,447 342,165 113,756,835",
}


def reference_points(page: Page) -> None:
    problem = ocp.catalogue.load("schaefer")
    found, derived = analysis.reference_points(problem), analysis.conditions(problem)
    page.heading("The model and its reference points")
    page.text("The parameters are those of the paper's Table 1. The conditions are derived from the model itself.")
    page.formulas([*derived.statement, *derived.lines])
    points = zip(TABLE_2.items(), (found.mey, found.msy, found.open_access))
    numbers = [n for (name, text), point in points for n in column(name, text, levels(point))]
    page.compare("table-2", "Table 2: maximum economic yield, maximum sustainable yield and open access.", numbers)
    page.figure(
        "yield", "The points of Table 2 on the curves of growth, catch and rent.", plotting.yield_curves(problem)
    )

    page.heading("Constant effort")
    diagram, msy = analysis.bifurcations(problem, "E", (0, 1.3e6)), levels(found.msy)
    critical, fleet = diagram.points[0].value, 12_700 * 0.4 * 20 * 12
    numbers = [
        Printed("Transcritical effort [trips/yr]", "788,888.89", critical),
        Printed(
            "Stable stock at MSY effort [t]", "500,000", analysis.equilibria(problem, {"E": msy[1]})[-1].states["x"]
        ),
        Printed("Effort of Figure 3 [trips/yr]", "1,183,333", 1.5 * critical, note="Taken as 1.5 times the point."),
        Printed("MEY effort in Section 3 [trips/yr]", "323,255", levels(found.mey)[1], note="A misprint: see Table 2."),
        Printed("Fleet's effort [trips/yr]", "1,219,200", fleet, note="40% of 12,700 canoes, 20 days a month."),
        Printed("Fleet's effort over MSY effort", "3", fleet / msy[1], note="Given as a lower bound."),
    ]
    page.compare("bifurcation", "The numbers of Section 3.", numbers)
    page.figure(
        "figures-1-3",
        "Figures 1 to 3: the stock under an effort below, at and above the transcritical point. The starts and the "
        "time span are our choice.",
        curves(problem, (msy[1], critical, 1_183_333), 10),
    )
    rate = analysis.equilibria(problem, {"E": 1_183_333})[0].eigenvalues[0].real
    page.text(
        "The paper has the stock of Figure 3 vanish in finite time. It decays exponentially: once small, it halves "
        f"every {np.log(2) / -rate:.2f} years and never quite reaches zero."
    )
    page.figure("diagram", "The equilibria behind Figures 1 to 3, against effort.", diagram.plot())


def discounting(page: Page) -> None:
    problem = ocp.catalogue.load("schaefer")
    found = {
        delta: analysis.steady_states(problem, {"delta": delta})[0]
        for delta in sorted({*TABLE_3, 0.32, 0.38, 0.44, 0.58, 0.66, 0.85})
    }
    ours = {d: (s.states["x"], s.controls["E"], s.outputs["catch"], s.running) for d, s in found.items()}
    numbers = [n for delta, text in TABLE_3.items() for n in column(f"δ = {delta:g}", text, ours[delta])]
    p = analysis.conditions(problem).parameters
    rounded = list(zip(*(numbers[i::4] for i in (1, 2, 3))))
    exact = sum(p["p"] * h.value - p["c"] * E.value == rent.value for E, h, rent in rounded)
    page.heading("The optimum sustainable yield")
    page.text(
        "The optimum sustainable yield (OSY) is the steady state of the discounted problem. The printed rents come "
        f"from rounded inputs: p h − c E, with the printed catch and effort, gives {exact} of the {len(rounded)} to "
        "the dollar. The rows for δ = ∞ are the limit, open access."
    )
    limit = column("δ = ∞", TABLE_2["Open access"], levels(analysis.reference_points(problem).open_access))
    page.compare("table-3", "Table 3: OSY against the discount rate.", numbers + limit)
    figure, axes = style.new_figure(2, 2, (8.8, 5.6), sharex=True)
    for i, (ax, name) in enumerate(zip(axes, QUANTITIES)):
        ax.plot(list(ours), [row[i] for row in ours.values()], label="ours", **style.line(0))
        ax.plot(
            list(TABLE_3), [n.value for n in numbers[i::4]], "o", color=style.COLOURS[1], mfc="none", label="printed"
        )
        ax.set(xlabel="discount rate δ [1/yr]" if i > 1 else "", ylabel=style.literal(name))
    style.legend(axes[0])
    page.figure("osy", "Table 3, drawn.", figure)
    slopes, signs = found[0.15].derivatives["x"], {"p": "−", "c": "+", "delta": "−"}
    rows = [
        (
            name,
            sign,
            slopes[name],
            slopes[name] * p[name] / ours[0.15][0],
            "agrees" if (slopes[name] > 0) == (sign == "+") else "differs",
        )
        for name, sign in signs.items()
    ]
    header = ("Parameter", "Printed sign", "Derivative", "Elasticity", "Verdict")
    page.table("table-4", "Table 4: how the OSY stock responds to price, cost and discount rate.", header, rows)


def long_run(page: Page) -> None:
    low, high, osy = (both("schaefer", x0=x0, E_max=351_328) for x0 in (600_000, 800_000, 750_000))
    mey = both("schaefer", E_max=323_225)
    page.heading("Twenty years with effort capped at OSY or MEY")
    numbers = [
        high.printed("Figure 4: shadow price at the start [$/t]", "288.94", price(0)),
        high.printed("Figure 4: net revenue at the start [$/t]", "464.58", margin(0)),
        high.printed("Figure 4: net revenue at the end [$/t]", "404.76", margin(20)),
        low.printed("Figure 5: revenue from 600,000 t [$]", "917.10e6"),
        high.printed("Figure 5: revenue from 800,000 t [$]", "982.87e6"),
        change("Figure 5: lower start against higher", "-7", low, high),
        low.printed("Figure 5: final stock from 600,000 t [t]", "554,654", stock(20)),
        high.printed("Figure 5: final stock from 800,000 t [t]", "554,654", stock(20)),
        osy.printed("Figure 6: revenue at OSY effort [$]", "967.99e6"),
        mey.printed("Figure 6: revenue at MEY effort [$]", "956.60e6"),
        change("Figure 6: MEY against OSY", "-1", mey, osy),
        osy.printed("Figure 6: final stock at OSY effort [t]", "554,654", stock(20)),
        mey.printed("Figure 6: final stock at MEY effort [t]", "590,278", stock(20)),
    ]
    page.text(
        "In these four runs the cap binds throughout: the shadow price nears the net revenue from below but does not "
        "cross it. The text's starts of 800,00 and 200,00 t are read as in the captions. The paper gives no step or "
        "stopping rule for its sweep; we use our defaults."
    )
    page.compare("long-run", "The numbers of Section 5.1. Revenues are discounted and net of costs.", numbers)
    page.figure(
        "figure-4", "Figure 4: shadow price and net revenue per tonne, from 800,000 t.", prices("schaefer", high[0])
    )
    for number, caption, runs in (
        (5, "two starts, with the cap at OSY effort", {"from 600,000 t": low[0], "from 800,000 t": high[0]}),
        (6, "two caps, from 750,000 t", {"OSY effort": osy[0], "MEY effort": mey[0]}),
    ):
        figure = paths(runs, ("E", "x"))
        figure.axes[0].set_ylim(0, 4e5)  # or rounding noise would fill the panel of a constant effort
        page.figure(f"figure-{number}", f"Figure {number}: effort and stock for {caption}.", figure)


def _classic(**settings: float) -> ocp.Solution:
    """The textbook sweep's result, or its last iterate."""
    try:
        return ocp.solve(ocp.catalogue.load("schaefer", **settings), "classic")
    except ocp.SolveError as error:
        if error.last_iterate is None:
            raise
        return error.last_iterate


def singular_arc(page: Page) -> None:
    steady = analysis.steady_states(ocp.catalogue.load("schaefer"))[0]
    page.heading("Why the sweep fails above OSY effort")
    page.text(
        "The paper's sweep does not converge once the cap exceeds OSY effort, and it concludes that the fishery has "
        f"no dynamic equilibrium there. It has one. The optimum takes the stock to {steady.states['x']:,.0f} t and "
        f"holds it with {steady.controls['E']:,.0f} trips a year. On this singular arc the shadow price equals the "
        f"net revenue, ${steady.costates['x']:.2f} a tonne, so a rule that picks no effort or full effort by their "
        "difference cannot settle. The paper names no start for these runs; we take 750,000 t."
    )
    figure, axes = style.new_figure(2, 3, (12.6, 6.4))
    rows = []
    for cap, (effort, level, history) in zip((394_444, 646_450), (axes[:3], axes[3:])):
        (direct, sweep), last = both("schaefer", E_max=cap), _classic(E_max=cap)
        rows.append(
            (cap, direct.objective, sweep.objective, last.objective, "yes" if last.converged else "no", arcs(direct))
        )
        for i, label, run in ((2, "classic sweep", last), (0, "collocation", direct), (1, "safeguarded sweep", sweep)):
            effort.plot(*polyline(run.controls["E"]), label=label, **style.line(i))
            level.plot(*polyline(run.states["x"]), **style.line(i))
        history.plot([step.objective for step in last.history][1:], color=style.COLOURS[2], linewidth=0.9)
        history.axhline(direct.objective, **style.line(0))
        effort.set(xlabel="t [yr]", ylabel="E [trips/yr]")
        effort.set_title(f"cap of {cap:,} trips a year", fontsize=10, loc="left")
        level.set(xlabel="t [yr]", ylabel="x [t]")
        history.set(xlabel="iteration of the classic sweep", ylabel=style.literal("revenue [$]"))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    header = ("Cap", "Collocation", "Safeguarded sweep", "Classic, last iterate", "Classic converged", "Optimal effort")
    page.table("singular", "Revenue [$] in the two twenty-year runs that fail in Section 5.1.", header, rows)
    page.figure(
        "singular-arc",
        "The failed runs of Section 5.1: the classic sweep's last iterate beside the optimum, and its revenue at "
        "each iteration.",
        figure,
    )


def horizons(page: Page) -> None:
    page.text(
        "The paper's sweep converges for up to four years at MSY effort and one year at open-access effort. Our "
        "classic sweep is run below at each limit and a year beyond it, beside the optimum's arcs."
    )
    rows = []
    for cap, T, printed in ((394_444, 4, "yes"), (394_444, 5, "no"), (646_450, 1, "yes"), (646_450, 2, "no")):
        best = ocp.solve(ocp.catalogue.load("schaefer", E_max=cap, T=T))
        rows.append((cap, T, printed, "yes" if _classic(E_max=cap, T=T).converged else "no", arcs(best)))
    header = ("Cap", "Years", "Paper's sweep converged", "Classic converged", "Optimal effort")
    page.table("horizons", "The longest horizons of Section 5.1, from 750,000 t.", header, rows)


def short_run(page: Page) -> None:
    settings = {"x0": 200_000, "E_max": 800_000, "T": 1}
    problem, run = ocp.catalogue.load("schaefer", **settings), both("schaefer", **settings)
    page.heading("One year from a depleted stock")
    numbers = [
        run.printed("Shadow price at the start [$/t]", "392.56", price(0)),
        run.printed("Net revenue at the start [$/t]", "58.33", margin(0)),
        run.printed("Opening [yr]", "0.56", opening),
        run.printed("Opening [months]", "6.7", lambda s: 12 * opening(s)),
        run.printed("Shadow price at the opening [$/t]", "297.46", lambda s: price(opening(s))(s)),
        run.printed("Net revenue at the end [$/t]", "227.65", margin(1)),
        run.printed("Final stock [t]", "29e4", stock(1)),
        run.printed("Revenue [$]", "623.71e6"),
    ]
    page.compare(
        "short-run", "The numbers of Section 5.2: 200,000 t at the start, at most 800,000 trips a year.", numbers
    )
    # Fishing only lowers the stock, so no policy earns more than full effort would on the unfished path.
    p, t = run[0].parameters, np.linspace(0, 1, 2001)
    unfished = ocp.simulate(problem, {"E": 0}).states["x"](t)
    bound = np.mean((p["p"] * p["q"] * unfished - p["c"]) * p["E_max"])
    page.text(
        "The policy and the prices match the paper's, but the printed revenue is "
        f"{numbers[-1].value / run[0].objective:.1f} times what that policy earns. No policy could reach it: full "
        f"effort all year, undiscounted, on a stock that grew as if unfished, would bring ${bound / 1e6:.0f} million."
    )
    page.figure(
        "figure-7",
        "Figure 7: fishing opens when the net revenue overtakes the shadow price.",
        prices("schaefer", run[0]),
    )
    page.figure("figure-8", "Figure 8: effort and stock over the year.", paths({"optimum": run[0]}, ("E", "x")))


def closed_seasons(page: Page) -> None:
    problem, best = ocp.catalogue.load("closed-seasons"), both("closed-seasons")
    same = {name: best[0].parameters[name] for name in ("x0", "E_max", "T")}
    free = both("schaefer", **same)
    halves = ocp.simulate(problem, dict.fromkeys(best[0].variables, 0.5))
    always = ocp.simulate(ocp.catalogue.load("schaefer", **same), {"E": same["E_max"]})
    runs: dict[str, Any] = {
        "Unrestricted effort": free[0],
        "Optimised openings": best[0],
        "Mid-year openings": halves,
        "Never closed": always,
    }
    lost = [free[0].objective - run.objective for run in runs.values()]
    shares = [100 * loss / free[0].objective for loss in lost]
    page.heading("Beyond the paper: what closed seasons cost")
    page.text(
        "The paper recommends closing the fishery for about half of each year. We apply that to its depleted stock "
        f"for {same['T']:g} years, with full effort from each opening to the year's end. Against freely varying "
        f"effort, opening at mid-year loses {shares[2]:.1f}% of the revenue, and the best dates lose "
        f"{shares[1]:.1f}%. Never closing runs the stock down and ends ${-always.objective / 1e6:.0f} million in "
        "deficit. The stock left at the end has no value here, which is why the last season opens early."
    )
    sweeps = (free.sweep.objective, best.sweep.objective, None, None)
    rows = [
        (name, run.objective, *rest, float(run.states["x"](same["T"])))
        for (name, run), *rest in zip(runs.items(), sweeps, lost, shares)
    ]
    header = ("Policy", "Revenue [$]", "By the sweep", "Loss [$]", "Loss [%]", "Final stock [t]")
    page.table("closed-seasons", "Four policies for one stock and horizon. The last two are simulated.", header, rows)
    dates = [(i, t, best.sweep.variables[name], 12 * t) for i, (name, t) in enumerate(best[0].variables.items(), 1)]
    page.table("openings", "The best openings.", ("Year", "Opens [yr]", "By the sweep", "Months closed"), dates)
    figure, axes = style.new_figure(4, 2, (9.6, 7.6), sharex=True, sharey="col")
    for i, (label, run) in enumerate(runs.items()):
        for ax, name, curve in zip(axes[2 * i :], "Ex", (run.controls["E"], run.states["x"])):
            ax.plot(*polyline(curve), color=style.COLOURS[i])
            ax.set(xlabel="t [yr]" if i == 3 else "", ylabel=style.label(name, run.units))
        axes[2 * i].set_title(label, fontsize=10, loc="left")
    page.figure("seasons", "Effort and stock under the four policies.", figure)


STUDY = Study(
    "ibrahim-2019",
    "Ghana's sardinella under the Gordon-Schaefer model",
    "M. Ibrahim, An application of optimal control to the marine artisanal fishery in Ghana, Commun. Math. Biol. "
    "Neurosci. 2019:22. doi:10.28919/cmbn/4109",
    (reference_points, discounting, long_run, singular_arc, horizons, short_run, closed_seasons),
)
