"""The evidence that comes with a solution, and the estimate of its objective's error."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ocp.evidence.idle import idle_prices
from ocp.evidence.linearity import linear_controls
from ocp.evidence.peaks import higher_peaks
from ocp.evidence.replay import Replay, replay
from ocp.evidence.residuals import Residuals
from ocp.evidence.samples import Samples, rows
from ocp.evidence.state_constraints import TOUCHING
from ocp.model.compiled import Flow, is_jump
from ocp.model.hamiltonian import legendre_clebsch
from ocp.runtime.arrays import Array, call_rows
from ocp.solution.result import Check, Evidence

_OF_THE_POLICY = ("objective", "states", "constraints")  # checks that say what a policy does, not that it is best
_DEEPEST = 1e14  # the fall of the discount factor up to which residuals count in full


@dataclass(frozen=True, eq=False)
class Report:
    evidence: Evidence
    error: float  # of the objective, absolute
    magnitude: float  # what `tol` is relative to
    replay: Replay

    @property
    def optimal(self) -> bool:
        """Whether the conditions of optimality hold. The estimate of the error assumes that they nearly do."""
        return all(check.passed for name, check in self.evidence.checks.items() if name not in _OF_THE_POLICY)

    def meets(self, tol: float) -> bool:
        return self.error <= tol * self.magnitude and self.evidence.passed


def magnitude(objective: float, samples: Samples, residuals: Residuals) -> float:
    """The objective's size; where its parts cancel or vanish, a small share of their size stands in."""
    return max(abs(objective), 1e-3 * residuals.gross, 1e-6 * samples.trajectory.scales.objective)


def examine(samples: Samples, residuals: Residuals, objective: float, tol: float) -> Report:
    """Check a trajectory that is claimed to be worth `objective`."""
    model, size = samples.scenario.model, magnitude(objective, samples, residuals)
    replayed = replay(samples, tol, size)
    difference, detail = _against(replayed, objective)
    distant_gain = higher_peaks(samples, residuals)[0]
    error = difference + float(residuals.gap.sum() + distant_gain.sum()) + residuals.end_gap + 1e-14 * residuals.gross

    # The objective is stationary at an optimum: an error ε in a condition of optimality costs only about ε².
    feasible, optimal = max(tol, 1e-11) ** 0.75, math.sqrt(tol)
    weight = residual_weights(samples)
    stationarity = max(
        residuals.transversality * min(_DEEPEST * samples.discounting[-1, -1] / samples.discounting.max(), 1.0),
        residuals.variables.max(initial=0.0),
        idle_prices(samples) / size,
    )
    worst_variable = residuals.variables.max(initial=0.0) == stationarity > 0
    checks = {
        "objective": Check(difference / size, max(tol, 1e-11), detail),
        "states": _states(samples, replayed, feasible),
        "constraints": worst_violation(samples, residuals, feasible, replayed.excess),
        "adjoint": _worst(samples, residuals.costate * weight, optimal),
        "transversality": Check(
            float(stationarity),
            optimal,
            f"largest for {model.variables[residuals.variables.argmax()]}" if worst_variable else "",
        ),
        "hamiltonian": _worst(
            samples, np.maximum(lasting(samples, residuals.control * weight), distant_gain / size), optimal
        ),
    }
    if (convexity := _legendre_clebsch(samples, residuals)) is not None:
        checks["legendre_clebsch"] = _worst(samples, lasting(samples, convexity), optimal)
    return Report(Evidence(checks, replayed.objective), error if math.isfinite(error) else math.inf, size, replayed)


def with_replay(report: Report, samples: Samples, objective: float, tol: float) -> Report:
    """The report of a restated problem, with the typed one's `samples` integrated too."""
    replayed, checks = replay(samples, tol, report.magnitude), dict(report.evidence.checks)
    difference, detail = _against(replayed, objective)
    if not difference / report.magnitude <= checks["objective"].value:
        checks["objective"] = Check(difference / report.magnitude, checks["objective"].limit, detail)
    states = _states(samples, replayed, checks["states"].limit)
    checks["states"] = checks["states"] if states.passed else states
    if (excess := float(np.nanmax(replayed.excess, initial=0.0))) > checks["constraints"].limit:
        checks["constraints"] = Check(
            max(excess, checks["constraints"].value), checks["constraints"].limit, checks["constraints"].detail
        )
    error = report.error + max(difference - abs(report.replay.objective - objective), 0.0)
    return Report(Evidence(checks, replayed.objective), error, report.magnitude, replayed)


def _against(replayed: Replay, objective: float) -> tuple[float, str]:
    """How far the integration is from the claimed objective, and what it gives in words."""
    difference = abs(replayed.objective - objective) if replayed.failed_at is None else math.inf
    return difference, f"integrating the control gives {replayed.objective:.12g}"


def _states(samples: Samples, replayed: Replay, limit: float) -> Check:
    if replayed.failed_at is not None:
        return Check(math.inf, limit, f"the integration broke down after t = {replayed.failed_at:.6g}")
    pieces = f"in {replayed.restarts + 1} pieces" if replayed.restarts else "in one pass"
    return _worst(samples, replayed.difference * np.sqrt(residual_weights(samples)), limit, f"integrated {pieces}, ")


def residual_weights(samples: Samples) -> Array:
    """How much each interval's residuals count. They count in full, in current value, until discounting has taken
    the interval so near the objective's rounding that no solver could resolve it. So does a tiny width."""
    if samples.scenario.model.discrete:  # its windows resolve every period
        return np.ones(len(samples.widths))
    shares = np.where(
        is_jump(samples.scenario.model)[samples.trajectory.step], 1.0, 1e5 * samples.widths / samples.trajectory.span
    )
    return np.minimum(_DEEPEST * samples.discounting[:, 0] / samples.discounting.max(), 1.0) * np.minimum(shares, 1.0)


def lasting(samples: Samples, values: Array) -> Array:
    """Each interval's value, or the mean over the hundredth of the horizon around it if that is less.

    A fixed grid cannot put a switch in its exact place, and the instant that it gets wrong should not count in full.
    """
    if samples.scenario.model.discrete:
        return values
    edges, half = np.append(0.0, np.cumsum(samples.widths)), samples.trajectory.span / 200
    total, middle = np.append(0.0, np.cumsum(values * samples.widths)), (edges[1:] + edges[:-1]) / 2
    return np.minimum(values, (np.interp(middle + half, edges, total) - np.interp(middle - half, edges, total)) / half)


def _worst(samples: Samples, values: Array, limit: float, prefix: str = "") -> Check:
    k = int(np.argmax(values))  # NaN counts as the largest
    value = math.inf if math.isnan(values[k]) else float(values[k])
    where = f"largest near t = {samples.t[k].mean():.6g}" if value > 0 else ""
    return Check(value, limit, (prefix + where).rstrip(", "))


def worst_violation(samples: Samples, residuals: Residuals, limit: float, integrated: Array | None = None) -> Check:
    """The largest relative violation of a constraint, at the ends and between the solver's points."""
    model, trajectory = samples.scenario.model, samples.trajectory
    worst, detail = 0.0, ""
    for excess, s in ((residuals.excess, samples.s), (integrated, None)):
        if excess is not None and np.nanmax(excess, initial=0.0) > worst:
            k, point, j = np.unravel_index(np.nanargmax(excess), excess.shape)
            flow = model.steps[trajectory.step[k]].law
            assert isinstance(flow, Flow)
            t = (
                samples.t[k, point]
                if s is not None
                else samples.t[k, 0] + np.ptp(samples.t[k]) * (point + 1) / excess.shape[1]
            )
            worst = float(excess[k, point, j])
            amount = worst * (np.nanmax(samples.terms.path_size[k, :, j]) or 1.0)
            detail = f"{flow.constraints[j].label} is violated by {amount:.3g} at t = {t:.6g}"
    if residuals.end_excess.max(initial=0.0) > worst:
        worst = float(residuals.end_excess.max())
        detail = f"{model.end_constraints[residuals.end_excess.argmax()].label} is violated"
    return Check(worst, limit, detail)


def _legendre_clebsch(samples: Samples, residuals: Residuals) -> Array | None:
    """For each interval, how far the generalised Legendre-Clebsch condition fails; None if no arc is singular."""
    scenario, limits, trajectory = samples.scenario, samples.scenario.limits, samples.trajectory
    if scenario.model.discrete or scenario.model.delays:  # the condition takes other forms there
        return None
    margin = 1e-3 * trajectory.scales.controls
    inside = (samples.controls > limits.control_lower + margin) & (samples.controls < limits.control_upper - margin)
    singular = samples.free & linear_controls(samples) & inside.all(axis=1)
    singular[(residuals.excess > -TOUCHING).any(axis=(1, 2)) & (trajectory.path_multipliers[:, 0] != 0).any(axis=1)] = (
        False
    )
    if trajectory.controls.shape[1] < 3 or not trajectory.controls[:, 2:].any():
        # On a fixed grid a lone switch, too, leaves a value or two between the bounds.
        padded = np.pad(singular, ((2, 2), (0, 0)))
        singular &= padded[:-4] & padded[1:-3] & padded[3:-1] & padded[4:]
    if not singular.any():
        return None
    failure = np.zeros(len(singular))
    for flow, group in samples.flow_groups():
        chosen = np.flatnonzero(singular[group.intervals].any(axis=1))
        if len(chosen):
            k = group.intervals[chosen]
            prices = rows(trajectory.integral_prices / samples.discounting[k, :, None])
            arguments = (*samples.points(group, chosen), rows(samples.costates[k]), prices, scenario.discount)
            value, size = (
                a.reshape(len(k), len(samples.s), -1)
                for a in call_rows(legendre_clebsch(flow), len(prices), *arguments)
            )
            wrong = np.maximum(-scenario.model.sense * value, 0) / np.maximum(size.max(axis=(0, 1)), 1e-300)
            failure[k] = (wrong * singular[k, None, :]).max(axis=(1, 2))
    return failure
