"""What a laptop user runs must not need a module or a function that Windows lacks."""

import json
import os
import subprocess
import sys
import time

import pytest

from tests.support.cli import bpbench

# Python runs `sitecustomize` first in every process, so workers are covered too.
WITHOUT_UNIX = """
import os, signal, sys

sys.modules.update(dict.fromkeys(["fcntl", "grp", "pty", "pwd", "resource", "termios", "tty"]))
for name in (
    "getuid geteuid getgid getpgid getloadavg killpg mkfifo nice sched_getaffinity setsid "
    "statvfs sysconf"
).split():
    vars(os).pop(name, None)
for name in "alarm pthread_sigmask setitimer SIGALRM SIGHUP SIGPIPE SIGUSR1 SIGUSR2".split():
    vars(signal).pop(name, None)
"""
IMPORT_ALL = """
import importlib, pkgutil, bpbench

for module in pkgutil.walk_packages(bpbench.__path__, "bpbench."):
    if not module.name.startswith(("bpbench.models.", "bpbench.__main__")):
        print(importlib.import_module(module.name).__name__)
"""
ORPHAN = """
import multiprocessing, os, sys, time
from bpbench.execution import pool

def work(parent):
    sys.platform, os.getppid = "win32", lambda: parent
    pool._die_with(parent)
    print("started", flush=True)
    time.sleep(30)

multiprocessing.get_context("fork").Process(target=work, args=[os.getpid()]).start()
time.sleep(30)
"""


@pytest.fixture
def without_unix(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WITHOUT_UNIX)
    paths = filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")])
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


@pytest.mark.slow
def test_the_package_imports_without_unix_modules(without_unix):
    imported = subprocess.check_output([sys.executable, "-c", IMPORT_ALL], env=without_unix)
    assert b"bpbench.evaluation.forecast" in imported


@pytest.mark.slow
def test_a_dry_run_without_unix_modules_leaves_out_only_the_memory(without_unix, work):
    flags = ("--model", "poon2005", "--protocol", "calibrated", "--dry-run", "--json")
    (forecast,) = json.loads(bpbench("evaluate", *flags, workspace=work, env=without_unix).stdout)
    assert forecast["estimated_s"] > 0 and forecast["memory_bytes"] is None


def test_a_worker_ends_with_its_parent_even_if_the_parents_id_stays():
    with subprocess.Popen([sys.executable, "-c", ORPHAN], stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline() == b"started\n"
        parent.kill()
        killed = time.monotonic()
        # The pipe closes only when the worker has ended too.
        parent.stdout.read()
    assert time.monotonic() - killed < 15
