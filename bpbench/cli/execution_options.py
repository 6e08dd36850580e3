"""Flags that say where a stage's tasks run."""

from dataclasses import dataclass
from typing import Annotated

from typer import Option

from bpbench.execution.tasks import Execution


@dataclass(frozen=True)
class ExecutionFlags:
    jobs: Annotated[
        int | None,
        Option("--jobs", min=1, help="Worker processes. Default: the cores this process may use."),
    ] = None

    def resolve(self) -> Execution:
        return Execution(jobs=self.jobs or 1)
