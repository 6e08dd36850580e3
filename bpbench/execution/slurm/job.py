"""What one job of a SLURM array does, on its compute node."""

import pickle
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from bpbench.console import log
from bpbench.execution.cores import allowed_cores
from bpbench.execution.pool import run_pool
from bpbench.execution.slurm.submissions import record_event
from bpbench.execution.stopping import Stopped, exit_now, stop_on_signals
from bpbench.execution.tasks import Failure, Task

_TERMINATED = "signal 15"


def _begin(call: Callable[[], object], folder: Path, job: int, index: int) -> None:
    record_event(folder, job, task=index, state="running")
    call()


def run_job(
    folder: Path, job: int, pickles: dict[int, bytes], search_path: list[str], isolate: bool
) -> None:
    """Run tasks, each in its own process, so that one that is killed leaves the rest to go on."""
    # submitit's own handler ignores SIGTERM, and a cancelled job would linger.
    stop_on_signals()
    sys.path += [entry for entry in search_path if entry not in sys.path]
    record_event(folder, job)
    indices: list[int] = []
    tasks: list[Task] = []
    for index, data in pickles.items():
        task = pickle.loads(data)
        if task.is_done():
            record_event(folder, job, task=index, state="done")
        else:
            indices.append(index)
            tasks.append(replace(task, call=partial(_begin, task.call, folder, job, index)))
    failures = []

    def report(place: int, failure: Failure | None) -> None:
        log(f"{tasks[place].name}: {failure.reason if failure else 'done'}")
        if failure is None:
            record_event(folder, job, task=indices[place], state="done")
            return
        failures.append(failure)
        # SLURM ends a job by sending SIGTERM to all its processes, and knows the reason better.
        if _TERMINATED not in failure.reason:
            details = {"reason": failure.reason, "refused": failure.refused}
            record_event(folder, job, task=indices[place], state="failed", **details)

    try:
        run_pool(tasks, allowed_cores(), True, report, slots=[{}] if isolate else ())
    except Stopped as stopped:
        exit_now(stopped.exit_code)
    if failures:
        # So that SLURM shows the job as failed, and `afterok` dependencies hold.
        sys.exit(1)
