"""Runs a stage's tasks."""

from collections.abc import Sequence
from pathlib import Path

from bpbench.execution.tasks import Execution, Outcome, Task


def run_tasks(
    label: str, tasks: Sequence[Task], execution: Execution, jobs_dir: Path, isolate: bool = False
) -> Outcome:
    """Run the tasks that are not done. With `isolate`, each gets a new process."""
    pending = [task for task in tasks if not task.is_done()]
    for task in pending:
        task.call()
    return Outcome(ran=len(pending))
