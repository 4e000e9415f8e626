"""Running IPOPT on a program."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.collocation.nlp.program import Program
from ocp.runtime import calls
from ocp.runtime.arrays import Array
from ocp.runtime.calls import checkpoint

_KEPT, _KEPT_UNKNOWNS = 3, 3000  # solvers, and the size beyond which building is cheap beside solving
_LEAST_TIME = 0.2  # seconds that a solve gets in any case, in which a small problem has its first survey
# Building IPOPT's functions and taking its first step cannot be stopped. They take about this long for each entry of
# the derivatives, so a call without that much time left gives up at once.
_SECONDS_PER_ENTRY = 1.5e-6
_ALWAYS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or any ipopt.opt in the working folder would be read
    "nlp_scaling_method": "none",  # the program comes scaled
    "bound_relax_factor": 1e-13,
    "bound_push": 1e-2,
    "slack_bound_push": 1e-2,
    "honor_original_bounds": "yes",
    "diverging_iterates_tol": 1e12,
    # CasADi counts "acceptable" as success, and IPOPT's own idea of that allows a violation of 1e-2.
    "acceptable_constr_viol_tol": 1e-8,
    "acceptable_iter": 4,
    "mumps_pivot_order": 6,  # QAMD: free times and integrals make a few rows dense
    "mumps_mem_percent": 100,
    "mumps_permuting_scaling": 0,
    "min_refinement_steps": 0,
    "fast_step_computation": "yes",
}
_WARM = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-9,
    "warm_start_bound_frac": 1e-9,
    "warm_start_slack_bound_push": 1e-9,
    "warm_start_slack_bound_frac": 1e-9,
}
# From a start on which some bounds will change: off all of them a little, and then down in long steps.
_BRISK = {name: 1e-4 for name in _WARM if name != "warm_start_init_point"}
_BRISK |= {"barrier_tol_factor": 1e3, "mu_linear_decrease_factor": 0.1}
# With many states, the pivots that MUMPS delays make its fronts huge. A slight perturbation makes the matrix
# quasi-definite, so that it needs no pivoting, and iterative refinement makes up for the rounding.
WITHOUT_PIVOTING: dict[str, Any] = {
    "mumps_pivtol": 0.0,
    "perturb_always_cd": "yes",
    # IPOPT's own would shrink with the barrier, until rounding gave stiff equations a false inertia.
    "jacobian_regularization_value": 1e-7,
    "jacobian_regularization_exponent": 0.0,
    "min_refinement_steps": 1,
    "fast_step_computation": "no",
}
_DISTANCES = {
    "bound_relax_factor",
    "bound_push",
    "slack_bound_push",
    "warm_start_bound_push",
    "warm_start_slack_bound_push",
}
_PRESSING, _NEAREST = 1e-5, 1e-3  # scaled distances: a bound takes the whole force; the barrier's stops growing


@dataclass(frozen=True)
class Effort:
    """How IPOPT starts and how far it goes."""

    barrier: float | None  # the first barrier parameter of a warm start; None for a cold one
    tolerance: float
    complementarity: float
    iterations: int
    brisk: bool = False  # for a good start on a new mesh
    adaptive: bool = False  # the barrier follows the iterates, instead of waiting for them to converge


@dataclass(frozen=True, eq=False)
class Outcome:
    status: str
    iterations: int
    w: Array
    multipliers: Array  # of the rows, in the problem's own units and sign: the objective's is 1

    @property
    def succeeded(self) -> bool:
        return self.status in ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found") or self.stalled

    @property
    def stalled(self) -> bool:
        """Rounding stopped the last steps. The evidence decides whether the point is good."""
        return self.status == "Search_Direction_Becomes_Too_Small"


class _Built(NamedTuple):
    functions: dict[str, ca.Function]
    solver: ca.Function
    watch: _Watch
    buffer: ca.FunctionBuffer
    run: Callable[[], None]


def _build(program: Program, options: dict[str, Any], like: _Built | None) -> _Built:
    """`like` is a solver of the same structure, with other options."""
    calls.current().afford(_SECONDS_PER_ENTRY * program.entries)
    functions = like.functions if like else program.functions()
    watch = _Watch()
    quiet = {
        "iteration_callback": watch,
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
    }
    quiet["inputs_check"] = False  # it prints a warning of its own where there are more equations than unknowns
    derivatives = {name: function for name, function in functions.items() if name != "nlp"}
    checkpoint()
    solver = ca.nlpsol("solver", "ipopt", functions["nlp"], quiet | derivatives | {"ipopt": options})
    return _Built(functions, solver, watch, *solver.buffer())


class _Watch(ca.Callback):
    """IPOPT calls it after each iteration, and stops if another as long would end after the deadline."""

    def __init__(self) -> None:
        super().__init__()
        self.began = self.last = 0.0
        self.stopped, self.calls = False, 0
        self.construct("watch", {})

    def start(self) -> None:
        self.began = self.last = calls.clock()
        self.stopped, self.calls = False, 0

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)  # it needs none of the iterate

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Any, outputs: Any) -> int:
        call, now = calls.current(), calls.clock()
        late = now - self.began > _LEAST_TIME and 2 * now - self.last > call.deadline
        if late:
            call.expire()
        self.last, self.stopped = now, late or call.interrupted.is_set()
        self.calls += 1
        outputs[0].cast("d")[0] = float(self.stopped)
        return 0


class Solver:
    def __init__(
        self,
        program: Program,
        effort: Effort,
        tuning: dict[str, Any],
        overrides: Mapping[str, Any],
        kept: dict[Any, _Built],
    ) -> None:
        """`tuning` is ours and `overrides` are the user's. `kept` holds the latest few solvers, for programs of the
        same structure: building one costs a solve."""
        self._program, self._effort = program, effort
        options = (
            _ALWAYS
            | tuning
            | {
                "tol": effort.tolerance,
                "compl_inf_tol": effort.complementarity,
                "acceptable_tol": 1e3 * effort.tolerance,
                "max_iter": effort.iterations,
            }
        )
        if effort.barrier is not None:
            options |= _WARM | {"mu_init": effort.barrier}
            options["warm_start_mult_bound_push"] = min(1e-12, effort.barrier)
        if effort.brisk:
            options |= _BRISK | {"warm_start_mult_bound_push": effort.barrier, "mu_target": effort.complementarity / 10}
            # On a fine mesh every bound adds the barrier to the error, so IPOPT must not settle for a large one.
            options["acceptable_compl_inf_tol"] = max(1e2 * effort.complementarity, effort.tolerance / 100)
        if effort.adaptive:
            options["mu_strategy"] = "adaptive"
        for name in _DISTANCES & options.keys():
            options[name] /= float(program.discount_scaling.max(initial=1.0))
        options |= overrides
        key = program.structure, repr(options)
        like = next((built for (structure, _), built in kept.items() if structure == key[0]), None)
        built = kept.pop(key, None) or _build(program, options, like)
        _, self._solver, self._watch, self._buffer, self._run = built
        if len(program.scale) <= _KEPT_UNKNOWNS:
            kept[key] = built
            if len(kept) > _KEPT:
                del kept[next(iter(kept))]

    def solve(self, w: Array, lower: Array, upper: Array, p: Array, multipliers: Array) -> Outcome:
        program = self._program
        free, scale, factor = program.free, program.scale, program.row_factor
        y, low, high = w[free] / scale, lower[free] / scale, upper[free] / scale
        row_prices = factor[0] * multipliers[1:] / factor[1:]
        bound_prices = np.zeros(len(y))
        if self._effort.barrier is not None:
            # Start on the central path: a bound's multiplier is the force on it, or else the barrier's.
            force = -factor[0] * program.lagrangian(w, p, multipliers)[1][free] * scale
            pressing = np.where(force > 0, high - y, y - low) * program.discount_scaling < _PRESSING
            near = _NEAREST / program.discount_scaling
            repelled = self._effort.barrier * (1 / np.maximum(high - y, near) - 1 / np.maximum(y - low, near))
            bound_prices = np.where(pressing & np.isfinite(force), force, repelled)
        zeros = np.zeros(len(row_prices))
        inputs = [y, program.constants(w, p), low, high, program.row_lower, zeros, bound_prices, row_prices]
        solved, prices = y.copy(), zeros.copy()
        for index, values in enumerate(inputs):
            self._buffer.set_arg(index, values.data)
        self._buffer.set_res(0, solved.data)
        self._buffer.set_res(4, prices.data)
        self._watch.start()
        self._run()
        checkpoint()
        stats = self._buffer.stats()
        if not self._watch.stopped and stats["return_status"] in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
            raise KeyboardInterrupt  # CasADi turns Ctrl-C into a status
        w = w.copy()
        w[free] = np.clip(solved * scale, lower[free], upper[free])
        iterations = stats.get("iter_count", 0)
        if not 0 <= iterations <= max(self._effort.iterations, self._watch.calls):
            iterations = self._watch.calls  # CasADi leaves its count unset when IPOPT gives up early
        return Outcome(stats["return_status"], iterations, w, np.append(1.0, prices * factor[1:] / factor[0]))
