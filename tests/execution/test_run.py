import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace

import pytest

from bpbench.errors import BpbenchError, UsageError
from bpbench.execution.run import raise_failures, run_tasks
from bpbench.execution.tasks import Execution, Outcome, Shard
from tests.support.tasks import (
    calls,
    hanging_pid,
    is_alive,
    kill_another_thread,
    make_tasks,
    output,
    start_program,
    wait_until,
)


def run(folder, tasks, isolate=False, **execution):
    return run_tasks("work", tasks, Execution(**execution), folder / "jobs", isolate)


def test_one_job_runs_in_this_process_largest_first(tmp_path):
    assert run(tmp_path, make_tasks(tmp_path, a=None, b=None)[::-1]) == Outcome(2)
    assert calls(tmp_path) == ["a", "b"]
    assert output(tmp_path, "a")["pid"] == os.getpid()


def test_isolated_tasks_never_share_a_process(tmp_path):
    run(tmp_path, make_tasks(tmp_path, a=None, b=None), isolate=True)
    assert len({os.getpid(), output(tmp_path, "a")["pid"], output(tmp_path, "b")["pid"]}) == 3


def test_workers_share_the_cores_out(tmp_path):
    run(tmp_path, make_tasks(tmp_path, a=None, b=None), jobs=2)
    assert set(output(tmp_path, "a")["environ"].values()) == {"1"}


@pytest.mark.parametrize("may_fork", [True, False])
def test_a_failed_or_killed_task_is_named_and_redone_alone(tmp_path, request, may_fork):
    if not may_fork:
        request.getfixturevalue("spawned")
    tasks = make_tasks(tmp_path, a="kill", b="raise", c=None, d=None)
    outcome = run(tmp_path, tasks, jobs=2)
    assert outcome.ran == 2
    with pytest.raises(
        BpbenchError, match=r"(?s)a: .*memory.*b: .*a bug.*only the tasks that failed"
    ) as raised:
        raise_failures("work", outcome)
    assert raised.value.exit_code == 1
    assert not list(tmp_path.glob(".*.tmp"))

    (tmp_path / "mended").touch()
    assert run(tmp_path, tasks, jobs=2) == Outcome(2)
    assert sorted(calls(tmp_path)) == ["a", "a", "b", "b", "c", "d"]


def test_refused_input_stays_a_usage_error(tmp_path):
    with pytest.raises(UsageError, match=r"a: bad input\. Mend it\."):
        raise_failures("work", run(tmp_path, make_tasks(tmp_path, a="refuse")))


def test_shards_cover_every_task_once_and_look_only_at_their_own(tmp_path):
    asked = []
    tasks = [
        replace(task, is_done=lambda task=task: asked.append(task.name) or task.is_done())
        for task in make_tasks(tmp_path, **dict.fromkeys("abcde"))
    ]
    assert all(run(tmp_path, tasks, shard=Shard(i, 7)).partial for i in range(7))
    assert sorted(calls(tmp_path)) == sorted(asked) == list("abcde")
    assert run(tmp_path, tasks) == Outcome(0)


@pytest.mark.parametrize(
    ("number", "send", "exit_code"),
    [
        (signal.SIGINT, os.killpg, 130),
        (signal.SIGTERM, kill_another_thread, 143),
        (signal.SIGTERM, os.killpg, 143),
        (signal.SIGKILL, os.kill, -9),
    ],
)
def test_no_worker_outlives_a_stopped_program(tmp_path, number, send, exit_code):
    program = start_program(
        "import threading; threading.Timer(60, int).start()\n"
        f"folder = Path({str(tmp_path)!r})\n"
        "run_tasks('work', make_tasks(folder, a='hang', b='hang'), Execution(2), folder)"
    )
    workers = [hanging_pid(tmp_path, name) for name in "ab"]
    send(program.pid, number)
    assert program.communicate(timeout=30) == ("", "")
    assert program.returncode == exit_code
    wait_until(lambda: not any(map(is_alive, workers)))
    assert not list(tmp_path.glob("*.out"))
    assert number == signal.SIGKILL or not list(tmp_path.glob(".*.tmp"))


def test_what_a_worker_prints_stays_out_of_the_result():
    program = start_program(
        "task = Task('a', lambda: print('chatter'), lambda: False)\n"
        "run_tasks('work', [task], Execution(2), Path('none'))"
    )
    assert program.communicate() == ("", "chatter\n")


def test_on_a_terminal_a_workers_bar_shows_with_its_note(tmp_path):
    script = """if True:
        import time
        from pathlib import Path
        from bpbench.console import progress
        from bpbench.execution.run import run_tasks
        from bpbench.execution.tasks import Execution, Task

        def train():
            with progress("training [b]x", 4) as advance:
                for step in range(3):
                    time.sleep(0.3)
                    advance(1, f"loss 0.{step}5")

        run_tasks("all", [Task(n, train, lambda: False) for n in "ab"], Execution(2), Path("none"))
    """
    ours, theirs = os.openpty()
    environ = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen([sys.executable, "-c", script], stderr=theirs, env=environ) as program:
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert program.returncode == 0
    assert re.search(r"training \[b\]x[^\n]* 50%[^\n]*loss 0.15", shown.decode())
