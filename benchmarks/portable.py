"""A problem as plain, scaled data, from which each peer builds its own statement of it."""

from typing import Any

import casadi as ca
import numpy as np

import ocp
from ocp.collocation.starts.guess import ranked_guesses
from ocp.model.compiled import Point
from ocp.model.corners import find_corners
from ocp.model.scenario import Scenario, bind
from ocp.model.series import without_lookups
from ocp.model.typical import typical
from ocp.solution import polynomials

_NAMES = "add sub mul div neg sq twice inv pow constpow exp log sqrt sin cos tanh"
_OPERATIONS = {getattr(ca, f"OP_{name.upper()}"): name for name in _NAMES.split()}


def tape(inputs: ca.SX, outputs: ca.SX) -> dict[str, Any]:
    """The operations that lead from the inputs to the outputs, for `rivals.replay`."""
    function = ca.Function("tape", [inputs], [ca.densify(outputs)], {"cse": True})
    steps = []
    for k in range(function.n_instructions()):
        code, sources, targets = (
            function.instruction_id(k),
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if code == ca.OP_CONST:
            steps.append(["constant", targets[0], function.instruction_constant(k)])
        elif code in (ca.OP_INPUT, ca.OP_OUTPUT):
            steps.append(
                ["input", targets[0], sources[1]] if code == ca.OP_INPUT else ["output", targets[1], sources[0]]
            )
        elif code in _OPERATIONS:
            steps.append([_OPERATIONS[code], targets[0], *sources])
        else:
            raise ocp.ModelError("The equations use more than arithmetic, powers, exp, log, sqrt, sin, cos and tanh.")
    return {"inputs": inputs.numel(), "outputs": outputs.numel(), "steps": steps}


def _pieces(scenario: Scenario, t: ca.SX, coefficients: ca.SX, start: float, end: float) -> list[list[float]]:
    """The series' coefficients between their dates, [piece, coefficient]."""
    if not coefficients.numel():
        return [[]]
    breaks = np.unique([start, *find_corners(scenario, start, end).times, end])
    if not np.allclose(breaks, np.linspace(start, end, len(breaks))):
        raise ocp.ModelError("The peers are run only on series whose dates divide the horizon evenly.")
    lookup = ca.Function("lookup", [t], [coefficients])
    return [lookup(middle).nonzeros() for middle in (breaks[:-1] + breaks[1:]) / 2]


def describe(problem: ocp.Problem, optimum: float) -> dict[str, Any]:
    """The peers get what a careful user would give them: states, controls and an objective of size about 1, and the
    same simulated guess as our own solver starts from. They minimise; `factor` turns their objective into ours."""
    scenario = bind(problem, None)
    model, limits = scenario.model, scenario.limits
    if len(model.steps) > 1 or model.variables or model.integrals or model.end_constraints or scenario.endless:
        raise ocp.ModelError(
            "The peers are run only on one phase of fixed length, without integral or end constraints."
        )
    flow, guess = model.steps[0].flow, ranked_guesses(scenario, typical(scenario))[0]
    x_size, u_size, factor = guess.scales.states, guess.scales.controls, -model.sense * (abs(optimum) or 1.0)
    t, x, u = ca.SX.sym("t"), ca.SX.sym("x", len(x_size)), ca.SX.sym("u", len(u_size))
    first = ca.SX.sym("first", len(x_size))
    rates, running, _, path = flow.apply(Point(t=t, x=x * x_size, u=u * u_size, v=[], p=scenario.p))
    general = [path[i] for i, constraint in enumerate(flow.constraints) if constraint.state is None]
    general += [-path[i] for i, constraint in enumerate(flow.constraints) if constraint.equality]
    terminal = model.ends(first * x_size, x * x_size, [], [], scenario.p)[0] / factor
    times = np.linspace(guess.breaks[0], guess.breaks[-1], 401)
    k, s = polynomials.locate(guess.breaks, times)

    def finite(values: Any) -> list[float | None]:
        return [float(value) if np.isfinite(value) else None for value in values]

    cost = ca.exp(-scenario.discount * (t - float(limits.base[0]))) * running / factor
    equations, symbols, coefficients = without_lookups(ca.vertcat(rates / x_size, cost, *general), ca.vertcat(x, u))
    return {
        "factor": factor,
        "equations": tape(ca.vertcat(t, x, u, symbols), equations),
        "pieces": _pieces(scenario, t, coefficients, times[0], times[-1]),
        "terminal": tape(ca.vertcat(first, x), terminal),
        **{name: finite(getattr(limits, name) / x_size) for name in ("state_lower", "state_upper", "initial", "final")},
        **{name: finite(getattr(limits, name) / u_size) for name in ("control_lower", "control_upper")},
        "times": times.tolist(),
        "states": (polynomials.at_points(guess.states, k, s) / x_size).T.tolist(),
        "controls": (polynomials.at_points(guess.controls, k, s) / u_size).T.tolist(),
    }
