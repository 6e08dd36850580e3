import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# What a default install trains on. The tests of JAX ask for it.
os.environ.setdefault("BPBENCH_BACKEND", "tensorflow")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings, which are never part of the repository."""
    folder = os.environ.get("BPBENCH_TEST_DATA")
    if not folder:
        pytest.skip("set BPBENCH_TEST_DATA to a folder of real recordings")
    return Path(folder).absolute()
