"""rockit's direct collocation, from its default of 50 intervals of degree 4."""

import casadi as ca
import numpy as np
import rockit

from benchmarks.rivals.statement import Statement, ipopt_options


def solve(s: Statement, level: int) -> float:
    problem, count = rockit.Ocp(t0=s.times[0], T=s.times[-1] - s.times[0]), s.intervals(50, level)
    x, u = [problem.state() for _ in s.states], [problem.control() for _ in s.controls]
    rates, cost, path = s.dynamics(ca)(problem.t, x, u, s.series(problem.t, -1))
    for state, rate, first, last in zip(x, rates, s.initial, s.final):
        problem.set_der(state, rate)
        for at, value in ((problem.at_t0, first), (problem.at_tf, last)):
            if value is not None:
                problem.subject_to(at(state) == value)
    for unknown, lower, upper in zip(x + u, s.state_lower + s.control_lower, s.state_upper + s.control_upper):
        if lower is not None:
            problem.subject_to(unknown >= lower)
        if upper is not None:
            problem.subject_to(unknown <= upper)
    for excess in path:
        problem.subject_to(excess <= 0)
    problem.add_objective(problem.integral(ca.MX(cost)) + s.end_cost(ca, map(problem.at_t0, x), map(problem.at_tf, x)))
    share = (problem.t - s.times[0]) / (s.times[-1] - s.times[0])
    for unknown, values in zip(x + u, s.states + s.controls):
        # Its collocation fails on a guess given as an array, and is slow on an interpolant.
        problem.set_initial(unknown, ca.polyval(np.polyfit(np.linspace(0, 1, len(values)), values, 5), share))
    problem.solver("ipopt", {"print_time": False, "expand": True, "ipopt": ipopt_options(level)})
    problem.method(rockit.DirectCollocation(N=count))
    return float(problem.solve().value(problem.objective))
