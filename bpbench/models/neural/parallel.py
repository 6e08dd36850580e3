"""Trains the networks of a `per_target` entry at the same time, each in a process of its own.

A step is too short for threads to share well, and the networks need nothing from each other. Each
leaves its finished checkpoint, which the model then takes up as it would after a restart.
"""

import pickle
from collections.abc import Callable, Sequence
from functools import partial

import cloudpickle

from bpbench.errors import BpbenchError, UsageError
from bpbench.execution.pool import run_pool
from bpbench.execution.tasks import Failure, Task
from bpbench.models.entry import Entry
from bpbench.models.neural.backend import start_keras
from bpbench.models.neural.devices import has_gpu


def networks_at_once(entry: Entry, threads: int) -> int:
    """All of them if there is a thread for each, or else one."""
    together = entry.per_target and threads >= len(entry.targets) and not has_gpu()
    return len(entry.targets) if together else 1


def _train_one(backend: str, threads: int, pickled: bytes, number: int) -> None:
    """Unpickling the call imports Keras, so the backend must be chosen first."""
    start_keras(backend, threads)
    pickle.loads(pickled)(number)


def _raise(_: int, failure: Failure | None) -> None:
    if failure:
        raise (UsageError if failure.refused else BpbenchError)(failure.reason)


def train_in_parallel(
    train_one: Callable[[int], None], targets: Sequence[str], backend: str, threads: int
) -> None:
    """Call `train_one` with each target's number, on `threads` each. A failure stops them all."""
    call = partial(_train_one, backend, threads, cloudpickle.dumps(train_one))
    tasks = [
        Task(target, partial(call, number), is_done=lambda: False)
        for number, target in enumerate(targets)
    ]
    run_pool(tasks, threads * len(targets), isolate=True, report=_raise)
