"""What a stage hands to an executor, and what it gets back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Task:
    """A picklable call that writes its own output file, whole or not at all."""

    name: str
    call: Callable[[], object]
    is_done: Callable[[], bool]
    size: float = 1.0
    """Relative cost, for balancing shards and for progress."""
    identity: str | None = None
    """Tells a second command that this work is queued. Default: a hash of the pickled task."""
    gpu: bool = False
    """Only such a task's job asks for `Slurm.gpus`."""


@dataclass(frozen=True)
class Shard:
    index: int
    count: int


@dataclass(frozen=True)
class Slurm:
    """What to ask SLURM for, for each job of an array. None leaves it to the cluster."""

    partition: str | None = None
    account: str | None = None
    qos: str | None = None
    constraint: str | None = None
    time: str | None = None
    mem: str | None = None
    cpus: int = 1
    gpus: str | None = None
    """A number, or a type and a number: `a100:1`."""
    cpu_partition: str | None = None
    """For the jobs that need no GPU, where others do."""
    modules: tuple[str, ...] = ()
    sbatch: Mapping[str, str | bool] = field(default_factory=dict)
    max_jobs: int | None = None
    """The largest array to submit, where that is less than the cluster's own limit."""
    detach: bool = False


@dataclass(frozen=True)
class Execution:
    jobs: int = 1
    """Cores to use here, shared out among the workers."""
    shard: Shard | None = None
    slurm: Slurm | None = None
    slots: tuple[Mapping[str, str], ...] = ()
    """If given, each running task holds one of these sets of environment variables, and no more
    tasks run than there are."""


@dataclass(frozen=True)
class Failure:
    task: str
    reason: str
    refused: bool = False
    """The task refused its input, so the same command would fail again."""


@dataclass(frozen=True)
class Outcome:
    ran: int
    """Tasks that this call finished; those done before are not counted."""
    failed: tuple[Failure, ...] = ()
    partial: bool = False
    """Other shards or detached jobs hold some of the tasks, so the stage must not gather yet."""
