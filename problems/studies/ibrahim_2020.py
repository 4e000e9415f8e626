"""Ibrahim (2020): quadratic revenue under compensation and critical depensation, reproduced."""

import math
from collections.abc import Mapping

import numpy as np

import ocp
from ocp import analysis, plotting
from ocp.plotting import style
from ocp.reporting.blocks import Page, Printed, Study

from .common import Both, both, paths
from .sardinella import Measure, change, column, curves, levels, margin, opening, price, prices, stock

TABLE_2 = {
    "MEY": "625,570 295,384 332,610 139,780,389",
    "MSY": "500,000 394,444 355,000 104,135,915",
    "Open access": "199,704 631,344 226,986 0",
}


def _effort(t: float) -> Measure:
    return lambda s: float(s.controls["E"](t))


def _paths(page: Page, number: int, caption: str, runs: Mapping[str, Both]) -> None:
    figure = paths({label: run.collocation for label, run in runs.items()}, ("E", "x"))
    for ax in figure.axes:  # from zero, or rounding noise would fill the panel of a constant
        top = max(1.04 * ax.get_ylim()[1], 1.2e5)
        ax.set_ylim(-0.03 * top, top)
    page.figure(f"figure-{number}", f"Figure {number}: effort and stock {caption}.", figure)


def _prices(page: Page, number: int, caption: str, name: str, run: Both) -> None:
    figure = prices(name, run.collocation)
    page.figure(f"figure-{number}", f"Figure {number}: shadow price and marginal net revenue {caption}.", figure)


def models(page: Page) -> None:
    problem = ocp.catalogue.load("compensation")
    found, derived = analysis.reference_points(problem), analysis.conditions(problem)
    p = analysis.conditions(ocp.catalogue.load("depensation")).parameters
    page.heading("Two growth laws and a falling price")
    page.text("The parameters are those of the paper's Table 1. These are the compensation model and its conditions.")
    page.formulas([*derived.statement, *derived.lines])
    x = np.linspace(0, p["K"], 401)
    logistic = p["r"] * (1 - x / p["K"])
    figure, axes = style.new_figure(1, 2, (8.8, 3.6))
    for i, (label, rate) in enumerate(
        (("compensation", logistic), ("critical depensation", logistic * (x / p["M"] - 1)))
    ):
        axes[0].plot(x, rate, label=label, **style.line(i))
        axes[1].plot(x, rate * x, **style.line(i))
    for ax, label in zip(axes, ("growth per tonne [1/yr]", "growth [t/yr]")):
        ax.axhline(0, color="black", linewidth=0.6)
        ax.set(xlabel="x [t]", ylabel=label)
        ax.locator_params(axis="x", nbins=4)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    page.figure("figure-1", "Figure 1: growth per tonne and total growth, without fishing.", figure)

    most, h = levels(found.msy)[2], np.linspace(0, 6e5, 200)
    figure, (ax,) = style.new_figure()
    ax.plot(h, p["p1"] * h, label="linear", **style.line(0))
    ax.plot(h, p["p1"] * h - p["p2"] * h**2 / 2, label="quadratic", **style.line(1))
    ax.axvline(most, color=style.GREY, linestyle=":", label="MSY")
    ax.set(xlabel="catch [t/yr]", ylabel=style.literal("gross revenue [$/yr]"))
    style.legend(ax)
    page.figure("figure-2", "Figure 2: gross revenue at a fixed price and at a falling one.", figure)
    numbers = [
        Printed("p2 [$ yr/t²]", "5.07e-4", 0.3 * p["p1"] / most),
        Printed("Revenue lost to the falling price at MSY [%]", "15", 100 * p["p2"] * most / 2 / p["p1"]),
        Printed(
            "Transcritical effort [trips/yr]", "788,889", analysis.bifurcations(problem, "E", (0, 1e6)).points[0].value
        ),
    ]
    page.compare("constants", "The constants of Section 2.", numbers)

    points = zip(TABLE_2.items(), (found.mey, found.msy, found.open_access))
    numbers = [n for (name, text), point in points for n in column(name, text, levels(point))]
    page.compare("table-2", "Table 2: maximum economic yield, maximum sustainable yield and open access.", numbers)
    E, catch = numbers[1].value, numbers[2].value
    gross = p["p1"] * catch - p["p2"] * catch**2 / 2
    page.text(
        f"The printed rent at MEY does not follow from its own column. That catch sells for ${gross:,.0f} and that "
        f"effort costs ${p['c'] * E:,.0f}, which leaves ${gross - p['c'] * E:,.0f} a year. The curve of sustainable "
        "rent below peaks there. Likewise, the printed stock and effort at open access give a catch of "
        f"{p['q'] * numbers[8].value * numbers[9].value:,.0f} t a year, a little less than the printed one."
    )
    page.figure(
        "yield", "The points of Table 2 on the curves of growth, catch and rent.", plotting.yield_curves(problem)
    )


def compensation(page: Page) -> None:
    low, high = both("compensation"), both("compensation", x0=750_000)
    steady = analysis.steady_states(ocp.catalogue.load("compensation"))[0]
    page.heading("Compensation: effort capped at open access")
    page.text(
        "The paper gives no step or stopping rule for its sweep, so we use our defaults. Where it quotes a level "
        "that a path holds for most of the horizon (a plateau), we read ours at mid-horizon. Revenues are discounted "
        "and net of costs."
    )
    numbers = [
        low.printed("Figure 3: shadow price at the start [$/t]", "260.94", price(0)),
        low.printed("Figure 3: net revenue at the start [$/t]", "260.94", margin(0)),
        low.printed("Figure 3: net revenue at the end [$/t]", "100.46", margin(20)),
        low.printed("Figure 4: first effort from 550,000 t [trips/yr]", "283,108", _effort(0)),
        high.printed("Figure 4: first effort from 750,000 t [trips/yr]", "378,192", _effort(0)),
        low.printed("Figure 4: plateau of effort [trips/yr]", "381.2e3", _effort(10)),
        low.printed("Figure 4: final effort [trips/yr]", "631,344", _effort(20)),
        low.printed("Figure 4: plateau of the stock [t]", "596.5e3", stock(10)),
        low.printed("Figure 4: final stock [t]", "431,274", stock(20)),
        low.printed("Figure 4: revenue from 550,000 t [$]", "707.48e6"),
        high.printed("Figure 4: revenue from 750,000 t [$]", "753.09e6"),
        change("Figure 4: higher start against lower", "6", high, low),
    ]
    page.compare("open-access-cap", "The numbers given with Figures 3 and 4: at most 631,344 trips a year.", numbers)
    p = low[0].parameters
    held = p["r"] / p["q"] * (1 - numbers[7].value / p["K"])
    page.text(
        "The printed plateau of effort appears to have two digits exchanged. The paper's own plateau of the stock is "
        f"held by {held:,.0f} trips a year, and the optimal steady state has {steady.controls['E']:,.0f}."
    )
    _prices(page, 3, "from 550,000 t. They coincide while effort is below its cap", "compensation", low)
    _paths(page, 4, "from two starts", {"from 550,000 t": low, "from 750,000 t": high})


def lower_caps(page: Page) -> None:
    mey, msy = both("compensation", E_max=295_384), both("compensation", E_max=394_444)
    low, high = (both("compensation", E_max=394_444, x0=x0) for x0 in (90_000, 110_000))
    page.heading("Compensation: lower caps and depleted stocks")
    page.text(
        "The caption of Figure 7 repeats the cap and horizon of the depensation runs. We follow the text, which has "
        "the cap at MSY effort, 394,444 trips a year, and assume twenty years; the printed revenues bear that out."
    )
    numbers = [
        mey.printed("Figure 5: shadow price at the start [$/t]", "254.91", price(0)),
        mey.printed("Figure 5: net revenue at the start [$/t]", "254.91", margin(0)),
        mey.printed("Figure 5: net revenue at the end [$/t]", "258.23", margin(20), "Printed with a decimal comma."),
        mey.printed("Figure 6: plateau of effort, MEY cap [trips/yr]", "295,384", _effort(10)),
        mey.printed("Figure 6: final stock, MEY cap [t]", "625,752", stock(20)),
        msy.printed("Figure 6: first effort, MSY cap [trips/yr]", "283,129", _effort(0)),
        msy.printed("Figure 6: plateau of effort, MSY cap [trips/yr]", "318,297", _effort(10)),
        msy.printed("Figure 6: final effort, MSY cap [trips/yr]", "394,444", _effort(20)),
        msy.printed("Figure 6: plateau of the stock, MSY cap [t]", "596,716", stock(10)),
        msy.printed("Figure 6: final stock, MSY cap [t]", "525,111", stock(20)),
        mey.printed("Figure 6: revenue, MEY cap [$]", "703.83e6"),
        msy.printed("Figure 6: revenue, MSY cap [$]", "707.27e6"),
        change("Figure 6: MSY cap against MEY cap", "1", msy, mey),
        low.printed("Figure 7: plateau of effort [trips/yr]", "32e4", _effort(10), "Printed as 320,00."),
        low.printed("Figure 7: final effort [trips/yr]", "394,444", _effort(20)),
        low.printed("Figure 7: plateau of the stock [t]", "60e4", stock(10)),
        low.printed("Figure 7: final stock [t]", "525e3", stock(20)),
        low.printed("Figure 7: revenue from 90,000 t [$]", "536.40e6"),
        high.printed("Figure 7: revenue from 110,000 t [$]", "550.07e6"),
        change("Figure 7: higher start against lower", "6", high, low),
    ]
    page.compare("lower-caps", "The numbers given with Figures 5 to 7.", numbers)
    gaps = [100 * (numbers[i + 1].value / numbers[i].value - 1) for i in (10, 17)]
    page.text(f"The paper's own revenues differ by {gaps[0]:.2f}% in Figure 6 and by {gaps[1]:.2f}% in Figure 7.")
    _prices(page, 5, "with the cap at MEY effort", "compensation", mey)
    _paths(page, 6, "from 550,000 t under two caps", {"cap at MEY effort": mey, "cap at MSY effort": msy})
    _paths(page, 7, "from two depleted stocks, which both recover", {"from 90,000 t": low, "from 110,000 t": high})


def saddle_node(page: Page) -> None:
    problem = ocp.catalogue.load("depensation")
    derived, diagram = analysis.conditions(problem), analysis.bifurcations(problem, "E", (0, 2e6))
    level, effort = levels(analysis.reference_points(problem).msy)[:2]
    logistic = levels(analysis.reference_points(ocp.catalogue.load("compensation")).msy)[1]
    fold = next(point for point in diagram.points if point.kind == "saddle-node")
    threshold = sorted(point.states["x"] for point in analysis.equilibria(problem, {"E": effort}))[1]
    page.heading("Critical depensation: constant effort")
    page.formulas([*derived.statement, *derived.lines])
    numbers = [
        Printed("MSY effort [trips/yr]", "1,454,477", effort),
        Printed("Stable stock at MSY effort [t]", "684,646", level),
        Printed("Unstable stock at MSY effort [t]", "415,354", threshold),
        Printed("Saddle-node effort [trips/yr]", "1,597,500", fold.value),
        Printed("Saddle-node stock [t]", "550,000", fold.states["x"]),
        Printed(
            "MSY effort above that of compensation [%]",
            "300",
            100 * (effort / logistic - 1),
            note=f"Given as a lower bound. The ratio of the efforts is {effort / logistic:.2f}.",
        ),
    ]
    page.compare("saddle-node", "The numbers of Section 3.1 and of the conclusions.", numbers)
    r, K, M, q = (derived.parameters[name] for name in "rKMq")
    typeset, meant = (
        r / (9 * q * K * M) * (K**2 - term + M**2 + (K + M) * math.sqrt(K**2 - K * M + M**2))
        for term in (4 * K, 4 * K * M)
    )
    rate = analysis.equilibria(problem, {"E": 1_740_523})[0].eigenvalues[0].real
    page.text(
        f"The paper's formula for MSY effort has 4K where 4KM is needed: it gives {typeset:,.0f} as typeset and "
        f"{meant:,.0f} once mended. The collapse in Figure 10 is exponential and does not end in finite time: a small "
        f"stock halves every {math.log(2) / -rate:.2f} years."
    )
    page.figure(
        "figures-8-10",
        "Figures 8 to 10: the stock at MSY effort, at the saddle-node point and beyond it. The starts and the time "
        "span are our choice.",
        curves(problem, (1_454_477, round(fold.value), 1_740_523), 6),
    )
    page.figure("diagram", "The equilibria behind Figures 8 to 10, against effort.", diagram.plot())


def depensation(page: Page) -> None:
    low, high, doubled = both("depensation"), both("depensation", x0=500_000), both("depensation", E_max=2_908_954)
    page.heading("Critical depensation: ten years of optimal effort")
    numbers = [
        low.printed("Figure 11: shadow price at the start [$/t]", "925.41", price(0)),
        low.printed("Figure 11: net revenue at the start [$/t]", "58.32", margin(0)),
        low.printed("Figure 11: shadow price at the opening [$/t]", "272.77", lambda s: price(opening(s))(s)),
        low.printed("Figure 11: plateau of the shadow price [$/t]", "14.05", price(5)),
        low.printed("Figure 11: net revenue at the end [$/t]", "0", margin(10)),
        low.printed("Figure 12: first effort from 200,000 t [trips/yr]", "0", _effort(0)),
        high.printed("Figure 12: first effort from 500,000 t [trips/yr]", "608,741", _effort(0)),
        low.printed("Figure 12: plateau of effort [trips/yr]", "559,433", _effort(5)),
        low.printed("Figure 12: final effort [trips/yr]", "577,102", _effort(10)),
        low.printed("Figure 12: plateau of the stock [t]", "912,812", stock(5)),
        low.printed("Figure 12: revenue from 200,000 t [$]", "1063.1e6"),
        high.printed("Figure 12: revenue from 500,000 t [$]", "1163.0e6"),
        change("Figure 12: higher start against lower", "9", high, low),
        doubled.printed("Figure 13: revenue with the cap doubled [$]", "1063.1e6"),
    ]
    page.compare("depensation", "The numbers given with Figures 11 to 13: at most 1,454,477 trips a year.", numbers)
    p, x = low[0].parameters, numbers[9].value
    held = p["r"] / p["q"] * (1 - x / p["K"]) * (x / p["M"] - 1)
    page.text(
        f"The printed plateau of effort is {100 * (1 - numbers[7].value / numbers[7].ours):.2f}% below ours. The "
        f"paper's stock is held by {held:,.0f} trips a year, so its two plateaus fit each other, but lie slightly off "
        "the optimal steady state in the last table of this page. A sweep stopped early would leave such a gap."
    )
    opens, t = opening(low[0]), np.linspace(0, 0.5, 5001)
    early = np.interp(p["c"] / (p["q"] * (p["p1"] - numbers[2].value)), low[0].states["x"](t), t)
    page.text(
        f"Fishing opens after {opens:.3f} years. The net revenue passes the paper's crossing value "
        f"{365 * (opens - early):.0f} days before that, when the shadow price is still "
        f"${price(float(early))(low[0]):.0f}. Both curves are steep there, so a coarse time grid could account for "
        "the difference."
    )
    _prices(page, 11, "from 200,000 t. Fishing opens where they meet", "depensation", low)
    _paths(page, 12, "from two starts", {"from 200,000 t": low, "from 500,000 t": high})
    _paths(page, 13, "from 200,000 t. Neither cap binds", {"cap at MSY effort": low, "cap doubled": doubled})


def threshold(page: Page) -> None:
    below, at, above = (both("depensation", x0=x0) for x0 in (90_000, 100_000, 110_000))
    closed = both("depensation", x0=100_000, E_max=0)
    page.heading("Critical depensation: around the minimum viable stock")
    numbers = [
        at.printed("Figure 14: shadow price [$/t]", "0", price(0)),
        at.printed("Figure 14: net revenue [$/t]", "-483.33", margin(0)),
        at.printed("Figure 15: revenue, MSY cap [$]", "0"),
        closed.printed("Figure 15: revenue, no fishing [$]", "0"),
        below.printed("Figure 16: effort from 90,000 t [trips/yr]", "0", _effort(5)),
        above.printed("Figure 16: plateau of effort [trips/yr]", "559,443", _effort(5), "Printed as 559.443."),
        above.printed("Figure 16: final effort [trips/yr]", "577,102", _effort(10)),
        above.printed("Figure 16: revenue from 110,000 t [$]", "799.42e6"),
    ]
    page.compare("threshold", "The numbers given with Figures 14 to 16.", numbers)
    page.text(
        "A stock of 100,000 t rests on an unstable equilibrium. From 110,000 t, fishing opens after "
        f"{opening(above[0]):.2f} years. From 90,000 t the stock collapses unfished: the paper has it gone in about "
        f"six years, when {stock(6)(below[0]):,.0f} t remain here."
    )
    _prices(page, 14, "from 100,000 t", "depensation", at)
    _paths(page, 15, "from 100,000 t under two caps", {"cap at MSY effort": at, "cap of zero": closed})
    _paths(page, 16, "on either side of the threshold", {"from 90,000 t": below, "from 110,000 t": above})


def infinite_horizon(page: Page) -> None:
    page.heading("The infinite horizon")
    page.text(
        "The paper poses both problems without an end and solves them over finite horizons. Here they are as posed. "
        "Its condition that the shadow price tend to zero holds for the discounted price; the current-value price of "
        "its equations tends to the positive level below."
    )
    rows = []
    for name in ("compensation", "depensation"):
        problem = ocp.catalogue.load(name, T=math.inf)
        s, best = analysis.steady_states(problem)[0], ocp.solve(problem)
        rows.append((name, best.parameters["x0"], best.objective, s.states["x"], s.controls["E"], s.costates["x"]))
    header = ("Model", "Start [t]", "Revenue [$]", "Stock [t]", "Effort [trips/yr]", "Shadow price [$/t]")
    page.table("steady-states", "Problems (5) and (16): their values and optimal steady states.", header, rows)


STUDY = Study(
    "ibrahim-2020",
    "Quadratic revenue under compensation and critical depensation",
    "M. Ibrahim, Optimal control of a fishery utilizing compensation and critical depensation models, Appl. Math. "
    "Inf. Sci. 14 (2020) 467. doi:10.18576/amis/140314",
    (models, compensation, lower_caps, saddle_node, depensation, threshold, infinite_horizon),
)
