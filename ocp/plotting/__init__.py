"""Pictures of a problem's dynamics. Each returns a Matplotlib figure, and writes it if given a `path`.

Solutions, simulations, cross-checks, bifurcation diagrams and scans draw themselves, with their own `plot`.
"""

from ocp.plotting.analysis import shadow_price, yield_curves
from ocp.plotting.flows import phase_portrait, solution_curves

__all__ = ["phase_portrait", "shadow_price", "solution_curves", "yield_curves"]
