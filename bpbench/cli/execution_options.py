"""Flags that say where a stage's tasks run."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bpbench.errors import UsageError
from bpbench.execution.cores import allowed_cores
from bpbench.execution.tasks import Execution


class Executor(StrEnum):
    local = "local"
    slurm = "slurm"


def _slurm_flag(name: str, metavar: str, text: str) -> Any:
    return Option(name, metavar=metavar, help=f"SLURM: {text}")


@dataclass(frozen=True)
class ExecutionFlags:
    jobs: Annotated[
        int | None,
        Option("--jobs", min=1, help="Cores to use. Default: all that this process may use."),
    ] = None
    shard: Annotated[
        str | None,
        Option(
            "--shard",
            metavar="i/N|auto",
            help="Do one of N parts, counted from 0; auto reads a job array's variables. "
            "Afterwards, run the command without --shard to gather.",
        ),
    ] = None
    executor: Annotated[
        Executor, Option("--executor", help="Run here, or submit a SLURM job array.")
    ] = Executor.local
    slurm_profile: Annotated[
        Path | None, _slurm_flag("--profile", "FILE", "a YAML file of the settings below.")
    ] = None
    slurm_partition: Annotated[str | None, _slurm_flag("--partition", "NAME", "partition.")] = None
    slurm_account: Annotated[str | None, _slurm_flag("--account", "NAME", "account.")] = None
    slurm_time: Annotated[
        str | None, _slurm_flag("--time", "TIME", "limit per job, as 90 (minutes) or 1:30:00.")
    ] = None
    slurm_mem: Annotated[str | None, _slurm_flag("--mem", "SIZE", "memory per job, as 8G.")] = None
    slurm_cpus: Annotated[int | None, _slurm_flag("--cpus", "N", "cores per job.")] = None
    slurm_gpus: Annotated[
        str | None, _slurm_flag("--gpus", "[TYPE:]N", "GPUs for each job that trains a network.")
    ] = None
    slurm_detach: Annotated[
        bool, Option("--detach", help="SLURM: submit and return. See `bpbench status`.")
    ] = False

    def resolve(self) -> Execution:
        from bpbench.execution.sharding import parse_shard

        jobs = self.jobs or allowed_cores()
        shard = None if self.shard is None else parse_shard(self.shard)
        given = {
            name.removeprefix("slurm_"): value
            for name, value in vars(self).items()
            if name.startswith("slurm_") and value is not None and value is not False
        }
        if self.executor == Executor.slurm:
            from bpbench.execution.slurm.settings import slurm_settings

            profile, detach = given.pop("profile", None), given.pop("detach", False)
            return Execution(jobs, shard, slurm_settings(profile, given, detach))
        if given:
            raise UsageError(
                f"--{next(iter(given))} is for SLURM, but this command would run here.",
                "Add `--executor slurm`.",
            )
        return Execution(jobs, shard)
