"""Packs tasks into one SLURM job array, and submits it through submitit."""

import math
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import cloudpickle
import submitit
import xxhash

from bpbench.errors import UsageError
from bpbench.execution.cores import THREAD_VARIABLES
from bpbench.execution.sharding import assign
from bpbench.execution.slurm.commands import array_limit
from bpbench.execution.slurm.job import run_job
from bpbench.execution.slurm.submissions import (
    Submission,
    SubmittedTask,
    write_submission,
)
from bpbench.execution.tasks import Slurm, Task
from bpbench.spelling import setting

# These choose the cluster, or are a user's defaults for sbatch.
_KEPT_VARIABLES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SBATCH_")
# These would override the lines of the job script that the jobs are followed by.
_OVERRIDING_VARIABLES = ("JOB_NAME", "ARRAY_INX", "OUTPUT", "ERROR", "WAIT")


@dataclass(frozen=True)
class PackedTask:
    """A task, ready to send."""

    task: Task
    key: str
    data: bytes


def wrap(task: Task) -> PackedTask:
    data = cloudpickle.dumps(task)
    return PackedTask(task, task.identity or xxhash.xxh3_128_hexdigest(data), data)


@contextmanager
def _outside_any_job(slurm: Slurm) -> Iterator[None]:
    """Inside a job, SLURM's variables describe that job, and sbatch would pass them on."""
    given = {
        "PARTITION": slurm.partition,
        "ACCOUNT": slurm.account,
        "QOS": slurm.qos,
        "CONSTRAINT": slurm.constraint,
        "TIMELIMIT": slurm.time,
        "MEM_PER_NODE": slurm.mem,
        "GRES": slurm.gpus,
    }
    overriding = {*_OVERRIDING_VARIABLES, *(name for name, value in given.items() if value)}
    kept = {
        name: value
        for name, value in os.environ.items()
        if name.startswith(_KEPT_VARIABLES) and name.removeprefix("SBATCH_") not in overriding
    }
    with submitit.helpers.clean_env():
        os.environ.update(kept)
        yield


def _job_name(label: str, packed_tasks: Sequence[PackedTask], folder: Path, isolate: bool) -> str:
    """Name a job after its stage and any model, with a unique suffix to look it up by."""
    firsts = list(dict.fromkeys(packed.task.name.split(" ")[0] for packed in packed_tasks))
    what = [label]
    if isolate:
        what.append(f"{firsts[-1]}+{len(firsts) - 1}" if len(firsts) > 1 else firsts[-1])
    return re.sub(r"[^\w.+-]", "_", "-".join(["bpbench", *what, folder.name[-8:]]), flags=re.A)


def _executor(folder: Path, name: str, slurm: Slurm, jobs: int) -> submitit.SlurmExecutor:
    # submitit and sbatch each rewrite these in a path, and a new line would end the directive.
    if special := re.search(r"%[jtaA]|[\\\x00-\x1f]", str(folder)):
        raise UsageError(
            f"SLURM cannot use a workspace whose path holds {special[0]!r}: {folder.parent.parent}",
            f"Rename it, or give {setting('workspace')} a symbolic link to it.",
        )
    log_name = "%a.log" if jobs > 1 else "0.log"
    executor = submitit.SlurmExecutor(folder, max_pickle_size_gb=math.inf)
    executor.update_parameters(
        job_name=name,
        partition=slurm.partition,
        account=slurm.account,
        qos=slurm.qos,
        constraint=slurm.constraint,
        time=slurm.time,
        mem=slurm.mem,
        cpus_per_task=slurm.cpus,
        gres=f"gpu:{slurm.gpus}" if slurm.gpus else None,
        array_parallelism=jobs,
        wckey=None,
        stderr_to_stdout=True,
        use_srun=False,
        # The job inherits this process's environment, whose caps are the login node's.
        setup=[
            *(f"module load {module} || exit 1" for module in slurm.modules),
            *(f"export {variable}={slurm.cpus}" for variable in THREAD_VARIABLES),
        ],
        additional_parameters={
            **slurm.sbatch,
            "output": f"{str(folder).replace('%', '%%')}/{log_name}",
        },
    )
    return executor


def submit(
    label: str, packed_tasks: Sequence[PackedTask], slurm: Slurm, jobs_dir: Path, isolate: bool
) -> Submission:
    """Submit the tasks as one job array. An isolated task gets a whole job, others a core each."""
    wanted = len(packed_tasks) if isolate else math.ceil(len(packed_tasks) / slurm.cpus)
    count = min(wanted, array_limit(), slurm.max_jobs or wanted)
    owners = assign([packed.task.size for packed in packed_tasks], count)
    packs: list[dict[int, bytes]] = [{} for _ in range(count)]
    for index, owner in enumerate(owners):
        packs[owner][index] = packed_tasks[index].data

    now = datetime.now(UTC)
    folder = jobs_dir.absolute() / f"{now:%Y%m%d-%H%M%S}-{secrets.token_hex(4)}"
    name = _job_name(label, packed_tasks, folder, isolate)
    executor = _executor(folder, name, slurm, count)
    try:
        with _outside_any_job(slurm):
            jobs = executor.map_array(
                partial(run_job, folder, search_path=sys.path, isolate=isolate), range(count), packs
            )
    except submitit.core.utils.FailedJobError as error:
        shutil.rmtree(folder, ignore_errors=True)
        raise UsageError(
            f"SLURM refused the job: {str(error).replace('sbatch: error: ', '').strip()}",
            "Check --partition, --account, --time, --mem, --cpus and --gpus against `sinfo`. "
            "If you may queue only so many jobs, set max_jobs in a --profile.",
        ) from None
    tasks = tuple(
        SubmittedTask(packed.task.name, packed.key, owner)
        for packed, owner in zip(packed_tasks, owners, strict=True)
    )
    job_id = jobs[0].job_id.partition("_")[0]
    submission = Submission(folder, label, job_id, now.isoformat(timespec="seconds"), tasks, name)
    write_submission(submission)
    return submission
