"""Optimal steady states: the rest points of Pontryagin's conditions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations, islice

import casadi as ca
import numpy as np
from scipy.linalg import eigvals

from ocp.errors import ModelError
from ocp.model import checks
from ocp.model.compiled import Limits
from ocp.model.scenario import require_objective
from ocp.model.system import System, at_rest, named
from ocp.runtime import roots
from ocp.runtime.arrays import Array, call, call_rows, column
from ocp.solution.display import Shown
from ocp.solution.summary import figure, listed

_STARTS = 120
_MOST_CASES = 64


@dataclass(frozen=True)
class SteadyState(Shown):
    """`eigenvalues` are those of the linearised optimality system. They come in pairs that sum to δ, and there are
    fewer than twice the states where a singular control or a constraint pins the path. At a `saddle` half of them are
    stable, so that one optimal path leads to the point from anywhere near it.

    In discrete time the pairs multiply to 1/β, and the stable ones lie within the unit circle. With delays there are
    infinitely many, so none is given and `saddle` is None.
    """

    states: Mapping[str, float]
    controls: Mapping[str, float]
    costates: Mapping[str, float]
    outputs: Mapping[str, float]
    running: float
    kinds: Mapping[str, str]  # by control: "lower", "upper", "interior" or "singular"
    constraints: tuple[str, ...]  # those that are active
    eigenvalues: tuple[complex, ...]
    saddle: bool | None
    derivatives: Mapping[str, Mapping[str, float]]  # [state, control or "lambda_" + state][parameter]

    def __str__(self) -> str:
        kinds = ", ".join([f"{name} {kind}" for name, kind in self.kinds.items()] + list(self.constraints))
        place = "; ".join(filter(None, (listed(self.states), listed(self.controls))))
        character = {True: "saddle point", False: "not a saddle point", None: "with delays"}[self.saddle]
        lines = [f"{place} ({'; '.join(filter(None, (kinds, character)))})"]
        lines.append(f"  {listed(self.costates, 'shadow price of ')}; running term {figure(self.running)}")
        for name in list(self.states)[:4]:
            if moving := {parameter: slope for parameter, slope in self.derivatives[name].items() if slope}:
                lines.append(f"  {listed(moving, f'd{name}/d', 4)}")
        return "\n".join(lines)


def optimal_steady_states(system: System, starts: int = _STARTS, cases: int = _MOST_CASES) -> list[SteadyState]:
    require_objective(system.scenario)
    if system.running.is_constant() and np.isnan(float(system.running)):
        raise ModelError(
            "The running term depends on time, so there is no steady state. Use `discount=` for discounting."
        )
    discount = Limits(*system.scenario.model.limits.call([system.p])).discount
    assert system.statement.objective is not None
    return stationary_points(
        system, system.scenario.model.sense, system.statement.objective.running, discount, True, starts, cases
    )


def stationary_points(
    system: System,
    sense: int,
    running: ca.SX,
    discount: ca.SX,
    constrained: bool,
    starts: int = _STARTS,
    most_cases: int = _MOST_CASES,
) -> list[SteadyState]:
    """Without `constrained`, only the controls' lower bounds count."""
    conditions = _Conditions(system, sense, running, discount, constrained, starts)
    optional = [i for i, (_, equality) in enumerate(conditions.rows) if not equality]
    always = [i for i, (_, equality) in enumerate(conditions.rows) if equality]
    cases = (
        always + list(chosen) for count in range(len(system.inputs) + 1) for chosen in combinations(optional, count)
    )
    found = [point for active in islice(cases, most_cases) for point in conditions.solve(active)]
    distinct = {
        tuple(np.round(np.array([*s.states.values(), *s.controls.values()]) / conditions.sizes, 6).tolist()): s
        for s in reversed(found)
    }
    return sorted(distinct.values(), key=lambda point: -sense * point.running)


def _require_autonomy(system: System, constraints: ca.SX) -> None:
    known = ca.vertcat(system.x, system.u, system.p)
    if not all(ca.depends_on(known, symbol) for symbol in ca.symvar(at_rest(system.statement, constraints))):
        raise ModelError("A constraint depends on time, a variable or an end value, so there is no steady state.")


class _Conditions:
    """The unknowns are z = (x, u, costates, multipliers), with every bound and constraint as a row g ≤ 0."""

    def __init__(
        self, system: System, sense: int, running: ca.SX, discount: ca.SX, constrained: bool, starts: int
    ) -> None:
        self.system, self.sense = system, sense
        statement, limits, x, u = system.statement, system.scenario.limits, system.x, system.u
        excesses: list[ca.SX] = []
        self.rows: list[tuple[str, bool]] = []  # each one's label, and whether it is an equality
        self.bounds: dict[int, tuple[str, str]] = {}  # the rows that bound a control: its name and the side
        for j, name in enumerate(system.inputs):
            declared = statement.controls.get(name) or statement.variables[name]
            for side, kind, bound, value in (
                (-1, "lower", declared.lower, system.lower[j]),
                (1, "upper", declared.upper, system.upper[j]),
            ):
                if (
                    bound is not None
                    and (constrained or side < 0)
                    and (np.isfinite(value) or not checks.kinds_in(bound, system.problem._kinds) <= checks.CONSTANT)
                ):
                    self.bounds[len(excesses)] = (name, kind)
                    excesses.append(side * (u[j] - bound))
                    self.rows.append(("", False))
        for i, (name, state) in enumerate(statement.states.items() if constrained else ()):
            for side, sign, bound, value in (
                (-1, ">=", state.lower, limits.state_lower[i]),
                (1, "<=", state.upper, limits.state_upper[i]),
            ):
                if np.isfinite(value) and value != 0:  # a stock at zero is found as a root like any other
                    excesses.append(side * (x[i] - bound))
                    self.rows.append((f"{name} {sign} {checks.brief(bound)}", False))
        for relation in statement.path_relations if constrained else ():
            excesses.append(relation.excess)
            self.rows.append((relation.label, relation.equality))
        g = column(excesses)
        _require_autonomy(system, g)

        costates, multipliers = ca.SX.sym("l", x.numel()), ca.SX.sym("m", g.numel())
        # In discrete time the costates act a period later, and a period's interest takes the discount rate's place.
        acting, rate = (
            (ca.exp(-discount) * costates, ca.expm1(discount)) if statement.discrete else (costates, discount)
        )
        H = running + ca.dot(acting, column(statement.rates[name] for name in system.states))
        H -= sense * ca.dot(multipliers, g)
        slopes, names = ca.gradient(H, ca.vertcat(x, u)), [*system.states, *system.inputs]
        for q in statement.delayed:
            slopes[names.index(q.source)] += ca.exp(-discount * q.lag) * ca.gradient(H, q.symbol)
        z, n = ca.vertcat(x, u, costates, multipliers), x.numel()
        equations = at_rest(statement, ca.vertcat(system.rates, slopes[n:, :], rate * acting - slopes[:n], g))
        self.function = ca.Function(
            "steady", [z, system.p], [ca.densify(equations), ca.densify(ca.jacobian(equations, z).T)]
        )
        self.details = ca.Function(
            "details",
            [z, system.p],
            [ca.densify(ca.jacobian(equations, system.p).T), ca.densify(at_rest(statement, running)), discount],
        )
        state_sizes = system.sizes(system.controls(None))
        control_sizes = system.control_sizes(state_sizes)
        self.sizes = np.append(state_sizes, control_sizes)
        low, high = system.box(None, state_sizes, 10.0)
        least = np.where(np.isfinite(system.lower), system.lower, -3 * control_sizes)
        most = np.where(np.isfinite(system.upper) & constrained, system.upper, least + 6 * control_sizes)
        self.starts = roots.scatter(np.append(low, least), np.append(high, most), starts)

    def solve(self, active: list[int]) -> list[SteadyState]:
        system, n, m = self.system, len(self.system.states), len(self.system.inputs)
        if len({self.bounds[i][0] for i in active if i in self.bounds}) < sum(i in self.bounds for i in active):
            return []  # both bounds of one control
        kept = np.append(np.arange(2 * n + m), 2 * n + m + np.array(active, dtype=int))
        total = 2 * n + m + len(self.rows)

        def padded(z: Array) -> Array:
            full = np.zeros((len(z), total))
            full[:, kept] = z
            return full

        def equations(z: Array) -> tuple[Array, Array]:
            residual, jacobian = call_rows(self.function, len(z), padded(z), system.scenario.p)
            return residual[:, kept], jacobian.reshape(len(z), total, total)[:, kept][:, :, kept]

        # The conditions are linear in the costates and multipliers, so least squares gives their starting values.
        starts = np.hstack([self.starts, np.zeros((len(self.starts), len(kept) - n - m))])
        residual, jacobian = equations(starts)
        usable = np.isfinite(residual).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2))
        if not usable.any():
            return []
        rows = np.append(self.sizes[n:], self.sizes[:n])[:, None]
        linear = jacobian[usable][:, n : 2 * n + m, n + m :] * rows
        norms = np.maximum(np.linalg.norm(linear, axis=1, keepdims=True), 1e-300)
        starts = starts[usable]
        starts[:, n + m :] = (
            -(np.linalg.pinv(linear / norms, 1e-10) @ (residual[usable][:, n : 2 * n + m, None] * rows))[..., 0]
            / norms[:, 0]
        )
        sizes = np.append(self.sizes, np.maximum(np.median(np.abs(starts[:, n + m :]), axis=0), 1e-30))
        found = roots.unique(roots.newton(equations, starts, sizes, 40), sizes)
        described = (self.describe(z, kept, active, sizes) for z in padded(found))
        return [point for point in described if point is not None]

    def kinds(self, jacobian: Array, active: list[int]) -> dict[str, str] | None:
        """What each control does; None if one is at the wrong extremum of H."""
        system, n = self.system, len(self.system.states)
        kinds = dict(self.bounds[i] for i in active if i in self.bounds)
        for j, name in enumerate(system.inputs):
            bend = self.sense * jacobian[n + j, n + j]
            if name not in kinds and bend > 0 and len(kinds) == len(active):
                return None
            kinds.setdefault(
                name, "singular" if bend == 0 and len(active) == sum(i in self.bounds for i in active) else "interior"
            )
        return kinds

    def describe(self, z: Array, kept: Array, active: list[int], sizes: Array) -> SteadyState | None:
        """None if the point is infeasible, not isolated, or no optimum."""
        system, n, m = self.system, len(self.system.states), len(self.system.inputs)
        limits, p, names = system.scenario.limits, system.scenario.p, system.states
        residual, jacobian = call(self.function, z, p)
        jacobian = jacobian.reshape(len(z), -1)
        slack = 1e-9 * np.abs(jacobian[2 * n + m :, : n + m]) @ self.sizes
        wrong_way = [
            i for i, size in zip(active, sizes[2 * n + m :]) if z[2 * n + m + i] < -1e-9 * size and not self.rows[i][1]
        ]
        if (
            (residual[2 * n + m :] > slack).any()
            or wrong_way
            or (z[:n] < limits.state_lower - 1e-9 * self.sizes[:n]).any()
            or not np.isfinite(jacobian).all()
        ):
            return None
        local = np.maximum(np.abs(z[kept]), 1e-2 * sizes)
        scaled = jacobian[np.ix_(kept, kept)] * local
        norms = np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1e-300)
        if np.linalg.cond(scaled / norms) > 1e10:
            return None
        in_p, running, discount = call(self.details, z, p)
        if (kinds := self.kinds(jacobian, active)) is None:
            return None

        # Only the states and costates have dynamics. The rest are algebraic, and their eigenvalues are infinite.
        mass = np.diag(np.isin(kept, np.r_[:n, n + m : 2 * n + m]) * local) / norms
        alpha, beta = eigvals(scaled / norms, mass, homogeneous_eigvals=True)
        pace = max(
            abs(discount[0]),
            np.abs(np.linalg.eigvals(jacobian[:n, :n])).max(),
            np.abs(jacobian[:n, n : n + m] * local[n : n + m] / local[:n, None]).max(initial=0.0),
        )
        finite = np.abs(alpha) < 1e4 * pace * np.abs(beta)
        values = np.sort_complex(alpha[finite] / beta[finite])
        saddle: bool | None = 2 * int((values.real < -1e-9 * pace).sum()) == len(values)
        if system.scenario.model.delays:
            values, saddle = values[:0], None
        elif system.statement.discrete:
            values = _multipliers(scaled / norms, mass, n, m)
            saddle = int((np.abs(values) < 1 - 1e-9).sum()) == n
        slopes = -np.linalg.solve(scaled / norms, np.nan_to_num(in_p.reshape(len(z), -1)[kept]) / norms)
        slopes = (
            np.where(np.abs(slopes * np.where(np.isfinite(p), p, 0)) < 1e-11 * (p != 0), 0.0, slopes) * local[:, None]
        )
        labels = (*names, *system.inputs, *(f"lambda_{name}" for name in names))
        x, u = np.maximum(z[:n], limits.state_lower), np.maximum(z[n : n + m], system.lower)
        return SteadyState(
            states=named(names, x),
            controls=named(system.inputs, u),
            costates=named(names, z[n + m : 2 * n + m]),
            outputs=named(system.scenario.model.outputs, call(system.outputs, x, u, p)[1]),
            running=float(running[0]) + 0.0,
            kinds={name: kinds[name] for name in system.inputs},
            constraints=tuple(self.rows[i][0] for i in active if i not in self.bounds),
            eigenvalues=tuple(values.tolist()),
            saddle=saddle,
            derivatives={label: named(system.scenario.model.parameters, row) for label, row in zip(labels, slopes)},
        )


def _multipliers(jacobian: Array, mass: Array, n: int, m: int) -> Array:
    """The eigenvalues in discrete time, from the pencil of the conditions at rest.

    The states step forwards. The adjoint equations give the costates of the period before, so their rows change sides.
    """
    before, after, rows = jacobian + mass, mass.copy(), slice(n + m, 2 * n + m)
    before[rows], after[rows] = mass[rows], mass[rows] - jacobian[rows]
    alpha, beta = eigvals(before, after, homogeneous_eigvals=True)
    finite = np.abs(alpha) < 1e9 * np.abs(beta)
    values = np.where(np.abs(alpha) < 1e-12 * np.abs(beta), 0.0, alpha)[finite] / beta[finite]
    return values[np.argsort(np.abs(values), kind="stable")]
