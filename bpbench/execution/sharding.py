"""Divides a stage's tasks among N commands that know nothing of each other."""

import heapq
import os
import re
import subprocess
from collections.abc import Mapping, Sequence

from bpbench.errors import UsageError
from bpbench.execution.tasks import Shard

# The variables that hold an array job's own index, its first and last, and the step.
_ARRAY_VARIABLES = (
    (
        "SLURM_ARRAY_TASK_ID",
        "SLURM_ARRAY_TASK_MIN",
        "SLURM_ARRAY_TASK_MAX",
        "SLURM_ARRAY_TASK_STEP",
    ),
    ("SGE_TASK_ID", "SGE_TASK_FIRST", "SGE_TASK_LAST", "SGE_TASK_STEPSIZE"),
    ("PBS_ARRAY_INDEX", "", "", ""),
    ("PBS_ARRAYID", "", "", ""),
    ("LSB_JOBINDEX", "", "LSB_JOBINDEX_END", "LSB_JOBINDEX_STEP"),
)
_PBS_RANGE = re.compile(
    r"(?:array_indices_submitted|job_array_request) = (\d+)-(\d+)(?::(\d+))?(?:%\d+)?\s*$", re.M
)
_GIVE_THE_COUNT = "Give the number of shards, as in `--shard auto/8`, or give `--shard i/N`."


def assign(sizes: Sequence[float], count: int) -> list[int]:
    """Give each item one of `count` shards: the largest first, each to the lightest so far."""
    loads = [(0.0, 0, shard) for shard in range(min(count, len(sizes)))]
    shards = [0] * len(sizes)
    for item in sorted(range(len(sizes)), key=lambda item: -sizes[item]):
        load, items, shard = loads[0]
        shards[item] = shard
        heapq.heapreplace(loads, (load + sizes[item], items + 1, shard))
    return shards


def parse_shard(text: str, environ: Mapping[str, str] = os.environ) -> Shard:
    """Read `i/N`, or `auto` or `auto/N`, which take their place in a scheduler's job array."""
    match = re.fullmatch(r"(\d{1,9}|auto)/(\d{1,9})|auto", text.strip())
    if not match:
        raise UsageError(
            f"--shard '{text}' is not i/N, auto or auto/N.",
            "`--shard 0/4` is the first of four shards.",
        )
    count = int(match[2]) if match[2] else None
    if count == 0:
        raise UsageError(f"--shard {text} asks for no shards.", "N must be at least 1.")
    if count is None or match[1] == "auto":
        return _array_shard(environ, count)
    if int(match[1]) >= count:
        raise UsageError(
            f"--shard {text} is out of range.",
            f"Shards count from 0, so they are 0/{count} to {count - 1}/{count}.",
        )
    return Shard(int(match[1]), count)


def _number(environ: Mapping[str, str], name: str) -> int | None:
    # SGE sets its variables to "undefined" outside an array.
    text = environ.get(name, "").strip()
    return int(text) if text.isdecimal() else None


def _array_shard(environ: Mapping[str, str], count: int | None) -> Shard:
    for names in _ARRAY_VARIABLES:
        index, first, last, step = (_number(environ, name) for name in names)
        # LSF counts from 1, and gives a job outside any array the index 0.
        if index is not None and (index or not names[0].startswith("LSB")):
            break
    else:
        raise UsageError(
            "--shard auto needs a job array, but none of "
            f"{', '.join(names[0] for names in _ARRAY_VARIABLES)} is set.",
            "Submit the command as an array, or give `--shard i/N`.",
        )
    if count is not None:
        # Any N consecutive places give every remainder, and a rerun of some keeps their shards.
        return Shard(index % count, count)

    step = step or 1
    jobs = _number(environ, "SLURM_ARRAY_TASK_COUNT") if names[0].startswith("SLURM") else None
    if names[0].startswith("PBS"):
        first, last, step = _pbs_range(environ)
    elif names[0].startswith("LSB"):
        first = 1
    elif jobs and last is None:
        first = first or 0
        last = first + (jobs - 1) * step
    if first is None or last is None:
        raise UsageError(f"{names[0]} is set, but the array's size is unknown.", _GIVE_THE_COUNT)
    places = range(first, last + 1, step)
    if index not in places or jobs not in (None, len(places)):
        raise UsageError(
            f"{names[0]} is {index}, in an array that is not evenly spaced from {first} to {last}.",
            _GIVE_THE_COUNT,
        )
    return Shard(places.index(index), len(places))


def _pbs_range(environ: Mapping[str, str]) -> tuple[int | None, int | None, int]:
    """PBS tells a job its index alone. The range is an attribute of the parent job."""
    parent = environ.get("PBS_ARRAY_ID") or re.sub(r"\[\d+]", "[]", environ.get("PBS_JOBID", ""))
    try:
        answer = parent and subprocess.check_output(
            ["qstat", "-f", parent], text=True, timeout=60, stderr=subprocess.DEVNULL
        )
    except (OSError, subprocess.SubprocessError):
        answer = ""
    match = _PBS_RANGE.search(answer)
    return (int(match[1]), int(match[2]), int(match[3] or 1)) if match else (None, None, 1)
