"""SLURM settings from a YAML profile and from flags."""

import re
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, StrictBool

from bpbench.errors import UsageError
from bpbench.execution.tasks import Slurm
from bpbench.text.settings import load_yaml, validate

_NAME = (r"\w[\w.,:@+/-]*", "Use letters, digits and . , : @ + / _ - only.")
# Each value becomes a line of a job script, so nothing else may pass.
_FORMS = {
    "partition": _NAME,
    "cpu_partition": _NAME,
    "gpus": (r"([\w.-]+:)?\d{1,4}", "Give a number, or a type and a number, as in a100:1."),
    "account": _NAME,
    "qos": _NAME,
    "constraint": (r"[\w.,&|*()\[\]:+-]+", "Give features as `sbatch --constraint` takes them."),
    "time": (r"(\d+-)?\d+(:\d+){0,2}", "Give minutes (90), H:MM:SS (1:30:00) or D-H (2-0)."),
    "mem": (r"(?i)\d+([KMGT]B?)?", "Give a whole number and a unit, as in 8G or 1500M."),
}
_OPTION = r"[a-z][a-z-]*"
_VALUE = (
    r"[\w.,:@+/=%&|*()\[\]-]+",
    "Give one word with no quotes, or true for an option that takes no value.",
)
_OUR_OPTIONS = (
    "array job-name output error open-mode wait wrap parsable test-only nodes ntasks "
    "partition account qos constraint time mem cpus-per-task"
)


class _Profile(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    partition: str | None = None
    account: str | None = None
    qos: str | None = None
    constraint: str | None = None
    time: str | None = None
    mem: str | None = None
    cpus: int = Field(default=1, ge=1)
    gpus: str | None = None
    cpu_partition: str | None = None
    modules: list[str] | str = []
    sbatch: dict[str, StrictBool | str] = {}
    max_jobs: int | None = Field(default=None, ge=1)


def slurm_settings(profile: Path | None, flags: dict[str, Any], detach: bool) -> Slurm:
    """A flag overrides the profile."""
    stored = validate(_Profile, load_yaml(profile) or {}, str(profile)) if profile else _Profile()
    values = validate(_Profile, stored.model_dump() | flags, "the SLURM flags").model_dump()
    modules = values["modules"].split() if isinstance(values["modules"], str) else values["modules"]
    options = {name.removeprefix("--"): value for name, value in values["sbatch"].items()}
    for name in options:
        if not re.fullmatch(_OPTION, name) or name in _OUR_OPTIONS.split():
            raise UsageError(
                f"{profile}: the sbatch option {name!r} is unknown, or bpbench sets it itself.",
                "Write a long option's name, as in `mail-type: END`. Give the partition, account, "
                "qos, constraint, time, mem and cpus outside `sbatch:`.",
            )
    given = [
        *((key, values[key], form) for key, form in _FORMS.items()),
        *(("modules", module, _NAME) for module in modules),
        *((f"sbatch {name}", value, _VALUE) for name, value in options.items()),
    ]
    for key, value, (form, fix) in given:
        if isinstance(value, str) and not re.fullmatch(form, value):
            where = f"--{key}" if key in flags else f"{profile}: {key}"
            raise UsageError(f"{where} {value!r} is not a value that SLURM takes.", fix)
    values["gpus"] = values["gpus"] if int((values["gpus"] or "0").rpartition(":")[2]) else None
    values["sbatch"] = {name: value for name, value in options.items() if value is not False}
    values["modules"] = tuple(modules)
    return Slurm(**values, detach=detach)
