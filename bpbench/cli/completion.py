"""Lets the shell complete the names of databases, datasets, models and the like."""

import os
import shlex
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import get_args

from typer.models import OptionInfo

from bpbench.cli.options import Common
from bpbench.errors import BpbenchError


def _databases() -> Iterable[str]:
    from bpbench.sources.databases import DATABASES

    return DATABASES


def _datasets() -> Iterable[str]:
    from bpbench.storage.datasets import dataset_names

    folder = os.environ.get("BPBENCH_WORKSPACE")
    line = os.environ.get("COMP_WORDS") or os.environ.get("_TYPER_COMPLETE_ARGS", "")
    with suppress(ValueError, IndexError):
        words = shlex.split(line)
        folder = words[words.index("--workspace") + 1]
    return dataset_names((Common(Path(folder)) if folder else Common()).workspace)


def _models() -> Iterable[str]:
    from bpbench.models.registry import load_registry

    return [entry.name for entry in load_registry().entries]


def _protocols() -> Iterable[str]:
    from bpbench.splitting.protocols import PROTOCOLS

    return PROTOCOLS


def _budgets() -> Iterable[str]:
    from bpbench.models.protocol import BUDGETS

    return BUDGETS


def _suites() -> Iterable[str]:
    from bpbench.experiment.suite import built_in_suites

    return built_in_suites()


_NAMES: dict[str, Callable[[], Iterable[str]]] = {
    "--db": _databases,
    "--dataset": _datasets,
    "--test-dataset": _datasets,
    "--model": _models,
    "--protocol": _protocols,
    "--budget": _budgets,
    "--suite": _suites,
}


def _completer(names: Callable[[], Iterable[str]]) -> Callable[[], list[str]]:
    def complete() -> list[str]:
        with suppress(BpbenchError, OSError):
            return list(names())
        return []

    return complete


def complete_names(command: Callable[..., None]) -> None:
    for annotation in command.__annotations__.values():
        for option in get_args(annotation):
            # Inside `Annotated`, Typer keeps a flag's first name as its default.
            if isinstance(option, OptionInfo) and option.default in _NAMES:
                option.autocompletion = _completer(_NAMES[option.default])
