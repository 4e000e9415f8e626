"""Sardinella and tuna under one effort (Tay-Suka, MPhil thesis, University of Cape Coast, 2024)."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

import ocp
from ocp import analysis
from ocp.model.scenario import bind
from ocp.plotting import style
from ocp.plotting.flows import phase_portrait
from ocp.reporting.blocks import Page, Printed, Study

from .common import Both, both, paths

MODEL = "predator-prey"
BASE = "base case"
EFFORTS = (800_000, 500_000, 100_000)
ROOMY = 500_000  # a limit on effort that leaves the optimum free
FLOORS = (1000, 2500, 5000)
# By case: what it changes, the printed revenue, and the stocks at which the text says that it settles.
CASES: dict[str, tuple[dict[str, float], str, dict[str, str]]] = {
    BASE: ({}, "1638.5e6", {"x": "45e4", "y": "16e3"}),
    "E_max = 50,000": ({"E_max": 50_000}, "669.6e6", {"x": "21e4", "y": "28e3"}),
    "r = 2.84": ({"r": 2.84}, "2106.0e6", {"x": "45e4"}),
    "m = 1.9e-5": ({"m": 1.9e-5}, "1862.5e6", {"x": "45e4", "y": "32e3"}),
    "n = 6.8e-7": ({"n": 6.8e-7}, "963.66e6", {"x": "21e4", "y": "25e3"}),
}
SPECIES = {"x": "Sardinella", "y": "Tuna"}
PARAMETERS = (
    ("r", "growth rate of sardinella", "1/yr"),
    ("K", "carrying capacity of sardinella", "t"),
    ("m", "predation", "1/(t yr)"),
    ("n", "conversion of prey into tuna", "1/(t yr)"),
    ("s", "mortality of tuna", "1/yr"),
    ("q1", "catchability of sardinella", "1/trip"),
    ("q2", "catchability of tuna", "1/trip"),
    ("p1", "price of sardinella", "$/t"),
    ("p2", "price of tuna", "$/t"),
    ("c", "cost of effort", "$/trip"),
    ("delta", "discount rate", "1/yr"),
    ("x0", "sardinella at the start", "t"),
    ("y0", "tuna at the start", "t"),
    ("E_max", "limit on effort", "trips/yr"),
    ("T", "horizon", "yr"),
)


def _model() -> tuple[ocp.Problem, Mapping[str, float]]:
    problem = ocp.catalogue.load(MODEL)
    return problem, bind(problem, None).parameters


def _stable(problem: ocp.Problem, effort: float) -> Mapping[str, float]:
    return next(point.states for point in analysis.equilibria(problem, {"E": effort}) if point.stable)


def _arcs(solution: ocp.Solution) -> str:
    words = {"lower": "zero", "upper": "full"}
    return ", ".join(f"{words.get(arc.kind, arc.kind)} to year {arc.end:.4g}" for arc in solution.arcs["E"])


def _paths(runs: Mapping[str, Any], names: tuple[str, ...], columns: int | None = None) -> Any:
    figure = paths(runs, names, columns)
    for ax, name in zip(figure.axes, names):
        if name in SPECIES:
            ax.set_ylabel(f"{SPECIES[name].lower()}, {name} [t]")
        if name in ("E", *SPECIES):  # from zero, so that a constant effort is not magnified
            top = ax.dataLim.y1
            ax.set_ylim(-0.03 * top, 1.06 * top)
    return figure


def model(page: Page) -> None:
    found = analysis.conditions(ocp.catalogue.load(MODEL))
    page.heading("The model")
    page.text("One fleet, with effort E, catches both sardinella (x) and the tuna (y) that feed on them.")
    page.formulas(found.statement)
    page.table(
        "parameters",
        "Tables 1 and 2, with the settings of the simulations. Table 2 gives m and n per day, but the thesis's "
        "equilibria follow from reading them per year, as here.",
        ("Parameter", "Meaning", "Value", "Unit"),
        [(name, meaning, found.parameters[name], unit) for name, meaning, unit in PARAMETERS],
    )
    page.text(
        "The conditions for an optimum (equations 4.16 to 4.21) are derived from the model. The singular effort and "
        "the Legendre-Clebsch quantity are too long to show; they are evaluated along a singular arc further down, "
        "and the thesis's expressions for them are not used."
    )
    page.formulas(line for line in found.lines if len(line.latex) < 330)


def equilibria(page: Page) -> None:
    problem = ocp.catalogue.load(MODEL)
    page.heading("Equilibria under constant effort")
    alone, together = _stable(problem, EFFORTS[1]), _stable(problem, EFFORTS[2])
    page.compare(
        "equilibria",
        "The equilibria in the captions of Figures 2 and 3, in tonnes. The thesis computes in thousands, and its "
        "values are read to two decimals of that.",
        [
            Printed("Sardinella at E = 500,000", "366.20e3", alone["x"]),
            Printed("Sardinella at E = 100,000", "444.12e3", together["x"]),
            Printed("Tuna at E = 100,000", "16.04e3", together["y"]),
        ],
    )
    page.table(
        "local-stability",
        "Theorems 4.3 to 4.5: every equilibrium at the efforts of Figures 1 to 3.",
        ("E [trips/yr]", "x [t]", "y [t]", "Kind", "Eigenvalues [1/yr]"),
        [
            (E, *point.states.values(), point.describe(), ", ".join(map(_eigenvalue, point.eigenvalues)))
            for E in EFFORTS
            for point in analysis.equilibria(problem, {"E": E})
        ],
    )
    diagram = analysis.bifurcations(problem, "E", (0, 900_000))
    page.table(
        "thresholds",
        "The efforts at which stability passes from one equilibrium to the next (Theorems 4.3, 4.4 and 4.9). Above "
        "the first the tuna die out, and above the second the sardinella too.",
        ("Kind", "E [trips/yr]", "x [t]", "y [t]"),
        [(point.kind, point.value, *point.states.values()) for point in sorted(diagram.points, key=lambda b: b.value)],
    )
    page.figure("bifurcations", "The equilibria of Theorems 4.3 to 4.5 against effort.", diagram.plot())
    starts = [(150e3, 5e3), (850e3, 8e3), (700e3, 30e3), (250e3, 35e3)]
    for number, (E, outcome) in enumerate(zip(EFFORTS, ("neither species", "only sardinella", "both species")), 1):
        figure = phase_portrait(problem, {"E": E}, starts=[], region={"x": (0, 1e6), "y": (0, 45e3)})
        for x0, y0 in starts:  # sampled densely at first, where the orbits are fast
            run, t = ocp.simulate(problem, {"E": E}, {"x0": x0, "y0": y0, "E_max": E}), np.linspace(0, 10, 500) ** 2
            figure.axes[0].plot(run.states["x"](t), run.states["y"](t), marker="s", markevery=[0], **style.line(0))
        figure.axes[0].set(xlabel="sardinella, x [t]", ylabel="tuna, y [t]")
        caption = f"Figure {number}: at {E:,} trips a year, {outcome} will remain. Squares mark the orbits' starts."
        page.figure(f"figure-{number}", caption, figure)
    runs = {f"E = {E:,}": ocp.simulate(problem, {"E": E}, {"E_max": E, "T": 40}) for E in EFFORTS}
    page.figure("time-series", "The efforts of Figures 1 to 3, against time.", _paths(runs, ("x", "y")))


def _eigenvalue(value: complex) -> str:
    return (f"{value.real:.4g}" + (f"{value.imag:+.4g}i" if value.imag else "")).replace("-", "−")


def stability(page: Page) -> None:
    problem, v = _model()
    x, y, weight = problem["x"], problem["y"], v["m"] / v["n"]
    high, middle, low = ({"E": E} for E in EFFORTS)
    checks = []
    for held in (high, middle):
        verdict = analysis.check_lyapunov(problem, x + weight * y, held, around={"x": 0, "y": 0})
        checks.append(("4.6", "x + (m/n) y is a Lyapunov function for (0, 0)", held, verdict))
    for held in (middle, low):
        level = v["K"] * (1 - v["q1"] * held["E"] / v["r"])
        V = x - level - level * ca.log(x / level) + weight * y
        verdict = analysis.check_lyapunov(problem, V, held, around={"x": level, "y": 0})
        checks.append(("4.7", "x − x₁ − x₁ ln(x/x₁) + (m/n) y is one for (x₁, 0)", held, verdict))
    checks.append(("4.8", "1/(x y) is a Dulac function", low, analysis.check_dulac(problem, 1 / (x * y), low)))
    eta = v["s"] + v["q2"] * low["E"]
    bound = v["K"] / (4 * v["r"]) * (v["r"] + eta - v["q1"] * low["E"]) ** 2 / eta
    verdict = analysis.check_invariant(problem, x <= v["K"], x + weight * y <= bound, controls=low)
    checks.append(("4.2", f"x ≤ K, x + (m/n) y ≤ μ/η = {bound:,.0f} t is invariant", low, verdict))
    page.heading("Global stability and persistence")
    page.table(
        "global-stability",
        "The thesis's functions, tried at sampled points, which is evidence and not proof. Each Lyapunov function is "
        "also tried at an effort below its theorem's range, where it should fail. The region is the one in the proof "
        "of Theorem 4.2, with the largest η allowed.",
        ("Theorem", "Claim", "E [trips/yr]", "Result", "Points tried"),
        [(n, claim, held["E"], "holds" if ok else "fails", ok.points) for n, claim, held, ok in checks],
    )
    page.table(
        "persistence",
        "Theorem 4.9: both species persist only where each grows when it is rare.",
        ("E [trips/yr]", "Sardinella's growth at (0, 0) [1/yr]", "Tuna's growth at (x₁, 0) [1/yr]"),
        [
            (E, rate, v["n"] * v["K"] * rate / v["r"] - v["s"] - v["q2"] * E if rate > 0 else None)
            for E in EFFORTS
            for rate in [v["r"] - v["q1"] * E]
        ],
    )


def _bionomic(v: Mapping[str, float]) -> Any:
    """Equations 4.2 to 4.4 are linear in (x, y, E)."""
    rows = [[v["r"] / v["K"], v["m"], v["q1"]], [v["n"], 0, -v["q2"]], [v["p1"] * v["q1"], v["p2"] * v["q2"], 0]]
    return np.linalg.solve(rows, [v["r"], v["s"], v["c"]])


def bionomic(page: Page) -> None:
    v = _model()[1]
    r, K, m, n, s, q1, q2, p1, p2, c = (v[name] for name, *_ in PARAMETERS[:10])
    A = q1 * p1 * p2 * (q2 * r + q1 * K * n)
    B = q1 * p2 * (q1 * p1 * K * s - q2 * c * r - K * n * c - q2 * p1 * K * r)
    C = q1 * q2 * p2 * K * c * r - q1 * p2 * K * c * s - K * n * c
    root = (-B + np.sqrt(B**2 - 4 * A * C)) / (2 * A)
    tuna = (c - p1 * q1 * root) / (p2 * q2)
    ours = _bionomic(v)
    points = {
        "Linear system, 4.2 to 4.4": ours,
        "Quadratic, with E from 4.13": (root, tuna, (r * (1 - root / K) - m * tuna) / q1),
        "Quadratic, with E from 4.14": (root, tuna, (n * root - s) / q2),
    }
    page.heading("The bionomic equilibrium")
    page.text(
        "Open access ends where both stocks are at rest and a trip earns nothing. Those three equations are linear "
        "in x, y and E. The thesis turns them into a quadratic (4.9) and prints no value. With its coefficients the "
        f"root is x = {root:,.0f} t, which implies a tuna stock {-tuna:,.0f} t below zero and is not at rest."
    )
    page.table(
        "bionomic",
        "Equations 4.2 to 4.14. At a bionomic equilibrium the last three columns are zero.",
        ("From", "x [t]", "y [t]", "E [trips/yr]", "x′/x [1/yr]", "y′/y [1/yr]", "Rent [$/trip]"),
        [
            (name, x, y, E, *(round(value, 9) + 0.0 for value in left))
            for name, (x, y, E) in points.items()
            for left in [(r * (1 - x / K) - m * y - q1 * E, n * x - s - q2 * E, p1 * q1 * x + p2 * q2 * y - c)]
        ],
    )
    slope = (_bionomic({**v, "m": 1.0001 * m})[2] - _bionomic({**v, "m": 0.9999 * m})[2]) / (0.0002 * m)
    page.text(
        f"The thesis gives ∂E/∂m = −y/q1 = −{ours[1] / q1:.3g}, which holds both stocks fixed. When they adjust too, "
        f"the derivative is {slope:.3g}: the bionomic effort {'rises' if slope > 0 else 'falls'} with predation."
    )


def optima(page: Page) -> None:
    solved = {case: both(MODEL, **changes) for case, (changes, _, _) in CASES.items()}
    page.heading("Optimal effort")
    page.compare(
        "revenues",
        "Discounted net revenues in the text on Figures 4 to 7, in dollars, at the prices of Table 2.",
        [
            runs.printed(f"Revenue, {case}", CASES[case][1], note=f"Effort: {_arcs(runs.collocation)}")
            for case, runs in solved.items()
        ],
    )
    _swapped_prices(page)
    page.compare(
        "stocks",
        "Stocks in tonnes and catches in tonnes a year, from the text on Figures 4 to 7. Most are given as "
        "approximate, so all are read to two significant digits. Ours are at the horizon, except the peak.",
        _stocks(solved),
    )
    base = solved[BASE].collocation
    for number, case in enumerate(list(CASES)[1:], 4):
        (name,) = CASES[case][0]
        label = f"{name} = {base.parameters[name]:,g} ({BASE})".replace("e-0", "e-")
        page.figure(
            f"figure-{number}",
            f"Figure {number}: optimal effort and stocks with {case}, beside the base case.",
            _paths({label: base, case: solved[case].collocation}, ("E", "x", "y")),
        )
    page.figure(
        "shadow-prices",
        "Shadow prices in dollars (equation 4.17), in current value, for the cases of Figures 4 to 7. A negative one "
        "means that a tonne of tuna eats more than it earns.",
        _paths({case: runs.collocation for case, runs in solved.items()}, ("lambda_x", "lambda_y")),
    )
    page.text(
        f"Chapter 5 recommends {base.parameters['E_max']:,.0f} trips a year. That is the limit that the problem "
        f"imposes, and it binds: each further trip a year allowed adds ${base.sensitivities['E_max']:,.0f}."
    )


def _swapped_prices(page: Page) -> None:
    problem, v = _model()
    rows = []
    for case, (changes, printed, _) in CASES.items():
        effort = {"E": changes.get("E_max", v["E_max"])}
        run = ocp.simulate(problem, effort, changes | {"p1": v["p2"], "p2": v["p1"]})
        rows.append(Printed(f"Revenue with prices swapped, {case}", printed, run.objective))
    page.text(
        f"The printed revenues do not follow from Table 2. With the prices exchanged, so that sardinella fetch "
        f"${v['p2']:,.0f} a tonne and tuna ${v['p1']:,.0f}, full effort throughout gives all of them to within "
        f"{max(abs(row.ours / row.value - 1) for row in rows):.4%}."
    )
    page.compare(
        "swapped-prices", "The same revenues (Figures 4 to 7) against simulations with p1 and p2 swapped.", rows
    )


def _stocks(solved: Mapping[str, Both]) -> list[Printed]:
    def final(name: str, catchability: str = "") -> Any:
        def of(s: ocp.Solution) -> float:
            share = s.parameters[catchability] * s.controls["E"](s.end) if catchability else 1
            return float(share * s.states[name](s.end))

        return of

    def peak(s: ocp.Solution) -> float:
        return float(s.states["x"](np.linspace(s.start, s.end, 20_001)).max())

    return [
        *(
            solved[case].printed(f"{SPECIES[name]}, {case}", printed, final(name))
            for case, (_, _, stocks) in CASES.items()
            for name, printed in stocks.items()
        ),
        solved["m = 1.9e-5"].printed("Peak of sardinella, m = 1.9e-5", "80e4", peak),
        solved[BASE].printed("Catch of sardinella", "80e3", final("x", "q1")),
        solved[BASE].printed("Catch of tuna", "24e3", final("y", "q2"), "The printed catch exceeds the whole stock."),
    ]


def tuna_floor(page: Page) -> None:
    problem = ocp.catalogue.load(MODEL, E_max=ROOMY)
    free = ocp.solve(problem)
    runs, middle = {"no floor": free}, free.end / 2
    for floor in FLOORS:
        guarded = ocp.catalogue.load(MODEL, E_max=ROOMY)
        guarded.subject_to(guarded["y"] >= floor)
        runs[f"y ≥ {floor:,} t"] = ocp.solve(guarded)
    page.heading("Beyond the thesis: more effort, and a floor on the tuna")
    page.text(
        f"With up to {ROOMY:,} trips a year the optimal effort is {_arcs(free)}. It holds the sardinella at "
        f"{free.states['x'](middle):,.0f} t and fishes out their predator: {free.states['y'](free.end):.3f} t of tuna "
        "remain. The tuna survive in the thesis's cases because effort is limited, not because they pay. A floor "
        "protects them directly. This section is by collocation."
    )
    page.table(
        "tuna-floor",
        f"What a floor on the tuna stock costs with E_max = {ROOMY:,}. Stocks and effort are at year {middle:g}.",
        ("Floor", "Revenue [$]", "Cost [$]", "Cost [%]", "x [t]", "y [t]", "E [trips/yr]"),
        [
            (name, s.objective, cost, round(100 * cost / free.objective, 1), x, round(y, 2), s.controls["E"](middle))
            for name, s in runs.items()
            for cost, x, y in [(free.objective - s.objective, s.states["x"](middle), s.states["y"](middle))]
        ],
    )
    page.figure("floors", "Optimal effort and stocks without a floor and with one.", _paths(runs, ("E", "x", "y")))
    found = analysis.conditions(problem)
    arc = next(arc for arc in free.arcs["E"] if arc.kind == "singular")
    t = arc.start + (arc.end - arc.start) * np.array([0.01, 0.05, 0.25, 0.5, 0.95])
    page.table(
        "legendre-clebsch",
        "Equations 4.20 and 4.21 on the singular arc without a floor; none of the thesis's own cases has such an "
        "arc. The generalised Legendre-Clebsch condition asks that α be positive.",
        ("t [yr]", "E, solved [trips/yr]", "E, derived formula [trips/yr]", "α"),
        zip(
            t,
            free.controls["E"](t),
            *(found.evaluate(of["E"], free, t) for of in (found.singular, found.legendre_clebsch)),
        ),
    )


STUDY = Study(
    "tay-suka-2024",
    "Sardinella and tuna under one effort",
    "C. Tay-Suka, Global Stability of a Predator-Prey Fishery Model with Non-Selective Harvesting: A Study of Linear "
    "Optimal Control. MPhil thesis, University of Cape Coast, 2024.",
    (model, equilibria, stability, bionomic, optima, tuna_floor),
)
