"""Where a user asks a solver to start."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.runtime import arguments
from ocp.runtime.arrays import Array
from ocp.solution.curve import Curve
from ocp.solution.result import Solution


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
                    arguments.number(path(time), f"The guess for {name!r} at t = {time:g}") for time in t.tolist()
                ]
            elif path is not None:
                values[:, i] = path
        return np.where(np.isfinite(values), values, otherwise)
