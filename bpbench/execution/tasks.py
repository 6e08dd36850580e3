"""What a stage hands to an executor, and what it gets back."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Task:
    """A picklable call that writes its own output file, whole or not at all."""

    name: str
    call: Callable[[], object]
    is_done: Callable[[], bool]
    size: float = 1.0
    """Relative cost, for balancing shards and for progress."""


@dataclass(frozen=True)
class Shard:
    index: int
    count: int


@dataclass(frozen=True)
class Execution:
    jobs: int = 1
    shard: Shard | None = None


@dataclass(frozen=True)
class Failure:
    task: str
    reason: str


@dataclass(frozen=True)
class Outcome:
    ran: int
    """Tasks that this call finished; those done before are not counted."""
    failed: tuple[Failure, ...] = ()
    partial: bool = False
    """Other shards or detached jobs hold some of the tasks, so the stage must not gather yet."""
