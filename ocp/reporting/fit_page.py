"""One page on a fit."""

from __future__ import annotations

from pathlib import Path

from ocp.reporting.blocks import Page
from ocp.reporting.rendering import Section, write_page
from ocp.solution.fit import Fit
from ocp.solution.summary import figure


def write_fit_page(fit: Fit, path: Path) -> None:
    page, (header, *rows) = Page(), fit.table()
    page.text(
        f"Fitted by maximum likelihood from {fit.start:g} to {fit.end:g}, with all the error in the observations. The "
        f"log-likelihood is {fit.log_likelihood:.3f}, and the AIC {fit.aic:.2f}."
    )
    for note in fit.notes:
        page.text(f"Warning: {note}")
    page.heading("The estimates")
    page.table(
        "estimates",
        "The intervals are from the profile likelihood.",
        ["Quantity", *map(str.capitalize, header[1:])],
        rows,
    )
    matrix = [(name, *(f"{value:.3f}" for value in row.values())) for name, row in fit.correlations.items()]
    page.table("correlations", "Correlations of the estimates.", ["", *fit.correlations], matrix)
    page.heading("The data")
    page.text(fit.reading)
    series = [
        (title, own.name, own.observed, own.errors, figure(own.deviation, 3)) for title, own in fit.series.items()
    ]
    page.table("series", "The observed series.", ("Column", "Quantity", "Observed as", "Errors", "Deviation"), series)
    page.figure("fit", "The data with the fit, the residuals, the states and what was applied.", fit.plot())
    write_page(path, fit.title, [Section(page.blocks)])
