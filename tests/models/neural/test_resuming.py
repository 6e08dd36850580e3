import json
import os
import signal
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def train(folder, backend, seed=0, kill_at_batch=0, **environment):
    return subprocess.run(
        [sys.executable, "-m", "tests.support.tiny_network", folder, str(seed), str(kill_at_batch)],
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
    unbroken = train(tmp_path / "unbroken", backend, OMP_NUM_THREADS="1")
    assert unbroken.returncode == 0
    assert [line for line in unbroken.stderr.splitlines() if not line.endswith("%")] == []
    expected = json.loads(unbroken.stdout)

    # In the second network, between two validation checks.
    kill_at_batch = expected["batches"] - 25
    killed = train(tmp_path / "broken", backend, kill_at_batch=kill_at_batch)
    assert killed.returncode == -signal.SIGKILL
    resumed = train(tmp_path / "broken", backend)
    assert "tiny (dbp): resuming after 1,088 examples" in resumed.stderr

    found = json.loads(resumed.stdout)
    assert found.pop("batches") < expected.pop("batches") / 2
    assert found == expected
    assert found["backend"] == backend
