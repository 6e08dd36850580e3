import signal
import subprocess
import time

import pytest

from bpbench.errors import UsageError
from bpbench.execution.cores import allowed_cores
from bpbench.execution.run import run_tasks
from bpbench.execution.slurm import submit
from bpbench.execution.slurm.commands import array_limit, read_queue
from bpbench.execution.slurm.follow import run_on_slurm
from bpbench.execution.slurm.submissions import list_submissions
from bpbench.execution.tasks import Execution, Outcome, Slurm
from tests.support.cli import bpbench, bpbench_json
from tests.support.slurm import needs_slurm
from tests.support.tasks import (
    calls,
    hanging_pid,
    is_alive,
    make_tasks,
    output,
    start_program,
    wait_until,
)

pytestmark = [pytest.mark.slow, needs_slurm]


def run(folder, tasks, **slurm):
    return run_tasks("work", tasks, Execution(slurm=Slurm(**slurm)), folder / "jobs")


def counts(workspace):
    status = bpbench_json("status", workspace=workspace)
    return {state: status[state] for state in ("done", "running", "waiting", "failed")}


def start_hanging(folder):
    program = start_program(
        f"folder = Path({str(folder)!r})\n"
        "tasks = make_tasks(folder, a='hang', b=None)\n"
        "execution = Execution(slurm=Slurm(max_jobs=1))\n"
        "raise_failures('work', run_tasks('work', tasks, execution, folder / 'jobs'))"
    )
    return program, hanging_pid(folder, "a"), list_submissions(folder / "jobs")[0]


def test_failures_are_named_while_the_rest_go_on_and_a_rerun_does_only_them(tmp_path, monkeypatch):
    assert array_limit() > 2
    monkeypatch.setattr(submit, "array_limit", lambda: 2)
    tasks = make_tasks(tmp_path, a="kill-job", b="kill", c="raise", d=None, e=None, f=None)
    outcome = run(tmp_path, tasks)
    reasons = {failure.task: failure.reason for failure in outcome.failed}
    assert (outcome.ran, list(reasons)) == (3, ["a", "b", "c"])
    assert "killed" in reasons["a"] and "memory" in reasons["b"] and "a bug" in reasons["c"]
    assert {task.job for task in list_submissions(tmp_path / "jobs")[0].tasks} == {0, 1}
    assert counts(tmp_path) == {"done": 3, "running": 0, "waiting": 0, "failed": 3}
    assert "failed: c: " in bpbench("status", workspace=tmp_path).stdout

    (tmp_path / "mended").touch()
    assert run(tmp_path, tasks) == Outcome(3)
    assert sorted(calls(tmp_path)) == list("aabbccdef")
    assert counts(tmp_path) == {"done": 6, "running": 0, "waiting": 0, "failed": 0}


def test_a_second_command_joins_detached_jobs_and_clean_spares_them(tmp_path):
    tasks = make_tasks(tmp_path, a="hang", b=None)
    assert run(tmp_path, tasks, detach=True, max_jobs=1) == Outcome(0, partial=True)
    hanging_pid(tmp_path, "a")
    assert counts(tmp_path) == {"done": 0, "running": 1, "waiting": 1, "failed": 0}
    assert run(tmp_path, tasks, detach=True).partial
    assert bpbench_json("clean", workspace=tmp_path)["removed"] == []
    (tmp_path / "mended").touch()
    assert not run(tmp_path, tasks).failed
    assert calls(tmp_path) == ["a", "b"]
    # As when they end just after the stage has looked for their output.
    assert run_on_slurm("work", tasks, Slurm(), tmp_path / "jobs", False) == Outcome(2)
    assert len(list_submissions(tmp_path / "jobs")) == 1


def test_a_timed_out_task_is_named_and_its_neighbour_is_sent_again(tmp_path):
    program, _, submission = start_hanging(tmp_path)
    update = ["scontrol", "update", f"JobId={submission.job_id}", "EndTime=now+2"]
    subprocess.run(update, check=True)
    errors = program.communicate(timeout=300)[1]
    assert program.returncode == 1
    assert "1 of 2 tasks failed" in errors and "a: its job timed out" in errors
    assert (tmp_path / "b.out").exists()


def test_a_requeued_job_skips_what_it_had_finished(tmp_path):
    tasks = make_tasks(tmp_path, a=None, b="hang")
    run(tmp_path, tasks, detach=True, max_jobs=1)
    worker, (submission,) = hanging_pid(tmp_path, "b"), list_submissions(tmp_path / "jobs")
    subprocess.run(["scontrol", "requeue", submission.job_id], check=True)
    wait_until(lambda: not is_alive(worker))
    wait_until(lambda: read_queue([submission.job_name]).popitem()[1].state == "PENDING")
    (tmp_path / "mended").touch()
    # SLURM holds a requeued job back for minutes. Within a second of its end, the node refuses it.
    time.sleep(2)
    subprocess.run(
        ["scontrol", "update", f"JobId={submission.job_id}", "StartTime=now"], check=True
    )
    assert not run(tmp_path, tasks).failed
    assert calls(tmp_path) == ["a", "b", "b"]


@pytest.mark.skipif(allowed_cores() < 2, reason="one core")
def test_an_isolated_task_has_its_job_s_cores_to_itself(tmp_path):
    execution = Execution(slurm=Slurm(cpus=2, max_jobs=1))
    run_tasks("work", make_tasks(tmp_path, a=None, b=None), execution, tmp_path / "jobs", True)
    assert output(tmp_path, "b")["environ"]["NUMBA_NUM_THREADS"] == "2"


def test_ctrl_c_cancels_the_jobs(tmp_path):
    program, worker, submission = start_hanging(tmp_path)
    program.send_signal(signal.SIGINT)
    program.communicate(timeout=60)
    assert program.returncode == 130
    wait_until(lambda: not any(job.live for job in read_queue([submission.job_name]).values()))
    assert not is_alive(worker)
    assert not list(tmp_path.glob(".*.tmp"))
    assert counts(tmp_path)["failed"] == 2

    (tmp_path / "mended").touch()
    run_tasks("work", make_tasks(tmp_path, a=None, b=None), Execution(), tmp_path / "jobs")
    assert counts(tmp_path)["failed"] == 0


def test_settings_reach_slurm_and_an_odd_path_stays_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "64")
    monkeypatch.setenv("SBATCH_ACCOUNT", "default")
    monkeypatch.setenv("SBATCH_JOB_NAME", "mine")
    folder = tmp_path / 'it\'s "100%x" #1 $(touch made); é'
    folder.mkdir()
    settings = {"time": "1:30:00", "mem": "1G", "account": "lab"}
    assert run(folder, make_tasks(folder, a=None, b=None), **settings) == Outcome(2)
    (submission,) = list_submissions(folder / "jobs")
    shown = subprocess.check_output(["scontrol", "show", "job", submission.job_id], text=True)
    assert all(text in shown for text in ("TimeLimit=01:30:00", "Node=1G", "Account=lab"))
    assert (submission.folder / "1.log").exists()
    assert set(output(folder, "a")["environ"].values()) == {"1"}
    assert not (tmp_path / "made").exists()


def test_a_job_that_slurm_refuses_is_a_usage_error(tmp_path):
    with pytest.raises(UsageError, match="invalid partition"):
        run(tmp_path, make_tasks(tmp_path, a=None), partition="nowhere")


def test_a_job_that_could_never_start_does_not_hang(tmp_path):
    (failure,) = run(tmp_path, make_tasks(tmp_path, a=None), cpus=9999).failed
    assert "would never start" in failure.reason


def test_a_refused_curate_leaves_the_workspace_as_it_was(study, work):
    before = bpbench_json("status", workspace=work)["datasets"]
    slurm = ("--sbp", "90:140", "--executor", "slurm", "--partition", "nowhere")
    for name in ("local", "other"):
        bpbench(
            "curate", "--from", study.source, "--name", name, *slurm, workspace=work, exit_code=2
        )
    assert bpbench_json("status", workspace=work)["datasets"] == before
