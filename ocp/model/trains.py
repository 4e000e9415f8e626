"""Trains of like pulses, and the smaller models that keep only a few of them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocp.model.compiled import Constraint, Flow, Jump, Model, Step, cached, jump_function, steps_by_law
from ocp.model.scenario import Scenario, time_slopes
from ocp.model.typical import Typical
from ocp.runtime.arrays import Array, call


@dataclass(frozen=True, eq=False)
class Train:
    """Impulses with one law, each of which has sizes of its own and does nothing when those are at rest."""

    jump: Jump
    steps: Array
    sizes: Array  # [pulse, slot]: indices of variables; −1 in a slot that holds a time or a shared variable
    rest: Array  # for each slot


def find_train(scenario: Scenario, usual: Typical) -> Train | None:
    """The longest train."""
    model, limits = scenario.model, scenario.limits
    jumps = [
        (len(steps), i, law) for i, (law, steps) in enumerate(steps_by_law(model).items()) if isinstance(law, Jump)
    ]
    if not jumps or max(jumps)[0] < 2:
        return None
    jump = max(jumps)[2]
    steps = np.array(steps_by_law(model)[jump])
    table = np.array([model.steps[i].variables for i in steps])
    uses = np.bincount(np.concatenate([step.variables for step in model.steps]), minlength=len(model.variables))
    uses[time_slopes(scenario, usual.variables)[1]] += 1
    own = (uses[table] == 1).all(axis=0)
    x = usual.initial + 0.1 * usual.state_sizes
    for bound in (
        (np.clip(0.0, limits.variable_lower, limits.variable_upper), limits.variable_upper) if own.any() else ()
    ):
        rest = np.where(own, bound[table[0]], usual.variables[table[0]])
        if (bound[table] == rest)[:, own].all() and np.allclose(
            call(jump.function, usual.times[0], x, rest, scenario.p)[0], x, 1e-12, 0
        ):
            return Train(jump, steps, np.where(own, table, -1), rest)
    return None


def is_timetable(model: Model, train: Train) -> bool:
    """Whether the model is nothing but the train, at fixed times, with one flow between the pulses."""
    between = {tuple(step.variables) for step in model.steps if isinstance(step.law, Flow)}
    return (
        len(steps_by_law(model)) == 2
        and len(between) == 1
        and not model.free_times.any()
        and bool((train.sizes >= 0).all())
    )


def thinned(scenario: Scenario, train: Train, count: int, span: tuple[float, float]) -> tuple[Scenario, Array]:
    """A timetable with only `count` pulses, at free times within a span.

    Its variables are those that it keeps, whose indices come back too, and then the times. The pulses that it drops
    are at rest, and a payoff counts from what a pulse at rest would pay.
    """
    model, limits, slots = scenario.model, scenario.limits, train.sizes.shape[1]
    others = np.setdiff1d(np.arange(len(model.variables)), train.sizes)
    kept = np.concatenate([others, train.sizes[:count].ravel()])
    v, p = ca.SX.sym("v", len(kept) + count), ca.SX.sym("p", len(scenario.p))
    resting = np.zeros(len(model.variables))
    resting[train.sizes] = train.rest
    everything = ca.SX(ca.DM(resting.tolist()))
    everything[kept.tolist()] = v[: len(kept)]

    whole = scenario.times(resting)
    times = ca.vertcat(whole[0], ca.vec(ca.repmat(v[len(kept) :].T, 2, 1)), whole[-1])
    first, last, integrals, _, _ = model.ends.sx_in()
    terminal, constraints = model.ends(first, last, integrals, everything, p)
    ordering = -ca.diff(v[len(kept) :]) if count > 1 else ca.SX(0, 1)
    flow = next(step for step in model.steps if isinstance(step.law, Flow))
    flow = replace(flow, variables=np.searchsorted(others, flow.variables))
    jump = _net_of_rest(train.jump, tuple(train.rest))
    steps = [flow]
    for i in range(count):
        steps += [Step(f"impulse {i + 1}", jump, len(others) + i * slots + np.arange(slots)), replace(flow)]
    smaller = replace(
        model,
        variables=(*(model.variables[i] for i in kept), *(f"time {i + 1}" for i in range(count))),
        declared_variables=0,
        steps=tuple(steps),
        free_times=np.pad(np.ones(2 * count, dtype=bool), 1),
        instant=np.arange(len(steps)) % 2 == 1,
        end_constraints=model.end_constraints + (Constraint("the order of the pulses"),) * (count - 1),
        times=ca.Function("times", [v, p], [times]),
        ends=ca.Function("ends", [first, last, integrals, v, p], [terminal, ca.vertcat(constraints, ordering)]),
        variable_guesses=ca.Function("variable_guesses", [p], [ca.SX(ca.DM([math.nan] * v.numel()))]),
        cache={},
    )
    lower = np.append(limits.variable_lower[kept], np.full(count, span[0]))
    upper = np.append(limits.variable_upper[kept], np.full(count, span[1]))
    return Scenario(smaller, scenario.p, limits._replace(variable_lower=lower, variable_upper=upper)), kept


@cached
def _net_of_rest(jump: Jump, rest: tuple[float, ...]) -> Jump:
    t, x, v, p = jump.function.sx_in()
    after, payoff = jump.function(t, x, v, p)
    return Jump(jump_function(t, x, v, p, after, payoff - jump.function(t, x, ca.DM(rest), p)[1]))
