"""Marks the tests that need a real SLURM."""

import os
import subprocess

import pytest


def _slurm_answers():
    # Naming the cluster is the consent to submit to it: a login node's own is left alone.
    if "SLURM_CONF" not in os.environ:
        return False
    try:
        return subprocess.run(["sinfo"], capture_output=True, timeout=30).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


needs_slurm = pytest.mark.skipif(
    not _slurm_answers(), reason="no SLURM: set SLURM_CONF to a cluster whose `sinfo` answers"
)
