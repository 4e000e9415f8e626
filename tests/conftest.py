import os

# Two test processes share two cores; BLAS threads would only fight over them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest
from hypothesis import settings

import ocp
from ocp.model import compiler

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=15)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--nudge", type=int, metavar="SEED", help="Move the problems' inputs by about 1e-12.")


def pytest_configure(config):
    """With --nudge, each problem's rates and objective are scaled a little, and alike whenever it is stated."""
    if (seed := config.getoption("--nudge")) is None:
        return
    factors = (1 + 1e-12 * np.random.default_rng(seed).uniform(-1, 1, 2)).tolist()

    class Nudged(compiler.Equations):
        def __new__(cls, rates, running, **others):
            return super().__new__(cls, rates=factors[0] * rates, running=factors[1] * running, **others)

    compiler.Equations = Nudged


@pytest.fixture(scope="session")
def sardinella():
    """The default `schaefer`, solved."""
    return ocp.solve(ocp.catalogue.load("schaefer"))
