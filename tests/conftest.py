import os

# Two test processes share two cores; BLAS threads would only fight over them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

import ocp

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=15)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def sardinella():
    """The default `schaefer`, solved."""
    return ocp.solve(ocp.catalogue.load("schaefer"))
