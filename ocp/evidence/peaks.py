"""Higher peaks of the Hamiltonian than the one that the controls are on."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.evidence.linearity import linear_controls
from ocp.evidence.residuals import Residuals
from ocp.evidence.samples import Samples, rows, term_weights
from ocp.evidence.walls import on_their_sides
from ocp.model.compiled import Flow, cached, delayed_controls, equalities, wall_count
from ocp.model.hamiltonian import reach
from ocp.model.nonsmooth import nonsmooth_parts
from ocp.runtime.arrays import Array, column

_TRIED = 33  # values across a control's range


def higher_peaks(samples: Samples, residuals: Residuals) -> tuple[Array, Array]:
    """For each interval, what moving one control far within its bounds would gain beyond any move nearby; and the
    controls after that move."""
    scenario, limits = samples.scenario, samples.scenario.limits
    curved, middle = samples.free & ~linear_controls(samples), len(samples.s) // 2
    curved[:, delayed_controls(scenario.model)] = False  # theirs is the sum of H at two times
    gain, better = np.zeros(len(samples.widths)), samples.controls[:, middle].copy()
    # In discrete time an optimum need not be H's highest peak.
    for flow, group in () if scenario.model.discrete else samples.flow_groups():
        k, walls = group.intervals, reach(flow).order[: wall_count(flow)] == 0
        if curved[k].any():
            curved[k] &= ~(_parabolas(flow) & (scenario.model.sense * samples.terms.H_uu[k, middle] < 0))
        curved[k] |= samples.free[k] & (walls @ reach(flow).controls[: len(walls)])
        if not curved[k].any():
            continue
        # The middle of each interval, once for each value to try.
        count = _TRIED if curved[k].any(axis=0).sum() <= 4 else 9
        chosen = np.tile(np.arange(len(k)) * len(samples.s) + middle, count)
        points, weights = samples.points(group).select(chosen), term_weights(samples, flow, k)[chosen]
        u, mixed = samples.controls[k, middle], np.flatnonzero(reach(flow).order == 0)
        equality = equalities(flow)[mixed]
        for j in np.flatnonzero(curved[k].any(axis=0)):
            span = 2 * samples.trajectory.scales.controls[j]
            low = limits.control_lower[j] if np.isfinite(limits.control_lower[j]) else u[:, j] - span
            high = limits.control_upper[j] if np.isfinite(limits.control_upper[j]) else u[:, j] + span
            tried = np.tile(u, (count, 1, 1))
            tried[:, :, j] = low + np.linspace(0, 1, count)[:, None] * (high - low)
            moved = on_their_sides(flow, points._replace(u=rows(tried)), walls)
            terms = flow.along(len(chosen), moved)
            values = np.hstack(terms[:-1])
            H = np.einsum("ij,ij->i", values, weights[:, : values.shape[1]])
            allowed = np.where(equality, terms.path[:, mixed] == 0, terms.path[:, mixed] <= 0).all(axis=1)
            rise = scenario.model.sense * (H.reshape(count, -1) - samples.terms.H[k, middle, 0])
            rise = np.where(allowed.reshape(rise.shape) & np.isfinite(rise), rise, 0.0)
            worth = rise.max(axis=0) * curved[k, j] * samples.widths[k] * samples.discounting[k, middle]
            best = tried[rise.argmax(axis=0), np.arange(len(k))]
            better[k], gain[k] = np.where((worth > gain[k])[:, None], best, better[k]), np.maximum(gain[k], worth)
    return np.maximum(gain - 2 * residuals.gap, 0.0), better


@cached
def _parabolas(flow: Flow) -> Array:
    """For each control, whether H is a parabola in it, which has one peak; and no constraint holds it."""
    results = ca.vertcat(*flow.apply(point := flow.symbols()))
    slopes = ca.gradient(ca.dot(ca.SX.sym("weights", results.numel()), results), point.u)
    varying = ca.jacobian_sparsity(ca.diag(ca.jacobian(slopes, point.u)), point.u)
    kinks = column(part for part, _ in nonsmooth_parts(ca.Function("inlined", [*point], [results]), {}))
    plain = np.ones(point.u.numel(), dtype=bool)
    plain[[i for i, j in zip(*varying.get_triplet()) if i == j]] = False
    plain[ca.jacobian_sparsity(kinks, point.u).get_col() + flow.sparsity("path", "u").get_col()] = False
    return plain
