"""Trains the networks of a `per_target` entry at the same time, each in a process of its own.

A step is too short for threads to share well, and the networks need nothing from each other. Each
leaves its finished checkpoint, which the model then takes up as it would after a restart.
"""

import os
from functools import partial

from bpbench.errors import BpbenchError, UsageError
from bpbench.execution.pool import run_pool
from bpbench.execution.tasks import Failure, Task
from bpbench.models.entry import Entry
from bpbench.models.neural.backend import has_gpu, load_keras, train_threads
from bpbench.models.protocol import Examples, FitSettings


def networks_at_once(entry: Entry, threads: int) -> int:
    """All of them if there is a thread for each, or else one."""
    together = entry.per_target and threads >= len(entry.targets) and not has_gpu()
    return len(entry.targets) if together else 1


def _train_one(
    entry: Entry,
    train: Examples,
    validation: Examples,
    settings: FitSettings,
    environment: dict[str, str],
    number: int,
) -> None:
    os.environ.update(environment)
    load_keras(entry.speed)
    from bpbench.models.neural.network_model import NetworkModel

    NetworkModel(entry).fit_one(number, train, validation, settings)


def _raise(_: int, failure: Failure | None) -> None:
    if failure:
        raise (UsageError if failure.refused else BpbenchError)(failure.reason)


def train_in_parallel(
    entry: Entry, train: Examples, validation: Examples, settings: FitSettings, backend: str
) -> None:
    """The first network that fails stops the others."""
    threads = train_threads()
    share = str(threads // len(entry.targets))
    environment = {"BPBENCH_BACKEND": backend, "BPBENCH_TRAIN_THREADS": share}
    train_one = partial(_train_one, entry, train, validation, settings, environment)
    tasks = [
        Task(target, partial(train_one, number), is_done=lambda: False)
        for number, target in enumerate(entry.targets)
    ]
    run_pool(tasks, threads, isolate=True, report=_raise)
