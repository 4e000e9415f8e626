"""What a trajectory shows of the cause of a failure or a shortfall, in words, with the mend.

Each function answers with nothing unless the trajectory itself bears the cause out.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ocp.evidence.finding import Failure
from ocp.evidence.samples import Samples
from ocp.model.compiled import Flow, Point
from ocp.model.hazards import Hazard, hazards
from ocp.runtime.arrays import Array, call, call_rows

_NEAR = 1e-4  # of the scales: a survey's barrier keeps an iterate about this far from what it presses on
_NEWTON_STEPS, _ROOT = 60, 1e-13  # enough for a double root; the relative step at which one is found
_BESIDE = 1e-9  # of its scale: so near a pole, the pole outweighs every other term
_CLEARANCE = 1e-6  # of its scale: a bound this far from an infinite slope changes the objective little
_SWING, _BRIEF, _REVERSALS = 0.25, 0.03, 5  # chatter: swings of this share of the scale, in this share of the horizon


class Diagnosis(Failure):
    """A failure whose cause lies in the statement, so that no other start or horizon is worth trying."""


class _Encounter:
    """A hazard along a trajectory. Arrays have a row for each point at which its equations apply."""

    def __init__(self, samples: Samples, hazard: Hazard, within: Array | None) -> None:
        self.hazard, self.scenario, trajectory = hazard, samples.scenario, samples.trajectory
        if hazard.law is None:
            k, slots, s = np.array([len(samples.t) - 1]), np.arange(len(trajectory.variables))[None], np.array([-1])
        else:
            group = next(group for group in samples.groups if group.law is hazard.law)
            k, slots = group.intervals, group.variables
            s = np.arange(len(samples.s) if isinstance(hazard.law, Flow) else 1)
        self.interval, self.slots, s = np.repeat(k, len(s)), np.repeat(slots, len(s), axis=0), np.tile(s, len(k))
        k, scales = self.interval, trajectory.scales
        self.t, self.span = samples.t[k, s], trajectory.span
        self.z = np.hstack([samples.states[k, s], samples.controls[k, s], trajectory.variables[self.slots]])
        self.scales = np.hstack(
            [np.tile([*scales.states, *scales.controls], (len(k), 1)), scales.variables[self.slots]]
        )
        value, gradient, _ = call_rows(hazard.function, len(k), *self._point(self.t, self.z))
        self.value, levels = value[:, 0], hazard.levels
        if levels is None:
            piece, self.level = np.floor(self.value), np.round(self.value)
        else:
            piece = levels.searchsorted(self.value, "right")
            self.level = levels[((levels[1:] + levels[:-1]) / 2).searchsorted(self.value)]
        self.effects = np.nan_to_num(np.abs(gradient) * self.scales, posinf=0.0)
        reach = np.maximum(self.effects.sum(axis=1), np.finfo(float).tiny)
        self.distance = np.nan_to_num(np.abs(self.value - self.level) / reach, nan=np.inf)
        passes = np.append(False, (np.diff(piece) != 0) & (np.diff(k) <= 1) & np.isfinite(np.diff(self.value)))
        self.met = passes | (self.distance < _NEAR) | ((self.value < 0) & (hazard.kind == "edge"))
        self.met &= True if within is None else within[k]
        self.row = int(self.met.argmax() if self.met.any() else self.distance.argmin())
        if hazard.kind == "pole" and self.steady and self.attracts and self.value[self.row] * self.sign < 0:
            self.met[self.row] = True  # a variable has no path that could show the crossing

    def _point(self, t: Array, z: Array) -> Point:
        model = self.scenario.model
        x, u, v = np.split(z, np.cumsum([len(model.states), len(model.controls)]), axis=-1)
        return Point(t=t, x=x, u=u, v=v, p=self.scenario.p)

    def _with(self, value: float) -> list[Array]:
        """The hazard's function at the telling point, with another value of the unknown."""
        z = self.z[self.row].copy()
        z[self.unknown] = value
        return call(self.hazard.function, *self._point(self.t[self.row], z))

    @cached_property
    def unknown(self) -> int:
        """The one that moves the expression most."""
        return int(self.hazard.unknowns[self.effects[self.row, self.hazard.unknowns].argmax()])

    @property
    def scale(self) -> float:
        return float(self.scales[self.row, self.unknown])

    @property
    def plain(self) -> bool:
        """Whether the hazard lies at a fixed value of one unknown."""
        return len(self.hazard.unknowns) == 1 and not self.hazard.timed

    @property
    def steady(self) -> bool:
        """Whether it depends on variables alone."""
        model = self.scenario.model
        return self.hazard.unknowns.min() >= len(model.states) + len(model.controls) and not self.hazard.timed

    @property
    def attracts(self) -> bool:
        """Whether the objective's term improves without limit on some side of the root."""
        return bool(self.gains.max() > abs(self._with(self.z[self.row, self.unknown])[2][0]) / _NEAR)

    @cached_property
    def root(self) -> float:
        """The unknown's value at the hazard, by Newton's method; NaN if there is none."""
        value = float(self.z[self.row, self.unknown])
        for _ in range(_NEWTON_STEPS):
            found, gradient, _ = self._with(value)
            miss = found[0] - self.level[self.row]
            step = miss / gradient[self.unknown] if miss else 0.0
            value -= step
            if abs(step) <= _ROOT * self.scale:
                return value if abs(value) > 2 * _ROOT * self.scale else 0.0
        return math.nan

    @property
    def room(self) -> float:
        """How far the root lies inside the unknown's bounds, relative to its scale."""
        limits, slots = self.scenario.limits, self.slots[self.row]
        lower = [*limits.state_lower, *limits.control_lower, *limits.variable_lower[slots]][self.unknown]
        upper = [*limits.state_upper, *limits.control_upper, *limits.variable_upper[slots]][self.unknown]
        return float(min(self.root - lower, upper - self.root) / self.scale)

    @property
    def gains(self) -> Array:
        """The objective's term just below the root and just above it, signed so that more is better."""
        beside = [self._with(self.root + side * _BESIDE * self.scale)[2][0] for side in (-1, 1)]
        return self.scenario.model.sense * np.array(beside)

    @property
    def sign(self) -> float:
        """That of the expression on the side that was meant."""
        model = self.scenario.model
        if self.hazard.kind == "edge":
            return 1.0
        if (self.hazard.unknowns < len(model.states)).all() and self.value[0]:
            return float(np.sign(self.value[0]))  # states cannot leave the side on which they start
        below, above = self.gains
        if below * above < 0:  # a pole is meant to repel, as −1/c does from above
            return self.slope * (1.0 if above < 0 else -1.0)
        return 1.0 if 2 * (self.value >= 0).sum() >= len(self.value) else -1.0

    @property
    def slope(self) -> float:
        """+1 if the expression grows with the unknown, and −1 if it falls."""
        return -1.0 if self._with(self.root + _BESIDE * self.scale)[1][self.unknown] < 0 else 1.0

    def name(self, unknown: int) -> str:
        model = self.scenario.model
        names = [f"the state {name!r}" for name in model.states] + [f"the control {name!r}" for name in model.controls]
        return [*names, *(f"the variable {model.variables[i]!r}" for i in self.slots[self.row])][unknown]

    @property
    def names(self) -> str:
        return " and ".join(self.name(i) for i in self.hazard.unknowns[:3])

    @property
    def expression(self) -> str:
        return self.hazard.text(self.scenario.model, self.slots[self.row])

    @property
    def when(self) -> str:
        t = self.t[self.row] * (abs(self.t[self.row]) > _BESIDE * self.span)  # samples lie just inside their intervals
        return f" near t = {t:.6g}" if self.met.any() and not self.steady else ""


def _encounters(samples: Samples, kinks: bool, within: Array | None = None) -> Iterator[_Encounter]:
    for hazard in hazards(samples.scenario.model):
        if (hazard.kind == "kink") == kinks:
            yield _Encounter(samples, hazard, within)


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]


def _inward(value: float, side: float) -> str:
    """A bound in six digits, rounded so that it still shuts out what lies beyond the value."""
    shown = float(f"{value:.6g}")
    if side * (value - shown) > _ROOT * abs(value):
        shown += side * 10 ** (math.floor(math.log10(abs(value))) - 5)
    return f"{'lower' if side > 0 else 'upper'}={shown:.6g}"


def _crossing(found: _Encounter) -> str:
    pole = found.hazard.kind == "pole"
    what = "the equations have a pole" if pole else "a logarithm, root or power ceases to be defined"
    if found.plain:
        side = found.sign * found.slope
        return _sentence(
            f"{found.names} can cross {found.root:.6g}, where {what}"
            + (f", and the solver took it there{found.when}. " if found.met.any() else ". ")
            + f"Give it the bound {_inward(found.root, side)}, or a little {'more' if side > 0 else 'less'}."
        )
    expression = found.expression or ("a denominator" if pole else "an argument")
    constraint = f"p.subject_to({found.expression} {'>=' if found.sign > 0 else '<='} 0)"
    return _sentence(
        f"{found.names} can take {expression} across 0{found.when}, where {what}. Add bounds that rule this out"
        + (f", or {constraint} with a small margin." if found.expression else ".")
    )


def crossed_pole(samples: Samples, within: Array | None = None) -> str:
    """A pole, or the edge of a domain, that no bound guards and that the trajectory reaches `within` some intervals."""
    met = [found for found in _encounters(samples, False, within) if found.met.any() and found.room > _BESIDE]
    return _crossing(min(met, key=lambda found: (not found.plain, found.t[found.row]))) if met else ""


def tempting_pole(samples: Samples) -> str:
    """A pole within a control's bounds, beside which the running term is better than any finite value."""
    model = samples.scenario.model
    for found in _encounters(samples, False):
        controls = found.hazard.unknowns[found.hazard.unknowns >= len(model.states)]
        if found.hazard.kind == "pole" and len(controls) and controls[0] < len(model.states) + len(model.controls):
            found.unknown = int(controls[0])
            if found.room > _BESIDE and found.attracts:
                return _crossing(found)
    return ""


def infinite_slope(samples: Samples, within: Array | None = None) -> str:
    """A root, power, logarithm or pole right at a bound that the trajectory reaches."""
    for found in _encounters(samples, False, within):
        if found.met.any() and abs(found.room) <= _BESIDE and _steep(found):
            side = found.sign * found.slope
            clear = float(f"{_CLEARANCE * found.scale:.0e}")
            return _sentence(
                f"{found.name(found.unknown)} reaches {found.root:.6g}{found.when}, where the equations or their "
                f"slopes are infinite. Keep it off that value, as with {_inward(found.root + side * clear, side)}."
            )
    return ""


def _steep(found: _Encounter) -> bool:
    """Whether the Hamiltonian's slope really grows without limit at the root. That of u^1.5 does not."""
    flow, side = found.hazard.law, found.sign * found.slope
    if not isinstance(flow, Flow):
        return True
    z, steps = np.tile(found.z[found.row], (3, 1)), side * found.scale * np.array([1e-12, _BESIDE, _CLEARANCE])
    z[:, found.unknown] = found.root + steps
    values = np.hstack(flow.along(3, found._point(found.t[found.row], z)))
    nearer, farther = np.abs(np.diff(values, axis=0) / np.diff(steps)[:, None])
    noise = np.finfo(float).eps * np.abs(values[2]) / abs(steps[1])
    return bool((nearer > 1.2 * farther + 10 * noise).any())


def met_kink(samples: Samples, within: Array | None = None) -> str:
    """The kink or step that the trajectory rests on or passes most. One at a bound has only one side, and is none."""
    met = [
        found
        for found in _encounters(samples, True, within)
        if found.met.any() and not (found.plain and found.room <= _BESIDE)
    ]
    if not met:
        return ""
    found = max(met, key=lambda found: found.met.sum())
    if found.plain and math.isfinite(found.root):
        what = f"{found.names} meets a kink or step at {found.root:.6g}"
    else:
        place = f" where {found.expression} = {found.level[found.row]:.6g}" if found.expression else ""
        what = f"{found.names} meet{'s' * (len(found.hazard.unknowns) == 1)} a kink or step{place}"
    return _sentence(
        f"{what},{found.when or ' at the last iterate'} (fabs, fmin, fmax, if_else or a table), which this solve "
        "could not take out. Use a constraint or phases, or round the kink off. Collocation takes out more kinks than "
        "the sweep."
    )


def chatter(samples: Samples) -> str:
    """A control that swings back and forth in quick succession."""
    trajectory, lasting = samples.trajectory, samples.widths > 0
    t = samples.t[lasting, 0]
    for j, name in enumerate(samples.scenario.model.controls):
        change = np.diff(trajectory.controls[lasting, 0, j]) * samples.free[lasting, j][1:]
        k = np.flatnonzero(np.abs(change) > _SWING * trajectory.scales.controls[j])
        times = t[k + 1][np.diff(np.sign(change[k]), prepend=0) != 0]
        # Where H is convex in the control, faster switching always gains, however slow it still is.
        convex = (samples.scenario.model.sense * samples.terms.H_uu[lasting, 1:-1, j] > 0).all()
        quick = np.flatnonzero(np.diff(times) < (math.inf if convex else _BRIEF * trajectory.span))
        burst = max(np.split(quick, np.flatnonzero(np.diff(quick) > 1) + 1), key=len)
        if len(burst) >= (2 if convex else _REVERSALS):
            return (
                f"The control {name!r} chatters: it turns {len(burst) + 1} times between t = {times[burst[0]]:.4g} and "
                f"{times[burst[-1] + 1]:.4g}. Add a small quadratic cost of it; or, if its cost is concave, let it "
                "stand for a mix of its extremes, which makes the cost linear."
            )
    return ""
