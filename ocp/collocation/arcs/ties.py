"""Controls that constraints tie together, such as shares. They move from one face of their feasible set to the next at
one time, so their arcs are read together."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ocp.collocation.nlp.iterate import Iterate
from ocp.evidence.arcs import joined, runs, without_ringing
from ocp.evidence.linearity import linear_controls
from ocp.model.compiled import equalities
from ocp.model.hamiltonian import reach
from ocp.runtime.arrays import Array
from ocp.solution.result import Arc

_PASSING = 2  # intervals, over which a survey may go from one face to the next


def tied(iterate: Iterate, active: Array) -> list[tuple[Array, Array]]:
    """Groups of controls with their mixed constraints, where some control is linear and some constraint binds."""
    count = iterate.mesh.modes.shape[1]
    acts = np.zeros((active.shape[1], count), dtype=bool)
    for flow, group in iterate.samples.flow_groups():
        binds = active[group.intervals, : len(flow.constraints)].any(axis=0) | equalities(flow)
        acts[: len(binds)] |= reach(flow).controls & (binds & (reach(flow).order == 0))[:, None]
    if not acts.any():
        return []
    component, linear = connected_components(acts.T @ acts)[1], linear_controls(iterate.samples).any(axis=0)
    groups = [component == label for label in np.unique(component[acts.any(axis=0) & linear])]
    return [(np.flatnonzero(group), np.flatnonzero(acts[:, group].any(axis=1))) for group in groups]


def read_together(survey: Iterate, labels: Array, active: Array, means: Array) -> list[list[Arc]]:
    """The arcs of a group's controls, and then of its constraints. `means` are its controls, over their scales."""
    mesh = survey.mesh
    labels = np.where(labels == "interior", "singular", labels)
    kinds = np.column_stack([*map(without_ringing, labels.T), np.where(active, "active", "interior")])
    firm = (kinds != "singular") & (kinds != "interior")
    faces = runs(np.unique(kinds, axis=0, return_inverse=True)[1].ravel())
    spans = [[run.first, mesh.breaks[run.first], mesh.breaks[run.stop]] for run in faces]
    for i, run in enumerate(faces[1:-1], start=1):
        before, inside, after = run.first - 1, slice(run.first, run.stop), run.stop
        # A mean of two faces keeps only what they have in common.
        common = firm[before] & (kinds[before] == kinds[after])
        passing = run.stop - run.first <= _PASSING and (firm[run.first] == common).all()
        step = means[before] - means[after]
        if passing and spans[i - 1][2] > spans[i - 1][1] and step.any() and np.isfinite(mesh.breaks[run.stop]):
            shares = np.clip((means[inside] - means[after]) @ step / (step @ step), 0, 1)
            spans[i - 1][2] = spans[i + 1][1] = spans[i][1] = spans[i][2] = spans[i][1] + shares @ mesh.widths[inside]
    return [joined([Arc(column[k].item(), start, end) for k, start, end in spans]) for column in kinds.T]
