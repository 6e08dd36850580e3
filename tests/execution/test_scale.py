import subprocess
import sys

import pytest

from tests.support.tasks import ROOT

pytestmark = pytest.mark.slow


def test_the_scale_benchmark_gathers_and_splits_what_it_simulated():
    line = [sys.executable, "-m", "benchmarks.scale", "--records", "40", "--windows", "8000"]
    output = subprocess.check_output(line, cwd=ROOT, text=True)
    assert "8,000 windows" in output and "2 of 2 planted repeats" in output
