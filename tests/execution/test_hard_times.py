"""The real commands under kills, signals, full disks and file systems without locks."""

import os
import re
import resource
import shutil
import signal
import subprocess

import pytest

from benchmarks.kills import kill_stages
from tests.support.cli import bpbench, bpbench_json, command
from tests.support.tasks import is_alive, wait_until
from tests.support.workspaces import finished_files, tiny_network

pytestmark = pytest.mark.slow

NO_LOCKS = """
#include <errno.h>
int flock(int fd, int operation) { errno = ENOLCK; return -1; }
"""


def start_curating(study, workspace):
    """Start two workers, and freeze one of them while it writes a shard."""
    line = command(*study.commands["curate"], "--jobs", 2, workspace=workspace)
    process = subprocess.Popen(line, stderr=subprocess.PIPE, text=True, start_new_session=True)
    wait_until(lambda: any(workspace.glob("datasets/shards/.*.h5.*.tmp")))
    children = subprocess.check_output(["ps", "-A", "-o", "pid=,pgid="], text=True).splitlines()
    group = [int(line.split()[0]) for line in children if int(line.split()[1]) == process.pid]
    workers = [pid for pid in group if pid != process.pid]
    os.kill(workers[0], signal.SIGSTOP)
    return process, workers


def test_a_kill_at_a_random_moment_of_any_stage_changes_nothing(tmp_path):
    for stage, tally in kill_stages(tmp_path, kills=2, seed=0, minutes=3).items():
        assert (tally.faults, tally.counts["redone"]) == ([], 0), stage


@pytest.mark.parametrize(
    ("number", "send"), [(signal.SIGINT, os.killpg), (signal.SIGTERM, os.kill)]
)
def test_a_stopped_command_leaves_no_worker_and_no_half_file(study, tmp_path, number, send):
    process, workers = start_curating(study, tmp_path)
    send(process.pid, number)
    said = process.communicate(timeout=30)[1]
    assert "Traceback" not in said and ("again to resume" in said) == (number == signal.SIGINT)
    assert process.returncode == 128 + number
    assert not any(map(is_alive, workers))
    assert not list(tmp_path.rglob("*.tmp"))


def test_a_worker_killed_for_memory_costs_one_task(study, tmp_path):
    process, workers = start_curating(study, tmp_path)
    os.kill(workers[0], signal.SIGKILL)
    assert re.search(r"1 of 6 tasks failed.\s+sim00\d: .*memory", process.communicate()[1])
    assert process.returncode == 1
    kept = finished_files(tmp_path)
    assert len(kept) >= 5
    assert study.result("curate", tmp_path) == study.results["curate"]
    assert kept.items() <= finished_files(tmp_path).items()


def test_writes_that_fail_end_in_a_clear_error_and_a_rerun_mends_it(study, tmp_path, monkeypatch):
    # Python would store bytecode that the limit had cut short.
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")

    def small_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))

    for stage, args in study.commands.items():
        errors = bpbench(*args, workspace=tmp_path, exit_code=1, preexec_fn=small_files).stderr
        assert "too large for the disk" in errors and "unexpected" not in errors, errors
        assert not list(tmp_path.rglob("*.tmp"))
        assert study.result(stage, tmp_path) == study.results[stage]
    assert bpbench_json("verify", workspace=tmp_path)["ok"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no /dev/full")  # noqa: PTH110
def test_a_full_disk_under_standard_output_is_an_error(study):
    line = command("export", "--what", "windows", "--output", "-", workspace=study.work)
    with open("/dev/full", "w") as full:  # noqa: PTH123
        done = subprocess.run(line, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert "the disk is full" in done.stderr and "Exception" not in done.stderr


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler to stand in for the file system")
def test_a_network_trains_where_locks_are_refused_and_its_log_is_plain(study, tmp_path):
    shim = tmp_path / "no_locks.so"
    compiler = ["cc", "-shared", "-fPIC", "-o", shim, "-x", "c", "-"]
    subprocess.run(compiler, input=NO_LOCKS, text=True, check=True)
    environ = os.environ | {"LD_PRELOAD": str(shim), "BPBENCH_BACKEND": "tensorflow"}
    options = {"workspace": tmp_path / "work", "env": environ | {"FORCE_COLOR": "1"}}
    assert study.result("curate", **options) == study.results["curate"]
    done = bpbench("evaluate", *tiny_network(tmp_path), "--max-minutes", 0.01, **options)
    assert "tiny" in done.stdout
    assert not re.search(r"[\x00-\x09\x0b-\x1f]", done.stdout + done.stderr)
    assert not re.search(r"(?i)tensorflow|cuda|absl|onednn|xla|warning", done.stderr)


@pytest.mark.parametrize(
    "args",
    [
        ["export", "--what", "windows", "--output", "-"],
        ["leaderboard", "--format", "csv"],
        ["split", "--json"],
        ["evaluate", "--help"],
    ],
    ids=lambda args: args[0],
)
def test_a_reader_that_leaves_early_ends_the_command_quietly(study, args):
    reader, writer = os.pipe()
    os.close(reader)
    line = command(*args, workspace=study.work)
    done = subprocess.run(line, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert done.returncode == 0
    assert not re.search("(?i)error|exception|pipe", done.stderr)


def test_records_can_come_down_a_pipe(study, tmp_path):
    args = [*study.commands["curate"], "--records", "-"]
    piped = {"input": "sim002\nsim005\n", "process": True}
    assert bpbench_json(*args, workspace=tmp_path, **piped)["records"] == 2
