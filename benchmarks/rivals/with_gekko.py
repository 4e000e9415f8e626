"""GEKKO, solving locally. It has no default mesh, so it starts from 50 intervals."""

import numpy as np
from gekko import GEKKO

from benchmarks.rivals.statement import Statement


def solve(s: Statement, level: int) -> float:
    m = GEKKO(remote=False)  # or the model would be sent to a public server
    times = np.linspace(s.times[0], s.times[-1], s.intervals(50, level) + 1)
    m.time, (states, controls) = times - times[0], s.guess(times)
    x = [
        m.Var(value=guess, lb=lower, ub=upper, fixed_initial=first is not None)
        for guess, lower, upper, first in zip(states, s.state_lower, s.state_upper, s.initial)
    ]
    # A manipulated variable would keep its guess over the first interval.
    u = [m.Var(value=guess, lb=low, ub=high) for guess, low, high in zip(controls, s.control_lower, s.control_upper)]
    t, total, at_end = m.Var(value=times), m.Var(value=0), m.Param(value=1.0 * (times == times[-1]))
    series = [m.Param(value=values) for values in np.transpose([[float(c) for c in s.series(at, -1)] for at in times])]
    rates, cost, path = s.dynamics(m)(t, x, u, series)
    m.Equations([t.dt() == 1, total.dt() == cost, *(state.dt() == rate for state, rate in zip(x, rates))])
    m.Equations([excess <= 0 for excess in path])
    for state, guess, last in zip(x, states, s.final):
        if last is not None:  # fixing the state itself would also pin its derivative
            m.Equation((copy := m.Var(value=guess)) == state)
            m.fix_final(copy, last)
    m.Minimize(at_end * (total + s.end_cost(m, states[:, 0], x)))
    m.options.IMODE, m.options.MAX_ITER = 6, 1000
    if level:
        m.options.NODES, m.options.OTOL, m.options.RTOL = 4, 1e-10, 1e-10
    try:
        m.solve(disp=False)
        return float(total.value[-1] + s.end_cost(np, states[:, 0], [state.value[-1] for state in x]))
    finally:
        m.cleanup()
