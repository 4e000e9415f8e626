"""YAPSS, from its default of ten segments of ten Lobatto points."""

from typing import Any

import numpy as np
import yapss
import yapss.math
from yapss.math.wrapper import SXW

from benchmarks.rivals.statement import Statement, filled, ipopt_options


def _series(s: Statement, time: Any) -> list[Any]:
    """YAPSS calls the equations on an array of one symbol, and on arrays of numbers."""
    if isinstance(time[0], SXW):
        return [SXW(value) for value in s.series(time[0]._value, 1)]
    return list(np.transpose([[float(value) for value in s.series(at, 1)] for at in time])) if s.pieces[0] else []


def solve(s: Statement, level: int) -> float:
    problem = yapss.Problem(name="benchmark", nx=[len(s.states)], nu=[len(s.controls)], nq=[1], nh=[s.path_count])
    dynamics = s.dynamics(yapss.math)

    def objective(arg: Any) -> None:
        phase = arg.phase[0]
        arg.objective = phase.integral[0] + s.end_cost(yapss.math, phase.initial_state, phase.final_state)

    def continuous(arg: Any) -> None:
        phase = arg.phase[0]
        rates, phase.integrand[0], path = dynamics(phase.time, phase.state, phase.control, _series(s, phase.time))
        for target, values in ((phase.dynamics, rates), (phase.path, path)):
            for i, value in enumerate(values):
                target[i] = value

    problem.functions.objective, problem.functions.continuous = objective, continuous
    bounds, lower, upper = problem.bounds.phase[0], filled(s.state_lower, -np.inf), filled(s.state_upper, np.inf)
    bounds.initial_time.lower = bounds.initial_time.upper = s.times[0]
    bounds.final_time.lower = bounds.final_time.upper = s.times[-1]
    bounds.state.lower[:], bounds.state.upper[:] = lower, upper
    for end, values in ((bounds.initial_state, s.initial), (bounds.final_state, s.final)):
        end.lower[:], end.upper[:] = filled(values, lower), filled(values, upper)
    bounds.control.lower[:], bounds.control.upper[:] = filled(s.control_lower, -np.inf), filled(s.control_upper, np.inf)
    bounds.path.upper[:] = 0
    guess = problem.guess.phase[0]
    guess.time, guess.state, guess.control = s.times, s.states, s.controls
    if level:
        if s.pieces[0]:  # a Lobatto point on a date would serve both pieces
            problem.spectral_method = "lgr"
        segments = s.intervals(10, level)
        problem.mesh.phase[0].collocation_points = (10,) * segments
        problem.mesh.phase[0].fraction = (1 / segments,) * segments
    for name, value in ipopt_options(level).items():
        setattr(problem.ipopt_options, name, value)
    solution = problem.solve()
    if solution.nlp_info.ipopt_status not in (0, 1):
        raise RuntimeError(solution.nlp_info.ipopt_status_message)
    return float(solution.objective)
