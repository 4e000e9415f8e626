"""The plain CasADi script that a practised user writes: three Radau points and one control value an interval."""

import casadi as ca
import numpy as np

from benchmarks.rivals.statement import Statement, filled, ipopt_options


def solve(s: Statement, level: int) -> float:
    count, nx, nu = s.intervals(50, level), len(s.states), len(s.controls)
    breaks, h = np.linspace(s.times[0], s.times[-1], count + 1, retstep=True)
    points = ca.collocation_points(3, "radau")
    slopes, _, weights = ca.collocation_coeff(points)
    start, first, inner, u = ca.SX.sym("t"), ca.SX.sym("x", nx), ca.SX.sym("inner", nx, 3), ca.SX.sym("u", nu)
    dynamics = s.dynamics(ca)
    series = s.series(start + h / 2, 0)
    at = [dynamics(start + h * c, ca.vertsplit(inner[:, j]), ca.vertsplit(u), series) for j, c in enumerate(points)]
    rates, costs, paths = (
        ca.horzcat(*(ca.vertcat(*part) for part in parts)) for parts in zip(*((f, [c], g) for f, c, g in at))
    )
    defects = ca.horzcat(first, inner) @ slopes - h * rates
    interval = ca.Function("interval", [start, first, inner, u], [defects, h * costs @ weights, paths])

    X, U = ca.MX.sym("X", nx, 3 * count + 1), ca.MX.sym("U", nu, count)
    defects, costs, paths = interval.map(count)(ca.DM(breaks[:-1]).T, X[:, :-1:3], X[:, 1:], U)
    objective = ca.sum2(costs) + s.end_cost(ca, ca.vertsplit(X[:, 0]), ca.vertsplit(X[:, -1]))
    program = {"x": ca.veccat(X, U), "f": objective, "g": ca.veccat(defects, paths)}
    solver = ca.nlpsol("script", "ipopt", program, {"print_time": False, "ipopt": ipopt_options(level)})

    def side(states: list[float], controls: list[float], infinite: float) -> np.ndarray:
        x = np.tile(filled(states, infinite), (3 * count + 1, 1))
        x[0], x[-1] = filled(s.initial, x[0]), filled(s.final, x[-1])
        return np.append(x, np.tile(filled(controls, infinite), count))

    nodes = np.append(breaks[0], breaks[:-1, None] + h * np.array(points))
    found = solver(
        x0=np.append(s.guess(nodes)[0].T, s.guess(breaks[:-1] + h / 2)[1].T),
        lbx=side(s.state_lower, s.control_lower, -np.inf),
        ubx=side(s.state_upper, s.control_upper, np.inf),
        lbg=np.append(np.zeros(defects.numel()), np.full(paths.numel(), -np.inf)),
        ubg=0,
    )
    if not solver.stats()["success"]:
        raise RuntimeError(solver.stats()["return_status"])
    return float(found["f"])
