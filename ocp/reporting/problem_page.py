"""`report`: one page on a user's own problem."""

from __future__ import annotations

import math
from os import PathLike
from pathlib import Path

from ocp.analysis.conditions import conditions
from ocp.errors import ModelError
from ocp.files.saving import suffix_of
from ocp.model.problem import Problem
from ocp.reporting.blocks import Page
from ocp.reporting.rendering import Section, write_page
from ocp.runtime.calls import public
from ocp.solution.result import Solution
from ocp.solution.summary import CHECK_NAMES, OPTIMALITY, figure, headline, with_error
from ocp.solving.comparison import CrossCheck, against_sweep, difference_rows
from ocp.solving.solve import noted

_MOST_ROWS = 100


@public
def report(
    problem: Problem, path: str | PathLike[str], solution: Solution | None = None, *, time_limit: float | None = None
) -> None:
    """Write a self-contained HTML page with the problem's equations, its solution, the evidence and a cross-check."""
    suffix_of(path, (".html", ".htm"))
    solution = solution or noted(problem)
    if not solution.converged:
        raise ModelError("This is the last iterate of a failed solve, not a solution to report.")
    first = solution if solution.method == "collocation" else noted(problem, parameters=solution.parameters)
    check, page = against_sweep(problem, first, 0.0), Page()
    word = "maximum" if solution.sense == "maximize" else "minimum"
    worth = f"The {word} is {with_error(solution.objective, solution.objective_error)}, by {solution.method}."
    page.text(f"{worth if solution.objective_error < math.inf else headline(solution)} Cross-check: {check.verdict}.")
    try:
        derived = conditions(
            problem,
            solution.parameters,
            next((p.name for p in solution.phases if len(problem._statement.rates) < len(solution.states)), None),
        )
    except ModelError as error:
        derived = None
        page.text(f"The equations cannot be shown. {error}")
    if derived is not None:
        page.heading("The problem")
        page.formulas(derived.statement)
    if solution.parameters:
        rows = [
            (
                name,
                figure(value, 12),
                solution.units[name],
                _rounded(solution.sensitivities[name]),
                _rounded(elasticity),
            )
            for (name, value), elasticity in zip(solution.parameters.items(), solution.elasticities.values())
        ]
        page.table(
            "parameters",
            "The objective's derivative in each parameter, and its change in per cent for one per cent of that.",
            ("Parameter", "Value", "Unit", "Sensitivity", "Elasticity"),
            rows,
        )
    _solution(page, solution, check)
    _evidence(page, solution, check)
    if derived is not None:
        page.heading("Pontryagin's conditions")
        page.formulas(derived.lines)
    write_page(Path(path), problem.title, [Section(page.blocks)])


def _rounded(value: float) -> str:
    return "–" if math.isnan(value) else (figure(value, 4) if abs(value) < 1e4 else f"{value:.3e}").replace("-", "−")


def _solution(page: Page, solution: Solution, check: CrossCheck) -> None:
    page.heading("The solution")
    page.figure("paths", "States, controls, current-value shadow prices and outputs.", check.plot())
    if rows := solution.schedule():
        names = [name for name in rows[0] if any(row[name] is not None for row in rows)][:10]
        caption = "Arcs, phases, impulses and chosen values." + f" The first {_MOST_ROWS} of {len(rows)} rows." * (
            len(rows) > _MOST_ROWS
        )
        page.table(
            "schedule",
            caption,
            [name.replace("_", " ").capitalize() if i < 5 else name for i, name in enumerate(names)],
            ([row[name] for name in names] for row in rows[:_MOST_ROWS]),
        )
    if solution.other_optima:
        page.text(
            "The search met other local optima, worth "
            + "; ".join(figure(other.objective) for other in solution.other_optima)
            + "."
        )


def _evidence(page: Page, solution: Solution, check: CrossCheck) -> None:
    assert solution.evidence is not None
    page.heading("The evidence")
    checks = solution.evidence.checks.items()
    rows = [
        (CHECK_NAMES[name], f"{c.value:.1e}", f"{c.limit:.0e}", "passes" if c.passed else "fails", c.detail)
        for name, c in checks
    ]
    page.table(
        "checks",
        f"Relative residuals. {OPTIMALITY[solution.optimality]}",
        ("Check", "Residual", "Limit", "Verdict", "Detail"),
        rows,
    )
    page.heading("The cross-check")
    page.text(f"Verdict: {check.verdict}. {check.reason}")
    if check.sweep is not None:
        methods = [(s.method, with_error(s.objective, s.objective_error)) for s in (check.collocation, check.sweep)]
        page.table("methods", "The two methods.", ("Method", "Objective"), methods)
        page.table(
            "differences",
            "How far they differ.",
            ("Quantity", "Relative difference"),
            difference_rows(check, "shadow price of")[:_MOST_ROWS],
        )
