"""Starts that differ in kind."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ocp.collocation.job import Job
from ocp.collocation.starts.guess import simulate
from ocp.model.compiled import chosen_controls
from ocp.model.scenario import Scenario
from ocp.model.trains import Train
from ocp.model.typical import Typical, between, random_variables, spread_times
from ocp.model.vectors import grouped
from ocp.runtime.arrays import Array
from ocp.solution.trajectory import Trajectory

_RANDOM_PIECES, _RANDOM_SPREAD = 6, 0.25  # steps of a random control, and their deviation as a share of its range
_MODERATE = 0.3  # of its range: a size or control that neither idles nor empties the stock
_LOW, _HIGH, _BEYOND = 0.01, 0.99, 2.0  # of a range; one without end is taken to twice its usual reach
_STRETCHES = (0.2, 0.04, 0.008, 5.0, 25.0)  # of a free horizon
_MOST_APART = 4  # controls


def random_starts(job: Job, usual: Typical, count: int, stream: int = 0) -> Iterator[Trajectory]:
    """Simulations under random steps of the controls, from random values of the variables and the free starts.
    Each `stream` gives others."""
    random, limits = (
        np.random.default_rng([job.settings.seed, stream] if stream else job.settings.seed),
        job.scenario.limits,
    )
    for _ in range(count):
        level = random.uniform(size=len(limits.control_lower))
        fractions = np.clip(level + random.normal(0, _RANDOM_SPREAD, (_RANDOM_PIECES, len(level))), 0.01, 0.99)
        spread = between(
            limits.state_lower, limits.state_upper, usual.state_sizes, random.uniform(size=len(usual.initial))
        )
        shifted = replace(usual, initial=np.where(np.isnan(limits.initial), spread, usual.initial))
        variables = random_variables(job.scenario, usual, random)
        yield _run(job.scenario, shifted, fractions, variables)


def few_pulse_starts(job: Job, train: Train, usual: Typical) -> Iterable[Trajectory]:
    """Starts that use one pulse of a train, two, and so on, evenly spread, and leave the others at rest."""
    scenario, total = job.scenario, len(train.steps)
    limits, own = scenario.limits, train.sizes[0] >= 0
    sizes = between(limits.variable_lower, limits.variable_upper, usual.variable_sizes, _MODERATE)
    for count in sorted({*range(1, min(total, 8) + 1), *np.geomspace(1, total, 8).round().astype(int).tolist()}):
        unused = np.delete(
            np.arange(total),
            np.linspace(total - 1, 0, count, endpoint=False).round().astype(int) if count < total else range(total),
        )
        lengths = np.ones(len(scenario.model.steps))
        lengths[np.maximum(train.steps[unused] - 1, 0)], lengths[train.steps[-1] + 1 :] = 0.02, 0.1
        variables = np.where(usual.adjustable, sizes, usual.variables)
        variables[train.sizes[unused][:, own]] = train.rest[own]
        variables = spread_times(
            scenario, variables, np.ones(len(variables), dtype=bool), usual.times[-1], 1.0, lengths
        )[0]
        if (trial := simulate(scenario, usual, np.array([[_MODERATE]]), variables)) is not None:
            yield trial.trajectory


def of_each_kind(scenario: Scenario, usual: Typical) -> Iterator[Trajectory]:
    """The controls at either bound, which for a stock means rebuilding and exhaustion; short and long free times; early
    and late switches; each control apart from the others, and each half of a vector."""
    limits, count = scenario.limits, len(usual.control_sizes)
    low, high = np.full(count, _LOW), np.where(np.isfinite(limits.control_upper - limits.control_lower), _HIGH, _BEYOND)
    middle = np.full((1, count), 0.5)

    def variables(fraction: float) -> Array:
        spread = between(limits.variable_lower, limits.variable_upper, usual.variable_sizes, fraction)
        return np.where(usual.adjustable, spread, usual.variables)

    yield _run(scenario, usual, low[None], variables(_LOW))
    yield _run(scenario, usual, high[None], variables(_HIGH))
    tried = [usual.variables]
    for stretch in _STRETCHES if scenario.model.free_times[-1] else ():
        times = spread_times(scenario, usual.variables, ~usual.adjustable, None, stretch)[0]
        if not any(np.array_equal(times, other) for other in tried):
            tried.append(times)
            yield _run(scenario, usual, middle, times)
            if stretch > 1 and count:  # a long time may only pay if the controls rest for most of it
                yield _run(scenario, usual, np.array([middle[0], *[low] * 5]), times)
    if count:
        yield _run(scenario, usual, np.array([high, low, low, low]), usual.variables)
        yield _run(scenario, usual, np.array([low, low, low, high]), usual.variables)
    groups = list(grouped(chosen_controls(model := scenario.model), model.vectors).items())
    for name, entries in groups[:_MOST_APART] if len(groups) > 1 else ():
        alone = np.isin(model.controls, entries or [name])
        yield _run(scenario, usual, np.where(alone, high, low)[None], usual.variables)
    for entries in [entries for _, entries in groups if entries][:_MOST_APART]:
        for half in np.array_split(entries, 2) if len(entries) > 1 else ():
            yield _run(scenario, usual, np.where(np.isin(model.controls, half), high, low)[None], usual.variables)


def _run(scenario: Scenario, usual: Typical, fractions: Array, variables: Array) -> Trajectory:
    """Without the guesses in the problem's statement, which would make all starts alike."""
    trial = simulate(scenario, usual, fractions, variables, stated=False)
    trial = trial or simulate(scenario, usual, fractions, variables, integrate=False, stated=False)
    assert trial is not None
    return trial.trajectory
