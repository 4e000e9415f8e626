"""A problem as an autonomous dynamical system, and the region in which to look at it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.model import checks
from ocp.model.algebraic import resolved
from ocp.model.compiled import Flow, Step, steps_by_law
from ocp.model.periods import check_periods
from ocp.model.problem import Problem
from ocp.model.scenario import Scenario, bind, refuse_kinds
from ocp.model.spectrum import characteristic_roots, multipliers
from ocp.model.statement import Statement
from ocp.model.typical import largest
from ocp.runtime import arguments
from ocp.runtime.arguments import finite_range
from ocp.runtime.arrays import Array, call, call_rows, column

Values = Mapping[str, float] | None
Region = Mapping[str, tuple[float, float]] | None


@dataclass(frozen=True, eq=False)
class System:
    """The problem's own equations, without its phases and impulses, as expressions in its own symbols.

    Its delayed values are the present ones, as they are at rest; `statement` still has them. In discrete time its rates
    are the changes over a period.
    """

    problem: Problem
    statement: Statement  # without algebraic states
    scenario: Scenario
    x: ca.SX
    u: ca.SX  # the controls, then any variables that the equations use: to an equilibrium they are all constants
    p: ca.SX
    rates: ca.SX
    running: ca.SX
    inputs: tuple[str, ...]  # the names in u
    lower: Array  # bounds on u
    upper: Array

    @property
    def states(self) -> tuple[str, ...]:
        return self.scenario.model.states

    def function(self, *results: ca.SX, extra: Iterable[ca.SX] = ()) -> ca.Function:
        """(x, u, p, extra…) → results, dense and column by column."""
        return ca.Function("f", [self.x, self.u, self.p, *extra], [ca.densify(ca.SX(result)) for result in results])

    @cached_property
    def field(self) -> ca.Function:
        """(x, u, p) → the rates, and their Jacobian in x by rows."""
        return self.function(self.rates, ca.jacobian(self.rates, self.x).T)

    @cached_property
    def _delayed_slopes(self) -> ca.Function:
        """(x, u, p) → the lags of the delayed states, and for each the Jacobian in that state's earlier value."""
        statement, n = self.statement, len(self.states)
        own, rates = (
            [q for q in statement.delayed if q.source in self.states],
            column(statement.rates[x] for x in self.states),
        )
        slopes = [ca.jacobian(rates, q.symbol) @ ca.DM.eye(n)[self.states.index(q.source), :] for q in own]
        return self.function(column(q.lag for q in own), at_rest(statement, column(ca.vec(a.T) for a in slopes)))

    def spectrum(self, jacobian: Array, x: Array, u: Array, p: Array, only: slice = slice(None)) -> Array:
        """At an equilibrium with this Jacobian of the rates, with the least stable first: its eigenvalues; with
        delays the leading characteristic roots; and in discrete time the map's eigenvalues."""
        lags, earlier = call(self._delayed_slopes, x, u, p)
        earlier = np.nan_to_num(earlier).reshape(len(lags), len(x), len(x))[:, only, only]
        jacobian = jacobian[only, only]
        acting = (lags > 0) & earlier.any(axis=(1, 2))
        parts = jacobian - earlier[acting].sum(axis=0), earlier[acting], lags[acting]
        if self.statement.discrete:
            return multipliers(*parts)
        return characteristic_roots(*parts) if acting.any() else np.sort_complex(np.linalg.eigvals(jacobian))[::-1]

    def invasion_rate(self, jacobian: Array, x: Array, u: Array, p: Array, i: int) -> float:
        """The growth of a stock that is absent, per head; in discrete time, over a period."""
        return float(self.spectrum(jacobian, x, u, p, slice(i, i + 1))[0].real) - bool(self.statement.discrete)

    def exponents(self, spectrum: Array) -> Array:
        """Rates of growth and turning, whatever the kind of time."""
        return np.log(np.where(spectrum == 0, 1e-300, spectrum) + 0j) if self.statement.discrete else spectrum

    @cached_property
    def outputs(self) -> ca.Function:
        """(x, u, p) → the running term and the outputs. An output that needs time or an end value is NaN."""
        known = ca.vertcat(self.x, self.u, self.p)
        values = [
            at_rest(self.statement, self.statement.outputs[name].expression) for name in self.scenario.model.outputs
        ]
        usable = [all(ca.depends_on(known, symbol) for symbol in ca.symvar(value)) for value in values]
        return self.function(self.running, column(value if ok else np.nan for value, ok in zip(values, usable)))

    def controls(self, given: Values) -> Array:
        u = np.clip(0.0, self.lower, self.upper)
        for name, value in checks.by_name(given, {}, "Controls", self.scenario.model.vectors).items():
            if name not in self.inputs:
                raise ModelError(unknown_name("control", name, self.inputs))
            u[self.inputs.index(name)] = arguments.number(value, f"The control {name!r}")
        return u

    def in_states(self, value: Any, what: str) -> ca.SX:
        """A user's expression of the states and parameters, or the name of a state or such an output."""
        value = self.problem[value] if isinstance(value, str) else value
        return checks.expression(value, what, self.problem._kinds, checks.CONSTANT | {"state"})

    def sizes(self, u: Array) -> Array:
        """A magnitude for each state: from its start and bounds, or the highest level at which it balances alone."""
        limits, ladder = self.scenario.limits, 10 ** np.arange(-9, 13, 0.125)
        sizes = largest(limits.initial, limits.state_lower, limits.state_upper)
        for i in range(len(sizes)):
            for others in (0.0, 1.0):
                x = np.tile(others * np.nan_to_num(limits.initial), (len(ladder), 1))
                x[:, i] = ladder
                rate = call_rows(self.field, len(ladder), x, u, self.scenario.p)[0][:, i]
                turns = np.flatnonzero((rate[:-1] > 0) & (rate[1:] <= 0))
                sizes[i] = max(sizes[i], ladder[turns[-1] + 1]) if len(turns) else sizes[i]
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def control_sizes(self, sizes: Array) -> Array:
        """A magnitude for each control: from its bounds, or else what it takes to outweigh the states' own growth."""
        found = largest(self.lower, self.upper)
        x, rest = (
            np.clip(sizes / 2, self.scenario.limits.state_lower, self.scenario.limits.state_upper),
            self.controls(None),
        )
        rates, in_x, in_u = call(
            self.function(
                self.rates, ca.mtimes(ca.fabs(ca.jacobian(self.rates, self.x)), self.x), ca.jacobian(self.rates, self.u)
            ),
            x,
            rest,
            self.scenario.p,
        )
        pace = np.nanmax((np.abs(rates) + np.abs(in_x)) / sizes, initial=0.0) or 1.0
        effect = np.nan_to_num(np.abs(in_u.reshape(len(rest), len(x))) / sizes, posinf=0.0).max(axis=1)
        return np.where(found > 0, found, np.divide(pace, effect, out=np.ones(len(rest)), where=effect > 0))

    def box(self, region: Region, sizes: Array, reach: float) -> tuple[Array, Array]:
        """The user's ranges; elsewhere the states' bounds, or `reach` times their sizes where they have none."""
        limits = self.scenario.limits
        lower = np.where(np.isfinite(limits.state_lower), limits.state_lower, -reach * sizes)
        upper = np.where(np.isfinite(limits.state_upper), limits.state_upper, reach * sizes)
        for name, span in checks.by_name(region, {}, "The region").items():
            if name not in self.states:
                raise ModelError(unknown_name("state", name, self.states))
            lower[self.states.index(name)], upper[self.states.index(name)] = finite_range(span, name)
        return lower, upper


def at_rest(statement: Statement, value: ca.SX) -> ca.SX:
    """With each delayed value as its present one."""
    sources = statement.states | statement.controls
    now = column(sources[q.source].symbol for q in statement.delayed)
    return ca.substitute(value, column(q.symbol for q in statement.delayed), now) if statement.delayed else value


def flow_of(problem: Problem, parameters: Values, what: str) -> System:
    """The system, for what needs the present states alone to give the direction of a continuous flow."""
    system = system_of(problem, parameters)
    instead = "analysis.equilibria, analysis.bifurcations and analysis.steady_states do, and so do solve and simulate."
    refuse_kinds(system.scenario, what, instead)
    return system


def system_of(problem: Problem, parameters: Values) -> System:
    scenario, statement = bind(problem, parameters), resolved(problem._statement)
    check_periods(scenario)
    model, limits = scenario.model, scenario.limits
    for name in statement.states.keys() - statement.rates.keys():
        raise ModelError(f"The analysis uses the problem's own dynamics, and {name!r} has some only within phases.")
    rates = at_rest(statement, column(statement.rates[name] for name in model.states))
    running = at_rest(statement, statement.objective.running) if statement.objective else ca.SX(0)
    if ca.depends_on(rates, statement.time):
        raise ModelError("The dynamics depend on time, so they have no equilibria. Put a parameter in time's place.")
    if ca.depends_on(running, statement.time):
        running = ca.SX(np.nan)
    if checks.kinds_in(ca.vertcat(rates, running), problem._kinds) & checks.END_VALUES:
        raise ModelError("The equations use an end value or an integral, which an equilibrium does not have.")
    used = {symbol.name() for symbol in ca.symvar(ca.vertcat(rates, running))}
    held = [i for i, name in enumerate(model.variables) if name in used]
    count = len(statement.controls)
    inputs = (*statement.controls, *(model.variables[i] for i in held))
    x, u, p = (column(problem[name] for name in names) for names in (model.states, inputs, model.parameters))
    lower, upper = (
        np.append(limits.control_lower[:count], limits.variable_lower[held]),
        np.append(limits.control_upper[:count], limits.variable_upper[held]),
    )
    return System(problem, statement, scenario, x, u, p, rates, running, inputs, lower, upper)


def stock_range(system: System, least: float) -> tuple[float, float]:
    """For one state: from a hundredth of its natural size, or of `least` if that is more, to a little beyond it."""
    limits, size = system.scenario.limits, max(float(system.sizes(system.controls(None))[0]), least)
    floor = limits.state_lower[0]
    low = floor + 0.01 * (size - floor) if np.isfinite(floor) else -size if limits.initial[0] <= 0 else 0.01 * size
    return float(low), float(min(1.2 * size, limits.state_upper[0]))


def modes(system: System) -> list[Step]:
    """One phase for each different set of equations among those that last."""
    model = system.scenario.model
    steps = [
        model.steps[indices[0]]
        for law, indices in steps_by_law(model).items()
        if isinstance(law, Flow) and not model.instant[indices].all()
    ]
    if any(step.flow.sparsity("rates", "t").nnz() for step in steps):
        raise ModelError("A phase's dynamics depend on time. Put a parameter in time's place.")
    return steps


def named(names: Iterable[str], values: Array) -> dict[str, float]:
    return dict(zip(names, (values + 0.0).tolist()))
