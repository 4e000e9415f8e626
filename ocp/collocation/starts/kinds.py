"""Starts that differ in kind."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ocp.collocation.job import Job
from ocp.collocation.starts.guess import simulate
from ocp.model.typical import Typical, between, random_variables
from ocp.solution.trajectory import Trajectory

_RANDOM_PIECES, _RANDOM_SPREAD = 6, 0.25  # steps of a random control, and their deviation as a share of its range


def random_starts(job: Job, usual: Typical, count: int) -> Iterable[Trajectory]:
    """Simulations under random steps of the controls, from random values of the variables and the free starts."""
    random, limits = np.random.default_rng(job.settings.seed), job.scenario.limits
    for _ in range(count):
        level = random.uniform(size=len(limits.control_lower))
        fractions = np.clip(level + random.normal(0, _RANDOM_SPREAD, (_RANDOM_PIECES, len(level))), 0.01, 0.99)
        spread = between(
            limits.state_lower, limits.state_upper, usual.state_sizes, random.uniform(size=len(usual.initial))
        )
        shifted = replace(usual, initial=np.where(np.isnan(limits.initial), spread, usual.initial))
        variables = random_variables(job.scenario, usual, random)
        trial = simulate(job.scenario, shifted, fractions, variables) or simulate(
            job.scenario, shifted, fractions, variables, integrate=False
        )
        assert trial is not None
        yield trial.trajectory
