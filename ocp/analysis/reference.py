"""A fishery's static reference points: MSY, MEY and open access."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.evidence.steady import stationary_points
from ocp.model.problem import Problem
from ocp.model.system import System, Values, at_rest, named, system_of
from ocp.runtime import roots
from ocp.runtime.arrays import Array, call, call_rows
from ocp.runtime.calls import public
from ocp.solution.display import Shown
from ocp.solution.summary import columns, figure, listed


@dataclass(frozen=True)
class ReferencePoint:
    states: Mapping[str, float]
    controls: Mapping[str, float]
    catch: float
    rent: float


@dataclass(frozen=True)
class ReferencePoints(Shown):
    """Each is None if it was not found. `open_access_all` lists every equilibrium with effort and no rent, the one
    with the most and the largest stocks first; `open_access` is that first one."""

    msy: ReferencePoint | None
    mey: ReferencePoint | None
    open_access: ReferencePoint | None
    open_access_all: tuple[ReferencePoint, ...]

    def __str__(self) -> str:
        points = [
            ("MSY", self.msy),
            ("MEY", self.mey),
            *(("open access", point) for point in self.open_access_all or [None]),
        ]
        rows = [
            (label, "none found")
            if p is None
            else (label, listed(p.states), listed(p.controls), f"catch {figure(p.catch)}", f"rent {figure(p.rent)}")
            for label, p in points
        ]
        return "\n".join(["Reference points", *columns(rows)])


@public
def reference_points(
    problem: Problem, catch: str = "catch", parameters: Values = None, *, time_limit: float | None = None
) -> ReferencePoints:
    """The equilibria with the largest catch (MSY) and the largest rent (MEY), and those with no rent (open access).

    `catch` names an output, and the rent is the running term. The points describe the stock and the market, so the
    controls' upper bounds and other constraints do not limit them. With several controls, open access means that
    each one's own part of the rent is zero.
    """
    system = system_of(problem, parameters)
    model, p = system.scenario.model, system.scenario.p
    if catch not in model.outputs + system.inputs:
        raise ModelError(
            unknown_name("output", catch, model.outputs + system.inputs) + " Declare the catch with p.output."
        )
    landed = system.statement.outputs[catch].expression if catch in model.outputs else problem[catch]
    landed = at_rest(system.statement, landed)
    if not system.inputs or ca.depends_on(landed, problem.time):
        raise ModelError("Reference points need a control, and a catch that does not depend on time.")
    rent = model.sense * system.running
    measures = system.function(landed, rent)

    def point(x: Array, u: Array, no_rent: bool = False) -> ReferencePoint:
        caught, earned = call(measures, x, u, p)
        return ReferencePoint(
            named(system.states, x), named(system.inputs, u), float(caught[0]), 0.0 if no_rent else float(earned[0])
        )

    def best(gain: ca.SX) -> ReferencePoint | None:
        found = [] if gain.is_constant() else stationary_points(system, 1, gain, ca.SX(0), constrained=False)
        if not found:
            return None
        return point(np.array(list(found[0].states.values())), np.array(list(found[0].controls.values())))

    free_entry = [] if rent.is_constant() else [point(x, u, True) for x, u in _without_rent(system, rent)]
    free_entry.sort(
        key=lambda found: (-sum(value != 0 for value in found.states.values()), -sum(found.states.values()))
    )
    return ReferencePoints(best(landed), best(rent), next(iter(free_entry), None), tuple(free_entry))


def _without_rent(system: System, rent: ca.SX) -> list[tuple[Array, Array]]:
    u, n, rest = system.u, len(system.states), system.controls(None)
    # The rent of each control, per unit of it: dividing removes the trivial root at no effort.
    average = [(rent - ca.substitute(rent, u[j], ca.SX(rest[j]))) / (u[j] - rest[j]) for j in range(u.numel())]
    conditions = ca.vertcat(system.rates, *average)
    function = system.function(conditions, ca.jacobian(conditions, ca.vertcat(system.x, u)).T)

    def equations(z: Array) -> tuple[Array, Array]:
        residual, jacobian = call_rows(function, len(z), z[:, :n], z[:, n:], system.scenario.p)
        return residual, jacobian.reshape(len(z), z.shape[1], z.shape[1])

    states = system.sizes(rest)
    controls, (low, high) = system.control_sizes(states), system.box(None, states, 10.0)
    sizes, starts = (
        np.append(states, controls),
        roots.scatter(np.append(low, rest), np.append(high, rest + 10 * controls), 400),
    )
    found, limits = roots.unique(roots.newton(equations, starts, sizes), sizes), system.scenario.limits
    feasible = (found[:, :n] >= limits.state_lower).all(axis=1) & (found[:, :n] <= limits.state_upper).all(axis=1)
    # Where effort costs nothing, every effort on an empty sea is without rent.
    free = not call(system.function(ca.vertcat(*average)), np.zeros(n), rest + controls, system.scenario.p)[0].any()
    feasible &= (np.abs(found[:, :n]) > 1e-9 * states).any(axis=1) | (not free)
    return [(z[:n], z[n:]) for z in found[feasible & (found[:, n:] > rest + 1e-9 * controls).all(axis=1)][:10]]
