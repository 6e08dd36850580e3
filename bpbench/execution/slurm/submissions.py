"""What was sent to SLURM, and how far it got: a folder for each job array.

`submission.json` lists the tasks. Each job appends what happens to its own `N.events`, so the
outcome can be read long after SLURM has forgotten the job.
"""

import json
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal

from bpbench.console import log
from bpbench.execution.slurm.commands import Queue, QueueEntry, SlurmError, read_queue
from bpbench.storage.checksummed import DamagedFileError, read_json, write_json

_LOG_TAIL_BYTES = 8192
_TIMED_OUT = "its job timed out (SLURM state TIMEOUT). Ask for more --time."
_OUT_OF_MEMORY = "its job ran out of memory. Ask for more --mem."
_CANCELLED = "its job was cancelled."
_REASON_BY_STATE = {
    "TIMEOUT": _TIMED_OUT,
    "OUT_OF_MEMORY": _OUT_OF_MEMORY,
    "CANCELLED": _CANCELLED,
    "PREEMPTED": "its job was pre-empted.",
    "NODE_FAIL": "its node failed.",
}
_STATE_BY_LOG_LINE = {
    "DUE TO TIME LIMIT": "TIMEOUT",
    "DUE TO PREEMPTION": "PREEMPTED",
    "DUE TO NODE FAILURE": "NODE_FAIL",
    "oom.kill": "OUT_OF_MEMORY",
    r"CANCELLED AT \S+ \*": "CANCELLED",
}
STATES = ("done", "running", "waiting", "failed")


@dataclass(frozen=True)
class SubmittedTask:
    name: str
    key: str
    """The task's identity, by which a second command knows work that is already in the queue."""
    job: int
    """Its job's place in the array."""


@dataclass(frozen=True)
class Submission:
    folder: Path
    label: str
    job_id: str
    created: str
    tasks: tuple[SubmittedTask, ...]
    name: str = ""
    """Format 1 has none."""

    @property
    def job_name(self) -> str:
        return self.name or f"bpbench-{self.folder.name}"


@dataclass(frozen=True)
class TaskState:
    state: Literal["waiting", "running", "done", "failed"]
    reason: str = ""
    refused: bool = False
    recorded: bool = False
    """Its job wrote down how it ended."""
    stranded: bool = False
    """It never began, because its job died over another task."""
    retried: bool = False
    """A later command has taken it over."""


def log_path(folder: Path, job: int) -> Path:
    return folder / f"{job}.log"


def write_submission(submission: Submission) -> None:
    content = asdict(submission)
    write_json(content.pop("folder") / "submission.json", "submission", content)


def list_submissions(jobs_dir: Path) -> list[Submission]:
    """List the submissions, oldest first. Damaged ones are skipped: no result depends on them."""
    submissions = []
    for path in sorted(jobs_dir.glob("*/submission.json")):
        with suppress(DamagedFileError, FileNotFoundError):
            content = read_json(path, "submission")
            content["tasks"] = tuple(SubmittedTask(**task) for task in content["tasks"])
            submissions.append(Submission(path.parent, **content))
    return submissions


def record_event(folder: Path, writer: int | str, **event: object) -> None:
    # Losing a line to a full disk must not stop the work; the task's own output is the proof.
    with suppress(OSError), (folder / f"{writer}.events").open("a", encoding="ascii") as file:
        file.write("\n" + json.dumps(event))


def _events(folder: Path, writer: int | str) -> Iterator[dict[str, Any]]:
    with suppress(FileNotFoundError):
        for line in (folder / f"{writer}.events").read_bytes().splitlines():
            with suppress(ValueError):
                yield json.loads(line)


def _job_history(folder: Path, job: int) -> dict[int, TaskState]:
    states: dict[int, TaskState] = {}
    for event in _events(folder, job):
        if "task" in event:
            index = event.pop("task")
            states[index] = TaskState(**event)
        else:
            # The job began, perhaps anew after a requeue.
            states = {task: state for task, state in states.items() if state.state == "done"}
    return states


def _why_job_ended(folder: Path, job: int, entry: QueueEntry | None) -> str:
    tail, path = "", log_path(folder, job)
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _LOG_TAIL_BYTES))
        tail = file.read().decode(errors="replace")
    logged = (state for line, state in _STATE_BY_LOG_LINE.items() if re.search(line, tail))
    state = entry.state if entry and entry.state in _REASON_BY_STATE else next(logged, "")
    if state:
        return _REASON_BY_STATE[state]
    if not path.exists():
        return "its job ended with no log. Can the compute nodes write to the workspace?"
    return f"its job was killed or crashed. See {path}"


def task_states(submission: Submission, queue: Queue) -> list[TaskState]:
    """Read `queue` first: a job that ends between the two readings has then left its events."""
    folder = submission.folder
    jobs = {task.job for task in submission.tasks}
    histories = {job: _job_history(folder, job) for job in jobs}
    retried = {task for event in _events(folder, "retried") for task in event["tasks"]}
    states = []
    for index, task in enumerate(submission.tasks):
        history, entry = histories[task.job], queue.get((submission.job_name, task.job))
        state = history.get(index)
        if state and state.state in ("done", "failed"):
            state = replace(state, recorded=True)
        elif entry and entry.state == "COMPLETED":
            # NFS may not show its last events yet, or a full disk lost them.
            state = TaskState("done")
        elif entry and entry.live:
            pending = entry.state == "PENDING"
            state = TaskState("waiting", entry.reason) if pending else state or TaskState("waiting")
        else:
            reason = _why_job_ended(folder, task.job, entry)
            stranded = state is None and bool(history) and reason != _CANCELLED
            state = TaskState("failed", reason, stranded=stranded)
        states.append(replace(state, retried=state.state == "failed" and index in retried))
    return states


def mark_retried(submissions: list[Submission], label: str, names: Collection[str]) -> None:
    """Keep `status` from showing failures that have since been mended or sent again."""
    for submission in submissions:
        if submission.label != label:
            continue
        states = task_states(submission, {})
        tasks = [
            index
            for index, (task, state) in enumerate(zip(submission.tasks, states, strict=True))
            if task.name in names and state.state != "done" and not state.retried
        ]
        if tasks:
            record_event(submission.folder, "retried", tasks=tasks)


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
