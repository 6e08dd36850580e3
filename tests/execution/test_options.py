import os
import subprocess
import sys

import pytest

from bpbench.cli.execution_options import ExecutionFlags, Executor
from bpbench.errors import UsageError
from bpbench.execution.tasks import Slurm
from tests.support.cli import bpbench
from tests.support.tasks import ROOT


def slurm(**flags):
    named = {f"slurm_{name}": value for name, value in flags.items()}
    return ExecutionFlags(executor=Executor.slurm, **named).resolve().slurm


def test_a_flag_overrides_the_example_profile():
    found = slurm(profile=ROOT / "examples/slurm/profile.yaml", mem="2G", gpus=1)
    assert found == Slurm(time="4:00:00", mem="2G", gpus="1", max_jobs=200)


@pytest.mark.parametrize("time", ["90", "10:00", "12:00:00", "2-0"])
def test_an_unquoted_time_means_what_it_does_to_slurm(tmp_path, time):
    (tmp_path / "p.yaml").write_text(f"time: {time}\n")
    assert slurm(profile=tmp_path / "p.yaml").time == time


def test_a_misspelt_setting_gets_a_suggestion(tmp_path):
    (tmp_path / "p.yaml").write_text("partiton: cpu\n")
    with pytest.raises(UsageError, match="'partition'"):
        slurm(profile=tmp_path / "p.yaml")


@pytest.mark.parametrize(
    "flags", [{"account": "a\ntouch b"}, {"time": "soon"}, {"mem": "lots"}, {"cpus": 0}]
)
def test_a_value_that_slurm_would_not_take_is_refused(flags):
    with pytest.raises(UsageError, match=next(iter(flags))):
        slurm(**flags)


def test_a_slurm_flag_is_never_silently_ignored():
    with pytest.raises(UsageError, match="--executor slurm"):
        ExecutionFlags(slurm_partition="cpu").resolve()


def test_a_machine_without_slurm_says_so(study, tmp_path):
    args = [*study.commands["curate"], "--executor", "slurm"]
    done = bpbench(*args, workspace=tmp_path, exit_code=1, env=os.environ | {"PATH": ""})
    assert "can submit SLURM jobs" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("cur", "curate"),
        ("curate --sh", "--shard"),
        ("fetch --db vi", "vitaldb"),
        ("evaluate --model hea", "heart-rate"),
        ("split --dataset l", "local"),
    ],
)
def test_the_shell_completes_commands_flags_and_names(study, line, offered):
    environ = {
        "_BPBENCH_COMPLETE": "complete_bash",
        "COMP_WORDS": f"bpbench {line}",
        "COMP_CWORD": str(len(line.split())),
        "BPBENCH_WORKSPACE": str(study.work),
    }
    answer = subprocess.check_output([sys.executable, "-m", "bpbench"], env=os.environ | environ)
    assert answer.decode().split() == [offered]
