"""Signs that the sweep's objective has no optimum to converge to."""

from __future__ import annotations

import numpy as np

from ocp.evidence import causes
from ocp.evidence.escape import missing_bound
from ocp.evidence.samples import Samples
from ocp.evidence.spikes import Spike, find_spikes, followed
from ocp.model.typical import Typical

_RUNAWAY = 1e8  # times its usual size


def runaway(samples: Samples, usual: Typical) -> str:
    """What grows without end, in words; or nothing."""
    model, scales = samples.scenario.model, samples.trajectory.scales
    sizes = np.append(scales.controls, scales.variables)
    growth = sizes / np.append(usual.control_sizes, usual.variable_sizes)
    if not growth.max(initial=0.0) > _RUNAWAY:
        return ""
    i = int(growth.argmax())
    what = f"{(model.controls + model.variables)[i]!r} runs away to {sizes[i]:.3g}"
    mend = causes.crossed_pole(samples) or missing_bound(samples, usual.state_sizes)
    return f"The problem looks unbounded: the objective keeps improving while {what}. {mend}"


def lasting_spikes(old: Samples, new: Samples) -> tuple[list[Spike], float]:
    """The spikes of a coarser grid that a finer one has too, and how much narrower the steps under them are."""
    spikes, narrowing = [], 1.0
    for spike in find_spikes(old):
        width = old.widths[spike.interval]
        near = np.abs(new.t.mean(axis=1) - old.t[spike.interval].mean()) < 1.5 * width
        if near.any() and (found := followed(spike, old, new, near & (new.widths > 0))):
            spikes.append(found)
            narrowing = max(narrowing, width / new.widths[found.interval])
    return spikes, narrowing
