"""A simulation with its error: runs at finer and finer resolutions, until two agree."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.model.scenario import Scenario
from ocp.model.typical import typical
from ocp.runtime.arrays import Array
from ocp.runtime.calls import current
from ocp.simulation.controllers import Controller, is_gridded
from ocp.simulation.engine import Engine, Resolution
from ocp.simulation.field import Field
from ocp.simulation.pieces import Finished
from ocp.simulation.reporting import report
from ocp.simulation.result import Simulation

# The counts of samples are primes, so that no two runs share their points, nor one its points with a season.
_RESOLUTIONS = (Resolution(1e-10, 5003), Resolution(1e-11, 20_011), Resolution(1e-12, 160_001))
_LARGE = 1e-6  # relative: an error that calls for another run, and then for a warning
_GRIDDED, _ROUGH = (Resolution(1e-5, 1009, 0.1), Resolution(1e-6, 2003, 0.1), Resolution(1e-7, 5003, 0.1)), 1e-4


def resolutions(controller: Controller) -> tuple[tuple[Resolution, ...], float]:
    """The resolutions to try in turn, and the relative error that counts as large."""
    return (_GRIDDED, _ROUGH) if is_gridded(controller) else (_RESOLUTIONS, _LARGE)


def run_once(
    scenario: Scenario,
    controller: Controller,
    variables: Array,
    times: Array,
    start: Array,
    resolution: Resolution | None = None,
) -> tuple[Simulation, Engine]:
    """One run, without an estimate of its error."""
    sizes = np.maximum(typical(scenario).state_sizes, np.abs(start))
    engine = Engine(Field(scenario, variables, sizes), controller, times, resolution or resolutions(controller)[0][1])
    last = engine.run(start)
    return report(
        Finished(engine.field, engine.pieces, times, engine.instants, engine.extinctions), start, last
    ), engine


def run_checked(
    scenario: Scenario,
    controller: Controller,
    variables: Array,
    times: Array,
    start: Array,
    beyond: float | None = None,
) -> Simulation:
    """A large error is noted. `beyond` is what an infinite horizon is worth after the run, if that is known."""
    (first, *finer), large = resolutions(controller)
    rougher = run_once(scenario, controller, variables, times, start, first)[0]
    t = np.linspace(times[0], times[-1], 98)[1:-1] + 1e-3 * np.ptp(times) / np.pi  # on no round date, where jumps fall
    for resolution in finer:
        run, engine = run_once(scenario, controller, variables, times, start, resolution)
        size = max(abs(run.objective), 1e-3 * engine.gross)
        error = abs(run.objective - rougher.objective) + resolution.tolerance * max(size, engine.gross)
        drift = {
            name: np.abs(x(t) - rougher.states[name](t)).max() / max(np.abs(x(t)).max(), scale)
            for (name, x), scale in zip(run.states.items(), engine.field.sizes)
        }
        worst = max(drift, key=drift.__getitem__)
        if error <= large * size and drift[worst] <= 10 * large:
            break
        rougher = run
    else:
        hidden = controller.opaque and not is_gridded(controller)
        cause = "The policy may have switches too brief to find; state it as an expression or a table."
        current().note(
            f"Runs on different steps disagree, by {error:.2g} in the objective and by {drift[worst]:.1e} (relative) "
            f"in {worst!r}. {cause if hidden else 'The path is sensitive to small errors.'}"
        )
    if beyond is not None:
        run = replace(run, objective=run.objective + beyond)
    elif scenario.endless:
        # The earnings of the last 1/δ, or else the last quarter, as the measure of what lies beyond.
        stretch = 1 / scenario.discount if scenario.discount else (times[-1] - times[-2]) / 4
        rest = abs(engine.earned_since(times[-1] - stretch))
        error += rest
        if rest > _LARGE * size:
            error = error if scenario.discount else np.inf
            current().note(
                f"At t = {times[-1]:.6g}, where the run of the infinite horizon ends, the policy still earns "
                f"{rest:.2g} in present value per {stretch:.3g} units of time. Its value may not be finite."
            )
    return replace(run, objective_error=float(error))
