"""Trying a user's options for IPOPT on a trivial program, so that a bad one is not taken for a start that failed."""

from __future__ import annotations

import io
import re
import subprocess
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from functools import cache
from typing import Any

import casadi as ca

from ocp.errors import ModelError

_QUIET = {"print_level": 0, "sb": "yes", "option_file_name": ""}
_LIBRARIES = ("linear_solver", "hsllib", "pardisolib")


def check_options(options: Mapping[str, Any]) -> None:
    try:
        # IPOPT prints pages about a bad option, and the error says it in a line.
        with redirect_stdout(io.StringIO()) as printed:
            solver = _trial(options)
    except (RuntimeError, TypeError, NotImplementedError) as error:
        cause = re.sub(r".*\.[ch]pp:\d+: ", "", str(error).strip().splitlines()[-1])
        cause = printed.getvalue().strip().partition("\n")[0] if "Invalid options" in cause else cause
    else:
        linear = options.get("linear_solver", "mumps")
        if linear != "mumps" and not _loads(*((name, str(options[name])) for name in _LIBRARIES if name in options)):
            cause = f"the linear solver {linear!r} is not installed"
        elif not _runs(solver):
            cause = "they need a library that is not installed"
        else:
            return
    raise ModelError(f"IPOPT refused the options {dict(options)}: {cause}")


def _trial(options: Mapping[str, Any]) -> ca.Function:
    x = ca.SX.sym("x")
    return ca.nlpsol(
        "trial", "ipopt", {"x": x, "f": x**2, "g": x}, {"print_time": False, "ipopt": {**_QUIET, **options}}
    )


def _runs(solver: ca.Function) -> bool:
    with redirect_stdout(io.StringIO()):
        solver(x0=1, lbg=0, ubg=0)
    return solver.stats()["return_status"] != "Invalid_Option"


@cache
def _loads(*options: tuple[str, str]) -> bool:
    """In a process of its own, because IPOPT may crash where a linear solver's library is missing."""
    code = f"from {__name__} import _runs, _trial; raise SystemExit(not _runs(_trial(dict({options!r}))))"
    return subprocess.run([sys.executable, "-c", code], capture_output=True, check=False).returncode == 0
