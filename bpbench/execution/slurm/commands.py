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
_SIZES = "Check --time, --mem, --cpus and --gpus against the limits of the partition and the QOS."
_NEVER_STARTS = {
    r"Partition(TimeLimit|Config)|BadConstraints|Max\w+Per(Job|Node)|MaxMemPerLimit": _SIZES,
    r"QOSMin": (
        "The cluster's QOS (quality of service) allows only larger jobs. Ask for more --cpus, "
        "--mem or --gpus, or choose another qos."
    ),
    r"Invalid(Account|QOS)|(Account|QOS)NotAllowed": "Check --account and the profile's qos.",
    r"JobHoldMaxRequeue|launch.failed": "It failed to start on a node. See its log.",
}
"""Reasons for waiting that no amount of waiting removes, each with its fix."""
_OF_ANY_PARTITION = "JobHoldMaxRequeue|launch.failed|Invalid"
MEANINGS = {
    "PartitionNodeLimit": "too few of the partition's nodes are up, or large enough",
    "Priority": "other jobs come first",
    "Resources": "the nodes are busy",
}


class SlurmError(BpbenchError):
    """SLURM is not there, or did not answer."""


@dataclass(frozen=True)
class QueueEntry:
    job_id: str
    state: str
    reason: str
    partitions: str = ""

    @property
    def live(self) -> bool:
        return self.state not in _ENDED

    @property
    def never_starts(self) -> str | None:
        """The fix, if it never will. Of several partitions, the reason may be that of just one."""
        sure = "," not in self.partitions or re.search(_OF_ANY_PARTITION, self.reason)
        fixes = (fix for form, fix in _NEVER_STARTS.items() if re.search(form, self.reason))
        return next(fixes, None) if self.state == "PENDING" and sure else None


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
        last_line = done.stderr.strip().splitlines()[-1:] or [f"exit {done.returncode}"]
        raise SlurmError(f"SLURM did not answer: {last_line[0]}", "Check that `sinfo` works here.")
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
        *("--all", "--array", "--noheader", "--states=all", "--format=%j|%K|%i|%T|%r|%P"),
        f"--name={','.join(names)}",
    )
    rows = [line.strip().split("|", 5) for line in answer.splitlines() if line.count("|") >= 4]
    return {
        (name, int(place) if place.isdecimal() else 0): QueueEntry(*entry)
        for name, place, *entry in rows
    }


def cancel(job_id: str) -> None:
    _ask("scancel", "--quiet", job_id)
