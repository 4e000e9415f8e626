"""Turning what a user passes into numbers and texts, or into a `ModelError` that says why not."""

from __future__ import annotations

import math
from numbers import Integral
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError


def number(value: Any, what: str) -> float:
    """A real number; infinity passes and NaN does not."""
    if isinstance(value, str | bytes):
        raise ModelError(f"{what} must be a number, but is the text {value!r}. Write it without quotes.")
    if isinstance(value, ca.SX | ca.MX):
        raise ModelError(f"{what} must be a number, but is the expression {value}.")
    if isinstance(value, ca.DM | np.ndarray) and np.size(np.array(value)) == 1:
        value = np.array(value).item()
    try:
        result = float(value)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be one number, but is {value!r}.") from None
    if math.isnan(result):
        raise ModelError(f"{what} is NaN. Give it a number.")
    return result


def text(value: Any, what: str) -> str:
    if not isinstance(value, str):
        raise ModelError(f"{what} must be text, but is {value!r}.")
    return value


def whole(name: str, value: Any, least: int, most: float = float("inf")) -> None:
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most
    ):
        limit = f"of at least {least}" if most == float("inf") else f"from {least} to {most}"
        raise ModelError(f"{name} must be a whole number {limit}, but is {value!r}.")


def finite_range(span: Any, name: str) -> tuple[float, float]:
    if np.shape(span) == (2,):
        low, high = (number(end, f"The range of {name!r}") for end in span)
        if -np.inf < low < high < np.inf:
            return low, high
    raise ModelError(f"The range of {name!r} must be two finite numbers, the lower first, but is {span!r}.")
