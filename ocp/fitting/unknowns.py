"""The estimated parameters, their bounds and priors, and the coordinates in which they are sought."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.runtime import arguments
from ocp.runtime.arrays import Array

_FARTHEST = math.log(1e9)  # from the guess, in coordinates


@dataclass(frozen=True, eq=False)
class Unknowns:
    """A parameter keeps its guess's sign, and its coordinate is its logarithm; unless its bounds allow either sign, or
    the guess is zero. Then the coordinate is linear near zero, and logarithmic far from it. The guess is at zero."""

    names: tuple[str, ...]
    indices: Array
    p: Array  # all the parameters, with the guesses
    signed: Array  # whether each keeps its sign
    sizes: Array
    bounds: Array  # [lower and upper, unknown]
    priors: Array  # [centre and deviation, unknown]; the deviation is infinite without one

    def values(self, point: Array) -> Array:
        guesses = self.p[self.indices]
        free = self.sizes * np.sinh(point + np.arcsinh(guesses / self.sizes))
        return np.where(self.signed, guesses * np.exp(np.sign(guesses) * point), free).clip(*self.bounds)

    def slopes(self, point: Array) -> Array:
        values = self.values(point)
        return np.where(self.signed, np.abs(values), np.hypot(values, self.sizes))

    def coordinates(self, values: Array) -> Array:
        guesses = self.p[self.indices]
        logs = np.sign(guesses) * np.log(np.maximum(values / guesses, 0))
        return np.where(self.signed, logs, np.arcsinh(values / self.sizes) - np.arcsinh(guesses / self.sizes))

    def parameters(self, point: Array) -> Array:
        p = self.p.copy()
        p[self.indices] = self.values(point)
        return p

    @property
    def box(self) -> Array:
        return self.coordinates(self.bounds).clip(-_FARTHEST, _FARTHEST)

    def surprises(self, point: Array) -> tuple[Array, Array]:
        """How many of its prior's deviations each is from the centre, and the slopes of that."""
        centres, deviations = self.priors
        distances = np.where(self.signed, point - self.coordinates(centres), self.values(point) - centres)
        return distances / deviations, np.where(self.signed, 1.0, self.slopes(point)) / deviations


def unknowns_of(
    parameters: Mapping[str, float], estimate: Any, bounds: Mapping[str, Any] | None, priors: Mapping[str, Any] | None
) -> Unknowns:
    names = tuple(part.strip() for part in estimate.split(",")) if isinstance(estimate, str) else _listed(estimate)
    for name in names:
        if name not in parameters:
            raise ModelError("To estimate: " + unknown_name("parameter", name, parameters))
        if names.count(name) > 1 or not math.isfinite(parameters[name]):
            raise ModelError(f"{name!r} must be listed once, and its value in the problem must be a finite guess.")
    limits, centres = _pairs(bounds, names, "bounds", (-math.inf, math.inf)), _pairs(priors, names, "priors", None)
    indices, p = np.array([list(parameters).index(name) for name in names]), np.array(list(parameters.values()))
    rows = [_unknown(name, parameters[name], limits.get(name), centres.get(name)) for name in names]
    p[indices], signed, sizes, *others = np.transpose(rows)
    return Unknowns(names, indices, p, signed > 0, sizes, *np.split(np.array(others), 2))


def _listed(estimate: Any) -> tuple[str, ...]:
    if not (isinstance(estimate, Sequence) and estimate and all(isinstance(name, str) for name in estimate)):
        raise ModelError(f"estimate lists the names of parameters, as in ['r', 'K'], but got {estimate!r}.")
    return tuple(estimate)


def _pairs(given: Any, names: tuple[str, ...], option: str, open_ends: Any) -> dict[str, list[float]]:
    if not isinstance(given or {}, Mapping):
        raise ModelError(f"`{option}` gives a pair of numbers for each name, but got {given!r}.")
    found = {}
    for name, pair in (given or {}).items():
        if name not in names:
            raise ModelError(f"In `{option}`: " + unknown_name("estimated parameter", name, names))
        if not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2:
            raise ModelError(f"`{option}` takes a pair of numbers for {name!r}, but got {pair!r}.")
        pair = [open_ends[k] if value is None and open_ends else value for k, value in enumerate(pair)]
        found[name] = [arguments.number(value, f"In `{option}`, each number for {name!r}") for value in pair]
    return found


def _unknown(name: str, guess: float, bounds: list[float] | None, prior: list[float] | None) -> list[float]:
    """Its guess, whether it keeps its sign, its size, its bounds and its prior."""
    lower, upper = bounds or ([0.0, math.inf] if guess > 0 else [-math.inf, 0.0 if guess else math.inf])
    if not lower < upper:
        raise ModelError(f"The bounds of {name!r} are {lower:g} and {upper:g}. The first must be the smaller.")
    guess = min(max(guess, lower), upper)
    signed = guess != 0 and not lower < 0 < upper
    centre, deviation = prior or (guess, math.inf)
    if prior and not (0 < deviation < math.inf and math.isfinite(centre) and (centre * guess > 0 or not signed)):
        raise ModelError(
            f"The prior of {name!r} is a value of the parameter's own sign, and a positive deviation; but got "
            f"{centre:g} and {deviation:g}."
        )
    size = abs(guess) or min(upper - lower, 10.0) / 10
    return [guess, signed, size, lower, upper, centre, deviation]
