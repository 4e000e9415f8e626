"""Whether the last phase of an infinite horizon repeats in time: with which period, and from when.

The expressions suggest periods, and their values at scattered points decide.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.model.compiled import Flow, Observed, Point, cached
from ocp.model.corners import find_corners, is_autonomous
from ocp.model.rewriting import rewritten
from ocp.model.scenario import Scenario, time_ranges
from ocp.model.typical import LONGEST, between, typical
from ocp.runtime.arrays import Array, call, call_rows, column

_TURNS = {ca.OP_SIN: 2 * math.pi, ca.OP_COS: 2 * math.pi, ca.OP_TAN: math.pi}
_MULTIPLES = (0.5, *range(1, 25))  # of a suggested period: sin² has half of it, and several have a common multiple
_POINTS, _QUICK = 6000, 64  # scattered over the horizon; and over its last part, to dismiss a period at once
_SAME = 1e-9  # relative; rounding a late time moves a steep season by nearly so much
_LATEST = 2 / 3  # of the horizon that counts: seasons that begin later, or have no three turns in it, are of no use
_GOLDEN = (3 - math.sqrt(5)) / 2  # a share that keeps off round dates, where the steps are
_NUDGE = 1e-3 * _GOLDEN  # of a parameter, to see whether the equations still repeat


@dataclass(frozen=True, eq=False)
class Seasons:
    onset: float  # the last phase has begun by then, unless its start is free
    period: float
    slopes: Array  # of the period in the parameters
    lasting: Array  # for each parameter, whether the equations still repeat when it changes
    outputs: Array  # for each output, whether it repeats too

    def repeat_after(self, time: float) -> bool:
        """Whether it is a whole number of periods."""
        turns = time / self.period
        return abs(turns - round(turns)) <= 1e-12 * turns


def find_seasons(scenario: Scenario) -> Seasons | None:
    """None unless the horizon is infinite and discounted, and its equations change for ever with a period."""
    flow = scenario.model.steps[-1].law
    if scenario.model.delays or scenario.model.discrete or not scenario.discount:
        return None
    if not (scenario.endless and isinstance(flow, Flow)) or is_autonomous(flow) or not _suggested(flow).nnz_out(0):
        return None
    probe = _Probe(scenario)
    quick = probe.t[probe.t > probe.latest]
    quick = quick[:: 1 + len(quick) // _QUICK]
    suggested, slopes = call(_suggested(flow), scenario.p)
    periods = np.outer(suggested, _MULTIPLES)
    usable = (periods > 0) & (periods < probe.end - probe.latest)
    for index in np.flatnonzero(usable)[np.unique(periods[usable], return_index=True)[1]].tolist():
        (i, k), period = divmod(index, len(_MULTIPLES)), float(periods.flat[index])
        if probe.differences(quick, period, scenario.p)[0].any():
            continue
        differs, outputs = probe.differences(probe.t, period, scenario.p)
        onset = probe.start if not differs.any() else np.append(probe.t, math.inf)[np.flatnonzero(differs)[-1] + 1]
        if onset > probe.latest:
            continue
        later = probe.t[probe.t >= onset]
        if not probe.differences(later, _GOLDEN * period, scenario.p)[0].any():
            return None  # any period would do: the seasons have ended, or have no strength
        lasting, some = [], later[:: 1 + len(later) // (10 * _QUICK)]
        for nudge in np.diag(_NUDGE * np.where(scenario.p == 0, 1.0, scenario.p)):
            moved = call(_suggested(flow), scenario.p + nudge)[0][i] * _MULTIPLES[k]
            lasting.append(not probe.differences(some, moved, scenario.p + nudge)[0].any())
        return Seasons(
            float(onset),
            period,
            _MULTIPLES[k] * slopes.reshape(len(scenario.p), len(suggested))[:, i],
            np.array(lasting, dtype=bool),
            np.logical_not(outputs[probe.t >= onset].any(axis=0)),
        )
    return None


class _Probe:
    """The last phase's equations at scattered times, among them one between every two corners."""

    def __init__(self, scenario: Scenario) -> None:
        usual, limits, random = typical(scenario), scenario.limits, np.random.default_rng(0)
        self.step, earliest = scenario.model.steps[-1], time_ranges(scenario)[0][:-1].max()
        self.start = float(earliest if math.isfinite(earliest) else usual.times[-2])
        self.end = float(usual.times[0] + LONGEST / scenario.discount)
        self.latest = self.end - (1 - _LATEST) * LONGEST / scenario.discount
        edges = np.r_[self.start, find_corners(scenario, float(usual.times[0]), self.end).times, self.end]
        scattered = self.start + (self.end - self.start) * random.random(_POINTS)
        t = np.append(scattered, edges[:-1] + _GOLDEN * np.diff(edges))
        self.t = np.sort(t[t > self.start])
        self.x, self.u, v = (
            between(lower, upper, size, random.random((len(self.t), len(size))))
            for lower, upper, size in (
                (limits.state_lower, limits.state_upper, usual.state_sizes),
                (limits.control_lower, limits.control_upper, usual.control_sizes),
                (limits.variable_lower, limits.variable_upper, usual.variable_sizes),
            )
        )
        self.v = v[:, self.step.variables]

    def differences(self, t: Array, period: float, p: Array) -> tuple[Array, Array]:
        """For each time, whether the equations differ in the next period or the last; and whether each output does."""
        flow, count, found = self.step.flow, len(t), []
        for times in (t, t + period, t + period * np.ceil((self.end - t) / period)):
            points = Point(t=times, x=self.x[:count], u=self.u[:count], v=self.v[:count], p=p)
            observed = Observed(*call_rows(flow.observe, count, *points))
            noise = call_rows(flow.noise, count, *points) if flow.noise else []
            found.append(np.hstack([*flow.along(count, points), *noise, *observed]))
        sizes = np.where(np.isfinite(found[0]), np.abs(found[0]), 0.0)
        allowed = _SAME * (sizes + np.median(sizes, axis=0))
        now, later = found[0], np.array(found[1:])
        same = ((np.abs(now - later) <= allowed) | (now == later) | (np.isnan(now) & np.isnan(later))).all(axis=0)
        equations, outputs = np.split(~same, [same.shape[1] - observed.outputs.shape[1]], axis=1)
        return np.asarray(equations.any(axis=1)), outputs


@cached
def _suggested(flow: Flow) -> ca.Function:
    """p → the periods of the flow's sines, remainders and floors of time, and their dense Jacobian."""
    point, periods = flow.symbols(), list[ca.SX]()

    def rule(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        operation, argument = node.op(), operands[0]
        stepping, wrapping = operation in (ca.OP_FLOOR, ca.OP_CEIL), operation in (ca.OP_FMOD, ca.OP_REMAINDER)
        if not (operation in _TURNS or stepping or wrapping) or not ca.depends_on(argument, point.t):
            return None
        period = ca.fabs((operands[1] if wrapping else _TURNS.get(operation, 1.0)) / ca.gradient(argument, point.t))
        if ca.depends_on(period, ca.vertcat(point.t, point.x, point.u, point.v)):
            return None
        periods.append(period)
        # What is around it then sees the trend alone: a staircase rises like its argument, and a wave not at all.
        return argument if stepping else ca.SX.sym("wave")

    rewritten([flow.terms(point)], rule)
    own = {symbol.element_hash() for symbol in ca.symvar(point.p)}
    found = column(q for q in periods if {symbol.element_hash() for symbol in ca.symvar(q)} <= own)
    return ca.Function("periods", [point.p], [found, ca.densify(ca.jacobian(found, point.p))])
