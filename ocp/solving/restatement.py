"""A restated scenario, with guesses carried there and the solution carried back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ocp.evidence.arcs import find_arcs
from ocp.evidence.finding import Finding
from ocp.evidence.report import with_replay
from ocp.evidence.samples import sample
from ocp.evidence.walls import slides_on_a_step
from ocp.model.compiled import flows, path_width
from ocp.model.restating.coordinates import Coordinates, in_other_coordinates
from ocp.model.restating.smooth import without_its_kinks
from ocp.model.scenario import Scenario
from ocp.model.typical import Typical, typical
from ocp.runtime.arrays import Array, call_rows, ragged
from ocp.solution import polynomials
from ocp.solution.guess import Guess, Guide, Outlook
from ocp.solution.result import Form, Restated
from ocp.solution.trajectory import Scales, Trajectory

_TERMS, _HALVINGS, _FIT = 14, 16, 1e-11  # of a curve that is carried back: its polynomials, and their relative error


@dataclass(frozen=True, eq=False)
class Restatement:
    typed: Scenario
    scenario: Scenario  # the typed one itself, if it needs no restating
    form: Form
    coordinates: Coordinates | None

    def guess(self, guess: Guess) -> Guess:
        if self.scenario is self.typed:
            return guess
        paths, typed, new = dict(guess.paths), self.typed.model, self.scenario.model
        for i, (old, name) in enumerate([*zip(typed.states, new.states), *zip(typed.controls, new.controls)]):
            if old != name and old in paths:
                paths[name] = partial(self._guessed, guess, i)
        return Guess(paths, guess.variables)

    def _guessed(self, guess: Guess, i: int, t: float) -> float:
        assert self.coordinates is not None
        groups = self.typed.model.states, self.typed.model.controls
        x, u = (guess.at(names, np.array([t]), np.ones((1, len(names)))) for names in groups)
        restated = call_rows(self.coordinates.restated, 1, np.maximum(x, 1e-100), u, self.typed.p)
        return float(np.hstack(restated)[0, i])

    def guide(self, guide: Guide) -> Guide:
        """The grid and the steady states are those of the typed problem."""
        if self.scenario is self.typed:
            return guide

        def scout(_: Typical, known: Trajectory, size: float) -> Outlook:
            assert guide.scout is not None
            outlook = guide.scout(typical(self.typed), self.carried_back(known, 0), size)
            return replace(outlook, guesses=[self.guess(guess) for guess in outlook.guesses])

        # No grid resolves a stock that is small enough to need its logarithm.
        return Guide(
            None if self.form.logarithms else guide.scout and scout,
            lambda: [self.guess(guess) for guess in guide.steady_states()],
        )

    def carried_back(self, found: Trajectory, halvings: int = _HALVINGS) -> Trajectory:
        """The typed problem's trajectory. Only the restated multipliers have a use, so its own are left at zero."""
        model, scales = self.typed.model, found.scales
        count, variables = len(model.controls), len(model.variables)
        own = replace(
            found,
            controls=found.controls[:, :, :count],
            variables=found.variables[:variables],
            end_multipliers=np.zeros(len(model.end_constraints)),
            scales=Scales(scales.states, scales.controls[:count], scales.variables[:variables], scales.objective),
        )
        own = own if self.coordinates is None else self._refitted(own, halvings)
        return replace(own, path_multipliers=np.zeros((*own.states.shape[:2], path_width(model))))

    def _refitted(self, found: Trajectory, halvings: int) -> Trajectory:
        """Intervals are halved until polynomials follow the typed curves, as closely in either coordinates."""
        nodes = polynomials.gauss(_TERMS)[0]
        fitting, nx = polynomials.fitting(nodes), found.states.shape[2]
        lasting = (found.widths > 0) & np.isfinite(found.widths)
        k, low, high = np.arange(len(lasting)), np.full(len(lasting), -1.0), np.ones(len(lasting))
        for remaining in reversed(range(halvings + 1)):
            inner, ends = (low[:, None] + (high - low)[:, None] * (s + 1) / 2 for s in (nodes, np.array([-1.0, 1.0])))
            values, at_ends = self._typed_values(found, k, inner), self._typed_values(found, k, ends)
            fitted = fitting @ (values - values[:, :1])
            fitted[:, 0] += values[:, 0]
            # Over an impulse the curves run straight from before it to after it.
            fitted[~lasting[k]] = 0
            fitted[~lasting[k], :2] = (np.array([[1, 1], [-1, 1]]) / 2 @ at_ends)[~lasting[k]]
            rough = lasting[k] & (self._misfit(found, fitted, at_ends) > _FIT)
            if not (rough.any() and remaining):
                break
            parent, half = ragged(1 + rough)
            middle = (low + high)[parent] / 2
            low, high = np.where(half, middle, low[parent]), np.where(rough[parent] & (half == 0), middle, high[parent])
            k = k[parent]
        breaks = np.append(found.breaks[k] + np.where(lasting, found.widths, 0.0)[k] * (low + 1) / 2, found.breaks[-1])
        x, u, costates = np.split(fitted, [nx, fitted.shape[2] - nx], axis=2)
        sizes = np.abs(at_ends).max(axis=(0, 1))[: fitted.shape[2] - nx]
        sizes = np.where(sizes > 0, sizes, 1.0)
        scales = replace(found.scales, states=sizes[:nx], controls=sizes[nx:])
        return replace(found, breaks=breaks, step=found.step[k], states=x, controls=u, costates=costates, scales=scales)

    def _typed_values(self, found: Trajectory, k: Array, s: Array) -> Array:
        """[interval, point, the states, controls and costates]"""
        assert self.coordinates is not None
        limits, basis = self.scenario.limits, polynomials.basis(s, found.states.shape[1])
        count = found.controls.shape[2]
        x, costates = basis @ found.states[k], basis @ found.costates[k]
        u = np.clip(basis @ found.controls[k], limits.control_lower[:count], limits.control_upper[:count])
        flat = (values.reshape(s.size, -1) for values in (x, u))
        typed_x, typed_u = call_rows(self.coordinates.typed, s.size, *flat, self.typed.p)
        typed_x, logarithms = typed_x.reshape(x.shape), list(self.form.logarithms)
        costates[:, :, logarithms] /= typed_x[:, :, logarithms]
        bounds = self.typed.limits.control_lower, self.typed.limits.control_upper
        typed_u = np.select(
            [u <= limits.control_lower[:count], u >= limits.control_upper[:count]], bounds, typed_u.reshape(u.shape)
        )
        return np.concatenate([typed_x, typed_u, costates], axis=2)

    def _misfit(self, found: Trajectory, fitted: Array, at_ends: Array) -> Array:
        """For each interval, how far the fit misses at its ends, relatively and in the restated coordinates."""
        assert self.coordinates is not None
        nx, nu = found.states.shape[2], found.controls.shape[2]
        both = np.stack([polynomials.at_nodes(fitted, np.array([-1.0, 1.0])), at_ends]).reshape(4 * len(fitted), -1)
        restated = call_rows(self.coordinates.restated, len(both), both[:, :nx], both[:, nx : nx + nu], self.typed.p)
        fit, true = np.hstack(restated).reshape(2, len(fitted), 2, nx + nu)
        misses = np.nan_to_num(np.abs(fit - true), nan=0.0) / np.append(found.scales.states, found.scales.controls)
        # A control's miss counts by how long it lasts: no polynomial has the root of a power at its very end.
        misses[:, :, nx:] *= 1e-2
        return misses.max(axis=(1, 2))

    def finding(self, found: Finding, tol: float) -> Finding:
        """In the user's terms. The typed equations are integrated too, which shows that the restatement was exact."""
        if self.scenario is self.typed:
            return found
        model, report = self.typed.model, found.report
        samples, arcs = sample(self.typed, self.carried_back(found.samples.trajectory)), None
        if report is not None:
            controls, constraints = find_arcs(found.samples, found.residuals, found.exact, tol)
            labels = {constraint.label for flow in flows(model) for constraint in flow.constraints}
            arcs = dict(zip(model.controls, controls.values())), {k: v for k, v in constraints.items() if k in labels}
            if self.form.relaxed or not slides_on_a_step(found.samples, found.residuals.excess):
                report = with_replay(report, samples, found.objective, tol)
        return replace(
            found,
            samples=samples,
            report=report,
            sensitivities=None if found.sensitivities is None else found.sensitivities[: len(self.typed.p)],
            restart={},
            arcs=arcs,
            restated=Restated(self.form, found.samples.trajectory) if report else None,
        )


def restate(scenario: Scenario, form: Form) -> Restatement:
    changed, coordinates = in_other_coordinates(scenario, form.logarithms)
    return Restatement(scenario, without_its_kinks(changed, form.relaxed), form, coordinates)
