"""How many cores this process may use, and how to keep thread pools within them."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath

_ALLOCATION_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",  # PBS Professional
    "PBS_NUM_PPN",  # Torque
    "NSLOTS",  # SGE
    "LSB_DJOB_NUMPROC",  # LSF
)
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "TF_NUM_INTRAOP_THREADS",
    "TF_NUM_INTEROP_THREADS",
    "NPROC",  # XLA, under JAX
)


def _positive(environ: Mapping[str, str], *names: str) -> list[int]:
    texts = (environ.get(name, "").strip() for name in names)
    return [int(text) for text in texts if text.isdecimal() and int(text) > 0]


def cgroup_quotas(root: Path = Path("/")) -> Iterator[int]:
    """The CPU quotas, in whole cores, of this process's control groups and those above them."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        group = PurePosixPath(path.lstrip("/"))
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / controllers / level
            # No quota is "max" in version 2 and -1 in version 1.
            with suppress(OSError, ValueError):
                text = " ".join((folder / file).read_text() for file in files)
                quota_us, period_us = map(int, text.split())
                if quota_us > 0:
                    yield max(1, quota_us // period_us)


def allowed_cores() -> int:
    """The least of what the affinity mask, the control groups and the scheduler allow."""
    has_mask = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1
    return min([cores, *cgroup_quotas(), *_positive(os.environ, *_ALLOCATION_VARIABLES)])


def allowed_threads() -> int:
    """The threads that one task may use: in a worker, its share of the cores."""
    return min([allowed_cores(), *_positive(os.environ, "OMP_NUM_THREADS")])


def limit_threads(threads: int) -> None:
    """Cap the pools of libraries that are not loaded yet. A user's own lower cap stays."""
    for name in THREAD_VARIABLES:
        os.environ[name] = str(min([threads, *_positive(os.environ, name, "OMP_NUM_THREADS")]))
