"""Where a solver is asked to start."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.model.typical import Typical
from ocp.runtime import arguments
from ocp.runtime.arrays import Array
from ocp.solution.curve import Curve
from ocp.solution.result import Solution
from ocp.solution.trajectory import Trajectory

_ON_PATH = 0.05  # the mean relative distance within which a grid's path is one that is already known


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
                values[:, i] = path(np.clip(t, path.breaks[0], path.end))
            elif callable(path):
                values[:, i] = [
                    arguments.number(path(time), f"The guess for {name!r} at t = {time:g}") for time in t.tolist()
                ]
            elif path is not None:
                values[:, i] = path
        return np.where(np.isfinite(values), values, otherwise)


@dataclass(frozen=True, eq=False)
class Outlook:
    """What a grid over all the states says of a problem, to a few percent."""

    value: float  # of the optimum
    spread: float  # how much that changes when the start changes by its own size
    guesses: list[Guess]  # the optimal path, then others that may be as good
    enclosed: bool  # the optimal path keeps clear of edges that only the grid has


Scout = Callable[[Typical, Trajectory, float], Outlook]  # from a known path, and the size of its objective


@dataclass(frozen=True)
class Guide:
    """What others can tell collocation of where to start."""

    scout: Scout | None  # the grid, where the problem has one
    steady_states: Callable[[], list[Guess]]


def same_path(theirs: Array, ours: Array) -> bool:
    """Whether two paths of a state, sampled at the same times, are one as far as a grid can tell."""
    distance = np.abs(theirs - ours) / max(np.abs(theirs).max(), np.abs(ours).max(), 1e-300)
    return bool(distance.mean() < _ON_PATH and distance.max() < 5 * _ON_PATH)
