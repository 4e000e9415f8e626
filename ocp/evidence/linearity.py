"""Properties of a flow that depend on its parameters' values, found by evaluating it at scattered points."""

from __future__ import annotations

import numpy as np

from ocp.evidence.samples import Group, Samples
from ocp.model.compiled import Flow, Point, cached
from ocp.model.hamiltonian import hamiltonian, hamiltonian_terms
from ocp.model.hazards import hazards
from ocp.model.positivity import scattered
from ocp.runtime.arrays import Array

_POINTS = 12


def _nearby(samples: Samples, group: Group) -> tuple[Point, Array]:
    """Points near the trajectory, and arbitrary weights for `hamiltonian`."""
    assert isinstance(group.law, Flow)
    random, limits, trajectory = np.random.default_rng(0), samples.scenario.limits, samples.trajectory
    chosen = random.integers(len(group.intervals), size=_POINTS)
    k, scales = group.intervals[chosen], trajectory.scales

    def near(values: Array, scale: Array, lower: Array, upper: Array) -> Array:
        target = np.clip(values + scale * random.uniform(-1, 1, values.shape), lower, upper)
        inward = np.clip(values + scale, lower, upper) + np.clip(values - scale, lower, upper)
        return (2 * values + target + inward) / 5

    x = near(samples.states[k, 1], scales.states, limits.state_lower, limits.state_upper)
    u = near(samples.controls[k, 1], scales.controls, limits.control_lower, limits.control_upper)
    weights = random.uniform(1, 2, (_POINTS, hamiltonian(group.law).numel_in("weights")))
    v = trajectory.variables[group.variables[chosen]]
    return Point(t=samples.t[k, 1], x=x, u=u, v=v, p=samples.scenario.p), weights


@cached
def linear_controls(samples: Samples) -> Array:
    """[interval, control]: whether H is linear in the control, which is then bang-bang or singular."""
    linear = np.zeros_like(samples.free)
    for flow, group in samples.flow_groups():
        bend = hamiltonian_terms(flow, _POINTS, *_nearby(samples, group)).H_uu
        linear[group.intervals] = ~(np.abs(bend) > 0).any(axis=0)
    if (delays := samples.scenario.model.delays) is not None:
        for slot, j in zip(delays.slots, delays.sources - samples.states.shape[2]):
            if j >= 0:
                linear[:, j] &= linear[samples.widths > 0, slot].all()
    linear.flags.writeable = False
    return linear


def needless_bounds(samples: Samples) -> Array:
    """[interval, constraint]: uncrossable bounds that a solver may leave out, as no pole lies beyond them."""
    needless, model = uncrossable_bounds(samples), samples.scenario.model
    for flow, group in samples.flow_groups() if needless.any() else ():
        guarded = {
            i for hazard in hazards(model) if hazard.law is flow and hazard.kind == "pole" for i in hazard.unknowns
        }
        needless[group.intervals, : len(flow.constraints)] &= np.array(
            [c.state not in guarded for c in flow.constraints], dtype=bool
        )
    return needless


def uncrossable_bounds(samples: Samples) -> Array:
    """[interval, constraint]: state bounds at which the state's rate never points outwards, like zero for most stocks.

    The dynamics keep such a bound by themselves, so it is never truly active, however close the state comes.
    """
    return _on_bounds(samples)[0].copy()


def untouchable_bounds(samples: Samples) -> Array:
    """[interval, constraint]: state bounds on which the equations have no value."""
    return _on_bounds(samples)[1]


@cached
def _on_bounds(samples: Samples) -> Array:
    limits, scales = samples.scenario.limits, samples.trajectory.scales
    found = np.zeros((2, *samples.terms.path[:, 0].shape), dtype=bool)
    random = np.random.default_rng(0)
    for flow, group in samples.flow_groups():
        bounds = [(j, c.state, c.side) for j, c in enumerate(flow.constraints) if c.state is not None]
        if not bounds:
            continue
        x = scattered(random, limits.state_lower, limits.state_upper, scales.states)
        u = scattered(random, limits.control_lower, limits.control_upper, scales.controls)
        chosen = random.integers(len(group.intervals), size=len(x))
        t, v = samples.t[group.intervals[chosen], 1], samples.trajectory.variables[group.variables[chosen]]
        for j, i, side in bounds:
            at_bound = x.copy()
            at_bound[:, i] = (limits.state_upper if side > 0 else limits.state_lower)[i]
            equations = flow.along(len(x), Point(t=t, x=at_bound, u=u, v=v, p=samples.scenario.p))
            rate = equations.rates[:, i]
            # An undefined rate is passed over if it is another state's doing; at this bound itself, it needs the bound.
            kept = (
                not (side * rate > 0).any() and np.isfinite(rate).mean() > 0.2 and not samples.scenario.model.discrete
            )
            found[0, group.intervals, j] = kept or np.isinf(at_bound[0, i])
            found[1, group.intervals, j] = not np.isfinite(rate + equations.running[:, 0]).any()
    return found
