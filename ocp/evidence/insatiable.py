"""A control of which more is always better at the final time, since nothing after that charges for it."""

from __future__ import annotations

import numpy as np

from ocp.evidence.residuals import Residuals
from ocp.evidence.samples import Samples, term_weights
from ocp.model.compiled import Flow
from ocp.model.hamiltonian import hamiltonian_terms

_LADDER = 10.0 ** np.arange(7)  # times the control's scale
_SLACK = 1e-3  # relative: a constraint that is nearer may give the last stock a price


def insatiable_control(samples: Samples, residuals: Residuals) -> str:
    """The diagnosis, or nothing."""
    scenario, limits = samples.scenario, samples.scenario.limits
    model, group = scenario.model, next(g for g in samples.groups if len(samples.widths) - 1 in g.intervals)
    if scenario.endless or not isinstance(flow := group.law, Flow) or (residuals.excess[-1, -1] > -_SLACK).any():
        return ""
    valued = ~np.isnan(limits.final)
    for output in range(model.ends.n_out()):
        valued[model.ends.jac_sparsity(output, 1).get_col()] = True
    chosen = np.full(len(_LADDER), len(group.intervals) * len(samples.s) - 1)
    points, weights = samples.points(group).select(chosen), term_weights(samples, flow, group.intervals)[chosen]
    weights[:, np.flatnonzero(~valued)] = 0
    for j in np.flatnonzero(samples.free[-1]).tolist():
        for side, bound, words in ((1, limits.control_upper[j], "an upper"), (-1, limits.control_lower[j], "a lower")):
            u = points.u.copy()
            u[:, j] = side * samples.trajectory.scales.controls[j] * _LADDER
            terms = hamiltonian_terms(flow, len(u), points._replace(u=u), weights)
            if np.isinf(bound) and (model.sense * np.diff(terms.H[:, 0]) > 0).all() and (terms.path <= 0).all():
                return (
                    f"Control {model.controls[j]!r} grows without limit towards the end, t = {samples.t[-1, -1]:.6g}, "
                    f"because nothing after that charges for it. Give it {words} bound, or give the final states a "
                    "worth with `terminal=` or a final value."
                )
    return ""
