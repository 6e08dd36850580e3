"""Runs a stage's tasks."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bpbench.console import progress
from bpbench.errors import BpbenchError, UsageError
from bpbench.execution.pool import run_pool
from bpbench.execution.sharding import assign
from bpbench.execution.tasks import Execution, Failure, Outcome, Task

_MOST_NAMED = 50


def run_tasks(
    label: str, tasks: Sequence[Task], execution: Execution, jobs_dir: Path, isolate: bool = False
) -> Outcome:
    """Run the tasks that are not done. With `isolate`, each gets a new process.

    Every shard must be given the same tasks in the same order, whether they are done or not.
    """
    if shard := execution.shard:
        owners = assign([task.size for task in tasks], shard.count)
        tasks = [task for task, owner in zip(tasks, owners, strict=True) if owner == shard.index]
    pending = [task for task in tasks if not task.is_done()]
    if pending and execution.slurm:
        from bpbench.execution.slurm.follow import run_on_slurm

        outcome = run_on_slurm(label, pending, execution.slurm, jobs_dir, isolate)
    else:
        outcome = _run_here(label, pending, execution, isolate) if pending else Outcome(0)
        if jobs_dir.is_dir():
            from bpbench.execution.slurm.submissions import list_submissions, mark_retried

            done = {task.name for task in tasks} - {failure.task for failure in outcome.failed}
            mark_retried(list_submissions(jobs_dir), label, done)
    return replace(outcome, partial=True) if shard else outcome


def _run_here(label: str, pending: list[Task], execution: Execution, isolate: bool) -> Outcome:
    failed: dict[int, Failure] = {}
    with progress(label, sum(task.size for task in pending)) as advance:

        def report(index: int, failure: Failure | None) -> None:
            advance(pending[index].size)
            if failure:
                failed[index] = failure

        run_pool(pending, execution.jobs, isolate, report, execution.slots)
    failures = tuple(failed[index] for index in sorted(failed))
    return Outcome(len(pending) - len(failures), failures)


def raise_failures(label: str, outcome: Outcome) -> None:
    """Raise one error that names every failed task, if there is any."""
    if not outcome.failed:
        return
    by_reason = defaultdict(list)
    for failure in outcome.failed[:_MOST_NAMED]:
        by_reason[failure.reason].append(failure.task)
    count = len(outcome.failed)
    lines = [
        f"{label}: {count} of {count + outcome.ran} tasks failed.",
        *(f"{', '.join(names)}: {reason}" for reason, names in by_reason.items()),
        *([f"... and {count - _MOST_NAMED} more."] if count > _MOST_NAMED else []),
    ]
    kind = UsageError if all(failure.refused for failure in outcome.failed) else BpbenchError
    raise kind(
        "\n".join(lines), "Finished tasks are kept, so a rerun repeats only the tasks that failed."
    )
