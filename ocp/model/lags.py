"""Lags that are zero at the parameters' values. The model is compiled without them."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca

from ocp.model import checks
from ocp.model.statement import Statement
from ocp.runtime.arrays import call, column


def zero_lag_parameters(statement: Statement, parameters: Mapping[str, float]) -> set[str]:
    """The parameters that occur in a lag that is zero."""
    lags = [q.lag for q, zero in zip(statement.delayed, zero_lags(statement, parameters)) if zero]
    return {symbol.name() for lag in lags for symbol in ca.symvar(lag)}


def zero_lags(statement: Statement, parameters: Mapping[str, float]) -> tuple[bool, ...]:
    """For each delayed value, whether its lag is zero."""
    if not statement.delayed:
        return ()
    p, lags = column(q.symbol for q in statement.parameters.values()), [q.lag for q in statement.delayed]
    values = call(ca.Function("lags", [p], [column(lags)]), list(parameters.values()))[0].tolist()
    for lag, value in zip(lags, values):
        checks.lag(value, checks.brief(lag))
    return tuple(value == 0 for value in values)
