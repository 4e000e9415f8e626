"""The sweep's RK4 passes as NumPy loops, the way a textbook's code runs them."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

import ocp
from benchmarks.portable import tape
from benchmarks.rivals.replay import replay
from benchmarks.timing import median_time
from ocp.model.scenario import bind
from ocp.model.typical import between, typical
from ocp.runtime.arrays import Array
from ocp.sweep.ends import make_ends
from ocp.sweep.grid import make_grid
from ocp.sweep.shooting import Policy, Shooting


def passes(problem: ocp.Problem, solution: ocp.Solution) -> Callable[[int], tuple[Array, Array]]:
    """A function of the number of steps that makes one pass each way under the solution's controls, and returns the
    states and the costates."""
    scenario = bind(problem, None)
    model, flow = scenario.model, scenario.model.steps[0].flow
    if len(model.steps) > 1 or model.variables or scenario.endless:
        raise ocp.ModelError("The NumPy loops are written for one phase of fixed length.")
    point = flow.symbols()._replace(p=scenario.p)
    t, x, u, (rates, running, _, _) = point.t, point.x, point.u, flow.apply(point)
    prices = ca.SX.sym("l", x.numel())
    slope = scenario.discount * prices - ca.gradient(running + ca.dot(prices, rates), x)
    f, g = replay(tape(ca.vertcat(t, x, u), rates), np), replay(tape(ca.vertcat(t, x, u, prices), slope), np)

    def rk4(rate: Any, y: Array, h: float, first: Array, last: Array) -> Array:
        middle = (first + last) / 2
        k1 = rate(first, y)
        k2 = rate(middle, y + h / 2 * k1)
        k3 = rate(middle, y + h / 2 * k2)
        return y + h / 6 * (k1 + 2 * (k2 + k3) + rate(last, y + h * k3))

    def both_ways(steps: int) -> tuple[Array, Array]:
        start, end = scenario.times(np.zeros(0))
        times, h = np.linspace(start, end, steps + 1, retstep=True)
        inputs = np.column_stack([times, *(curve(times) for curve in solution.controls.values())])
        states, costates = np.zeros((2, steps + 1, x.numel()))
        states[0] = [curve(times[0]) for curve in solution.states.values()]
        costates[-1] = [curve(times[-1]) for curve in solution.costates.values()]
        for k in range(steps):
            states[k + 1] = rk4(lambda z, y: np.array(f(z[0], *y, *z[1:])), states[k], h, inputs[k], inputs[k + 1])
        nodes = np.column_stack([times, states, inputs[:, 1:]])
        for k in range(steps, 0, -1):
            costates[k - 1] = rk4(lambda z, y: np.array(g(*z, *y)), costates[k], -h, nodes[k], nodes[k - 1])
        return states, costates

    return both_ways


def compiled_passes(problem: ocp.Problem, steps: int) -> Callable[[], Any]:
    """The sweep's own pair of passes on so many steps."""
    scenario, nothing = bind(problem, None), np.zeros(0)
    usual, ends = typical(scenario), make_ends(scenario)
    shooting = Shooting(make_grid(scenario, usual.times, np.ptp(usual.times) / steps), ends)
    level = between(scenario.limits.control_lower, scenario.limits.control_upper, usual.control_sizes, 0.1)
    policy = Policy(np.tile(level, (len(shooting.grid), 2, 1)), usual.initial, nothing, nothing)
    return lambda: shooting.backward(shooting.forward(policy), np.zeros(len(ends.equality)))


def seconds_in_passes(problem: ocp.Problem, sweep: ocp.Solution, repeats: int) -> dict[str, float]:
    """A pair of passes is timed on each of the sweep's grids, compiled and as loops, and counted once for each
    iteration there."""
    both_ways, seconds = passes(problem, sweep), {"passes": 0.0, "loops": 0.0}
    for steps, count in Counter(step.intervals for step in sweep.history).items():
        seconds["passes"] += count * median_time(compiled_passes(problem, steps), repeats)[0]
        seconds["loops"] += count * median_time(partial(both_ways, steps), repeats, 0.2)[0]
    return seconds
