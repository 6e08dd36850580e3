"""Small tasks that succeed, fail, die or hang on demand."""

import json
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from bpbench.errors import UsageError
from bpbench.execution.tasks import Task
from bpbench.storage.atomic import atomic_file

ROOT = Path(__file__).parents[2]


def _work(folder, name, fault):
    with (folder / "calls").open("a") as calls:
        calls.write(f"{name}\n")
    with atomic_file(folder / f"{name}.out") as path:
        path.write_text(json.dumps({"pid": os.getpid(), "environ": _thread_caps()}))
        if (folder / "mended").exists():
            return
        if fault == "raise":
            raise ZeroDivisionError("a bug")
        if fault == "refuse":
            raise UsageError("bad input.", "Mend it.")
        if fault == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        if fault == "kill-job":
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(100)
        if fault == "hang":
            (folder / f"{name}.pid").write_text(str(os.getpid()))
            wait_until((folder / "mended").exists, 300)


def _thread_caps():
    return {name: value for name, value in os.environ.items() if name.endswith("_THREADS")}


def make_tasks(folder, **faults):
    """Tasks in falling order of size, so that they start in the order given."""
    return [
        Task(name, partial(_work, folder, name, fault), (folder / f"{name}.out").exists, 100 - i)
        for i, (name, fault) in enumerate(faults.items())
    ]


def calls(folder):
    return (folder / "calls").read_text().split()


def output(folder, name):
    return json.loads((folder / f"{name}.out").read_text())


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def hanging_pid(folder, name):
    path = folder / f"{name}.pid"
    wait_until(lambda: path.exists() and path.read_text())
    return int(path.read_text())


def kill_another_thread(pid, number):
    """Leaves the main thread asleep, as a signal that comes just before it sleeps does."""
    import pytest  # Not at the top: every worker and SLURM job of the tests imports this module.

    if sys.platform != "linux":
        pytest.skip("needs Linux's thread ids")
    time.sleep(0.3)
    threads = {int(path.name) for path in Path(f"/proc/{pid}/task").iterdir()}
    os.kill(min(threads - {pid}), number)


def is_alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return bool(state.stdout.strip()) and not state.stdout.strip().startswith("Z")


def start_program(body):
    """Start `bpbench` with its command replaced by some lines of Python."""
    script = (
        "from pathlib import Path\n"
        "from bpbench.cli import main\n"
        "from bpbench.execution.run import *\n"
        "from bpbench.execution.tasks import *\n"
        "from tests.support.tasks import make_tasks\n"
        f"main.run_command = lambda _: exec({body!r}, globals())\n"
        "main.main()"
    )
    return subprocess.Popen(
        [sys.executable, "-c", script],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
