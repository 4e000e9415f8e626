"""Why a checked solution falls short, in the user's terms."""

from __future__ import annotations

import numpy as np

from ocp.collocation.checked import Checked
from ocp.collocation.job import Job
from ocp.collocation.refinement import shortfall
from ocp.evidence import causes
from ocp.evidence.spikes import likely_impulses
from ocp.evidence.state_constraints import TOUCHING
from ocp.model.compiled import wall_count
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current, finishing

_ROUNDING = 1e-12  # of the objective's parts: sums over hundreds of points and the integrator are no better than this
_LARGE = 0.03  # of the worst interval's shortfall: a cause must be met where the residuals are at least this large


def obstacle(job: Job, checked: Checked) -> str:
    """Why the solution falls short; empty if it is accurate."""
    if checked.accurate:
        return ""
    if current().expired:
        return f"{current().limit_text} was reached."
    with finishing():
        if job.settings.mesh is not None:
            return "The mesh was used as given; leave `mesh` out to have it refined." + _spike(checked)
        return _rounding(checked) or _cause(job, checked)


def _spike(checked: Checked) -> str:
    samples = checked.iterate.samples
    for spike in likely_impulses(samples)[:1]:
        name, t = samples.scenario.model.controls[spike.control], samples.t[spike.interval].mean()
        return f" The control {name!r} has a spike near t = {t:.4g} and no bound on that side: it may want an impulse."
    return ""


def _on_a_wall(checked: Checked, within: Array) -> str:
    samples, model = checked.iterate.samples, checked.iterate.scenario.model
    count = wall_count(model)
    resting = (checked.iterate.residuals.excess[:, :, :count] > -TOUCHING).all(axis=1) & within[:, None]
    for k, j in np.argwhere(resting & (samples.widths[:, None] > 0))[:1].tolist():
        kink = model.controls[j - count].removeprefix("the side of ")
        return (
            f"From t = {samples.t[k, 0]:.6g} the path rests on {kink}, and the solver found no shadow prices that "
            "confirm it there. Round the kink off to have the result checked."
        )
    return ""


def _rounding(checked: Checked) -> str:
    report = checked.report
    floor = _ROUNDING * max(checked.iterate.residuals.gross, report.magnitude)
    if not checked.tol * report.magnitude < report.error <= floor:
        return ""
    return f"That is as small as rounding allows. Ask for tol={10 ** np.ceil(np.log10(floor / report.magnitude)):.0e}."


def _cause(job: Job, checked: Checked) -> str:
    iterate = checked.iterate
    samples, ratio = iterate.samples, shortfall(iterate, job.settings.tol, job.settings.accuracy)
    large = np.convolve(ratio >= _LARGE * ratio.max(), np.ones(3))[1:-1] > 0  # with their neighbours
    found = (
        causes.crossed_pole(samples, large)
        or causes.met_kink(samples, large)
        or (_spike(checked).strip() if wall_count(job.scenario.model) else "")
        or _on_a_wall(checked, large)
        or causes.chatter(samples)
        or causes.infinite_slope(samples, large)
    )
    if found:
        return found
    if ratio.max() <= 1:
        return "The mesh's own residuals are small, so a finer one would not help. The cause is not known."
    k, residuals = int(ratio.argmax()), iterate.residuals
    parts = {
        "dynamics": residuals.state[k],
        "costate equations": residuals.costate[k],
        "Hamiltonian's optimum": residuals.control[k],
        "path constraints": residuals.violation[k],
        "objective's integral": iterate.errors[k],
    }
    return (
        f"Refinement stopped gaining. The residual stays largest near t = {samples.t[k].mean():.6g}, in the "
        f"{max(parts, key=parts.__getitem__)}. The cause is not known.{_spike(checked)}"
    )
