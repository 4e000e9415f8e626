"""The analysis that papers do by hand, for any problem: equilibria, bifurcations, reference points, optimal steady
states, global stability, the long run under noise, and Pontryagin's conditions.

Every function takes a problem and, optionally, `parameters` that replace its own. `controls` are constants by name; a
control left out rests at zero, or at its bound nearest to zero. `time_limit` is in seconds, after which the function
raises a `SolveError`.
"""

from ocp.analysis.bifurcations import bifurcations
from ocp.analysis.conditions import conditions
from ocp.analysis.equilibria import equilibria
from ocp.analysis.long_run import long_run
from ocp.analysis.reference import reference_points
from ocp.analysis.skiba import skiba_points
from ocp.analysis.stability import check_dulac, check_invariant, check_lyapunov
from ocp.analysis.steady import steady_states

__all__ = [
    "bifurcations",
    "check_dulac",
    "check_invariant",
    "check_lyapunov",
    "conditions",
    "equilibria",
    "long_run",
    "reference_points",
    "skiba_points",
    "steady_states",
]
