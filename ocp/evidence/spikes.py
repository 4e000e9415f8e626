"""Spikes in a control that the Hamiltonian is linear in and that nothing bounds: the trace of an impulse on a mesh."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ocp.evidence.linearity import linear_controls
from ocp.evidence.samples import Samples
from ocp.model.compiled import Point, equalities
from ocp.model.hamiltonian import reach
from ocp.runtime.arrays import Array

REACH = 2  # intervals on either side that belong to a spike: a mesh splits one, and rings beside it
KEPT = 0.6  # of its mass: an impulse keeps this much in three intervals however short they get, and nothing else does
_AROUND = 4  # intervals on either side, out to which the control's ordinary level is read
_NOTICEABLE = 1e-3  # of the control's scale: a lower bump is the solver's noise
_HUGE = 1e12  # times its scale: a path constraint that allows this much is no cap
_NEEDLE, _TALL = 1e-5, 100.0  # this share of the horizon, at so many times the height elsewhere, is no arc
_THIN, _HIGH = 2e-3, 5.0  # likewise, but only a hint of an impulse
_WEIGHTY = 1e-6  # of the control's whole integral: a needle with less is only an arc that has shrunk away
_INSTANT = 1e-4  # of the horizon: what a message counts as one time
_MOVED = 5e-4  # of its scale: the least jump of a state that a message tells
_TOLD = 3  # impulses in one message


class Spike(NamedTuple):
    control: int
    side: int  # +1 upwards, −1 downwards
    interval: int
    level: float  # of the control around it


def _unbounded(samples: Samples) -> list[tuple[int, int, Array]]:
    """The control, the side and the intervals, for each side on which a linear control has no bound."""
    limits = samples.scenario.limits
    sides = [
        (j, side)
        for side, bounds in ((1, limits.control_upper), (-1, limits.control_lower))
        for j in np.flatnonzero(np.isinf(bounds)).tolist()
    ]
    # Most such controls are plainly curved, which needs no further evaluation to tell.
    flat = samples.free & ~samples.terms.H_uu.any(axis=1)
    return [(j, side, flat[:, j] & linear_controls(samples)[:, j]) for j, side in sides if flat[:, j].any()]


def find_spikes(samples: Samples) -> list[Spike]:
    """Peaks that stand out from the intervals around them, the heaviest first. Only a finer mesh can tell whether they
    are impulses."""
    trajectory, found = samples.trajectory, []
    lasting = np.flatnonzero((trajectory.widths > 0) & np.isfinite(trajectory.widths))
    for j, side, linear in _unbounded(samples) if len(lasting) else ():
        u = side * trajectory.controls[lasting, 0, j]
        around = sliding_window_view(np.pad(u, _AROUND, constant_values=np.nan), 2 * _AROUND + 1)
        flanks = np.stack([around[:, : _AROUND - 1], around[:, _AROUND + 2 :]])
        high, low = np.fmax.reduce(flanks, axis=2), np.fmin.reduce(flanks, axis=2)
        level, spread = np.fmax.reduce(high), np.fmax.reduce(high - low)
        peak = (u >= np.fmax.reduce(around, axis=1)) & linear[lasting]
        peak &= u - level > np.maximum(spread, _NOTICEABLE * trajectory.scales.controls[j])
        if samples.scenario.endless:
            peak[-REACH:] = False  # a path that has not settled makes a dash for the tail
        found += [Spike(j, side, int(lasting[i]), side * float(level[i])) for i in np.flatnonzero(peak)]
    found.sort(key=lambda spike: -mass(samples, spike) / trajectory.scales.controls[spike.control])
    return _uncapped(samples, _apart(found))


def find_needles(samples: Samples, width: float = _NEEDLE, height: float = _TALL) -> list[Spike]:
    """Spikes that a mesh has followed until they are too narrow to be anything but impulses."""
    trajectory, found = samples.trajectory, []
    narrow = samples.widths < width * trajectory.span
    for j, side, linear in _unbounded(samples) if not narrow.all() else ():
        u = side * trajectory.controls[:, 0, j]
        masses = np.where(narrow & linear & (u > height * np.abs(u[~narrow]).max()), u * samples.widths, 0.0)
        if masses.max() > _WEIGHTY * (np.abs(u) @ samples.widths):
            found.append(Spike(j, side, int(masses.argmax()), 0.0))
    return _uncapped(samples, found)


def likely_impulses(samples: Samples) -> list[Spike]:
    """Spikes on any mesh, even or graded, that no zoom has tested."""
    return find_needles(samples, _THIN, _HIGH) or find_spikes(samples)


def _apart(spikes: list[Spike]) -> list[Spike]:
    """Without the ringing beside a heavier one."""
    kept: list[Spike] = []
    for spike in spikes:
        if not any(k.control == spike.control and abs(k.interval - spike.interval) <= REACH for k in kept):
            kept.append(spike)
    return kept


def _uncapped(samples: Samples, spikes: list[Spike]) -> list[Spike]:
    """Those that no path constraint would stop, unless it is one that ties them to another spike."""
    trajectory, kept = samples.trajectory, []
    for spike in spikes:
        k, j = spike.interval, spike.control
        step = samples.scenario.model.steps[trajectory.step[k]]
        u = samples.controls[k, 1].copy()
        u[j] = spike.side * _HUGE * trajectory.scales.controls[j]
        v = trajectory.variables[step.variables]
        path = step.flow.at(Point(t=samples.t[k, 1], x=samples.states[k, 1], u=u, v=v, p=samples.scenario.p)).path
        broken = np.where(equalities(step.flow), path != 0, path > 0)
        others = [s.control for s in spikes if s.control != j and abs(s.interval - k) <= 1]
        order, acting = reach(step.flow)
        if not (broken & (order == 0) & acting[:, j] & ~acting[:, others].any(axis=1)).any():
            kept.append(spike)
    return kept


def _masses(samples: Samples, spike: Spike) -> Array:
    """For each interval, the integral of the control beyond its ordinary level."""
    return spike.side * (samples.trajectory.controls[:, 0, spike.control] - spike.level) * samples.widths


def mass(samples: Samples, spike: Spike) -> float:
    """That of the peak's interval and the two beside it."""
    return float(np.maximum(_masses(samples, spike)[max(spike.interval - 1, 0) : spike.interval + 2], 0).sum())


def followed(spike: Spike, coarse: Samples, fine: Samples, near: Array) -> Spike | None:
    """The spike on a finer mesh, among the intervals `near` it, unless it has spread over them."""
    moved = spike._replace(interval=int(np.where(near, _masses(fine, spike), -np.inf).argmax()))
    return moved if mass(fine, moved) > KEPT * mass(coarse, spike) else None


def impulse_words(samples: Samples, spikes: list[Spike]) -> str:
    """What the control of the first spike wants, and the mend."""
    control, side = spikes[0].control, spikes[0].side
    own = sorted([spike for spike in spikes if spike.control == control][:_TOLD], key=lambda spike: spike.interval)
    times, sizes = zip(*(_told(samples, spike) for spike in own))
    wanted = ", and ".join(f"at t = {time}, {size}" for time, size in zip(times, sizes))
    bound = "upper" if side > 0 else "lower"
    return (
        f"The control {samples.scenario.model.controls[control]!r} wants an impulse {wanted}. The Hamiltonian is "
        f"linear in it and it has no {bound} bound, so a finer mesh only makes its spike taller. Give it a bound "
        f"({bound}=…), or state the jump with p.impulse(at={times[0]}, jump=…, payoff=…)."
    )


def _told(samples: Samples, spike: Spike) -> tuple[str, str]:
    """Its time, and its size with the largest jump that it makes."""
    trajectory, k = samples.trajectory, spike.interval
    # It includes the intervals next to it, unless they are long arcs, and all that a fine mesh has spread it over.
    beside = (np.abs(np.arange(len(samples.widths)) - k) <= REACH) & (samples.widths <= _TALL * samples.widths[k])
    middle, instant = samples.t[k].mean(), _INSTANT * trajectory.span
    own = np.flatnonzero(beside | (np.abs(samples.t - middle) < instant).all(axis=1))
    own = own[np.isfinite(trajectory.widths[own])]
    ends = [trajectory.breaks[i] for i in (0, len(samples.widths)) if i in (own[0], own[-1] + 1)]
    time = ends[0] if ends else round(middle, -int(np.floor(np.log10(instant)))) + 0.0
    size = f"of about {spike.side * _masses(samples, spike)[own].sum():.3g} (its integral)"
    scales = trajectory.scales.states
    before, after = samples.states[own[0], 0], samples.states[own[-1], -1]
    i = int((np.abs(after - before) / scales).argmax())
    if abs(after[i] - before[i]) > _MOVED * scales[i]:
        a, b = (x[i] if abs(x[i]) > _MOVED * scales[i] else 0.0 for x in (before, after))
        size += f", which takes {samples.scenario.model.states[i]!r} from {a:.4g} to {b:.4g}"
    return f"{time:.8g}", size
