"""Runs tasks on SLURM: submits those that are not in the queue already, and follows them all."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from bpbench.console import log, progress
from bpbench.execution.slurm.commands import MEANINGS, Queue, SlurmError, cancel, read_queue
from bpbench.execution.slurm.submissions import (
    Submission,
    list_submissions,
    mark_retried,
    record_event,
    task_states,
)
from bpbench.execution.slurm.submit import PackedTask, submit, wrap
from bpbench.execution.stopping import stops_held_back
from bpbench.execution.tasks import Failure, Outcome, Slurm, Task

_POLL_S = (0.5, 15.0)
_PATIENCE_S = 900.0
"""How long the controller may stay silent, as it does while it restarts."""
_REMIND_S = 1800.0
_FILE_LAG_S = 60.0
"""How long NFS may hide a file that another node wrote."""


@dataclass
class _Followed:
    submission: Submission
    packed_tasks: dict[int, PackedTask]
    """The tasks that have not ended, by their index in the submission."""
    submitted_here: bool


@dataclass
class _Run:
    label: str
    slurm: Slurm
    jobs_dir: Path
    isolate: bool
    followed: list[_Followed] = field(default_factory=list)
    done: list[Task] = field(default_factory=list)
    failed: list[Failure] = field(default_factory=list)
    told: dict[str, float] = field(default_factory=dict)
    """When each reason for waiting was last shown."""

    def start(self, tasks: Sequence[Task]) -> None:
        packed_tasks = {packed.key: packed for packed in map(wrap, tasks)}
        earlier = [one for one in list_submissions(self.jobs_dir) if one.label == self.label]
        queue = read_queue([submission.job_name for submission in earlier])
        for submission in earlier:
            states = task_states(submission, queue)
            # A task may have ended since the stage looked for its output.
            for task, state in zip(submission.tasks, states, strict=True):
                packed = packed_tasks.get(task.key)
                if packed and state.state == "done" and packed.task.is_done():
                    self.done.append(packed_tasks.pop(task.key).task)
            live = {
                index: packed_tasks.pop(task.key)
                for index, task in enumerate(submission.tasks)
                if task.key in packed_tasks and states[index].state in ("waiting", "running")
            }
            if live:
                log(f"{self.label}: SLURM job {submission.job_id} already has {len(live)} tasks.")
                self.followed.append(_Followed(submission, live, submitted_here=False))
        if packed_tasks:
            self.send(list(packed_tasks.values()))

    def send(self, packed_tasks: list[PackedTask]) -> None:
        gpus, slurm = [p for p in packed_tasks if p.task.gpu and self.slurm.gpus], self.slurm
        if gpus:
            self._submit(gpus, slurm)
        if others := [packed for packed in packed_tasks if not (gpus and packed.task.gpu)]:
            partition = (slurm.gpus and slurm.cpu_partition) or slurm.partition
            self._submit(others, replace(slurm, gpus=None, partition=partition))

    def _submit(self, packed_tasks: list[PackedTask], slurm: Slurm) -> None:
        earlier = list_submissions(self.jobs_dir)
        with stops_held_back():
            submission = submit(self.label, packed_tasks, slurm, self.jobs_dir, self.isolate)
            self.followed.append(
                _Followed(submission, dict(enumerate(packed_tasks)), submitted_here=True)
            )
        mark_retried(earlier, self.label, {packed.task.name for packed in packed_tasks})
        log(
            f"{self.label}: submitted {len(packed_tasks)} tasks as SLURM job {submission.job_id}. "
            f"Logs: {submission.folder}"
        )

    def _tell_reasons(self, queue: Queue) -> None:
        waits = [e.reason for e in queue.values() if e.state == "PENDING" and not e.never_starts]
        for reason in sorted(set(waits) - {"None", ""}):
            if time.monotonic() - self.told.get(reason, -math.inf) > _REMIND_S:
                self.told[reason] = time.monotonic()
                meaning = f" ({MEANINGS[reason]})" if reason in MEANINGS else ""
                log(f"{self.label}: jobs waiting for {reason}{meaning}: {waits.count(reason)}")

    def look(self) -> float:
        """Take in the tasks that have ended, and return their size."""
        queue = read_queue([one.submission.job_name for one in self.followed if one.packed_tasks])
        self._tell_reasons(queue)
        size, stranded = 0.0, []
        for one in self.followed:
            if not one.packed_tasks:
                continue
            _cancel_unstartable(one.submission, queue)
            states = task_states(one.submission, queue)
            for index in [i for i in one.packed_tasks if states[i].state in ("done", "failed")]:
                packed, state = one.packed_tasks.pop(index), states[index]
                if state.state == "done" or packed.task.is_done():
                    self.done.append(packed.task)
                elif state.stranded:
                    stranded.append(packed)
                    continue
                else:
                    self.failed.append(Failure(packed.task.name, state.reason, state.refused))
                size += packed.task.size
        if stranded:
            self.send(stranded)
        return size

    def follow(self, total: float) -> None:
        began = answered = time.monotonic()
        with progress(self.label, total) as advance:
            while any(one.packed_tasks for one in self.followed):
                time.sleep(min(max((time.monotonic() - began) / 20, _POLL_S[0]), _POLL_S[1]))
                try:
                    if size := self.look():
                        advance(size)
                    answered = time.monotonic()
                except SlurmError:
                    if time.monotonic() - answered > _PATIENCE_S:
                        raise
        unseen, deadline = self.done, time.monotonic() + _FILE_LAG_S
        while (unseen := [task for task in unseen if not task.is_done()]) and (
            time.monotonic() < deadline
        ):
            time.sleep(1)

    def cancel(self) -> None:
        for one in self.followed:
            if one.submitted_here and one.packed_tasks:
                with suppress(SlurmError):
                    cancel(one.submission.job_id)


def _cancel_unstartable(submission: Submission, queue: Queue) -> None:
    for index, task in enumerate(submission.tasks):
        entry = queue.get((submission.job_name, task.job))
        if entry and entry.never_starts:
            reason = f"SLURM would never start its job ({entry.reason}). {entry.never_starts}"
            record_event(submission.folder, task.job, task=index, state="failed", reason=reason)
    for (name, _), entry in queue.items():
        if name == submission.job_name and entry.never_starts:
            cancel(entry.job_id)


def run_on_slurm(
    label: str, tasks: Sequence[Task], slurm: Slurm, jobs_dir: Path, isolate: bool
) -> Outcome:
    run = _Run(label, slurm, jobs_dir, isolate)
    try:
        run.start(tasks)
        if slurm.detach:
            log("`bpbench status` shows its progress. When it is done, run the same command again.")
            return Outcome(0, partial=True)
        run.follow(sum(task.size for task in tasks))
    except BaseException as error:
        # Only a signal cancels: after an error here, the jobs' work is still worth having.
        if not isinstance(error, Exception):
            run.cancel()
        raise
    return Outcome(len(run.done), tuple(sorted(run.failed, key=lambda failure: failure.task)))
