"""Running IPOPT on a program."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp.arrays import Array
from ocp.collocation.program import Program
from ocp.errors import ModelError

_KEPT, _KEPT_UNKNOWNS = 3, 3000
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
# With many states, the pivots that MUMPS delays make its fronts huge. A slight perturbation makes the matrix
# quasi-definite, so that it needs no pivoting, and iterative refinement makes up for the rounding.
WITHOUT_PIVOTING: dict[str, Any] = {
    "mumps_pivtol": 0.0,
    "perturb_always_cd": "yes",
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


@dataclass(frozen=True)
class Effort:
    """How IPOPT starts and how far it goes."""

    barrier: float | None  # the first barrier parameter of a warm start; None for a cold one
    tolerance: float
    complementarity: float
    iterations: int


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


def _build(program: Program, options: dict[str, Any], overrides: Mapping[str, Any]) -> tuple[Any, Any, Any]:
    functions = program.functions()
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
    quiet["inputs_check"] = False  # it prints a warning of its own where there are more equations than unknowns
    nlp = functions.pop("nlp")
    try:
        solver = ca.nlpsol("solver", "ipopt", nlp, quiet | functions | {"ipopt": options | dict(overrides)})
        return solver, *solver.buffer()
    except RuntimeError as error:
        if not overrides:
            raise
        cause = re.sub(r".*\.[ch]pp:\d+: ", "", str(error).strip().splitlines()[-1])
        raise ModelError(f"IPOPT refused the options {dict(overrides)}: {cause}") from None


class Solver:
    def __init__(
        self, program: Program, effort: Effort, overrides: Mapping[str, Any], seconds: float, kept: dict[Any, Any]
    ) -> None:
        """`kept` holds the latest few solvers, for programs of the same structure: building one costs a solve."""
        self._program, self._effort = program, effort
        options = _ALWAYS | {
            "tol": effort.tolerance,
            "compl_inf_tol": effort.complementarity,
            "acceptable_tol": 1e3 * effort.tolerance,
            "max_iter": effort.iterations,
            "max_wall_time": 2
            ** (math.floor(16 * math.log2(min(max(seconds, 1.0), 1e9))) / 16),  # in steps, to be kept
        }
        if effort.barrier is not None:
            options |= _WARM | {"mu_init": effort.barrier}
            options["warm_start_mult_bound_push"] = min(1e-12, effort.barrier)
        for name in _DISTANCES & options.keys():
            options[name] /= float(program.fading.max(initial=1.0))
        key = program.structure, repr(options), repr(overrides)
        built = self._solver, self._buffer, self._run = kept.pop(key, None) or _build(program, options, overrides)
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
            pressing = np.where(force > 0, high - y, y - low) * program.fading < 1e-5
            near = 1e-3 / program.fading
            repelled = self._effort.barrier * (1 / np.maximum(high - y, near) - 1 / np.maximum(y - low, near))
            bound_prices = np.where(pressing & np.isfinite(force), force, repelled)
        zeros = np.zeros(len(row_prices))
        inputs = [y, program.constants(w, p), low, high, program.row_lower, zeros, bound_prices, row_prices]
        solved, prices = y.copy(), zeros.copy()
        for index, values in enumerate(inputs):
            self._buffer.set_arg(index, values.data)
        self._buffer.set_res(0, solved.data)
        self._buffer.set_res(4, prices.data)
        self._run()
        stats = self._buffer.stats()
        if stats["return_status"] in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
            raise KeyboardInterrupt  # CasADi turns Ctrl-C into a status
        w = w.copy()
        w[free] = np.clip(solved * scale, lower[free], upper[free])
        return Outcome(
            stats["return_status"], stats.get("iter_count", 0), w, np.append(1.0, prices * factor[1:] / factor[0])
        )
