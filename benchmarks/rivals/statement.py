"""Reading the data that `portable.describe` writes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.rivals.replay import replay


@dataclass(frozen=True)
class Statement:
    """Lists of bounds and end values have None where there is none."""

    factor: float
    equations: dict[str, Any]
    terminal: dict[str, Any]
    state_lower: list[Any]
    state_upper: list[Any]
    initial: list[Any]
    final: list[Any]
    control_lower: list[Any]
    control_upper: list[Any]
    times: list[float]
    states: list[list[float]]
    controls: list[list[float]]
    optimum: float = 1.0

    @property
    def path_count(self) -> int:
        return int(self.equations["outputs"]) - len(self.states) - 1

    def dynamics(self, math: Any) -> Callable[..., tuple[list[Any], Any, list[Any]]]:
        """(t, states, controls) → rates, running cost, and the path constraints, which are ≤ 0."""
        function, nx = replay(self.equations, math), len(self.states)

        def split(t: Any, x: Any, u: Any) -> tuple[list[Any], Any, list[Any]]:
            values = function(t, *x, *u)
            return values[:nx], values[nx], values[nx + 1 :]

        return split

    def end_cost(self, math: Any, first: Any, last: Any) -> Any:
        return replay(self.terminal, math)(*first, *last)[0]

    def guess(self, t: Any) -> tuple[Any, Any]:
        """The states and the controls, [name, time]."""
        x, u = (np.array([np.interp(t, self.times, row) for row in rows]) for rows in (self.states, self.controls))
        return x, u


def filled(values: list[Any], otherwise: Any) -> Any:
    given = np.array(values, dtype=float)
    return np.where(np.isnan(given), otherwise, given)


def ipopt_options(level: int) -> dict[str, Any]:
    """Beyond the defaults (level 0), IPOPT must not be what keeps a peer from 1e-8."""
    return {"print_level": 0, "sb": "yes"} | ({"tol": 1e-11, "bound_relax_factor": 1e-13} if level else {})


def refined(count: int, level: int) -> int:
    """Level 1 keeps the default mesh, and each later one doubles it."""
    return count << max(level - 1, 0)
