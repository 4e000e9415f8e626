"""What to do when an infinite horizon has no steady tail: tell a value that diverges from one that does not."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.evidence.finding import Failure, Finding
from ocp.model.scenario import Scenario, truncated
from ocp.runtime.calls import current
from ocp.runtime.settings import Settings
from ocp.solving.collocating import collocate

_ROUGH_WORK, _ACCURATE_WORK = 1e6, 5e6  # for each finite horizon: a few seconds, and some ten


def _until(scenario: Scenario, lifetimes: float, tol: float, work: float) -> tuple[float, Finding | None]:
    """The optimum up to so many times 1/δ."""
    start = scenario.times(scenario.some_variables)[-2]
    end = float(start + lifetimes / scenario.discount)
    if current().expired:
        return end, None
    try:
        found = collocate(truncated(scenario, end), Settings(tol, starts=0, work=work), None)
    except Failure:
        return end, None
    return end, found if found.report and found.report.error < 1e-2 * found.report.magnitude else None


def refuse_if_divergent(scenario: Scenario) -> None:
    """Look at the optima over longer and longer finite horizons."""
    for unit in (1.0, 0.2):
        solved = [_until(scenario, unit * n, 1e-4, _ROUGH_WORK) for n in (1, 2, 3, 4)]
        values = [found.objective for _, found in solved if found]
        if len(values) < len(solved):
            continue
        gains = np.abs(np.diff(values))
        if gains[2] >= 0.999 * gains[1] > 0.998 * gains[0] > 1e-3 * abs(values[0]):
            listed = ", ".join(f"{value:.4g} to t = {end:.4g}" for value, (end, _) in zip(values, solved))
            raise Failure(
                f"The value diverges on the infinite horizon: the optimum is {listed}, with no sign of a limit. The "
                f"running term grows at least as fast as the discount rate, {scenario.discount:g}, shrinks it.",
                "unbounded",
            )
        return


def cut_short(scenario: Scenario, settings: Settings) -> Finding | None:
    """For a path that grows for ever: the optimum over a long finite horizon, if those converge. The remainder is
    estimated as a geometric series and counted as error."""
    for longest in (20.0, 12.0):
        solved = [_until(scenario, longest - back, settings.tol, _ACCURATE_WORK) for back in (4, 2, 0)]
        values, (end, found) = [found.objective for _, found in solved if found], solved[-1]
        if len(values) == 3 and found and found.report:
            earlier, later = np.abs(np.diff(values))
            if later < 0.9 * earlier:
                caveat = (
                    f"The path has no steady state, so the horizon was cut at t = {end:.6g}. The objective's "
                    "error allows for that, but the solution ends there, and bends before it."
                )
                remainder = later**2 / (earlier - later)
                return replace(
                    found,
                    report=replace(found.report, error=found.report.error + 2 * remainder),
                    caveat=caveat,
                    obstacle="",
                )
    return None
