"""Reading the data that `portable.describe` writes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.rivals.replay import replay


@dataclass(frozen=True)
class Statement:
    """Lists of bounds and end values have None where there is none."""

    factor: float
    equations: dict[str, Any]
    pieces: list[list[float]]  # the coefficients of the data series, on equal stretches of the horizon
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
        """(t, states, controls, coefficients) → rates, running cost, and the path constraints, which are ≤ 0."""
        function, nx = replay(self.equations, math), len(self.states)

        def split(t: Any, x: Any, u: Any, series: Any) -> tuple[list[Any], Any, list[Any]]:
            values = function(t, *x, *u, *series)
            return values[:nx], values[nx], values[nx + 1 :]

        return split

    def series(self, t: Any, side: int) -> list[Any]:
        """The coefficients at a CasADi time. On a date they are those before it (side −1) or after it (+1)."""
        count = len(self.pieces)
        if not self.pieces[0]:
            return []
        table = ca.interpolant(
            "pieces", "linear", [list(range(count))], np.ravel(self.pieces), {"lookup_mode": ["exact"]}
        )
        piece = ca.floor((t - self.times[0]) / (self.times[-1] - self.times[0]) * count + side * 1e-9)
        return ca.vertsplit(table(ca.fmin(ca.fmax(piece, 0), count - 1)))

    def intervals(self, default: int, level: int) -> int:
        """Level 0 is the default mesh. Level 1 has a break at each date of the series, and later ones double it."""
        count = len(self.pieces)
        return (-(-default // count) * count) << (level - 1) if level else default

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
