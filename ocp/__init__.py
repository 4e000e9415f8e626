"""Optimal control for harvesting and mathematical biology, with the evidence that the answer is right.

The public names load on first use, so that `import ocp` and `ocp --help` stay quick.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ocp._moved import MovedModules
from ocp._version import __version__
from ocp.errors import AccuracyWarning, ModelError, SolveError

if TYPE_CHECKING:
    from ocp import analysis, catalogue, plotting
    from ocp.files.reading import read_table
    from ocp.files.saving import load
    from ocp.fitting.fit import fit
    from ocp.model.problem import Problem
    from ocp.policies.calendars import calendar
    from ocp.policies.counts import best_count
    from ocp.policies.feedback import feedback
    from ocp.policies.simulate import simulate
    from ocp.policies.thresholds import best_threshold
    from ocp.reporting.problem_page import report
    from ocp.scanning.robust import robust
    from ocp.scanning.running import scan
    from ocp.simulation.automaton import OnOff
    from ocp.solution.result import Solution
    from ocp.solving.comparison import cross_check
    from ocp.solving.solve import solve
    from ocp.solving.verification import verify

__all__ = [
    "AccuracyWarning",
    "ModelError",
    "OnOff",
    "Problem",
    "Solution",
    "SolveError",
    "__version__",
    "analysis",
    "best_count",
    "best_threshold",
    "calendar",
    "catalogue",
    "cross_check",
    "feedback",
    "fit",
    "load",
    "plotting",
    "read_table",
    "report",
    "robust",
    "scan",
    "simulate",
    "solve",
    "verify",
]

sys.meta_path.append(MovedModules())

_HOMES = {
    "Problem": "ocp.model.problem",
    "Solution": "ocp.solution.result",
    "cross_check": "ocp.solving.comparison",
    "load": "ocp.files.saving",
    "simulate": "ocp.policies.simulate",
    "solve": "ocp.solving.solve",
    "report": "ocp.reporting.problem_page",
    "read_table": "ocp.files.reading",
    "feedback": "ocp.policies.feedback",
    "fit": "ocp.fitting.fit",
    "robust": "ocp.scanning.robust",
    "scan": "ocp.scanning.running",
    "best_count": "ocp.policies.counts",
    "calendar": "ocp.policies.calendars",
    "best_threshold": "ocp.policies.thresholds",
    "OnOff": "ocp.simulation.automaton",
    "verify": "ocp.solving.verification",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'ocp' has no attribute {name!r}")
    value = getattr(import_module(_HOMES[name]), name) if name in _HOMES else import_module(f"ocp.{name}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return __all__
