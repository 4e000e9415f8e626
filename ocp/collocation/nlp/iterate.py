"""One solve on one mesh, and its result read back as a trajectory."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.collocation.mesh import Knot, Mesh, Mode
from ocp.collocation.nlp.ipopt import Outcome, Solver
from ocp.collocation.nlp.transcription import Transcription
from ocp.evidence.delays import delay_sensitivities
from ocp.evidence.fitting import applied_controls
from ocp.evidence.report import magnitude
from ocp.evidence.residuals import Residuals, measure, time_gradients
from ocp.evidence.samples import Samples, sample
from ocp.model.compiled import Flow, Jump, Limits
from ocp.model.corners import find_corners, inner_times
from ocp.model.hamiltonian import jump_adjoint
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array, call_rows
from ocp.solution import polynomials
from ocp.solution.trajectory import Trajectory

# Relative distances within which the force on a state, or on any unknown, is its bound's.
_TOUCHING, _AT_BOUND = 1e-5, 1e-6
_PRICELESS, _NOTHING = 1e-8, 1e-12  # a multiplier and an objective that are noise, as IPOPT sees them


def run(scenario: Scenario, transcription: Transcription, solver: Solver, guess: Trajectory) -> Iterate:
    unknowns, w, (lower, upper) = transcription.unknowns, transcription.start, transcription.bounds
    multipliers = _multipliers(scenario, transcription, guess, w)
    if transcription.contradicted:
        outcome = Outcome("Infeasible_Problem_Detected", 0, w, multipliers)
    else:
        outcome = solver.solve(w, lower, upper, scenario.p, multipliers)
    if outcome.succeeded and len(transcription.tied):
        # A jump must fall exactly at the time that the variables give, or sampling there could land on either side.
        variables = outcome.w[unknowns.variables] = scenario.snapped(outcome.w[unknowns.variables], 1e-10)
        outcome.w[transcription.tied] = scenario.times(variables)[
            unknowns.knot_boundaries()[transcription.tied - unknowns.knots[0]]
        ]
    return _without_noise(Iterate(scenario, transcription, outcome))


def _without_noise(iterate: Iterate) -> Iterate:
    """Where the objective and its gradient vanish, as when a target can be met exactly, nothing has a price.

    IPOPT's multipliers then only balance its barrier, and their signs would be taken for a switching function's.
    """
    outcome, factor = iterate.outcome, iterate.transcription.program.row_factor
    prices = np.abs(factor[0] * outcome.multipliers[1:] / factor[1:])
    if not (
        outcome.succeeded and prices.max(initial=0.0) < _PRICELESS and abs(factor[0] * iterate.objective) < _NOTHING
    ):
        return iterate
    return replace(iterate, outcome=replace(outcome, multipliers=np.append(1.0, np.zeros(len(prices)))))


def _discounting(scenario: Scenario, transcription: Transcription, breaks: Array) -> Array:
    """e^(−δt) at the points."""
    k, s = transcription.unknowns.interval, transcription.unknowns.s
    return scenario.discounting(inner_times(breaks[k], breaks[k + 1], (s + 1) / 2))[:, None]


def _multipliers(scenario: Scenario, transcription: Transcription, guess: Trajectory, w: Array) -> Array:
    """The rows' multipliers that a trajectory implies."""
    unknowns, sense = transcription.unknowns, scenario.model.sense
    multipliers = np.zeros(len(transcription.program.row_factor) + 1)  # the last takes what has no row
    multipliers[0] = 1.0
    k, s = unknowns.locate(guess, unknowns.interval, unknowns.s)
    discounting = _discounting(scenario, transcription, unknowns.mesh.breaks)
    multipliers[transcription.defects] = polynomials.at_points(guess.costates, k, s) * discounting
    rows, cells, weights = transcription.pricing
    if len(rows):
        old, new = guess.widths[k], unknowns.mesh.widths[unknowns.interval]
        stretch = np.divide(new, old, out=np.ones(len(k)), where=(old > 0) & np.isfinite(old) & np.isfinite(new))
        masses = polynomials.at_points(guess.path_multipliers, k, s) * (unknowns.weights * stretch)[:, None]
        np.add.at(multipliers, rows, -sense * weights * (masses * discounting).ravel()[cells])
    multipliers[transcription.integrals] = guess.integral_prices
    multipliers[transcription.ends] = -sense * guess.end_multipliers
    multipliers = multipliers[:-1]
    if len(transcription.ties):
        multipliers[transcription.ties] = transcription.program.lagrangian(w, scenario.p, multipliers)[1][
            transcription.tied
        ]
    return np.where(np.isfinite(multipliers), multipliers, 0.0)


@dataclass(frozen=True, eq=False)
class Iterate:
    scenario: Scenario
    transcription: Transcription
    outcome: Outcome

    @cached_property
    def mesh(self) -> Mesh:
        """The mesh with its knots where the solver left them."""
        unknowns = self.transcription.unknowns
        return replace(unknowns.mesh, breaks=unknowns.breaks(self.outcome.w))

    @cached_property
    def _lagrangian(self) -> tuple[Array, Array, Array]:
        return self.transcription.program.lagrangian(self.outcome.w, self.scenario.p, self.outcome.multipliers)

    @cached_property
    def objective(self) -> float:
        return float((self.transcription.program.scatter @ self._lagrangian[0])[0])

    @cached_property
    def trajectory(self) -> Trajectory:
        scenario, transcription, mesh, w = self.scenario, self.transcription, self.mesh, self.outcome.w
        unknowns, sense = transcription.unknowns, scenario.model.sense
        multipliers = np.append(self.outcome.multipliers, 0.0)
        discounting = _discounting(scenario, transcription, mesh.breaks)
        states, costates = unknowns.fit_states(w), unknowns.fit(multipliers[transcription.defects] / discounting)
        if np.isinf(mesh.breaks[-1]):
            states[-1, 0], states[-1, 1:] = w[unknowns.states[-1]], 0.0
        variables = w[unknowns.variables]
        for group in unknowns.groups:
            if isinstance(group.law, Jump):
                k, after = group.intervals, costates[group.intervals, 0]
                x = w[unknowns.states[unknowns.first_node[k]]]
                arguments = (mesh.breaks[k], x, variables[group.variables], scenario.p, after)
                before = call_rows(jump_adjoint(group.law), len(k), *arguments)[3]
                costates[k, 0], costates[k, 1] = (after + before) / 2, (after - before) / 2

        on_outputs = np.append(transcription.program.scatter.T @ self.outcome.multipliers, 0.0)
        masses = -sense * on_outputs[transcription.path] + self._bound_masses()
        path_multipliers = unknowns.fit(masses / (discounting * unknowns.weights[:, None]))
        # A multiplier at an interval's very start becomes the polynomial that picks out the value there.
        at_start = -sense * multipliers[transcription.entry] / scenario.discounting(mesh.breaks[:-1, None])
        degrees = np.arange(states.shape[1])
        path_multipliers += at_start[:, None, :] * ((2 * degrees + 1) * (-1) ** degrees)[:, None]
        trajectory = Trajectory(
            mesh.breaks,
            mesh.step,
            states,
            unknowns.fit_controls(w),
            costates,
            path_multipliers,
            variables,
            integrals=w[unknowns.integrals],
            integral_prices=multipliers[transcription.integrals],
            end_multipliers=-sense * multipliers[transcription.ends],
            scales=transcription.scales,
        )
        return applied_controls(scenario, trajectory)

    def _bound_masses(self) -> Array:
        """[point, constraint]: the multipliers of the states' bounds, which IPOPT keeps with the unknowns."""
        unknowns, limits = self.transcription.unknowns, self.scenario.limits
        x, force = (
            self.outcome.w[unknowns.states[1:]],
            self.scenario.model.sense * self._lagrangian[1][unknowns.states[1:]],
        )
        force[-1, ~np.isnan(limits.final)] = 0
        masses = np.zeros(self.transcription.path.shape)
        if self.scenario.model.discrete:  # a node belongs to the period after its point, and the checks allow for it
            return masses
        near = _TOUCHING * self.transcription.scales.states
        for side, bound in ((-1, limits.state_lower), (1, limits.state_upper)):
            touching = np.abs(x - bound) < near
            for group in unknowns.groups if touching.any() else ():
                for j, constraint in enumerate(group.law.constraints if isinstance(group.law, Flow) else ()):
                    if constraint.state is not None and constraint.side == side:
                        points = np.isin(unknowns.interval, group.intervals) & touching[:, constraint.state]
                        masses[points, j] = side * force[points, constraint.state]
        return masses

    @cached_property
    def samples(self) -> Samples:
        return sample(self.scenario, self.trajectory)

    @cached_property
    def residuals(self) -> Residuals:
        return measure(self.samples)

    @cached_property
    def magnitude(self) -> float:
        return magnitude(self.objective, self.samples, self.residuals)

    @cached_property
    def errors(self) -> Array:
        """Each interval's share of the objective's relative error: the residuals, weighted by what they are worth."""
        unknowns, earnings = self.transcription.unknowns, self.transcription.earnings
        earned = np.append(self._lagrangian[0], 0.0)[earnings] @ np.append(1.0, self.trajectory.integral_prices)
        claimed = np.bincount(unknowns.interval, unknowns.weights * earned)
        errors = (np.abs(self.residuals.value - claimed) + self.residuals.gap) / self.magnitude
        return np.where(np.isnan(errors), np.inf, errors)

    @property
    def error(self) -> float:
        if not (self.outcome.succeeded or self.outcome.multipliers[1:].any()):
            return np.inf  # IPOPT stopped while it only sought a feasible point, and without prices nothing shows
        return float(self.errors.sum() + self.residuals.end_gap / self.magnitude)

    def sensitivities(self) -> Array:
        """d objective / d parameter, by the envelope theorem."""
        scenario, unknowns, w = self.scenario, self.transcription.unknowns, self.outcome.w
        limits, sense, mesh = scenario.limits, scenario.model.sense, self.mesh
        _, force, direct = self._lagrangian

        def on_bounds(values: Array, forces: Array, lower: Array, upper: Array, scale: Array) -> tuple[Array, Array]:
            low, high = np.abs(values - lower) < _AT_BOUND * scale, np.abs(upper - values) < _AT_BOUND * scale
            return forces * (low & ~(high & (sense * forces > 0))), forces * (high & ~(low & (sense * forces <= 0)))

        scales, on_states = self.transcription.scales, force[unknowns.states]
        initial, final = on_states[0] * ~np.isnan(limits.initial), on_states[-1] * ~np.isnan(limits.final)
        on_states[0] -= initial
        on_states[-1] -= final
        states = on_bounds(w[unknowns.states], on_states, limits.state_lower, limits.state_upper, scales.states)
        j, chosen = unknowns.value_control, unknowns.value_modes() != Mode.HELD
        bounds = (limits.control_lower[j], limits.control_upper[j], scales.controls[j])
        controls = on_bounds(w[unknowns.values], force[unknowns.values] * chosen, *bounds)
        bounds = (limits.variable_lower, limits.variable_upper, scales.variables)
        variables = on_bounds(w[unknowns.variables], force[unknowns.variables], *bounds)

        on_knots, kind = force[unknowns.knots], mesh.knots[unknowns.knot_breaks]
        on_times, on_discount = np.zeros(len(scenario.model.steps) + 1), 0.0
        on_times[unknowns.knot_boundaries()[kind == Knot.STEP]] = on_knots[kind == Knot.STEP]
        on_times[scenario.model.free_times] = 0.0
        if np.isinf(mesh.breaks[-1]):
            on_times[-1], on_discount = 0.0, -on_times[-1] / scenario.discount**2
        corners = find_corners(scenario, mesh.breaks[0], mesh.breaks[0] + mesh.span)
        if scenario.model.delays is not None:
            in_times, by_corners = time_gradients(self.samples)
            on_times, direct = in_times * ~scenario.model.free_times, direct + by_corners
        elif corners.gradients.any():
            times = mesh.breaks[unknowns.knot_breaks]
            nearest = np.round(
                np.interp(corners.times, times[np.isfinite(times)], np.flatnonzero(np.isfinite(times)))
            ).astype(int)
            direct = direct + (on_knots * (kind == Knot.CORNER))[nearest] @ corners.gradients
        by_control = [np.bincount(j, side, len(scales.controls)) for side in controls]
        weights = Limits._make(
            [*(side.sum(axis=0) for side in states), initial, final, *by_control, *variables, on_discount, 0.0]
        )
        direct = direct + delay_sensitivities(self.samples)
        return direct + scenario.parameter_gradient(weights, on_times, w[unknowns.variables])
