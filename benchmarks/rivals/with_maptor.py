"""MAPTOR: its adaptive solver at the defaults, then fixed meshes, which it solves much faster."""

from itertools import pairwise

import casadi as ca
import maptor
import numpy as np

from benchmarks.rivals.statement import Statement, ipopt_options

_DEGREE = 6


def solve(s: Statement, level: int) -> float:
    problem, count = maptor.Problem("benchmark"), s.intervals(10, level)
    phase = problem.set_phase(1)
    t = phase.time(initial=s.times[0], final=s.times[-1])
    x = [
        phase.state(f"x{i}", initial=first, final=last, boundary=(lower, upper))
        for i, (first, last, lower, upper) in enumerate(zip(s.initial, s.final, s.state_lower, s.state_upper))
    ]
    u = [phase.control(f"u{i}", boundary=pair) for i, pair in enumerate(zip(s.control_lower, s.control_upper))]
    rates, cost, path = s.dynamics(ca)(t(), [state() for state in x], u, s.series(t(), 1))
    phase.dynamics({state: ca.MX(rate) for state, rate in zip(x, rates)})
    if path:
        phase.path_constraints(*(excess <= 0 for excess in path))
    ends = [state.initial for state in x], [state.final for state in x]
    problem.minimize(phase.add_integral(ca.MX(cost)) + s.end_cost(ca, *ends))
    phase.mesh([_DEGREE] * count, np.linspace(-1, 1, count + 1))
    breaks = np.linspace(s.times[0], s.times[-1], count + 1)
    guesses = [s.guess(np.linspace(a, b, _DEGREE + 1)) for a, b in pairwise(breaks)]
    phase.guess(states=[states for states, _ in guesses], controls=[controls[:, :-1] for _, controls in guesses])
    options = {"print_time": 0} | {f"ipopt.{name}": value for name, value in ipopt_options(level).items()}
    solver = maptor.solve_fixed_mesh if level else maptor.solve_adaptive
    status = solver(problem, nlp_options=options, show_summary=False).status
    if not status["success"]:
        raise RuntimeError(status["message"])
    return float(status["objective"])
