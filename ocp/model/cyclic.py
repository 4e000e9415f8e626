"""The finite problem that stands for an infinite one whose path ends in a cycle.

After the model's own steps comes a jump x ← (1 − b) x + b y, where b = e^(−δP) and y is the final state, and then one
period P whose running term is divided by 1 − b. That period is the discounted mean of all the later ones. It is exact
for a path that has reached its cycle, has no end effect, and its jump shows how far a path still is from one.
"""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.model.compiled import Constraint, Flow, Jump, Limits, Step, jump_function, point_function
from ocp.model.scenario import Scenario, with_values
from ocp.model.typical import typical
from ocp.runtime.arrays import Array


def with_cycle(scenario: Scenario, cut: float, period: float, slopes: Array, fence: Array | None = None) -> Scenario:
    """The cycle starts at `cut`. `slopes` are those of its period in the parameters, and `fence` holds lower and upper
    bounds for y."""
    model, last, usual = scenario.model, scenario.model.steps[-1], typical(scenario)
    t, (first, final, integrals, v, p) = ca.SX.sym("t"), model.ends.sx_in()
    y, limits = ca.SX.sym("y", len(model.states)), Limits(*model.limits.call([p]))
    length = period + ca.dot(ca.DM(slopes), p - ca.DM(scenario.p)) if slopes.any() else ca.SX(period)
    share = -ca.expm1(-limits.discount * length)

    point = last.flow.symbols()._replace(p=p)
    equations = last.flow.apply(point)
    mean = point_function("flow", point, equations._replace(running=equations.running / share)._asdict(), cse=True)
    mixing = Jump(jump_function(t, point.x, y, p, share * point.x + (1 - share) * y, ca.SX(0)))
    cycle = Flow(mean, last.flow.observe, last.flow.constraints, last.flow.fixed)

    times, constraints = model.times(v, p)[:-1], model.ends(first, final, integrals, v, p)[1]
    added = [(y[i] - final[i], Constraint(f"the return of {name}", True)) for i, name in enumerate(model.states)]
    added += [(times[-1] - cut, Constraint("the start of the last phase"))] * bool(model.free_times[-2])

    low, high = np.outer([-math.inf, math.inf], np.ones(y.numel())) if fence is None else fence
    limits = limits._replace(
        variable_lower=ca.vertcat(limits.variable_lower, low),
        variable_upper=ca.vertcat(limits.variable_upper, high),
    )
    all_v, guessed = ca.vertcat(v, y), np.where(usual.initial == 0, usual.state_sizes, usual.initial)
    finite = replace(
        model,
        variables=(*model.variables, *final_names(scenario)),
        steps=(*model.steps, Step("", mixing, v.numel() + np.arange(y.numel())), Step("", cycle, last.variables)),
        free_times=np.append(model.free_times[:-1], [False] * 3),
        instant=np.append(model.instant, [True, False]),
        end_constraints=(*model.end_constraints, *(constraint for _, constraint in added)),
        limits=ca.Function("limits", [p], list(limits)),
        times=ca.Function("times", [all_v, p], [ca.vertcat(times, cut, cut, cut + length)]),
        ends=ca.Function(
            "ends", [first, final, integrals, all_v, p], [ca.SX(0), ca.vertcat(constraints, *(row for row, _ in added))]
        ),
        variable_guesses=ca.Function("guesses", [p], [ca.vertcat(model.variable_guesses.call([p])[0], guessed)]),
        cache={},
    )
    return with_values(finite, scenario.p)


def final_names(scenario: Scenario) -> tuple[str, ...]:
    """The names of the variables y."""
    return tuple(f"{name} after a cycle" for name in scenario.model.states)


def first_share(scenario: Scenario, period: float) -> float:
    """1 − b: the first period's share in the worth of all."""
    return -math.expm1(-scenario.discount * period)
