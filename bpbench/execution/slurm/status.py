"""Sums up the job arrays of a workspace."""

from pathlib import Path
from typing import Any

from bpbench.console import log
from bpbench.execution.slurm.commands import Queue, SlurmError, read_queue
from bpbench.execution.slurm.submissions import Submission, list_submissions, task_states
from bpbench.maintenance.clean import is_abandoned

STATES = ("done", "running", "waiting", "failed")


def _is_settled(submission: Submission) -> bool:
    """Every task has recorded its end, so SLURM need not be asked."""
    return all(state.recorded or state.retried for state in task_states(submission, {}))


def _ask_queue(submissions: list[Submission]) -> Queue | None:
    """None if SLURM is needed and does not answer."""
    try:
        return read_queue([one.job_name for one in submissions if not _is_settled(one)])
    except SlurmError as error:
        log(f"warning: {error.cause}")
        return None


def job_arrays(jobs_dir: Path) -> list[dict[str, Any]]:
    """Each array with its tasks' states. A task that was since retried counts in its new array."""
    submissions = list_submissions(jobs_dir)
    queue = _ask_queue(submissions)
    arrays = []
    for submission in submissions:
        tasks = [
            {"name": task.name, "state": state.state, "reason": state.reason or None}
            if queue is not None or state.recorded
            else {"name": task.name, "state": "unknown", "reason": "SLURM did not answer."}
            for task, state in zip(
                submission.tasks, task_states(submission, queue or {}), strict=True
            )
            if not state.retried
        ]
        if tasks:
            arrays.append(
                {
                    "job_id": submission.job_id,
                    "stage": submission.label,
                    "created": submission.created,
                    "logs": submission.folder,
                    **{state: sum(task["state"] == state for task in tasks) for state in STATES},
                    "tasks": tasks,
                }
            )
    return arrays


def busy_jobs(jobs_dir: Path) -> list[str]:
    return [one["job_id"] for one in job_arrays(jobs_dir) if one["running"] or one["waiting"]]


def spent_job_folders(jobs_dir: Path) -> list[Path]:
    """The folders of arrays with nothing left to run or to report, and of those never sent."""
    needed = {one["logs"] for one in job_arrays(jobs_dir) if one["done"] < len(one["tasks"])}
    sent = {submission.folder for submission in list_submissions(jobs_dir)}
    return [
        folder
        for folder in sorted(jobs_dir.glob("[0-9]" * 8 + "-" + "[0-9]" * 6 + "-*"))
        if folder not in needed and (folder in sent or is_abandoned(folder))
    ]
