import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support.lstm_cases import LEFT_TO_KERAS, REPLACED

pytestmark = pytest.mark.slow
# Each function is called once.
QUICK_TO_COMPILE = "--xla_backend_optimization_level=0"


@pytest.mark.skipif(not find_spec("jax"), reason="jax is not installed")
def test_the_kernel_is_used_only_when_asked_and_equals_the_keras_layer():
    done = subprocess.run(
        [sys.executable, "-m", "tests.support.lstm_cases"],
        cwd=Path(__file__).parents[3],
        env=os.environ | {"BPBENCH_BACKEND": "jax", "XLA_FLAGS": QUICK_TO_COMPILE},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    found, used = json.loads(done.stdout).values()
    assert used == [False, True]
    assert {name: case["error"] for name, case in found.items() if not case["error"] < 1e-4} == {}
    replaced = {name: case["replaced"] for name, case in found.items()}
    assert replaced == dict.fromkeys(REPLACED, True) | dict.fromkeys(LEFT_TO_KERAS, False)
