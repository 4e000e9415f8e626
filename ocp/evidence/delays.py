"""What delays add to the evidence: the advanced terms, the curves for the method of steps, and sensitivities."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.evidence.jumps import Gains, across_jumps
from ocp.evidence.samples import Samples, sample
from ocp.model.compiled import Model, cached
from ocp.model.corners import inner_times
from ocp.model.delays import BEFORE, given, is_given
from ocp.runtime.arrays import Array, call
from ocp.solution import polynomials
from ocp.solution.earlier import delayed_values, shifted

_TERMS = 12  # at least, for a history that is no polynomial


@cached
def in_steps(samples: Samples) -> tuple[Samples, Array]:
    """On intervals that also break one lag after each break, so that the delayed values are polynomials on them, and
    are among the controls. Also returns each one's old interval."""
    scenario, old = samples.scenario, samples.trajectory
    assert scenario.model.delays is not None
    end, close = old.breaks[0] + old.span, 1e-11 * old.span
    added = np.sort((old.breaks[:-1, None] + scenario.lags).ravel())
    added = added[(added < end) & (np.diff(added, prepend=-np.inf) > close)]
    at = np.searchsorted(old.breaks, added)
    new = (added - old.breaks[at - 1] > close) & (old.breaks[at] - added > close)
    breaks, parent = (
        np.insert(old.breaks, at[new], added[new]),
        np.insert(np.arange(len(old.step)), at[new], at[new] - 1),
    )

    nodes = polynomials.gauss(max(old.states.shape[1], _TERMS))[0]
    t = inner_times(breaks[:-1, None], breaks[1:, None], (nodes + 1) / 2)
    lasting = ((old.widths > 0) & np.isfinite(old.widths))[parent, None]
    s = np.where(
        lasting, 2 * (t - old.breaks[parent, None]) / np.where(lasting, old.widths[parent, None], 1) - 1, nodes
    )
    names, fitting = ("states", "controls", "costates", "path_multipliers"), polynomials.fitting(nodes)
    values = {name: polynomials.basis(s, old.states.shape[1]) @ getattr(old, name)[parent] for name in names}
    delayed = delayed_values(scenario, old, np.repeat(parent, len(nodes)), t.ravel())
    values["controls"][:, :, scenario.model.delays.slots] = delayed.reshape(*t.shape, -1)
    curves = {name: fitting @ part for name, part in values.items()}
    return sample(scenario, replace(old, breaks=breaks, step=old.step[parent], **curves)), parent


def delay_sensitivities(samples: Samples) -> Array:
    """d objective / d parameter through the lags and the given values that they reach, by the envelope theorem."""
    scenario, delays = samples.scenario, samples.scenario.model.delays
    if delays is None:
        return np.zeros(len(scenario.p))
    fine = in_steps(samples)[0]
    path, in_p, in_lags = fine.trajectory, np.zeros(len(scenario.p)), echo_gains(samples).lags.copy()
    k, t = np.repeat(np.arange(len(fine.t)), len(fine.s)), fine.t.ravel()
    worth = fine.terms.H_u[:, :, delays.slots] * (fine.discounting * fine.weights * fine.widths[:, None])[..., None]
    worth = np.where(np.repeat(fine.weights[None] > 0, len(fine.t), axis=0)[..., None], worth, 0.0).reshape(len(t), -1)
    in_lags -= (worth * np.nan_to_num(delayed_values(scenario, path, k, t, slopes=True))).sum(axis=0)
    for i, lag in enumerate(scenario.lags):
        steps = np.append(path.step, BEFORE)[shifted(path.breaks, k, t, -lag)[0]]
        known = is_given(scenario.model, i, steps) & (worth[:, i] != 0)
        in_p += worth[known, i] @ given(scenario, i, steps[known], t[known] - lag)[2]
    return in_p + call(_through_lags(scenario.model), scenario.p, in_lags)[0]


@cached
def _through_lags(model: Model) -> ca.Function:
    """(p, a gradient in the lags) → that in p."""
    assert model.delays is not None
    p, slopes = ca.SX.sym("p", len(model.parameters)), ca.SX.sym("slopes", len(model.delays.slots))
    lags = model.delays.lags.call([p[: model.delays.lags.nnz_in(0), :]])[0]
    return ca.Function("through_lags", [p, slopes], [ca.densify(ca.gradient(ca.dot(slopes, lags), p))])


@cached
def echo_gains(samples: Samples) -> Gains:
    return across_jumps(in_steps(samples)[0])
