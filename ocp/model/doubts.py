"""What is allowed in a statement, but is more often a slip than meant."""

from __future__ import annotations

import numpy as np

from ocp.model.scenario import Scenario, time_ranges
from ocp.runtime.arrays import call_rows

_CALENDAR = 1000.0  # a start this late is a calendar year
_DISCOUNTED_AWAY = 10.0  # δt at the start, beyond which an earlier start is doubted too
_FOR_EVER = 1e9  # stands in for an open end


def doubts(scenario: Scenario, solving: bool = True) -> list[str]:
    """Sentences for a warning. A control that nothing uses matters only when `solving`."""
    model = scenario.model
    earliest, latest = np.clip(time_ranges(scenario), -_FOR_EVER, _FOR_EVER)
    start, end = float(earliest[0]), float(latest[-1])
    found = _tables_outside(scenario, start, end)
    elapsed = scenario.discount * start
    if not model.based and elapsed and start > 0 and (start >= _CALENDAR or abs(elapsed) > _DISCOUNTED_AWAY):
        found.append(
            f"The horizon starts at t = {start:g}, but values are discounted to t = 0, which multiplies the objective "
            f"by {np.exp(-elapsed):.3g}. Give the objective base={start:g}, or base=0 if that is meant."
        )
    if solving and model.unused_controls:
        found.append(
            f"No equation, objective or constraint uses the control {', '.join(map(repr, model.unused_controls))}, so "
            "its values mean nothing."
        )
    return found


def _tables_outside(scenario: Scenario, start: float, end: float) -> list[str]:
    found = []
    # Dense near the start too, in case the end is far; and at no round fractions, in case the argument is periodic.
    t = start + (end - start) * np.concatenate([[0, 1], np.arange(200) * 0.618034 % 1, np.geomspace(1e-12, 1, 100)])
    for name, function in scenario.model.table_arguments.items():
        knots, at = scenario.model.tables[name], call_rows(function, len(t), t, scenario.p)[0]
        if len(knots) > 1 and (at.max() <= knots[0] or at.min() >= knots[-1]):
            found.append(
                f"A table runs from {knots[0]:g} to {knots[-1]:g}, but over the horizon it is read from {at.min():g} "
                f"to {at.max():g}, so only its {'first' if at.max() <= knots[0] else 'last'} value counts. Count both "
                "from the same year."
            )
    return found
