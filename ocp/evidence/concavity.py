"""The sufficient conditions of Mangasarian and of Arrow, tried at many points: numerical evidence, not proof.

With the solution's own multipliers, a Hamiltonian that is concave in the states and controls together makes the optimum
global. So does one that is concave in the states once the controls are at their best.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.evidence.samples import Group, Samples, term_weights
from ocp.model.compiled import Flow, Limits, Model, Point, cached, is_jump, point_function, wall_count
from ocp.model.hazards import hazards
from ocp.model.positivity import with_natural_bounds
from ocp.runtime.arrays import Array, call_rows

_FIRST_POINTS = 24  # for a quick look
_POINTS, _ENTRIES = 1500, 2e6  # the most points after that, and the most entries in their Hessians
_ROUNDING, _NOISE = 1e-10, 1e-7  # curvature that counts as none: of the Hessian's own size, and of H's
_NEWTON_STEPS = 12


def is_concave(samples: Samples) -> bool:
    scenario, trajectory = samples.scenario, samples.trajectory
    model, scales = scenario.model, trajectory.scales
    kinked = wall_count(model) or any(hazard.kind == "kink" for hazard in hazards(model))
    if is_jump(model).any() or model.free_times.any() or kinked:
        return False
    limits = with_natural_bounds(
        scenario, samples.t[[0, -1], [0, -1]], scales.states, scales.controls, trajectory.variables
    ).limits
    random, size = np.random.default_rng(0), len(model.states) + len(model.controls)
    for count in (_FIRST_POINTS, int(np.clip(_ENTRIES / size**2, 4 * _FIRST_POINTS, _POINTS))):
        if not all(
            _flow_is_concave(samples, limits, flow, group, count, random) for flow, group in samples.flow_groups()
        ):
            return False
    return _ends_are_concave(samples, limits, random)


def _scatter(random: np.random.Generator, around: Array, scale: Array, lower: Array, upper: Array) -> Array:
    """A point for each row: near it or far from it, of any magnitude, or anywhere between finite bounds."""
    shape, kind = around.shape, random.random((len(around), 1))
    moved = around + scale * random.uniform(-1, 1, shape) * 10 ** random.uniform(-1, 1.5, (len(around), 1))
    sized = np.clip(0.0, lower, upper) + scale * random.choice([-1, 1], shape) * 10 ** random.uniform(-3, 2, shape)
    points = np.where(kind < 0.6, moved, sized)
    low, high = np.where(boxed := np.isfinite(upper - lower), [lower, upper], 0.0)
    points = np.where((kind < 0.2) & boxed, low + random.random(shape) * (high - low), points)
    # Mirrored at the bounds, since on them slopes are often infinite.
    points = np.where(points < lower, 2 * lower - points, np.where(points > upper, 2 * upper - points, points))
    return np.where((points <= lower) | (points >= upper), around, points)


def _flow_is_concave(
    samples: Samples, limits: Limits, flow: Flow, group: Group, count: int, random: np.random.Generator
) -> bool:
    sense, scales, nx = samples.scenario.model.sense, samples.trajectory.scales, samples.states.shape[2]
    lasting = np.flatnonzero(np.outer(samples.widths[group.intervals] > 0, samples.weights > 0))
    if not len(lasting):
        return True
    chosen = random.choice(lasting, count)
    points, weights = samples.points(group).select(chosen), sense * term_weights(samples, flow, group.intervals)[chosen]
    slots = group.variables[chosen // len(samples.s)]
    scale, lower, upper = (
        np.hstack([np.tile(np.append(x, u), (count, 1)), v[slots]])
        for x, u, v in (
            (scales.states, scales.controls, scales.variables),
            (limits.state_lower, limits.control_lower, limits.variable_lower),
            (limits.state_upper, limits.control_upper, limits.variable_upper),
        )
    )
    controls = slice(nx, nx + points.u.shape[1])

    def expansion(z: Array) -> tuple[Array, Array, Array]:
        moved = points._replace(x=z[:, :nx], u=z[:, controls], v=z[:, controls.stop :])
        H, slope, bend = call_rows(_expansion(flow), count, *moved, weights)
        return H[:, 0], slope * scale, bend.reshape(count, z.shape[1], -1) * scale[:, None] * scale[:, :, None]

    own, worth = (
        np.hstack([points.x, points.u, points.v]),
        np.abs(samples.terms.H).max() + np.abs(samples.terms.running).max(),
    )
    z, (H_own, slope_own, _) = _scatter(random, own, scale, lower, upper), expansion(own)
    H, slope, bend = expansion(z)
    # Across a pole a function can be concave on each side alone, so it must also stay below its tangent.
    tangent = H_own + (slope_own * (z - own) / scale).sum(axis=1)
    if _bends_down(bend, worth) and not (np.greater(H, tangent + _NOISE * (np.abs(tangent) + worth))).any():
        return True
    if controls.start == controls.stop or slots.size or flow.delayed or any(c.state is None for c in flow.constraints):
        return False
    for _ in range(_NEWTON_STEPS):  # Arrow: to the best controls, where H is strictly concave in them
        usable = np.isfinite(bend).all(axis=(1, 2))
        if not (np.linalg.eigvalsh(bend[usable, controls, controls]) < 0).all() or not usable.all():
            return False
        free = ~(((z <= lower) & (slope < 0)) | ((z >= upper) & (slope > 0)))[:, controls]
        inner = np.where(free[:, None] & free[:, :, None], bend[:, controls, controls], -np.eye(free.shape[1]))
        step = -np.linalg.solve(inner, (slope[:, controls] * free)[..., None])[..., 0]
        if (np.abs(step) < 1e-9 * np.maximum(np.abs(z / scale)[:, controls], 1.0)).all():
            coupling = bend[:, controls, :nx] * free[..., None]
            return _bends_down(bend[:, :nx, :nx] - coupling.swapaxes(1, 2) @ np.linalg.solve(inner, coupling), worth)
        z[:, controls] = np.clip(z[:, controls] + step * scale[:, controls], lower[:, controls], upper[:, controls])
        _, slope, bend = expansion(z)
    return False


def _bends_down(hessians: Array, worth: float) -> bool:
    """Points outside the equations' domain are passed over, if they are not nearly all."""
    defined = np.isfinite(hessians).all(axis=(1, 2))
    values = np.linalg.eigvalsh(hessians[defined])
    allowed = _ROUNDING * np.abs(values).max(axis=1, initial=0.0) + _NOISE * worth
    return bool(defined.mean() > 0.1 and (values.max(axis=1, initial=0.0) <= allowed).all())


def _ends_are_concave(samples: Samples, limits: Limits, random: np.random.Generator) -> bool:
    scenario, trajectory = samples.scenario, samples.trajectory
    model, scales, count = scenario.model, trajectory.scales, 10 * _FIRST_POINTS
    if (function := _ends_hessian(model)) is None:
        return True
    own = np.concatenate([samples.states[0, 0], samples.states[-1, -1], trajectory.integrals, trajectory.variables])
    scale = np.concatenate([scales.states, scales.states, np.abs(trajectory.integrals), scales.variables])
    free = np.full(len(model.integrals), np.inf)
    lower = np.concatenate([limits.state_lower, limits.state_lower, -free, limits.variable_lower])
    upper = np.concatenate([limits.state_upper, limits.state_upper, free, limits.variable_upper])
    z = _scatter(random, np.tile(own, (count, 1)), scale, lower, upper)
    bend = call_rows(function, count, z, scenario.p, np.append(model.sense, -trajectory.end_multipliers))[0]
    return _bends_down(bend.reshape(count, len(own), -1) * np.outer(scale, scale), scales.objective)


@cached
def _expansion(flow: Flow) -> ca.Function:
    """(`Point`, the weights of `hamiltonian`) → H with the constraints' terms, its gradient and its Hessian."""
    point: Point = flow.symbols()
    terms = ca.vertcat(*flow.apply(point))
    H = ca.dot(weights := ca.SX.sym("weights", terms.numel()), terms)
    bend, slope = ca.hessian(H, ca.vertcat(point.x, point.u, point.v))
    results = {"H": ca.densify(H), "slope": ca.densify(slope), "bend": ca.densify(bend)}
    return point_function("expansion", point, results, weights=weights)


@cached
def _ends_hessian(model: Model) -> ca.Function | None:
    """(the unknowns of `ends`, p, weights) → the Hessian of the weighted terminal term and constraints, if any."""
    *unknowns, p = model.ends.sx_in()
    terms, z = ca.vertcat(*model.ends(*unknowns, p)), ca.vertcat(*unknowns)
    bend = ca.hessian(ca.dot(weights := ca.SX.sym("weights", terms.numel()), terms), z)[0]
    return None if bend.is_zero() else ca.Function("ends_hessian", [z, p, weights], [ca.densify(bend)])
