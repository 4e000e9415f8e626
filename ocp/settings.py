"""What a caller asks of a solver, checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp.arrays import Array
from ocp.errors import ModelError
from ocp.model import checks
from ocp.solution.curve import Curve
from ocp.solution.result import Solution

MAX_DEGREE = 16
MAX_UNKNOWNS = 1_000_000  # states and controls, times collocation points or RK4 steps


@dataclass(frozen=True)
class Settings:
    """`ocp.solve` describes these."""

    tol: float
    time_limit: float = 120.0
    seed: int = 0
    mesh: Any = None
    degree: int | None = None
    ipopt: Mapping[str, Any] = field(default_factory=dict)
    starts: int | None = None
    step: float | None = None
    damping: float = 0.5
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if not 0 < checks.number(self.tol, "tol") < 1:
            raise ModelError(f"tol is a relative accuracy between 0 and 1, such as 1e-8, but is {self.tol}.")
        if not 0 <= checks.number(self.damping, "damping") < 1:
            raise ModelError(f"damping is the old control's weight, from 0 to below 1, but is {self.damping}.")
        for name in ("time_limit", "step"):
            if (value := getattr(self, name)) is not None and not checks.number(value, name) > 0:
                raise ModelError(f"{name} must be positive, but is {value}.")
        checks.whole("degree", self.degree, 1, MAX_DEGREE)
        checks.whole("starts", self.starts, 0, 10_000)
        checks.whole("seed", self.seed, 0)
        checks.whole("max_iterations", self.max_iterations, 1)
        if np.ndim(self.mesh) == 0:
            checks.whole("mesh", self.mesh, 1)
        elif (
            np.ndim(self.mesh) != 1
            or len(self.mesh) < 2
            or not (np.diff([checks.number(t, "A break") for t in self.mesh]) > 0).all()
        ):
            raise ModelError("mesh must be a number of intervals, or at least two times in increasing order.")
        if not isinstance(self.ipopt, Mapping):
            raise ModelError(f"ipopt must be options by name, as in {{'max_iter': 500}}, but is {self.ipopt!r}.")

    @property
    def accuracy(self) -> float:
        """What is asked of the states, costates and controls, relative to their sizes."""
        return max(self.tol, 1e-12) ** 0.875


def check_size(points: int, states: int, controls: int) -> None:
    if points * (states + controls) > MAX_UNKNOWNS:
        raise ModelError(
            f"{points:,} points for {states + controls} states and controls make {points * (states + controls):,} "
            f"unknowns, and the limit is {MAX_UNKNOWNS:,}. Use a coarser mesh or step, or fewer phases."
        )


@dataclass(frozen=True, eq=False)
class Guess:
    """Values by name. Names that the problem lacks are passed over, so a solution of a related problem will do."""

    paths: Mapping[str, Any]  # numbers or functions of t
    variables: Mapping[str, float]
    solution: Solution | None = None

    def at(self, names: tuple[str, ...], t: Array, otherwise: Array) -> Array:
        """Values [time, name], with `otherwise` where there is no guess."""
        values = otherwise.copy()
        for i, name in enumerate(names):
            path = self.paths.get(name)
            if isinstance(path, Curve):
                values[:, i] = path(np.clip(t, path.breaks[0], path.breaks[-1]))
            elif callable(path):
                values[:, i] = [
                    checks.number(path(time), f"The guess for {name!r} at t = {time:g}") for time in t.tolist()
                ]
            elif path is not None:
                values[:, i] = path
        return np.where(np.isfinite(values), values, otherwise)
