import json
import os
import signal
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
KILL_AT_BATCH = 115
"""In the second network, between two validation checks."""


def train(backend, *folders, kill_at_batch=0, **environment):
    return subprocess.run(
        [sys.executable, "-m", "tests.support.tiny_network", str(kill_at_batch), *folders],
        cwd=Path(__file__).parents[3],
        env=os.environ | {"BPBENCH_BACKEND": backend} | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )


@pytest.mark.parametrize("backend", ["tensorflow", "jax"])
def test_a_killed_training_resumes_to_the_very_same_result(tmp_path, backend):
    if not find_spec(backend):
        pytest.skip(f"{backend} is not installed")
    broken, unbroken = tmp_path / "broken", tmp_path / "unbroken"
    killed = train(backend, broken, kill_at_batch=KILL_AT_BATCH)
    assert killed.returncode == -signal.SIGKILL

    # One process does both, since Keras takes longer to load than they take to train.
    done = train(backend, broken, unbroken, OMP_NUM_THREADS="1")
    assert done.returncode == 0
    said = [line for line in done.stderr.splitlines() if not line.endswith("%")]
    assert said == ["tiny (dbp): resuming after 1,088 examples"]

    found, expected = map(json.loads, done.stdout.splitlines())
    assert expected["batches"] == KILL_AT_BATCH + 25
    assert found.pop("batches") < expected.pop("batches") / 2
    assert found == expected
    assert found["backend"] == backend
