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
        Option(
            "--jobs",
            min=1,
            help="Use this many CPU cores. Default: all the cores that this process is allowed to "
            "use.",
        ),
    ] = None
    shard: Annotated[
        str | None,
        Option(
            "--shard",
            metavar="i/N|auto",
            help="Divide the work into N parts (shards) and do only part i, counting from 0. With "
            "auto, i and N are read from the environment variables of a cluster's job array. "
            "When all the parts are done, run the command without --shard to merge their "
            "results. Default: do all the work.",
        ),
    ] = None
    executor: Annotated[
        Executor,
        Option(
            "--executor",
            help="Choose where the work runs: local runs it on this machine, and slurm submits it "
            "to a SLURM cluster as a job array. The flags below need slurm.",
        ),
    ] = Executor.local
    slurm_profile: Annotated[
        Path | None,
        _slurm_flag(
            "--profile",
            "FILE",
            "Read the cluster settings from this YAML file. The flags below override the file.",
        ),
    ] = None
    slurm_partition: Annotated[
        str | None,
        _slurm_flag(
            "--partition",
            "NAME",
            "Submit the jobs to this partition (queue). Default: the cluster's default.",
        ),
    ] = None
    slurm_account: Annotated[
        str | None,
        _slurm_flag(
            "--account", "NAME", "Charge the jobs to this account. Default: the cluster's default."
        ),
    ] = None
    slurm_time: Annotated[
        str | None,
        _slurm_flag(
            "--time",
            "TIME",
            "Limit each job to this time, such as 90 (minutes) or 1:30:00. Default: the cluster's "
            "default.",
        ),
    ] = None
    slurm_mem: Annotated[
        str | None,
        _slurm_flag(
            "--mem",
            "SIZE",
            "Request this much memory for each job, such as 8G. Default: the cluster's default.",
        ),
    ] = None
    slurm_cpus: Annotated[
        int | None,
        _slurm_flag("--cpus", "N", "Request this many CPU cores for each job. Default: 1."),
    ] = None
    slurm_gpus: Annotated[
        str | None,
        _slurm_flag(
            "--gpus",
            "[TYPE:]N",
            "Request this many GPUs for each job that trains a neural network, such as 1 or "
            "a100:1. Default: 0.",
        ),
    ] = None
    slurm_detach: Annotated[
        bool,
        Option(
            "--detach",
            help="SLURM: Submit the jobs and return without waiting for them. `bpbench status` "
            "shows their progress.",
        ),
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
                f"--{next(iter(given))} is for SLURM, but this command would run on this machine.",
                "Add `--executor slurm`.",
            )
        return Execution(jobs, shard)
