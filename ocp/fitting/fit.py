"""`fit`: a model's parameters from data, by maximum likelihood."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.fitting.design import Design, design_of
from ocp.fitting.records import read_records
from ocp.fitting.reporting import report
from ocp.fitting.search import best_estimate, polished
from ocp.fitting.tracing import Equations
from ocp.fitting.uncertainty import BetterFound, Peak
from ocp.fitting.unknowns import Unknowns, unknowns_of
from ocp.model.compiler import statement_of
from ocp.model.lags import zero_lag_parameters
from ocp.model.periods import counted_parameters
from ocp.model.problem import Problem
from ocp.runtime import arguments
from ocp.runtime.calls import public
from ocp.solution.fit import Fit


@public
def fit(
    problem: Problem,
    data: Any,
    estimate: Sequence[str],
    *,
    columns: Mapping[str, str | None] | None = None,
    observed: str | Mapping[str, str] = "start",
    errors: str | Mapping[str, str] = "lognormal",
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    parameters: Mapping[str, float] | None = None,
    catch: str | None = None,
    level: float = 0.95,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate parameters from a table, with their uncertainty. All the error is taken to be in the observations.

    data:        a file, a mapping or a DataFrame with a column of times. A column that is named as a control is what
                 was applied, held until the next row. One that is named as a state or an output is an observation.
    estimate:    the parameters' names. Their values in the problem are the guesses.
    columns:     the model's name for each column that has another; None leaves a column out.
    observed:    "start" for the value at a row's time, or the "mean" or "total" over its period; for all, or by series.
    errors:      "lognormal" or "normal"; for all, or by series.
    bounds:      (lower, upper) by parameter. Without any, a parameter keeps the sign of its guess.
    priors:      (value, deviation) by parameter. The deviation is of the logarithm, unless the sign may change.
    parameters:  values that replace the problem's.
    catch:       the control or output whose maximum sustainable yield is wanted.
    level:       of the intervals.
    starts:      how many starts there are beside the guess; `seed` is theirs.
    """
    if not 0 < arguments.number(level, "level") < 1:
        raise ModelError(f"level lies between 0 and 1, such as 0.95, but is {level}.")
    arguments.whole("starts", starts or 0, 0)
    arguments.whole("seed", seed, 0)
    if not isinstance(names := columns or {}, Mapping) or not all(isinstance(n, str | None) for n in names.values()):
        raise ModelError(
            f"`columns` gives the model's name for each column, as in {{'C': 'catch'}}, but got {columns!r}."
        )
    records = read_records(data, statement_of(problem), columns or {})
    design = design_of(problem, records, parameters, errors, observed)
    unknowns = unknowns_of(design.typed.parameters, estimate, bounds, priors)
    equations = Equations(design, unknowns.indices)
    _check_unknowns(problem, design, equations, unknowns)
    likelihood, (best, *others) = best_estimate(equations, unknowns, starts, seed)
    while True:
        try:
            return report(Peak(likelihood, best), others, list(parameters or ()), catch, level, records.reading)
        except BetterFound as better:
            likelihood, best = polished(likelihood, better.trial)


def _check_unknowns(problem: Problem, design: Design, equations: Equations, unknowns: Unknowns) -> None:
    scenario, p = design.scenario, ca.SX.sym("p", len(unknowns.p))
    model, counted = scenario.model, counted_parameters(design.typed) & bool(scenario.model.discrete)
    uses = [*design.equations(*design.equations.sx_in()[:-1], p), equations.initial(p)]
    if model.delays is not None:
        uses += [model.delays.lags(p), model.delays.histories(ca.SX.sym("t"), p)]
    used, idle = ca.veccat(*uses), zero_lag_parameters(problem._statement, design.typed.parameters)
    for name, index in zip(unknowns.names, unknowns.indices.tolist()):
        if counted[index]:
            raise ModelError(f"{name!r} is a whole number of periods. Fit with each value of it, and compare the AIC.")
        if name in idle:
            raise ModelError(f"The lag {name!r} needs a positive guess.")
        if not ca.depends_on(used, p[index]):
            raise ModelError(
                f"The data cannot tell anything of {name!r}: neither the states nor a series depend on it."
            )
    count = sum(len(series.rows) for series in design.series)
    if count <= (needed := np.isinf(unknowns.priors[1]).sum() + len(design.series)):
        raise ModelError(
            f"There are too few rows: {count} observations for {len(unknowns.names)} parameters and "
            f"{len(design.series)} variance(s). It takes at least {needed + 1}."
        )
