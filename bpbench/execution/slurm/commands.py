"""Questions to SLURM. None needs `sacct`, which many clusters lack."""

import os
import re
import subprocess
from collections.abc import Collection
from dataclasses import dataclass

from bpbench.errors import BpbenchError

_DEFAULT_ARRAY_SIZE = 1001
_ENDED = (
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "REVOKED",
    "TIMEOUT",
)
# Reasons for waiting that no amount of waiting removes.
_NEVER_STARTS = re.compile(
    r"Partition(Time|Node)Limit|PartitionConfig|BadConstraints|Max\w+PerJob|launch.failed"
)


class SlurmError(BpbenchError):
    """SLURM is not there, or did not answer."""


@dataclass(frozen=True)
class QueueEntry:
    job_id: str
    state: str
    reason: str

    @property
    def live(self) -> bool:
        return self.state not in _ENDED

    @property
    def never_starts(self) -> bool:
        return self.state == "PENDING" and bool(_NEVER_STARTS.search(self.reason))


Queue = dict[tuple[str, int], QueueEntry]
"""By job name and place in the array. SLURM forgets a job some minutes after it ends."""


def _ask(*command: str) -> str:
    # A user's own defaults for these commands could hide our jobs.
    environ = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", env=environ, timeout=120
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SlurmError(
            f"`{command[0]}` did not run: {error}", "Use a machine that can submit SLURM jobs."
        ) from None
    if done.returncode:
        said = done.stderr.strip().splitlines()[-1:] or [f"exit {done.returncode}"]
        raise SlurmError(f"SLURM did not answer: {said[0]}", "Check that `sinfo` works here.")
    return done.stdout


def array_limit() -> int:
    """The most jobs that one array may hold."""
    config = _ask("scontrol", "show", "config")
    limits = re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", config)
    return max(1, min(map(int, limits), default=_DEFAULT_ARRAY_SIZE))


def read_queue(names: Collection[str]) -> Queue:
    """Look jobs up by name: numbers are reused, and `squeue` fails on one it has forgotten."""
    if not names:
        return {}
    answer = _ask(
        "squeue",
        *("--all", "--array", "--noheader", "--states=all", "--format=%j|%K|%i|%T|%r"),
        f"--name={','.join(names)}",
    )
    rows = [line.strip().split("|", 4) for line in answer.splitlines() if line.count("|") >= 4]
    return {
        (name, int(place) if place.isdecimal() else 0): QueueEntry(*entry)
        for name, place, *entry in rows
    }


def cancel(job_id: str) -> None:
    _ask("scancel", "--quiet", job_id)
