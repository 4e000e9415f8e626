"""What a caller asks of a solver, checked."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp.errors import ModelError
from ocp.runtime import arguments

MAX_DEGREE = 16
MAX_UNKNOWNS = 1_000_000  # states and controls, times collocation points or RK4 steps


@dataclass(frozen=True)
class Settings:
    """`ocp.solve` describes these."""

    tol: float
    seed: int = 0
    mesh: Any = None
    degree: int | None = None
    ipopt: Mapping[str, Any] = field(default_factory=dict)
    starts: int | None = None
    step: float | None = None
    damping: float = 0.5
    max_iterations: int | None = None
    search: bool | None = None  # even from a guess
    work: float = math.inf  # for trial solves of our own: collocation's unknowns × iterations, after which it stops

    def __post_init__(self) -> None:
        if not 0 < arguments.number(self.tol, "tol") < 1:
            raise ModelError(f"tol is a relative accuracy between 0 and 1, such as 1e-8, but is {self.tol}.")
        if not 0 <= arguments.number(self.damping, "damping") < 1:
            raise ModelError(f"damping is the old control's weight, from 0 to below 1, but is {self.damping}.")
        if self.step is not None and not arguments.number(self.step, "step") > 0:
            raise ModelError(f"step must be positive, but is {self.step}.")
        arguments.whole("degree", self.degree, 1, MAX_DEGREE)
        arguments.whole("starts", self.starts, 0, 10_000)
        arguments.whole("seed", self.seed, 0)
        arguments.whole("max_iterations", self.max_iterations, 1)
        if np.ndim(self.mesh) == 0:
            arguments.whole("mesh", self.mesh, 1)
        elif (
            np.ndim(self.mesh) != 1
            or len(self.mesh) < 2
            or not (np.diff([arguments.number(t, "A break") for t in self.mesh]) > 0).all()
        ):
            raise ModelError("mesh must be a number of intervals, or at least two times in increasing order.")
        if not isinstance(self.ipopt, Mapping):
            raise ModelError(f"ipopt must be options by name, as in {{'max_iter': 500}}, but is {self.ipopt!r}.")

    @property
    def accuracy(self) -> float:
        """What is asked of the states, costates and controls, relative to their sizes."""
        return max(self.tol, 1e-12) ** 0.875

    def wants_search(self, guessed: bool) -> bool:
        """Whether to seek the best optimum, and not only the one near the start."""
        return self.starts != 0 and (not guessed or bool(self.search or self.starts))


def check_size(points: int, states: int, controls: int) -> None:
    if points * (states + controls) > MAX_UNKNOWNS:
        raise ModelError(
            f"{points:,} points for {states + controls} states and controls make {points * (states + controls):,} "
            f"unknowns, and the limit is {MAX_UNKNOWNS:,}. Use a coarser mesh or step, or fewer phases."
        )
