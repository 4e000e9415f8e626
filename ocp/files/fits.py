"""Saving a fit, and reading it back."""

from __future__ import annotations

import json
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np

from ocp.files import json_format
from ocp.files.atomic import write_text
from ocp.files.saving import suffix_of, write_columns
from ocp.files.validation import array, flag, listed, named, number, numbers, one_of, require, text, texts
from ocp.runtime.arrays import Array
from ocp.solution.curve import ByName
from ocp.solution.fit import Band, Estimate, Fit, Observations

SUFFIXES = (".json", ".csv")


def save_fit(fit: Fit, path: str | PathLike[str]) -> None:
    if suffix_of(path, SUFFIXES) == ".csv":
        write_columns(path, _columns(fit))
        return
    head = {"format": json_format.FIT_FORMAT, "version": json_format.RESULTS[json_format.FIT_FORMAT]}
    tail = {"samples": json_format.plain(fit.__getstate__()["_draws"]), "libraries": json_format.library_versions()}
    write_text(path, json.dumps(head | json_format.plain(fit) | tail, allow_nan=False))


def _columns(fit: Fit) -> dict[str, Array]:
    found = {"t": fit.rows, **fit.applied}
    for title, own in fit.series.items():
        found |= {title: own.values, f"{title} fitted": own.fitted.values, f"{title} residual": own.residuals}
    return found | {f"{name} fitted": x(fit.rows) for name, x in fit.states.items() if f"{name} fitted" not in found}


def fit_from(data: Mapping[str, Any]) -> Fit:
    times, rows = array(data["times"], "times"), array(data["rows"], "rows")
    for own in (times, rows):
        require(len(own) > 1 and np.isfinite(own).all() and (np.diff(own) > 0).all(), "its times must rise.")
    estimates, derived = (
        {name: _estimate(own) for name, own in named(data[key], key).items()} for key in ("estimates", "derived")
    )
    paths = {name: _band(own, times) for name, own in named(data["paths"], "paths").items()}
    correlations: dict[str, ByName[float]] = {
        name: ByName("parameter", numbers(row, "correlations"))
        for name, row in named(data["correlations"], "correlations").items()
    }
    samples, parameters = array(data["samples"], "samples", 2), numbers(data["parameters"], "parameters")
    series = {title: _observations(own, rows) for title, own in named(data["series"], "series").items()}
    require(estimates and paths and series, "it must have estimates, paths and series.")
    require(
        all([*own] == [*estimates] for own in (correlations, *correlations.values())), "its correlations do not fit."
    )
    require(parameters.keys() >= estimates.keys(), "an estimate is missing from its parameters.")
    require(samples.shape[1] == len(estimates) + len(paths) and np.isfinite(samples).all(), "its samples do not fit.")
    require(all(np.isfinite(band.values).all() for band in paths.values()), "its paths must be finite.")
    return Fit(
        title=text(data["title"], "title"),
        parameters=parameters,
        estimates=ByName("estimated parameter", estimates),
        derived=ByName("derived number", derived),
        correlations=ByName("estimated parameter", correlations),
        level=number(data["level"], "level"),
        log_likelihood=number(data["log_likelihood"], "log_likelihood"),
        series=ByName("series", series),
        times=times,
        paths=paths,
        rows=rows,
        applied={name: _along(own, rows) for name, own in named(data["applied"], "applied").items()},
        discrete=flag(data["discrete"], "discrete"),
        units=texts(data["units"], "units"),
        notes=tuple(text(note, "a note") for note in listed(data["notes"], "notes")),
        reading=text(data["reading"], "reading"),
        _draws=samples,
    )


def _along(values: Any, times: Array) -> Array:
    require(len(found := array(values, "a series")) == len(times), "a series must have a value for each time.")
    return found


def _band(values: Any, times: Array) -> Band:
    return Band(*(_along(own, times) for own in listed(values, "a band")))


def _estimate(data: Any) -> Estimate:
    low, high = (number(end, "an interval") for end in listed(data["interval"], "an interval"))
    return Estimate(
        number(data["value"], "an estimate"), number(data["standard_error"], "a standard error"), (low, high)
    )


def _observations(data: Any, rows: Array) -> Observations:
    return Observations(
        text(data["name"], "a name"),
        one_of(data["observed"], "observed", ("start", "mean", "total")),
        one_of(data["errors"], "errors", ("lognormal", "normal")),
        _along(data["values"], rows),
        _band(data["fitted"], rows),
        _along(data["residuals"], rows),
        number(data["deviation"], "a deviation"),
    )
