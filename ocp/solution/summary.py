"""A solution as readable text."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ocp.model.vectors import grouped
from ocp.solution.curve import Curve
from ocp.solution.result import Arc, Evidence, Solution

_SHOWN = 12
CHECK_NAMES = {
    "objective": "objective, integrated anew",
    "states": "states, integrated anew",
    "constraints": "constraints, between the nodes",
    "adjoint": "adjoint equations",
    "transversality": "transversality",
    "hamiltonian": "optimum of the Hamiltonian",
    "legendre_clebsch": "Legendre-Clebsch condition",
    "bellman": "Hamilton-Jacobi-Bellman equation",
    "steady": "value, against the steady states",
    "run": "value, by running the rule",
}
OPTIMALITY = {
    "global": "Optimality: global. Concavity or a grid over all stocks confirms it, as numerical evidence.",
    "searched": "Optimality: searched. It is the best that a search from many starts met.",
    "local": "Optimality: local. No search was completed, so there may be a better policy elsewhere.",
}


def figure(value: float, digits: int = 9) -> str:
    """A number to so many significant digits, written out in full where a reader would expect it."""
    if not math.isfinite(value) or value == 0 or not 1e-4 <= abs(value) < 1e15:
        return f"{value + 0.0:.{digits}g}"
    text = f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def with_error(value: float, error: float) -> str:
    """No more digits than the error warrants."""
    sure = math.log10(abs(value) / error) if 0 < error < math.inf and 0 < abs(value) < math.inf else 12
    return f"{figure(value, int(min(max(sure + 2, 3), 13)))} ± {error:.1g}".replace("± inf", "(error unknown)")


def listed(values: Mapping[str, float], prefix: str = "", digits: int = 9) -> str:
    parts = [f"{prefix}{name} = {figure(value, digits)}" for name, value in values.items()]
    return "; ".join(parts if len(parts) <= 8 else [*parts[:7], "…"])


def columns(rows: Iterable[Sequence[str]], indent: str = "  ") -> list[str]:
    """Left-aligned columns."""
    table = list(rows)
    widths = [max(len(row[i]) for row in table if i < len(row)) for i in range(max(map(len, table), default=0))]
    return [indent + "  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in table]


def abridged(lines: Sequence[str], most: int = _SHOWN) -> list[str]:
    if len(lines) <= most + 1:
        return list(lines)
    return [*lines[: most - 3], f"  … {len(lines) - most} more …", *lines[-3:]]


def checks_table(evidence: Evidence) -> list[tuple[str, ...]]:
    return [
        (CHECK_NAMES.get(name, name), "ok" if c.passed else "FAILS", f"{c.value:.1e}", "" if c.passed else c.detail)
        for name, c in evidence.checks.items()
    ]


def arcs_text(arcs: list[Arc]) -> str:
    parts = [f"{arc.kind} to {figure(arc.end, 8)}" for arc in arcs]
    return ", ".join(parts if len(parts) <= 8 else [*parts[:5], f"… {len(parts) - 7} more …", *parts[-2:]])


def _patterns(s: Solution, entries: tuple[str, ...]) -> str:
    """How many of a vector's entries follow each sequence of arcs."""
    counts = Counter(
        ", ".join([arc.kind for arc in s.arcs[entry][:4]] + ["…"] * (len(s.arcs[entry]) > 4)) for entry in entries
    )
    return "; ".join([f"{count} × ({kinds})" for kinds, count in counts.most_common(4)] + ["…"] * (len(counts) > 4))


def ranging(values: ArrayLike) -> str:
    low, high = (figure(float(value), 5) for value in (np.min(values), np.max(values)))
    return low if low == high else f"[{low}, {high}]"


def vector_course(result: Any, name: str) -> str:
    """The range of a vector of states, at the start and at the end."""
    x = result.states[name]
    return f"{len(x)} entries in {ranging(x(result.start, 'left'))} to {ranging(x(result.end))}"


def headline(s: Solution) -> str:
    if s.evidence is not None and math.isinf(s.objective_error):
        attained = figure(s.evidence.simulated_objective)
        return f"This policy attains {attained}. How far that is from the optimum is not known."
    label = "Objective" if not s.converged else "Maximum" if s.sense == "maximize" else "Minimum"
    return f"{label}: {with_error(s.objective, s.objective_error)}"


def _impulses(s: Solution) -> tuple[str, list[tuple[str, ...]]]:
    """A title, and a row for each impulse that changes something."""
    used = [i for i in s.impulses if any(abs(i.after[n] - x) > 1e-9 * abs(x) for n, x in i.before.items())]
    rows = [
        (
            f"t = {figure(i.time, 8)}",
            f"payoff {figure(i.payoff)}",
            *(f"{n}: {figure(x, 7)} to {figure(i.after[n], 7)}" for n, x in list(i.before.items())[:4]),
        )
        for i in used
    ]
    idle = len(s.impulses) - len(used)
    return f"Impulses ({idle} more change nothing)" if idle else "Impulses", rows


def summarize(s: Solution) -> str:
    work = (
        f"{len(s.history)} {'solves' if s.method == 'collocation' else 'sweeps'}, {len(s._trajectory.step)} intervals"
    )
    if s.discrete:
        work = work.partition(", ")[0] + f", {(count := round(s._trajectory.span))} period{'s' * (count != 1)}"
    lines = [f"{s.title} ({s.method}; {work})"]
    if not s.converged:
        lines.append("NOT A SOLUTION: this is the last iterate of a solve that failed.")
    lines += [headline(s), *[OPTIMALITY[s.optimality]] * s.converged]
    if s.cycle:
        lines.append(
            f"From t = {figure(s.cycle.start, 8)} the solution repeats every {figure(s.cycle.period, 8)}, for ever. "
            f"Arcs are listed to t = {figure(s.cycle.end, 8)}."
        )

    def section(title: str, rows: Iterable[Sequence[str]]) -> None:
        if body := abridged(columns(rows)):
            lines.extend(["", title, *body])

    def named(name: str) -> str:
        return f"{name} [{s.units[name]}]" if s.units[name] else name

    def first_price(name: str) -> str:
        price, stock = s.costates[name](s.start, "left"), s.states[name]
        worth = abs(price) * max(abs(stock(s.start)), abs(stock(s.end)))
        return "0" if 0 < worth < 1e-13 * abs(s.objective) else figure(price, 7)  # or rounding noise would show

    def course(x: Curve) -> str:
        first = figure(x(s.start, "left"), 7)
        if s.cycle is None:
            return f"{first} to {figure(x(s.end), 7)}"
        turn = x(np.append(np.linspace(s.cycle.start, s.cycle.end, 2001), x.breaks[x.breaks > s.cycle.start]))
        return f"{first} to a cycle between {figure(turn.min(), 5)} and {figure(turn.max(), 5)}"

    def state(name: str, entries: tuple[str, ...] | None) -> tuple[str, ...]:
        if entries is None:
            return named(name), course(s.states[name]), f"shadow price at the start {first_price(name)}"
        prices = ranging(s.costates[name](s.start, "left"))
        return named(name), vector_course(s, name), f"shadow prices at the start {prices}"

    controls = grouped(s.arcs, s.vectors).items()
    section("Arcs", ((name, _patterns(s, own) if own else arcs_text(s.arcs[name])) for name, own in controls))
    spans = (
        (label, ", ".join(f"{figure(a.start, 8)} to {figure(a.end, 8)}" for a in arcs[:6]) + ", …" * (len(arcs) > 6))
        for label, arcs in s.constraint_arcs.items()
    )
    section("Active constraints", spans)
    section("Variables", ((named(name), figure(value)) for name, value in s.variables.items()))
    section("Phases", ((phase.name, f"{figure(phase.start, 8)} to {figure(phase.end, 8)}") for phase in s.phases))
    section(*_impulses(s))
    section("States", (state(*item) for item in grouped(s.states, s.vectors).items()))
    section("Other local optima", ((figure(optimum.objective),) for optimum in s.other_optima))
    if s.evidence is not None:
        section("Checks (relative residuals)", checks_table(s.evidence))
    return "\n".join(lines)
