"""Fast adaptive integration of one interval under polynomial controls, by the CVODES in CasADi's wheel."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.model.compiled import Flow, Point, Step, accumulating, cached
from ocp.model.corners import INSIDE
from ocp.model.scenario import Scenario
from ocp.runtime.arrays import Array
from ocp.runtime.calls import checkpoint

SAMPLES = 16  # evenly spaced, the last at the interval's end
CONTROL_SIZE = 20  # the most Legendre coefficients that a control can have
_ABSOLUTE = 1e-15


class Integrated(NamedTuple):
    states: Array  # [sample, state]
    value: float  # the discounted integral of the running term
    integrals: Array


class Stepper:
    """Integrates a scenario's phases. `accuracy` holds the absolute error allowed per step for the states, the
    objective and the integrals; the equations see the states clipped to `lower` and `upper`. If `undelayed`, all
    lags count as zero; otherwise the delayed values are among the controls."""

    def __init__(
        self, scenario: Scenario, variables: Array, accuracy: Array, lower: Array, upper: Array, undelayed: bool = False
    ) -> None:
        self._undelayed = undelayed and scenario.model.delays is not None
        limits = scenario.limits
        self._variables, self._units = variables, accuracy / _ABSOLUTE
        self._shared = np.concatenate(
            [scenario.p, limits.discount, limits.base, limits.control_lower, limits.control_upper, lower, upper]
        )
        self._controls = np.zeros((len(limits.control_lower), CONTROL_SIZE))

    def advance(
        self, step: Step, start: float, end: float, states: Array, controls: Array, accuracy: Array | None = None
    ) -> Integrated | None:
        """`controls` are Legendre coefficients, [degree, control], and `accuracy` replaces that of the states.

        None means that the integration broke down.
        """
        count = len(states)
        if accuracy is not None:
            self._units[:count] = accuracy / _ABSOLUTE
        self._controls[:, : len(controls)], self._controls[:, len(controls) :] = controls.T, 0
        inputs = np.concatenate(
            [[start, end - start], self._controls.ravel(), self._variables[step.variables], self._shared, self._units]
        )
        initial = np.zeros(len(self._units))
        initial[:count] = states / self._units[:count]
        path = np.empty((SAMPLES, len(initial)))
        for stiff in (False, True):
            buffer, run = _integrator(step.flow, stiff, self._undelayed)[1:]
            buffer.set_arg(0, initial.data)
            buffer.set_arg(2, inputs.data)
            buffer.set_res(0, path.reshape(-1).data)
            try:
                run()
            except (RuntimeError, SystemError):
                continue
            finally:
                checkpoint()  # CVODES reports a Ctrl-C as a right-hand side that failed
            if buffer.ret() == 0 and np.isfinite(path[-1]).all():
                path *= self._units
                return Integrated(path[:, :count], path[-1, count], path[-1, count + 1 :])
        return None


@cache
def _legendre() -> ca.Function:
    s = ca.SX.sym("s")
    values = [ca.SX(1), s]
    for n in range(1, CONTROL_SIZE - 1):
        values.append((2 * n + 1) / (n + 1) * s * values[n] - n / (n + 1) * values[n - 1])
    return ca.Function("legendre", [s], [ca.vertcat(*values)])


@cached
def _integrator(flow: Flow, stiff: bool, undelayed: bool) -> tuple[ca.Function, ca.FunctionBuffer, ca.Function]:
    nx, nu, nv, parameters = map(flow.function.numel_in, "xuvp")
    total = nx + 1 + flow.function.numel_out("integrands")
    sizes = [1, 1, nu * CONTROL_SIZE, nv, parameters, 1, 1, nu, nu, nx, nx, total]
    inputs, scaled, fraction = ca.SX.sym("inputs", sum(sizes)), ca.SX.sym("y", total), ca.SX.sym("s")
    start, width, coefficients, v, p, discount, base, low, high, floor, ceiling, units = ca.vertsplit(
        inputs, np.cumsum([0, *sizes]).tolist()
    )
    # The equations may change form at either end of the interval, so time stays just inside it.
    margin = ca.fmin(INSIDE * (ca.fabs(start) + width), width / 4)
    t = ca.fmin(ca.fmax(start + width * fraction, start + margin), start + width - margin)
    controls = ca.mtimes(ca.reshape(coefficients, CONTROL_SIZE, nu).T, _legendre()(2 * fraction - 1))
    states = ca.fmin(ca.fmax(scaled[:nx] * units[:nx], floor), ceiling)
    controls = ca.fmin(ca.fmax(controls, low), high)
    for slot, source in flow.delayed or () if undelayed else ():
        controls[slot] = ca.vertcat(states, controls)[source]
    equations = flow.apply(Point(t=t, x=states, u=controls, v=v, p=p))
    ode = width * accumulating(equations, ca.exp(-discount * (t - base))) / units
    options = {
        "reltol": 1e-13,
        "abstol": _ABSOLUTE,
        "linear_multistep_method": "bdf" if stiff else "adams",
        "max_num_steps": 20_000 if stiff else 400,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    problem = {"t": fraction, "x": scaled, "p": inputs, "ode": ca.densify(ode)}
    integrator = ca.integrator(
        "stepper", "cvodes", problem, 0.0, (np.arange(1, SAMPLES + 1) / SAMPLES).tolist(), options
    )
    return integrator, *integrator.buffer()
