"""Reading the arcs from a survey."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.collocation.arcs.plan import (
    LABELS,
    NO_EFFECT,
    Plan,
    best_response,
    effects,
    from_intervals,
    from_samples,
    newton_step,
    pressures,
    servable,
)
from ocp.collocation.arcs.stuck import lifts
from ocp.collocation.arcs.ties import read_together, tied
from ocp.collocation.mesh import Mesh
from ocp.collocation.nlp.iterate import Iterate
from ocp.evidence.arcs import OPPOSITE, control_labels, joined, runs, sharpen
from ocp.evidence.linearity import uncrossable_bounds, untouchable_bounds
from ocp.model.compiled import equalities, wall_count
from ocp.model.hamiltonian import UNREACHED, reach
from ocp.runtime.arrays import Array
from ocp.solution.result import Arc

_AT_BOUND = (1e-7, 1e-3)  # relative distances: always at the bound (the survey's tolerance), and never
_STEEP = 0.2  # of the size of the terms in H_u
_NOISY_STEP, _NOISY_SHARE = 0.5, 0.8  # a Newton step on H of this share of the control's scale, at this quantile
_WEAK_EFFECT = 1e-3  # of a control's greatest effect, all along a stretch on which it loses that
_PRESSURE = 1e-7  # of the objective: a multiplier worth less is the barrier's
_BRIEF, _SPIKE = 1e-3, 0.9  # of the horizon, and of a multiplier that lies in one interval: together a touch
_TOUCHING, _GAP = 1e-4, 1e-3  # relative slacks: of an active constraint on a survey, and of a gap that is only ringing
_SKIPPED, _STANDS_OUT = 2, 3.0  # intervals that a multiplier may pass over; and a gap beside the ringing


def read_survey(survey: Iterate) -> Plan:
    """The arcs that a solve with one control value an interval suggests."""
    samples, mesh = survey.samples, survey.mesh
    active = _pressed(survey)
    scale = survey.trajectory.scales.controls
    at_lower, at_upper = (at[:, 0] for at in at_bounds(survey, survey.trajectory.controls[:, :1]))
    active = _held(active, servable(survey, ~(at_lower | at_upper) & samples.free))
    labels = control_labels(samples, at_lower, at_upper, active)
    concave, convex = _curvature(survey, ~(at_lower | at_upper))
    # Where H is all but linear in a control, its best response is mostly noise, and it behaves as a singular one.
    for j in np.flatnonzero(concave).tolist():
        inside = (labels[:, j] == "interior") & ~active.any(axis=1)
        response = newton_step(survey, j)[inside, 1:-1]
        if (
            inside.sum() > 2
            and np.quantile(np.abs(response).max(axis=1), _NOISY_SHARE) > _NOISY_STEP * scale[j]
            and not inside.all()
        ):
            concave[j], convex[j] = False, True
    labels = np.where(convex & (labels == "interior") & ~active.any(axis=1, keepdims=True), "singular", labels)

    controls = []
    for j in range(len(scale)):
        if concave[j]:
            wanted, margin = best_response(survey, j)
            # The Newton step only places junctions. Away from them it may overshoot, and the survey knows better.
            settled = np.append(labels[1:, j] == labels[:-1, j], True) & np.append(
                True, labels[1:, j] == labels[:-1, j]
            )
            told = active.any(axis=1) | ~samples.free[:, j] | settled
            controls.append(from_samples(survey, np.where(told[:, None], labels[:, j, None], wanted), margin))
        else:
            controls.append(sharpen(samples, j, _through_lost_effect(survey, j, labels[:, j])))
    constraints = [from_intervals(mesh, np.where(column, "active", "interior")) for column in active.T]
    for group, binding in tied(survey, active):
        means = survey.trajectory.controls[:, 0, group] / scale[group]
        together = read_together(survey, labels[:, group], active[:, binding], means)
        for j, arcs in zip(group.tolist(), together):
            controls[j] = [
                replace(arc, kind="interior") if concave[j] and arc.kind == "singular" else arc for arc in arcs
            ]
        for j, arcs in zip(binding.tolist(), together[len(group) :]):
            constraints[j] = arcs
    for j in range(walls := wall_count(survey.scenario.model)):
        controls[j - walls] = from_intervals(mesh, LABELS[mesh.modes[:, j - walls]])
        constraints[j] = _up_to_crossings(constraints[j], controls[j - walls], mesh)
    plan = Plan(controls, constraints, concave)
    return plan.moving(*lifts(survey, plan)).aligned(mesh.span)


def _held(pressed: Array, able: Array) -> Array:
    """Where a control holds a constraint, and does not just switch to its bound as the path comes to rest on it."""
    held = pressed & able
    for j in np.flatnonzero((pressed & ~able).any(axis=0)):
        for run in runs(held[:, j])[:-1]:
            held[run.first : run.stop, j] &= run.stop - run.first > _SKIPPED or not pressed[run.stop, j]
    return held


def _up_to_crossings(arcs: list[Arc], sides: list[Arc], mesh: Mesh) -> list[Arc]:
    """A slide that begins or ends within an interval of a crossing does so at the crossing."""
    crossings = np.array([arc.start for arc in sides[1:]])

    def snapped(time: float) -> float:
        b = int(np.searchsorted(mesh.breaks, time))
        near = crossings[np.abs(np.searchsorted(mesh.breaks, crossings) - b) <= 1]
        return (
            float(near[0]) if len(near) and 0 < b < len(mesh) and mesh.junctions[mesh.breaks == near[0]].any() else time
        )

    return joined([Arc(arc.kind, snapped(arc.start), snapped(arc.end)) for arc in arcs])


def at_bounds(iterate: Iterate, controls: Array) -> tuple[Array, Array]:
    """Which values [interval, point, control] are at the lower bound, and which at the upper.

    IPOPT stops a little inside a bound. There the distance to it is small beside the force on it.
    """
    limits, scale = iterate.scenario.limits, iterate.trajectory.scales.controls
    force = np.einsum("kqj,q->kj", iterate.residuals.switching, iterate.samples.weights)[:, None]
    terms, middle = iterate.samples.terms, len(iterate.samples.s) // 2

    def at(distance: Array, pressure: Array) -> Array:
        # Under a logarithm, say, a control is inside at any distance: its own curvature holds it there.
        steep = np.abs(terms.H_uu[:, None, middle]) * distance > _STEEP * terms.H_u_size[:, None, middle]
        balanced = np.abs(terms.H_u[:, None, middle]) < _STEEP * terms.H_u_size[:, None, middle]
        return (distance / scale < np.clip(pressure, *_AT_BOUND)) & ~(steep & balanced)

    return at(controls - limits.control_lower, -force), at(limits.control_upper - controls, force)


def _through_lost_effect(survey: Iterate, j: int, labels: Array) -> Array:
    """Where a control loses its effect, as effort does on an exhausted stock, the barrier draws it off its bound. That
    is no singular arc: the bang arc beside it goes on."""
    effect, labels = effects(survey)[:, j], labels.copy()
    for run in runs(effect < _WEAK_EFFECT):
        beside = [labels[k] for k in (run.first - 1, run.stop) if 0 <= k < len(labels) and labels[k] in OPPOSITE]
        inside = slice(run.first, run.stop)
        if run.label and beside and effect[inside].min() < NO_EFFECT:
            labels[inside] = np.where(labels[inside] == "singular", beside[0], labels[inside])
    return labels


def _curvature(iterate: Iterate, inside: Array) -> tuple[Array, Array]:
    """For each control: whether H is strictly concave in it wherever it matters, and whether it is nowhere concave."""
    samples = iterate.samples
    bend = -iterate.scenario.model.sense * samples.terms.H_uu[:, 1:-1]
    free = samples.free[:, None, :]
    curved = ((bend > 0) & free).any(axis=(0, 1))
    flat_inside = ((bend <= 0) & free & inside[:, None, :]).any(axis=(0, 1))
    return curved & ~flat_inside & ~((bend < 0) & free).any(axis=(0, 1)), ~curved


def _without_gaps(pressed: Array, excess: Array) -> Array:
    """Steps of a control make a path ring about a constraint. A gap is real if it stands out from that."""
    closed, stretches, swings = pressed.copy(), runs(pressed), np.abs(excess).max(axis=1)
    for before, gap, after in zip(stretches, stretches[1:], stretches[2:]):
        ringing = max(np.median(swings[side.first : side.stop]) for side in (before, after))
        allowed = _GAP if gap.stop - gap.first <= _SKIPPED else min(_STANDS_OUT * ringing, _GAP)
        closed[gap.first : gap.stop] |= (excess[gap.first : gap.stop].max(axis=1) > -allowed).all()
    return closed


def _pressed(iterate: Iterate) -> Array:
    """[interval, constraint]: stretches over which an inequality carries a multiplier, with small gaps closed."""
    samples, residuals = iterate.samples, iterate.residuals
    pressure, nearest = pressures(iterate), -residuals.excess.max(axis=1)
    pressed = (pressure > _PRESSURE) & (nearest < _TOUCHING) & (pressure > nearest)
    if not pressed.any():
        return pressed
    pressed &= ~(uncrossable_bounds(samples) | untouchable_bounds(samples))
    for flow, group in samples.flow_groups():
        usable = np.zeros(pressed.shape[1], dtype=bool)
        usable[: len(flow.constraints)] = (reach(flow).order < UNREACHED) & ~equalities(flow)
        pressed[group.intervals] &= usable
    for j in np.flatnonzero(pressed.any(axis=0)):
        for step in runs(iterate.mesh.step):
            within = slice(step.first, step.stop)
            pressed[within, j] = _without_gaps(pressed[within, j], residuals.excess[within, :, j])
            for run in runs(pressed[within, j], step.first):
                if not run.label:
                    continue
                order = reach(iterate.scenario.model.steps[iterate.mesh.step[run.first]].flow).order[j]
                inside, count = slice(run.first, run.stop), run.stop - run.first
                brief = samples.widths[inside].sum() < _BRIEF * iterate.mesh.span
                spike = order and brief and pressure[inside, j].max() > _SPIKE * pressure[inside, j].sum()
                # A constraint that is touched only in passing stays an inequality, which refinement then resolves.
                if (spike or count <= min(order, 2)) and step.stop - step.first > 2:
                    pressed[inside, j] = False
                elif count > 2 and order:  # it may arrive only at the interval's end
                    pressed[run.first, j] = residuals.excess[run.first, 0, j] > -_TOUCHING
    return pressed
