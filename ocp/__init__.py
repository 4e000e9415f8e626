"""Optimal control for harvesting and mathematical biology, with the evidence that the answer is right.

The public names load on first use, so that `import ocp` and `ocp --help` stay quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ocp._version import __version__
from ocp.errors import AccuracyWarning, ModelError, SolveError

if TYPE_CHECKING:
    from ocp import analysis, catalogue, plotting
    from ocp.calendars import calendar
    from ocp.comparison import cross_check
    from ocp.counts import best_count
    from ocp.feedback_rules import feedback
    from ocp.model.problem import Problem
    from ocp.reporting.problem_page import report
    from ocp.scanning.running import scan
    from ocp.simulating import simulate
    from ocp.simulation.automaton import OnOff
    from ocp.solution.files import load
    from ocp.solution.reading import read_table
    from ocp.solution.result import Solution
    from ocp.solving import solve
    from ocp.thresholds import best_threshold
    from ocp.verification import verify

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
    "load",
    "plotting",
    "read_table",
    "report",
    "scan",
    "simulate",
    "solve",
    "verify",
]

_HOMES = {
    "Problem": "ocp.model.problem",
    "Solution": "ocp.solution.result",
    "cross_check": "ocp.comparison",
    "load": "ocp.solution.files",
    "simulate": "ocp.simulating",
    "solve": "ocp.solving",
    "report": "ocp.reporting.problem_page",
    "read_table": "ocp.solution.reading",
    "feedback": "ocp.feedback_rules",
    "scan": "ocp.scanning.running",
    "best_count": "ocp.counts",
    "calendar": "ocp.calendars",
    "best_threshold": "ocp.thresholds",
    "OnOff": "ocp.simulation.automaton",
    "verify": "ocp.verification",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'ocp' has no attribute {name!r}")
    value = getattr(import_module(_HOMES[name]), name) if name in _HOMES else import_module(f"ocp.{name}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return __all__
