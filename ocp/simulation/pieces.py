"""What a simulation keeps of its steps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp.model.compiled import Point, Step, equalities
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array
from ocp.simulation.field import Field, Values
from ocp.solution import polynomials

NODES = polynomials.gauss(8)[0]  # enough to hold DOP853's own interpolant exactly
FIT = polynomials.fitting(NODES)


@dataclass(frozen=True, eq=False)
class Pieces:
    """Consecutive steps of the integrator, with values indexed [step, node, quantity]; or one impulse, over which the
    states run in a line."""

    step: Step
    label: str
    breaks: Array
    states: Array
    controls: Array
    outputs: Array
    # The worst excess over each path constraint, then each control's lower bound, then its upper; and its time.
    excess: Array
    excess_times: Array
    payoff: float = 0.0


class Finished(NamedTuple):
    """All that a run has left."""

    field: Field
    pieces: list[Pieces]
    times: Array
    instants: list[tuple[Step, Point, Array]]  # phases of no length, with the values of their constraints
    extinctions: dict[str, float]


def flowing(scenario: Scenario, step: Step, label: str, breaks: Array, t: Array, x: Array, values: Values) -> Pieces:
    """From the same number of points on each step, one row a point. A step's first points are its `NODES`."""
    limits, count = scenario.limits, len(breaks) - 1
    path = np.where(equalities(step.flow), np.abs(values.path), values.path)
    path = np.where(np.isnan(path), np.inf, path)  # a constraint without a value is not kept
    excess = np.hstack([path, limits.control_lower - values.controls, values.controls - limits.control_upper])
    excess = np.where(np.isnan(excess), -np.inf, excess)
    at_nodes = (
        rows.reshape(count, len(t) // count, rows.shape[1])[:, : len(NODES)].copy()
        for rows in (x, values.controls, values.outputs)
    )
    states, controls, outputs = at_nodes
    return Pieces(step, label, breaks, states, controls, outputs, excess.max(axis=0), t[excess.argmax(axis=0)])


def impulse(step: Step, t: float, before: Array, after: Array, payoff: float) -> Pieces:
    line, nothing = before + (NODES[:, None] + 1) / 2 * (after - before), np.zeros(0)
    return Pieces(step, "", np.array([t, t]), line[None], nothing, nothing, nothing, nothing, payoff)
